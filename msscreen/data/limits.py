"""Sizes past which a model is refused at once: each is far above real use, and is usually a slip."""

MOST_STATES = 50
MOST_PARAMETERS = 1000
MOST_LEVELS = 300
MOST_ROWS_PER_SUBJECT = 100_000
MOST_DESIGN_CELLS = 250_000_000  # distinct covariate rows times columns, in one formula: 2 GB
