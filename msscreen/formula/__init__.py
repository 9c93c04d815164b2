"""States, formulas, baselines and parameter names."""
