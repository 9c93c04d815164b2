"""What a screening history says of the hidden state, then and later.

Disease never regresses, so a path is fixed by the last row at which the subject was healthy. The kernels give the
probability of a history with that restriction, for any sojourn distribution.
"""

from dataclasses import replace

import numpy as np

from msscreen._common import Floats, Ints
from msscreen.data import events
from msscreen.data.histories import starts
from msscreen.inference.quantity import LOGIT, Quantity
from msscreen.kernels import codes
from msscreen.kernels.arrays import Queries
from msscreen.panel.cohort import LocalCohort
from msscreen.panel.likelihood import LogMasses, make_queries
from msscreen.panel.process import Decoded, StateProcess, last_designs, without_future
from msscreen.panel.sample import Sample
from msscreen.screening.setup import RATES, ScreeningSetup
from msscreen.screening.visits import visit_ends


def log_masses(
    process: StateProcess[ScreeningSetup],
    cohort: LocalCohort,
    queries: Queries,
    sample: Sample | None = None,
    *,
    healthy: bool = False,
) -> LogMasses:
    """The queries' log probabilities, on the cohort or another sample. If ``healthy``, none starts with cancer."""
    setup = replace(process.setup, interval_cancers=True, initial="healthy" if healthy else process.setup.initial)
    if sample is None and setup == process.setup:
        return LogMasses(cohort.likelihood, queries)
    return LogMasses(process.likelihood_class(process.layout, sample or cohort.likelihood.sample, setup), queries)


def decode_screening(process: StateProcess[ScreeningSetup], cohort: LocalCohort, params: Floats) -> Decoded:
    histories = cohort.histories
    record = histories.record
    time = histories.time
    subject = histories.subject
    hidden = np.flatnonzero(~events.IS_ABSORBING[record])
    first, last = histories.first[subject[hidden]], histories.last[subject[hidden]]

    def masses(first: Ints, last: Ints, given: Ints | int) -> Floats:
        return log_masses(process, cohort, make_queries(first, last, record[last], time[last], given))(params)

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
    return Decoded(tables[0], tables[1], np.where(events.IS_ABSORBING[record], tables[1].argmax(axis=1), ill))


def forecast_screening(process: StateProcess[ScreeningSetup], cohort: LocalCohort, t: Floats) -> Quantity:
    """Each subject's state probabilities (subjects, times, 4), unscreened after her last row. The first time is 0.

    They are NaN once a screen has found her cancer, since treatment then takes over from the model.
    """
    histories = cohort.histories
    sample = cohort.subjects.sample()
    ending = histories.record[histories.last]
    followed = ~events.ENDS_HISTORY[ending] & ~without_future(process, histories)
    known = np.full((len(ending), len(t), 4), np.nan)
    absorbed = events.IS_ABSORBING[ending]
    known[absorbed] = np.eye(4)[np.where(ending[absorbed] == codes.DEATH, 3, 2), None]
    if not followed.any():
        return Quantity(lambda params: known, LOGIT)
    designs = last_designs(process, histories, [*RATES, "indolent"], followed)
    sample = _extended(sample.take(np.flatnonzero(followed), np.ones(followed.sum())), designs, float(t.max()))
    first = sample.start[:-1, None, None]
    added = sample.start[1:, None, None] - 1
    # Healthy, preclinical and diagnosed. The last is costly, and is all that is left if nobody dies.
    kinds = slice(3 if "death" in process.layout.blocks else 2)
    endings = np.array([codes.NO_TEST, codes.TRULY_PRECLINICAL, codes.CLINICAL_BY])[kinds]
    healthy_until = np.where(endings == codes.NO_TEST, added, -1)
    queries = make_queries(first, added, endings, sample.time[added - 1] + t[:, None], healthy_until)
    masses = log_masses(process, cohort, queries, sample)

    def probabilities(log_mass: Floats) -> Floats:
        log_mass = log_mass.reshape(-1, len(t), len(endings))
        so_far = np.logaddexp(log_mass[:, :1, :1], log_mass[:, :1, 1:2])
        chances = np.zeros((*log_mass.shape[:2], 4))
        chances[..., kinds] = np.exp(log_mass - so_far)
        chances[:, 1:, len(endings)] = np.maximum(1 - chances[:, 1:].sum(axis=2), 0.0)
        result = known.copy()
        result[followed] = np.minimum(chances, 1.0)
        return result.ravel()

    def on_clumps(clumps: Floats) -> Floats:
        return np.array([[probabilities(each) for each in masses.around(clump)] for clump in clumps])

    return Quantity(lambda params: probabilities(masses(params)), LOGIT, on_clumps=on_clumps)


def _extended(sample: Sample, designs: dict[str, Floats], duration: float) -> Sample:
    """The sample with one more row for each subject, a ``duration`` after her last, over which ``designs`` hold."""
    ends = sample.start[1:]
    start = starts(sample.lengths + 1)
    patterns = {}
    for name, (design, number) in sample.patterns.items():
        number = np.insert(number, ends, number[ends - 1])
        if name in designs:
            number[start[1:] - 2] = len(design) + np.arange(len(ends))
            design = np.vstack([design, designs[name]])
        patterns[name] = design, number
    time = np.insert(sample.time, ends, sample.time[ends - 1] + duration)
    return Sample(start, time, np.insert(sample.record, ends, codes.NO_TEST), sample.weight, patterns)
