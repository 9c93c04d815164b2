"""What the models of individual histories share."""
