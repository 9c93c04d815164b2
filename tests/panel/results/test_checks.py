"""Observed against expected."""

import numpy as np
import pandas as pd
import pytest
from builders import multistate
from builders import table as histories
from fits import counts_model, illness_model, screening, simulated_illness
from numpy.testing import assert_allclose
from scipy import linalg

import msscreen as ms

TRUTH = {"onset": 0.05, "progression": 0.4, "death": 0.03, "sensitivity": 0.7}


def test_expected_counts_of_one_history_match_the_matrix_exponential():
    her = pd.DataFrame({"id": 1, "time": [0, 1, 3, 5.5], "event": ["enrolled", "negative", "negative", "censored"]})
    res = screening(her, **{name: ms.Fixed(value) for name, value in TRUTH.items()}).fix([])
    rates, missed = np.array([[-0.05, 0.05], [0, -0.4]]), np.array([1, 0.3])
    first = linalg.expm(rates)[0]
    second = first * missed @ linalg.expm(2 * rates)
    assert_allclose(res.check_screens()["expected"], [0.7 * each[1] / each.sum() for each in (first, second)])

    def hazard(state, begin, end):
        return np.log((state @ linalg.expm(begin * rates)).sum() / (state @ linalg.expm(end * rates)).sum())

    early = hazard(first * missed, 0, 1.5) + hazard(second * missed, 0, 1.5)
    late = hazard(first * missed, 1.5, 2) + hazard(second * missed, 1.5, 2.5)
    table = res.check_interval_cancers([1.5])
    assert list(table.index) == ["before any screen", "0 to 1.5", "over 1.5"]
    assert_allclose(table["expected"], [-np.log(first.sum()), early, late], rtol=1e-5)


@pytest.mark.parametrize("sensitivity", [0.05, 0.7, 1.0])
def test_a_long_history_forgets_only_what_no_longer_matters(sensitivity):
    her = pd.DataFrame({"id": 1, "time": np.arange(61) / 4, "event": ["enrolled", *["negative"] * 60]})
    values = TRUTH | {"sensitivity": sensitivity}
    res = screening(her, **{name: ms.Fixed(value) for name, value in values.items()}).fix([])
    quarter = linalg.expm(np.array([[-0.05, 0.05], [0, -0.4]]) / 4)
    state, detections = np.array([1.0, 0.0]), []
    for _ in range(60):
        state = state @ quarter
        detections.append(sensitivity * state[1] / state.sum())
        state[1] *= 1 - sensitivity
    assert res.check_screens()["expected"].sum() == pytest.approx(sum(detections), rel=1e-8)


def test_a_cohort_checked_in_parts_has_the_same_counts(fit, monkeypatch):
    whole = fit.check_screens(by="region"), fit.check_interval_cancers(by="region")
    monkeypatch.setattr("msscreen.panel.cohort.PART_ROWS", 1500)
    pd.testing.assert_frame_equal(fit.check_screens(by="region"), whole[0])
    pd.testing.assert_frame_equal(fit.check_interval_cancers(by="region"), whole[1])


def test_observed_counts_are_those_of_the_data(fit, visits, cnbss2):
    screens = visits[visits.event.isin(["negative", "screen_detected"])]
    found = (screens.event == "screen_detected").groupby([screens.region, screens.groupby("id").cumcount() + 1])
    table = fit.check_screens(by="region")
    assert (table["observed"].to_dict(), table["screens"].to_dict()) == (found.sum().to_dict(), found.size().to_dict())
    assert fit.check_interval_cancers()["observed"].sum() == (visits.event == "clinical").sum()
    rounds = ms.datasets.cnbss_rounds("CNBSS-2")
    assert_allclose(cnbss2.check_screens()[["screens", "observed"]], rounds[["screened", "screen_detected"]])
    assert_allclose(cnbss2.check_interval_cancers()["observed"], [rounds.interval_cases.sum()])


def test_a_true_model_leaves_small_residuals_and_a_false_one_does_not(fit, aged, visits, illness):
    for table in (
        fit.check_screens(),
        fit.check_interval_cancers(),
        aged.check_screens(),
        illness.check_transitions(by="x"),
    ):
        assert table["residual"].abs().max() < 3
    assert screening(visits).fit().check_screens(data=visits.assign(high=visits.x > 0), by="high")["residual"].max() > 3


def aalen_johansen(data, causes, t):
    """By its definition, one distinct time after another."""
    last = data.groupby("id").last().assign(time=data.groupby("id").time.agg(np.ptp).round(8))
    alive, shares = 1.0, np.zeros(len(causes))
    for time in np.unique(last.time[last.time <= t]):
        chances = np.array([((last.time == time) & (last.event == cause)).sum() for cause in causes])
        chances = chances / (last.time >= time).sum()
        shares, alive = shares + alive * chances, alive * (1 - chances.sum())
    return shares


