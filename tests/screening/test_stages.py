"""The screening model with stages: against sums over paths, against the model without, and on simulated trials."""

import pickle

import numpy as np
import pandas as pd
import pytest
from builders import MARKOV_SCREENING, SCREENING, STAGED, frame, screening, screening_case, staged_case, table
from every_history import DIAGNOSES
from fits import STAGE_RATES, assert_limits_close, simulated_stages
from numpy.testing import assert_allclose
from oracles import StagedPaths, assert_frequencies
from scipy import integrate, linalg, stats

import msscreen as ms
from msscreen import Fixed

TWO = {"stage": "stage", "stages": ["early", "late"]}
KNOWN_LATE = TWO | {"initial": 40, "sensitivity": {"early": "1", "late": Fixed(0.95)}}


@pytest.fixture(scope="module")
def trial():
    return simulated_stages(12_000, seed=0)


@pytest.fixture(scope="module")
def res(trial):
    return screening(trial, onset="x", **KNOWN_LATE).fit()


@pytest.mark.parametrize("options", STAGED.values(), ids=STAGED)
def test_the_likelihood_is_the_sum_over_paths(options):
    model, histories, params = staged_case(options)
    oracle = StagedPaths(params, options)
    assert_allclose(model.loglikeobs(params), np.log([oracle.probability(rows) for rows in histories]), atol=2e-6)


@pytest.mark.parametrize("slowest", ["progression a", "progression b", "progression c"])
def test_a_steady_state_in_which_a_stage_outlasts_health(slowest):
    options = STAGED["steady_state"]
    model, histories, params = staged_case(options)
    params |= {
        "onset[Intercept]": -0.5,
        "a->b[Intercept]": -3.0,
        "b->c[Intercept]": -3.0,
        f"{slowest}[Intercept]": -4.0,
    }
    possible = np.isfinite(found := model.loglikeobs(params))
    expected = np.array([StagedPaths(params, options).probability(rows) for rows in histories])
    assert_allclose(np.exp(found), expected, rtol=1e-6, atol=1e-12)
    model = screening(frame([rows for rows, kept in zip(histories, possible, strict=True) if kept]), **options)
    point = np.array([params[name] for name in model.exog_names])
    slopes = [(model.loglike(point + step) - model.loglike(point - step)) / 2e-6 for step in 1e-6 * np.eye(len(point))]
    assert_allclose(model.score(point), slopes, atol=1e-5)


def only_stage(params):
    renamed = dict(params)
    for kind in ("progression", "sensitivity", "prevalence"):
        renamed = {name.replace(kind, f"{kind} only"): value for name, value in renamed.items()}
    return renamed


@pytest.mark.parametrize("name", [*MARKOV_SCREENING, "ageing indolent", "gompertz progression and deaths"])
@pytest.mark.slow
def test_one_stage_is_the_model_without_stages(name):
    options = SCREENING[name]
    plain, histories, params = screening_case(options)
    data = frame(histories)
    one = options | {"stage": "stage", "stages": ["only"], "baseline": only_stage(options.get("baseline", {}))}
    staged = screening(data.assign(stage=data["event"].map(dict.fromkeys(DIAGNOSES, "only"))), **one)
    assert_allclose(staged.score_obs(only_stage(params)), plain.score_obs(params), rtol=1e-5, atol=2e-5)

    def answers(res):
        found = [res.loglikeobs(), res.decode().drop(columns="path"), res.risk([1, 4])["estimate"], res.check_screens()]
        found += [each(start=55)["estimate"] for each in (res.next_state, lambda start: res.predict(3, start=start))]
        found += [res.sojourn_time({"time": 55})["estimate"], res.length_of_stay(5, start=55)["estimate"]]
        return [
            *found,
            res.incidence([58, 60], start=55 if "prevalence" in name or "healthy" in options.values() else None),
        ]

    for mine, theirs in zip(answers(staged.fix(only_stage(params))), answers(plain.fix(params)), strict=True):
        assert_allclose(mine.to_numpy(dtype=float), theirs.to_numpy(dtype=float), rtol=2e-5, atol=2e-6)


def test_a_fit_recovers_simulated_rates(res):
    found = pd.concat([res.intensities({"x": 0}), res.sensitivity().iloc[:1].set_axis(["sensitivity"])])
    truth = pd.Series(STAGE_RATES)[found.index]
    assert (np.abs(found["estimate"] - truth) < 3.5 * found["se"]).all()
    assert list(res.sensitivity().index) == ["early", "late"]
    assert res.sensitivity().loc["late"].tolist() == pytest.approx([0.95, 0, 0.95, 0.95])


