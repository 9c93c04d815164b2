"""Sizes past which a request is refused at once: each is far above real use, and is usually a slip."""

from collections.abc import Sized

MOST_STATES = 50
MOST_PARAMETERS = 1000
MOST_LEVELS = 300
MOST_ROWS_PER_SUBJECT = 100_000
MOST_DESIGN_CELLS = 250_000_000  # distinct covariate rows times columns, in one formula: 2 GB
MOST_EXPANDED_TERMS = 10_000  # of any part of a formula, before others are taken away
MOST_CUTS = 1000
MOST_TIMES = 100_000  # in a list of times, ages or thresholds
MOST_AGES = 5000  # of a schedule, or of a table of hazards: the work grows with their square
MOST_PREDICTIONS = 50_000_000  # people times times
MOST_SCHEDULES = 10_000
MOST_DRAWS = 1_000_000
MOST_REPLICATES = 100_000
MOST_IMPUTATIONS = 1000
MOST_JOBS = 1000
MOST_ONE_BY_ONE = 5_000_000  # people behind frequency weights, where each has an effect or a draw of her own
MOST_SIMULATED_PEOPLE = 50_000_000
MOST_SIMULATED_ROWS = 250_000_000


def check_length(name: str, given: object, most: int) -> None:
    """Refuse too long a list before it is copied, since a ``range`` can be of any length."""
    if isinstance(given, Sized) and getattr(given, "ndim", 1) != 0 and len(given) > most:
        raise ValueError(f"{name} has {len(given):,} values; the limit is {most:,}. Give fewer.")


def check_predictions(people: int, times: int) -> None:
    if times > 1 and people * times > MOST_PREDICTIONS:
        raise ValueError(
            f"{people:,} people at {times:,} times make {people * times:,} predictions; the limit is "
            f"{MOST_PREDICTIONS:,}. Ask for fewer people or times at once."
        )
