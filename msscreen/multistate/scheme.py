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
from msscreen.formula.formula import Fixed
from msscreen.multistate import plausibility
from msscreen.multistate.graph import StateGraph
from msscreen.multistate.holes import check_holes
from msscreen.multistate.rows import flag, only, warn_of_mixed_ties
from msscreen.panel.scheme import Scheme
from msscreen.panel.subjects import Plan, Subjects, filled, variables_of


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
        codes = graph.codes
        if self.recipe.missing == "drop":  # a record that it set aside is simulated under one of these labels
            codes = {"any": graph.any_state, "transient": graph.any_transient} | codes
        return columns.encode(outcome, codes, "state", fix)

    def usable_rows(self, histories: Histories) -> Bools:
        graph = self.setup
        holes = histories.incomplete
        check_holes(self.recipe, histories, self.people_on_rows(histories))
        # Within continuous observation a row cannot be skipped, since the state may have changed there.
        watched = flag(histories, graph.continuous, "continuous")
        next_watched = np.append(watched[1:], False)
        next_watched[histories.last] = False
        breaks = holes & (watched | next_watched) & histories.after(~holes)
        kept = ~holes & ~histories.after(breaks)
        absorbed = only(graph, ~graph.transient)[histories.record]
        entry_lost = histories.any_row(kept & ~histories.after(kept) & absorbed) & histories.any_row(holes)
        if graph.initial == "shares":  # which are those at her first row, and not at a later one
            entry_lost |= holes[histories.first]
        return np.asarray(kept & ~entry_lost[histories.subject])

    def unscored(self, histories: Histories, name: Hashable, rows: Bools) -> Histories:
        """A marker goes unread, and a record that may be wrong says only that it was one of those that may be."""
        graph = self.setup
        for marker in graph.markers:
            blocks = [block for blocks in marker.blocks.values() for block in blocks]
            if name == marker.trials or any(name in variables_of(self.recipe, histories, each) for each in blocks):
                histories = histories.blanked(marker.column, rows)
        needing = self._records_needing(histories, name)
        rows = rows & np.isin(histories.record, np.flatnonzero(needing))
        code = self._code_for(needing)
        if graph.initial == "conditional" or code is None or graph.allows[code, graph.transient].all():
            rows[histories.first] = False  # nothing would be known of her, so she is dropped
        if not rows.any():
            return histories
        if code is None:
            raise ValueError(
                Message.of(
                    "Column {name!r} is missing on later rows of {subjects}. To end their histories there would leave "
                    "out only the records {records}, and bias the fit. Fill it in; or on every row that lacks it, "
                    "give a censor code for all the states that a visit can find.",
                    name=name,
                    subjects=histories.named(histories.any_row(rows)),
                    records=listing([graph.states[each] for each in np.flatnonzero(needing)], 20),
                )
            )
        return replace(histories, record=np.where(rows, code, histories.record).astype(histories.record.dtype))

    def _records_needing(self, histories: Histories, name: Hashable) -> Bools:
        """The states whose records cannot be scored without a column."""
        graph = self.setup
        if name == graph.known:
            return ~np.isin(np.arange(graph.size), graph.exact)
        truths = [
            truth
            for block, (truth, _) in graph.chance_blocks.items()
            if truth < graph.size and name in variables_of(self.recipe, histories, block)
        ]
        return np.asarray(graph.allows[: graph.size, truths].any(axis=1))

    def _code_for(self, states: Bools) -> int | None:
        """The censor code for just these states, if there is one and no wrong record crosses the edge of their set."""
        graph = self.setup
        if any(states[truth] != states[recorded] for truth, recorded in graph.errors):
            return None
        same = np.flatnonzero((graph.allows[graph.any_state :] == states).all(axis=1))
        return graph.any_state + int(same[-1]) if len(same) else None

    def scored_at_entry(self, histories: Histories) -> Bools:
        return np.full(len(histories.ids), self.setup.initial != "conditional" or bool(self.setup.markers))

    def check_plausible(self, subjects: Subjects) -> None:
        plausibility.check_shape(self.recipe, subjects, self.closed_by_missing(subjects.histories))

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
        self._refuse_stays_under_way(histories)
        record = record + graph.size * (flag(histories, graph.known, "known") & (record < graph.size))
        continuous = flag(histories, graph.continuous, "continuous")
        continuous[histories.first] = False
        warn_of_mixed_ties(histories, continuous, graph)
        return replace(histories, record=record.astype(np.int16)), continuous if continuous.any() else None

    def _refuse_stays_under_way(self, histories: Histories) -> None:
        """Refuse people who are found in a state with phases, if nothing says since when."""
        graph = self.setup
        if not graph.phases or graph.just_entered or graph.origin is not None:
            return
        phased = list(graph.phases)
        if graph.initial == "shares":
            shares = {state: name for name, (truth, state) in graph.chance_blocks.items() if truth == graph.size}
            held = [graph.usual_start, *(each for each in shares if self.recipe.settings[shares[each]] != Fixed(0))]
            phased = [state for state in phased if state in held]
        found = np.asarray(graph.allows[histories.record[histories.first]][:, phased].any(axis=1))
        if found.any():
            raise ValueError(
                Message.of(
                    "The first row may be in a state with phases ({states}) for {subjects}. Nothing says how "
                    "long they had been in it, and to take it for new would make the stay too short. Give "
                    "initial='birth', or the time at which everybody was in the earliest state. If each first row is "
                    "the very beginning of a stay, give just_entered=True.",
                    states=listing(graph.states[state] for state in phased),
                    subjects=histories.named(found),
                )
            )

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
