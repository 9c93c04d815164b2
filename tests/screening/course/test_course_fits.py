"""Fits to simulated lives with precursors and deaths from the cancer, and all that follows from one."""

import builders
import numpy as np
import pandas as pd
import pytest
from course_oracles import bowel_lives
from fits import screening
from numpy.testing import assert_allclose
from scipy import linalg

import msscreen as ms

pytestmark = pytest.mark.slow

OPTIONS = {"precursors": ["adenoma"], "onset": "x", "initial": 40, "recurrence": "1", "cancer_death": "1"}
OPTIONS["sensitivity"] = {"adenoma": ms.Fixed(0.5), "preclinical": "1"}
TRUTH = {"onset[Intercept]": np.log(0.02), "onset[x]": 0.4, "recurrence[Intercept]": np.log(2)}
TRUTH |= {"adenoma->preclinical[Intercept]": np.log(0.04), "progression[Intercept]": np.log(0.3)}
TRUTH |= {"sensitivity[Intercept]": np.log(4), "cancer_death[Intercept]": np.log(0.1)}


@pytest.fixture(scope="module")
def lives():
    return bowel_lives(6000, seed=0)


@pytest.fixture(scope="module")
def res(lives):
    return screening(lives, **OPTIONS).fit()


@pytest.fixture(scope="module")
def true(lives):
    return screening(lives, **OPTIONS).fix(TRUTH)


def test_the_fit_finds_the_truth_and_its_summary_says_what_was_counted(res, lives):
    assert (np.abs(res.params - pd.Series(TRUTH)) < 2.5 * res.bse).all()
    assert list(res.hazard_ratios().index) == ["onset[x]", "recurrence[Intercept]"]
    facts = {name.strip(): value for name, value in res.summary().facts}
    counts = lives["event"].value_counts()
    assert (facts["removed"], facts["cancer_death"]) == (f"{counts['removed']:,}", f"{counts['cancer_death']:,}")
    assert facts["Goodness of fit"].startswith("no sign of misfit")


def test_the_sojourn_is_the_cancers_and_a_precursor_has_a_dwell_time(true):
    assert true.sojourn_time()["estimate"].item() == pytest.approx(1 / 0.3)
    assert true.sojourn_time(stage="adenoma")["estimate"].item() == pytest.approx(25)
    assert_allclose(true.sensitivity()["estimate"], [0.5, 0.8])
    assert_allclose(true.cancer_survival([5, 10])["estimate"], np.exp([-0.5, -1.0]))


def test_prevalence_is_of_cancers_and_risk_knows_of_a_removal(true):
    def generator(onset):
        return np.diag([onset, 0.04, 0.3], 1) - np.diag([onset, 0.04, 0.3, 0])

    alive = linalg.expm(generator(0.02) * 15)[0, :3]
    shares = [true.prevalence(55, {"x": 0}, stage=stage)["estimate"].item() for stage in ("adenoma", None)]
    assert_allclose(shares, alive[1:] / alive.sum())
    person = builders.table({50: "negative", 53: "removed"}, x=0)
    risk = true.risk(10, person)["estimate"].unstack()[["healthy", "adenoma", "preclinical", "clinical"]]
    assert_allclose(risk, [[1, 0, 0, 0], linalg.expm(generator(0.04) * 10)[0]], atol=1e-9)


def test_decoding_has_the_adenoma_before_its_removal_and_none_after(true):
    decoded = true.decode(builders.table({50: "negative", 50.01: "removed", 53: "censored"}, x=0))
    assert decoded["path"].tolist() == ["adenoma", "healthy", "healthy"]
    well, adenoma, cancer = linalg.expm(2.99 * (np.diag([0.04, 0.04], 1) - np.diag([0.04, 0.04, 0.3])))[0]
    assert decoded["filtered_adenoma"].iloc[2] == pytest.approx(adenoma / (well + adenoma + cancer))


def test_the_checks_hold_at_the_truth_and_fail_without_recurrence(true, lives):
    screens = true.check_screens()
    assert screens.xs("adenoma", level="stage")["observed"].sum() == (lives["event"] == "removed").sum()
    deaths = true.check_cancer_deaths()
    assert deaths["observed"].sum() == (lives["event"] == "cancer_death").sum()
    assert max(table["residual"].abs().max() for table in (screens, deaths, true.check_interval_cancers())) < 3
    wrong = true.model.fix(TRUTH | {"recurrence[Intercept]": 2.5, "cancer_death[Intercept]": -1.5})
    assert min(table["residual"].min() for table in (wrong.check_screens(), wrong.check_cancer_deaths())) < -5


def test_simulated_histories_are_like_the_lives(lives):
    plan = builders.table(*[{50: "negative", 53: "negative", 56: "negative", 72: "censored"}] * 2, n=15_000)
    drawn = screening(plan.assign(x=plan["id"]), freq_weights="n", **OPTIONS).simulate(TRUTH, rng=0)

    def shares(data):
        found = data["id"].isin(data["id"][(data["event"] == "screen_detected") & (data["time"] == 50)])
        removals = (data["event"] == "removed").groupby(data["id"]).sum()
        return (
            (removals == 1).mean(),
            (removals == 2).mean(),
            (data["event"][found] == "cancer_death").sum() / found.sum(),
        )

    assert_allclose(shares(drawn), shares(bowel_lives(20_000, seed=1)), rtol=0.15)
    scores = screening(drawn, **OPTIONS).score_obs(TRUTH)
    assert np.abs(scores.sum(axis=0) / np.linalg.norm(scores, axis=0)).max() < 3