def test_sojourn_time_runs_from_onset_to_symptoms(res):
    onwards, early, late = res.intensities()["estimate"][["early->late", "progression early", "progression late"]]
    generator = np.array([[-onwards - early, onwards], [0, -late]])
    mean = integrate.quad(lambda t: linalg.expm(generator * t)[0].sum(), 0, 200)[0]
    assert res.sojourn_time()["estimate"].item() == pytest.approx(mean)
    assert res.sojourn_time(stage="late")["estimate"].item() == pytest.approx(1 / late)
    sojourn = res.sojourn_distribution()
    assert [sojourn.mean(), sojourn.sf(2.0)] == pytest.approx([mean, linalg.expm(2 * generator)[0].sum()])
    assert sojourn.cdf(sojourn.median()) == pytest.approx(0.5)
    assert integrate.quad(sojourn.pdf, 0, 2)[0] == pytest.approx(sojourn.cdf(2))


def test_a_flat_baseline_leaves_the_sojourn_time_as_it_is(res, trial):
    ageing = screening(trial, onset="x", baseline={"early->late": ms.Gompertz()}, **KNOWN_LATE)
    flat = ageing.fix({**res.params, "early->late.slope": 0.0})
    for stage in (None, "early"):
        expected = res.sojourn_time(stage=stage)["estimate"].item()
        assert flat.sojourn_time({"time": 55}, stage=stage)["estimate"].item() == pytest.approx(expected, rel=1e-5)


def test_the_stages_of_prevalence_and_incidence_add_up(res):
    late = res.intensities().loc["progression late", "estimate"]
    for burden in (res.prevalence, res.incidence):
        parts = [burden([50, 60], stage=stage)["estimate"] for stage in ("early", "late")]
        assert_allclose(sum(parts), burden([50, 60])["estimate"])
    assert_allclose(parts[1], late * res.prevalence([50, 60], stage="late")["estimate"])


def test_decoding_is_the_ratio_of_sums_over_paths():
    options = STAGED["indolent"]
    model, histories, params = staged_case(options)
    decoded, oracle, expected = model.fix(params).decode(), StagedPaths(params, options), []
    for rows in histories:
        for at in range(len(rows)):
            each = [oracle.joint(rows, (at, states)) for states in ([0], [1, 4], [2], [3])]
            expected.append(np.array(each) / oracle.joint(rows))
    assert_allclose(decoded[[f"smoothed_{state}" for state in ("healthy", *"abc")]], expected, atol=1e-8)


def test_the_checks_count_by_stage_and_see_a_wrong_stage_mix(res, trial):
    for check, events in ((res.check_screens, ["screen_detected"]), (res.check_interval_cancers, ["clinical"])):
        by_stage = check().groupby("stage")[["observed", "expected"]].sum()
        cases = trial[trial["event"].isin(events)]["stage"].fillna("unknown").value_counts()
        assert by_stage["observed"].to_dict() == cases.to_dict()
        assert check()["residual"].abs().max() < 3.5
    exchanged = trial.assign(stage=trial["stage"].map({"early": "late", "late": "early"}))
    assert res.check_screens(data=exchanged)["residual"].abs().max() > 8
    assert "no sign of misfit" in dict(res.summary().facts)["Goodness of fit"]


def test_expected_interval_cancers_integrate_each_stages_hazard():
    options = STAGED["ageing"]
    model, histories, params = staged_case(options)
    oracle, rows = StagedPaths(params, options), histories[0]

    def hazard(time, before, stage):
        ending = [*rows[:before], {**rows[before], "time": time, "stage": stage}]
        clinical, alive = ([*ending[:-1], ending[-1] | {"event": event}] for event in ("clinical", "no_test"))
        return oracle.joint(clinical) / oracle.joint(alive)

    found = model.fix(params).check_interval_cancers(data=frame([rows]))["expected"].groupby("stage").sum()
    for stage in "ac":
        gaps = [(rows[at - 1]["time"], rows[at]["time"], (at, stage)) for at in range(1, len(rows))]
        expected = sum(integrate.fixed_quad(np.vectorize(hazard), *gap, n=4)[0] for gap in gaps if gap[1] > gap[0])
        assert found[stage] == pytest.approx(expected, rel=2e-4)


