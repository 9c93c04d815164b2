"""The shape of the package."""

import ast
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import msscreen as ms

PACKAGE = Path(ms.__file__).parent
LAYERS = ["kernels", "spec", "fitting", "base", "panel"]


def imports(path):
    """Every module that a file imports when it runs."""
    tree = ast.parse(path.read_text(encoding="utf-8"))
    tree.body = [
        node for node in tree.body if not (isinstance(node, ast.If) and "TYPE_CHECKING" in ast.dump(node.test))
    ]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    forbidden = [f"msscreen.{later}" for later in LAYERS[LAYERS.index(layer) + 1 :]]
    forbidden += {"kernels": ["pandas", "statsmodels", "patsy"], "data": ["statsmodels", "patsy"]}.get(layer, [])
    found = [(path.name, name) for path in (PACKAGE / layer).rglob("*.py") for name in imports(path)]
    assert found
    assert [each for each in found if each[1].startswith(tuple(forbidden))] == []


def test_heavy_libraries_are_imported_only_when_needed():
    code = "import sys, msscreen; print(*{'matplotlib', 'lifelines', 'dask', 'openpyxl'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split() == []


def test_the_manual_describes_all_that_is_public():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    described = set(re.findall(r"\w+", " ".join(re.findall(r"`(.+?)`", page))))
    public = {*ms.__all__, *ms.datasets.__all__}
    for model in (ms.ScreeningModel, ms.MultiStateModel, ms.ConvolutionModel):
        for cls in (*model.__mro__, *model.results_class.__mro__):
            if cls.__module__.startswith("msscreen"):
                public |= {name for name in vars(cls) if not name.startswith("_")}
    assert public - described == set()
    assert all(inspect.getdoc(getattr(ms, name)) for name in ms.__all__)
