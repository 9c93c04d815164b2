"""What follows the diagnoses of simulated histories."""

from dataclasses import replace

import numpy as np

from msscreen._common import Floats, Ints
from msscreen.data import events
from msscreen.formula.blocks import Layout
from msscreen.kernels import codes
from msscreen.panel.sample import Sample
from msscreen.screening.setup import ScreeningSetup
from msscreen.screening.survival.likelihood import Hazards, shares_within
from msscreen.screening.survival.rows import FollowUp, with_follow_up
from msscreen.screening.survival.surfacing import Kind, Surfacing

_LEVEL = 3  # of the nodes from which a time of surfacing is drawn
_AT_ONCE = 5000  # patients


def last_rows(
    kind: Kind,
    layout: Layout,
    setup: ScreeningSetup,
    lives: Sample,
    end: Floats,
    params: Floats,
    rng: np.random.Generator,
) -> tuple[Ints, Floats, Ints]:
    """The diagnosed among these ``lives``, and the time and event of each one's last row: by her ``end``, or at it."""
    patients = np.flatnonzero(events.IS_DIAGNOSIS[lives.record[lives.start[1:] - 1]])
    death = np.full(len(end), np.inf)
    for who in np.array_split(patients, len(patients) // _AT_ONCE + 1) if len(patients) else ():
        sample = replace(lives.take(who, np.ones(len(who))), weight_scale=1.0)
        diagnosed = sample.time[sample.start[1:] - 1]
        sample = with_follow_up(sample, FollowUp(end[who] - diagnosed, np.zeros(len(who), dtype=bool)))
        surfacing = Surfacing(kind, layout, sample, setup, _LEVEL).tuned(params)
        nodes = surfacing.nodes
        if not len(nodes.case):
            continue
        followed, heads = np.unique(surfacing.cases.subject[nodes.case], return_index=True)
        with np.errstate(all="ignore"):
            passed = np.cumsum(shares_within(surfacing.log_chances(params, gradient=False)[0], heads)[1])
            node = np.searchsorted(passed, np.arange(len(heads)) + rng.random(len(heads))).clip(max=len(passed) - 1)
            hazards = Hazards(layout, sample, setup, surfacing.cases, params)
            case = nodes.case[node]
            survival = (rng.exponential(size=len(node)) / np.exp(hazards.log_rate[case])) ** (1 / hazards.shape[case])
        when = np.maximum(nodes.time[node] + survival, np.nextafter(diagnosed[followed], np.inf))
        death[who[followed]] = np.where(nodes.surfaces[node], when, np.inf)
    died = death[patients] < end[patients]
    return patients, np.minimum(death, end)[patients], np.where(died, codes.CANCER_DEATH, codes.NO_TEST)
