"""pip replaces the sources of a used install, and leaves its compiled kernels behind."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import msscreen as ms

# A kernel that compiles at once, but like the real ones takes a helper, a constant and a type from another file.
PARTS = """from typing import NamedTuple
from msscreen.kernels.runtime import helper
STEP = 1
class Pair(NamedTuple):
    first: int
    second: int
@helper
def combine(pair):
    return pair.first + pair.second
"""
KERNEL = """from msscreen.kernels import probe_parts as parts
from msscreen.kernels.runtime import kernel
@kernel
def probe(pair):
    return parts.combine(pair) + parts.STEP
"""
USE = """from msscreen.kernels.probe import parts, probe
print(probe(parts.Pair(3, 4)), "cached" if probe.stats.cache_hits else "compiled")"""


@pytest.mark.parametrize("cache", ["", "elsewhere"], ids=["beside the package", "in NUMBA_CACHE_DIR"])
@pytest.mark.slow
def test_an_upgrade_runs_the_new_code_and_clears_the_old(tmp_path, cache):
    kernels = tmp_path / "msscreen" / "kernels"
    shutil.copytree(Path(ms.__file__).parent, kernels.parent, ignore=shutil.ignore_patterns("__pycache__"))
    (kernels.parent / "__init__.py").write_text("")  # spares each process the import of statsmodels
    environment = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTHONDONTWRITEBYTECODE": "1"}

    def use():
        done = subprocess.run([sys.executable, "-c", USE], cwd=tmp_path, env=environment, capture_output=True)
        assert done.returncode == 0, done.stderr.decode()
        return done.stdout.decode().strip()

    # The kernel's own file, which is all that numba watches, never changes.
    (kernels / "probe.py").write_text(KERNEL)
    (kernels / "probe_parts.py").write_text(PARTS)
    assert [use(), use()] == ["8 compiled", "8 cached"]
    changed = PARTS.replace("STEP = 1", "STEP = 100").replace("first + pair", "first * pair")
    (kernels / "probe_parts.py").write_text("from msscreen.kernels.old_name import *")
    (kernels / "old_name.py").write_text(changed)
    assert use() == "112 compiled"
    (kernels / "old_name.py").rename(kernels / "new_name.py")  # the cache's index names Pair by its module
    (kernels / "probe_parts.py").write_text("from msscreen.kernels.new_name import *")
    assert use() == "112 compiled"
    assert sorted(path.suffix for path in tmp_path.rglob("*.nb?")) == [".nbc", ".nbi"]
