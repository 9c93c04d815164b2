"""Pinsky's convolution model, for grouped counts."""
