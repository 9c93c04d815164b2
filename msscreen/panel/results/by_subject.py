"""Each subject's log-likelihood and hidden states: at the estimates, or their means over a posterior's draws."""

from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import Floats
from msscreen.base.fit import mean_over
from msscreen.panel.cohort import LocalCohort
from msscreen.panel.process import Decoded, StateProcess


def subject_loglikes(shard: LocalCohort, points: Floats) -> pd.Series:
    objective = shard.objective()

    def loglikes(params: Floats) -> Floats:
        objective.calibrate(params)
        return objective.by_unit(params)[0] * objective.weight

    return pd.Series(mean_over(points, loglikes), shard.histories.ids, name="loglike")


def _mean_decoding(shard: LocalCohort, process: StateProcess[Any], points: Floats) -> Decoded:
    """The mean of the states' chances over rows of parameters. Each subject's path is the one that best suits those."""
    if len(points) == 1:
        return process.decode(shard, points[0])
    paths = []

    def chances(params: Floats) -> Floats:
        decoded = process.decode(shard, params)
        paths.append(decoded.path.astype(np.int8))
        return np.array(decoded[:2])

    filtered, smoothed = mean_over(points, chances)
    rows = np.arange(shard.rows)
    agreement = [np.add.reduceat(smoothed[rows, path], shard.histories.first) for path in paths]
    return Decoded(filtered, smoothed, np.array(paths)[np.argmax(agreement, axis=0)[shard.histories.subject], rows])


def decoded_rows(shard: LocalCohort, process: StateProcess[Any], points: Floats) -> pd.DataFrame:
    histories = shard.histories
    states = process.states
    decoded = _mean_decoding(shard, process, points)
    values = np.full((len(histories.given_index), 2 * len(states)), np.nan)
    path = np.full(len(values), -1)
    values[histories.position] = np.hstack(decoded[:2])
    path[histories.position] = decoded.path
    names = [f"{kind}_{state}" for kind in ("filtered", "smoothed") for state in states]
    return pd.DataFrame(values, histories.given_index, names).assign(path=pd.Categorical.from_codes(path, states))
