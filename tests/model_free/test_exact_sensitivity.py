"""Jia and Lee's estimator, against their example, enumeration, a direct profile and simulation."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_fprime

import msscreen as ms

LARGE = {"t012": (240, 90_000), "t12": (360, 100_000), "t02": (200, 50_000), "t2": (900, 120_000)}


def theorem(t012, t12, t02, t2):
    return 1 - (t12 - t012) / (t2 - t02)


def test_the_published_hip_estimate_rests_on_a_doubtful_denominator():
    with pytest.warns(ms.IdentificationWarning, match="t2 - t02, cannot be told from zero"):
        result = ms.exact_sensitivity(ms.datasets.hip_counts())
    assert list(result.index) == ["estimate", "se", "lower", "upper"]
    assert result["estimate"] == pytest.approx(0.6977, abs=5e-5)
    assert (result["lower"], result["upper"]) == (0, 1)


def test_standard_error_is_the_delta_method():
    cases, screened = np.array(list(LARGE.values())).T
    p = cases / screened
    gradient = approx_fprime(p, lambda p: theorem(*p), centered=True).ravel()
    assert ms.exact_sensitivity(**LARGE)["se"] == pytest.approx(
        np.sqrt(gradient**2 @ (p * (1 - p) / screened)), rel=1e-6
    )


@pytest.mark.parametrize("terms", [LARGE, {"t012": (0, 900), "t12": (9, 1000), "t02": (20, 500), "t2": (200, 1200)}])
@pytest.mark.parametrize("alpha", [0.05, 0.2])
def test_interval_ends_where_a_direct_profile_likelihood_says(terms, alpha):
    cases, screened = np.array(list(terms.values())).T
    best = stats.binom.logpmf(cases, screened, cases / screened).sum()
    result = ms.exact_sensitivity(**terms, alpha=alpha)

    def deviance(log_free, sensitivity):
        t012, t02, t2 = np.exp(log_free)
        p = np.array([t012, t012 + (1 - sensitivity) * (t2 - t02), t02, t2])
        return 2 * (best - np.sum(cases * np.log(p) + (screened - cases) * np.log1p(-p)) - constant)

    constant = stats.binom.logpmf(cases, screened, 0.5).sum() + screened.sum() * np.log(2)
    start = np.log((cases + 0.5) / screened)[[0, 2, 3]]
    for end in result[["lower", "upper"]]:
        profile = optimize.minimize(deviance, start, args=(end,), method="Nelder-Mead")
        assert profile.fun == pytest.approx(stats.chi2.isf(alpha, 1), abs=2e-3)


def expected_terms(sensitivities, onsets):
    """Every term's expected count. `onsets[k]` arise just before exam k and are still preclinical at the last."""
    *earlier, last = range(len(sensitivities))
    terms = {}
    for taken in (subset for size in range(last + 1) for subset in combinations(earlier, size)):
        missed = [np.prod([1 - sensitivities[i] for i in taken if i >= onset]) for onset in range(last + 1)]
        name = "t" + "".join(map(str, (*taken, last)))
        terms[name] = (round(1e13 * sensitivities[last] * np.dot(onsets, missed)), 10**13)
    return terms


@pytest.mark.parametrize(("n_exams", "exam"), [(3, 1), (4, 1), (4, 2), (5, 1), (5, 2), (5, 3)])
def test_general_theorem_is_exact_for_every_inner_exam(n_exams, exam):
    sensitivities = [0.55, 0.62, 0.7, 0.81, 0.9][:n_exams]
    terms = expected_terms(sensitivities, [0.004, 0.001, 0.003, 0.002, 0.005][:n_exams])
    assert ms.exact_sensitivity(**terms, exam=exam)["estimate"] == pytest.approx(sensitivities[exam], abs=1e-7)


@pytest.mark.slow
def test_intervals_cover_and_standard_errors_match_the_spread():
    rng, n = np.random.default_rng(1), 100_000
    rates = {
        name: cases / size for name, (cases, size) in expected_terms([0.7, 0.6, 0.8], [0.006, 0.002, 0.002]).items()
    }
    draws = [{name: (rng.binomial(n, rate), n) for name, rate in rates.items()} for _ in range(300)]
    results = pd.DataFrame([ms.exact_sensitivity(**terms) for terms in draws])
    assert 0.92 <= ((results["lower"] < 0.6) & (results["upper"] > 0.6)).mean() <= 0.98
    assert results["se"].mean() == pytest.approx(results["estimate"].std(), rel=0.12)


