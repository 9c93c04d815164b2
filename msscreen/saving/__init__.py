"""Saved fits: files that hold no record, and that open without running any code."""
