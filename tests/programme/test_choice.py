"""Comparing schedules, choosing the best, and drawing them."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import msscreen as ms
from msscreen.programme.assumptions import Assumptions
from msscreen.programme.natural_history import source_of
from msscreen.programme.optimal import _problem
from msscreen.programme.search import search
from msscreen.programme.study import Study

US = ms.datasets.us_life_table()
SCHEDULES = {"none": [], "sparse": [50, 60], "dense": [50, 55, 60]}
WOMEN = {"low": {"family": 1}, "high": {"family": 48}}
ONSET = pd.Series({40: 0.001, 50: 0.002, 58: 0.005, 70: 0.008})
SLOW = ms.NaturalHistory(ONSET, stats.gamma(2, scale=3), 0.5, indolent=0.05)
GROWING = ms.NaturalHistory(ONSET, stats.expon(scale=4), lambda age, since_onset: since_onset / (since_onset + 2))


@pytest.fixture(scope="module")
def fit():
    data = ms.datasets.simulated_cnbss(scale=0.5)
    options = {"onset": "family", "initial": "healthy", "sensitivity": ms.Fixed(0.7)}
    return ms.ScreeningModel.from_formula("event ~ 1", data, subject="id", time="time", **options).fit()


@pytest.fixture(scope="module")
def compared(fit):
    return ms.compare_schedules(fit, SCHEDULES, at=WOMEN, mortality=US, reference="sparse", onset_from=40, draws=200)


def test_a_comparison_holds_each_evaluation(fit, compared):
    assert compared.table.index.names == ["profile", "schedule", "measure"]
    for profile, schedule in [("low", "none"), ("high", "dense")]:
        alone = fit.evaluate(SCHEDULES[schedule], at=WOMEN[profile], mortality=US, onset_from=40, draws=200).table
        pd.testing.assert_frame_equal(compared.table.loc[profile, schedule].iloc[:, :4], alone, rtol=1e-3)
    assert "not of lives saved" in str(compared.summary()) and "high, dense" in str(compared.summary())


def test_differences_allow_for_what_two_schedules_share(compared):
    lead = compared.table.loc["low"].xs("programme_lead_time", level="measure")
    sparse, dense = lead.loc["sparse"], lead.loc["dense"]
    assert dense["difference"] == dense["estimate"] - sparse["estimate"]
    assert dense["lower"] < sparse["upper"] and dense["difference_lower"] > 0
    # The two rise and fall together, so their errors subtract; those of separate fits would add.
    assert dense["difference_se"] == pytest.approx(dense["se"] - sparse["se"], rel=0.05)
    assert lead.loc["none", "difference_upper"] == pytest.approx(-sparse["lower"], rel=2e-3)


def test_other_ways_to_give_profiles_and_schedules(fit, compared):
    options = {"mortality": US, "reference": "sparse", "draws": 200}
    frame = ms.compare_schedules(fit, SCHEDULES, at=pd.DataFrame(WOMEN).T, onset_from=40, **options)
    histories = {label: fit.natural_history(at, onset_from=40) for label, at in WOMEN.items()}
    for other in (frame, ms.compare_schedules(histories, SCHEDULES, **options)):
        pd.testing.assert_frame_equal(other.table, compared.table)
    listed = ms.compare_schedules(SLOW, [[], [50]], mortality=US)
    assert listed.table.index.unique("schedule").tolist() == [0, 1] and listed.table["difference_se"].isna().all()
    assert "difference" in str(listed.summary())


@pytest.mark.parametrize("history", [SLOW, GROWING], ids=["slow", "growing"])
def test_the_best_schedule_against_evaluating_every_one(history):
    candidates, attendance = range(46, 87, 5), pd.Series({40: 0.9, 65: 0.7})
    every = {ages: list(ages) for ages in combinations(candidates, 3)}
    table = ms.compare_schedules(history, every, mortality=US, attendance=attendance).table.loc["all", "estimate"]
    table, winners = table.unstack(), set()
    caps = [
        ("overdiagnosed_share", 1.0),
        *((name, table[name].quantile(0.2)) for name in table if "overdiagnos" in name),
    ]
    for aim, score in [("lead_time", table["programme_lead_time"]), ("clinical_cancers", -table["clinical_cancers"])]:
        for name, cap in (each for each in caps if each[0] != "overdiagnosed"):
            options = {"aim": aim, "candidates": candidates, "attendance": attendance, f"max_{name}": cap}
            best = ms.optimal_schedule(history, 3, mortality=US, **options)
            assert tuple(best.ages) == score[table[name] <= cap].idxmax() and best.exhaustive
            assert best.table.loc[name, "estimate"] <= cap
            winners.add(tuple(best.ages))
    assert len(winners) > 1


@pytest.mark.parametrize("cap", [None, ("overdiagnosis_ratio", 1.06), ("overdiagnosed_share", 0.13)])
@pytest.mark.parametrize("aim", ["lead_time", "clinical_cancers"])
def test_a_pruned_search_finds_what_the_exhaustive_one_does(aim, cap):
    study = Study(source_of(SLOW, None, None), Assumptions(US))
    problem = _problem(study, study.schedule(range(44, 86, 2), 1.0), aim, cap)
    whole, pruned = search(problem, 6, most=10**6), search(problem, 6, most=1000)
    assert whole.exhaustive and not pruned.exhaustive
    assert pruned.chosen.tolist() == whole.chosen.tolist()


def test_many_screens_beat_every_even_schedule(fit):
    options = {"mortality": US, "at": WOMEN["high"], "onset_from": 40, "draws": 0}
    best = ms.optimal_schedule(fit, 8, **options)
    even = [range(first, first + 8 * gap, gap) for gap in (2, 3, 4, 5) for first in (42, 46, 50)]
    rivals = ms.compare_schedules(fit, even, **options).table.xs("programme_lead_time", level="measure")
    assert best.table.loc["programme_lead_time", "estimate"] >= rivals["estimate"].max()
    assert len(best.ages) == 8 and not best.exhaustive and "not exhaustive" in str(best.summary())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"screens": 0}, "at least 1"),
        ({"screens": 5, "candidates": [50, 60]}, "2 ages, for 5 screens"),
        ({"candidates": [60, 50, 70]}, "candidates is not sorted"),
        ({"candidates": [20, 30]}, "No screen at these ages finds"),
        ({"aim": "lives"}, "Choose from: 'lead_time', 'clinical_cancers'"),
        ({"max_overdiagnosed_share": 10}, "0.1, not 10"),
        ({"max_overdiagnosis_ratio": 0.05}, "1 or more"),
        ({"max_overdiagnosed_share": 0.1, "max_overdiagnosis_ratio": 1.1}, "Give one"),
        ({"max_overdiagnosed_share": 0.01}, "No schedule was found.*gives 0.06"),
        ({"attendance": [0.8, 0.7]}, "one share"),
        ({"source": "fit"}, "must be a NaturalHistory"),
        ({"at": {"family": 1}}, "are for a fit"),
    ],
)
def test_bad_searches(changes, message):
    with pytest.raises(ValueError, match=message):
        ms.optimal_schedule(**{"source": SLOW, "screens": 2, "mortality": US} | changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"schedules": [50, 60]}, "one or more lists of ages"),
        ({"schedules": {}}, "one or more lists of ages"),
        ({"schedules": {"odd": [60, 50]}}, "The schedule 'odd' is not sorted"),
        ({"reference": "spars"}, "Did you mean 'sparse'"),
        ({"at": pd.DataFrame({"family": [1, 2]}, index=["a", "a"])}, "repeats the label 'a'"),
        ({"at": {"famly": 1}}, "Did you mean 'family'"),
    ],
)
def test_bad_comparisons(fit, changes, message):
    with pytest.raises(ValueError, match=message):
        ms.compare_schedules(fit, **{"schedules": SCHEDULES, "mortality": US, "onset_from": 40} | changes)


def test_plots_show_the_tables(compared):
    result = SLOW.evaluate([50, 55, 60], mortality=US)
    ax = result.plot_detections(ax=Figure().subplots())
    heights = np.reshape([bar.get_height() for bar in ax.patches], (2, 3))
    np.testing.assert_allclose(heights.sum(axis=0), 1000 * result.by_screen["detections"])
    assert heights[1].sum() == pytest.approx(1000 * result.table.loc["overdiagnosed", "estimate"])
    ax = compared.plot(ax=Figure().subplots())
    row = compared.table.loc["high", "dense"]["estimate"]
    points = [line.get_xydata()[0] for line in ax.lines if len(line.get_xdata()) == 1]
    assert len(points) == 6
    assert points[-1] == pytest.approx([1000 * row["overdiagnosed"], row["programme_lead_time"]])


def test_many_schedules_are_numbered_on_the_plot_and_in_its_legend():
    schedules = {f"once at {age}": [age] for age in range(50, 73)}
    comparison = ms.compare_schedules(SLOW, schedules, mortality=US)
    ax = comparison.plot(ax=Figure().subplots())
    legend = ax.get_legend()
    names = {each.get_marker(): name.get_text() for each, name in zip(legend.get_lines(), legend.texts, strict=True)}
    heights = {names[f"${number.get_text()}$"]: number.xy[1] for number in ax.texts}
    assert heights == comparison.table["estimate"].xs("programme_lead_time", level="measure")["all"].to_dict()
