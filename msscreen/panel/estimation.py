"""What the search for a maximum needs to know of a family: its scales, starts, rival maxima, priors and doubts."""

from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from msscreen._common import Bools, Floats, listing
from msscreen._messages import Message
from msscreen.base.engine import Engine
from msscreen.data.histories import Histories
from msscreen.exceptions import DataWarning, Finding, warn
from msscreen.fitting.coordinates import Order, Predictor
from msscreen.fitting.estimate import Estimate
from msscreen.formula.ageing import course_key
from msscreen.inference.priors import PriorTarget
from msscreen.panel.cohort import Cohort, LocalCohort
from msscreen.panel.likelihood import PanelLikelihood
from msscreen.panel.prior_targets import panel_targets
from msscreen.panel.process import StateProcess
from msscreen.panel.sample import Sample
from msscreen.panel.starting_values import block_predictors, constant_start

Process = TypeVar("Process", bound=StateProcess[Any], covariant=True)

_MOST_TWINS = 24  # the orders of four rates
_FEW_ROWS = 20_000


class Estimation(ABC, Generic[Process]):
    """A family's aids to a fit. They read the cohort's ``local_sample``, since none needs an exact count."""

    impossible_hint: ClassVar[str]  # what to check if the model rules out a history

    def __init__(self, process: Process, cohort: Cohort) -> None:
        self.process = process
        self.cohort = cohort
        self.setup = process.setup
        self.layout = process.layout
        self.facts = process.facts

    @abstractmethod
    def starts(self) -> list[Floats]:
        """Starting values, the likeliest first."""

    @abstractmethod
    def unsupported(self) -> dict[str, str]:
        """The blocks that the data say nothing about, and why."""

    @abstractmethod
    def exchangeable(self) -> list[tuple[str, str]]:
        """Pairs of rates into and out of a state that is never seen. Either may be the slow one."""

    @abstractmethod
    def review(self, model: Engine, estimate: Estimate) -> list[Finding]:
        """The warnings that only this family can give. ``model`` gives the likelihood at other parameters."""

    def check_estimate(self, estimate: Estimate) -> None:
        """Refuse a search's result, whether or not it converged, if the likelihood has no maximum."""
        return

    def ridge(self) -> Floats:
        """Rows of the working parameters that trade off."""
        return np.zeros((0, len(self.layout.names)))

    def order(self) -> Order | None:
        """The inequalities that choose one of several labellings of the states that fit alike."""
        return None

    def labellings(self) -> list[Order]:
        """That order, and any other that holds unless states have traded labels."""
        return []

    @cached_property
    def _block_predictors(self) -> dict[str, list[Predictor]]:
        return block_predictors(self.layout, self.cohort.designs, self.facts)

    def predictors(self) -> list[Predictor]:
        return [predictor for predictors in self._block_predictors.values() for predictor in predictors]

    def constant_start(self, levels: Mapping[str, float], extras: Mapping[str, float] | None = None) -> Floats:
        """Parameters that put each block at one level for everybody."""
        return constant_start(self.layout, self._block_predictors, self.facts.span, levels, extras or {})

    def neutral_start(self) -> Floats:
        """Parameters under which every history that the model allows has a chance above 0."""
        rate = -np.log(50 * self.facts.typical_gap)
        wide = {name: 1e100 for name, block in self.layout.blocks.items() if block.link}  # so that no value is absurd
        return self.constant_start(dict.fromkeys(self.process.rates, rate), wide)

    def prior_targets(self, given: Collection[str]) -> list[PriorTarget]:
        return panel_targets(self.process, self.cohort.local_sample, self.starts()[0], given)

    def exchanged(self, params: Floats, one: str, other: str) -> Floats:
        """The parameters with two rates exchanged: whole if they are of one form, and otherwise only their levels."""
        layout = self.layout
        first, second = (np.flatnonzero(np.isin(layout.names, layout.blocks[name].names)) for name in (one, other))
        twin = params.copy()
        if len(first) == len(second) and (layout.positive[first] == layout.positive[second]).all():
            twin[first], twin[second] = params[second], params[first]
        elif layout.blocks[one].design and layout.blocks[other].design:
            level = {name: layout.level_at_means(name, params) for name in (one, other)}
            start = self.constant_start({one: level[other], other: level[one]})
            twin[first], twin[second] = start[first], start[second]
        return twin

    def twins(self, estimate: Estimate) -> list[Floats]:
        """Parameters at or near other maxima that may be just as high."""
        found = [estimate.params]
        for params in found:  # it grows as it is read, since a chain of unseen states has many orders
            for twin in (self.exchanged(params, *pair) for pair in self.exchangeable()):
                if len(found) < _MOST_TWINS and not any(np.allclose(twin, each) for each in found):
                    found.append(twin)
        return [*found[1:], *(estimate.twins or [])]

    def check_estimable(self, free: Bools) -> None:
        """Refuse a block that has ``free`` parameters, but that the data say nothing about."""
        reasons = self.unsupported()
        for name, plan in self.process.scheme.plans(self.cohort.local_sample.histories).items():
            if not plan.read.any():
                reasons.setdefault(name, "no row of the data bears on it")
        for name, block in self.layout.blocks.items():
            if name in reasons and free[np.isin(self.layout.names, block.names)].any():
                raise ValueError(
                    f"There is nothing to estimate {name} from: {reasons[name]}. "
                    "Leave it out of the model, or hold it with ms.Fixed(value)."
                )

    @classmethod
    def check_histories(cls, shard: LocalCohort, process: Any) -> None:
        """Warn of rows whose order matters, and refuse histories that no parameters can give."""
        variables = dict.fromkeys(variable for block in process.acting(()) for variable in block.variables)
        _warn_of_ambiguous_ties(shard.histories, list(variables))
        cls(process, shard).refuse_impossible()

    def refuse_impossible(self, unseen: Collection[str] = ()) -> None:
        """``unseen`` are the records of new data that the fitted data lacked."""
        cohort = self.cohort.whole
        histories = cohort.histories
        params = self.neutral_start()
        impossible = _impossible_subjects(self.process, cohort, params)
        if not impossible.any():
            return
        subject = int(np.argmax(impossible))
        rows = histories.first[subject] + np.arange(_possible_rows(self.process, cohort.sample(), params, subject) + 1)
        labels = self.process.scheme.labels
        story = [f"{labels[histories.record[row]]} at {histories.time[row]:.10g}" for row in rows[-6:]]
        hint = self.impossible_hint
        if new := sorted({labels[record] for record in histories.record[rows]}.intersection(unseen)):
            hint = f"The fitted data had no {listing(new)}: recode those rows, or refit with them. {hint}"
        raise ValueError(
            Message.of(
                "The model makes the history of {subjects} impossible. The first becomes so at the row with index "
                "{index}, the last of these: {story}. {hint}",
                code="impossible history",
                subjects=histories.named(impossible),
                index=listing(histories.frame.index[rows[-1:]]),
                story=", ".join(["...", *story] if len(rows) > len(story) else story),
                hint=hint,
            )
        )


