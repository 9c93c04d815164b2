"""Normal random effects on the blocks of a panel model."""
