"""The visits that a cohort would have had if no event had ended a history, on which to simulate its like.

A subject whose history an event cut short borrows the later visits of someone who was still followed then. That is
the conditional bootstrap of censored data: it draws from the Kaplan-Meier estimate of the end of follow-up.
"""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import Bools, Floats, Ints
from msscreen.data.histories import Histories, runs, starts
from msscreen.panel.checks.aalen_johansen import since_entry
from msscreen.panel.checks.expected import row_groups
from msscreen.panel.cohort import LocalCohort
from msscreen.panel.process import Endings, StateProcess
from msscreen.panel.subjects import Subjects, apply_block

_CANDIDATES = 24  # lenders drawn for each borrower, who takes the one most like her
_SUBJECT = "simulated subject"
_COPIES = "simulated copies"


def full_schedule(
    process: StateProcess[Any], cohort: LocalCohort, endings: Endings, by: Hashable | None, rng: np.random.Generator
) -> tuple[StateProcess[Any], LocalCohort]:
    """The model on uninterrupted visits, with like subjects as one. Its records say only what kind each visit is."""
    histories = cohort.histories
    reads = process.scheme.columns_read(histories, process.scheme.plans(histories))
    if by is not None:
        reads[by] = np.ones(cohort.rows, dtype=bool)
    group = row_groups(histories, by)[0][histories.first]
    kept, counts = _distinct(cohort, group, reads, process.scheme.also_seen)
    repeats = np.where(endings.ended[kept], counts, 1).astype(np.int64)  # each copy borrows for herself
    subjects = np.repeat(kept, repeats)
    freq_weights = np.repeat(counts / repeats, repeats)
    who, row, time = _extended(histories, subjects, endings, group, rng)

    frame = _borrowed_frame(process, histories, reads, subjects[who], row)
    frame[process.recipe.time] = time
    frame[_SUBJECT] = who
    frame[_COPIES] = freq_weights[who]
    ids = pd.RangeIndex(len(subjects))
    start = starts(np.bincount(who))
    planned = Histories(frame, np.arange(len(row)), ids, start, time, histories.record[row], freq_weights, frame.index)

    plans = process.scheme.plans(planned)
    blocks = [block for block in process.layout.blocks.values() if block.design]
    patterns = {block.name: apply_block(block, plans[block.name].read, planned) for block in blocks}
    continuous = None if cohort.continuous is None else cohort.continuous[row]
    schedule = process.restated(replace(process.recipe, subject=_SUBJECT, freq_weights=_COPIES), process.facts)
    return schedule, LocalCohort(schedule, Subjects(planned, freq_weights, patterns, continuous))


def _distinct(cohort: LocalCohort, group: Ints, read: Iterable[Hashable], also_seen: list[Any]) -> tuple[Ints, Floats]:
    """One of each set of subjects whom neither the model nor the groups tell apart, and how many she stands for.

    They come in the order of a digest of their rows, which decides what a seed draws for each.
    """
    histories = cohort.histories
    place = np.arange(len(histories.time)) - histories.first[histories.subject]
    parts = [place, histories.time, histories.record, group[histories.subject]]
    parts += [pd.factorize(histories.frame[name])[0] for name in read]
    parts += [histories.frame[name].notna().to_numpy() for name in also_seen if name in histories.frame]
    rows = pd.util.hash_pandas_object(pd.DataFrame(dict(enumerate(parts))), index=False).to_numpy()
    _, kept, number = np.unique(np.add.reduceat(rows, histories.first), return_index=True, return_inverse=True)
    return kept, np.asarray(np.bincount(number, cohort.freq_weights), dtype=np.float64)


def _extended(
    histories: Histories, subjects: Ints, endings: Endings, group: Ints, rng: np.random.Generator
) -> tuple[Ints, Ints, Floats]:
    """By planned row: its place among these subjects, the row of the data that it copies, and its time."""
    entry = histories.time[histories.first]
    lengths = histories.lengths
    since = since_entry(histories)
    ticks = np.rint(since / (since.max() or 1.0) * 1e9).astype(np.int64)  # so that ties survive rounding
    keys = histories.subject * 2**30 + ticks
    end = ticks[histories.last]
    visits = np.r_[0, np.cumsum(~endings.unplanned)]
    by_end = np.argsort(end, kind="stable")
    passed = np.r_[0.0, np.cumsum(histories.weight[by_end])]

    who = np.arange(len(subjects))
    lender = subjects
    rows = runs(histories.first[subjects], lengths[subjects])
    found = [(np.repeat(who, lengths[subjects]), rows, histories.time[rows])]
    cut_short = endings.ended & (end < end.max())
    while cut_short[lender].any():  # a lender may be cut short in turn
        short = cut_short[lender]
        who = who[short]
        lender = lender[short]
        gone = passed[np.searchsorted(end[by_end], end[lender], side="right"), None]
        drawn = gone + rng.random((len(who), _CANDIDATES)) * (passed[-1] - gone)
        candidates = by_end[np.searchsorted(passed[:-1], drawn, side="right") - 1]
        resume = np.searchsorted(keys, candidates * 2**30 + end[lender, None], side="right")
        so_far = visits[histories.start[lender + 1]] - visits[histories.first[lender]]
        unlike = np.abs(visits[resume] - visits[histories.first[candidates]] - so_far[:, None])
        unlike += lengths.max() * (group[candidates] != group[subjects[who], None])
        best = np.arange(len(who)), unlike.argmin(axis=1)
        lender = candidates[best]
        count = histories.start[lender + 1] - resume[best]
        rows = runs(resume[best], count)
        shift = entry[subjects[who]] - entry[lender]
        found.append((np.repeat(who, count), rows, histories.time[rows] + np.repeat(shift, count)))
    owner, row, time = (np.concatenate(each) for each in zip(*found, strict=True))
    order = np.argsort(owner, kind="stable")
    last = np.diff(owner[order], append=-1) != 0
    order = order[last | ~endings.unplanned[row[order]]]
    return owner[order], row[order], time[order]


def _borrowed_frame(
    process: StateProcess[Any], histories: Histories, reads: Mapping[Hashable, Bools], owner: Ints, row: Ints
) -> pd.DataFrame:
    """The planned rows. What is fixed for a subject stays her own, and what varies comes with the visit."""
    source = histories.frame.reset_index(drop=True)
    frame = source[[process.recipe.outcome]].take(row).reset_index(drop=True)
    for name in process.scheme.also_seen:
        frame[name] = process.planned(histories, name, row)
    for name, read in reads.items():
        codes = pd.factorize(source[name])[0]
        usable = histories.nearest(read & (codes >= 0))
        fixed = (codes[usable] == codes[usable[histories.first]][histories.subject]).all()
        frame[name] = source[name].take(usable[histories.first[owner] if fixed else row]).reset_index(drop=True)
    return frame
