"""The four-state model of screening: healthy, preclinical, clinical, other death."""

from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy import special

from msscreen._common import Bools, Floats, Ints
from msscreen._storage import storable
from msscreen.base.model import Identity, not_nested
from msscreen.data import events
from msscreen.data.histories import Histories
from msscreen.exceptions import AssumptionWarning, IdentificationWarning
from msscreen.fitting.coordinates import Predictor
from msscreen.fitting.estimate import Estimate
from msscreen.fitting.fit_warnings import Finding
from msscreen.fitting.profile_likelihood import Profile
from msscreen.kernels import codes
from msscreen.panel.cohort import Plan
from msscreen.panel.extrapolation import extrapolated
from msscreen.panel.model import PanelModel
from msscreen.screening import validation as checks
from msscreen.screening.likelihood import ScreeningLikelihood
from msscreen.screening.prediction import transition_function
from msscreen.screening.setup import FAMILIES, PROBABILITIES, RATES, STATES, ScreeningSetup
from msscreen.screening.simulation import simulate_screening
from msscreen.spec.baselines import Baseline
from msscreen.spec.formula import Fixed, caller_namespace, check_setting, split_formula
from msscreen.spec.recipe import Recipe, check_baselines, gather_names

if TYPE_CHECKING:
    from msscreen.programme.fits import ScreeningResults  # noqa: F401

_NONE = Fixed(0)
# Points along the ridge from which to climb: mean sojourn in typical gaps between visits, and sensitivity.
_RIDGE = ((2.0, 0.8), (8.0, 0.45), (0.5, 0.95), (32.0, 0.2))