def test_cumulative_incidence_on_tied_whole_years(fit, visits):
    entry = visits.groupby("id").time.transform("min")
    tied = visits.assign(time=entry + 0.1 * (visits.id % 7) + np.ceil(visits.time - entry))  # ties, but for rounding
    state = np.random.get_state()[1].copy()
    incidence, prevalence = fit.check_incidence([3, 8], data=tied), fit.check_prevalence([3, 8], data=tied)
    for t in (3, 8):
        wanted = aalen_johansen(tied, ["screen_detected", "clinical", "death"], t)
        assert_allclose(incidence["observed"][t], wanted, rtol=1e-9)
        assert_allclose(prevalence["observed"][t][1:], wanted, rtol=2e-3)  # a subject's tied rows come in turn
    assert (np.random.get_state()[1] == state).all()


def test_expected_curves_are_the_models_probabilities():
    rates = np.array([[-0.08, 0.05, 0, 0.03], [0, -0.43, 0.4, 0.03], [0] * 4, [0] * 4])
    data = ms.simulate_cohort(6000, screens=[2], end=6, enrolled=0, initial="healthy", rng=0, **TRUTH)
    res = screening(data, **{name: ms.Fixed(value) for name, value in TRUTH.items()}).fix([])
    before = linalg.expm(2 * rates)[0]
    after = before * [1, 0.3, 1, 1] @ linalg.expm(2.7 * rates)
    table = res.check_incidence([0.3, 4.7, 7])
    assert table["expected"][0.3, "death"] == pytest.approx(linalg.expm(0.3 * rates)[0, 3], rel=0.01)
    assert_allclose(table["expected"][4.7], [0.7 * before[1], *after[2:]], rtol=3e-3)
    assert table.loc[7].isna().all(axis=None)


def test_undated_cancers_are_expected_without_bias():
    data = ms.simulate_cohort(8000, screens=[], end=10, enrolled=0, initial="healthy", rng=1, **TRUTH | {"onset": 0.3})
    undated = data.event == "clinical"
    data = data.assign(event=data.event.mask(undated, "clinical_by"), time=data.time.mask(undated, 10.0))
    res = screening(data, **{name: ms.Fixed(value) for name, value in (TRUTH | {"onset": 0.3}).items()}).fix([])
    row = res.check_interval_cancers().iloc[0]
    assert row["observed"] == pytest.approx(undated.sum())
    assert row["expected"] == pytest.approx(undated.sum(), rel=0.04)


def test_prevalence_on_any_graph_survives_censoring_and_irregular_visits(illness, panel):
    table = illness.check_prevalence([0, 2, 4, 6], by="x", data=simulated_illness(8000, seed=7))
    assert_allclose(table["observed"], table["expected"], atol=0.03)
    assert_allclose(table.groupby(level=["x", "t"]).sum(), 1)
    early = panel[panel.time <= 2].groupby("id").state.last()  # nobody is censored before 2
    assert_allclose(
        illness.check_prevalence(2)["observed"][2], early.value_counts(normalize=True)[illness.model.states]
    )
    deaths = illness.check_incidence([6])
    assert deaths["observed"].item() == pytest.approx(aalen_johansen(panel.assign(event=panel.state), ["dead"], 6)[0])
    assert deaths["expected"].item() == pytest.approx(deaths["observed"].item(), abs=0.025)


def test_continuous_observation_expects_exactly_what_was_seen(panel):
    res = illness_model(panel, misclassification=None, continuous=True).fit()
    table = res.check_transitions()
    assert_allclose(table["expected"], table["observed"], rtol=1e-5)  # the score equations of the intercepts


@pytest.mark.slow
def test_the_pearson_test_tells_a_true_model_from_a_false_one(illness, panel, cnbss2):
    assert illness.pearson_test(15, rng=0).pvalue > 0.1
    wrong = illness_model(panel.assign(time=panel.time**2)).fit().pearson_test(15, rng=0)
    assert wrong.pvalue == 1 / 16
    assert wrong.statistic == pytest.approx((wrong.table.eval("(observed - expected) ** 2 / expected")).sum())
    assert cnbss2.pearson_test(10, rng=0).pvalue > 1 / 11
    assert counts_model("CNBSS-2", initial=45, sensitivity=ms.Fixed(0.2)).fit().pearson_test(10, rng=0).pvalue == 1 / 11


def graded(params, times, count, **options):
    plan = histories(dict.fromkeys(times, 1), outcome="state", copies=count)
    return multistate(plan, freq_weights="copies", **options).simulate(params, rng=2).drop(columns="copies")


