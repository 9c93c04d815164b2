"""What a screening history says of the hidden state, then and later.

Disease never regresses, so a path is fixed by the last row at which the subject was healthy. The kernels give the
probability of a history with that restriction, for any sojourn distribution.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from msscreen._common import Floats, Ints
from msscreen.data.histories import starts
from msscreen.kernels import codes
from msscreen.kernels.arrays import Queries
from msscreen.panel.decoding import Decoded, last_designs
from msscreen.panel.engine import PanelEngine
from msscreen.panel.likelihood import frozen_values, make_queries
from msscreen.panel.sample import Sample
from msscreen.screening.setup import RATES, ScreeningSetup
from msscreen.screening.visits import visit_ends


def log_masses(
    engine: PanelEngine[ScreeningSetup], queries: Queries, sample: Sample | None = None
) -> Callable[[Floats], Floats]:
    """A function from parameters to the queries' log probabilities, on the model's own sample or another."""
    likelihood = engine.likelihood
    if sample is not None or not engine.setup.interval_cancers:
        setup = replace(engine.setup, interval_cancers=True)
        likelihood = type(likelihood)(engine.layout, sample or likelihood.sample, setup)
    return frozen_values(likelihood.asking(queries))


def decode_screening(engine: PanelEngine[ScreeningSetup], params: Floats) -> Decoded:
    histories = engine.histories
    record, time, subject = histories.record, histories.time, histories.subject
    hidden = np.flatnonzero(record < codes.CLINICAL)
    first, last = histories.first[subject[hidden]], histories.last[subject[hidden]]

    def masses(first: Ints, last: Ints, given: Ints | int) -> Floats:
        return log_masses(engine, make_queries(first, last, record[last], time[last], given))(params)

    whole = masses(histories.first, histories.last, -1)[subject[hidden]]
    tables = np.zeros((2, len(time), 4))
    seen = visit_ends(histories, hidden)  # a visit's results come all at once
    tables[0, hidden, 0] = np.exp(np.minimum(masses(first, seen, hidden) - masses(first, seen, -1), 0.0))
    tables[1, hidden, 0] = np.exp(np.minimum(masses(first, last, hidden) - whole, 0.0))
    tables[:, hidden, 1] = 1 - tables[:, hidden, 0]
    tables[:, (record == codes.CLINICAL) | (record == codes.CLINICAL_BY), 2] = 1.0
    tables[:, record == codes.DEATH, 3] = 1.0

    # The chance that each row is the first on which she is not healthy, against that of there being none.
    healthy = tables[1, :, 0]
    turns = np.r_[1.0, healthy[:-1]]
    turns[histories.first] = 1.0
    turns -= healthy
    likeliest = np.maximum(np.maximum.reduceat(turns, histories.first), 0.0)
    marks: Ints = np.cumsum((turns == likeliest[subject]) & (likeliest > healthy[histories.last])[subject])
    ill = marks > np.r_[0, marks[:-1]][histories.first][subject]
    return Decoded(tables[0], tables[1], np.where(record < codes.CLINICAL, ill, tables[1].argmax(axis=1)))


def forecast_screening(engine: PanelEngine[ScreeningSetup], t: Floats) -> Callable[[Floats], Floats]:
    """A function that gives each subject's state probabilities (subjects, times, 4), unscreened after her last row.

    They are NaN once a screen has found her cancer, since treatment then takes over from the model.
    """
    histories, sample = engine.histories, engine.cohort.sample()
    ending = histories.record[histories.last]
    followed = ending <= codes.NEGATIVE
    known = np.full((len(ending), len(t), 4), np.nan)
    known[ending >= codes.CLINICAL] = np.eye(4)[np.where(ending == codes.DEATH, 3, 2)[ending >= codes.CLINICAL], None]
    if not followed.any():
        return lambda params: known
    designs = last_designs(histories, engine.layout, [*RATES, "indolent"], followed)
    sample = _extended(sample.take(np.flatnonzero(followed), np.ones(followed.sum())), designs, float(t.max()))
    first, added = sample.start[:-1, None, None], sample.start[1:, None, None] - 1
    endings = np.array([codes.NO_TEST, codes.TRULY_PRECLINICAL, codes.CLINICAL_BY])
    later = log_masses(engine, make_queries(first, added, endings, sample.time[added - 1] + t[:, None]), sample)
    so_far = log_masses(engine, make_queries(first, added, codes.NO_TEST, sample.time[added - 1]), sample)
    mortal = "death" in engine.layout.blocks

    def probabilities(params: Floats) -> Floats:
        log_chances = later(params).reshape(-1, len(t), 3) - so_far(params)[:, None, None]
        alive, ill, diagnosed = np.exp(np.minimum(log_chances, 0.0)).transpose(2, 0, 1)
        result, dead = known.copy(), (1 - alive - diagnosed) * mortal * (t > 0)
        result[followed] = np.maximum(np.stack([alive - ill, ill, diagnosed, dead], axis=-1), 0.0)
        return result

    return probabilities


def _extended(sample: Sample, designs: dict[str, Floats], duration: float) -> Sample:
    """The sample with one more row for each subject, a ``duration`` after her last, over which ``designs`` hold."""
    ends, start = sample.start[1:], starts(sample.lengths + 1)
    patterns = {}
    for name, (design, number) in sample.patterns.items():
        number = np.insert(number, ends, number[ends - 1])
        if name in designs:
            number[start[1:] - 2] = len(design) + np.arange(len(ends))
            design = np.vstack([design, designs[name]])
        patterns[name] = design, number
    time = np.insert(sample.time, ends, sample.time[ends - 1] + duration)
    return Sample(start, time, np.insert(sample.record, ends, codes.NO_TEST), sample.weight, patterns)