@storable
class ScreeningModel(PanelModel["ScreeningResults"]):
    """Onset, sojourn time and sensitivity from screening histories. Make one with ``from_formula``."""

    _likelihood_class = ScreeningLikelihood
    _impossible_hint = (
        "Check those rows, and what the model rules out: under initial='healthy' nobody has cancer at her first row, "
        "a Fixed value of 0 or 1 forbids some events, and clinical_by needs time since the row before."
    )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: pd.DataFrame,
        *,
        subject: Hashable,
        time: Hashable,
        onset: str | Fixed | None = None,
        progression: str | Fixed | None = None,
        death: str | Fixed | None = None,
        preclinical_death: str | Fixed | None = None,
        sensitivity: str | Fixed = "1",
        false_positive: str | Fixed = _NONE,
        indolent: str | Fixed = _NONE,
        sojourn: str = "exponential",
        sensitivity_growth: bool = False,
        interval_cancers: bool = True,
        initial: str | float | None = None,
        prevalence: str | Fixed | None = None,
        baseline: Mapping[str, Baseline] | None = None,
        codes: Mapping[Any, str] | None = None,
        freq_weights: Hashable | None = None,
        sampling_weights: Hashable | None = None,
        missing: str = "raise",
    ) -> Self:
        """A model of a long table with one row per visit.

        Parameters
        ----------
        formula
            ``"outcome ~ rhs"``. The right-hand side serves every intensity without a formula of its own.
        subject, time
            Columns of ``data``.
        onset, progression, death, preclinical_death
            Log-linear formulas, or ``Fixed`` rates. One death rate serves both living states unless
            ``preclinical_death`` is given. By default there is a death rate only if the data have deaths.
        sensitivity, false_positive, indolent
            Logistic formulas, or ``Fixed`` probabilities: of detection when preclinical, of a false diagnosis when
            healthy, and that an onset never progresses.
        sojourn
            ``"exponential"``, ``"weibull"``, ``"gamma"``, ``"lognormal"`` or ``"loglogistic"``.
        sensitivity_growth
            Multiply sensitivity by ``u / (u + sensitivity.half_time)``, with ``u`` the time since onset.
        interval_cancers
            ``False`` if none were recorded: condition on being undiagnosed at each screen attended.
        initial
            Who is preclinical at the first row: ``"healthy"``, ``"birth"``, the age at which all were healthy, or
            ``"steady_state"``. The last is the default, or ``"birth"`` if onset or progression has a baseline.
        prevalence
            A logistic formula for that share, in place of ``initial``.
        baseline
            By intensity, how it varies with ``time``: ``{"onset": ms.AgePower()}``.
        codes
            The event that each of your own outcome values means.
        freq_weights, sampling_weights
            Columns: how many subjects share a history, and inverse probabilities of being sampled.
        missing
            ``"raise"``, or ``"drop"`` to drop whole subjects.
        """
        outcome, rhs = split_formula(formula)
        given = {
            "onset": rhs if onset is None else onset,
            "progression": rhs if progression is None else progression,
            "death": rhs if death is None else death,
            "preclinical_death": preclinical_death,
            "sensitivity": sensitivity,
            "false_positive": false_positive,
            "indolent": indolent,
            "prevalence": prevalence,
        }
        settings = {
            name: check_setting(name, setting, name in PROBABILITIES)
            for name, setting in given.items()
            if setting is not None or name not in ("preclinical_death", "prevalence")
        }
        baselines = check_baselines(baseline, list(RATES))
        setup = ScreeningSetup(initial, sojourn, sensitivity_growth, interval_cancers, events.own_codes(codes))
        setup = checks.check_options(setup, settings, baselines, death is not None)
        data, namespace = gather_names(data, settings, caller_namespace(1))
        weights = freq_weights, sampling_weights
        recipe = Recipe(outcome, subject, time, settings, baselines, setup, *weights, missing, namespace)
        histories = cls._sorted(recipe, data)
        if death is None and preclinical_death is None and not cls._has_deaths(setup, histories):
            del settings["death"]
        model = cls._from_histories(replace(recipe, setup=checks.settle_entry(setup, histories)), histories)
        if death is None and preclinical_death is None and "death" in settings and not model._facts.counts.get("death"):
            del settings["death"]  # the only deaths were among subjects dropped for missing values
            model = cls._from_histories(model._recipe, model._histories)
        checks.warn_of_absent_follow_up(setup, model._histories)
        return model

    @staticmethod
    def _has_deaths(setup: ScreeningSetup, histories: Histories) -> bool:
        return setup.interval_cancers and bool((histories.record == codes.DEATH).any())

    @property
    def states(self) -> list[Any]:
        return list(STATES)

    @property
    def _setup(self) -> ScreeningSetup:
        return self._recipe.setup  # type: ignore[no-any-return]

    @classmethod
    def _records(cls, recipe: Recipe, outcome: pd.Series) -> tuple[Ints, Ints]:
        return events.encode(outcome, recipe.setup.codes), events.RANK

    @classmethod
    def _record_labels(cls, recipe: Recipe) -> list[str]:
        return list(events.EVENT_NAMES)

    @classmethod
    def _finish_rows(cls, recipe: Recipe, histories: Histories) -> tuple[Histories, Bools | None]:
        return checks.check_events(recipe.setup, histories), None

    @classmethod
    def _plans(cls, recipe: Recipe, histories: Histories) -> dict[str, Plan]:
        setup, record = recipe.setup, histories.record
        first = np.zeros(len(record), dtype=bool)
        first[histories.first] = True
        tests = (record == codes.NEGATIVE) | (record == codes.SCREEN_DETECTED)
        during = np.append(((histories.gap > 0) | (record >= codes.CLINICAL))[1:] & ~first[1:], False)
        throughout = during if setup.initial in ("healthy", "prevalence") else during | first
        could_find = tests
        if setup.initial == "healthy":
            could_find = tests & (histories.time > np.repeat(histories.time[histories.first], histories.lengths))
        plans = {
            "onset": Plan(True, throughout),
            "progression": Plan(True, throughout, None if setup.sojourn == "exponential" else "shape"),
            "death": Plan(True, throughout if "preclinical_death" in recipe.settings else during),
            "preclinical_death": Plan(True, throughout),
            "sensitivity": Plan(False, could_find, "half_time" if setup.sensitivity_growth else None),
            "false_positive": Plan(False, tests),
            "indolent": Plan(False, throughout),
            "prevalence": Plan(False, first),
        }
        return {name: plan for name, plan in plans.items() if name in recipe.settings}

    @classmethod
    def _event_rows(cls, recipe: Recipe, histories: Histories, block: str) -> Bools:
        dead: Bools = histories.record == codes.DEATH
        return dead if block.endswith("death") else (histories.record >= codes.SCREEN_DETECTED) & ~dead

    def _unsupported(self) -> dict[str, str]:
        counts, reasons = self._facts.counts, dict[str, str]()
        clinical = counts.get("clinical", 0) + counts.get("clinical_by", 0)
        if not counts.get("death"):
            reasons |= dict.fromkeys(["death", "preclinical_death"], "the data have no deaths")
        if not counts.get("negative", 0) + counts.get("screen_detected", 0):
            reasons |= dict.fromkeys(["sensitivity", "false_positive"], "the data have no screens")
        if not clinical + counts.get("screen_detected", 0):
            reasons |= dict.fromkeys(["onset", "progression", "sensitivity", "indolent"], "the data have no cancers")
        elif not clinical and self._setup.interval_cancers:
            reasons["progression"] = (
                "the data have no clinical cancers (if none were recorded, pass interval_cancers=False)"
            )
        return reasons

    def _starts(self) -> list[Floats]:
        histories, gap, blocks = self._histories, self._facts.typical_gap, self._layout.blocks
        ending, weight = histories.record[histories.last], histories.weight / histories.weight.mean()
        follow_up = float((weight * (histories.time[histories.last] - histories.time[histories.first])).sum())
        deaths = float(weight[ending == codes.DEATH].sum())
        cancers = float(weight[ending >= codes.SCREEN_DETECTED].sum()) - deaths + 0.5
        death = np.log((deaths + 0.5) / (follow_up + gap))
        shape = FAMILIES[self._setup.sojourn][1]
        starts: list[Floats] = []
        for gaps, sensitivity in _RIDGE:
            sojourn = gaps * gap if blocks["progression"].design else 1 / (blocks["progression"].fixed or 1 / gap)
            before = 0.0 if self._setup.initial == "healthy" else min(sojourn, 4 * gap) * weight.sum()
            onset = cancers / (follow_up + before + gap)
            if self._setup.initial == "steady_state":  # past onset = progression, everybody would start preclinical
                sojourn = min(sojourn, 0.5 / onset)
            rare = special.logit(min(0.05 * onset * gap, 0.05))
            levels = {"onset": np.log(onset), "progression": -np.log(sojourn), "death": death}
            levels |= {"preclinical_death": death, "sensitivity": special.logit(sensitivity), "false_positive": rare}
            levels |= {"indolent": -2.0, "prevalence": special.logit(min(onset * sojourn, 0.5))}
            start = self._constant_start(levels, {"progression": shape, "sensitivity": 0.2 * gap})
            if not any(np.array_equal(start, other) for other in starts):
                starts.append(start)
        return starts

    def _predictors(self) -> list[Predictor]:
        # At the cap, the sojourn time varies by 2% to 4%: it is as good as constant.
        place, cap = self._layout.extra("progression"), 6.5 if self._setup.sojourn == "gamma" else 4.0
        shape = slice(place, place + 1)
        return [each._replace(cap=cap) if each.columns == shape else each for each in super()._predictors()]

    def _neutral_start(self) -> Floats:
        return self._starts()[0]

    def _review(self, estimate: Estimate) -> list[Finding]:
        found: list[Finding] = []
        likelihood = self._objective()
        assert isinstance(likelihood, ScreeningLikelihood)
        steady = self._setup.initial == "steady_state" and not likelihood.closed_form
        if steady and likelihood.run_in(estimate.params)[1] > 1e-3:
            message = (
                "The fitted sojourn distribution has so long a tail that no steady state is reached: the answer "
                "depends on when onset began. State that with initial='birth' or initial=age."
            )
            found.append((message, AssumptionWarning))
        if self._layout.blocks["indolent"].design and self._indolent_is_loose(estimate):
            message = (
                "The data barely identify the indolent share: one that is 0.25 higher or lower fits about as well, "
                "since indolent cancers look like slow ones. Report profile_interval('indolent[Intercept]'), not the "
                "standard error, or compare several ms.Fixed shares."
            )
            found.append((message, IdentificationWarning))
        return found

    def _indolent_is_loose(self, estimate: Estimate) -> bool:
        row = np.zeros(len(self._names))
        row[self._layout.coefficients["indolent"]] = self._layout.blocks["indolent"].means
        share = float(special.expit(row @ estimate.params))
        others = [float(special.logit(other)) for other in (share - 0.25, share + 0.25) if 0 < other < 1]
        profile = Profile(self, estimate, row)
        return profile.unit > 0 and any(profile.drop(other) < 1.92 for other in others)

    def _identity(self) -> Identity:
        seen = "interval cancers seen" if self._setup.interval_cancers else "undiagnosed at each screen attended"
        return Identity(self._facts.fingerprint, f"first row scored; {seen}")

    def _embed(self, small: Any, points: Floats) -> Floats | None:
        mine, theirs = self._setup, small._setup
        if theirs.sojourn != mine.sojourn and (
            theirs.sojourn != "exponential" or mine.sojourn not in ("weibull", "gamma")
        ):
            raise not_nested(f"a {theirs.sojourn} sojourn is not a special case of a {mine.sojourn} one")
        if theirs.sensitivity_growth > mine.sensitivity_growth:
            raise not_nested("only the first has a sensitivity that grows")
        if theirs.initial != mine.initial and mine.initial != "prevalence":
            raise not_nested(f"they assume {theirs.initial!r} and {mine.initial!r} at entry")
        embedded = super()._embed(small, points)
        if embedded is not None and theirs.initial not in (mine.initial, "healthy"):
            embedded[self._layout.coefficients["prevalence"]] = 0.0  # some share inside its range
        return embedded

    def _simulate(self, params: Floats, rng: np.random.Generator, subjects: Ints) -> tuple[Ints, Ints, Floats, Any]:
        histories = self._histories
        likelihood = ScreeningLikelihood(
            self._layout, self._cohort.sample().take(subjects, np.ones(len(subjects))), self._setup
        )
        undated = bool(self._facts.counts.get("clinical_by")) and not self._facts.counts.get("clinical")
        who, step, time, record = simulate_screening(likelihood, params, rng, undated)
        row = histories.first[subjects[who]] + step
        own = {events.EVENTS[event]: code for code, event in self._setup.codes.items()}
        names = np.array(
            [own.get(code, name) for code, name in enumerate(("censored", *events.EVENT_NAMES[1:]))], object
        )
        outcome, kept = names[record], (record == codes.NO_TEST) & (histories.record[row] == codes.NO_TEST)
        outcome[kept] = histories.frame[self._recipe.outcome].to_numpy(dtype=object)[row[kept]]
        return who, row, time, outcome

    def _transitions(
        self, designs: Mapping[str, Floats], start: Floats, t: Floats, off: Collection[str]
    ) -> Callable[[Floats], Floats]:
        layout = extrapolated(self._layout, self._facts.span, start, t)
        return transition_function(layout, self._setup, designs, start, t, off)
