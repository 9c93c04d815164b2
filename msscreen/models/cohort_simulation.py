"""A simulated cohort from a schedule and rates alone."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from msscreen._common import Seed, check_count
from msscreen.models.screening import ScreeningModel
from msscreen.spec.formula import Fixed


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
    initial: str | float = "steady_state",
    rng: Seed = None,
) -> pd.DataFrame:
    """Simulated histories (``id``, ``time``, ``event``) of ``n`` subjects, from ``screens`` until ``end``.

    The rates and probabilities are constant, and ``initial`` is as in ``ScreeningModel``. It applies at the first row:
    the first screen, or the earlier time ``enrolled``. For anything richer, use ``simulate`` on a model.
    """
    check_count("n", n)
    rows = [(time, "negative") for time in screens] + [(end, "censored")]
    rows = rows if enrolled is None else [(enrolled, "enrolled"), *rows]
    schedule = pd.DataFrame(rows, columns=["time", "event"]).astype({"time": float})
    if not np.isfinite(schedule["time"]).all() or not schedule["time"].is_monotonic_increasing:
        raise ValueError(
            f"enrolled, screens and end must be finite and in that order; got {schedule['time'].tolist()}."
        )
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
