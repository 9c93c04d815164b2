"""How a multi-state model reads a table of recorded states, flags and markers."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import Bools, Ints, is_number, listing
from msscreen._messages import Message
from msscreen.data import columns
from msscreen.data.histories import Histories
from msscreen.multistate.graph import StateGraph
from msscreen.multistate.rows import flag, warn_of_mixed_ties
from msscreen.panel.scheme import Scheme
from msscreen.panel.subjects import Plan, filled


class MultiStateScheme(Scheme[StateGraph]):
    @property
    def labels(self) -> list[str]:
        return [str(each) for each in (*self.setup.states * 2, "any", "transient", *self.setup.censor)]

    @property
    def rank(self) -> Ints:
        return np.append(self.setup.timed, False).astype(np.int64)

    @property
    def also_seen(self) -> list[Any]:
        return [marker.column for marker in self.setup.markers]

    def encode(self, outcome: pd.Series) -> Ints:
        graph = self.setup
        fix = f"The transitions have the states {listing(graph.states, 20)}. Add its transitions, or list it in censor."
        return columns.encode(outcome, graph.codes, "state", fix)

    def marks(self, histories: Histories) -> Ints:
        marks = super().marks(histories)
        for marker in self.setup.markers:
            values = np.nan_to_num(marker.read(histories).value + 0.0, nan=np.inf)
            marks = marks + (pd.util.hash_array(values) >> 8).astype(np.int64)
        return marks

    def flag_reads(self, histories: Histories) -> dict[Hashable, Bools]:
        graph = self.setup
        later = np.ones(len(histories.time), dtype=bool)
        later[histories.first] = False
        reads = {} if isinstance(graph.continuous, bool) else {graph.continuous: later}
        if graph.known is not None:
            read = (histories.record < graph.size) & ~np.isin(histories.record, graph.exact)
            reads[graph.known] = reads.get(graph.known, False) | read
        for marker in graph.markers:
            if marker.trials is not None and not is_number(marker.trials):
                taken = columns.column(histories.frame, marker.column, "markers").notna().to_numpy()
                reads[marker.trials] = reads.get(marker.trials, False) | taken
        return reads

    def finish_rows(self, histories: Histories) -> tuple[Histories, Bools | None]:
        graph = self.setup
        record = histories.record
        vague = record[histories.first] >= 2 * graph.size
        if graph.initial == "conditional" and vague.any():
            raise ValueError(
                Message.of(
                    "The first row is a censor code for {subjects}, but the likelihood conditions on that row's state. "
                    "Remove those rows, or give initial.",
                    subjects=histories.named(vague),
                )
            )
        record = record + graph.size * (flag(histories, graph.known, "known") & (record < graph.size))
        continuous = flag(histories, graph.continuous, "continuous")
        continuous[histories.first] = False
        warn_of_mixed_ties(histories, continuous, graph)
        return replace(histories, record=record.astype(np.int16)), continuous if continuous.any() else None

    def plans(self, histories: Histories) -> dict[str, Plan]:
        graph = self.setup
        record = histories.record
        first = np.zeros(len(record), dtype=bool)
        first[histories.first] = True
        jumps = flag(histories, graph.continuous, "continuous") | graph.timed[record]
        during = np.append(((histories.gap > 0) | jumps)[1:] & ~first[1:], False)
        plans = dict.fromkeys(graph.rate_blocks, Plan(True, during if graph.origin is None else during | first))
        ratio = plans[graph.rate_blocks[0]]._replace(is_rate=False, link="log", lasting=True)
        plans |= dict.fromkeys(graph.ratio_blocks, ratio)
        doubtful = np.asarray(graph.allows[:, [truth for truth, _ in graph.errors]].any(axis=1))
        fallible = (record < graph.size) & doubtful[record] & ~flag(histories, graph.known, "known")
        for name, (truth, _) in graph.chance_blocks.items():
            if truth == graph.size:
                plans[name] = Plan(False, first)
            else:  # rows that this state cannot explain may lack values, but count towards the covariates' means
                plans[name] = Plan(
                    False, fallible & (graph.allows[record, truth] | filled(self.recipe, histories, name))
                )
        for marker in graph.markers:
            family = marker.family
            taken = marker.read(histories).taken
            plan = Plan(False, taken, "sd" if family.has_spread else None, link=family.link, unit=marker.unit)
            plans |= {name: plan for blocks in marker.blocks.values() for name in blocks}
        return plans

    def event_rows(self, histories: Histories, block: str) -> Bools:
        target = self.setup.moves[self.setup.rate_blocks.index(block)][1]
        arrived: Bools = (histories.record % self.setup.size == target) & (histories.record < 2 * self.setup.size)
        return np.asarray(arrived & ~np.roll(arrived, 1) & (histories.gap > 0))
