"""How an intensity varies with time.

A baseline gives its log and that log's derivatives. The models integrate it numerically, so nothing else is needed.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from msscreen._common import Floats, check_count, is_number, listing
from msscreen._storage import storable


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

    @property
    @abstractmethod
    def names(self) -> list[str]:
        """Its parameters."""

    @abstractmethod
    def log_curve(self, time: Floats, shape: Floats) -> tuple[Floats, Floats]:
        """Its log (times,), and the derivatives of that log (parameters, times)."""

    @property
    def breaks(self) -> tuple[float, ...]:
        """Times at which it is not smooth."""
        return ()

    def start(self, span: Span) -> Floats:
        return np.zeros(len(self.names))

    def bind(self, block: str, span: Span, event_times: Floats) -> "Baseline":
        """Check it against the data's times, and settle whatever depends on them."""
        if self.needs_positive_time and span.origin < 0:
            raise ValueError(
                f"{self!r} on {block} is undefined at negative times, but the process starts at {span.origin:g}. "
                "Measure time from birth or from entry, or use ms.Gompertz()."
            )
        return self


def _ascending(name: str, values: Any, least: int) -> tuple[float, ...]:
    given = list(np.ravel(np.asarray(values, dtype=object)))
    if len(given) < least or not all(is_number(each) and np.isfinite(each) for each in given):
        raise ValueError(f"{name} must be at least {least} finite number{'s' * (least > 1)}; got {values!r}.")
    if any(left >= right for left, right in pairwise(given)):
        raise ValueError(f"{name} must ascend, with no repeats; got {listing(given, 12)}.")
    return tuple(float(each) for each in given)


@storable
@dataclass(frozen=True)
class AgePower(Baseline):
    """``r * t**power``: a Weibull hazard, and Chan's model. A number fixes the power."""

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
        return (shape[0] if self.power is None else self.power) * log_time, log_time[None][: len(shape)]

    def bind(self, block: str, span: Span, event_times: Floats) -> Baseline:
        if self.power is not None and self.power <= -1 and span.origin == 0:
            raise ValueError(f"{self!r} on {block} has an infinite integral from time 0. Use a power above -1.")
        return super().bind(block, span, event_times)


@storable
@dataclass(frozen=True)
class Gompertz(Baseline):
    """``r * exp(slope * t)``."""

    @property
    def names(self) -> list[str]:
        return ["slope"]

    def log_curve(self, time: Floats, shape: Floats) -> tuple[Floats, Floats]:
        return shape[0] * time, time[None]


@storable
@dataclass(frozen=True)
class Piecewise(Baseline):
    """``r`` before the first cut, and ``r`` times a free ratio in each later period ``[a, b)``."""

    cuts: Sequence[float]
    stepwise = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "cuts", _ascending("cuts", self.cuts, 1))

    @property
    def names(self) -> list[str]:
        return [f"log_ratio[{cut:.12g}]" for cut in self.cuts]

    @property
    def breaks(self) -> tuple[float, ...]:
        return tuple(self.cuts)

    def log_curve(self, time: Floats, shape: Floats) -> tuple[Floats, Floats]:
        period = np.searchsorted(self.cuts, time, side="right")
        return np.append(0.0, shape)[period], (period == np.arange(1, len(shape) + 1)[:, None]).astype(np.float64)

    def bind(self, block: str, span: Span, event_times: Floats) -> Baseline:
        for side, outside in (("after", self.cuts[-1] >= span.last), ("before", self.cuts[0] <= span.origin)):
            if outside:
                raise ValueError(
                    f"The cut at {self.cuts[-1 if side == 'after' else 0]:g} on {block} has no follow-up {side} it. "
                    f"Keep the cuts strictly between {span.origin:g} and {span.last:g}."
                )
        return self


@storable
@dataclass(frozen=True)
class Spline(Baseline):
    """``r * exp(s(t))``, with ``s`` a natural cubic spline that is 0 at its first knot and linear beyond its knots.

    ``knots`` lists all of them, the two outer ones included, and then decides ``df``. By default ``df + 1`` knots
    stand at even quantiles, from 5% to 95%, of the times of events. ``spline[k]`` is ``s`` at knot ``k``, from 0.
    """

    df: int = 3
    knots: Sequence[float] | None = None

    def __post_init__(self) -> None:
        check_count("df", self.df)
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
    def breaks(self) -> tuple[float, ...]:
        return tuple(self.knots or ())

    def log_curve(self, time: Floats, shape: Floats) -> tuple[Floats, Floats]:
        knots = self.breaks
        cardinal = CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")
        inside = np.clip(time, knots[0], knots[-1])
        basis = (cardinal(inside) + cardinal(inside, 1) * (time - inside)[:, None]).T
        return np.einsum("i,ij->j", shape, basis), basis

    def bind(self, block: str, span: Span, event_times: Floats) -> Baseline:
        if self.knots is not None:
            if self.knots[-2] >= span.last or self.knots[1] <= span.origin:
                raise ValueError(
                    f"The knots {listing(self.knots, 12)} on {block} leave a stretch with no follow-up. "
                    f"Keep them between {span.origin:g} and {span.last:g}."
                )
            return self
        knots = np.quantile(event_times, np.linspace(0.05, 0.95, self.df + 1)) if len(event_times) else np.zeros(2)
        if (np.diff(knots) <= 0).any():  # few or tied events
            knots = np.linspace(span.first, span.last, self.df + 1)
        return Spline(self.df, knots.tolist())


@storable
@dataclass(frozen=True)
class LogNormal(Baseline):
    """``r`` times the log-normal density at ``t``: Wu's onset curve."""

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
