"""Observed against expected deaths from the cancer, by how it was found."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from msscreen._common import Floats
from msscreen.data import events
from msscreen.panel.checks.expected import Subset, added_up, tally
from msscreen.panel.cohort import Cohort, LocalCohort
from msscreen.panel.process import StateProcess
from msscreen.screening.setup import ScreeningSetup
from msscreen.screening.stages.graph import stages_in
from msscreen.screening.stages.scheme import UNKNOWN
from msscreen.screening.survival.likelihood import WithSurvival
from msscreen.screening.survival.rows import follow_up_of, with_follow_up

MODES = ("screen_detected", "clinical")


def cancer_deaths(
    process: StateProcess[ScreeningSetup], cohort: Cohort, params: Floats, by: Hashable | None, subset: Subset = None
) -> pd.DataFrame:
    """Each patient is expected to die as often as her hazard builds up, for as long as she was followed."""
    setup = process.setup
    stages = [*setup.stages, UNKNOWN]
    labels = pd.Index(MODES, name="mode")
    if setup.stages:
        labels = pd.MultiIndex.from_product([labels, pd.Index(stages, dtype=object, name="stage")])

    def tallied(part: LocalCohort) -> pd.DataFrame:
        last = part.histories.last
        follow_up = follow_up_of(part.histories)
        sample = with_follow_up(part.sample(), follow_up._replace(died=np.zeros(part.units, dtype=bool)))
        likelihood = process.likelihood_of(sample)
        assert isinstance(likelihood, WithSurvival)
        likelihood.level = 1
        likelihood.tune(params)
        subjects, log_survival, _ = likelihood.survival(params, gradient=False)
        expected = np.zeros(part.units)
        expected[subjects] = -log_survival
        counts = {"patients": np.ones(part.units), "observed": follow_up.died.astype(np.float64), "expected": expected}
        stage = stages_in(sample)[last] - len(setup.precursors)
        cell = len(stages) * ~events.IS_TEST[sample.record[last]] + np.where(stage < 0, len(stages) - 1, stage)
        followed = follow_up.duration >= 0
        return tally(
            part, by, last[followed], cell[followed], labels, {k: each[followed] for k, each in counts.items()}
        )

    return added_up(cohort, by, tallied, subset)
