"""Tables and plots for a paper, and the labels of every table's rows."""

import csv
import io
import zipfile

import pandas as pd
import pytest
from builders import multistate
from fits import screening
from numpy.testing import assert_allclose

import msscreen as ms

pytestmark = pytest.mark.slow

HOSTILE = "=1+1 <b>R&D</b> 5%_a"


@pytest.fixture(scope="module")
def fits(visits, fit):
    data = visits.assign(region=visits["region"].replace({"c": HOSTILE}))
    return {"Adjusted": fit, "With sensitivity": screening(data, onset="x", sensitivity="region", death="1").fit()}


def cell(table, name):
    return "{estimate:.2f} ({lower:.2f}, {upper:.2f})".format(**table.loc[name])


def test_the_table_has_each_fits_own_ratios_and_intervals(fits):
    table = ms.paper_table(fits, labels={"x": "Risk score"}).df.droplevel(0)
    onset = [cell(each.hazard_ratios(), "onset[x]") for each in fits.values()]
    assert table.loc["Onset HR: Risk score"].tolist() == onset
    odds = cell(fits["With sensitivity"].odds_ratios(), "sensitivity[region[T.a]]")
    assert table.loc[f"Sensitivity OR: region (a vs {HOSTILE})"].tolist() == ["", odds]
    assert table.loc["Subjects"].tolist() == ["4,000"] * 2


@pytest.mark.parametrize(
    ("suffix", "written"),
    [("html", "&lt;b&gt;R&amp;D&lt;/b&gt;"), ("docx", "&lt;b&gt;R&amp;D&lt;/b&gt;"), ("tex", r"5\%\_a")],
)
def test_users_text_stays_text_in_each_format(fits, tmp_path, suffix, written):
    path = tmp_path / f"table.{suffix}"
    ms.paper_table(fits, path)
    page = zipfile.ZipFile(path).read("word/document.xml") if suffix == "docx" else path.read_bytes()
    assert written in page.decode()
    assert cell(fits["Adjusted"].hazard_ratios(), "death[x]") in page.decode()


def test_the_forest_plot_has_a_series_for_each_fit(fits):
    ax = ms.plot_ratios(fits, labels={"onset[x]": "Per point"})
    drawn = {line.get_label(): line.get_xdata() for line in ax.lines}
    assert_allclose(sorted(drawn["Adjusted"]), sorted(fits["Adjusted"].hazard_ratios()["estimate"]))
    assert len(drawn["With sensitivity"]) == 3
    assert "Per point" in [label.get_text() for label in ax.get_yticklabels()]


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"labels": {"regoin": "Region"}}, "'regoin'.*'region'"), ({"path": "table.pdf"}, "suffix")],
)
def test_a_slip_is_named(fit, options, cause):
    with pytest.raises(ValueError, match=cause):
        ms.paper_table(fit, **options)


def test_a_summary_as_csv_holds_numbers_and_no_formula(visits):
    data = visits.assign(state=visits["event"].map({"death": "@dead"}).fillna("@alive"))
    res = multistate(data, transitions=["@alive->@dead"], exact=["@dead"]).fit()
    rows = {row[0]: row[1:] for row in csv.reader(io.StringIO(res.summary().as_csv())) if row}
    assert float(rows["'@alive->@dead[Intercept]"][0]) == pytest.approx(res.params.item(), abs=1e-3)
    assert not [name for name in rows if name.startswith("@")]


def test_rows_are_labelled_by_their_covariates_unless_the_table_has_labels(fit):
    at = pd.DataFrame({"x": [0.0, 1.0], "region": ["a", "b"]})
    assert fit.intensities(at).index[-1] == ("x = 1, region = b", "death")
    assert fit.intensities(at.set_axis(["Ann", "Bea"])).index[-1] == ("Bea", "death")
