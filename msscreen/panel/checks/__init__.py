"""Does the model fit? Observed events beside those that it expects."""