def _warn_of_ambiguous_ties(histories: Histories, columns: list[Any]) -> None:
    """Rows at one time may come in any order, unless they disagree on what holds afterwards."""
    tied = (histories.gap == 0) & (histories.time < histories.time[histories.last][histories.subject])
    tied[histories.first] = False
    rows = np.flatnonzero(tied)
    if not len(rows) or not columns:
        return
    later, earlier = (histories.frame[columns].iloc[each].astype(object) for each in (rows, rows - 1))
    differ = later.to_numpy(dtype=object, na_value=None) != earlier.to_numpy(dtype=object, na_value=None)
    rows = rows[(differ & earlier.notna().to_numpy()).any(axis=1)]
    if len(rows):
        message = Message.of(
            "Rows that share a time disagree on an intensity's covariates, for {subjects}. The row listed last holds "
            "for the next interval, so the order of rows matters. Give such rows the same values.",
            subjects=histories.named(np.isin(np.arange(len(histories.ids)), histories.subject[rows])),
        )
        warn(message, DataWarning)


def _is_impossible(likelihood: PanelLikelihood, params: Floats) -> Bools:
    likelihood.tune(params)
    return np.asarray(likelihood.values(params) == -np.inf)


def _impossible_subjects(process: StateProcess[Any], cohort: LocalCohort, params: Floats) -> Bools:
    """Whose histories have no chance.

    That depends on what was seen, and on whether any time passed. So in a large cohort one of each shape is tried.
    """
    if cohort.rows < _FEW_ROWS:
        return _is_impossible(cohort.fresh_likelihood(), params)
    sample = cohort.sample()
    histories = cohort.histories
    passed = histories.gap > 0
    passed[histories.first] = sample.time[histories.first] != process.facts.span.origin
    covariates = {*process.layout.blocks, *map(course_key, process.layout.blocks)}
    seen = [number for name, (_, number) in sample.patterns.items() if name not in covariates]
    number, first = sample.alike([2 * sample.record + passed, *seen])
    return _is_impossible(process.likelihood_of(sample.take(first, np.ones(len(first)))), params)[number]


def _possible_rows(process: StateProcess[Any], sample: Sample, params: Floats, subject: int) -> int:
    """How many rows of an impossible history come before the one that makes it so."""

    def impossible(count: int) -> bool:
        rows = sample.start[subject] + np.arange(count)
        patterns = {name: (design, number[rows]) for name, (design, number) in sample.patterns.items()}
        watched = None if sample.continuous is None else sample.continuous[rows]
        part = Sample(np.array([0, count]), sample.time[rows], sample.record[rows], np.ones(1), patterns, watched)
        return bool(_is_impossible(process.likelihood_of(part), params)[0])

    return bisect_left(range(1, sample.lengths[subject]), True, key=impossible)
