"""Measurements whose distribution depends on the true state: as the user asks for them, and as the data hold them."""

from collections.abc import Hashable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from msscreen._common import Bools, Floats, check_choice, check_count, is_number, listing, plain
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

    def __post_init__(self) -> None:
        check_choice("family", self.family, MARKER_FAMILIES)
        if self.trials is not None and self.family != "binomial":
            raise ValueError(f"trials is for a binomial marker, not a {self.family} one. Leave it out.")
        if is_number(self.trials):
            check_count("trials", self.trials)

    __reduce__ = reduce


class Readings(NamedTuple):
    """A marker's value on each row, and its number of trials."""

    value: Floats  # NaN where it is missing
    trials: Floats

    @property
    def taken(self) -> Bools:
        return ~np.isnan(self.value)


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

    @property
    def family(self) -> MarkerFamily:
        return MARKER_FAMILIES[self.family_name]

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
            value = columns.numbers(given, "Give a marker numbers, with missing values empty; or make it categorical.")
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
            return value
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
    unbound = Measurement(name, marker.family, marker.trials, {}, levels)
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
    unit = 1.0
    if unbound.family.has_spread:
        unit = float(unbound.family.on_link_scale(*(each[readings.taken] for each in readings)).std()) or 1.0
    return replace(unbound, blocks=blocks, unit=unit), settings
