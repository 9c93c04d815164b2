"""A natural history from a fitted ``ScreeningModel``, for one person."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import integrate, special

from msscreen._common import Floats, is_number
from msscreen._storage import storable
from msscreen.base.averages import Shifts
from msscreen.base.covariate_values import At, People
from msscreen.base.results import Results
from msscreen.formula.baselines import Piecewise
from msscreen.formula.blocks import Layout
from msscreen.formula.durations import mean_through_stages
from msscreen.formula.sojourn import survival_function, unit_mean
from msscreen.inference.quantity import Quantity
from msscreen.panel.advancing import held_by_earlier_release
from msscreen.panel.random.people import integrating
from msscreen.panel.results.fit import PanelFit
from msscreen.panel.results.probabilities import Asked
from msscreen.panel.starting_values import sample_times
from msscreen.programme.disease import Deaths, Disease, Hazard, HazardOnsets, cut, elapsed
from msscreen.programme.fitted_survival import FittedSurvival
from msscreen.programme.integrals import SojournDisease
from msscreen.programme.mortality import extrapolated
from msscreen.programme.source import (
    LOOK_BACK,
    OLDEST,
    TYPICAL_ONSET,
    Doubts,
    FittedSource,
    Mortality,
    growing,
    growth_label,
    mean_sojourn,
    precursor_facts,
    shapes_of,
    stage_facts,
)
from msscreen.programme.stages import Precursors, StagedDisease
from msscreen.screening.accuracy import occasions_of
from msscreen.screening.battery import Modality, of_tests
from msscreen.screening.dependence import at_least_one
from msscreen.screening.setup import BENEFIT, CANCER_DEATH, DEPENDENCE, RECURRENCE, ScreeningSetup, kind_of

_DEATHS = ("death", "preclinical_death")
_AS_GIVEN = "as onset_from says"
_MOST_NODES = 9  # of a random effect: each is a life of its own
_HIGHEST_RATIO = 1e8  # of two hazards
_NEARLY_EVERYBODY = 2.0  # a cumulative hazard of onset
# Yearly rates that are as good as instant. Beyond them, an extrapolated curve would only overflow.
_FASTEST = {
    "onset": 50.0,
    "advance": 1e6,
    "regression": 1e6,
    "progression": 1e6,
    "death": 5.0,
    "preclinical_death": 5.0,
}


def _stepwise_sf(edges: Floats, periods: Sequence[Hazard], end: float, onsets: Floats, ages: Floats) -> Floats:
    """The chance (s, x, draws) that a sojourn begun at ``onsets`` has not ended by ``ages``.

    Each of the ``periods``, between two ``edges`` of the time since onset, has its own hazard by age.
    """
    total: Floats | float = 0.0
    for (low, high), hazard in zip(pairwise(edges), periods, strict=True):
        begins = np.minimum(onsets + low, end)[:, None]
        ends = np.minimum(onsets + high, end)[:, None]
        before = hazard.cumulative(begins)
        total = total + np.minimum(np.maximum(hazard.cumulative(ages), before), hazard.cumulative(ends)) - before
    return np.exp(-np.minimum(total, 200.0))


def lifelong_shifts(layout: Layout) -> Shifts | None:
    """The values of the random effects over which a population's programme is averaged."""
    return integrating(layout, most=_MOST_NODES)