def test_simulation_draws_each_ending_and_stage_as_the_likelihood_says():
    options = STAGED["indolent"]
    params, plan = staged_case(options)[2], table({50: "negative", 53: "negative"}, x=0.3, z=-0.2, n=60_000)
    plans = pd.concat([plan, plan.assign(id=1, x=1.0, z=1.0, n=1), plan.assign(id=2, x=0.0, z=2.0, n=1)])
    drawn = screening(plans, freq_weights="n", **options).simulate(params, rng=0)
    last = drawn[drawn["id"] <= 60_000].groupby("id").tail(1)
    oracle, (first, second) = StagedPaths(params, options), plan.to_dict("records")
    for stage in "abc":
        for event, ending in (("screen_detected", "screen_detected"), ("clinical", "clinical_by")):
            count = ((last["event"] == event) & (last["stage"] == stage) & (last["time"] > 50)).sum()
            assert_frequencies(count, 60_000, oracle.probability([first, second | {"event": ending, "stage": stage}]))


def test_simulation_loses_stages_as_often_as_the_data(res, trial):
    drawn = res.model.simulate(res.params, rng=0)
    cancers, seen = (each[each["event"] == "screen_detected"]["stage"].isna() for each in (drawn, trial))
    assert_frequencies(cancers.sum(), len(cancers), seen.mean())
    assert drawn.loc[~drawn["event"].isin(["screen_detected", "clinical"]), "stage"].isna().all()


def test_the_stage_may_be_repeated_or_numbered(res, trial):
    repeated = trial.assign(stage=trial.groupby("id")["stage"].transform("last"))
    assert screening(repeated, onset="x", **KNOWN_LATE).loglike(res.params) == pytest.approx(res.llf)
    options = KNOWN_LATE | {"stages": [1, 2], "sensitivity": {1: "1", "2": Fixed(0.95)}}
    for kind in ("Int64", "float", "category"):
        numbered = trial.assign(stage=trial["stage"].map({"early": 1, "late": 2}).astype(kind))
        assert screening(numbered, onset="x", **options).loglike(res.params.to_numpy()) == pytest.approx(res.llf)


@pytest.mark.slow
def test_the_summary_counts_unknown_stages_and_outlives_the_data(res, trial):
    unknown = trial[trial["event"] == "clinical"]["stage"].isna().sum()
    bare = pickle.loads(pickle.dumps(res))
    bare.remove_data()
    summary = bare.summary()
    assert dict(summary.facts)["    clinical, stage unknown"] == str(unknown)
    assert {"mean sojourn time", "sensitivity early"} < set(summary.tables[-1].index)
    assert_limits_close(bare.sojourn_time(), res.sojourn_time(), 0.02)
    new = trial[trial.groupby("id")["event"].transform("last") == "censored"].head(20).drop(columns="stage")
    assert_allclose(bare.risk(2, new)["estimate"], res.risk(2, new)["estimate"])
    assert_limits_close(bare.risk(2, new), res.risk(2, new), 0.04)


def rounds(*counts):
    names = [
        "screened",
        *(f"{kind}_{stage}" for kind in ("screen_detected", "interval_cases") for stage in TWO["stages"]),
    ]
    return ms.histories_from_counts(pd.DataFrame(counts, columns=names), stages=TWO["stages"])


TABLE = rounds((90_000, 600, 170, 25, 50), (85_000, 310, 70, 20, 35), (80_000, 240, 45, 15, 35))


@pytest.fixture(scope="module")
def counted():
    return screening(TABLE, freq_weights="weight", **KNOWN_LATE).fit()


@pytest.mark.slow
def test_profile_bootstrap_and_posterior_agree_on_a_table(counted):
    wald = counted.sojourn_time().iloc[0]
    profile = counted.sojourn_time(method="profile").iloc[0]
    bootstrap = counted.bootstrap(60, rng=0).table(lambda each: each.sojourn_time()).iloc[0]
    posterior = (
        counted.model.fit_bayes({"sensitivity early": stats.beta(1, 1)}, draws=400, rng=0).sojourn_time().iloc[0]
    )
    assert_allclose(profile[["lower", "upper"]], wald[["lower", "upper"]], atol=wald["se"])
    assert_allclose([bootstrap["se"], posterior["se"]], wald["se"], rtol=0.35)
    assert posterior["estimate"] == pytest.approx(wald["estimate"], abs=wald["se"] / 2)
    assert 0.01 < counted.pearson_test(20, rng=0).pvalue <= 1