@pytest.mark.parametrize("errors", [None, ["2->3"]])
def test_codes_that_hide_a_grade_leave_a_true_model_fitting(errors):
    options = {"transitions": ["1->2", "2->1", "2->3", "3->2"], "misclassification": errors}
    truth = [-1, -1.5, -0.8, -1.2, -2][: 4 + bool(errors)]
    data = graded(truth, range(5), 3000, **options)
    hidden = (data.state > 1) & (np.random.default_rng(5).random(len(data)) < 0.15 * data.time)
    model = multistate(data.assign(state=data.state.mask(hidden, 9)), censor={9: [2, 3]}, **options)
    res = model.fix(truth)
    assert res.check_transitions()["residual"].abs().max() < 3
    assert model.fix(np.add(truth, 0.5 * (np.arange(len(truth)) == 2))).check_transitions()["residual"].min() < -3
    curve = res.check_prevalence(4).loc[4]
    assert_allclose(curve["observed"], data[~hidden].groupby("id").state.last().value_counts(True).sort_index())
    assert_allclose(curve["expected"], curve["observed"], atol=0.025)


def test_an_event_of_unknown_kind_is_shared_among_the_kinds():
    options = {"transitions": ["1->2", "1->3"], "exact": [2, 3]}
    data = graded(truth := np.log([0.1, 0.3]), [0, 4], 4000, **options)
    data["state"] = data.state.mask((data.state > 1) & (data.id % 2 == 0), 9)
    res = multistate(data, censor={9: [2, 3]}, **options).fix(truth)
    counts = res.check_transitions()
    assert counts["observed"][1, 2] == pytest.approx((data.state == 2).sum() + (data.state == 9).sum() / 4)
    assert counts["residual"].abs().max() < 3
    for column in ("observed", "expected"):
        assert_allclose(res.check_incidence(3)[column], np.array([0.25, 0.75]) * (1 - np.exp(-1.2)), atol=0.02)


@pytest.mark.parametrize("options", [{"continuous": True}, {"exact": [2]}])
def test_exact_times_are_tested_by_the_length_of_the_stay(options):
    def test(shape):
        stays = np.random.default_rng(6).weibull(shape, 150)
        data = histories(*({0: 1, stay: 2} for stay in stays), outcome="state")
        return multistate(data, transitions=["1->2"], **options).fit().pearson_test(9, rng=0), stays

    (true, stays), (false, _) = test(1.0), test(2.0)
    assert true.pvalue > 0.1 and false.pvalue == 0.1
    exposure = np.diff([np.minimum(stays, cut).sum() for cut in (0, *np.sort(stays)[[49, 99, 149]])])
    assert_allclose(true.table[["observed", "expected"]].T, [[50] * 3, exposure / stays.mean()], rtol=1e-4)


def test_a_saturated_model_has_no_p_value():
    res = multistate(graded([-1], [0, 1], 100, transitions=["1->2"]), transitions=["1->2"]).fit()
    with pytest.warns(ms.IdentificationWarning, match="saturated"):
        assert np.isnan(res.pearson_test(3, rng=0).pvalue)


def test_frequency_weights_give_the_cells_of_repeated_rows(panel):
    data = panel[panel.id < 400].assign(n=lambda rows: 1 + 3 * (rows.id % 3 == 0))
    repeated = pd.concat([data[data.n > copy].assign(id=data.id + 1000 * copy) for copy in range(4)])
    fits = illness_model(data, freq_weights="n").fit(), illness_model(repeated).fit()
    pd.testing.assert_frame_equal(*(res.pearson_test(2, rng=0).table for res in fits), atol=1e-3)


def test_screening_curves_hold_when_events_end_most_histories():
    truth = TRUTH | {"onset": 0.3, "death": 0.1}
    data = ms.simulate_cohort(5000, screens=[1, 3], end=6, enrolled=0, initial="healthy", rng=0, **truth)
    res = screening(data, initial="healthy", **{name: ms.Fixed(value) for name, value in truth.items()}).fix([])
    rates = np.array([[-0.4, 0.3, 0, 0, 0.1], [0, -0.5, 0, 0.4, 0.1], *[[0] * 5] * 3])
    screen = np.eye(5)
    screen[1, 1:3] = 0.3, 0.7
    wanted = (linalg.expm(rates) @ screen @ linalg.expm(2 * rates) @ screen @ linalg.expm(2.5 * rates))[0, 2:]
    for curves in (res.check_incidence(5.5), res.check_prevalence(5.5).iloc[1:]):
        assert_allclose(curves["expected"], wanted, rtol=0.01)
        assert_allclose(curves["observed"], wanted, atol=0.02)


def test_bad_input(fit, visits):
    unseen = screening(
        visits[~visits.event.isin(["clinical", "death"])], interval_cancers=False, progression=ms.Fixed(0.4)
    )
    unseen = unseen.fix({"onset[Intercept]": -3, "sensitivity[Intercept]": 1})
    assert len(unseen.check_screens()) == 4
    for call, message in [
        (unseen.check_interval_cancers, "nothing is seen between screens"),
        (unseen.check_incidence, "nothing is seen between screens"),
        (lambda: fit.check_screens(by="x"), "Band it first"),
        (lambda: fit.check_screens(by="regoin"), "Did you mean 'region'"),
        (lambda: fit.check_interval_cancers([2, 1]), "must ascend"),
        (lambda: fit.pearson_test(by="id"), "cannot define groups"),
        (lambda: fit.plot_check("transitions"), "not known"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
