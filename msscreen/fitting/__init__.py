"""From an objective to an estimate, a profile or replicates. Knows no model."""