def test_tests_of_one_fit_against_another(counted):
    free = screening(TABLE, freq_weights="weight", **KNOWN_LATE | {"sensitivity": "1"})
    with pytest.warns(ms.MultipleMaximaWarning):
        tied = free.fit_constrained("sensitivity early[Intercept] = sensitivity late[Intercept]")
    held = screening(
        TABLE, freq_weights="weight", **KNOWN_LATE | {"sensitivity": {"early": Fixed(0.7), "late": Fixed(0.95)}}
    )
    assert tied.df_model == counted.df_model
    assert ms.lr_test(held.fit(), counted).df == 1
    with pytest.raises(ValueError, match="stages scored"):
        ms.lr_test(screening(TABLE, freq_weights="weight", initial=40).fit(), counted)


def test_sensitivities_that_cannot_be_told_name_one_to_fix():
    with pytest.warns(ms.MsscreenWarning) as caught:
        screening(rounds((90_000, 600, 170, 25, 50)), freq_weights="weight", initial=40, **TWO).fit()
    assert any("Fix that of the stage 'late'" in str(each.message) for each in caught)


FOUND = table(
    {50: "negative", 52: "screen_detected"}, {50: "negative", 53: "clinical"}, {50: "negative", 54: "censored"}
)
SOUND = [None, "early", None, "late", None, None]


@pytest.mark.parametrize(
    ("stage", "options", "message"),
    [
        ([None, "erly", *SOUND[2:]], {}, r"'stage' has the unknown stage 'erly', for 1 subject \(0\)"),
        ([None, "early", "early", *SOUND[3:]], {}, r"'stage' gives two different stages for 1 subject \(1\)"),
        ([*SOUND[:5], "late"], {}, r"'stage' gives a stage for 1 subject \(2\) whose history has no diagnosis"),
        (SOUND, {"sensitivity": {"early": "1"}}, "sensitivity lacks the stage 'late'"),
        (SOUND, {"advance": {"early": "1", "late": "1"}}, "advance names 'late', but is for the stages 'early'"),
        (SOUND, {"sensitivity": {"early": 0.8, "late": "1"}}, "sensitivity early=0.8 is a bare number"),
        (SOUND, {"stage": "stgae"}, "Did you mean 'stage'"),
        (SOUND, {"stage": "event"}, "a column of its own"),
        (SOUND, {"stages": None}, "stage and stages go together"),
        (SOUND, {"stages": {"early", "late"}}, "must list the stages in order"),
        (SOUND, {"stages": ["early", "clinical"]}, "has the stage 'clinical'"),
        (SOUND, {"stages": [1, "1"]}, "names a stage twice"),
        (SOUND, {"stages": None, "stage": None, "advance": "1"}, "is for a model with stages"),
        (SOUND, {"stages": None, "stage": None, "sensitivity": {"early": "1"}}, "is for a model with stages"),
        (SOUND, {"sojourn": "weibull"}, "cannot be combined with stages"),
        (SOUND, {"sensitivity_growth": True}, "cannot be combined with stages"),
        (SOUND, {"progression": "stage"}, "which is an outcome"),
        (SOUND, {"prevalence": Fixed(0.1)}, "Give a dict by stage"),
        (SOUND, {"prevalence": {"early": Fixed(0.6), "late": Fixed(0.6)}}, "add up to 1.2"),
        (SOUND, {"baseline": {"progression": ms.Gompertz()}}, "Did you mean 'progression late'"),
        (SOUND, {"test_dependence": "1"}, "test_dependence needs test="),
        (SOUND, {"advance": Fixed(0)}, r"history of 1 subject \(1\) impossible"),
        ([None] * 6, {}, "'stage' gives no cancer a stage"),
        ([None, "early", None, "early", None, None], {}, "no cancer is known to be in the stage 'late'"),
    ],
)
def test_bad_input_is_named(stage, options, message):
    with pytest.raises(ValueError, match=message):
        screening(FOUND.assign(stage=stage), **TWO | options).fit()


def test_what_has_no_meaning_with_stages_is_refused(counted):
    with pytest.raises(ValueError, match="Use hazard_ratios"):
        counted.time_ratios()
    with pytest.raises(ValueError, match="Give priors to 'early->late'"):
        counted.model.fit_bayes({"sojourn_time": stats.uniform(1, 9)})
    with pytest.raises(ValueError, match="no stage 'lat'"):
        counted.sojourn_time(stage="lat")
