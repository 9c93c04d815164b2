"""The screening model's starting values, priors and doubts, and its comparison with another."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Self, TypeVar

import numpy as np
from scipy import special, stats

from msscreen._common import Floats
from msscreen.base.engine import Engine, Identity
from msscreen.data import events
from msscreen.exceptions import Finding, IdentificationWarning
from msscreen.fitting.coordinates import Predictor, from_working
from msscreen.fitting.estimate import Estimate
from msscreen.formula.blocks import Block, Layout
from msscreen.formula.constraints import not_nested, solve_exactly
from msscreen.formula.sojourn import FAMILIES, check_nested
from msscreen.inference.held import accepts
from msscreen.inference.priors import EFFECT_SD, PriorTarget, constant_bend
from msscreen.inference.quantity import LOG
from msscreen.kernels import codes
from msscreen.panel.estimation import Estimation
from msscreen.panel.nesting import DesignedBlocks, Nesting
from msscreen.screening.assumptions import review_entry
from msscreen.screening.prediction import entry_logits
from msscreen.screening.process import ScreeningProcess
from msscreen.screening.setup import BENEFIT, CANCER_DEATH, DEPENDENCE, RECURRENCE, ScreeningSetup, kind_of
from msscreen.screening.survival.rows import follow_up_of

Process = TypeVar("Process", bound=ScreeningProcess, covariant=True)

# Points along the ridge from which to climb: mean sojourn in typical gaps between visits, and sensitivity.
_RIDGE = ((2.0, 0.8), (8.0, 0.45), (0.5, 0.95), (32.0, 0.2))


class ScreeningEstimation(Estimation[Process]):
    setup: ScreeningSetup
    impossible_hint = (
        "Check those rows, and what the model rules out: under initial='healthy' nobody has cancer at her first row, "
        "a Fixed value of 0 or 1 forbids some events, and clinical_by needs time since the row before."
    )

    def unsupported(self) -> dict[str, str]:
        counts = self.facts.counts
        reasons = dict[str, str]()
        clinical = counts.get("clinical", 0) + counts.get("clinical_by", 0)
        if not counts.get("death"):
            reasons |= dict.fromkeys(["death", "preclinical_death"], "the data have no deaths")
        if not counts.get(CANCER_DEATH):
            reasons |= dict.fromkeys([CANCER_DEATH, BENEFIT], "the data have no cancer_death after a diagnosis")
        if not counts.get("removed"):
            reasons[RECURRENCE] = "nothing was removed"
        if not counts.get("negative", 0) + counts.get("screen_detected", 0) + counts.get("removed", 0):
            reasons |= dict.fromkeys(["sensitivity", "false_positive"], "the data have no screens")
        if DEPENDENCE in self.layout.blocks and not (self.process.battery and self.process.battery.most > 1):
            reasons[DEPENDENCE] = "no visit has two tests (they must share one time)"
        if not clinical + counts.get("screen_detected", 0):
            reasons |= dict.fromkeys(
                ["onset", "advance", "progression", "sensitivity", "indolent"], "the data have no cancers"
            )
        elif not clinical and self.setup.interval_cancers:
            reasons["progression"] = (
                "the data have no clinical cancers (if none were recorded, pass interval_cancers=False)"
            )
        return {name: reasons[kind_of(name)] for name in self.layout.blocks if kind_of(name) in reasons}

    def starts(self) -> list[Floats]:
        histories = self.cohort.local_sample.histories
        gap = self.facts.typical_gap
        blocks = self.layout.blocks
        ending = histories.record[histories.last]
        weight = histories.weight / histories.weight.mean()
        follow_up = float((weight * (histories.time[histories.last] - histories.time[histories.first])).sum())
        deaths = float(weight[ending == codes.DEATH].sum())
        cancers = float(weight[events.IS_DIAGNOSIS[ending]].sum()) + 0.5
        death = np.log((deaths + 0.5) / (follow_up + gap))
        shape = FAMILIES[self.setup.family].starting_shape
        followed, died = follow_up_of(histories)
        dying = np.log((weight[died].sum() + 0.5) / ((weight * np.maximum(followed, 0.0)).sum() + gap))
        held = blocks.get("progression")
        starts = list[Floats]()
        for gaps, sensitivity in _RIDGE:
            sojourn = 1 / (held.fixed or 1 / gap) if held and not held.design else gaps * gap
            before = 0.0 if self.setup.initial == "healthy" else min(sojourn, 4 * gap) * weight.sum()
            onset = cancers / (follow_up + before + gap)
            if self.setup.initial == "steady_state":  # past onset = progression, everybody would start preclinical
                sojourn = min(sojourn, 0.5 / onset)
            rare = special.logit(min(0.05 * onset * gap, 0.05))
            levels = {"onset": np.log(onset), "progression": -np.log(sojourn), "death": death}
            levels |= {"preclinical_death": death, "sensitivity": special.logit(sensitivity), "false_positive": rare}
            levels |= {"indolent": -2.0, "prevalence": special.logit(min(onset * sojourn, 0.5))}
            levels |= dict.fromkeys(self.setup.named(CANCER_DEATH), dying)
            start = self.constant_start(self._by_block(levels), {"progression": shape, "sensitivity": 0.2 * gap})
            if not any(np.array_equal(start, other) for other in starts):
                starts.append(start)
        return starts

    def _by_block(self, levels: dict[str, float]) -> dict[str, float]:
        """Starting values for each block, from those for each kind."""
        return levels

    def predictors(self) -> list[Predictor]:
        place = self.layout.extra("progression")
        cap = FAMILIES[self.setup.family].largest_log_shape
        shape = slice(place, place + 1)
        found = [each._replace(cap=cap) if each.columns == shape else each for each in super().predictors()]
        dying = [
            own.start
            for name, own in self.layout.coefficients.items()
            if kind_of(name) == CANCER_DEATH and own.stop > own.start
        ]
        slowest = np.log(0.5 / (self.facts.subjects * self.facts.typical_gap))
        return [each._replace(low=slowest) if each.columns.start in dying else each for each in found]

    def ridge(self) -> Floats:
        names = (self.setup.pace[0], *self.setup.named("sensitivity")[: len(self.setup.precursors) + 1], "indolent")
        blocks = [self.layout.blocks[name] for name in names]
        rows = [self.layout.at_means(each.name) for each in blocks if each.design]
        return np.reshape(rows, (-1, len(self.layout.names)))

    def prior_targets(self, given: Collection[str]) -> list[PriorTarget]:
        every = super().prior_targets(given)
        targets = {each.name: each for each in every if each.shown < 0}
        if DEPENDENCE in targets and not targets[DEPENDENCE].refusal:
            targets[DEPENDENCE] = targets[DEPENDENCE]._replace(scale=LOG, weak=stats.lognorm(EFFECT_SD))
        return [*(each for each in every if each.shown >= 0), *targets.values(), self._sojourn_target(targets)]

    def _sojourn_target(self, targets: Mapping[str, PriorTarget]) -> PriorTarget:
        speed = targets["progression"]
        place = self.layout.extra("progression")
        family = FAMILIES[self.setup.family].distribution
        mean = speed._replace(name="sojourn_time", row=-speed.row, weak=None)
        offset = self.layout.blocks["progression"].mean_offset
        if self.layout.blocks["progression"].baseline:
            mean = mean._replace(refusal="it depends on age, as progression does. Give one to progression.")
        elif self.layout.blocks["progression"].steps:
            mean = mean._replace(refusal="it depends on every step. Give them to progression and its log ratios.")
        elif place >= 0:
            mean = mean._replace(bend=lambda params: np.log(family.mean(params[:, place])) - offset)
        else:
            mean = mean._replace(bend=constant_bend(-offset))
        return mean

    def neutral_start(self) -> Floats:
        return self.starts()[0]

    def review(self, model: Engine, estimate: Estimate) -> list[Finding]:
        found = review_entry(model, self.process, self.cohort, estimate)
        free = np.asarray(estimate.basis.any(axis=1))
        if any(all(free[self.layout.coefficients[name]].any() for name in pair) for pair in self.exchangeable()):
            message = (
                "No screen in these data could find a cancer, so they show only when onset and sojourn together end. "
                "A long wait with a short sojourn fits like a short wait with a long one: with constant rates, onset "
                "and progression can be exchanged. Add the screened arm, or hold one of the two with ms.Fixed."
            )
            found.append((message, IdentificationWarning))
        fitted_share = self.layout.blocks["indolent"].design and not estimate.posterior
        if fitted_share and self._is_loose(model, "indolent", estimate):
            message = (
                "The data barely identify the indolent share: one that is 0.25 higher or lower fits about as well, "
                "since indolent cancers look like slow ones. Report its interval, not its standard error, or "
                "compare several ms.Fixed shares."
            )
            found.append((message, IdentificationWarning))
        return found

    def exchangeable(self) -> list[tuple[str, str]]:
        """If no screen could find a cancer, the data show only when onset and sojourn together end."""
        names = self.setup.named("sensitivity")
        screened = self.process.scheme.plans(self.cohort.local_sample.histories)[names[0]].read.any()
        if screened and any(self.layout.blocks[name].design or self.layout.blocks[name].fixed for name in names):
            return []
        return [("onset", self.setup.course[0])]

    def _is_loose(self, model: Engine, name: str, estimate: Estimate) -> bool:
        """Whether a probability may be 0.25 from its estimate."""
        row = self.layout.at_means(name)
        offset = self.layout.blocks[name].mean_offset
        share = float(special.expit(offset + row @ estimate.params))
        others = [float(special.logit(other)) - offset for other in (share - 0.25, share + 0.25) if 0 < other < 1]
        # Sampling weights inflate a fall in log-likelihood, by their scale and spread among the cancers (Kish).
        sample = self.cohort.local_sample
        cancer = self.process.with_events(sample)
        weight = sample.histories.weight[cancer]
        inflation = float((weight**2 / sample.freq_weights[cancer]).sum() / weight.sum()) if cancer.any() else 1.0
        limit = 1.92 * inflation
        return bool((row @ estimate.basis).any()) and any(
            accepts(model, estimate, row, other, limit) for other in others
        )


class ScreeningNesting(Nesting[ScreeningProcess]):
    setup: ScreeningSetup

    def identity(self) -> Identity:
        setup = self.setup
        seen = "interval cancers seen" if setup.interval_cancers else "undiagnosed at each screen attended"
        stages = "; stages scored" if setup.stages else ""
        stages += "; deaths from the cancer scored" if setup.cancer_survival else ""
        return Identity(self.process.facts.fingerprint, f"first row scored; {seen}{stages}")

    def embed(self, small: Self, points: Floats) -> Floats | None:
        mine, theirs = self.setup, small.setup
        check_nested(theirs.sojourn, mine.sojourn, theirs.sensitivity_growth, mine.sensitivity_growth)
        if theirs.initial != mine.initial and mine.initial != "prevalence":
            raise not_nested(f"they assume {theirs.initial!r} and {mine.initial!r} at entry")
        embedded = super().embed(small, points)
        if embedded is None or theirs.initial in (mine.initial, "healthy"):
            return embedded
        # A prevalence formula contains another assumption at entry only if it can give the same shares.
        indolent = small.process.layout.blocks["indolent"]
        if theirs.sojourn != "exponential" or indolent.design or indolent.fixed:
            raise not_nested("cancers present at entry have only just begun in the second, but are older in the first")
        if mine.on_a_graph:
            return None
        assert self.cohort is not None and small.cohort is not None
        rows, number = self.cohort.patterns["prevalence"]
        each_point = from_working(points.T, small.process.layout.positive)
        logits = np.column_stack([entry_logits(small.process, small.cohort, params) for params in each_point])
        columns, offset = self.process.layout.blocks["prevalence"].split(rows[number[self.cohort.histories.first]])
        solved = solve_exactly(columns, logits - offset[:, None], "prevalence")
        embedded[self.process.layout.coefficients["prevalence"]] = solved
        return embedded

    def designed_blocks(self) -> DesignedBlocks:
        """Nesting reads a fixed value as a probability, and a missing block as 0. Independence is log odds of 0.

        A hazard ratio that is missing is 1.
        """
        own = super().designed_blocks()
        block = own.layout.blocks.get(DEPENDENCE, Block(DEPENDENCE, False, fixed=1.0))
        blocks = own.layout.blocks | {DEPENDENCE: replace(block, fixed=block.fixed / (1 + block.fixed))}
        blocks |= {name: Block(name, False, fixed=1.0, link="log") for name in {RECURRENCE, BENEFIT} - set(blocks)}
        anywhere = own.plans["onset"]._replace(read=np.ones_like(own.plans["onset"].read))
        plans = {RECURRENCE: anywhere, BENEFIT: anywhere, DEPENDENCE: own.plans[self.setup.named("sensitivity")[0]]}
        plans |= own.plans
        return own._replace(layout=Layout(blocks.values()), plans=plans)
