"""How an intensity varies with time.

A baseline gives its log and that log's derivatives. The models integrate it numerically, so nothing else is needed.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from msscreen._common import Floats, Ints, check_count, is_number, listing
from msscreen._storage import reduce, storable
from msscreen.data.limits import MOST_CUTS, check_length
from msscreen.formula.weighting import repeated_quantiles


@storable
class Span(NamedTuple):
    """The times over which a model reads its intensities."""

    origin: float  # where the process starts, which may be before any row
    first: float
    last: float


class Baseline(ABC):
    needs_positive_time: ClassVar[bool] = False  # also marks a singularity at time 0
    log_linear: ClassVar[bool] = True  # its log is linear in its parameters
    stepwise: ClassVar[bool] = False  # constant between its breaks
    far_reaching: ClassVar[bool] = False  # read over a time much longer than that over which it changes
    positive: ClassVar[tuple[str, ...]] = ()  # parameters that must be above 0

    __reduce__ = reduce

    @property
    @abstractmethod
    def names(self) -> list[str]:
        """Its parameters."""

    @abstractmethod
    def log_curve(self, time: Floats, shape: Floats) -> tuple[Floats, Floats]:
        """Its log (times,), and the derivatives of that log (parameters, times)."""

    @property
    def term(self) -> str:
        """What its parameters are called together, in a table of tests."""
        return self.names[0]

    @property
    def breaks(self) -> tuple[float, ...]:
        """Times at which it is not smooth."""
        return ()

    def start(self, span: Span) -> Floats:
        """Starting values of its parameters."""
        return np.zeros(len(self.names))

    def bind(self, block: str, span: Span, event_times: Floats, freq_weights: Ints) -> "Baseline":
        """This baseline, checked against the data's times, with whatever depends on them settled."""
        if self.needs_positive_time and span.origin < 0:
            raise ValueError(
                f"{self!r} on {block} is undefined at negative times, but the process starts at {span.origin:g}. "
                "Measure time from birth or from entry, or use ms.Gompertz()."
            )
        return self


def _ascending(name: str, values: Any, least: int) -> tuple[float, ...]:
    check_length(name, values, MOST_CUTS)
    given = list(np.ravel(np.asarray(values, dtype=object)))
    if len(given) < least or not all(is_number(each) and np.isfinite(each) for each in given):
        numbers = "number" if least == 1 else "numbers"
        raise ValueError(f"{name} must be at least {least} finite {numbers}; got {values!r}.")
    if any(left >= right for left, right in pairwise(given)):
        raise ValueError(f"{name} must ascend, with no repeats; got {listing(given, 12)}.")
    return tuple(float(each) for each in given)


@storable
@dataclass(frozen=True)
class AgePower(Baseline):
    """A rate of ``r * t**power`` at time ``t``: a Weibull hazard, and Chan's model.

    ``r`` is the rate that the block's formula gives. Time must not be negative.

    Parameters
    ----------
    power : float, optional
        Holds the power at this value. By default it is estimated, as the block's parameter ``power``.
    """

    power: float | None = None
    needs_positive_time = True

    def __post_init__(self) -> None:
        if self.power is not None and not (is_number(self.power) and np.isfinite(self.power)):
            raise ValueError(f"power must be a finite number, or None to estimate it; got {self.power!r}.")

    @property
    def names(self) -> list[str]:
        return ["power"] if self.power is None else []

    def log_curve(self, time: Floats, shape: Floats) -> tuple[Floats, Floats]:
        log_time = np.log(time)
        power = shape[0] if self.power is None else self.power
        return power * log_time, log_time[None][: len(shape)]

    def bind(self, block: str, span: Span, event_times: Floats, freq_weights: Ints) -> Baseline:
        if self.power is not None and self.power <= -1 and span.origin == 0:
            raise ValueError(f"{self!r} on {block} has an infinite integral from time 0. Use a power above -1.")
        return super().bind(block, span, event_times, freq_weights)


@storable
@dataclass(frozen=True)
class Gompertz(Baseline):
    """A rate of ``r * exp(slope * t)`` at time ``t``.

    ``r`` is the rate that the block's formula gives, and ``slope`` is estimated.
    """

    @property
    def names(self) -> list[str]:
        return ["slope"]

    def log_curve(self, time: Floats, shape: Floats) -> tuple[Floats, Floats]:
        return shape[0] * time, time[None]