@pytest.mark.parametrize("remove_data", [True, False])
def test_a_saved_fit_gives_the_same_survival(res, tmp_path, remove_data):
    res.save(tmp_path / "fit", remove_data=remove_data)
    opened = ms.load(tmp_path / "fit")
    assert_allclose(opened.cancer_survival(5), res.cancer_survival(5), rtol=2e-3)
    if not remove_data:
        assert opened.model.loglike(res.params) == pytest.approx(res.llf)


@pytest.mark.parametrize("benefit", [1.0, 0.5])
def test_screen_benefit_is_what_is_left_once_lead_time_is_out(benefit):
    data = bowel_lives(40_000, seed=2, benefit=benefit, indolent=0.15)
    options = OPTIONS | {"indolent": ms.Fixed(0.15)}
    res = screening(data, screen_benefit="1", **options).fit()
    lower, upper = res.hazard_ratios().loc["screen_benefit[Intercept]", ["lower", "upper"]]
    assert 0.75 * benefit < lower < benefit < upper < 1.25 * benefit
    assert (ms.lr_test(screening(data, **options).fit(), res).pvalue < 0.05) == (benefit < 1)

    ax = res.plot_cancer_survival()
    found, clinical, corrected = (np.interp(10, *line.get_xydata().T) for line in ax.lines)
    assert found > clinical + 0.2
    assert corrected == pytest.approx(np.exp(-benefit), abs=0.04)


def test_a_posterior_a_bootstrap_centres_and_imputation(res, lives):
    posterior = res.model.fit_bayes(draws=300, rng=0)
    assert (np.abs(posterior.params - res.params) < 0.6 * res.bse).all()
    assert (np.abs(res.bootstrap(4, rng=0).params.mean() - res.params) < 2 * res.bse).all()
    holed = screening(lives.assign(x=lives["x"].mask(lives["id"] % 9 == 0)), missing="impute", **OPTIONS)
    assert (np.abs(holed.fit(imputations=2, rng=0).params - res.params) < 1.5 * res.bse).all()
    centred = screening(lives.assign(centre=lives["id"] % 5), **OPTIONS | {"cancer_death": "(1|centre)"})
    assert centred.loglike([*res.params, 1e-4]) == pytest.approx(res.llf, abs=1e-3)


def test_a_sensitivity_that_the_data_cannot_fix_is_named(lives):
    first = lives[lives["time"] == 50]
    once = pd.concat([first, first[first["event"] != "screen_detected"].assign(event="censored")])
    held = {"progression": ms.Fixed(0.3), "sensitivity": {"adenoma": "1", "preclinical": ms.Fixed(0.8)}}
    with pytest.warns(ms.MsscreenWarning) as caught:
        screening(once, precursors=["adenoma"], initial=40, **held).fit()
    assert any("'adenoma': ms.Fixed(0.4)" in str(each.message) for each in caught)


STAGED = {"stage": "stage", "precursors": ["polyp"], "stages": ["early", "late"], "initial": 40}


@pytest.mark.parametrize(
    ("history", "options", "cause"),
    [
        ([(52, "removed", "early")], STAGED, "Only a precursor is removed"),
        ([(52, "clinical", "polyp")], STAGED, "A precursor never surfaces"),
        ([(52, "negative", "polyp")], STAGED, "has no removal"),
        ([(52, "removed", "polyp"), (52, "screen_detected", "early")], STAGED, "several lesions"),
        ([(52, "removed", "polyp"), (52, "removed", "polyp")], STAGED, "several lesions"),
        ([(52, "removed", None)], {}, "the model has no precursors"),
        ([(52, "cancer_death", None)], {}, "no diagnosis before it"),
        ([(52, "cancer_death", None)], {"cancer_death": "1"}, "no diagnosis before it"),
        ([(52, "screen_detected", None), (52, "cancer_death", None)], {"cancer_death": "1"}, "very time of diagnosis"),
    ],
)
def test_a_history_that_cannot_be_names_its_subject(history, options, cause):
    rows = [("Bea", 50, "negative", None), *(("Bea", *row) for row in history)]
    with pytest.raises(ValueError, match=cause) as refusal:
        builders.screening(pd.DataFrame(rows, columns=["id", "time", "event", "stage"]), **options)
    assert "Bea" in str(refusal.value)


def test_a_patient_is_not_dropped_for_what_only_her_survival_needs(lives):
    options = OPTIONS | {"cancer_death": "grade", "missing": "drop"}
    data = lives.assign(grade=(lives["id"] % 3).replace(2, np.nan))
    with pytest.raises(ValueError, match="'grade' is missing at the diagnosis"):
        screening(data, **options)
    with pytest.warns(ms.DataWarning, match="Dropped"):
        assert screening(data, **options | {"onset": "grade"}).nobs < 0.7 * lives["id"].nunique()


def test_deaths_without_their_survivors_are_refused(lives):
    with pytest.raises(ValueError, match="no row after the diagnosis"):
        screening(lives[lives["time"] != 72], **OPTIONS)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"recurrence": "1"}, "for a model with precursors"),
        ({"screen_benefit": "1"}, "Give cancer_death='1' too"),
        ({"cancer_death": "1", "screen_benefit": ms.Fixed(0)}, "the hazard ratio itself"),
        ({"precursors": ["a", "b"]}, "give stage="),
        (STAGED | {"precursors": ["early"]}, "names a stage twice"),
        (STAGED | {"sensitivity": {"early": "1", "late": "1"}}, "lacks the stage 'polyp'"),
    ],
)
def test_options_that_do_not_go_together(lives, options, cause):
    with pytest.raises(ValueError, match=cause):
        builders.screening(lives, **options)
