"""A multi-state model's starting values, priors and doubts, and its comparison with another."""

from collections.abc import Collection
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from msscreen._common import Bools, Floats
from msscreen.base.engine import Engine, Identity
from msscreen.exceptions import Finding, IdentificationWarning
from msscreen.fitting.coordinates import Order, to_working
from msscreen.fitting.estimate import Estimate
from msscreen.formula.constraints import not_nested
from msscreen.inference.priors import PriorTarget, with_weak_level
from msscreen.multistate import assumptions
from msscreen.multistate.graph import StateGraph
from msscreen.multistate.labels import marker_order, record_orders
from msscreen.multistate.plausibility import refuse_heap
from msscreen.multistate.process import MultiStateProcess
from msscreen.multistate.starts import guesses, likeliest_starts, unseen_passages
from msscreen.panel.estimation import Estimation
from msscreen.panel.nesting import Nesting
from msscreen.panel.prior_targets import rivals_aside


class MultiStateEstimation(Estimation[MultiStateProcess]):
    setup: StateGraph
    impossible_hint = (
        "Correct those rows, or allow for them: add the transition or the misclassification that they need, "
        "or give initial if some start in another state. A marker can have a value only in its own states."
    )

    def unsupported(self) -> dict[str, str]:
        graph = self.setup
        histories = self.cohort.local_sample.histories
        reasons = {}
        reaches = np.isfinite(graph.jumps_between)
        codes = np.unique(histories.record)
        seen = np.asarray(graph.allows[codes].any(axis=0))
        starts = graph.allows[np.unique(histories.record[histories.first])].any(axis=0)
        if graph.initial != "conditional":
            starts = np.isin(np.arange(graph.size), [graph.usual_start, *graph.other_starts])
        for name, (source, target) in zip(graph.rate_blocks, graph.moves, strict=True):
            if not (reaches[target] & seen).any():
                reasons[name] = f"nobody is ever recorded in the state {graph.states[target]!r}, or beyond it"
            elif not (reaches[:, source] & starts).any():
                reasons[name] = f"nobody can ever be in the state {graph.states[source]!r}"
        for name, (truth, _) in graph.chance_blocks.items():
            if truth < graph.size and not seen[truth]:
                reasons[name] = f"no record could come from the state {graph.states[truth]!r}"
        for marker in graph.markers:
            readings = marker.read(histories)
            taken = readings.taken
            possible = np.asarray(graph.allows[np.unique(histories.record[taken])].any(axis=0))
            for state, blocks in marker.blocks.items():
                if not possible[state]:
                    reasons |= dict.fromkeys(blocks, f"no row with {marker.column!r} can be in that state")
                elif marker.family.has_spread and np.ptp(readings.value[taken]) == 0:
                    reasons |= dict.fromkeys(blocks, f"the marker {marker.column!r} has the same value on every row")
        return reasons

    def check_estimable(self, free: Bools) -> None:
        super().check_estimable(free)
        for marker in self.setup.markers:
            refuse_heap(marker, self.cohort.local_sample.subjects)

    def starts(self) -> list[Floats]:
        return [start.copy() for start in self._starts]

    @cached_property
    def _starts(self) -> list[Floats]:
        cohort = self.cohort.local_sample
        if self.setup.markers:
            return likeliest_starts(self.process, cohort, self.constant_start, self.order())
        return [self.constant_start(*guess) for guess in guesses(self.process, cohort)]

    def order(self) -> Order | None:
        pairs = self.process.ordered_states
        return marker_order(self.setup, self.layout, pairs) if pairs else None

    def labellings(self) -> list[Order]:
        return list(filter(None, [self.order(), *record_orders(self.setup, self.layout)]))

    def check_estimate(self, estimate: Estimate) -> None:
        """The likelihood has no maximum if a state can close in on one value. A search then stalls on the way."""
        if not self.setup.markers:
            return
        collapsed = self.cohort.local_sample.likelihood.collapsed(estimate.params) & estimate.basis.any(axis=1)
        for marker in self.setup.markers:
            for state, (name, *_) in marker.blocks.items():
                if marker.family.has_spread and collapsed[self.layout.extra(name)]:
                    raise ValueError(
                        f"The variance of the marker {marker.column!r} collapses to 0 in the state "
                        f"{self.setup.states[state]!r}, whose values are too few or tied. If they are at a limit of "
                        "detection, give the Marker limits=. If they are mistakes or codes, make them missing. "
                        f"Otherwise use fewer states, or tie {name}.sd to another state's with fit_constrained."
                    )

    def prior_targets(self, given: Collection[str]) -> list[PriorTarget]:
        truths = {name: truth for name, (truth, _) in self.setup.chance_blocks.items()}
        rivals = [name for name, truth in truths.items() if list(truths.values()).count(truth) > 1]
        return rivals_aside(map(self._across_states, super().prior_targets(given)), rivals)

    def _across_states(self, target: PriorTarget) -> PriorTarget:
        """A marker's level gets a weak prior that reaches every state's, however rare and far that is."""
        for marker in (each for each in self.setup.markers if each.family.link is not None):
            blocks = [name for name, *_ in marker.blocks.values() if self.layout.blocks[name].design]
            if target.name in blocks:
                working = to_working(self._starts[0], self.layout.positive)
                apart = np.ptp([self.layout.at_means(name) @ working for name in blocks])
                return with_weak_level(target, working, self.layout.positive, max(marker.unit, apart / 2))
        return target

    def review(self, model: Engine, estimate: Estimate) -> list[Finding]:
        self.check_estimate(estimate)
        doubts = assumptions.review(self.process, self.cohort.local_sample, estimate)
        return self._exchangeable_stages(model, estimate) + doubts

    def exchangeable(self) -> list[tuple[str, str]]:
        return unseen_passages(self.setup, self.cohort.local_sample.histories)

    def twins(self, estimate: Estimate) -> list[Floats]:
        """Where states have only traded labels, and so the records mislead, it is the same maximum."""
        swapped = partial(assumptions.swapped_labels, self.process)
        return [each for each in super().twins(estimate) if bool(swapped(each)) == bool(swapped(estimate.params))]

    def _exchangeable_stages(self, model: Engine, estimate: Estimate) -> list[Finding]:
        """Two unseen stages in a row may be exchanged. Each maximum is then sharp, and has a twin of equal height."""
        found: list[Finding] = []
        for into, out in self.exchangeable():
            twin = self.exchanged(estimate.params, into, out)
            allowed = np.allclose(estimate.constraints[0] @ twin, estimate.constraints[1])
            distinct = not np.allclose(twin, estimate.params, atol=1e-3)
            if allowed and distinct and np.isclose(model.loglike(twin), estimate.llf, rtol=1e-8, atol=0):
                message = (
                    f"The data cannot tell {into} from {out}: exchanging their estimates fits equally well, since the "
                    "state between them is never recorded. Hold one with ms.Fixed, or report only the two together."
                )
                found.append((message, IdentificationWarning))
        return found