@storable
class ScreeningSource(FittedSource):
    _node: int | None = None  # pickles of release 0.1 have none

    def __init__(
        self, results: Results[Any], at: At, onset_from: float | None, time_is_age: bool | None, node: int | None = None
    ) -> None:
        """Her random effects are those of one ``node`` of the ``lifelong_shifts``, or else 0."""
        super().__init__(results, at)
        self._node = node
        engine = self._fit.engine
        self._layout: Layout = engine.layout
        self._blocks = engine.layout.blocks
        self._setup: ScreeningSetup = engine.process.setup
        self.stages = self._setup.stages
        self.precursors = self._setup.precursors
        self._rates = self._in_fit("onset", *self._setup.course)
        self._disease_blocks = [*self._rates, *self._in_fit("indolent", RECURRENCE)]
        self._survival_blocks = self._in_fit(*self._setup.named(CANCER_DEATH), BENEFIT)
        self._of_tests = of_tests(self._blocks)
        self._time = engine.time
        self._span = engine.process.facts.span
        self._is_age = self._settle_clock(time_is_age)
        self.start = self._settle_start(onset_from)
        self.breaks = np.concatenate([self._breaks(name) for name in (*self._disease_blocks, *self._survival_blocks)])
        self.false_diagnoses = self._present("false_positive")
        self._tests: Sequence[Modality | None] = [None]  # None is the one test that the person's covariates describe
        if engine.process.battery and not engine.process.battery.named_in(self._person):
            self._tests = engine.process.battery.whole_visit()
        self._dependent = DEPENDENCE in self._blocks and len(self._tests) > 1
        self._designs: dict[tuple[str, int], Floats] = {}
        self._means: dict[str, list[Quantity]] = {}

    def _arguments(self) -> dict[str, Any]:
        onset_from = self.start if self._why_start == _AS_GIVEN else None
        return {**super()._arguments(), "onset_from": onset_from, "time_is_age": self._is_age, "node": self._node}

    def _draws(self, draws: Floats | None) -> Floats:
        points = super()._draws(draws)
        shifts = None if self._node is None else lifelong_shifts(self._layout)
        return shifts.shifted(self._node or 0, points) if shifts else points

    def _in_fit(self, *names: str) -> list[str]:
        """Those of these blocks that the fit has."""
        return [name for name in names if name in self._blocks]

    def _present(self, name: str) -> bool:
        """Whether the fit has this block, other than held at 0."""
        return name in self._blocks and bool(self._blocks[name].design or self._blocks[name].fixed)

    def _by_formula(self, name: str) -> bool:
        """Whether a block's formula follows age."""
        return self._is_age and self._time in self._blocks[name].variables

    def _varies(self, name: str) -> bool:
        """Whether a block changes with the fit's time, by a baseline or by its formula."""
        return self._blocks[name].baseline is not None or self._time in self._blocks[name].variables

    def _settle_clock(self, stated: bool | None) -> bool:
        """Whether the fit's time is age."""
        span = self._span
        time = self._time
        if stated is not None and not isinstance(stated, bool | np.bool_):
            raise ValueError(f"time_is_age must be True or False, or None to judge by the data; got {stated!r}.")
        adult = span.first >= 10 or (self._setup.origin == 0 and span.first > 0 and span.last >= 30)
        is_age = bool(adult and span.last <= 125 if stated is None else stated)
        if is_age and (span.first < 0 or span.last > 125):
            raise ValueError(f"{self._times()}, so it cannot be age in years. Refit with age in years as time.")
        gap = self._fit.engine.process.facts.typical_gap
        may_be_months = not is_age or span.first < 25  # as are visits at 12, 24 and 36
        if stated is None and may_be_months and (gap > 10.5 or span.last - span.first > 125):
            raise ValueError(
                f"{self._times()}, with visits about {gap:.3g} apart, so it looks like months or days. Schedules and "
                "life tables are in years: refit in years. If it is in years, use "
                f"natural_history(time_is_age={is_age})."
            )
        if is_age and time in self._person.frame:
            raise ValueError(f"A natural history covers every age, and the schedule gives its own. Leave {time!r} out.")
        varying = [name for name in self._disease_blocks if self._varies(name)]
        if varying and not is_age:
            raise ValueError(self._not_age(" and ".join(varying), "Refit with age as time, or with constant rates."))
        return is_age

    def _times(self) -> str:
        return f"The fit's {self._time!r} runs from {self._span.first:.4g} to {self._span.last:.4g}"

    def _not_age(self, varying: str, fix: str) -> str:
        return (
            f"{self._times()}, so it is not taken for age, yet {varying} varies with it. That cannot be laid along a "
            f"life. {fix} If it is age after all, use natural_history(time_is_age=True)."
        )

    def _settle_start(self, given: float | None) -> float:
        """The age at which onset begins. It sets ``seen_from``, and ``_why_start`` for the summary."""
        if given is not None:
            if not is_number(given) or not 0 <= given < OLDEST:
                raise ValueError(f"onset_from must be the age at which cancers start to arise; got {given!r}.")
            self._why_start = _AS_GIVEN
            return float(given)
        origin = self._setup.origin
        by_default = origin == 0 and any(map(self._varies, self._rates))  # birth is the default then
        if self._is_age and origin is not None and origin >= 0 and not by_default:
            self._why_start = "as the fit's initial says"
            return float(origin)
        self._why_start = "the fit does not say when it begins: see onset_from"
        self.seen_from = self._span.first - LOOK_BACK if self._is_age else np.inf
        return 0.0

    def onset_request(self) -> str:
        seen = f"The data start at age {self._span.first:.3g}" if self._is_age else f"{self._times()}, so it is not age"
        return (
            f"{seen}, and the fit does not say when cancers start to arise. Give that age to the fit's evaluate or "
            "natural_history, as in onset_from=40. onset_from=0 carries its onset back to birth."
        )

    def _breaks(self, name: str) -> Floats:
        """The ages at which a block is not smooth."""
        baseline = self._blocks[name].baseline
        breaks = list(baseline.breaks) if baseline else []
        if self._by_formula(name):
            breaks.extend(np.arange(OLDEST))
            ageing = self._blocks[name].ageing
            breaks.extend(ageing.cuts if ageing else ())
        return np.array(breaks, dtype=np.float64)

    def _having(self, people: People, name: str, test: int) -> People:
        """The people, with the covariates that describe one of a screen's tests to this block."""
        modality = self._tests[test]
        return modality.of(people, name) if modality and name in self._of_tests else people

    def _design(self, name: str, ages: Floats, test: int) -> Floats:
        """A block's design rows (ages or 1, columns), for one of a screen's tests."""
        if not self._by_formula(name):
            if (name, test) not in self._designs:
                person = self._having(self._person, name, test)
                self._designs[name, test] = person.design(name)
                self._person.used_means |= person.used_means
            return self._designs[name, test]
        frame = self._person.frame.iloc[np.zeros(len(ages), dtype=int)].set_axis(pd.Index(ages.round(2)))
        try:
            people: People = self._fit.engine.people(frame.assign(**{str(self._time): ages}))
            return self._having(people, name, test).design(name)
        except ValueError as error:
            raise ValueError(
                f"The formula for {name} uses {self._time!r}, so it is needed at ages from {ages.min():.3g} to "
                f"{ages.max():.3g}, with its other covariates. {error}"
            ) from error

    def _linear(self, name: str, ages: Floats, points: Floats, test: int = 0) -> Floats:
        """A block's log rate or logit (ages or 1, points)."""
        block = self._blocks[name]
        if name == DEPENDENCE and not block.design:  # it is held at an odds ratio, not at a probability
            return np.full((1, len(points)), np.log(max(block.fixed, 1e-300)))
        design = self._design(name, ages, test) if block.design else np.zeros((1, 0))
        linear = self._layout.linear_predictor(name, design, points)
        if block.baseline:
            shapes = points[:, self._layout.shapes[name]]
            ages = np.maximum(ages, 1e-300)
            if block.baseline.log_linear:
                first, slopes = block.baseline.log_curve(ages, shapes[0])
                linear = linear + first[:, None] + np.einsum("cn,kc->nk", slopes, shapes - shapes[0])
            else:
                linear = linear + np.column_stack([block.baseline.log_curve(ages, shape)[0] for shape in shapes])
        return linear

    def _rate(self, name: str, ages: Floats, draws: Floats, period: int = 0) -> Floats:
        """A block's rate (ages or 1, draws). ``period`` is that of a rate in steps."""
        if not self._present(name):
            return np.zeros((1, len(draws)))
        ratio = draws[:, self._layout.shapes[name].start + period - 1] if period else 0.0
        linear = self._linear(name, ages, draws) + ratio
        highest = np.log(_FASTEST[kind_of(name)] / np.clip(ages, 1e-300, 1.0))  # spares a pole at birth
        result: Floats = np.exp(np.clip(linear, -600.0, highest[: len(linear), None]))
        return result

    def _ratio(self, name: str, ages: Floats, draws: Floats) -> Floats:
        """A block's hazard ratio (ages or 1, draws)."""
        return np.exp(np.minimum(self._linear(name, ages, draws), np.log(_HIGHEST_RATIO)))

    def _each_test(self, name: str, ages: Floats, draws: Floats) -> list[Floats]:
        """A block's probability (ages or 1, draws), for each of a screen's tests that it tells apart."""
        tests = range(len(self._tests) if name in self._of_tests else 1)
        if means := self._mean_chances(name, len(tests)):
            return [np.array([mean.function(params) for params in draws]).T for mean in means]
        return [special.expit(self._linear(name, ages, draws, test)) for test in tests]

    def _mean_chances(self, name: str, tests: int) -> list[Quantity]:
        """Without ``at``, a chance that covariates change is its mean in the data, for each of so many tests."""
        if self._person.given or self._time in self._blocks[name].variables:
            return []
        if name not in self._means:
            assert isinstance(self._fit, PanelFit)
            asked = Asked(self._fit, None, [name])
            kinds = self._tests[:tests] if name in self._of_tests else [None]
            each = [occasions_of(self._fit, name, [kind]) for kind in kinds]
            self._means[name] = [asked.block(occasions) for occasions in each] if asked.averaged else []
        return self._means[name]

    def _probability(self, name: str, ages: Floats, draws: Floats) -> Floats:
        """A block's probability (ages or 1, draws). For a block of the tests, that any of a screen's is positive."""
        paired = self._dependent and kind_of(name) == "sensitivity"
        log_ratio = self._linear(DEPENDENCE, ages, draws) if paired else None
        return at_least_one(self._each_test(name, ages, draws), log_ratio)

    def _hazard(self, name: str, start: float, end: float, draws: Floats, period: int = 0) -> Hazard:
        """A block's rate between two ages, as a curve."""
        edges = np.array([start, end])
        baseline = self._blocks[name].baseline
        if self._varies(name):
            edges = cut(np.unique(np.clip([start, end, *self._breaks(name)], start, end)), 0.5)
        if baseline and baseline.needs_positive_time and start < 1:
            edges = np.union1d(edges, np.geomspace(1e-12, 1.0, 41).clip(start, end))
        return Hazard(edges, lambda ages: self._rate(name, ages, draws, period) * np.ones((len(ages), 1)))

    def _sojourn_sf(self, end: float, draws: Floats) -> Callable[[Floats, Floats], Floats]:
        """A function of ages of onset and later ages: the chance that the sojourn has not yet ended."""
        place = self._layout.extra("progression")
        survival = survival_function(self._setup.family, shapes_of(draws, place))
        steps = self._setup.sojourn
        if isinstance(steps, Piecewise):
            periods = [self._hazard("progression", self.start, end, draws, each) for each in range(len(steps.cuts) + 1)]
            return partial(_stepwise_sf, np.r_[0.0, steps.cuts, np.inf], periods, end)
        if not self._varies("progression"):
            speed = self._rate("progression", np.array([TYPICAL_ONSET]), draws)[0]
            return lambda onsets, ages: survival(elapsed(onsets, ages)[..., None] * speed)
        clock = self._hazard("progression", self.start, end, draws).cumulative
        return lambda onsets, ages: survival(np.maximum(clock(ages) - clock(onsets)[:, None], 0.0))

    def disease(self, end: float, draws: Floats | None) -> Disease:
        drawn = self._draws(draws)
        onsets = HazardOnsets(self._hazard("onset", self.start, end, drawn))
        indolent = partial(self._probability, "indolent", draws=drawn)
        false_positive = partial(self._probability, "false_positive", draws=drawn)

        def hazards(names: Sequence[str]) -> list[Hazard]:
            return [self._hazard(name, self.start, end, drawn) for name in names]

        def chances(names: Sequence[str], ages: Floats) -> list[Floats]:
            return [self._probability(name, ages, drawn) for name in names]

        if self._setup.sojourn == "exponential" and not self._setup.sensitivity_growth:
            setup = self._setup
            first = len(self.precursors)
            advance = hazards(setup.named("advance"))
            regression = hazards(self._in_fit(*setup.named("regression")))
            recurrence = partial(self._ratio, RECURRENCE, draws=drawn) if RECURRENCE in self._blocks else None
            return StagedDisease(
                onsets=onsets,
                indolent=indolent,
                false_positive=false_positive,
                precursors=Precursors(advance[:first], regression, recurrence),
                advance=advance[first:],
                progression=hazards(setup.named("progression")),
                sensitivity=partial(chances, setup.named("sensitivity")),
            )
        return SojournDisease(
            onsets=onsets,
            indolent=indolent,
            false_positive=false_positive,
            sojourn_sf=self._sojourn_sf(end, drawn),
            sensitivity=partial(self._sensitivity, draws=drawn),
        )

    def _sensitivity(self, screens: Floats, draws: Floats) -> Callable[[Floats], Floats]:
        """A function from ages of onset to the chance (onsets or 1, screens, draws) that any test is positive."""
        place = self._layout.extra("sensitivity")
        if not len(screens):
            tops = [np.zeros((1, 1))]
        elif place < 0:
            tops = [self._probability("sensitivity", screens, draws)]
        else:  # each test grows on its own
            tops = self._each_test("sensitivity", screens, draws)
        tests = [growing(top, screens, draws, place) for top in tops]
        if len(tests) == 1:
            return tests[0]
        return lambda onsets: at_least_one([test(onsets) for test in tests])

    def _weibulls(self, ages: Floats, by_screen: bool, draws: Floats | None) -> list[tuple[Floats, Floats]]:
        """By stage, for diagnoses at these ages: the log rate (ages or 1, draws) of cancer death, and its shape."""
        drawn = self._draws(draws)
        benefit = self._linear(BENEFIT, ages, drawn) if by_screen and BENEFIT in self._blocks else 0.0
        return [
            (self._linear(name, ages, drawn) + benefit, shapes_of(drawn, self._layout.extra(name)))
            for name in self._setup.named(CANCER_DEATH)
        ]

    def own_survival(self) -> FittedSurvival | None:
        if not self._survival_blocks:
            return None
        varying = [name for name in self._survival_blocks if self._varies(name)]
        objections = self._advancing(self._survival_blocks)
        if varying and not self._is_age:
            objections.append(self._not_age(" and ".join(varying), "Refit with age as time, or give survival=."))
        return FittedSurvival(self._survival_label(bool(varying)), objections, bool(varying), self._weibulls)

    def _survival_label(self, by_age: bool) -> str:
        """The fitted survival in words."""
        age = np.array([np.round((self._span.first + self._span.last) / 2)])
        chances = [np.exp(-np.exp(log_rate) * 10**shape).item() for log_rate, shape in self._weibulls(age, False, None)]
        stages = [f"{stage}: " for stage in self.stages] or [""]
        parts = [f"the fit's own, {self._setup.cancer_survival}"]
        if by_age and self._is_age:
            parts[0] += f", for a diagnosis at age {age.item():g}"
        parts += [f"{stage}{chance:.0%} at 10 years" for stage, chance in zip(stages, chances, strict=True)]
        if BENEFIT in self._blocks:
            parts.append(f"hazard times {self._ratio(BENEFIT, age, self._draws(None)).item():.3g} if screen-detected")
        return "; ".join(parts)

    def replaced_survival(self) -> list[str]:
        if not self._survival_blocks:
            return []
        own = "cancer_death and screen_benefit" if BENEFIT in self._blocks else "cancer_death"
        return [f"The survival given replaces the fit's own {own}. Leave survival out to use the fit's."]

    def own_mortality(self) -> Mortality:
        names = [name for name in _DEATHS if name in self._blocks]
        if not any(map(self._present, names)):
            return super().own_mortality()
        if not self._is_age and any(map(self._varies, names)):
            raise ValueError(self._not_age("death", "Give mortality as a life table."))

        def deaths(draws: Floats | None) -> Deaths:
            hazards = [self._hazard(name, 0.0, OLDEST, self._draws(draws)) for name in names]
            return Deaths(hazards[0], hazards[-1])

        healthy, preclinical = deaths(None)
        objections = extrapolated("The fit's death rate", healthy)
        objections = objections or extrapolated("The fit's preclinical_death rate", preclinical)
        objections = self._other_clocks(names) or objections
        noun = "blocks" if len(names) > 1 else "block"
        label = f"the fit's own {' and '.join(names)} {noun}, up to age {OLDEST:g}"
        breaks = np.concatenate([self._breaks(name) for name in names])
        return Mortality(label, OLDEST, breaks, deaths, objections)

    def _soaring_onset(self, first: float, last: float, most: float) -> tuple[str, float]:
        """What to say if onset averages over ``most`` times its highest in the data between two ages; and its total."""
        if not self._varies("onset") or last <= first + 1:
            return "", 0.0
        best = self._draws(None)
        seen = self._rate("onset", sample_times(self._span, self._blocks["onset"].baseline), best).max()
        cumulative = self._hazard("onset", self.start, OLDEST, best).cumulative(np.array([first, last]))
        total = np.diff(cumulative, axis=0).item()
        if not total > most * seen * (last - first):
            return "", total
        message = (
            f"The fitted onset is extrapolated to ages {first:.0f} to {last:.0f}, where it averages "
            f"{total / (last - first) / seen:.3g} times its highest rate in the data, and gives cancer to "
            f"{-np.expm1(-total):.0%} of those who live through them. Refit with ms.Piecewise, which levels off."
        )
        return message, total

    def _runaway_onset(self) -> tuple[Doubts, list[str]]:
        """The doubts and the objections, if the curve of onset climbs far above anything in the data."""
        doubts: Doubts = {}
        objections = []
        early, _ = self._soaring_onset(self.start, self._span.first, 2.0)
        if early and self._why_start == _AS_GIVEN:
            doubts["early onset"] = early
        elif early:
            objections.append(f"{early} Or say when it begins, with onset_from.")
        late, total = self._soaring_onset(max(self._span.last, self.start), 100.0, 5.0)
        if late and total > _NEARLY_EVERYBODY:
            objections.append(f"{late} If that curve is meant, state it with ms.NaturalHistory.")
        elif late:  # many cancers do rise that steeply
            doubts["late onset"] = late
        return doubts, objections

    def objections(self) -> list[str]:
        return self._runaway_onset()[1] + self._other_clocks(self._disease_blocks)

    def _other_clocks(self, names: Sequence[str]) -> list[str]:
        """An objection if one of these blocks changes with time in a way that cannot be laid along a life."""
        for name in names:
            block = self._blocks[name]
            if self._time in block.variables and not block.ageing:
                return [held_by_earlier_release(name, self._time)]
        return self._advancing(names)

    def _advancing(self, names: Sequence[str]) -> list[str]:
        """An objection if one of these blocks reads another column that advances with time."""
        for name in names:
            for column in (each for each in self._fit.engine.advancing if each in self._blocks[name].variables):
                return [
                    f"The formula for {name} uses {column!r}, which advances with time in the data, so one value of it "
                    f"cannot hold for a life. Refit with age as time, and write it through age and something that "
                    "stays as it is, as a calendar year is I(year_of_birth + age)."
                ]
        return []

    def doubts(self, own_mortality: bool) -> Doubts:
        found, _ = self._runaway_onset()
        if "preclinical_death" in self._blocks and not own_mortality:
            found["preclinical death"] = (
                "The fit has a separate preclinical_death rate, which is not used: the mortality given applies with or "
                "without a preclinical cancer. Leave mortality out to use both of the fit's own rates."
            )
        return found

    def _level(self, name: str) -> str:
        """A rate, a ratio or a probability in words."""
        value = self._rate if self._blocks[name].is_rate else self._ratio if name == RECURRENCE else self._probability
        varies = self._is_age and self._varies(name)
        age = np.round((self._span.first + self._span.last) / 2) if varies else TYPICAL_ONSET
        unit = " a year" if self._blocks[name].is_rate else ""
        level = f"{value(name, np.array([age]), self._draws(None)).item():.3g}{unit}"
        return f"{level} at age {age:g}, varying with age" if varies else level

    def _mean_sojourn(self) -> str:
        """The mean sojourn time at the estimates, in words."""
        best = self._draws(None)
        onset = np.array([max(TYPICAL_ONSET, self.start)])
        if self.stages:
            rates = [self._rate(name, onset, best)[0] for name in self._setup.pace]
            mean = mean_through_stages(rates[: len(self.stages) - 1], rates[len(self.stages) - 1 :]).item()
            held = f", at the rates of age {onset.item():g}" if any(map(self._varies, self._setup.pace)) else ""
            return mean_sojourn(mean, False) + held
        if not self._varies("progression"):
            if steps := self._setup.steps(self._layout, self._fit.params):
                return mean_sojourn(steps.mean(self._rate("progression", onset, best)[0]).item(), False)
            shape = shapes_of(best, self._layout.extra("progression")).item()
            unit = unit_mean(self._setup.family, shape)
            rate = self._rate("progression", onset, best).item()
            return mean_sojourn(unit / rate if rate else np.inf, False)
        durations = 140 * np.linspace(0, 1, 801) ** 3
        sojourn_sf = self._sojourn_sf(onset.item() + 140, best)(onset, onset + durations[None]).ravel()
        cut_off = ", counting only its first 140 years" if sojourn_sf[-1] > 1e-4 else ""
        return mean_sojourn(float(integrate.simpson(sojourn_sf, x=durations)), True) + cut_off

    def _precursor_facts(self) -> list[tuple[str, str]]:
        kinds = ("advance", "regression", "sensitivity")
        blocks = [self._in_fit(*self._setup.named(kind)[: len(self.precursors)]) for kind in kinds]
        facts = precursor_facts(self.precursors, *(list(map(self._level, names)) for names in blocks))
        if RECURRENCE in self._blocks:
            facts.append(("Recurrence", f"onset times {self._level(RECURRENCE)} after a removal"))
        return facts

    def facts(self) -> list[tuple[str, str]]:
        span = self._span
        since = f"age {self.start:g}" if self.start else "birth"
        clock = f"ages {span.first:.3g} to {span.last:.3g}" if self._is_age else f"{self._time!r} in years, not age"
        facts = [
            *self._origin(clock),
            ("Onset", f"{self._level('onset')}, from {since} ({self._why_start})"),
            *self._precursor_facts(),
            ("Sojourn", f"{self._setup.sojourn_label}, {self._mean_sojourn()}"),
        ]
        if self.stages:
            setup = self._setup
            blocks = setup.of_cancers("advance"), setup.named("progression"), setup.of_cancers("sensitivity")
            facts += stage_facts(self.stages, *(list(map(self._level, names)) for names in blocks))
        else:
            facts.append(("Sensitivity", self._level("sensitivity") + growth_label(self._layout, self._fit.params)))
        if len(self._tests) > 1:
            names = " and ".join(str(test.label) for test in self._tests if test and test.values)
            facts.append(("Tests", f"{names or len(self._tests)} at every screen; sensitivity is that of any"))
        labels = {"indolent": "Indolent share", "false_positive": "False diagnosis"}
        return facts + [(label, self._level(name)) for name, label in labels.items() if self._present(name)]

    def notes(self) -> list[str]:
        notes = []
        given = {self._time, *(column for test in self._tests if test for column in test.values)}
        if any(
            variable not in given
            for name in (*self._disease_blocks, *self._of_tests, *self._survival_blocks)
            for variable in self._blocks[name].variables
        ):
            notes.append("Covariates keep their values for life, even an age at entry.")
        if not self._varies("onset"):
            notes.append("The fit's onset rate is constant, and is carried unchanged to ages that the data never saw.")
        else:
            notes.append("Outside the ages of the data, the fitted curves are extrapolated.")
        if self._layout.random:
            where = "are at 0; ms.Average() integrates over them" if self._node is None else "are averaged over"
            notes.append(f"The random effects {where}.")
        if self.false_diagnoses:
            notes.append(
                "False diagnoses of the healthy are counted in false_diagnoses alone, not as cancers or overdiagnosis. "
                "Those who get one stay in the programme."
            )
        return notes
