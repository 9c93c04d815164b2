"""Rows at one time are one visit, and a visit with at least one test is a screen."""

from typing import NamedTuple

import numpy as np

from msscreen._common import Bools, Ints
from msscreen.data.histories import Histories
from msscreen.kernels import codes
from msscreen.panel.sample import Sample


class Screens(NamedTuple):
    rows: Ints  # (tests,)
    number: Ints  # (tests,): the screen of each
    first: Ints  # (screens,): the row of its first test
    last: Ints  # (screens,): the row of its last, which is positive if any is
    size: Ints  # (screens,): how many tests
    subject: Ints  # (screens,)


def is_test(record: Ints) -> Bools:
    result: Bools = (record == codes.NEGATIVE) | (record == codes.SCREEN_DETECTED)
    return result


def has_ties(histories: Histories) -> bool:
    """Whether any visit has several rows. It costs far less than finding the screens."""
    return bool(np.count_nonzero(histories.gap == 0) > len(histories.ids))


def _visits(held: Histories | Sample, rows: Ints) -> Screens:
    subject = np.repeat(np.arange(len(held.lengths)), held.lengths)[rows]
    time = held.time[rows]
    opens = np.ones(len(rows), dtype=bool)
    opens[1:] = (subject[1:] != subject[:-1]) | (time[1:] != time[:-1])
    heads = np.flatnonzero(opens)
    size = np.diff(heads, append=len(rows))
    return Screens(rows, np.cumsum(opens) - 1, rows[heads], rows[heads + size - 1], size, subject[heads])


def screens_of(held: Histories | Sample) -> Screens:
    return _visits(held, np.flatnonzero(is_test(held.record)))


def visit_ends(held: Histories, rows: Ints) -> Ints:
    """For each of these rows, the last of them that belongs to the same visit."""
    visits = _visits(held, rows)
    return visits.last[visits.number]
