"""A multi-state fit's look ahead. Someone who is found in a state may be in any of its phases."""

from collections.abc import Callable, Collection
from copy import copy

import numpy as np

from msscreen._common import Floats, listing
from msscreen.base.averages import Average
from msscreen.base.covariate_values import At, People
from msscreen.multistate.prediction import phases_within_states
from msscreen.multistate.process import MultiStateProcess
from msscreen.panel.process import Transitions
from msscreen.panel.results.fit import PanelFit


class MultiStateFit(PanelFit[MultiStateProcess]):
    @property
    def _since(self) -> float | None:
        """The time from which the rates say how far into a stay people are, if there is one."""
        graph = self.process.setup
        if graph.origin is not None or graph.just_entered:
            return graph.origin
        first = self.process.facts.span.first
        return first if self.engine.last_entry == first else None

    def setting_out(self, at: At | People, start: float | None) -> People:
        graph = self.process.setup
        if not graph.phases:
            return super().setting_out(at, start)
        since = self._since
        if isinstance(at, Average) and since is not None:
            at = self.averaged_people(at, self._probes_under_way, timed=True)
        people = super().setting_out(at, start)
        timed = people.time in people.frame
        phased = listing(graph.states[state] for state in graph.phases)
        if timed and since is not None and self.ages(people, []).min() >= since:
            people.under_way = True
        elif timed and not graph.just_entered and (start is not None or not people.groups):
            raise ValueError(
                f"Someone who is found in the state {phased} at that time may be in any of its phases, and nothing in "
                "the model says since when she has been there. Refit with initial='birth' or a time, for the rates to "
                "say; or with just_entered=True, to ask about someone who enters it then."
            )
        else:
            people.proviso = f"on entering {phased}"
        return people

    def _probes_under_way(self, people: People) -> Floats:
        people = copy(people)
        people.under_way = True
        return self.probes(people)

    def transition_function(
        self, people: People, t: Floats, off: Collection[str] = (), kind: Transitions | None = None
    ) -> Callable[[Floats], Floats]:
        from_phases = super().transition_function(people, t, off, kind)
        graph = self.process.setup
        since = self._since
        if not people.under_way or since is None:
            return lambda params: from_phases(params)[:, :, graph.hidden.entrances]
        shares = [name for name, (truth, _) in graph.chance_blocks.items() if truth == graph.size]
        designs = people.designs([*(block.name for block in self.process.acting(())), *shares])
        phases = phases_within_states(self.process, designs, since, people.ages([]))
        return lambda params: np.einsum("pih,pthj->ptij", phases(params), from_phases(params))
