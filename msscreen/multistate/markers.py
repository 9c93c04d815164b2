"""Measurements whose distribution depends on the true state: as the user asks for them, and as the data hold them."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from msscreen._common import Bools, Floats, Ints, check_choice, check_count, is_number, listing, plain
from msscreen._messages import Affected, Message, first_few
from msscreen._storage import reduce, storable
from msscreen.data import columns
from msscreen.data.histories import Histories
from msscreen.formula.formula import Fixed, check_setting
from msscreen.multistate.marker_families import MARKER_FAMILIES, MarkerFamily
from msscreen.panel.scheme import place_of

_MOST_CATEGORIES = 30


@storable
@dataclass(frozen=True)
class Marker:
    """A measurement whose distribution depends on the true state, for the ``markers`` of a ``MultiStateModel``.

    Parameters
    ----------
    family : {"normal", "lognormal", "poisson", "binomial", "categorical"}
        The first two have a standard deviation ``sd`` in each state; the log-normal's is that of the log.
    formula : str, Fixed or dict, default "1"
        It acts on the mean, the mean of the log, the log of the mean, or log odds (for categories, against the first),
        and is fitted in each state that a row with a value could be in. A dict by state names those states itself.
        ``Fixed`` holds the mean, the median or the probability.
    trials : int or column name, optional
        For the binomial. By default 1.
    direction : {"up", "down"}, optional
        Which way disease moves the marker. Named states that only their markers tell apart need it.
    limits : (low, high), optional
        Limits of detection; either may be None. A value at or beyond one says only that it is so. It may be written
        as text, such as ``"<4"``.

    Examples
    --------
    >>> import msscreen as ms
    >>> ms.Marker("lognormal", "age").family
    'lognormal'
    """

    family: Literal["normal", "lognormal", "poisson", "binomial", "categorical"]
    formula: str | Fixed | Mapping[Any, str | Fixed] = "1"
    _: KW_ONLY
    trials: int | Hashable | None = None
    direction: Literal["up", "down"] | None = None
    limits: tuple[float | None, float | None] | None = None

    def __post_init__(self) -> None:
        check_choice("family", self.family, MARKER_FAMILIES)
        if self.trials is not None and self.family != "binomial":
            raise ValueError(f"trials is for a binomial marker, not a {self.family} one. Leave it out.")
        if is_number(self.trials):
            check_count("trials", self.trials)
        if self.direction is not None:
            check_choice("direction", self.direction, ("up", "down"))
        _read_limits(self.family, self.limits)

    __reduce__ = reduce


def _read_limits(family: str, limits: Any) -> tuple[float, float]:
    """The limits of detection, infinite where there is none."""
    if limits is None:
        return -np.inf, np.inf
    if family == "categorical":
        raise ValueError("A categorical marker has no limits. Give what lies beyond one a category of its own.")
    is_pair = isinstance(limits, tuple | list) and len(limits) == 2
    if not is_pair or not all(each is None or is_number(each) for each in limits):
        raise ValueError(f"limits must be a pair (low, high), of which either may be None; got {limits!r}.")
    low = -np.inf if limits[0] is None else float(limits[0])
    high = np.inf if limits[1] is None else float(limits[1])
    finite = np.array([each for each in (low, high) if np.isfinite(each)])
    if not low < high or not MARKER_FAMILIES[family].admits(finite, finite).all():
        raise ValueError(f"limits must ascend, and be values that a {family} marker can have; got {limits!r}.")
    return low, high


class Readings(NamedTuple):
    """A marker's value on each row, and its number of trials."""

    value: Floats  # NaN where it is missing
    trials: Floats

    @property
    def taken(self) -> Bools:
        return ~np.isnan(self.value)

    def among(self, which: Bools | Ints) -> "Readings":
        return Readings(self.value[which], self.trials[which])


