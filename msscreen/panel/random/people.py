"""Random effects in a table: those of the levels that ``at`` names, or the mean over all that they might be.

An effect moves its block's linear predictor just as the intercept does. So any quantity has it once the parameters are
shifted.
"""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

from msscreen._common import Floats, Ints, listing
from msscreen.base.averages import Shifts
from msscreen.data.columns import distinct_rows
from msscreen.formula.blocks import Layout
from msscreen.inference.quantity import NUDGE, Quantity
from msscreen.panel.random.effects import Effects
from msscreen.panel.random.levels import labelled_levels
from msscreen.panel.random.marginal import normal_rule

_NODES = {1: 21, 2: 9, 3: 5}  # on each block, by how many blocks have effects; otherwise 3
_MOST_NAMED = 100  # combinations of levels, where each needs the whole table worked out again


def grouping_columns(layout: Layout) -> list[str]:
    return list(dict.fromkeys(name for term in layout.random for name in term.grouping))


def named_terms(layout: Layout, columns: Iterable[str]) -> list[int]:
    """The random terms whose levels these columns name. Each column must help to name one."""
    terms = [number for number, term in enumerate(layout.random) if set(term.grouping) <= set(columns)]
    used = {name for number in terms for name in layout.random[number].grouping}
    used |= {name for block in layout.blocks.values() for name in block.variables}
    for term in layout.random:
        if idle := set(term.grouping).intersection(columns) - used:
            raise ValueError(f"at names {listing(idle)}, but the levels are those of {term.factor!r}. Give each part.")
    return terms


def integrating(layout: Layout, known: Iterable[int] = (), most: int = _NODES[1]) -> Shifts | None:
    """The shifts of the parameters over which a mean integrates every random term but those that are ``known``.

    The effects on one block add up to one normal effect, which gets at ``most`` so many nodes.
    """
    left = [(number, term.block) for number, term in enumerate(layout.random) if number not in known]
    blocks = list(dict.fromkeys(block for _, block in left))
    if not blocks:
        return None
    members = np.zeros((len(blocks), len(layout.random)))
    for number, block in left:
        members[blocks.index(block), number] = 1.0
    nodes, weights = normal_rule(min(_NODES.get(len(blocks), 3), most))
    grid = np.array(list(product(range(len(nodes)), repeat=len(blocks))))
    directions = np.array([layout.level_direction(block) for block in blocks])

    def shifted(node: int, params: Floats) -> Floats:
        sds = np.sqrt(params[..., layout.sds] ** 2 @ members.T)
        return np.asarray(params + sds * nodes[grid[node]] @ directions)

    return Shifts(shifted, weights[grid].prod(axis=1))


def at_levels(
    quantity: Quantity, levels: pd.DataFrame, layout: Layout, effects: Effects, params: Floats, covariance: Floats
) -> Quantity:
    """A quantity whose numbers come person by person, with the effects of each one's ``levels``.

    An effect follows the coefficients, as when a higher intercept lowers it. The rest of its error is an outside one.
    ``covariance`` is that of the standard deviations.
    """
    terms = named_terms(layout, levels.columns)
    if not terms:
        return quantity
    places = np.column_stack([_places(effects, layout, levels, number) for number in terms])
    kind, first = distinct_rows(list(places.T), len(places))
    places = places[first]
    directions = np.array([layout.level_direction(layout.random[number].block) for number in terms])
    following = np.where(layout.positive, 0.0, effects.slopes[places])  # (kinds, terms, parameters)
    anchors = effects.modes[places] - following @ params

    one, other = (each.ravel() for each in np.broadcast_arrays(places[:, :, None], places[:, None, :]))
    by_sd = effects.slopes[places][:, :, layout.sds]
    errors = effects.covariance(one, other).reshape(*places.shape, -1) + by_sd @ covariance @ by_sd.transpose(0, 2, 1)
    sizes, axes = np.linalg.eigh(errors)
    nudges = NUDGE * (axes * np.sqrt(np.maximum(sizes, 0.0))[:, None, :]).transpose(2, 0, 1)

    def numbers(function: Callable[[Floats], Floats], nudge: Floats | float, params: Floats) -> Floats:
        shifts = (anchors + nudge + following @ params) @ directions
        by_kind = (np.reshape(function(params + shift), (len(kind), -1)) for shift in shifts)
        found = next(by_kind).copy()
        for number, each in enumerate(by_kind, 1):
            found[kind == number] = each[kind == number]
        return found.ravel()

    if quantity.rows is None:
        if len(places) > _MOST_NAMED:
            raise ValueError(
                f"at names {len(places):,} levels of the random effects; the limit for this table is {_MOST_NAMED}. "
                "Ask for fewer at once."
            )
        nudged = [partial(numbers, quantity.function, nudge) for nudge in nudges]
        nudged += [partial(numbers, function, 0.0) for function in quantity.nudged]
        return Quantity(partial(numbers, quantity.function, 0.0), quantity.scale, nudged=nudged)

    own = np.repeat(kind, len(quantity.rows) // len(kind))
    loadings = quantity.rows @ directions.T
    rows = quantity.rows + np.einsum("nt,ntp->np", loadings, following[own])

    def linear(nudge: Floats | float) -> Quantity:
        return Quantity.linear(
            rows, quantity.offset + (loadings * (anchors + nudge)[own]).sum(axis=1), quantity.scale, layout.positive
        )

    return linear(0.0)._replace(nudged=[linear(nudge).function for nudge in nudges])


def _places(effects: Effects, layout: Layout, levels: pd.DataFrame, number: int) -> Ints:
    """Where each person's level of one term stands among the effects."""
    term = layout.random[number]
    labels, of_row = labelled_levels(levels[list(term.grouping)])
    return np.asarray(effects.places(number, term, labels)[of_row])
