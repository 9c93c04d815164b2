"""What the readers return gives the same fit as the table that it was written from."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal

import msscreen as ms


def fit(data):
    return ms.ScreeningModel.from_formula(
        "event ~ 1", data, subject="id", time="time", initial="healthy", onset="age + family", sensitivity="group"
    ).fit()


@pytest.fixture(scope="module")
def cohort():
    return ms.datasets.simulated_cnbss(scale=0.1)


@pytest.fixture(scope="module")
def clean(cohort):
    return fit(cohort)


def test_a_messy_file_gives_the_clean_fit(tmp_path, cohort, clean):
    messy = cohort.assign(
        id=cohort["id"].astype(str).str.zfill(6),
        event=cohort["event"].replace({"screen_detected": "Screen-detected ", "negative": " NEGATIVE", "death": "9"}),
        group=cohort["group"] + " ",
    ).sample(frac=1, random_state=0)
    messy.columns = ["Woman No", "Years ", *messy.columns[2:].str.upper()]
    rows = messy.to_csv(sep=";", decimal=",", lineterminator="\n").splitlines()
    lines = ["Simulated cohort, export n° 1", "", *rows[:100], ";" * 9, "", *rows[100:]]
    (tmp_path / "visits.csv").write_bytes("\r\n".join(lines).encode("utf-16"))

    found = fit(ms.read_histories(tmp_path / "visits.csv", subject="woman_no", time="years", codes={9: "death"}))
    assert (found.nobs, found.llf) == (clean.nobs, pytest.approx(clean.llf, abs=1e-8))
    assert_series_equal(found.params, clean.params, rtol=1e-7)
    assert_series_equal(found.bse, clean.bse, rtol=1e-6)


def registry_export(cohort, days):
    """People and screens, with diagnoses that come weeks after their screen, and follow-up that outlasts them."""
    rng = np.random.default_rng(0)
    entry = pd.Timestamp("1980-01-01") + pd.to_timedelta(cohort["id"] % 1800, "D")
    rows = cohort.assign(entry=entry, date=entry + pd.to_timedelta(days, "D"))
    last = rows.groupby("id").tail(1)
    wait = pd.to_timedelta(rng.integers(1, 90, len(last)) * (last["event"] == "screen_detected"), "D")
    cancer = last["event"].isin(["screen_detected", "clinical"])
    people = last.drop(columns=["time", "event", "date"]).assign(
        diagnosis=(last["date"] + wait).where(cancer),
        mode=last["event"].where(cancer),
        death=last["date"].where(last["event"] == "death"),
        end=last["date"].where(last["event"] == "censored", pd.Timestamp("1995-12-31")),
    )
    return people, rows.loc[rows["event"].isin(["negative", "screen_detected"]), ["id", "date"]]


def test_dates_give_the_fit_back_up_to_rounding_to_days(tmp_path, cohort, clean):
    days = np.round(cohort["time"] * 365.25)
    paths = tmp_path / "people.csv", tmp_path / "screens.csv"
    for table, path in zip(registry_export(cohort, days), paths, strict=True):
        table.to_csv(path, index=False, sep=";", decimal=",", date_format="%d.%m.%Y")
    detected = (cohort["event"] == "screen_detected").sum()
    with pytest.warns(ms.DataWarning, match=f"moved back to the screen that found them: {detected}$"):
        histories = ms.histories_from_dates(*paths, time_scale="since_entry")

    assert_frame_equal(histories, cohort.assign(time=days / 365.25), check_exact=True)
    found = fit(histories)
    assert ((found.params - clean.params).abs() / clean.bse).max() < 0.01
    assert found.llf == pytest.approx(clean.llf, abs=0.05)
