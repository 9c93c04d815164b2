"""The screening model when a preclinical cancer passes through stages, as a hidden graph."""
