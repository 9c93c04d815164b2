"""When each patient's cancer surfaced, or would have, and in which stage it was diagnosed, given her history.

Each possibility is a *node*. Its chance is that of her history, restated or carried on to a clinical diagnosis, so the
usual kernels give it: for any sojourn, with indolent cancers, and with unknown stages.
"""

from collections.abc import Callable, Collection
from copy import copy
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from msscreen._common import Bools, Floats, Ints
from msscreen.data import events
from msscreen.data.histories import runs, starts
from msscreen.formula.blocks import Block, Layout
from msscreen.kernels import codes
from msscreen.kernels.quadrature import gauss
from msscreen.panel.likelihood import PanelLikelihood, make_queries
from msscreen.panel.sample import Sample
from msscreen.screening.setup import RECURRENCE, ScreeningSetup
from msscreen.screening.stages.graph import in_stage, stages_in, with_stages
from msscreen.screening.survival.rows import follow_up_in, without_survival

Kind = Callable[[Layout, Sample, ScreeningSetup], PanelLikelihood]

# By family: nodes at the coarsest level, and the powers by which they crowd towards the start and the end of a span.
# A lead time's density is steepest at its start, and a Weibull's is not smooth just after surfacing.
_RULES = {"exponential": (12, 2, 1), "weibull": (20, 2, 4)}


class Cases(NamedTuple):
    """Each patient who was followed, once for each stage in which she may have been diagnosed."""

    subject: Ints
    stage: Ints  # its place among the cancer's stages
    row: Ints  # of the diagnosis
    event: Ints
    end: Floats  # of follow-up
    died: Bools
    unstaged: Bools


class Nodes(NamedTuple):
    case: Ints  # ascending
    time: Floats
    since: Floats  # from then until the end of follow-up
    weight: Floats
    surfaces: Bools  # or else it has not done so by that end


class _Factor(NamedTuple):
    """A factor in the chances of some nodes."""

    nodes: Ints
    power: float
    asked: PanelLikelihood
    kept: Bools  # the parameters that it reads


def _cases(sample: Sample, setup: ScreeningSetup) -> Cases:
    duration, died = follow_up_in(sample)
    last = sample.start[1:] - 1
    subject = np.flatnonzero(died | (duration > 0) | ((duration == 0) & (sample.record[last] == codes.CLINICAL_BY)))
    recorded = stages_in(sample)[last[subject]]
    count = np.where(recorded < 0, len(setup.cancers), 1)
    stage = runs(np.maximum(recorded - len(setup.precursors), 0), count)
    subject = np.repeat(subject, count)
    row = last[subject]
    end = sample.time[row] + duration[subject]
    return Cases(subject, stage, row, sample.record[row], end, died[subject], np.repeat(count > 1, count))


