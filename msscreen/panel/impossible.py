"""Histories that a model cannot give, whatever its parameters."""

from bisect import bisect_left
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import numpy as np

from msscreen._common import Bools, Floats, listing
from msscreen.panel.likelihood import PanelLikelihood
from msscreen.panel.sample import Sample

if TYPE_CHECKING:
    from msscreen.panel.engine import PanelEngine

_FEW_ROWS = 20_000


def _impossible(likelihood: PanelLikelihood, params: Floats) -> Bools:
    likelihood.tune(params)
    return np.asarray(likelihood.values(params) == -np.inf)


def _impossible_subjects(engine: "PanelEngine[Any]", sample: Sample, params: Floats) -> Bools:
    """It depends on what was seen, and on whether any time passed. So in a large cohort one of each shape is tried."""
    if len(sample.time) < _FEW_ROWS:
        return _impossible(engine.objective(), params)
    passed = engine.histories.gap > 0
    passed[engine.histories.first] = sample.time[engine.histories.first] != engine.facts.span.origin
    seen = [number for name, (_, number) in sample.patterns.items() if name not in engine.layout.blocks]
    number, first = sample.alike([2 * sample.record + passed, *seen])
    return _impossible(engine.likelihood_of(sample.take(first, np.ones(len(first)))), params)[number]


def _possible_rows(engine: "PanelEngine[Any]", sample: Sample, params: Floats, subject: int) -> int:
    """How many rows of an impossible history come before the one that makes it so."""

    def impossible(count: int) -> bool:
        rows = sample.start[subject] + np.arange(count)
        patterns = {name: (design, number[rows]) for name, (design, number) in sample.patterns.items()}
        watched = None if sample.continuous is None else sample.continuous[rows]
        part = Sample(np.array([0, count]), sample.time[rows], sample.record[rows], np.ones(1), patterns, watched)
        return bool(_impossible(engine.likelihood_of(part), params)[0])

    return bisect_left(range(1, sample.lengths[subject]), True, key=impossible)


def refuse_impossible(engine: "PanelEngine[Any]", params: Floats, hint: str, unseen: Collection[str] = ()) -> None:
    """``unseen`` are the records of new data that the fitted data lacked."""
    if not (impossible := _impossible_subjects(engine, sample := engine.sample(), params)).any():
        return
    histories = engine.histories
    labels = engine.record_labels(engine.recipe)
    subject = int(np.argmax(impossible))
    rows = histories.first[subject] + np.arange(_possible_rows(engine, sample, params, subject) + 1)
    story = ", ".join(f"{labels[histories.record[row]]} at {histories.time[row]:.10g}" for row in rows[-6:])
    if new := sorted({labels[record] for record in histories.record[rows]}.intersection(unseen)):
        hint = f"The fitted data had no {listing(new)}: recode those rows, or refit with them. {hint}"
    raise ValueError(
        f"The model makes the history of {histories.named(impossible)} impossible. The first becomes so at the "
        f"row with index {listing(histories.frame.index[rows[-1:]])}, the last of these: "
        f"{'..., ' * (len(rows) > 6)}{story}. {hint}"
    )
