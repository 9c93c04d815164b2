"""A natural history from stated values, checked."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats.distributions import rv_frozen

from msscreen._common import Floats, is_number, listing
from msscreen._storage import storable
from msscreen.data.rates_by_age import check_indexed_by_age, check_rates, check_steps
from msscreen.programme.arguments import OnsetLike, SensitivityLike, SojournLike
from msscreen.programme.deconvolution import AGES
from msscreen.programme.integrals import Disease, Hazard, HazardOnsets, Onsets
from msscreen.programme.mortality import steps
from msscreen.programme.source import TYPICAL_ONSET, Source, elapsed, mean_sojourn

_HIGHEST_ONSET = 1.0
_SOJOURN = "a frozen scipy distribution, such as stats.expon(scale=3)"


@storable
class StatedOnset:
    def __init__(self, label: str, start: float, breaks: Floats, kind: str, given: Sequence[Any]) -> None:
        self.label = label
        self.start = start
        self.breaks = breaks
        self.up_to = partial(_ONSETS[kind], *given)  # from the age at which life ends

    def _state(self) -> dict[str, Any]:
        kind = next(name for name, onsets in _ONSETS.items() if onsets is self.up_to.func)
        given = list(self.up_to.args)
        return {"label": self.label, "start": self.start, "breaks": self.breaks, "kind": kind, "given": given}


def _each(name: str, function: Callable[..., Any], *args: Floats, **keywords: Floats) -> Floats:
    """A user's function on arrays of one shape, whether or not it was written for arrays."""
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
    return HazardOnsets(steps(np.append(ages, max(end, ages[-1] + 1)), rates))


def hazard_onset(onset: OnsetLike) -> StatedOnset:
    if callable(onset):
        _function_onsets(onset, 80.0)
        return StatedOnset("a function of age, from birth", 0.0, np.arange(120.0), "function", [onset])
    if not is_number(onset) and not isinstance(onset, pd.Series):
        raise ValueError(
            f"onset must be a yearly hazard: a number, a function of age, or a Series by age; got {onset!r}."
        )
    if isinstance(onset, pd.Series) and len(onset) > 1:
        check_indexed_by_age("onset", onset)
    ages, rates = check_steps("onset", pd.Series([onset]) if is_number(onset) else onset, _HIGHEST_ONSET)
    if not rates.any():
        raise ValueError("onset is 0 at every age, so there would be no cancer to find. Check the rates.")
    start = float(ages[rates > 0][0])
    level = f"{rates[0]:.3g}" if len(rates) == 1 else f"{rates[rates > 0].min():.3g} to {rates.max():.3g}"
    label = f"{level} a year, from {f'age {start:g}' if start else 'birth'}"
    return StatedOnset(label, start, ages, "steps", [ages, rates])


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

    def _state(self) -> dict[str, Any]:
        return {"sojourn": self.given}

    def at(self, age: float) -> rv_frozen:
        """The distribution for one age of onset, checked."""
        distribution = self.given(age) if self.by_age else self.given
        where = f" for onset at age {age:.3g}" if self.by_age else ""
        if not _is_distribution(distribution) or np.ndim(lowest := distribution.support()[0]):
            raise ValueError(f"sojourn{where} must be {_SOJOURN}, with single parameters; got {distribution!r}.")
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

    def lasting(self, onsets: Floats, ages: Floats) -> Floats:
        durations = elapsed(onsets, ages)
        if not self.by_age:
            chance = self.given.sf(durations)
        elif self._takes_arrays and (np.asarray((every := self.given(onsets[:, None])).support()[0]) >= 0).all():
            chance = every.sf(durations)
        else:
            chance = [self.at(float(age)).sf(row) for age, row in zip(onsets, durations, strict=True)]
        return np.asarray(chance, dtype=np.float64)[..., None]

    def label(self) -> str:
        distribution = self.at(TYPICAL_ONSET)
        family = getattr(getattr(distribution, "dist", None), "name", "stated")
        return f"{family}, {mean_sojourn(float(distribution.mean()), self.by_age)}"


def check_share(name: str, value: Any, other: str = "") -> float:
    if not is_number(value) or not 0 <= value <= 1:
        raise ValueError(f"{name} must be a probability from 0 to 1 (0.8, not 80){other}; got {value!r}.")
    return float(value)


@storable
class StatedSource(Source):
    def __init__(
        self, onset: StatedOnset, sojourn: StatedSojourn, sensitivity: SensitivityLike, indolent: float
    ) -> None:
        self._onset = onset
        self._sojourn = sojourn
        self._sensitivity = sensitivity
        self.start = onset.start
        self.breaks = onset.breaks
        self._indolent = check_share("indolent", indolent)
        if callable(sensitivity):
            self._tests(np.array([TYPICAL_ONSET + 1]))(np.array([TYPICAL_ONSET]))
        else:
            check_share("sensitivity", sensitivity, ", or a function of the keywords age and since_onset")

    def _state(self) -> dict[str, Any]:
        parts = {"onset": self._onset, "sojourn": self._sojourn}
        return {**parts, "sensitivity": self._sensitivity, "indolent": self._indolent}

    def _tests(self, screens: Floats) -> Callable[[Floats], Floats]:
        def sensitivity(onsets: Floats) -> Floats:
            if not callable(self._sensitivity):
                return np.full((1, len(screens), 1), float(self._sensitivity))
            since = elapsed(onsets, screens[None])
            chance = np.zeros(since.shape)
            begun = since > 0
            if begun.any():
                age = np.broadcast_to(screens, since.shape)[begun]
                values = chance[begun] = _each("sensitivity", self._sensitivity, age=age, since_onset=since[begun])
                if (wrong := ~((values >= 0) & (values <= 1))).any():
                    raise ValueError(
                        f"sensitivity must be a probability from 0 to 1, but gives {listing(values[wrong], 1)} at "
                        f"age={age[wrong][0]:g}, since_onset={since[begun][wrong][0]:.3g}. Keep it in that range."
                    )
            return chance[..., None]

        return sensitivity

    def disease(self, end: float, draws: Floats | None) -> Disease:
        indolent = np.full((1, 1), self._indolent)
        never = np.zeros((1, 1))
        return Disease(self._onset.up_to(end), self._sojourn.lasting, lambda _: indolent, self._tests, lambda _: never)

    def facts(self) -> list[tuple[str, str]]:
        tests = "a function of age and time since onset" if callable(self._sensitivity) else f"{self._sensitivity:.3g}"
        facts = [("Onset", self._onset.label), ("Sojourn", self._sojourn.label()), ("Sensitivity", tests)]
        if self._indolent > 0:
            facts.append(("Indolent share", f"{self._indolent:.3g}"))
        return [("Source", "stated values"), *facts]
