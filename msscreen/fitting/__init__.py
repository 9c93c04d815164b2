"""From an objective to its maxima. Knows no model."""
