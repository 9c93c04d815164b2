"""Results under combinations of options: invariants across the catalogue, and cases that are easy to get wrong."""

import pickle

import builders
import numpy as np
import pandas as pd
import pytest
from fits import screening
from numpy.testing import assert_allclose

import msscreen as ms

HER = {"x": 0.5, "z": -1.0}


@pytest.mark.parametrize(
    "name",
    [
        *("steady_state", "prevalence", "fixed values", "indolent", "no interval cancers", "piecewise onset"),
        *("weibull", "growth", "partly continuous", "hidden, known", "hidden, censor", "from an age"),
    ],
)
@pytest.mark.slow
def test_the_tables_of_any_model_agree_with_one_another(name):
    case, catalogue = (builders.screening_case, builders.SCREENING)
    if name not in catalogue:
        case, catalogue = builders.graph_case, builders.GRAPHS
    model, histories, params = case(catalogue[name])
    res, size, data = model.fix(params), len(model.states), builders.frame(histories)
    assert_allclose(res.transition_matrix(3, start=55).sum(axis=1), 1, atol=1e-6)
    assert_allclose(res.length_of_stay(7, start=55)["estimate"].groupby("from").sum(), 7, rtol=1e-5)
    for rows in (data[data["id"] == 0], data.iloc[:1]):
        risk = res.risk(2, rows)["estimate"].to_numpy().reshape(2, size)
        assert_allclose(risk.sum(axis=1), 1, atol=1e-6)
        assert_allclose(risk[0], res.decode(rows).iloc[-1, :size].astype(float), atol=1e-6)
    loaded = pickle.loads(pickle.dumps(res))
    loaded.remove_data()
    assert loaded.loglike(data) == pytest.approx(res.llf, abs=1e-3)
    summaries = [each.summary() for each in (loaded, res)]
    assert summaries[0].facts == summaries[1].facts
    for (heading, table), (before, kept) in zip(*(each.sections for each in summaries), strict=True):
        if " over the " not in before:
            assert table.equals(kept)
        elif heading == before:  # or else the subjects were too few to pool, and it says "at the covariate means"
            assert_allclose(table["estimate"].astype(float), kept["estimate"].astype(float), rtol=0.01)


@pytest.mark.parametrize("name", ["healthy", "healthy, all free"])
def test_the_preclinical_may_die_next_whether_or_not_the_death_rate_is_shared(name):
    model, _, params = builders.screening_case(builders.SCREENING[name])
    res = model.fix(params)
    rates = res.intensities(HER)["estimate"]
    speed, death = rates["progression"], rates.get("preclinical_death", rates["death"])
    wanted = np.array([0, 0, speed, death]) / (speed + death)
    assert_allclose(res.next_state(at=HER).loc["preclinical", "estimate"], wanted, atol=1e-6)
    leaving = res.first_passage_time(["healthy", "clinical", "death"], at=HER)
    assert leaving.loc["preclinical", "estimate"] == pytest.approx(1 / (speed + death), rel=1e-5)


def test_a_formula_in_the_time_column_reads_start_and_ages(visits):
    model = screening(visits, onset="x + time", initial="healthy", baseline={"death": ms.Gompertz()})
    given = {"onset[Intercept]": -8, "onset[x]": 0.5, "onset[time]": 0.05, "death[Intercept]": -4}
    res = model.fix(dict.fromkeys(model.exog_names, 0.0) | given)
    ages, mean = np.array([55.0, 70.0]), visits.groupby("id")["x"].first().mean()
    onset = np.exp(-8 + 0.5 * mean + 0.05 * ages)
    assert_allclose(res.intensities({"time": ages}).xs("onset", level=1)["estimate"], onset)
    stays = res.transition_matrix(5, start=70).loc["healthy", "healthy"]
    assert stays == pytest.approx(np.exp(-onset[1] * np.expm1(0.25) / 0.05 - 5 * np.exp(-4)), rel=1e-6)
    assert "mean sojourn time" in str(res.summary())
    crossed = screening(visits, onset="x * time")
    res = crossed.fix(dict.fromkeys(crossed.exog_names, 0.0) | {"onset[x:time]": 0.1})
    assert res.intensities({"time": 55})["estimate"]["onset"] == pytest.approx(np.exp(0.1 * mean * 55))


def test_a_prevalence_formula_contains_only_the_shares_that_it_can_give():
    def fitted(**options):
        return screening(data, sensitivity=ms.Fixed(0.8), **options).fit()

    rates = {"onset": 0.01, "progression": 0.4, "sensitivity": 0.8}
    data = ms.simulate_cohort(4000, screens=[50, 52, 54], end=56, rng=0, **rates)
    data["time"] += data["id"] % 2 * 10
    free = fitted(initial=None, prevalence="1")
    assert ms.lr_test(fitted(initial="steady_state"), free).distribution == "chi-square(1)"
    with pytest.raises(ValueError, match=r"not nested.*prevalence"):
        ms.lr_test(fitted(initial=45), free)  # that share depends on the age at entry


def test_residuals_do_not_grow_with_the_scale_of_sampling_weights(fit, visits):
    model = screening(visits.assign(w=400.0), onset="x + region", death="x", sampling_weights="w")
    weighted, plain = model.fix(fit.params).check_screens(), fit.check_screens()
    assert_allclose(weighted["expected"], 400 * plain["expected"])
    assert_allclose(weighted["residual"], plain["residual"], rtol=0.15)


def test_a_hypothesis_that_the_constraints_forbid_has_no_test(fit):
    held = fit.model.fit_constrained("onset[region[T.b]] = 0.5")
    for table in (held.wald_test_terms(), held.drop1()):
        assert table["pvalue"].isna().to_dict() == {"onset[region]": True, "onset[x]": False, "death[x]": False}
    with pytest.raises(ValueError, match="contradicts the constraints"):
        held.wald_test("onset[region[T.b]] = 0, onset[x] = 0")


def test_the_bootstrap_matches_rows_by_label(cnbss2):
    def shuffled(res):
        return res.params.sample(frac=1, random_state=rng)

    boot, rng = cnbss2.bootstrap(4, rng=0), np.random.default_rng(0)
    pd.testing.assert_frame_equal(boot.table(shuffled).sort_index(), boot.table().sort_index())


def test_bad_input(fit, cnbss2):
    with pytest.raises(ValueError, match="start must be a single number"):
        fit.transition_matrix(1, start=[50, 60])
    with pytest.raises(ValueError, match="since_onset must be a single number"):
        fit.sensitivity(since_onset=[1, 2])
    with pytest.raises(ValueError, match="to names no state"):
        fit.first_passage_time([])
    with pytest.raises(ValueError, match="fitted data had no 'death'"):
        cnbss2.decode(builders.table({55: "negative", 56: "death"}))
