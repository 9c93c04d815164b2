"""The tables, tests, checks and plots of a model of individual histories."""
