"""The probabilities whose ratio is a screening history's likelihood."""

import numpy as np

from msscreen._common import Ints
from msscreen.kernels import codes
from msscreen.panel.likelihood import PanelLikelihood, Terms, join, make_queries
from msscreen.screening.visits import screens_of


def history_terms(likelihood: PanelLikelihood, interval_cancers: bool, runs_in: bool) -> Terms:
    """If the process ``runs_in`` from before the first row, each history is given undiagnosed there."""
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
