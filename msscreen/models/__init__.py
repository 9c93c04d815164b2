"""The likelihood models, their starting values and the optimiser."""
