"""Under NUMBA_DISABLE_JIT the kernels run as Python, and give what they give when compiled."""

import os
import subprocess
import sys
import warnings
from pathlib import Path

import builders
import numpy as np
import pytest
from numpy.testing import assert_allclose

import msscreen as ms


def likelihoods():
    """The log-likelihood and score of every kind of model, and the former again where a rate is 0 or infinite."""
    cases = [builders.screening_case(options, each=1) for options in builders.SCREENING.values()]
    cases += [builders.staged_case(options) for options in builders.STAGED.values()]
    cases += [builders.graph_case(options, count=4) for options in builders.GRAPHS.values()]
    found = []
    for model, _, params in cases:
        vector = np.array([params[name] for name in model.exog_names])
        found += [model.loglike(vector), *model.score(vector)]
        found += [model.loglike([extreme, *vector[1:]]) for extreme in (-800.0, 800.0)]
    return np.array(found)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::msscreen.exceptions.MsscreenWarning")
def test_every_kernel_runs_without_numba(tmp_path):
    folders = [Path(ms.__file__).parents[1], Path(builders.__file__).parent]
    settings = {"NUMBA_DISABLE_JIT": "1", "PYTHONPATH": os.pathsep.join(map(str, folders))}
    command = [sys.executable, __file__, tmp_path / "found.npy"]
    done = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert_allclose(np.load(tmp_path / "found.npy"), likelihoods(), rtol=1e-7, atol=1e-7)


if __name__ == "__main__":
    warnings.simplefilter("error", RuntimeWarning)
    np.save(sys.argv[1], likelihoods())
