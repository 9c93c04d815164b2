"""The four-state model of screening: healthy, preclinical, clinical, other death."""

from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import special, stats

from msscreen._common import Bools, Floats, Ints
from msscreen.base.covariate_values import At, People
from msscreen.base.engine import Identity
from msscreen.data import columns, events
from msscreen.data.histories import Histories, drop_after_terminal, sort_histories
from msscreen.exceptions import AssumptionWarning, Finding, IdentificationWarning
from msscreen.fitting.coordinates import Predictor, from_working
from msscreen.fitting.estimate import Estimate
from msscreen.formula.blocks import Block, Layout
from msscreen.formula.nesting import not_nested, solve_exactly
from msscreen.formula.recipe import Recipe
from msscreen.formula.sojourn import FAMILIES, check_nested, unit_mean
from msscreen.inference.held import accepts
from msscreen.inference.priors import EFFECT_SD, PriorTarget
from msscreen.inference.quantity import LOG
from msscreen.kernels import codes
from msscreen.panel.cohort import Cohort, Facts, Plan, Prepared
from msscreen.panel.engine import PanelEngine
from msscreen.panel.extrapolation import extrapolated
from msscreen.panel.likelihood import PanelLikelihood
from msscreen.panel.nesting import Side
from msscreen.panel.sample import Sample
from msscreen.panel.sharded.cohort import ShardedCohort
from msscreen.panel.simulation import Simulated
from msscreen.screening import goodness_of_fit, plausibility, validation
from msscreen.screening.battery import Battery, battery_of, sums_by_kind, with_means
from msscreen.screening.decoding import decode_screening, forecast_screening
from msscreen.screening.likelihood import ScreeningLikelihood
from msscreen.screening.prediction import SHAPE, entry_logits, off_once_ill, transition_function
from msscreen.screening.setup import DEPENDENCE, STATES, ScreeningSetup, kind_of
from msscreen.screening.simulation import HiddenLives, Sojourns, follow
from msscreen.screening.visits import has_ties, is_test, screens_of

# Points along the ridge from which to climb: mean sojourn in typical gaps between visits, and sensitivity.
_RIDGE = ((2.0, 0.8), (8.0, 0.45), (0.5, 0.95), (32.0, 0.2))


class _Column(Block):
    """Lets ``at`` name the test, though no formula may use that column."""

    @property
    def variables(self) -> list[str]:
        return [self.name]