class MultiStateNesting(Nesting[MultiStateProcess]):
    setup: StateGraph

    def identity(self) -> Identity:
        graph = self.setup
        parts = ["conditional on the first row" if graph.initial == "conditional" else "first row scored"]
        if graph.origin is not None:
            parts.append("conditional on not being absorbed by then")
        if graph.exact and graph.continuous is not True:
            parts.append(f"exact times of entering {sorted(str(graph.states[state]) for state in graph.exact)}")
        for marker in sorted(graph.markers, key=lambda marker: str(marker.column)):
            parts.append(f"the {'density' if marker.family.has_spread else 'chance'} of {marker.column!r}")
            if np.isfinite(marker.limits).any():
                parts.append(f"censored at {marker.limits}")
        meanings = {
            str(code): sorted(str(graph.states[state]) for state in members)
            for code, members in graph.censor.items()
            if self.process.facts.counts.get(str(code))
        }
        return Identity((self.process.facts.fingerprint, meanings), "; ".join(parts))

    def embed(self, small: Self, points: Floats) -> Floats | None:
        mine, theirs = self.setup, small.setup
        if mine.initial != theirs.initial or (mine.known != theirs.known and theirs.errors):
            raise not_nested("they make different assumptions about the first state, or about which records are true")
        families = [{each.column: each.family_name for each in graph.markers} for graph in (mine, theirs)]
        if families[0] != families[1]:
            raise not_nested("their markers have different families")
        if small._phases() != self._phases():
            raise ValueError(
                "The models differ in their phases. With fewer, the rates between phases have no meaning, so the "
                "likelihood ratio has no chi-square distribution. Use ms.compare for AIC."
            )
        if mine.changing != theirs.changing:
            return None  # one's log ratios are the other's blocks
        if mine.initial != "conditional" and mine.states[mine.usual_start] != theirs.states[theirs.usual_start]:
            return None  # their shares are measured against different states
        return super().embed(small, points)

    def _phases(self) -> dict[Any, int]:
        return {self.process.states[state]: count for state, count in self.setup.phases.items()}
