"""Survival from the cancer as a fit has it: ``exp(-rate * t**shape)``, ``t`` years after the cancer surfaces."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from msscreen._common import Floats
from msscreen.kernels.quadrature import gauss

_NODES = 48
_CROWDING = 4  # nodes crowd towards diagnosis by this power, since a Weibull is not smooth there


@dataclass(frozen=True)
class FittedSurvival:
    """One person's fitted survival, at some draws of the parameters."""

    label: str
    objections: Sequence[str]  # why it cannot stand for a whole life
    by_age: bool  # whether the age at diagnosis changes it
    # From ages at diagnosis, whether a screen made it, and draws; by stage: the log rate (ages or 1, draws) and shape.
    weibulls: Callable[[Floats, bool, Floats | None], Sequence[tuple[Floats, Floats]]]
    draws: Floats | None = None

    def at(self, draws: Floats | None) -> Self:
        """Itself in each draw, or else at the estimates."""
        return replace(self, draws=draws)

    def prospects(
        self, alive: Callable[[Floats], Floats], end: float, ages: Floats, found_at: float | None = None
    ) -> tuple[Floats, Floats]:
        """By stage, for cancers that surface at these ages: the deaths from them, and the years lived afterwards.

        With ``S`` the chance of escaping other deaths, and ``G = exp(-H)`` that of escaping this one, they are the
        integrals over ``t`` of ``S(age + t) G(t) dH(t)`` and of ``S(age + t) G(t) dt``.
        """
        surfacing = ages.ravel()
        diagnosed = surfacing if found_at is None else np.array([found_at])
        left = np.maximum(end - surfacing, 1e-12)[:, None]
        nodes, weights = gauss(_NODES)
        since = left * nodes**_CROWDING
        log_widths = _CROWDING * weights / nodes  # dt / t
        spared = alive(surfacing[:, None] + since)
        dying = []
        living = []
        for log_rate, shape in self.weibulls(diagnosed, found_at is not None, self.draws):
            log_cumulative = (log_rate[:, None] + shape * np.log(since)[..., None]).clip(-600.0, 6.0)
            cumulative = np.exp(log_cumulative)
            escaped = np.exp(-cumulative)
            # The deaths are shared out so that their total is exact, however early they come.
            shares = log_widths[:, None] * cumulative * escaped
            total = -np.expm1(-np.exp(np.minimum(log_rate + shape * np.log(left), 6.0)))
            deaths = total * (shares * spared).sum(axis=1) / shares.sum(axis=1)
            years = ((log_widths * since)[..., None] * spared * escaped).sum(axis=1)
            dying.append(deaths.reshape(*ages.shape, -1))
            living.append(years.reshape(*ages.shape, -1))
        return np.array(np.broadcast_arrays(*dying)), np.array(np.broadcast_arrays(*living))
