"""A simulated cohort from a schedule and rates alone."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from msscreen._common import Seed, check_count, is_number, listing
from msscreen._docs import documented
from msscreen.data.limits import MOST_ROWS_PER_SUBJECT, MOST_SIMULATED_PEOPLE, check_length
from msscreen.formula.formula import Fixed
from msscreen.screening.model import ScreeningModel
from msscreen.screening.setup import Initial


@documented()
def simulate_cohort(
    n: int,
    *,
    screens: Sequence[float],
    end: float,
    onset: float,
    progression: float,
    sensitivity: float,
    death: float = 0.0,
    false_positive: float = 0.0,
    enrolled: float | None = None,
    initial: Initial = "steady_state",
    rng: Seed = None,
) -> pd.DataFrame:
    """Simulate a screened cohort with constant rates. For anything richer, use ``simulate`` on a model.

    Parameters
    ----------
    n : int
        How many subjects.
    screens : list of float
        The times of the screens, which everybody attends.
    end : float
        When follow-up ends.
    onset, progression, death : float
        Rates per unit of time: of becoming preclinical, of surfacing, and of death from other causes.
    sensitivity, false_positive : float
        The chances that a screen finds a preclinical cancer, and that it diagnoses a healthy person.
    enrolled : float, optional
        The time of a first row before any screen.
    initial : {"steady_state", "healthy", "birth"} or float, default "steady_state"
        Who is preclinical at the first row, as in ``ScreeningModel``.
    $rng

    Returns
    -------
    DataFrame
        Histories, in the columns ``id``, ``time`` and ``event``.

    Examples
    --------
    >>> import msscreen as ms
    >>> data = ms.simulate_cohort(100, screens=[50, 52], end=54, onset=0.003, progression=0.4, sensitivity=0.8, rng=0)
    >>> data["id"].nunique()
    100
    """
    check_count("n", n, most=MOST_SIMULATED_PEOPLE)
    check_length("screens", screens, MOST_ROWS_PER_SUBJECT)
    rates = {"onset": onset, "progression": progression, "death": death}
    chances = {"sensitivity": sensitivity, "false_positive": false_positive}
    for name, value in (rates | chances).items():
        if not (is_number(value) and 0 <= value < np.inf and (name in rates or value <= 1)):
            kind = "a rate: a finite number, 0 or more" if name in rates else "a probability, from 0 to 1"
            raise ValueError(f"{name} must be {kind}; got {value!r}.")
    if isinstance(screens, str) or not isinstance(screens, Iterable):
        raise ValueError(f"screens must list the times of the screens, such as [50, 52, 54]; got {screens!r}.")
    rows = [(time, "negative") for time in screens] + [(end, "censored")]
    rows = rows if enrolled is None else [(enrolled, "enrolled"), *rows]
    times = [time for time, _ in rows]
    if not all(is_number(time) and np.isfinite(time) for time in times) or times != sorted(times):
        raise ValueError(f"enrolled, screens and end must be finite numbers, in that order; got {listing(times, 20)}.")
    schedule = pd.DataFrame(rows, columns=["time", "event"]).astype({"time": float})
    model = ScreeningModel.from_formula(
        "event ~ 1",
        schedule.assign(id=1, copies=n),
        subject="id",
        time="time",
        freq_weights="copies",
        initial=initial,
        onset=Fixed(onset),
        progression=Fixed(progression),
        death=Fixed(death),
        sensitivity=Fixed(sensitivity),
        false_positive=Fixed(false_positive),
    )
    return model.simulate([], rng=rng)[["id", "time", "event"]]
