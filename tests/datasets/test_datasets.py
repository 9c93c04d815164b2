"""The shipped tables against their sources' figures, and the shape of the simulated cohorts."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from msscreen import datasets


def test_the_canadian_rounds():
    assert len(datasets.cnbss_rounds()) == 10
    older = datasets.cnbss_rounds("CNBSS-2")
    assert older["round"].tolist() == [1, 2, 3, 4, 5]
    assert older.loc[0, ["screened", "screen_detected", "interval_cases"]].tolist() == [19_711, 142, 15]


def test_british_columbias_rates_are_those_of_chans_table():
    table = datasets.bc_incidence().set_index("age_group")
    assert table.loc[["30-34", "50-54", "75-79", "90+"], "rate"].round(5).tolist() == [
        0.0002,
        0.00208,
        0.00433,
        0.00395,
    ]
    assert table.loc[["0-4", "50-54"], "age"].tolist() == [2.5, 52.5]


def test_the_nlst_people_add_up_to_the_trial():
    people = datasets.nlst_people()
    assert people["id"].is_unique
    assert (len(people), people["diagnosis_day"].count()) == (53_452, 2058)
    assert people[["ct0", "ct1", "ct2"]].notna().any(axis=1).sum() == 26_453


def test_the_calvados_table_and_curve():
    table, curve = datasets.calvados_fobt(), datasets.calvados_incidence()
    assert table.loc[0, ["age", "start", "stop", "exposure", "cases"]].tolist() == [50, 0, 0, 25_041, 12]
    assert curve.index.is_monotonic_increasing and curve.between(0, 0.01).all()


def test_the_hip_counts_give_jia_and_lees_estimate():
    counts = datasets.hip_counts().set_index("term")
    rate = counts["cases"] / counts["screened"]
    assert 1 - (rate["t12"] - rate["t012"]) / (rate["t2"] - rate["t02"]) == pytest.approx(0.6977, abs=5e-5)


@pytest.mark.parametrize(
    ("sex", "year", "expectancy"), [("female", 2014, 81.3), ("male", 2014, 76.5), ("female", 1990, 78.8)]
)
def test_the_life_table_gives_the_known_expectation_of_life(sex, year, expectancy):
    alive = np.exp(-datasets.us_life_table(sex=sex, year=year).cumsum())
    assert alive.sum() + 0.5 == pytest.approx(expectancy, abs=0.2)


def test_every_file_has_its_source_in_the_readme():
    folder = Path(__file__).parents[2] / "datasets"
    readme = (folder / "README.md").read_text(encoding="utf-8")
    assert [path.name for path in folder.glob("*.csv") if f"`{path.name}`" not in readme] == []


@pytest.mark.parametrize(
    ("simulated", "covariates", "sizes"),
    [
        (datasets.simulated_cnbss, ["age", "no_disease", "family", "menses", "parous"], [25_108, 19_582]),
        (datasets.simulated_smpbc, [], [116_526, 76_403, 59_022, 18_425]),
    ],
)
def test_a_simulated_cohort_is_seeded_and_every_history_ends_once(simulated, covariates, sizes):
    data = simulated(scale=0.05)
    assert list(data.columns) == ["id", "time", "event", "group", *covariates]
    assert data.groupby("group")["id"].nunique().tolist() == [round(0.05 * size) for size in sizes]
    last = data["id"] != data["id"].shift(-1)
    assert (data["event"].isin(["screen_detected", "clinical", "death", "censored"]) == last).all()
    assert (data["time"].diff(-1)[~last] < 0).all()
    pd.testing.assert_frame_equal(data, simulated(scale=0.05))
    assert not data.equals(simulated(scale=0.05, rng=1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: datasets.cnbss_rounds("CNBSS-3"), "'CNBSS-1', 'CNBSS-2'"),
        (lambda: datasets.us_life_table(sex="F"), "'female', 'male'"),
        (lambda: datasets.us_life_table(year=2000), "1990, 2014"),
        (lambda: datasets.simulated_cnbss(scale=0), "scale must be a positive number"),
        (lambda: datasets.simulated_smpbc(scale=1e-9), "leaves a group with nobody"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
