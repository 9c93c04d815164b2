"""Every measure of a programme, against simulated lives, closed forms and the likelihood."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import msscreen as ms

US = ms.datasets.us_life_table()
FINE = np.linspace(0, 110, 11001)
BIENNIAL = np.arange(50.0, 75, 2)


def accumulated(hazard):
    return np.append(0, np.cumsum(hazard((FINE[1:] + FINE[:-1]) / 2) * np.diff(FINE)))


def arrival(rng, hazard, since):
    """The age of the first event after each of these ages. Infinite if that is past 110."""
    total = accumulated(hazard)
    return np.interp(np.interp(since, FINE, total) + rng.exponential(size=len(since)), total, FINE, right=np.inf)


def us_hazard(age):
    return US.to_numpy()[age.astype(int)]


def simulate(ages, onset, clinical, sensitivity, attendance=1.0, death=us_hazard, late_death=None, false=0.0):
    """Lives one by one. Each measure is a ratio of two totals over people, which gives its standard error too."""
    rng, n = np.random.default_rng(1), 200_000
    began, died = arrival(rng, onset, np.zeros(n)), np.minimum(arrival(rng, death, np.zeros(n)), 110)
    ill = began < died
    began = np.where(ill, began, 200.0)
    if late_death:
        died = np.where(ill, np.minimum(arrival(rng, late_death, began), 110), died)
    shows = np.minimum(clinical(rng, np.minimum(began, 110)), 1e9)
    presents = ill & (shows < died)
    found, screens, falsely, by_screen = np.full(n, 200.0), np.zeros(n), np.zeros(n), {}
    for age, share in zip(ages, np.broadcast_to(attendance, len(ages)), strict=True):
        comes = (died > age) & ~(presents & (shows < age)) & (found == 200) & (rng.random(n) < share)
        chance = sensitivity(age=age, since_onset=np.maximum(age - began, 0))
        found[comes & (began < age) & (rng.random(n) < chance)] = age
        screens, falsely = screens + comes, falsely + (comes & (began > age) & (rng.random(n) < false))
        by_screen["screens", age] = comes, np.ones(n)
    detected, everyone = found < 200, np.ones(n)
    symptomatic, lead = presents & ~detected, (shows - found) * (detected & presents)
    interval = symptomatic & (shows > ages[0]) & (shows < ages[-1])
    for age, following in zip(ages, [*ages[1:], None], strict=True):
        here = found == age
        by_screen["detections", age], by_screen["p_would_present", age] = (here, everyone), (here & presents, here)
        by_screen["lead_time", age] = lead * here, here & presents
        if following:
            by_screen["interval_cancers", age] = symptomatic & (shows > age) & (shows < following), everyone
    sojourn = (shows - began) * presents
    table = {
        "mean_sojourn_time": (sojourn, presents),
        "p_clinical": (presents, ill),
        "programme_lead_time": (lead, presents),
        "lead_time": (lead, detected & presents),
        "length_bias": ((np.minimum(shows, died) - began) * detected / sojourn[presents].mean(), detected),
        "overdiagnosis_ratio": (detected | presents, presents),
        "overdiagnosed_share": (detected & ~presents, detected),
        "interval_share": (interval, interval | detected),
        "screens_per_detection": (screens, detected),
        "screens": (screens, everyone),
        "detections": (detected, everyone),
        "overdiagnosed": (detected & ~presents, everyone),
        "interval_cancers": (interval, everyone),
        "clinical_cancers": (symptomatic, everyone),
    } | ({"false_diagnoses": (falsely, everyone)} if false else {})
    return table, by_screen, lead[detected & presents], sojourn[presents]


def assert_matches(result, lives):
    table, by_screen, leads, sojourns = lives
    assert list(result.table.index) == list(table)
    pairs = [(name, result.table.loc[name, "estimate"], totals) for name, totals in table.items()]
    pairs += [((name, age), result.by_screen.loc[age, name], totals) for (name, age), totals in by_screen.items()]
    for name, got, (above, below) in pairs:
        ratio = above.sum() / below.sum()
        error = np.linalg.norm(above - ratio * below) / below.sum()
        assert abs(got - ratio) < 4 * error, name
    assert stats.kstest(leads, result.lead_time_distribution().cdf).pvalue > 1e-3
    assert stats.kstest(sojourns, result.sojourn_distribution().cdf).pvalue > 1e-3
    means = result.lead_time_distribution().mean(), result.sojourn_distribution().mean()
    assert means == pytest.approx(result.table.loc[["lead_time", "mean_sojourn_time"], "estimate"].tolist(), rel=1e-3)


def constant(value):
    return lambda *args, **keywords: value


def test_stated_steps_with_indolent_cases_and_incomplete_attendance():
    history = ms.NaturalHistory(pd.Series({40: 0.01, 57.5: 0.03}), stats.gamma(2, scale=2), 0.8, indolent=0.15)
    attendance = np.linspace(0.9, 0.5, len(BIENNIAL))

    def clinical(rng, began):
        return np.where(rng.random(len(began)) < 0.15, np.inf, began + rng.gamma(2, 2, len(began)))

    def onset(age):
        return np.select([age > 57.5, age > 40], [0.03, 0.01])

    lives = simulate(BIENNIAL, onset, clinical, constant(0.8), attendance)
    assert_matches(history.evaluate(BIENNIAL, mortality=US, attendance=attendance), lives)


def test_stated_functions_of_age_and_an_unbounded_density():
    def onset(age):
        return 0.002 * np.exp(0.04 * age)

    def sensitivity(age, since_onset):
        return (0.3 + age / 150) * since_onset / (since_onset + 0.5)

    def clinical(rng, began):
        return began + (1 + began / 20) * rng.weibull(0.6, len(began))

    ages = [45.3, 52, 52.4, 67.77, 90]
    history = ms.NaturalHistory(onset, lambda age: stats.weibull_min(0.6, scale=1 + age / 20), sensitivity)
    assert_matches(history.evaluate(ages, mortality=US), simulate(ages, onset, clinical, sensitivity))


def fixed(params, first=40.0, endings=("screen_detected", "clinical", "death", "censored"), **options):
    """A screening model at chosen values. Its data only give it a range of times."""
    rows = [
        (who, first + 4 * who + step, event, who % 2)
        for who in range(8)
        for step, event in [(0, "enrolled"), (2, "negative"), (3, endings[who % 4])]
    ]
    data = pd.DataFrame(rows, columns=["id", "t", "event", "x"])
    options.setdefault("death", ms.Fixed(0.01))
    return ms.ScreeningModel.from_formula("event ~ 1", data, subject="id", time="t", **options).fix(params)


def test_fit_with_ageing_progression_and_its_own_two_death_rates():
    params = {"onset[Intercept]": -12, "onset[x]": 0.5, "onset.power": 1.8, "progression[Intercept]": 0.5}
    params |= {"progression.slope": -0.03, "death[Intercept]": -10, "death.slope": 0.09}
    params |= {"preclinical_death[Intercept]": -6, "preclinical_death.slope": 0.05, "indolent[Intercept]": -2}
    params |= {"sensitivity[Intercept]": -2, "sensitivity[t]": 0.05, "sensitivity.half_time": 0.4}
    baseline = {"onset": ms.AgePower(), **dict.fromkeys(["progression", "death", "preclinical_death"], ms.Gompertz())}
    options = {"onset": "x", "death": "1", "preclinical_death": "1", "sensitivity": "t", "indolent": "1"}
    fit = fixed(params, baseline=baseline, sensitivity_growth=True, false_positive=ms.Fixed(0.002), **options)

    def clinical(rng, began):
        resting = rng.random(len(began)) < special.expit(-2)
        return np.where(resting, np.inf, arrival(rng, lambda age: np.exp(0.5 - 0.03 * age), began))

    lives = simulate(
        BIENNIAL,
        lambda age: np.exp(-11.5) * age**1.8,
        clinical,
        lambda age, since_onset: special.expit(-2 + 0.05 * age) * since_onset / (since_onset + 0.4),
        death=lambda age: np.exp(-10 + 0.09 * age),
        late_death=lambda age: np.exp(-6 + 0.05 * age),
        false=0.002,
    )
    result = fit.evaluate(BIENNIAL, at={"x": 1}, onset_from=0)
    assert_matches(result, lives)
    assert "own death and preclinical_death blocks" in str(result.summary())
    mean = integrate.quad(lambda u: np.exp(np.exp(0.5 - 0.03 * 60) * np.expm1(-0.03 * u) / 0.03), 0, 140)[0]
    assert f"mean {mean:.3g} years for onset at 60" in str(result.summary())
    with pytest.warns(ms.AssumptionWarning, match="preclinical_death rate, which is not used"):
        fit.evaluate(BIENNIAL, at={"x": 1}, onset_from=0, mortality=US)


def same_tables(one, other, rtol=2e-5, ages=BIENNIAL):
    tables = [each.evaluate(ages, mortality=US).table["estimate"] for each in (one, other)]
    pd.testing.assert_series_equal(*tables, rtol=rtol, atol=0)


BASE = {"onset[Intercept]": np.log(0.003), "progression[Intercept]": np.log(0.4), "sensitivity[Intercept]": np.log(4)}
BASELINES = [
    (ms.AgePower(), {"power": 0.3}),
    (ms.AgePower(-0.4), {}),
    (ms.Gompertz(), {"slope": -0.01}),
    (ms.Piecewise([50.5, 60]), {"log_ratio[50.5]": 0.4, "log_ratio[60]": -0.5}),
    (ms.Spline(knots=[45, 55, 68]), {"spline[1]": 0.3, "spline[2]": 0.2}),
    (ms.LogNormal(), {"mu": 4.2, "sigma": 0.4}),
]


@pytest.mark.parametrize("block", ["onset", "progression"])
@pytest.mark.parametrize(("baseline", "shapes"), BASELINES, ids=lambda each: type(each).__name__)
def test_each_baseline_gives_the_likelihoods_own_chances(block, baseline, shapes):
    params = BASE | {f"{block}.{name}": value for name, value in shapes.items()}
    params[f"{block}[Intercept]"] += 4 * isinstance(baseline, ms.LogNormal)
    fit = fixed(params, baseline={block: baseline}, death=ms.Fixed(0.01))
    by_screen = fit.evaluate([48, 51, 62], mortality=pd.Series(0.01, range(110)), onset_from=0).by_screen
    rows = [(0, 48, "screen_detected"), (1, 48, "negative"), (1, 51, "screen_detected")]
    rows += [(2, 48, "negative"), (2, 51, "negative"), (2, 62, "screen_detected")]
    rows += [(3, 48, "negative"), (3, 51, "clinical_by")]
    chances = np.exp(fit.loglikeobs(pd.DataFrame(rows, columns=["id", "t", "event"])))
    got = np.append(by_screen["detections"], by_screen.loc[48, "interval_cancers"]) / by_screen.loc[48, "screens"]
    np.testing.assert_allclose(got, chances, rtol=2e-5)


@pytest.mark.parametrize(
    ("family", "distribution"),
    [("weibull", stats.weibull_min), ("gamma", stats.gamma), ("lognormal", stats.lognorm), ("loglogistic", stats.fisk)],
)
def test_each_sojourn_family(family, distribution):
    fit = fixed(BASE | {"progression[x]": np.log(0.5), "progression.shape": 0.8}, sojourn=family, progression="x")
    same_tables(fit.natural_history({"x": 1}, onset_from=0), ms.NaturalHistory(0.003, distribution(0.8, scale=5), 0.8))


@pytest.mark.parametrize(("initial", "start", "words"), [("birth", 0, "from birth"), (35, 35, "from age 35")])
def test_onset_begins_when_everybody_was_healthy(initial, start, words):
    fit = fixed(BASE, initial=initial)
    same_tables(fit.natural_history(), ms.NaturalHistory(pd.Series({start: 0.003}), stats.expon(scale=2.5), 0.8))
    assert f"{words} (as the fit's initial says)" in " ".join(str(fit.evaluate([50], mortality=US).summary()).split())
    stated = ms.NaturalHistory(pd.Series({45: 0.003}), stats.expon(scale=2.5), 0.8)
    same_tables(fit.natural_history(onset_from=45), stated)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"initial": "healthy"},
        {"initial": "healthy", "indolent": ms.Fixed(0.1)},
        {"prevalence": ms.Fixed(0.01)},
        {"initial": -5, "first": 0.0},
        {"baseline": {"onset": ms.AgePower(0)}},
    ],
)
def test_a_fit_that_does_not_say_when_onset_begins_asks(options):
    fit = fixed(BASE, **options)
    for call in (
        lambda: fit.evaluate(BIENNIAL, mortality=US),
        lambda: fit.evaluate(BIENNIAL, mortality=US, at=ms.Average()),
        lambda: pickle.loads(pickle.dumps(fit.natural_history())).evaluate(BIENNIAL, mortality=US),
        lambda: ms.compare_schedules(fit, [[], BIENNIAL], mortality=US),
        lambda: ms.optimal_schedule(fit, 2, mortality=US),
    ):
        with pytest.raises(ValueError, match="as in onset_from=40"):
            call()
    stated = ms.NaturalHistory(pd.Series({45: 0.003}), stats.expon(scale=2.5), 0.8, 0.1 * ("indolent" in options))
    same_tables(fit.natural_history(onset_from=45), stated)


def test_an_onset_that_is_rare_before_the_data_needs_no_start_unless_the_young_are_screened():
    fit = fixed(BASE | {"onset[Intercept]": np.log(0.003 / 60**4)}, baseline={"onset": ms.AgePower(4)})
    same_tables(fit, ms.NaturalHistory(lambda age: 0.003 * (age / 60) ** 4, stats.expon(scale=2.5), 0.8))
    with pytest.raises(ValueError, match=r"The screens at age 25.*onset_from"):
        fit.evaluate([25, 30, 35], mortality=US)


def test_an_intensity_whose_formula_uses_time_follows_age():
    fit = fixed(BASE | {"onset[I(t >= 55)[T.True]]": np.log(2)}, onset="I(t >= 55)")
    stated = ms.NaturalHistory(pd.Series({0: 0.003, 55: 0.006}), stats.expon(scale=2.5), 0.8)
    same_tables(fit.natural_history(onset_from=0), stated)


def test_sensitivity_by_time_since_entry_is_held_at_a_stated_time():
    fit = fixed(BASE | {"sensitivity[t]": -np.log(4) / 2}, first=0.0, sensitivity="t", initial="healthy")
    same_tables(fit.natural_history({"t": 2}, onset_from=0), ms.NaturalHistory(0.003, stats.expon(scale=2.5), 0.5))


def test_what_a_fit_cannot_say_is_refused():
    since_entry = {"first": 0.0, "initial": "healthy"}
    ageing = fixed(BASE | {"onset.slope": 0.0}, baseline={"onset": ms.Gompertz()}, **since_entry)
    with pytest.raises(ValueError, match="not taken for age, yet onset varies"):
        ageing.natural_history()
    same_tables(ageing.natural_history(time_is_age=True), fixed(BASE, initial="birth"))
    with pytest.raises(ValueError, match="not taken for age, yet progression varies"):
        fixed(BASE | {"progression[t]": 0.0}, progression="t", first=1990.0, initial="healthy").natural_history()
    with pytest.raises(ValueError, match="not taken for age, yet death varies"):
        fixed(BASE | {"death.slope": 0.1}, baseline={"death": ms.Gompertz()}, **since_entry).evaluate([50])
    with pytest.raises(ValueError, match="Leave 't' out"):
        fixed(BASE).natural_history({"t": 50})
    with pytest.raises(ValueError, match="for one person"):
        fixed(BASE | {"onset[x]": 1.0}, onset="x").natural_history({"x": [0, 1]})
    with pytest.raises(ValueError, match="no death rate of its own"):
        fixed(BASE, death=None, endings=["screen_detected", "clinical", "censored", "censored"]).evaluate([50])
    for screens in ([0, 12, 24], [12, 24, 36]):
        months = ms.simulate_cohort(500, screens=screens, end=48, onset=0.002, progression=0.04, sensitivity=0.8, rng=0)
        fit = ms.ScreeningModel.from_formula("event ~ 1", months, subject="id", time="time").fix(BASE)
        with pytest.raises(ValueError, match="looks like months or days"):
            fit.natural_history()


def test_an_onset_that_soars_beyond_the_data():
    def gompertz(slope, at_55):
        params = BASE | {"onset[Intercept]": np.log(at_55) - 55 * slope, "onset.slope": slope}
        return fixed(params, baseline={"onset": ms.Gompertz()}, initial=10)

    with pytest.raises(ValueError, match=r"extrapolated to ages 10 to 40.*onset_from"):
        gompertz(-0.06, 0.002).evaluate([50], mortality=US)
    with pytest.warns(ms.AssumptionWarning, match="extrapolated to ages 10 to 40"):
        gompertz(-0.06, 0.002).evaluate([50], mortality=US, onset_from=10)
    with pytest.raises(ValueError, match="extrapolated to ages 71 to 100"):
        gompertz(0.11, 0.003).evaluate([50], mortality=US)
    with pytest.warns(ms.AssumptionWarning, match="extrapolated to ages 71 to 100"):
        gompertz(0.11, 0.0003).evaluate([50], mortality=US)


AGEING = {"death[Intercept]": -10, "death.slope": 0.09}


@pytest.mark.parametrize(
    ("params", "options", "message"),
    [
        ({}, {}, "death rate does not rise with age.*33% would live to 110"),
        ({}, {"death": ms.Fixed(0.06)}, "death rate does not rise with age"),
        (
            {"death[Intercept]": -6, "death.log_ratio[55]": 1},
            {"death": "1", "baseline": {"death": ms.Piecewise([55])}},
            "rises too slowly",
        ),
        (
            AGEING,
            {"death": "1", "preclinical_death": ms.Fixed(0.02), "baseline": {"death": ms.Gompertz()}},
            "preclinical_death rate does not rise",
        ),
    ],
)
def test_a_death_rate_that_cannot_last_a_life_asks_for_a_life_table(params, options, message):
    with pytest.raises(ValueError, match=f"{message}.*mortality="):
        fixed(BASE | params, initial=35, **options).evaluate(BIENNIAL)


@pytest.mark.parametrize("mean", [0.05, 3.0, 40.0])
def test_constant_rates_have_closed_forms(mean):
    onset, rate, death = 0.01, 1 / mean, 0.1
    result = ms.NaturalHistory(onset, stats.expon(scale=mean), 0.7).evaluate(
        [20], mortality=pd.Series(death, range(200))
    )
    pool = onset * (np.exp(-onset * 20) - np.exp(-rate * 20)) / (rate - onset) * np.exp(-death * 20)
    expected = dict.fromkeys(["mean_sojourn_time", "lead_time"], 1 / (rate + death))
    expected |= {"p_clinical": rate / (rate + death), "overdiagnosed_share": death / (rate + death)}
    expected |= {"detections": 0.7 * pool, "screens": pool + np.exp(-(onset + death) * 20)}
    assert result.table.loc[list(expected), "estimate"].to_dict() == pytest.approx(expected, rel=2e-5)


@pytest.mark.parametrize("sojourn", [stats.weibull_min(0.4, scale=2), stats.lognorm(0.1, scale=4), stats.uniform(1, 3)])
def test_awkward_sojourns_against_adaptive_quadrature(sojourn):
    def discounted(power):
        return integrate.quad(lambda p: sojourn.ppf(p) ** power * np.exp(-0.2 * sojourn.ppf(p)), 0, 1)[0]

    table = ms.NaturalHistory(0.01, sojourn, 0.7).evaluate([], mortality=pd.Series(0.2, range(110))).table["estimate"]
    assert table["p_clinical"] == pytest.approx(discounted(0), rel=1e-4)
    assert table["mean_sojourn_time"] == pytest.approx(discounted(1) / discounted(0), rel=1e-4)


def test_pinskys_limits_as_screening_becomes_constant_and_perfect():
    history = ms.NaturalHistory(pd.Series({70: 0.004}), stats.gamma(2, scale=2), 1.0, indolent=0.1)
    shortfalls = []
    for gap in (2, 0.5, 0.125):
        table = history.evaluate(np.arange(70, 110, gap), mortality=US).table["estimate"]
        shortfalls.append(1 / table["p_clinical"] - table["overdiagnosis_ratio"])
    # Those still missed die within half a gap of onset, on average, and few die faster than one in ten a year.
    assert 0 < shortfalls[2] < 0.1 * gap / 2
    assert np.divide(shortfalls[:2], shortfalls[1:]) == pytest.approx(4, rel=0.05)  # in proportion to the gap
    assert table["programme_lead_time"] == pytest.approx(table["mean_sojourn_time"] - gap / 2, rel=1e-3)
    assert table["interval_share"] < 1e-3
    assert table["length_bias"] > 1.1  # overdiagnosis keeps it from 1, as he says


def test_no_screening():
    history = ms.NaturalHistory(0.003, stats.expon(scale=3), 0.8)
    result, screened = history.evaluate([], mortality=US), history.evaluate(BIENNIAL, mortality=US).table["estimate"]
    table = result.table["estimate"]
    assert table[["programme_lead_time", "overdiagnosis_ratio", "screens", "detections"]].tolist() == [0, 1, 0, 0]
    assert table[["lead_time", "length_bias", "overdiagnosed_share", "interval_share"]].isna().all()
    assert table["clinical_cancers"] * screened["overdiagnosis_ratio"] == pytest.approx(
        screened["detections"] + screened["clinical_cancers"]
    )
    assert result.by_screen.empty and "no screening" in str(result.summary())
    with pytest.raises(ValueError, match="finds no cancer"):
        result.lead_time_distribution()


def test_functions_need_not_take_arrays():
    def sojourn(age):
        return stats.expon(scale=2 if age < 60 else 4)

    scalar = ms.NaturalHistory(lambda age: 0.003 if age > 55 else 0, sojourn, lambda age, since_onset: min(age / 80, 1))
    arrays = ms.NaturalHistory(
        pd.Series({55: 0.003}),
        lambda age: stats.expon(scale=np.where(age < 60, 2, 4)),
        lambda age, since_onset: np.minimum(age / 80, 1),
    )
    same_tables(scalar, arrays, ages=[58, 66])


@pytest.mark.parametrize("indolent", [0, 0.3])
def test_deconvolved_onset_gives_back_the_incidence(indolent):
    incidence = ms.datasets.calvados_incidence()
    history = ms.NaturalHistory.from_incidence(
        incidence, sojourn=stats.gamma(2, scale=2), sensitivity=1, indolent=indolent
    )
    lifetime = integrate.trapezoid(np.interp(FINE, incidence.index, incidence) * np.exp(-accumulated(us_hazard)), FINE)
    assert history.evaluate([], mortality=US).table.loc["clinical_cancers", "estimate"] == pytest.approx(lifetime, 2e-3)


@pytest.mark.parametrize("options", [{}, {"sojourn": "weibull", "mean_sojourn": "np.maximum(onset_age - 40, 0)"}])
def test_a_convolution_fit_is_its_deconvolved_history(options):
    incidence = ms.datasets.calvados_incidence()
    model = ms.ConvolutionModel(
        ms.datasets.calvados_fobt(), incidence, sensitivity="screen_age", sensitivity_growth=True, **options
    )
    slope, shape = (0.05, 1.5) if options else (0.0, 1.0)
    fit = model.fix([3.0, *([slope, shape] if options else []), -1.0, 0.02, 0.3])

    def sojourn(age):
        return stats.weibull_min(shape, scale=(3 + slope * np.maximum(age - 40, 0)) / special.gamma(1 + 1 / shape))

    def sensitivity(age, since_onset):
        return special.expit(0.02 * age - 1) * since_onset / (since_onset + 0.3)

    stated = ms.NaturalHistory.from_incidence(
        incidence, sojourn=sojourn if options else sojourn(0), sensitivity=sensitivity
    )
    same_tables(fit, stated, rtol=1e-4)
    with pytest.raises(ValueError, match="Leave onset_from out"):
        fit.evaluate([50], mortality=US, onset_from=40)


def test_lifelines_models_as_mortality():
    import lifelines

    rng, history = np.random.default_rng(0), ms.NaturalHistory(0.003, stats.expon(scale=3), 0.8)
    smoker = np.arange(4000) % 2
    lives = pd.DataFrame({"age": (88 - 10 * smoker) * rng.weibull(8, 4000), "smoker": smoker})

    def share(mortality):
        return history.evaluate(BIENNIAL, mortality=mortality).table.loc["overdiagnosed_share", "estimate"]

    def weibull(scale, shape=8):
        return pd.Series(np.diff((np.arange(111) / scale) ** shape)).clip(upper=5)

    fitted = lifelines.WeibullFitter().fit(lives["age"][smoker == 0])
    assert share(fitted) == pytest.approx(share(weibull(fitted.lambda_, fitted.rho_)), rel=1e-6)
    assert "lifelines WeibullFitter" in str(history.evaluate([50], mortality=fitted).summary())
    tied = np.ceil(88 * rng.weibull(8, 50_000))
    for fitter in (lifelines.KaplanMeierFitter(), lifelines.NelsonAalenFitter()):
        assert share(fitter.fit(tied)) == pytest.approx(share(weibull(88)), rel=0.02)
    for fitter in (lifelines.CoxPHFitter(), lifelines.WeibullAFTFitter()):
        assert share((fitter.fit(lives, "age"), {"smoker": 1})) == pytest.approx(share(weibull(78)), rel=0.08)
        with pytest.raises(ValueError, match="needs one person's covariates"):
            share(fitter)
        with pytest.raises(ValueError, match="needs other covariates"):
            share((fitter, {"drinker": 1}))
    with pytest.raises(ValueError, match=r"ends at age 78, when .* still alive"):
        share(lifelines.NelsonAalenFitter().fit(np.minimum(tied, 78), tied < 78))
    with pytest.raises(ValueError, match="does not rise with age"):
        share(lifelines.ExponentialFitter().fit(tied[:500]))
    with pytest.raises(ValueError, match="does not look like age"):
        share(lifelines.KaplanMeierFitter().fit(tied / 12))
    with pytest.raises(ValueError, match="has not been fitted"):
        share(lifelines.KaplanMeierFitter())


def test_the_summary_says_what_the_measures_are_not():
    with warnings.catch_warnings(action="error"):
        result = ms.NaturalHistory(0.003, stats.expon(scale=3), 0.8).evaluate(BIENNIAL, mortality=US)
    text = " ".join(str(result.summary()).split())
    for words in (
        "not of lives saved",
        "two mean sojourn times",
        "mean 3 years (death aside)",
        "US life table, female",
    ):
        assert words in text
    assert f"overdiagnosis_ratio {result.table.loc['overdiagnosis_ratio', 'estimate']:.4f}" in text
    assert f"{result.table.loc['mean_sojourn_time', 'estimate']:.4g}" in text
