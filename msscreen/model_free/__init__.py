"""Jia and Lee's estimator of sensitivity, which needs no model."""
