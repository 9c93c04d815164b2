"""Where a screening model with stages differs from one without."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from msscreen._common import Bools, Floats, Ints, listing
from msscreen.base.engine import Identity
from msscreen.data import events
from msscreen.data.histories import Histories
from msscreen.exceptions import Finding, IdentificationWarning
from msscreen.fitting.estimate import Estimate
from msscreen.formula.blocks import Block
from msscreen.formula.recipe import Recipe
from msscreen.inference.priors import PriorTarget
from msscreen.inference.quantity import LOGIT, Quantity
from msscreen.kernels import codes
from msscreen.panel.cohort import Facts
from msscreen.panel.decoding import Decoded
from msscreen.panel.engine import label_marks
from msscreen.panel.extrapolation import extrapolated
from msscreen.panel.graph.decoding import as_shown, decode_states, forecast_states
from msscreen.panel.prior_targets import rivals_aside
from msscreen.panel.sample import Sample
from msscreen.panel.simulation import Simulated
from msscreen.screening.engine import ScreeningEngine
from msscreen.screening.stages.graph import stage_graph
from msscreen.screening.stages.likelihood import StagedLikelihood, with_stages
from msscreen.screening.stages.records import UNKNOWN, is_diagnosis, stages_of
from msscreen.screening.stages.simulation import StagedLives
from msscreen.screening.visits import visit_ends

_DIAGNOSES = ("screen_detected", "clinical", "clinical_by")
_FIRM = 0.05  # a sensitivity with a smaller standard error needs no closer look


class StagedEngine(ScreeningEngine):
    _likelihood_class = StagedLikelihood

    @property
    def states(self) -> list[Any]:
        return ["healthy", *self.setup.stages, "clinical", "death"]

    @property
    def moves(self) -> list[tuple[int, int, str]]:
        graph = stage_graph(self.setup, self.layout)
        ends = graph.hidden.shown[graph.hidden.transitions].tolist()
        return list(
            dict.fromkeys((source, target, name) for (source, target), name in zip(ends, graph.moves, strict=True))
        )

    @property
    def stand_ins(self) -> Mapping[str, str]:
        graph = stage_graph(self.setup, self.layout)
        return {**super().stand_ins, **dict(zip(graph.moves, graph.blocks, strict=True))}

    def acting(self, off: Collection[str]) -> list[Block]:
        names = [self.stand_ins[name] for _, _, name in self.moves if name not in off]
        return [self.layout.blocks[name] for name in dict.fromkeys([*names, *({"indolent"} - set(off))])]

    @property
    def also_seen(self) -> list[Any]:
        return [self.setup.stage]

    def planned(self, name: Any, rows: Ints) -> pd.Series:
        return pd.Series(np.nan, range(len(rows)))

    def sample(self) -> Sample:
        return with_stages(super().sample(), stages_of(self.setup, self.histories))

    @classmethod
    def _marks(cls, recipe: Recipe, histories: Histories) -> Ints:
        stages = np.append(label_marks(recipe.setup.stages), 0)[stages_of(recipe.setup, histories)]
        return np.asarray(super()._marks(recipe, histories) + (stages << 20))

    @classmethod
    def _describe(cls, recipe: Recipe, histories: Histories, copies: Floats, continuous: Bools | None) -> Facts:
        facts = super()._describe(recipe, histories, copies, continuous)
        counts = dict[str, float]()
        stage = stages_of(recipe.setup, histories)[histories.last]
        ending = histories.record[histories.last]
        for event, count in facts.counts.items():
            counts[event] = count
            for number, label in [*enumerate(recipe.setup.stages), (-1, UNKNOWN)] if event in _DIAGNOSES else ():
                counts[f"  {event}, stage {label}"] = float(
                    copies[(ending == events.EVENTS[event]) & (stage == number)].sum()
                )
        return replace(facts, counts=counts)

    def _cases(self, kinds: Collection[str]) -> Floats:
        """How many of these diagnoses were in each stage, and last in an unknown one."""
        counts = self.facts.counts
        labels = (*self.setup.stages, UNKNOWN)
        return np.array([sum(counts.get(f"  {kind}, stage {label}", 0.0) for kind in kinds) for label in labels])

    def _unsupported(self) -> dict[str, str]:
        setup = self.setup
        known = self._cases(_DIAGNOSES)[:-1]
        reasons = dict[str, str]()
        if not known.any():
            reasons = dict.fromkeys(setup.named("advance"), f"column {setup.stage!r} gives no cancer a stage")
        for number in np.flatnonzero(np.cumsum(known[::-1])[::-1] == 0) if known.any() else ():
            reason = f"no cancer is known to be in the stage {setup.stages[number]!r}, or a later one"
            reasons |= {setup.named(kind)[number]: reason for kind in ("progression", "sensitivity")}
        return reasons | super()._unsupported()

    def _by_block(self, levels: dict[str, float]) -> dict[str, float]:
        """Stages last in proportion to their screen-detected cancers, and surface in proportion to the others."""
        found, surfaced = (self._cases(kinds)[:-1] + 0.5 for kinds in (_DIAGNOSES[:1], _DIAGNOSES[1:]))
        reaching = np.cumsum(surfaced[::-1])[::-1]
        leaving = levels["progression"] + np.log(reaching / reaching[0] * found.sum() / found)
        by_kind = {
            "advance": leaving[:-1] + np.log(reaching[1:] / reaching[:-1]),
            "progression": leaving + np.log(surfaced / reaching),
            "sensitivity": levels["sensitivity"] + np.linspace(0.0, 1.0, len(found)),
            "prevalence": levels["prevalence"] + np.log(found / found.sum()),
        }
        return levels | {
            name: level
            for kind, each in by_kind.items()
            for name, level in zip(self.setup.named(kind), each, strict=True)
        }

    def _sojourn_target(self, targets: Mapping[str, PriorTarget]) -> PriorTarget:
        reason = f"it follows from every stage's rates. Give priors to {listing(self.setup.pace, 40)}."
        return targets["onset"]._replace(name="sojourn_time", weak=None, refusal=reason)

    def prior_targets(self) -> list[PriorTarget]:
        return rivals_aside(
            super().prior_targets(), self.setup.named("prevalence") if len(self.setup.stages) > 1 else []
        )

    def review(self, estimate: Estimate) -> list[Finding]:
        found = super().review(estimate)
        names = self.setup.named("sensitivity")
        rows = np.array([self.layout.at_means(name) for name in names]) @ estimate.basis
        if not rows.size or np.linalg.matrix_rank(rows, 1e-9) < 2:
            return found
        loose = [name for name in names if self._is_doubtful(name, estimate) and self._is_loose(name, estimate)]
        if loose:
            stage = self.setup.stages[names.index(loose[-1])]
            message = (
                f"The data cannot pin down {listing(loose, 20)}: a value 0.25 higher or lower fits about as well, "
                f"since it trades off against how long the stages last. Fix that of the stage {stage!r}, as in "
                f"sensitivity={{..., {stage!r}: ms.Fixed(0.95)}}, and compare several values; or give it a prior."
            )
            found.append((message, IdentificationWarning))
        return found

    def _is_doubtful(self, name: str, estimate: Estimate) -> bool:
        if not self.layout.blocks[name].design or estimate.spread is None:
            return False
        row = self.layout.at_means(name)
        reach = special.expit(
            row @ estimate.params + np.linalg.norm(row @ estimate.basis @ estimate.spread) * np.r_[-2, 2]
        )
        return bool(estimate.undetermined(row[None])[0] or np.ptp(reach) > 4 * _FIRM)

    def identity(self) -> Identity:
        plain = super().identity()
        return plain._replace(conditioning=f"{plain.conditioning}; stages scored")

    def decode(self, params: Floats) -> Decoded:
        decoded = as_shown(stage_graph(self.setup, self.layout).hidden, decode_states(self, params))
        waiting = np.flatnonzero(self.histories.record < codes.CLINICAL)
        decoded.filtered[waiting] = decoded.filtered[visit_ends(self.histories, waiting)]  # results come all at once
        return decoded

    def forecast(self, t: Floats) -> Quantity:
        treated = self.histories.record[self.histories.last] == codes.SCREEN_DETECTED
        return Quantity(forecast_states(self, t, self._hidden_transitions, treated), LOGIT)

    def _hidden_transitions(
        self, designs: Mapping[str, Floats], start: Floats, t: Floats, off: Collection[str]
    ) -> Callable[[Floats], Floats]:
        layout = extrapolated(self.layout, self.facts.span, start, t)
        acting = {each.name for each in self.acting(off)}
        layout, kept = layout.without(name for name in self.rates if name not in acting)
        times = np.column_stack([start, start + t])
        sample = Sample.of_profiles(times, np.full(times.shape, codes.NO_TEST), designs, np.arange(len(t)))
        function = StagedLikelihood(layout, sample, replace(self.setup, initial="healthy"), off).transition_function()
        return lambda params: function(params[kept])

    def transitions(
        self, designs: Mapping[str, Floats], start: Floats, t: Floats, off: Collection[str]
    ) -> Callable[[Floats], Floats]:
        """Whoever starts in the first stage has just entered it, and so may be indolent."""
        function = self._hidden_transitions(designs, start, t, off)
        hidden = stage_graph(self.setup, self.layout).hidden
        share = self.layout.blocks["indolent"]
        own = self.layout.coefficients["indolent"]

        def probabilities(params: Floats) -> Floats:
            moved = np.einsum("cij,jk->cik", function(params), hidden.merging)
            result = moved[:, hidden.entrances]
            if hidden.multipliers and "indolent" not in off:
                resting = special.expit(designs["indolent"] @ params[own])[:, None] if share.design else share.fixed
                result[:, 1] += resting * (moved[:, np.flatnonzero(hidden.shown == 1)[1]] - result[:, 1])
            return np.asarray(result)

        return probabilities

    def simulate(self, params: Floats, rng: np.random.Generator, subjects: Ints) -> Simulated:
        """Stages go unknown as often as in the data, for each way of being diagnosed."""
        # A schedule's records say only which visits have tests.
        sample = self.cohort.sample().take(subjects, np.ones(len(subjects)))
        lives = StagedLives(StagedLikelihood(self.layout, sample, self.setup), params, rng)
        drawn, record = self._followed(lives, sample, rng, subjects)
        found = self._cases(_DIAGNOSES[:1])
        surfaced = self._cases(_DIAGNOSES[1:])
        lost = np.where(
            record == codes.SCREEN_DETECTED, found[-1] / (found.sum() or 1), surfaced[-1] / (surfaced.sum() or 1)
        )
        known = is_diagnosis(record) & (rng.random(len(subjects))[drawn.who] >= lost)
        labels = np.array([*self.setup.stages, None], dtype=object)
        stage = labels[np.where(known, lives.stage[drawn.who], -1)]
        return drawn._replace(columns=drawn.columns | {self.setup.stage: stage})
