"""Importing and using msscreen leaves the user's process as it was."""

import json
import subprocess
import sys
from pathlib import Path

SCRIPT = """
import io, json, logging, multiprocessing, os, pickle, random, signal, sys, threading, warnings

# These add warning filters of their own when they are imported, by whomever.
import joblib, matplotlib, numba, numpy as np, pandas as pd, scipy.stats, statsmodels.base.model


def layer():
    try:
        return numba.threading_layer()
    except ValueError:
        return None


def state():
    return {
        "start method": multiprocessing.get_start_method(allow_none=True),
        "threading layer": (layer(), numba.config.THREADING_LAYER, numba.config.NUMBA_NUM_THREADS),
        "numpy's random state": pickle.dumps(np.random.get_state()),
        "Python's random state": random.getstate(),
        "numpy's settings": (np.geterr(), np.get_printoptions()),
        "warning filters": list(warnings.filters),
        "matplotlib": dict(matplotlib.rcParams),
        "environment": dict(os.environ),
        "Ctrl-C": signal.getsignal(signal.SIGINT),
        "logging": (logging.root.level, list(logging.root.handlers)),
        "tqdm's thread": [each for each in threading.enumerate() if "tqdm" in type(each).__module__],
    }


def after(step):
    changes[step] = [name for name, value in state().items() if value != before[name]]


matplotlib.use("svg")
before, changes = state(), {}
import msscreen as ms
after("import")
from fits import screening

terminal = sys.stderr = io.StringIO()
terminal.isatty = lambda: True  # so that there are progress bars
try:
    data = ms.simulate_cohort(5000, screens=[1, 2, 3], end=5, onset=0.05, progression=0.5, sensitivity=0.8)
    res = screening(data, initial=0, sensitivity=ms.Fixed(0.8)).fit()
    str(pickle.loads(pickle.dumps(res)).summary())
    after("fit")
    res.bootstrap(2)
    after("bootstrap")
    with joblib.parallel_config("threading"):
        res.bootstrap(2, n_jobs=2)
    after("bootstrap on workers")
    res.evaluate([1, 2], mortality=ms.datasets.us_life_table(), onset_from=0, draws=20)
    after("evaluate")
    res.plot_states()
    after("plot")
finally:
    sys.stderr = sys.__stderr__
multiprocessing.set_start_method("spawn")
before = state()
res.bootstrap(2)
after("bootstrap once the user has chosen")
print(json.dumps(changes))
"""


def test_the_process_is_left_as_it_was():
    done = subprocess.run([sys.executable, "-c", SCRIPT], cwd=Path(__file__).parent, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    changes = json.loads(done.stdout)
    assert len(changes) == 7
    assert {step: names for step, names in changes.items() if names} == {}
