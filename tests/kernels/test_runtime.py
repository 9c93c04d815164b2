"""Threads, processes, a read-only install, progress and Ctrl-C."""

import io
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from itertools import count
from pathlib import Path

import numba
import pytest
from fits import screening

import msscreen as ms
from msscreen.fitting import progress

posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")


def llf(data):
    return screening(data, onset="x", baseline={"onset": ms.Gompertz()}).fit().llf


def test_several_threads_share_one_model(aged):
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda _: aged.model.fit().llf, range(4))) == [aged.llf] * 4


@posix
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_forked_processes_fit_after_their_parent_has(aged, visits):
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
        assert list(pool.map(llf, [visits] * 2, timeout=120)) == [aged.llf] * 2


@pytest.mark.slow
def test_an_install_with_nowhere_to_cache(tmp_path):
    # Files stand where numba wants folders, which stops even a user whom permissions do not.
    shutil.copytree(Path(ms.__file__).parent, tmp_path / "msscreen", ignore=shutil.ignore_patterns("__pycache__"))
    for blocked in (tmp_path / "msscreen" / "kernels" / "__pycache__", tmp_path / "home"):
        blocked.touch()
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(tmp_path / "home"))
    code = """import msscreen as ms
data = ms.simulate_cohort(50, screens=[1], end=2, onset=0.1, progression=1, sensitivity=0.5)
print(ms.__file__, data.id.nunique())"""
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=os.environ | homes, capture_output=True, text=True
    )
    assert done.stdout.split() == [str(tmp_path / "msscreen" / "__init__.py"), "50"], done.stderr
    assert not list(tmp_path.rglob("*.nbi"))
    assert "set NUMBA_CACHE_DIR" in done.stderr


@pytest.mark.slow
def test_a_wait_for_the_compiler_is_explained_and_nothing_else_is(tmp_path):
    code = """import numba, msscreen as ms
numba.njit(lambda: 1)()  # the user's own
ms.simulate_cohort(50, screens=[1], end=2, onset=0.1, progression=1, sensitivity=0.5)"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    first, second = (
        subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True, check=True).stderr
        for _ in range(2)
    )
    assert first.startswith("msscreen is compiling") and first.count("\n") == 1
    assert second == ""


@posix
def test_ctrl_c_stops_a_fit_and_the_next_one_works(aged, visits):
    model, calls = screening(visits, onset="x", baseline={"onset": ms.Gompertz()}), count()
    objective = type(model._engine.objective())
    original = objective._kernel

    def interrupting(self, params):
        kernel = original(self, params)

        def chunk(*arrays):
            if next(calls) == 20:
                signal.raise_signal(signal.SIGINT)
            kernel(*arrays)

        return chunk

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(objective, "_kernel", interrupting)
        with pytest.raises(KeyboardInterrupt):
            model.fit()
    assert next(calls) < 60  # at most the evaluation under way was finished
    assert model.fit().llf == aged.llf


@pytest.mark.parametrize(
    ("terminal", "disp", "shown"), [(True, True, True), (True, False, False), (False, True, False)]
)
def test_progress_shows_on_a_terminal_only(fit, monkeypatch, terminal, disp, shown):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(progress, "PATIENCE", 0)
    fit.model.fit(disp=disp)
    assert ("Fitting" in screen.getvalue()) == shown


def test_a_users_function_that_has_no_module_still_compiles():
    assert numba.njit(eval("lambda x: x + 1", {}))(1) == 2