@storable
@dataclass(frozen=True)
class Measurement:
    """A marker that has met the data."""

    column: Any
    family_name: str
    trials: Any
    blocks: dict[int, list[str]]  # by each state in which it is measured
    levels: list[Any]  # the categories, if it has them
    unit: float = 1.0  # the values' spread, on the scale of the linear predictor
    direction: str | None = None
    limits: tuple[float, float] = (-np.inf, np.inf)
    declared_order: bool = False  # its column is an ordered Categorical
    usual_trials: float | None = None  # if a column of trials has one value throughout

    @property
    def family(self) -> MarkerFamily:
        return MARKER_FAMILIES[self.family_name]

    @property
    def description(self) -> str:
        ends = zip(("below", "above"), self.limits, strict=True)
        censored = [f"censored at or {side} {limit:g}" for side, limit in ends if np.isfinite(limit)]
        return ", ".join([self.family_name, *censored])

    @property
    def trials_vary(self) -> bool:
        return self.trials is not None and not is_number(self.trials) and self.usual_trials is None

    @property
    def has_order(self) -> bool:
        """Whether its values have an order that means something. The alphabet's does not."""
        words = bool(self.levels) and all(isinstance(each, str) for each in self.levels)
        return self.declared_order or not words or self.levels != sorted(self.levels)

    def _censored(self, readings: Readings) -> Iterator[tuple[int, Bools]]:
        """Each side that has readings at its limit, as -1 or 1, with those readings."""
        for side, limit in zip((-1, 1), self.limits, strict=True):
            if np.isfinite(limit) and (which := readings.value == limit).any():
                yield side, which

    def log_chance(self, readings: Readings, linear: Floats, spread: float) -> Floats:
        logs = self.family.log_chance(*readings, linear, spread)
        for side, which in self._censored(readings):
            logs[which] = self.family.log_tail(side, *readings.among(which), linear[:, which], spread)
        return logs

    def slopes(self, readings: Readings, linear: Floats, spread: float) -> Floats:
        slopes = self.family.slopes(*readings, linear, spread)
        for side, which in self._censored(readings):
            slopes[:, which] = self.family.tail_slopes(side, *readings.among(which), linear[:, which], spread)
        return slopes

    def _numbers(self, given: pd.Series) -> Floats:
        """The values, each held within the limits. Text such as "<4" is at a limit, if that is what it says."""
        low, high = self.limits
        if np.isfinite(self.limits).any() and not pd.api.types.is_numeric_dtype(given):
            parts = given.astype("string").str.extract(r"^\s*([<≤>≥])=?(.*)$")
            bound = pd.to_numeric(parts[1].astype(object), errors="coerce")
            given = given.astype(object).mask((parts[0].isin(["<", "≤"]) & (bound <= low)).to_numpy(), low)
            given = given.mask((parts[0].isin([">", "≥"]) & (bound >= high)).to_numpy(), high)
        fix = (
            "Give a marker numbers, with missing values empty; or make it categorical. For '<4' and its like, give the "
            "Marker limits=(4, None)."
        )
        value = columns.numbers(given, fix)
        # A negative amount is no low one, but a mistake or a code for missing.
        possible = np.isfinite(value) & ((value >= 0) | (self.family.link == "identity"))
        return np.where(possible, value.clip(low, high), value)

    def read(self, histories: Histories) -> Readings:
        name = self.column
        given = columns.column(histories.frame, self.column, "markers")
        if self.levels:
            number, seen = pd.factorize(given)
            places = [self.levels.index(each) if each in self.levels else -1.0 for each in seen]
            value = np.array([*places, np.nan])[number]
        elif pd.api.types.infer_dtype(given) == "boolean":
            value = columns.flags(given)
        else:
            value = self._numbers(given)
        trials = np.full(len(value), float(self.trials) if is_number(self.trials) else 1.0)
        if self.trials is not None and not is_number(self.trials):
            trials = columns.numbers(columns.column(histories.frame, self.trials, "trials"), "Give whole numbers.")
        wrong = ~np.isnan(value) & ~self.family.admits(value, trials)
        if wrong.any():
            allowed = f"the categories {listing(self.levels, 12)}" if self.levels else self.family.values
            raise ValueError(
                Message.of(
                    "The marker {name!r} is {family}, and takes {allowed}. It has {values} for {subjects}. Correct "
                    "those values, make them missing, or choose another family.",
                    name=name,
                    family=self.family_name,
                    allowed=allowed,
                    values=Affected(examples=first_few(given[wrong].unique())),
                    subjects=histories.named(histories.any_row(wrong)),
                )
            )
        return Readings(value, np.where(np.isnan(value), 1.0, trials))

    def as_given(self, value: Floats) -> Any:
        """The inverse of ``read``."""
        if not self.levels:
            return value.clip(*self.limits)
        return np.array([*self.levels, None], dtype=object)[np.nan_to_num(value, nan=-1).astype(np.int64)]


