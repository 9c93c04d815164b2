"""Visits and screens, and what the likelihood conditions on at each.

Rows at one time are one visit, and a visit with at least one test is a screen.
"""

from typing import NamedTuple

import numpy as np

from msscreen._common import Bools, Ints
from msscreen.data import events
from msscreen.data.histories import Histories
from msscreen.kernels import codes
from msscreen.panel.likelihood import PanelLikelihood, Terms, join, make_queries
from msscreen.panel.sample import Sample


class Screens(NamedTuple):
    rows: Ints  # (tests,)
    number: Ints  # (tests,): the screen of each
    first: Ints  # (screens,): the row of its first test
    last: Ints  # (screens,): the row of its last, which is positive if any is
    size: Ints  # (screens,): how many tests
    subject: Ints  # (screens,)


def is_test(record: Ints) -> Bools:
    return np.asarray(events.IS_TEST[record])


def has_ties(histories: Histories) -> bool:
    """Whether any visit has several rows. It costs far less than finding the screens."""
    return bool(np.count_nonzero(histories.gap == 0) > len(histories.ids))


def _visits(data: Histories | Sample, rows: Ints) -> Screens:
    subject = np.repeat(np.arange(len(data.lengths)), data.lengths)[rows]
    time = data.time[rows]
    opens = np.ones(len(rows), dtype=bool)
    opens[1:] = (subject[1:] != subject[:-1]) | (time[1:] != time[:-1])
    heads = np.flatnonzero(opens)
    size = np.diff(heads, append=len(rows))
    return Screens(rows, np.cumsum(opens) - 1, rows[heads], rows[heads + size - 1], size, subject[heads])


def screens_of(data: Histories | Sample) -> Screens:
    return _visits(data, np.flatnonzero(is_test(data.record)))


def visit_ends(data: Histories, rows: Ints) -> Ints:
    """For each of these rows, the last of them that belongs to the same visit."""
    visits = _visits(data, rows)
    return visits.last[visits.number]


def history_terms(likelihood: PanelLikelihood, interval_cancers: bool, runs_in: bool) -> Terms:
    """The probabilities whose ratio is each history's likelihood.

    If the process ``runs_in`` from before the first row, each history is given undiagnosed there.
    """
    sample = likelihood.sample
    record = likelihood.record
    first, last = sample.start[:-1], sample.start[1:] - 1

    def terms(subject: Ints, row: Ints, record: Ints | int, sign: float) -> Terms:
        return Terms(make_queries(first[subject], row, record, likelihood.time[row]), subject, np.full(len(row), sign))

    if not interval_cancers:
        screens = screens_of(sample)
        results = terms(screens.subject, screens.last, record[screens.last], 1.0)
        return join(results, terms(screens.subject, screens.first, codes.NO_TEST, -1.0))
    everyone = np.arange(len(first))
    whole = terms(everyone, last, record[last], 1.0)
    return join(whole, terms(everyone, first, codes.NO_TEST, -1.0)) if runs_in else whole