@storable
@dataclass(frozen=True)
class Piecewise(Baseline):
    """A rate that is constant between cuts: ``r`` before the first, and ``r * exp(log_ratio[a])`` in ``(a, b]``.

    ``r`` is the rate that the block's formula gives, and each ``log_ratio`` is estimated. An event exactly on a cut
    has the earlier rate, under which it was at risk. As a screening model's ``sojourn``, it counts time from onset.

    Parameters
    ----------
    cuts : sequence of float
        The times at which the rate changes: ascending, and strictly inside the follow-up.
    effects : str, optional
        In a ``MultiStateModel``, a formula for the log ratio, so that these covariates' effects change at the cuts
        too. Each later period then has a block, such as ``1->2 after 50``, in place of its ``log_ratio``.

    Examples
    --------
    A model given ``baseline={"onset": by_decade}`` gains a parameter of onset for each cut.

    >>> import msscreen as ms
    >>> by_decade = ms.Piecewise([50, 60])
    >>> by_decade.names
    ['log_ratio[50]', 'log_ratio[60]']
    """

    cuts: Sequence[float]
    effects: str | None = field(default=None, kw_only=True)
    stepwise = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "cuts", _ascending("cuts", self.cuts, 1))

    def __repr__(self) -> str:
        effects = f", effects={self.effects!r}" if self.effects else ""
        return f"Piecewise(cuts={self.cuts!r}{effects})"

    @property
    def names(self) -> list[str]:
        return [] if self.effects else [f"log_ratio[{cut:.12g}]" for cut in self.cuts]

    @property
    def term(self) -> str:
        return "log_ratio"

    @property
    def breaks(self) -> tuple[float, ...]:
        return tuple(self.cuts)

    def log_curve(self, time: Floats, shape: Floats) -> tuple[Floats, Floats]:
        period = np.searchsorted(self.cuts, time, side="right")
        later = (period == np.arange(1, len(shape) + 1)[:, None]).astype(np.float64)
        return np.append(0.0, shape)[np.minimum(period, len(shape))], later

    def bind(self, block: str, span: Span, event_times: Floats, freq_weights: Ints) -> Baseline:
        if self.cuts[-1] >= span.last - 1e-10 * abs(span.last):  # a change of unit may round the two differently
            cut = self.cuts[-1]
            side = "after"
        elif self.cuts[0] <= span.origin + 1e-10 * abs(span.origin):
            cut = self.cuts[0]
            side = "before"
        else:
            return self
        raise ValueError(
            f"The cut at {cut:g} on {block} has no follow-up {side} it. "
            f"Keep the cuts strictly between {span.origin:g} and {span.last:g}."
        )


@storable
@dataclass(frozen=True)
class Spline(Baseline):
    """A rate of ``r * exp(s(t))`` at time ``t``, with ``s`` a natural cubic spline.

    ``r`` is the rate that the block's formula gives. ``s`` is 0 at its first knot and linear beyond its knots. The
    parameter ``spline[k]`` is ``s`` at knot ``k``, counting from 0.

    Parameters
    ----------
    df : int, default 3
        The number of parameters, which is one less than the number of knots.
    knots : sequence of float, optional
        All of them, the two outer ones included. They then decide ``df``. By default ``df + 1`` knots stand at even
        quantiles, from 5% to 95%, of the times of events.
    """

    df: int = 3
    knots: Sequence[float] | None = None

    def __post_init__(self) -> None:
        check_count("df", self.df, most=MOST_CUTS - 1)
        object.__setattr__(self, "df", int(self.df))
        if self.knots is not None:
            knots = _ascending("knots (the two outer ones included)", self.knots, 2)
            if self.df not in (3, len(knots) - 1):
                raise ValueError(f"{len(knots)} knots give df={len(knots) - 1}, not {self.df}. Give one or the other.")
            object.__setattr__(self, "knots", knots)
            object.__setattr__(self, "df", len(knots) - 1)

    @property
    def names(self) -> list[str]:
        return [f"spline[{number}]" for number in range(1, self.df + 1)]

    @property
    def term(self) -> str:
        return "spline"

    @property
    def breaks(self) -> tuple[float, ...]:
        return tuple(self.knots or ())

    def log_curve(self, time: Floats, shape: Floats) -> tuple[Floats, Floats]:
        knots = self.breaks
        cardinal = CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")
        inside = np.clip(time, knots[0], knots[-1])
        basis = (cardinal(inside) + cardinal(inside, 1) * (time - inside)[:, None]).T
        return np.einsum("i,ij->j", shape, basis), basis

    def bind(self, block: str, span: Span, event_times: Floats, freq_weights: Ints) -> Baseline:
        if self.knots is not None:
            if self.knots[-2] >= span.last or self.knots[1] <= span.origin:
                raise ValueError(
                    f"The knots {listing(self.knots, 12)} on {block} leave a stretch with no follow-up. "
                    f"Keep them between {span.origin:g} and {span.last:g}."
                )
            return self
        shares = np.linspace(0.05, 0.95, self.df + 1)
        knots = repeated_quantiles(event_times, freq_weights, shares) if len(event_times) else np.zeros(2)
        if (np.diff(knots) <= 0).any():  # few or tied events
            knots = np.linspace(span.first, span.last, self.df + 1)
        return Spline(self.df, knots.tolist())


@storable
@dataclass(frozen=True)
class LogNormal(Baseline):
    """A rate of ``r`` times the log-normal density at time ``t``, which is Wu's onset curve::

        r * exp(-(log(t) - mu)**2 / (2 * sigma**2)) / (t * sigma * sqrt(2 * pi))

    ``r`` is what the block's formula gives, and ``mu`` and ``sigma`` are estimated. Time must not be negative.
    """

    needs_positive_time = True
    log_linear = False
    positive = ("sigma",)

    @property
    def names(self) -> list[str]:
        return ["mu", "sigma"]

    def start(self, span: Span) -> Floats:
        return np.array([np.log(span.last), 0.5 if span.first > span.last / 4 else 1.5])

    def log_curve(self, time: Floats, shape: Floats) -> tuple[Floats, Floats]:
        mu, sigma = shape
        z = (np.log(time) - mu) / sigma
        return -z * z / 2 - np.log(time * sigma * np.sqrt(2 * np.pi)), np.array([z / sigma, (z * z - 1) / sigma])
