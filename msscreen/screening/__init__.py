"""The screening model: healthy, preclinical, clinical, other death."""