class ScreeningEngine(PanelEngine[ScreeningSetup]):
    _likelihood_class: ClassVar[type[PanelLikelihood]] = ScreeningLikelihood
    _impossible_hint = (
        "Check those rows, and what the model rules out: under initial='healthy' nobody has cancer at her first row, "
        "a Fixed value of 0 or 1 forbids some events, and clinical_by needs time since the row before."
    )

    decode = decode_screening
    forecast = forecast_screening
    changes = goodness_of_fit.changes
    cells = goodness_of_fit.cells
    count_checks = goodness_of_fit.count_checks

    def __init__(
        self,
        recipe: Recipe,
        blocks: list[Block],
        facts: Facts,
        cohort: Cohort | ShardedCohort | None,
        battery: Battery | None = None,
    ) -> None:
        """``battery`` is kept in place of the data that it is worked out from."""
        super().__init__(recipe, blocks, facts, cohort)
        if cohort is None:
            self.battery = battery
        elif isinstance(cohort, Cohort):
            validation.check_pairs(cohort)

    @cached_property
    def battery(self) -> Battery | None:
        if not (battery := battery_of(self.at_hand.cohort, self.layout.blocks, self.setup.test)):
            return None
        kinds = battery.kinds
        return with_means(battery, self.each(lambda part: sums_by_kind(part.cohort, part.plans(part.histories), kinds)))

    @property
    def of_visits(self) -> list[Any]:
        return self.battery.columns if self.battery else []

    def state(self) -> dict[str, Any]:
        return super().state() if self.has_data else {**super().state(), "battery": self.battery}

    def state_without_data(self) -> dict[str, Any]:
        return {**super().state_without_data(), "battery": self.battery}

    def people(self, at: At | People) -> People:
        test = self.setup.test
        if test is None or isinstance(at, People):
            return super().people(at)
        people = People({**self.layout.blocks, "test": _Column(test, False)}, self.time, at)
        if self.battery and test in people.frame:
            self.battery.complete(people)
        return people

    @classmethod
    def sorted_rows(cls, recipe: Recipe, data: pd.DataFrame) -> Histories:
        record, rank = cls._records(recipe, columns.column(data, recipe.outcome, "The formula"))
        if recipe.setup.test is not None:
            columns.column(data, recipe.setup.test, "test")
        names = recipe.subject, recipe.time, recipe.outcome
        repeatable = None if recipe.setup.one_positive else codes.SCREEN_DETECTED
        return sort_histories(data, *names, record, rank, recipe.missing, repeatable=repeatable)

    @classmethod
    def from_data(cls, recipe: Recipe, data: Any, deaths_optional: bool) -> Self:
        """With ``deaths_optional``, there is a death rate only if the data have deaths."""

        def deathless(recipe: Recipe) -> Recipe:
            return replace(recipe, settings={name: each for name, each in recipe.settings.items() if name != "death"})

        def settle(recipe: Recipe, histories: Histories) -> Recipe:
            one_positive = recipe.setup.test is None and plausibility.only_positives_repeat(histories)
            setup = validation.settle_entry(replace(recipe.setup, one_positive=one_positive), histories)
            deaths = not deaths_optional or (setup.interval_cancers and (histories.record == codes.DEATH).any())
            return replace(recipe if deaths else deathless(recipe), setup=setup)

        engine = cls.read(recipe, data, settle)
        if deaths_optional and "death" in engine.recipe.settings and not engine.facts.counts.get("death"):
            engine = engine.remade(deathless(engine.recipe))  # all who died were dropped for missing values
        plausibility.warn_of_shape(engine.recipe, engine.at_hand.histories, engine.at_hand.copies())
        return engine

    @classmethod
    def prepared(cls, recipe: Recipe, histories: Histories) -> Prepared:
        one_positive = recipe.setup.one_positive
        return super().prepared(recipe, drop_after_terminal(histories, events.RANK) if one_positive else histories)

    @property
    def states(self) -> list[Any]:
        return list(STATES)

    @property
    def moves(self) -> list[tuple[int, int, str]]:
        deaths = [(0, 3, "death"), (1, 3, "preclinical_death")] if "death" in self.layout.blocks else []
        return [(0, 1, "onset"), (1, 2, "progression"), *deaths]

    @property
    def stand_ins(self) -> Mapping[str, str]:
        return {"preclinical_death": "death"}

    @property
    def proportional(self) -> list[str]:
        return [name for name in self.rates if not self.layout.blocks[name].extra]

    def acting(self, off: Collection[str]) -> list[Block]:
        indolent = [] if "indolent" in off else [self.layout.blocks["indolent"]]
        return super().acting(off_once_ill(self.layout, off)) + indolent

    def in_the_long_run(self, off: Collection[str]) -> tuple[list[str], Callable[[Floats], Floats]]:
        """Unless death cuts it short, a sojourn's shape changes only its mean, and its tail may be too long to walk."""
        place = self.layout.extra("progression")
        blocks = self.layout.blocks
        death = blocks.get("preclinical_death", blocks.get("death"))
        mortal = death and death.name not in off_once_ill(self.layout, off) and (death.design or death.fixed)
        if place < 0 or mortal or "progression" in off:
            return super().in_the_long_run(off)
        return [*off, SHAPE], lambda params: np.array([1, unit_mean(self.setup.family, params[place]), 1, 1])

    @classmethod
    def _records(cls, recipe: Recipe, outcome: pd.Series) -> tuple[Ints, Ints]:
        return events.encode(outcome, recipe.setup.codes), events.RANK

    @classmethod
    def record_labels(cls, recipe: Recipe) -> list[str]:
        return list(events.EVENT_NAMES)

    @classmethod
    def _finish_rows(cls, recipe: Recipe, histories: Histories) -> tuple[Histories, Bools | None]:
        validation.check_tests(recipe, histories)
        return validation.check_events(recipe.setup, histories), None

    @classmethod
    def _flag_reads(cls, recipe: Recipe, histories: Histories) -> dict[Hashable, Bools]:
        return {} if recipe.setup.test is None else {recipe.setup.test: is_test(histories.record)}

    @classmethod
    def _describe(cls, recipe: Recipe, histories: Histories, copies: Floats, continuous: Bools | None) -> Facts:
        """Screens are counted by visit, so that a cancer that two tests found is one cancer."""
        facts = super()._describe(recipe, histories, copies, continuous)
        if not has_ties(histories):
            return facts
        screens = screens_of(histories)
        visits = np.bincount(histories.record[screens.last], copies[screens.subject], len(events.EVENT_NAMES))
        results = {name: float(visits[events.EVENTS[name]]) for name in ("negative", "screen_detected")}
        return replace(facts, counts={name: results.get(name, count) for name, count in facts.counts.items()})

    @classmethod
    def _plans(cls, recipe: Recipe, histories: Histories) -> dict[str, Plan]:
        setup = recipe.setup
        record = histories.record
        first = np.zeros(len(record), dtype=bool)
        first[histories.first] = True
        tests = is_test(record)
        during = np.append(((histories.gap > 0) | (record >= codes.CLINICAL))[1:] & ~first[1:], False)
        throughout = during if setup.initial in ("healthy", "prevalence") else during | first
        could_find = tests
        if setup.initial == "healthy":
            could_find = tests & (histories.time > np.repeat(histories.time[histories.first], histories.lengths))
        paired = np.zeros(len(record), dtype=bool)
        if DEPENDENCE in recipe.settings:
            screens = screens_of(histories)
            paired[screens.rows] = screens.size[screens.number] == 2
        steps = None if isinstance(setup.sojourn, str) else setup.sojourn
        plans = {
            "onset": Plan(True, throughout),
            "advance": Plan(True, throughout),
            "progression": Plan(True, throughout, None if setup.family == "exponential" else "shape", steps),
            "death": Plan(True, throughout if "preclinical_death" in recipe.settings else during),
            "preclinical_death": Plan(True, throughout),
            "sensitivity": Plan(False, could_find, "half_time" if setup.sensitivity_growth else None),
            DEPENDENCE: Plan(False, paired & could_find),  # PairedRates needs it to follow sensitivity
            "false_positive": Plan(False, tests),
            "indolent": Plan(False, throughout),
            "prevalence": Plan(False, first),
        }
        return {name: plan for kind, plan in plans.items() for name in recipe.settings if kind_of(name) == kind}

    @classmethod
    def _event_rows(cls, recipe: Recipe, histories: Histories, block: str) -> Bools:
        dead: Bools = histories.record == codes.DEATH
        diagnosed = np.zeros(len(dead), dtype=bool)
        diagnosed[histories.last] = histories.record[histories.last] >= codes.SCREEN_DETECTED
        return dead if block.endswith("death") else diagnosed & ~dead

    def with_events(self) -> Bools:
        return self._event_rows(self.recipe, self.histories, "onset")[self.histories.last]

    def _unsupported(self) -> dict[str, str]:
        counts = self.facts.counts
        reasons = dict[str, str]()
        clinical = counts.get("clinical", 0) + counts.get("clinical_by", 0)
        if not counts.get("death"):
            reasons |= dict.fromkeys(["death", "preclinical_death"], "the data have no deaths")
        if not counts.get("negative", 0) + counts.get("screen_detected", 0):
            reasons |= dict.fromkeys(["sensitivity", "false_positive"], "the data have no screens")
        if DEPENDENCE in self.layout.blocks and not (self.battery and self.battery.most > 1):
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

    def _starts(self) -> list[Floats]:
        histories = self.histories
        gap = self.facts.typical_gap
        blocks = self.layout.blocks
        ending = histories.record[histories.last]
        weight = histories.weight / histories.weight.mean()
        follow_up = float((weight * (histories.time[histories.last] - histories.time[histories.first])).sum())
        deaths = float(weight[ending == codes.DEATH].sum())
        cancers = float(weight[ending >= codes.SCREEN_DETECTED].sum()) - deaths + 0.5
        death = np.log((deaths + 0.5) / (follow_up + gap))
        shape = FAMILIES[self.setup.family].starting_shape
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
            start = self._constant_start(self._by_block(levels), {"progression": shape, "sensitivity": 0.2 * gap})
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
        return [each._replace(cap=cap) if each.columns == shape else each for each in super().predictors()]

    def ridge(self) -> Floats:
        names = (self.setup.pace[0], self.setup.named("sensitivity")[0], "indolent")
        blocks = [self.layout.blocks[name] for name in names]
        return np.reshape([self.layout.at_means(each.name) for each in blocks if each.design], (-1, len(self.names)))

    def prior_targets(self) -> list[PriorTarget]:
        targets = {each.name: each for each in super().prior_targets()}
        if DEPENDENCE in targets and not targets[DEPENDENCE].refusal:
            targets[DEPENDENCE] = targets[DEPENDENCE]._replace(scale=LOG, weak=stats.lognorm(EFFECT_SD))
        return [*targets.values(), self._sojourn_target(targets)]

    def _sojourn_target(self, targets: Mapping[str, PriorTarget]) -> PriorTarget:
        speed = targets["progression"]
        place = self.layout.extra("progression")
        family = FAMILIES[self.setup.family].distribution
        mean = speed._replace(name="sojourn_time", row=-speed.row, weak=None)
        if self.layout.blocks["progression"].baseline:
            mean = mean._replace(refusal="it depends on age, as progression does. Give one to progression.")
        elif self.layout.blocks["progression"].steps:
            mean = mean._replace(refusal="it depends on every step. Give them to progression and its log ratios.")
        elif place >= 0:
            mean = mean._replace(bend=lambda params: np.log(family.mean(params[:, place])))
        return mean

    def _neutral_start(self) -> Floats:
        return self._starts()[0]

    def review(self, estimate: Estimate) -> list[Finding]:
        found: list[Finding] = []
        if (
            self.setup.initial == "steady_state"
            and isinstance(likelihood := self.at_hand.objective(), ScreeningLikelihood)
            and not likelihood.closed_form
            and likelihood.run_in(estimate.params)[1] > 1e-3
        ):
            message = (
                "The fitted sojourn distribution has so long a tail that no steady state is reached: the answer "
                "depends on when onset began. State that with initial='birth' or initial=age."
            )
            found.append((message, AssumptionWarning))
        free = np.asarray(estimate.basis.any(axis=1))
        if any(all(free[self.layout.coefficients[name]].any() for name in pair) for pair in self.exchangeable()):
            message = (
                "No screen in these data could find a cancer, so they show only when onset and sojourn together end. "
                "A long wait with a short sojourn fits like a short wait with a long one: with constant rates, onset "
                "and progression can be exchanged. Add the screened arm, or hold one of the two with ms.Fixed."
            )
            found.append((message, IdentificationWarning))
        if self.setup.initial == "healthy" and (
            message := goodness_of_fit.prevalent_excess(self.at_hand, estimate.params)
        ):
            found.append((message, AssumptionWarning))
        if self.layout.blocks["indolent"].design and not estimate.posterior and self._is_loose("indolent", estimate):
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
        screened = self.plans(self.at_hand.histories)[names[0]].read.any()
        if screened and any(self.layout.blocks[name].design or self.layout.blocks[name].fixed for name in names):
            return []
        return [("onset", self.setup.pace[0])]

    def _is_loose(self, name: str, estimate: Estimate) -> bool:
        """Whether a probability may be 0.25 from its estimate."""
        row = self.layout.at_means(name)
        share = float(special.expit(row @ estimate.params))
        others = [float(special.logit(other)) for other in (share - 0.25, share + 0.25) if 0 < other < 1]
        # Sampling weights inflate a fall in log-likelihood, by their scale and spread among the cancers (Kish).
        histories = self.at_hand.histories
        copies = self.at_hand.copies()
        cancer = self.at_hand.with_events()
        weight = histories.weight[cancer]
        inflation = float((weight**2 / copies[cancer]).sum() / weight.sum()) if cancer.any() else 1.0
        limit = 1.92 * inflation
        return bool((row @ estimate.basis).any()) and any(
            accepts(self, estimate, row, other, limit) for other in others
        )

    def identity(self) -> Identity:
        seen = "interval cancers seen" if self.setup.interval_cancers else "undiagnosed at each screen attended"
        return Identity(self.facts.fingerprint, f"first row scored; {seen}")

    def embed(self, small: Self, points: Floats) -> Floats | None:
        if self.sharded or small.sharded:
            return super().embed(small, points)
        mine, theirs = self.setup, small.setup
        check_nested(theirs.sojourn, mine.sojourn, theirs.sensitivity_growth, mine.sensitivity_growth)
        if theirs.initial != mine.initial and mine.initial != "prevalence":
            raise not_nested(f"they assume {theirs.initial!r} and {mine.initial!r} at entry")
        embedded = super().embed(small, points)
        if embedded is None or theirs.initial in (mine.initial, "healthy"):
            return embedded
        # A prevalence formula contains another assumption at entry only if it can give the same shares.
        indolent = small.layout.blocks["indolent"]
        if theirs.sojourn != "exponential" or indolent.design or indolent.fixed:
            raise not_nested("cancers present at entry have only just begun in the second, but are older in the first")
        if mine.stages:
            return None
        rows, number = self.cohort.patterns["prevalence"]
        logits = np.column_stack([entry_logits(small, each) for each in from_working(points.T, small.positive)])
        solved = solve_exactly(rows[number[self.histories.first]], logits, "prevalence")
        embedded[self.layout.coefficients["prevalence"]] = solved
        return embedded

    def _side(self) -> Side:
        """Nesting reads a fixed value as a probability, and a missing block as 0. Independence is log odds of 0."""
        side = super()._side()
        block = side.layout.blocks.get(DEPENDENCE, Block(DEPENDENCE, False, fixed=1.0))
        blocks = side.layout.blocks | {DEPENDENCE: replace(block, fixed=block.fixed / (1 + block.fixed))}
        plans = {DEPENDENCE: side.plans[self.setup.named("sensitivity")[0]], **side.plans}
        return side._replace(layout=Layout(blocks.values()), plans=plans)

    def simulate(self, params: Floats, rng: np.random.Generator, subjects: Ints) -> Simulated:
        sample = self.sample().take(subjects, np.ones(len(subjects)))
        lives = Sojourns(ScreeningLikelihood(self.layout, sample, self.setup), params, rng)
        return self._followed(lives, sample, rng, subjects)[0]

    def _followed(
        self, lives: HiddenLives, sample: Sample, rng: np.random.Generator, subjects: Ints
    ) -> tuple[Simulated, Ints]:
        """The histories of these lives, and each row's event."""
        histories = self.histories
        undated = bool(self.facts.counts.get("clinical_by")) and not self.facts.counts.get("clinical")
        who, step, time, record = follow(lives, sample, self.setup.interval_cancers, undated, rng)
        row = histories.first[subjects[who]] + step
        own = {events.EVENTS[event]: code for code, event in self.setup.codes.items()}
        names = np.array(
            [own.get(code, name) for code, name in enumerate(("censored", *events.EVENT_NAMES[1:]))], object
        )
        outcome = names[record]
        kept = (record == codes.NO_TEST) & (histories.record[row] == codes.NO_TEST)
        outcome[kept] = histories.frame[self.recipe.outcome].to_numpy(dtype=object)[row[kept]]
        return Simulated(who, row, time, {self.recipe.outcome: outcome}), record

    def transitions(
        self, designs: Mapping[str, Floats], start: Floats, t: Floats, off: Collection[str]
    ) -> Callable[[Floats], Floats]:
        layout = extrapolated(self.layout, self.facts.span, start, t)
        return transition_function(layout, self.setup, designs, start, t, off)
