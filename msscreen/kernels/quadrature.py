"""Where the onset integral puts its nodes.

Each gap between rows is cut into panels, from its end backwards. A panel may be as wide as its distance from the end
of the history, since a cancer that began long ago counts for little. Narrow panels get fewer Gauss nodes. A panel
that touches a singularity (sojourn 0, or age 0) gets a rule that crowds its nodes there. A sojourn that hardly varies
needs narrow panels, but only at the distances where its survival function falls.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from msscreen._common import Floats, Ints
from msscreen.kernels.runtime import helper

_MOST_GAUSS = 24
_SOFT = _MOST_GAUSS + 1  # the rule for a bounded singularity
_HARD = _MOST_GAUSS + 2  # the rule for an unbounded one


class Mesh(NamedTuple):
    width: float  # of a panel at the end of the history
    spread: float  # a panel's width, as a multiple of its distance from there
    nearness: float  # the distance past a test at which growing sensitivity has its pole; else infinite
    fall_begins: float  # the distances between which the sojourn's survival function falls from 1 to 0
    fall_ends: float
    widening: float  # of the panels outside them
    extra_nodes: int
    singular_sojourn: bool
    singular_origin: bool
    breaks: Floats  # ascending times at which a hazard is not smooth
    nodes: Floats  # (rules, most nodes), within (0, 1)
    weights: Floats
    sizes: Ints  # (rules,)


@cache
def gauss(count: int) -> tuple[Floats, Floats]:
    """The nodes and weights of the Gauss-Legendre rule on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


@cache
def crowded(level: int) -> tuple[Floats, Floats]:
    """A rule on (0, 1) for a function that is bounded, but not smooth, at 0."""
    nodes, weights = gauss(10 + 4 * level)
    return nodes**4, 4 * nodes**3 * weights


@cache
def rules(level: int) -> tuple[Floats, Floats, Ints]:
    """The nodes, weights (rules, most nodes) and sizes of Gauss's rules, the ``crowded`` one, and tanh-sinh."""
    step = 0.25 / (1 + level / 2)
    grid = np.arange(-5.0, 3.0, step)
    logit = np.pi * np.sinh(grid)
    tanh_sinh = special.expit(logit), step * np.pi * np.cosh(grid) * special.expit(logit) * special.expit(-logit)
    every = [*(gauss(max(count, 1)) for count in range(_MOST_GAUSS + 1)), crowded(level), tanh_sinh]
    count = np.array([len(nodes) for nodes, _ in every], dtype=np.int64)
    padded = np.zeros((2, len(every), count.max()))
    for number, rule in enumerate(every):
        padded[:, number, : count[number]] = rule
    return padded[0], padded[1], count


@helper
def next_panel(
    mesh: Mesh, begin: float, end: float, done: float, beyond: float, density: bool
) -> tuple[float, int, bool]:
    """The panel that starts ``done`` before the end of a gap, which itself ends ``beyond`` before the history does.

    Returns how far before the end it reaches, its rule, and whether that rule's nodes count from time 0.
    """
    distance = done + beyond
    right = end - done
    before_fall = not density and mesh.fall_begins - beyond > done
    widening = mesh.widening if before_fall or (not density and distance >= mesh.fall_ends) else 1.0
    width = mesh.width * widening
    spread = mesh.spread * widening
    allowed = min(max(width, spread * distance), spread * (done + mesh.nearness))
    at_pole = mesh.singular_sojourn and distance == 0.0
    if at_pole:
        allowed = min(allowed, width / 3)
    elif mesh.singular_sojourn:
        allowed = min(allowed, spread * distance)
    reach = min(done + allowed, end - begin)
    if before_fall:
        reach = min(reach, mesh.fall_begins - beyond)
    for each in range(len(mesh.breaks) - 1, -1, -1):
        if end - mesh.breaks[each] > done:
            reach = min(reach, end - mesh.breaks[each])
            break
    if mesh.singular_origin:
        if begin == 0.0 and reach == end and not at_pole and (not mesh.singular_sojourn or right <= distance):
            return reach, _HARD, True
        if done + right / 2 > done:
            allowed = min(allowed, right / 2)
            reach = min(reach, done + allowed)
    if at_pole:
        return reach, _HARD if density else _SOFT, False
    fill = (reach - done) / allowed
    if fill > 0.5:
        count = 5
    elif fill > 0.2:
        count = 4
    elif fill > 0.02:
        count = 3
    else:
        count = 2
    return reach, min(count + mesh.extra_nodes, _MOST_GAUSS), False