def _categories(name: Any, given: pd.Series) -> list[Any]:
    if isinstance(given.dtype, pd.CategoricalDtype):
        levels = list(given.cat.categories)
    else:
        levels = list(pd.factorize(columns.covariate(given.dropna()), sort=True)[1])
    if not 2 <= len(levels) <= _MOST_CATEGORIES:
        raise ValueError(
            f"The categorical marker {name!r} has {len(levels):,} categories. It needs from 2 to {_MOST_CATEGORIES}: "
            "group them, or choose another family."
        )
    return [int(each) if is_number(each) and float(each).is_integer() else plain(each) for each in levels]


def bind_marker(
    name: Any, marker: Marker, states: list[Any], possible: Bools, histories: Histories
) -> tuple[Measurement, dict[str, str | Fixed]]:
    """The measurement, and its blocks' settings. ``possible`` (rows, states) has the states that each row may be in."""
    given = columns.column(histories.frame, name, "markers")
    levels = _categories(name, given) if marker.family == "categorical" else []
    unbound = Measurement(
        name,
        marker.family,
        marker.trials,
        {},
        levels,
        direction=marker.direction,
        limits=_read_limits(marker.family, marker.limits),
        declared_order=isinstance(given.dtype, pd.CategoricalDtype) and bool(given.cat.ordered),
    )
    if marker.direction and not unbound.has_order:
        raise ValueError(f"direction needs an order. {how_to_order(unbound)}")
    readings = unbound.read(histories)
    if not readings.taken.any():
        raise ValueError(f"The marker {name!r} is missing on every row. Check that column, or leave it out.")
    if isinstance(marker.formula, Mapping):
        formulas = {place_of(f"The marker {name!r}", state, states): each for state, each in marker.formula.items()}
    else:
        formulas = dict.fromkeys(np.flatnonzero(possible[readings.taken].any(axis=0)).tolist(), marker.formula)
    blocks = dict[int, list[str]]()
    settings = dict[str, str | Fixed]()
    for state, formula in sorted(formulas.items()):
        blocks[state] = [f"{name} {states[state]}->{level}" for level in levels[1:]] or [f"{name} {states[state]}"]
        if isinstance(formula, Fixed) and (levels or (marker.family == "lognormal" and not formula.value)):
            raise ValueError(f"The {marker.family} marker {name!r} cannot be {formula!r}. Use fit_constrained.")
        settings |= {block: check_setting(block, formula, marker.family == "binomial") for block in blocks[state]}
    taken = readings.among(readings.taken)
    unit = 1.0
    if unbound.family.has_spread:
        linked = unbound.family.on_link_scale(*taken)
        unit = float(without_outliers(linked).std()) or float(linked.std()) or 1.0
    usual_trials = None if np.ptp(taken.trials) else float(taken.trials[0])
    return replace(unbound, blocks=blocks, unit=unit, usual_trials=usual_trials), settings


def without_outliers(values: Floats) -> Floats:
    """The values, with the furthest thousandth on each side drawn in."""
    low = np.quantile(values, 0.001, method="higher")
    high = np.quantile(values, 0.999, method="lower")
    return np.asarray(values.clip(low, high)) if low < high else values


def how_to_order(marker: Measurement) -> str:
    return (
        f"The categories of {marker.column!r} have no order but the alphabet's: {listing(marker.levels, 12)}. Give "
        "them one, with pd.Categorical(values, categories, ordered=True)."
    )
