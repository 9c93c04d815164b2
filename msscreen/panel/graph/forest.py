"""Chains of links, merged into a forest and laid out in blocks for the forward algorithm.

This is the one place that decides what histories share. Links with one parent, and the same rates, times and
observation, become one node. A history restarts from a root wherever its state is known, so regular waves come down
to a few nodes, and the years before entry are walked once for each set of rates. Siblings that differ only in the
length of their gap go most of the way together.
"""

from typing import NamedTuple

import numpy as np

from msscreen._common import Floats, Ints
from msscreen.data.histories import runs, starts
from msscreen.kernels import forward
from msscreen.kernels.lanes import LANES

_PER_RUNG = 64  # siblings that set out from one shared length of gap
_LEAST_SIBLINGS = 8


class Links(NamedTuple):
    """Stretches of time, each followed by an observation. The same fields describe nodes."""

    kind: Ints
    begin: Floats
    end: Floats
    steps: Ints  # at the coarsest resolution; 0 if one piece is exact
    rates: Ints  # rows of the kernel's tables
    seen: Ints  # 0 if nothing is
    wanted: Ints

    def take(self, which: Ints) -> "Links":
        return Links._make(field[which] for field in self)


class Forest(NamedTuple):
    """Nodes in blocks, parents before children. Spare lanes repeat a node, and nothing refers to them."""

    nodes: Ints  # (blocks, 4, lanes), as the kernel reads them; the first blocks hold the roots
    begin: Floats  # (blocks, lanes)
    end: Floats
    blocks: Ints  # (blocks after the roots', 3), as the kernel reads them, but with steps in place of pieces
    inner: int  # the number of those before the leaves'

    def at_level(self, level: int) -> Ints:
        """The blocks with their pieces, when steps are halved ``level`` times."""
        blocks = self.blocks.copy()
        least = blocks[:, forward.KIND] != forward.STILL
        blocks[:, forward.PIECES] = np.maximum(blocks[:, forward.PIECES] << (level + 1), least)
        return blocks


def grow(links: Links, root: Ints, roots: int, share: bool) -> tuple[Forest, Ints]:
    """The forest, and each link's node. A link follows the one before it, unless it names one of the ``roots``."""
    count = len(root)
    if share:
        small = (links.wanted.astype(np.int64) << 32 | links.rates) << 2 | links.kind
        keys = np.array([links.begin.view(np.int64), links.end.view(np.int64), small, links.steps << 32 | links.seen])
        node = np.empty(count, dtype=np.int64)
        found = np.zeros((3, roots + count), dtype=np.int64)
        size = forward.merge(root, keys, roots, np.zeros(2 << count.bit_length(), dtype=np.int32), node, found)
        link, parent, depth = found[:, roots:size]
        links, parent, depth = _add_rungs(links.take(link), parent, depth, roots)
    else:
        node = roots + np.arange(count)
        parent = np.where(root >= 0, root, node - 1)
        depth = node - np.maximum.accumulate(np.where(root >= 0, node, 0))
    forest, place = _lay_out(links, parent, depth, roots)
    return forest, place[node]


def _add_rungs(nodes: Links, parent: Ints, depth: Ints, roots: int) -> tuple[Links, Ints, Ints]:
    """Give runs of siblings, in order of length, a new parent that goes as far as the shortest of them.

    What is left of each gap then needs few terms of the series, however fast the rates are.
    """
    free = np.flatnonzero((nodes.kind == forward.FLOW) & (nodes.steps == 0))
    free = free[np.bincount(parent[free])[parent[free]] >= _LEAST_SIBLINGS]
    family = np.array([nodes.begin.view(np.int64)[free], nodes.wanted[free], nodes.rates[free], parent[free]])
    number = np.empty(len(free), dtype=np.int64)
    found = np.zeros((3, len(free) + 1), dtype=np.int64)
    table = np.zeros(2 << len(free).bit_length(), dtype=np.int32)
    forward.merge(np.zeros(len(free), dtype=np.int64), family, 1, table, number, found)
    sizes = np.bincount(number)
    sizes[sizes < 2 * _LEAST_SIBLINGS] = 0
    free = free[sizes[number] > 0]
    number = number[sizes[number] > 0]
    by_length = np.argsort(nodes.end[free])
    free = free[by_length[np.argsort(number[by_length], kind="stable")]]
    leads = runs(np.zeros_like(sizes), sizes) % _PER_RUNG == 0
    leader = free[leads]
    rung = np.cumsum(leads) - 1

    rungs = nodes.take(leader)._replace(seen=np.zeros(len(leader), dtype=np.int64))
    grown = Links._make(np.concatenate(pair) for pair in zip(nodes, rungs, strict=True))
    grown.begin[free] = rungs.end[rung]
    new_parent = np.concatenate([parent, parent[leader]])
    new_parent[free] = roots + len(parent) + rung
    return grown, new_parent, np.concatenate([2 * depth, 2 * depth[leader] - 1])


def _lay_out(nodes: Links, parent: Ints, depth: Ints, roots: int) -> tuple[Forest, Ints]:
    """Sort nodes into blocks of one depth, kind and number of steps. Also returns each node's new place."""
    count = len(parent)
    leaf = np.ones(roots + count, dtype=bool)
    leaf[parent] = False
    leaf = leaf[roots:]
    depth = np.where(leaf, depth.max(initial=0) + 1, depth)
    key = (depth * (forward.STILL + 1) + nodes.kind) * (nodes.steps.max(initial=0) + 1) + nodes.steps
    # Neighbours in time often have the very same exposures. Otherwise, a block's longest gap sets its number of terms.
    octave = np.frexp(nodes.end - nodes.begin)[1].astype(np.int16)
    order = np.argsort(nodes.end if nodes.steps.any() else octave, kind="stable")
    short = key.astype(np.min_scalar_type(key.max(initial=0)))  # which sorts by radix
    order = order[np.argsort(short[order], kind="stable")]
    heads = np.flatnonzero(np.diff(key[order], prepend=-1))
    sizes = np.diff(heads, append=count)
    blocks = -(sizes // -LANES)
    skipped = -(roots // -LANES)
    place = np.arange(roots + count)
    place[roots + order] = runs(LANES * (skipped + starts(blocks)[:-1]), sizes)
    within = np.minimum(runs(heads, blocks * LANES), np.repeat(heads + sizes - 1, blocks * LANES))
    which = order[within].reshape(-1, LANES)

    table = np.zeros((skipped + len(which), 4, LANES), dtype=np.uint32)
    for column, values in enumerate((place[parent], nodes.rates, nodes.seen, nodes.wanted)):
        table[skipped:, column] = values[which]
    begin, end = (np.vstack([np.zeros((skipped, LANES)), times[which]]) for times in (nodes.begin, nodes.end))
    first = which[:, 0]
    listed = np.column_stack([skipped + np.arange(len(first)), nodes.kind[first], nodes.steps[first]])
    return Forest(table, begin, end, listed.astype(np.int64), int((~leaf[first]).sum())), place
