"""The manual's code and the examples run."""

import re
import runpy
import sys
import warnings
from pathlib import Path

import pytest
from matplotlib import pyplot

import msscreen as ms

ROOT = Path(__file__).parents[1]
CODE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# Long scripts run at a token size. The benchmark needs R.
SMALL = {
    "benefit_and_harm.py": ["--women", "20000"],
    "blood_marker.py": ["--men", "2000"],
    "bowel.py": ["--people", "8000"],
    "chan.py": ["--scale", "0.4"],
    "chan_simulation.py": ["--samples", "1"],
    "cluster_coverage.py": ["--studies", "1"],
    "interval_coverage.py": ["--cohorts", "1"],
    "invented_files.py": ["--people", "1500"],
    "marker_search.py": ["--cohorts", "1"],
    "posterior_ranks.py": ["--cohorts", "1"],
    "nlst.py": ["--brief"],
    "paper.py": ["--women", "10000", "--imputations", "2"],
    "regression_coverage.py": ["--studies", "1"],
    "selection_coverage.py": ["--samples", "1"],
    "sojourn_families.py": ["--scale", "0.1"],
    "trial_coverage.py": ["--tables", "2"],
}


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """Some pages show a warning on purpose, but no fit may fail to converge."""
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ms.MsscreenWarning)
        warnings.simplefilter("error", ms.ConvergenceWarning)
        yield


@pytest.mark.parametrize(
    "page", [page for page in PAGES if CODE.search(page.read_text("utf-8"))], ids=lambda page: page.name
)
@pytest.mark.slow
def test_a_page_runs(page, capsys):
    namespace = {"__name__": "__main__"}
    for block in CODE.findall(page.read_text("utf-8")):
        exec(compile(block, page.name, "exec"), namespace)
    assert capsys.readouterr().out
    assert len(pyplot.get_fignums()) == page.read_text("utf-8").count("](images/")


def test_the_readme_shows_what_its_fit_prints(capsys):
    readme = PAGES[0].read_text("utf-8")
    exec(CODE.search(readme)[1], {})
    shown = re.search(r"^```text\n(.*?)^```", readme, re.DOTALL | re.MULTILINE)[1].split()
    for word, printed in zip(shown, capsys.readouterr().out.split()[-len(shown) :], strict=True):
        assert word == printed or float(word) == pytest.approx(float(printed), rel=0.01)


def test_the_reference_has_all_that_is_exported():
    reference = " ".join(page.read_text("utf-8") for page in (ROOT / "docs" / "reference").iterdir())
    assert [name for name in ms.__all__ if f":: msscreen.{name}\n" not in reference] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", CODE.sub("", page.read_text("utf-8")))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize(
    "name", sorted(path.name for path in (ROOT / "examples").glob("*.py") if "bench" not in path.name)
)
@pytest.mark.slow
def test_an_example_runs(name, monkeypatch, capsys):
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setattr(sys, "argv", [name, *SMALL.get(name, [])])
    runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
    assert capsys.readouterr().out
