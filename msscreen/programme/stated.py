"""A natural history from stated values, checked."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats.distributions import rv_frozen

from msscreen._common import Floats, is_number, listing
from msscreen._storage import storable
from msscreen.data.limits import MOST_AGES, check_length
from msscreen.data.rates_by_age import check_indexed_by_age, check_rates, check_steps
from msscreen.formula.durations import mean_through_stages
from msscreen.formula.recipe import by_stage, check_stages
from msscreen.programme.arguments import OnsetLike, SensitivityLike, SojournLike, check_share, is_discrete
from msscreen.programme.deconvolution import AGES
from msscreen.programme.disease import Disease, Hazard, HazardOnsets, Onsets, elapsed
from msscreen.programme.integrals import SojournDisease
from msscreen.programme.source import TYPICAL_ONSET, Source, mean_sojourn, precursor_facts, stage_facts
from msscreen.programme.stages import Precursors, StagedDisease

_HIGHEST_ONSET = 1.0
_SOJOURN = "a frozen scipy distribution, such as stats.expon(scale=3)"


@storable
class StatedOnset:
    """A stated onset. ``up_to(end)`` gives its ``Onsets``, by the entry of ``_ONSETS`` that ``kind`` names."""

    seen_from = 0.0  # as in a ``Source``. Pickles of release 0.1 hold the other attributes alone

    def __init__(
        self, label: str, start: float, breaks: Floats, kind: str, given: Sequence[Any], seen_from: float = 0.0
    ) -> None:
        self.label = label
        self.start = start
        self.seen_from = seen_from
        self.breaks = breaks
        self.up_to = partial(_ONSETS[kind], *given)  # from the age at which life ends

    def _state(self) -> dict[str, Any]:
        kind = next(name for name, onsets in _ONSETS.items() if onsets is self.up_to.func)
        return {
            "label": self.label,
            "start": self.start,
            "breaks": self.breaks,
            "kind": kind,
            "given": list(self.up_to.args),
            "seen_from": self.seen_from,
        }


def _each(name: str, function: Callable[..., Any], *args: Floats, **keywords: Floats) -> Floats:
    """A user's function's values on arrays of one shape, whether or not it was written for arrays."""
    first = [*args, *keywords.values()][0]
    try:
        values = np.asarray(function(*args, **keywords), dtype=np.float64)
        if values.shape == first.shape:
            return values
    except (TypeError, ValueError):
        pass
    try:
        result: Floats = np.vectorize(function, otypes=[np.float64])(*args, **keywords)
    except (TypeError, ValueError) as error:
        call = ", ".join(["age"] * len(args) + [f"{keyword}=..." for keyword in keywords])
        raise ValueError(f"{name} must give a number when called as {name}({call}), but: {error}") from error
    return result


def _function_onsets(onset: Callable[..., Any], end: float) -> Onsets:
    def rate(ages: Floats) -> Floats:
        rates = _each("onset", onset, ages)
        # A hazard may have a pole at birth, so its size is judged only from age 1.
        check_rates("onset", ages.round(2), np.where(ages < 1, np.minimum(rates, 0.0), rates), _HIGHEST_ONSET)
        return rates[:, None]

    edges = np.concatenate([[0.0], np.geomspace(1e-12, 0.25, 40), np.arange(0.5, end + 0.25, 0.25)])
    return HazardOnsets(Hazard(edges, rate))


def _step_onsets(ages: Floats, rates: Floats, end: float) -> Onsets:
    return HazardOnsets(Hazard.in_steps(np.append(ages, max(end, ages[-1] + 1)), rates))


def hazard_onset(onset: OnsetLike) -> StatedOnset:
    """The onset that a user gave as a hazard, checked."""
    if callable(onset):
        _function_onsets(onset, 80.0)
        return StatedOnset("a function of age, from birth", 0.0, np.arange(120.0), "function", [onset])
    if not is_number(onset) and not isinstance(onset, pd.Series):
        raise ValueError(
            f"onset must be a yearly hazard: a number, a function of age, or a Series by age; got {onset!r}."
        )
    if isinstance(onset, pd.Series) and len(onset) > 1:
        check_length("onset", onset, MOST_AGES)
        check_indexed_by_age("onset", onset)
    ages, rates = check_steps("onset", pd.Series([onset]) if is_number(onset) else onset, _HIGHEST_ONSET)
    if not rates.any():
        raise ValueError("onset is 0 at every age, so there would be no cancer to find. Check the rates.")
    start = float(ages[rates > 0][0])
    level = f"{rates[0]:.3g}" if len(rates) == 1 else f"{rates[rates > 0].min():.3g} to {rates.max():.3g}"
    since = f"age {start:g}" if start else "birth"
    return StatedOnset(f"{level} a year, from {since}", start, ages, "steps", [ages, rates])


def between_ages(values: Floats, ages: Floats) -> Floats:
    """Straight lines through values (``AGES``, draws), flat beyond them."""
    place = np.interp(ages, AGES, np.arange(len(AGES)))
    left = np.minimum(place.astype(np.int64), len(AGES) - 2)
    result: Floats = values[left] + (place - left)[:, None] * (values[left + 1] - values[left])
    return result


class DensityOnsets:
    """Onsets from deconvolved densities (``AGES``, draws), with any negative part set to 0."""

    def __init__(self, density: Floats, end: float) -> None:
        edges = np.concatenate([[0.0], AGES[end > AGES], [end]])
        self._curve = Hazard(edges, partial(between_ages, np.maximum(density, 0.0)))

    def begun(self, ages: Floats) -> Floats:
        return np.minimum(self._curve.cumulative(ages), 1.0)

    def density(self, ages: Floats) -> Floats:
        return self._curve(ages)


_ONSETS: dict[str, Callable[..., Onsets]] = {
    "function": _function_onsets,
    "steps": _step_onsets,
    "density": DensityOnsets,
}


def _is_distribution(value: Any) -> bool:
    return hasattr(value, "sf") and hasattr(value, "support") and not callable(value)


@storable
class StatedSojourn:
    """A stated sojourn distribution, or a function of the age of onset that returns one."""

    def __init__(self, sojourn: SojournLike) -> None:
        if hasattr(sojourn, "freeze") and not hasattr(sojourn, "_histogram"):
            raise ValueError(f"sojourn is a family with no parameters. Freeze it: {_SOJOURN}.")
        sojourn = sojourn() if hasattr(sojourn, "freeze") else sojourn
        if not _is_distribution(sojourn) and not callable(sojourn):
            raise ValueError(
                f"sojourn must be {_SOJOURN}, or a function of the age of onset that returns one; got {sojourn!r}."
            )
        self.given: Any = sojourn
        self.by_age = callable(sojourn)
        self._takes_arrays = self.by_age and self._same_on_arrays()
        self.at(TYPICAL_ONSET)

    @classmethod
    def checked(cls, sojourn: SojournLike) -> "StatedSojourn":
        """That of a new natural history, which must be continuous. One that was saved still opens."""
        if not is_discrete(sojourn):
            stated = cls(sojourn)
            if not is_discrete(stated.at(TYPICAL_ONSET)):
                return stated
        raise ValueError(
            "sojourn is a discrete distribution, but the integrals over onset need a continuous one. Give one with "
            "the same mean and spread, such as stats.gamma(100, scale=0.03) for very nearly 3 years."
        )

    def _state(self) -> dict[str, Any]:
        return {"sojourn": self.given}

    def at(self, age: float) -> rv_frozen:
        """The distribution for one age of onset, checked."""
        distribution = self.given(age) if self.by_age else self.given
        where = f" for onset at age {age:.3g}" if self.by_age else ""
        if not _is_distribution(distribution) or np.ndim(distribution.support()[0]):
            raise ValueError(f"sojourn{where} must be {_SOJOURN}, with single parameters; got {distribution!r}.")
        lowest = distribution.support()[0]
        if not lowest >= 0:
            cause = "has invalid parameters, such as a scale of 0 or less" if np.isnan(lowest) else "can be negative"
            raise ValueError(f"sojourn{where} {cause}. Use a distribution of positive times at every age from birth.")
        return distribution

    def _same_on_arrays(self) -> bool:
        """Whether one call can serve many ages, which is a hundred times faster."""
        ages = np.array([35.0, 55.0, 75.0])
        durations = np.array([0.5, 3.0])
        try:
            together = self.given(ages[:, None]).sf(durations)
            return bool(np.array_equal(together, [self.given(float(age)).sf(durations) for age in ages]))
        except (TypeError, ValueError, AttributeError):
            return False

    def sf(self, onsets: Floats, ages: Floats) -> Floats:
        """The chance (s, x, 1) that a sojourn begun at ``onsets`` (s,) has not ended by ``ages`` (s or 1, x)."""
        durations = elapsed(onsets, ages)
        distribution = self._for_all(onsets)
        if distribution is None:
            chance = [self.at(float(age)).sf(row) for age, row in zip(onsets, durations, strict=True)]
        else:
            chance = distribution.sf(durations)
        return np.asarray(chance, dtype=np.float64)[..., None]

    def _for_all(self, onsets: Floats) -> rv_frozen | None:
        """One distribution for all these onsets. None if each must be made, and checked, on its own."""
        if not self.by_age:
            return self.given
        if not self._takes_arrays:
            return None
        distribution = self.given(onsets[:, None])
        valid = np.asarray(distribution.support()[0]) >= 0
        return distribution if valid.all() else None

    def label(self) -> str:
        """Its family and its mean, in words."""
        distribution = self.at(TYPICAL_ONSET)
        family = getattr(getattr(distribution, "dist", None), "name", "stated")
        return f"{family}, {mean_sojourn(float(distribution.mean()), self.by_age)}"


def constant(value: float) -> Callable[[Floats], Floats]:
    """A function of ages that gives one value (1, 1), for every age and draw."""
    return lambda _: np.full((1, 1), value)


class _Stated(Source):
    """Stated values: an onset and an indolent share, and what a subclass says of the time after onset."""

    def __init__(self, onset: StatedOnset, indolent: float) -> None:
        self._onset = onset
        self._indolent = check_share("indolent", indolent)
        self.start = onset.start
        self.seen_from = onset.seen_from
        self.breaks = onset.breaks

    @abstractmethod
    def _preclinical_facts(self) -> list[tuple[str, str]]:
        """What a summary says of the sojourn and the sensitivity."""

    def facts(self) -> list[tuple[str, str]]:
        facts = [("Source", "stated values"), ("Onset", self._onset.label), *self._preclinical_facts()]
        if self._indolent > 0:
            facts.append(("Indolent share", f"{self._indolent:.3g}"))
        return facts


@storable
class StatedSource(_Stated):
    """A stated distribution of the sojourn time."""

    def __init__(
        self, onset: StatedOnset, sojourn: StatedSojourn, sensitivity: SensitivityLike, indolent: float
    ) -> None:
        super().__init__(onset, indolent)
        self._sojourn = sojourn
        self._sensitivity = sensitivity
        if callable(sensitivity):
            self._tests(np.array([TYPICAL_ONSET + 1]))(np.array([TYPICAL_ONSET]))
        else:
            check_share("sensitivity", sensitivity, ", or a function of the keywords age and since_onset")

    def _state(self) -> dict[str, Any]:
        return {
            "onset": self._onset,
            "sojourn": self._sojourn,
            "sensitivity": self._sensitivity,
            "indolent": self._indolent,
        }

    def _tests(self, screens: Floats) -> Callable[[Floats], Floats]:
        """A function from ages of onset to the sensitivity (onsets or 1, screens, 1) of these screens."""

        def sensitivity(onsets: Floats) -> Floats:
            if not callable(self._sensitivity):
                return np.full((1, len(screens), 1), float(self._sensitivity))
            since = elapsed(onsets, screens[None])
            chance = np.zeros(since.shape)
            begun = since > 0
            if begun.any():
                age = np.broadcast_to(screens, since.shape)[begun]
                values = _each("sensitivity", self._sensitivity, age=age, since_onset=since[begun])
                chance[begun] = values
                wrong = ~((values >= 0) & (values <= 1))
                if wrong.any():
                    raise ValueError(
                        f"sensitivity must be a probability from 0 to 1, but gives {listing(values[wrong], 1)} at "
                        f"age={age[wrong][0]:g}, since_onset={since[begun][wrong][0]:.3g}. Keep it in that range."
                    )
            return chance[..., None]

        return sensitivity

    def disease(self, end: float, draws: Floats | None) -> Disease:
        return SojournDisease(
            onsets=self._onset.up_to(end),
            indolent=constant(self._indolent),
            false_positive=constant(0.0),
            sojourn_sf=self._sojourn.sf,
            sensitivity=self._tests,
        )

    def _preclinical_facts(self) -> list[tuple[str, str]]:
        tests = "a function of age and time since onset" if callable(self._sensitivity) else f"{self._sensitivity:.3g}"
        return [("Sojourn", self._sojourn.label()), ("Sensitivity", tests)]


def _rates(argument: str, given: Any, stages: Sequence[Any]) -> dict[Any, float]:
    """A yearly rate for each stage, checked."""
    rates = dict(zip(stages, by_stage(argument, given, stages), strict=True))
    for stage, rate in rates.items():
        if not is_number(rate) or not 0 <= rate < np.inf:
            raise ValueError(f"{argument}[{stage!r}] must be a yearly rate: a finite number, 0 or more; got {rate!r}.")
    return {stage: float(rate) for stage, rate in rates.items()}


def _check_precursors(given: Any, stages: Sequence[Any]) -> tuple[Any, ...]:
    """The names of the precursors, none of which is a stage."""
    if given is None:
        return ()
    if isinstance(given, str | Set | Mapping) or not isinstance(given, Iterable):
        raise ValueError(f"precursors must be a list of names in order, such as ['adenoma']; got {given!r}.")
    precursors = tuple(given)
    if both := [each for each in precursors if each in stages]:
        raise ValueError(f"precursors has {listing(both)}, but a precursor never surfaces. Take it out of progression.")
    return check_stages("precursors", [*precursors, *stages])[: len(precursors)]


@storable
class StatedStages(_Stated):
    """Stated rates and sensitivities, by stage."""

    def __init__(
        self,
        onset: StatedOnset,
        advance: Any,
        progression: Any,
        sensitivity: Any,
        indolent: float,
        precursors: Any = None,
        recurrence: float = 1,
        regression: Any = 0,
    ) -> None:
        if not isinstance(progression, Mapping | pd.Series):
            raise ValueError(
                "progression must be a dict of yearly rates by stage, in order, such as {'early': 0.15, 'late': 0.8}; "
                f"got {progression!r}."
            )
        super().__init__(onset, indolent)
        self.stages = check_stages("progression", progression.keys())
        self.precursors = _check_precursors(precursors, self.stages)
        if not is_number(recurrence) or not 0 <= recurrence < np.inf:
            raise ValueError(f"recurrence must be a hazard ratio: 0 or more, and 1 for no change; got {recurrence!r}.")
        for name, given, default in (("recurrence", recurrence, 1), ("regression", regression, 0)):
            if not self.precursors and not (is_number(given) and given == default):
                raise ValueError(f"{name} needs precursors, such as ['adenoma']. Name them, or leave {name} out.")
        lesions = *self.precursors, *self.stages
        self._recurrence = float(recurrence)
        self._regression = _rates("regression", regression, self.precursors)
        self._advance = _rates("advance", advance, lesions[:-1])
        self._progression = _rates("progression", progression, self.stages)
        chances = zip(lesions, by_stage("sensitivity", sensitivity, lesions), strict=True)
        self._sensitivity = {stage: check_share(f"sensitivity[{stage!r}]", each) for stage, each in chances}

    def _state(self) -> dict[str, Any]:
        return {
            "onset": self._onset,
            "advance": self._advance,
            "progression": self._progression,
            "sensitivity": self._sensitivity,
            "indolent": self._indolent,
            "precursors": self.precursors,
            "recurrence": self._recurrence,
            "regression": self._regression or 0,
        }

    def disease(self, end: float, draws: Floats | None) -> Disease:
        def hazards(rates: dict[Any, float]) -> list[Hazard]:
            return [Hazard.in_steps(np.array([0.0, end]), np.array([rate])) for rate in rates.values()]

        first = len(self.precursors)
        advance = hazards(self._advance)
        tests = [np.full((1, 1), each) for each in self._sensitivity.values()]
        recurrence = None if self._recurrence == 1 else constant(self._recurrence)
        onsets = self._onset.up_to(end)
        assert isinstance(onsets, HazardOnsets)
        return StagedDisease(
            onsets=onsets,
            indolent=constant(self._indolent),
            false_positive=constant(0.0),
            precursors=Precursors(advance[:first], hazards(self._regression), recurrence),
            advance=advance[first:],
            progression=hazards(self._progression),
            sensitivity=lambda _: tests,
        )

    def _preclinical_facts(self) -> list[tuple[str, str]]:
        def yearly(rates: dict[Any, float]) -> list[str]:
            return [f"{rate:.3g} a year" for rate in rates.values()]

        first = len(self.precursors)
        advance = np.array([*self._advance.values()])[first:]
        progression = np.array([*self._progression.values()])
        mean = mean_sojourn(float(mean_through_stages(list(advance), list(progression))), False)
        onwards = yearly(self._advance)
        tests = [f"{chance:.3g}" for chance in self._sensitivity.values()]
        regression = yearly(self._regression) if any(self._regression.values()) else []
        precursors = precursor_facts(self.precursors, onwards[:first], regression, tests[:first])
        if self._recurrence != 1:
            precursors.append(("Recurrence", f"onset times {self._recurrence:.3g} after a removal"))
        stages = stage_facts(self.stages, onwards[first:], yearly(self._progression), tests[first:])
        return [*precursors, ("Sojourn", f"in stages, {mean}"), *stages]