def test_repeated_tests_share_their_people():
    # The disease is common, so that independent binomials would give the wrong error.
    n, p = 10_000, 0.8 * 0.7 * 0.3 ** np.arange(3)
    result = ms.exact_sensitivity(t0=(5600, n), t00=(1680, n), t000=(504, n))
    t0, t00, t000, _ = np.random.default_rng(2).multinomial(n, [*p, 1 - p.sum()], 100_000).T
    estimates = 1 - (t00 - t000) / (t0 - t00)
    assert result["estimate"] == pytest.approx(0.7, abs=1e-12)
    assert result["se"] == pytest.approx(estimates.std(), rel=0.01)
    assert result[["lower", "upper"]].tolist() == pytest.approx(np.quantile(estimates, [0.025, 0.975]), abs=1e-3)


@pytest.mark.parametrize("t12", [(100, 100_000), (260, 100_000), (900, 100_000)])
def test_an_estimate_outside_the_range_is_returned_with_a_warning(t12):
    terms = {**LARGE, "t12": t12}
    with pytest.warns(ms.BoundaryWarning, match="outside 0 to 1"):
        result = ms.exact_sensitivity(**terms)
    assert result["estimate"] == pytest.approx(theorem(*(cases / size for cases, size in terms.values())))
    assert result["lower"] <= result["estimate"] <= result["upper"]


def test_swapped_terms_are_refused():
    with pytest.raises(ValueError, match="clearly negative"):
        ms.exact_sensitivity(t012=LARGE["t12"], t12=LARGE["t012"], t02=LARGE["t2"], t2=LARGE["t02"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({**LARGE, "t02": (375, 50_000)}, "t2 - t02, is zero"),
        ({**LARGE, "t02": (0, 0)}, "Nobody was screened in 't02'"),
        ({**LARGE, "t02": (500, 2)}, "more cases"),
        ({**LARGE, "t02": 0.004}, "pair of counts"),
        ({**LARGE, "t02": (0.004, 1)}, "whole number"),
        ({**LARGE, "t01": (1, 9)}, "'t01' has no place"),
        ({**LARGE, "alhpa": 0.1}, "'alhpa' is not a term or an option"),
        ({**LARGE, "exam": 0}, "first and last exams have no exact formula"),
        ({**LARGE, "alpha": 95}, "alpha must lie"),
        ({"t012": (1, 9), "t2": (1, 9)}, "also needs 't02', 't12'"),
        ({"t0123": (1, 9)}, "exam= must say"),
        ({"t0": (50, 1000), "t00": (10, 950), "t000": (2, 940)}, "out of everyone tested"),
        ({}, "must span three exams"),
    ],
)
def test_bad_counts_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        ms.exact_sensitivity(**arguments)


def histories(*people):
    """Each person is their times of screening. A negative time marks a detection."""
    rows = [(i, abs(t), "negative" if t > 0 else "screen_detected") for i, times in enumerate(people) for t in times]
    return pd.DataFrame(rows, columns=["id", "time", "event"])


def test_each_screen_is_counted_under_its_schedule_and_the_age_at_exam_1():
    data = histories([50, 51.1, -52, 53], [51, 52, 54], [50, -52.2], [52], [-52], [50.5, 52], [49, 50, 51, -52])
    with pytest.warns(ms.DataWarning, match="Dropped 1 row after a terminal event"):
        counts = ms.exact_sensitivity_counts(data[::-1], ages=[51, 52])
    found = counts.set_index("term")[["cases", "screened"]].T.to_dict("list")
    assert found == {"t012": [1, 1], "t12": [0, 1], "t02": [1, 1], "t2": [1, 2]}
    assert counts.attrs["screens"] == {"counted": 5, "after_the_third": 1, "off_schedule": 2, "outside_the_ages": 8}


def test_unequal_intervals_weights_and_age_at_entry():
    data = histories([1, 2, -4], [2, 4], [1, -4], [4]).assign(start=50, n=lambda data: 10 ** data["id"])
    counts = ms.exact_sensitivity_counts(data, ages=[52, 53], interval=(1, 2), entry_age="start", freq_weights="n")
    assert (counts["cases"].tolist(), counts["screened"].tolist()) == ([1, 0, 100, 0], [1, 10, 100, 1000])


def test_own_codes_and_missing_values_are_treated_as_in_the_models():
    data = histories([1, 2, -3], [2, 3], [1, 3], [3], [-3]).assign(
        start=lambda data: np.where(data["id"] < 4, 50, None)
    )
    data["event"] = (data["event"] == "screen_detected").astype(int)
    options = {"ages": [52, 53], "entry_age": "start", "codes": {0: "negative", 1: "screen_detected"}}
    with pytest.raises(ValueError, match=r"'start' is missing on 1 row.*1 subject \(4\)"):
        ms.exact_sensitivity_counts(data, **options)
    with pytest.warns(ms.DataWarning, match="Dropped 1 subject"):
        counts = ms.exact_sensitivity_counts(data, **options, missing="drop")
    assert (counts["cases"].tolist(), counts["screened"].tolist()) == ([1, 0, 0, 0], [1, 1, 1, 1])


