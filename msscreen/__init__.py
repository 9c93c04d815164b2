"""Hidden multi-state models for cancer screening."""
