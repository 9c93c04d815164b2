"""Histories from the layouts of multi-state studies: a row for each stay, or for each person."""
