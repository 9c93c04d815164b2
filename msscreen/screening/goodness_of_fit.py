"""Observed against expected cancers, at screens and between them."""

from collections.abc import Hashable, Sequence
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from msscreen._common import Floats, Ints, listing
from msscreen.base.covariate_values import times_of
from msscreen.data import events
from msscreen.kernels import codes
from msscreen.panel import expected
from msscreen.panel.results.goodness_of_fit import Checks, tally

_TESTED_ROUNDS = 6  # later rounds share the last cell of the Pearson-type test


class ScreeningChecks(Checks):
    _count_checks: ClassVar[dict[str, str]] = {
        "screens": "Screen-detected cancers",
        "interval_cancers": "Clinical cancers",
    }

    def _require_follow_up(self) -> None:
        if not self.model._setup.interval_cancers:
            raise ValueError("With interval_cancers=False nothing is seen between screens. Use check_screens.")

    def _changes(self, model: Any) -> tuple[expected.Moments, Ints, list[Any], list[int]]:
        self._require_follow_up()
        recorded = np.array([0, 0, 1, 2, 2, 3])[model._histories.record]
        count = 3 + ("death" in self._layout.blocks)
        moments = expected.screening_moments(model, self._estimate.params)
        moments = moments._replace(observed=moments.observed[:, :count], expected=moments.expected[:, :count])
        return moments, recorded, list(expected.SCREENING_RECORDS[:count]), list(range(1, count))

    def _first_records(self, model: Any, recorded: Ints) -> Ints:
        return np.zeros(len(model._histories.ids), dtype=np.int64)  # the first screen is a change like any other

    def _screens(self, model: Any, params: Floats, by: Hashable | None, most: float = np.inf) -> pd.DataFrame:
        moments = expected.screen_moments(model, params)
        subject = model._histories.subject[moments.row]
        number = np.minimum(np.arange(len(subject)) - np.searchsorted(subject, subject), most - 1).astype(np.int64)
        counts = {"screens": np.ones(len(number)), "observed": moments.observed[:, 1]}
        rounds = pd.RangeIndex(1, number.max(initial=0) + 2, name="round")
        return tally(model, by, moments.row, number, rounds, counts | {"expected": moments.expected[:, 1]})

    def _interval_cancers(self, model: Any, params: Floats, by: Hashable | None, cuts: Any) -> pd.DataFrame:
        self._require_follow_up()
        unit = float(f"{self.model._facts.typical_gap:.1g}")
        cuts = unit * np.arange(1, 5) if cuts is None else times_of("cuts", cuts, 0.0)
        if (np.diff(cuts := cuts[int(cuts[0] == 0) :], prepend=0.0) <= 0).any():
            raise ValueError(f"cuts must ascend, with no repeats; got {listing(cuts, 12)}.")
        moments = expected.gap_moments(model, params, cuts)
        since = moments.time - expected.last_screen(model._histories)[moments.row]
        cell = np.where(np.isnan(since), 0, 1 + np.searchsorted(cuts, since - 1e-9 * unit))
        bands = [f"{low:g} to {high:g}" for low, high in pairwise([0, *cuts])]
        labels = pd.Index(["before any screen", *bands, f"over {cuts.max(initial=0):g}"], name="time since last screen")
        counts = {"observed": moments.observed[:, 2], "expected": moments.expected[:, 2]}
        return tally(model, by, moments.row, cell, labels, counts)

    def check_screens(self, *, by: Hashable | None = None, data: pd.DataFrame | None = None) -> pd.DataFrame:
        """Screen-detected cancers by ``round``, which counts each subject's own screens."""
        return self._screens(self.model._on(data), self._estimate.params, by)

    def check_interval_cancers(
        self, cuts: Sequence[float] | None = None, *, by: Hashable | None = None, data: pd.DataFrame | None = None
    ) -> pd.DataFrame:
        """Clinical cancers by time since the last screen, in bands that end at ``cuts``.

        A ``clinical_by`` cancer whose gap spans a cut is shared between the bands, as the model would place it.
        """
        return self._interval_cancers(self.model._on(data), self._estimate.params, by, cuts)

    def _cells(self, model: Any, params: Floats, by: Hashable | None) -> pd.DataFrame:
        tables = {events.EVENT_NAMES[codes.SCREEN_DETECTED]: self._screens(model, params, by, _TESTED_ROUNDS)}
        if model._setup.interval_cancers:
            tables[events.EVENT_NAMES[codes.CLINICAL]] = self._interval_cancers(model, params, by, None)
        names = ["event", *([] if by is None else [by]), "round or time since last screen"]
        return pd.concat(tables, names=names)[["observed", "expected", "residual"]]
