"""The best ages for a given number of screens."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import Floats, Seed, check_alpha, check_choice, check_count, is_number
from msscreen.programme.evaluation import Evaluation, describe
from msscreen.programme.integrals import Schedule, prospects
from msscreen.programme.natural_history import history_of
from msscreen.programme.search import Problem, search
from msscreen.programme.study import Run, Study, run

_AIMS = {"lead_time": "the most programme lead time", "clinical_cancers": "the fewest clinical cancers"}
_MOST_CANDIDATES = 400

Cap = tuple[str, float]  # a row of the table, and its highest value


class OptimalSchedule(Evaluation):
    """The evaluation of the best schedule. ``ages`` are its screens. ``exhaustive`` says if every other was tried."""

    _title = "Best screening programme in a birth cohort"

    def __init__(self, run: Run, aim: str, cap: Cap | None, candidates: Floats, exhaustive: bool) -> None:
        super().__init__(run)
        self.exhaustive, self._aim, self._cap, self._candidates = exhaustive, aim, cap, candidates

    def _extra(self) -> tuple[Sequence[tuple[str, str]], Sequence[str]]:
        ages, cap = self._candidates, "" if self._cap is None else ", with {} at most {:g}".format(*self._cap)
        how = "exhaustive" if self.exhaustive else "by dynamic programming, not exhaustive"
        facts = [("Aim", _AIMS[self._aim] + cap), ("Search", f"{how}; {len(ages)} ages, {ages[0]:g} to {ages[-1]:g}")]
        notes = []
        if np.isin(ages[[0, -1]], self.ages).any():
            notes.append("The schedule reaches the end of the candidate ages: a wider range might do better.")
        if self._run.drawn is not None:
            notes.append("The ages were chosen at the estimates. The intervals are for those ages, taken as given.")
        return facts, notes


def _check_cap(share: Any, ratio: Any) -> Cap | None:
    if share is not None and ratio is not None:
        raise ValueError("max_overdiagnosed_share and max_overdiagnosis_ratio are two caps. Give one of them.")
    if share is not None and not (is_number(share) and 0 <= share <= 1):
        raise ValueError(f"max_overdiagnosed_share must be a share from 0 to 1 (0.1, not 10); got {share!r}.")
    if ratio is not None and not (is_number(ratio) and ratio >= 1):
        raise ValueError(f"max_overdiagnosis_ratio must be 1 or more (1.05 allows 5% more diagnoses); got {ratio!r}.")
    if share is not None:
        return "overdiagnosed_share", float(share)
    return None if ratio is None else ("overdiagnosis_ratio", float(ratio))


def _problem(study: Study, offered: Schedule, aim: str, cap: Cap | None) -> Problem:
    mesh = study.mesh([offered], min(study.estimates([offered])[1], 2))
    blocks = list(prospects(*study.best, mesh, 1))
    onsets = np.concatenate([block.ages for block in blocks])
    early = onsets < offered.ages[-1]
    preclinical, presenting, lead = (
        np.concatenate([getattr(block, name) for block in blocks])[early, :, 0].T
        for name in ("preclinical", "presenting", "lead")
    )
    tests = study.best[0].sensitivity(offered.ages)(onsets[early])[..., 0].T
    chance = tests * offered.attendance[:, None] * (offered.ages[:, None] > onsets[early])
    load, limit = np.maximum(preclinical - presenting, 0.0), np.inf
    if cap is not None and cap[0] == "overdiagnosed_share":
        load, limit = load - cap[1] * preclinical, 0.0
    elif cap is not None:
        limit = (cap[1] - 1) * sum(float(block.clinical.sum()) for block in blocks)
    gain = lead if aim == "lead_time" else presenting
    if not (chance * gain > 0).any():
        raise ValueError(
            "No screen at these ages finds a cancer that would have presented, so none is best. Check candidates "
            "against the age at which onset begins, and the sensitivity and attendance."
        )
    # Onsets that every screen is equally likely to find act as one, which is most of them unless sensitivity grows.
    kinds, kind = np.unique(chance, axis=1, return_inverse=True)
    merged = np.array([[np.bincount(kind.ravel(), row) for row in each] for each in (gain, load)], dtype=np.float64)
    return Problem(kinds, merged[0], merged[1], limit)


def optimal_schedule(
    source: Any,
    screens: int,
    *,
    mortality: Any = None,
    aim: str = "lead_time",
    candidates: Any = range(40, 86),
    max_overdiagnosed_share: float | None = None,
    max_overdiagnosis_ratio: float | None = None,
    at: Any = None,
    attendance: Any = 1.0,
    onset_from: float | None = None,
    draws: Any = 1000,
    rng: Seed = 0,
    alpha: float = 0.05,
) -> OptimalSchedule:
    """The best ages for a given number of screens, with their evaluation.

    Parameters
    ----------
    source
        A fit or a ``NaturalHistory``.
    screens
        How many there are to be.
    aim
        ``"lead_time"`` for the most programme lead time, or ``"clinical_cancers"`` for the fewest of those.
    candidates
        The ages to choose from.
    max_overdiagnosed_share, max_overdiagnosis_ratio
        A cap on one of these rows of the table, at the estimates.
    attendance
        One share, or a Series of them by age.

    The rest are as for ``evaluate``.
    """
    check_count("screens", screens)
    check_choice("aim", aim, _AIMS)
    check_alpha(alpha)
    if not is_number(attendance) and not isinstance(attendance, pd.Series):
        raise ValueError(f"attendance must be one share, or a Series of them by age; got {attendance!r}.")
    cap = _check_cap(max_overdiagnosed_share, max_overdiagnosis_ratio)
    study = Study(history_of(source, at, onset_from)._source, mortality)
    offered = study.schedule(candidates, attendance, "candidates")
    if not screens <= len(offered.ages) <= _MOST_CANDIDATES:
        raise ValueError(
            f"candidates has {len(offered.ages)} ages, for {screens} screens. Give at least as many ages as screens, "
            f"and at most {_MOST_CANDIDATES}."
        )
    chosen, exhaustive = search(_problem(study, offered, aim, cap), int(screens))
    if chosen is None:
        assert cap is not None
        earliest = Schedule(*(each[: int(screens)] for each in offered))
        least = study.estimates([earliest])[0][0].measures(False)[cap[0]].item()
        raise ValueError(
            f"No schedule was found that keeps {cap[0]} at or below {cap[1]:g}. The earliest ({describe(earliest)}) "
            f"gives {least:.4g}. Raise the cap, or allow fewer screens or younger candidates."
        )
    best = Schedule(*(each[chosen] for each in offered))
    return OptimalSchedule(run([study], [best], draws, rng, alpha)[0][0], aim, cap, offered.ages, exhaustive)