def _nodes(cases: Cases, sample: Sample, breaks: Floats, family: str, level: int) -> Nodes:
    diagnosed = sample.time[cases.row]
    found = cases.event == codes.SCREEN_DETECTED
    unseen = np.flatnonzero(cases.event != codes.CLINICAL)
    begin = np.where(found, diagnosed, sample.time[cases.row - 1])[unseen, None]
    end = np.where(found, cases.end, diagnosed)[unseen, None]
    least, *powers = _RULES[family]
    inner = special.betaincinv(*powers, ((breaks - begin) / (end - begin)).clip(0.0, 1.0))
    edges = np.hstack([0 * begin, inner, 1 + 0 * end])
    which, panel = np.nonzero(np.diff(edges, axis=1) > 0)
    points, weights = gauss(least + least // 2 * level)
    width = np.diff(edges, axis=1)[which, panel, None]
    place = edges[which, panel, None] + width * points
    length = (end - begin)[which]
    left = length * special.betainc(*powers[::-1], 1 - place)
    weight = (
        length * width * weights * place ** (powers[0] - 1) * (1 - place) ** (powers[1] - 1) / special.beta(*powers)
    )
    case = unseen[which, None]
    integrated = case, end[which] - left, cases.end[case] - end[which] + left, weight, True

    dated = np.flatnonzero(cases.event == codes.CLINICAL)
    seen = dated, diagnosed[dated], (cases.end - diagnosed)[dated], 1.0, True
    still_hidden = np.flatnonzero(found), cases.end[found], 0.0, 1.0, False
    parts = (np.broadcast_arrays(*part) for part in (integrated, seen, still_hidden))
    fields = [np.concatenate([each.ravel() for each in field]) for field in zip(*parts, strict=True)]
    order = np.argsort(fields[0], kind="stable")
    return Nodes(*(field[order] for field in fields))


def _breaks(layout: Layout, setup: ScreeningSetup) -> Floats:
    """The times at which the rate of surfacing jumps."""
    blocks = [layout.blocks[name] for name in setup.pace]
    breaks = [each for block in blocks if block.baseline and block.baseline.stepwise for each in block.baseline.breaks]
    return np.unique([*breaks, *(each for block in blocks if block.ageing for each in block.ageing.cuts)])


class Surfacing:
    def __init__(self, kind: Kind, layout: Layout, sample: Sample, setup: ScreeningSetup, level: int) -> None:
        assert setup.cancer_survival is not None
        self.level = level
        self.cases = cases = _cases(sample, setup)
        self.nodes = _nodes(cases, sample, _breaks(layout, setup), setup.cancer_survival, level)
        self._kind = kind
        self._layout = layout
        self._sample = without_survival(sample)
        self._setup = replace(setup, cancer_survival=None, interval_cancers=True)

        found = cases.event == codes.SCREEN_DETECTED
        doubts = [layout.blocks[name] for name in ("indolent", "false_positive")]
        markov = setup.sojourn == "exponential" and not any(block.design or block.fixed for block in doubts)
        afresh = found & ~cases.unstaged & markov  # her state is known, and the past says no more
        replayed = ~afresh & ((cases.event != codes.CLINICAL) | cases.unstaged)
        factors = [self._from_detection(afresh, setup.pace, 1.0), self._replayed(replayed)]
        if "death" in layout.blocks:  # once a screen has found it, other deaths only censor
            factors.append(self._from_detection(replayed & found, ["death", "preclinical_death"], -1.0))
        self._factors = [each for each in factors if each]

    def _histories(self, which: Bools, first: Ints) -> Sample:
        """These cases' rows from the ``first``, in their own stages. One more row follows a screen's diagnosis."""
        sample = self._sample
        cases = self.cases
        found = cases.event[which] == codes.SCREEN_DETECTED
        lengths = cases.row[which] - first + 1 + found
        start = starts(lengths)
        rows = np.minimum(runs(first, lengths), np.repeat(cases.row[which], lengths))
        time = sample.time[rows]
        record = sample.record[rows]
        added = start[1:][found] - 1
        time[added] = cases.end[which][found]
        record[added] = codes.NO_TEST
        patterns = {name: (design, number[rows]) for name, (design, number) in sample.patterns.items()}
        own = np.repeat(cases.stage[which] + len(self._setup.precursors), lengths)
        stage = np.where(
            events.IS_DIAGNOSIS[record], own, np.where(record == codes.REMOVED, stages_in(sample)[rows], -1)
        )
        return with_stages(Sample(start, time, record, np.ones(len(lengths)), patterns), stage)

    def _factor(
        self, which: Bools, sample: Sample, setup: ScreeningSetup, fixed: list[Block], power: float
    ) -> _Factor | None:
        nodes = np.flatnonzero(which[self.nodes.case])
        case = self.nodes.case[nodes]
        history = (np.cumsum(which) - 1)[case]
        last = sample.start[history + 1] - 1
        stage = stages_in(sample)[last] if setup.on_a_graph else -1
        ending = np.where(self.nodes.surfaces[nodes] & (power > 0), in_stage(codes.CLINICAL, stage), codes.NO_TEST)
        layout, kept = self._layout.replaced(fixed)
        queries = make_queries(sample.start[history], last, ending, self.nodes.time[nodes])
        asked = self._kind(layout, sample, setup).asking(queries)
        asked.level = self.level
        return _Factor(nodes, power, asked, kept)

    def _replayed(self, which: Bools) -> _Factor | None:
        if not which.any():
            return None
        sample = self._histories(which, self._sample.start[self.cases.subject[which]])
        return self._factor(which, sample, self._setup, [], 1.0)

    def _from_detection(self, which: Bools, acting: Collection[str], power: float) -> _Factor | None:
        """The chances for a cancer that sets out from its stage at the screen, when only some rates act."""
        if not which.any():
            return None
        setup = replace(self._setup, initial="prevalence", sojourn="exponential", sensitivity_growth=False)
        sample = self._histories(which, self.cases.row[which])
        sample.record[sample.start[:-1]] = codes.TRULY_PRECLINICAL if setup.on_a_graph else codes.NO_TEST
        idle = [name for name, block in self._layout.blocks.items() if block.is_rate and name not in acting]
        idle += self._layout.blocks.keys() & {"indolent", RECURRENCE}
        fixed = [Block(name, True) for name in (*idle, *setup.named("prevalence"))]
        fixed += [Block(name, False, fixed=1 / len(setup.cancers)) for name in setup.of_cancers("prevalence")]
        return self._factor(which, sample, setup, fixed, power)

    @staticmethod
    def _own(factor: _Factor, params: Floats) -> Floats:
        """Its parameters, and any random effects that follow them."""
        return np.append(params[: len(factor.kept)][factor.kept], params[len(factor.kept) :])

    def tuned(self, params: Floats) -> Self:
        """Itself, or a copy whose meshes suit these parameters better."""
        factors = [each._replace(asked=copy(each.asked)) for each in self._factors]
        for each in factors:
            each.asked.tune(self._own(each, params))
        if all(new.asked.resolution == old.asked.resolution for new, old in zip(factors, self._factors, strict=True)):
            return self
        other = copy(self)
        other._factors = factors
        return other

    def log_chances(self, params: Floats, *, gradient: bool) -> tuple[Floats, Floats]:
        """Those of the nodes, up to a constant for each subject; and their slopes (nodes, parameters)."""
        logs = np.log(self.nodes.weight)
        slopes = np.zeros((len(logs), len(self._layout.names)))
        for factor in self._factors:
            own = self._own(factor, params)
            if gradient:
                values, scores = factor.asked.by_unit(own)
                slopes[np.ix_(factor.nodes, factor.kept)] += factor.power * np.nan_to_num(scores)
            else:
                values = factor.asked.values(own)
            logs[factor.nodes] += factor.power * values
        return np.nan_to_num(logs, nan=-np.inf, neginf=-np.inf), slopes
