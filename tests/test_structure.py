"""The shape of the package."""

import ast
import pickle
import re
import subprocess
import sys
from collections import Counter
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import msscreen as ms

PACKAGE = Path(ms.__file__).parent
GENERAL = ["kernels", "data", "saving", "formula", "fitting", "inference", "base"]
MAY_IMPORT = {
    "kernels": [],
    "data": ["kernels.codes"],
    "saving": ["data.limits"],
    "formula": ["data", "saving"],
    "fitting": ["formula"],
    "inference": ["data", "formula", "fitting"],
    "base": GENERAL,
    "programme": GENERAL,
    "panel": GENERAL,
    "screening": [*GENERAL, "programme", "panel"],
    "multistate": [*GENERAL, "programme", "panel"],
    "convolution": [*GENERAL, "programme"],
    "model_free": ["data", "kernels.codes"],
    "datasets": ["data"],
}
SHUNNED = {"kernels": ("pandas", "statsmodels", "patsy"), "data": ("statsmodels", "patsy", "numba")}


@cache
def nodes_of(path):
    return list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))


def nodes(folder):
    for path in (PACKAGE / folder).rglob("*.py"):
        for node in nodes_of(path):
            yield path.relative_to(PACKAGE).as_posix(), node


def imports(folder):
    """Every import, whether it runs at once, later, or only for the type checker."""
    for path, node in nodes(folder):
        if isinstance(node, ast.Import):
            yield from ((path, alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ((path, f"{node.module}.{alias.name}") for alias in node.names)


def test_every_folder_has_its_place():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(MAY_IMPORT)


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_imports_point_one_way(folder):
    allowed = tuple(f"msscreen.{each}" for each in (folder, *MAY_IMPORT[folder], "_", "exceptions"))
    watched = ("msscreen", *SHUNNED.get(folder, ["numba"]))
    found = [(path, name) for path, name in imports(folder) if name.startswith(watched)]
    assert found
    assert [each for each in found if not each[1].startswith(allowed)] == []


def test_no_files_import_each_other_in_a_circle():
    files = {path.relative_to(PACKAGE).as_posix() for path in PACKAGE.rglob("*.py")}
    order = TopologicalSorter()
    for path, name in imports(""):
        package, *parts = name.split(".")
        # The name is a module's, or that of something in one.
        homes = files & {"/".join(parts) + ".py", "/".join(parts[:-1]) + ".py"}
        if package == "msscreen":
            order.add(path, *homes)
    assert len(list(order.static_order())) > len(files) / 2  # a circle raises an error that lists its files


def test_every_function_that_takes_self_is_written_in_its_class():
    outermost = [(path, each) for path, node in nodes("") if isinstance(node, ast.Module) for each in node.body]
    functions = [(path, each) for path, each in outermost if isinstance(each, ast.FunctionDef)]
    assert functions
    assert [(path, each.name) for path, each in functions if "self" in [arg.arg for arg in each.args.args]] == []


def test_event_codes_are_never_compared_by_their_order():
    ordered = (ast.Lt, ast.LtE, ast.Gt, ast.GtE)
    comparisons = [(path, node) for path, node in nodes("") if isinstance(node, ast.Compare)]
    events = {"NO_TEST", "NEGATIVE", "SCREEN_DETECTED", "CLINICAL", "CLINICAL_BY", "DEATH", "TRULY_PRECLINICAL"}
    found = [
        (path, node.lineno)
        for path, node in comparisons
        if any(isinstance(each, ordered) for each in node.ops)
        and events & {ast.unparse(side).rpartition(".")[2] for side in (node.left, *node.comparators)}
    ]
    assert found == []


def test_a_model_and_its_results_meet_only_at_the_engine_and_the_fit():
    """Within one file anything goes. Across files, the only private names read are these, and storage's hooks."""
    defined, read = {}, set()
    for path, node in nodes(""):
        if isinstance(node, ast.FunctionDef) or (isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)):
            defined.setdefault(path, set()).add(getattr(node, "name", None) or node.attr)
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) not in ("self", "cls", "super()"):
            read.update((path, name) for name in re.findall(r"^_[a-z]\w*", node.attr))
    foreign = {name for path, name in read if name not in defined.get(path, ()) and path != "_storage.py"}
    foreign.remove("_unpack_opargs")  # the standard library's
    assert foreign - {"_replace", "_make", "_fields", "_asdict"} == {"_engine", "_fit", "_without_data"}


def test_the_shared_panel_code_names_no_block_of_a_family():
    texts = {node.value for _, node in nodes("panel") if isinstance(node, ast.Constant)}
    assert texts & {"onset", "progression", "death", "preclinical_death", "indolent", "sensitivity"} == set()


def test_no_two_classes_share_a_name():
    names = Counter(node.name for _, node in nodes("") if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_a_pickle_of_anything_public_names_no_file_of_the_package():
    for name in set(ms.__all__) - {"datasets"}:
        assert b"msscreen." not in pickle.dumps(getattr(ms, name)), name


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
