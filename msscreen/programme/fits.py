"""The results that ``fit`` returns for the models of screening: their tables, and what they say of a programme."""

from msscreen.models.screening import ScreeningModel
from msscreen.results.screening import ScreeningTables


class ScreeningResults(ScreeningTables, model=ScreeningModel):
    """A fitted ``ScreeningModel``."""