def test_a_group_with_no_estimate_is_named_and_spares_the_others():
    with pytest.warns(ms.AssumptionWarning, match="mean ages of the four terms differ by up to 2.0"):
        empty = ms.exact_sensitivity_counts(histories([52, 53, 54]), ages=[50, 60])
    full = pd.DataFrame([("all", name, *pair) for name, pair in LARGE.items()], columns=list(empty)[:4])
    with pytest.warns(ms.IdentificationWarning, match=r"Age group \[50, 60\): Nobody was screened in 't02'"):
        result = ms.exact_sensitivity(pd.concat([empty, full]))
    assert result.iloc[0].isna().all()
    assert result.loc["all"].tolist() == ms.exact_sensitivity(**LARGE).tolist()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ages": [60, 50]}, "rising edges"),
        ({"ages": [0, 10]}, "No screen falls.*entry_age="),
        ({"tolerance": 0.5}, "could fit two schedules"),
        ({"interval": 0}, "positive number"),
        ({"entry_age": "time"}, "must be the same on all of a subject's rows"),
        ({"freq_weights": "half"}, "must be whole numbers"),
        ({"entry_age": "start"}, "entry_age names 'start', which is not a column"),
        ({"event": "half"}, "unknown event 0.5.*codes="),
    ],
)
def test_bad_options_for_counting_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        ms.exact_sensitivity_counts(histories([51, 52]).assign(half=0.5), **{"ages": [50, 60], **options})


def true_sensitivity(age):
    return 0.5 + 0.015 * (age - 45)


def simulate_programme(rng, ages, n_diseased=500_000):
    """Weighted histories under the four schedules around each age.

    Onset rises with age and sojourn is Weibull, neither of which the estimator knows. The same people go through
    every schedule, which takes most of the noise out of the differences and so lets a small bias show.
    """
    rows = []
    for age in ages:
        exams = age + np.array([-1, 0, 1])
        onset = exams[-1] * rng.random((n_diseased, 1)) ** (1 / 3)
        symptom_free = onset + 6 * rng.weibull(2, (n_diseased, 1)) > exams
        visible = symptom_free & (onset <= exams) & (rng.random((n_diseased, 3)) < true_sensitivity(exams))
        for taken in ([0, 1, 2], [1, 2], [0, 2], [2]):
            found = visible[:, taken]
            attended = symptom_free[:, taken] & (found.cumsum(axis=1) == found)
            fates = 2 * attended.sum(axis=1) + (found & attended).any(axis=1)
            weights = np.bincount(fates, minlength=2 * len(taken) + 2)
            weights[2 * len(taken)] += 49 * n_diseased  # those with no onset
            for fate, weight in enumerate(weights):
                person, (n_screens, detected) = len(rows), divmod(fate, 2)
                events = ["negative"] * (n_screens - detected) + ["screen_detected"] * detected
                rows += [(person, exams[taken[k]], events[k], weight) for k in range(n_screens)]
    return pd.DataFrame(rows, columns=["id", "time", "event", "weight"])


def test_simulation_recovers_a_sensitivity_that_rises_with_age():
    ages = np.array([45, 55, 65])
    data = simulate_programme(np.random.default_rng(3), ages)
    counts = ms.exact_sensitivity_counts(data, ages=np.arange(45, 67), freq_weights="weight")
    result = ms.exact_sensitivity(counts[counts["mean_age"].isin(ages)])
    # Closer than the 0.015 by which the sensitivity at a neighbouring exam differs.
    assert result["estimate"].tolist() == pytest.approx(true_sensitivity(ages), abs=0.01)


def test_a_removal_is_one_screen_with_no_cancer_and_survival_is_no_screen():
    visits = [(1, 50, "negative"), (1, 50, "removed"), (1, 51, "screen_detected"), (1, 53, "cancer_death")]
    visits += [(2, 50, "removed"), (2, 51, "removed"), (2, 52, "negative"), (2, 52.5, "clinical"), (2, 55, "censored")]
    with pytest.warns(ms.AssumptionWarning, match="mean ages"):
        counts = ms.exact_sensitivity_counts(pd.DataFrame(visits, columns=["id", "time", "event"]), ages=[45, 55])
    assert counts["term"].tolist() == ["t012", "t12", "t02", "t2"]
    assert counts["screened"].tolist() == [1, 2, 0, 2]
    assert counts["cases"].tolist() == [0, 1, 0, 0]
