"""Whom a programme counts and for how long, its costs, its frontier, the best schedule and the size of a trial."""

import pickle
from functools import cache
from itertools import chain, combinations

import numpy as np
import pandas as pd
import pytest
from builders import screening
from course_oracles import bowel_lives
from lifelines import KaplanMeierFitter
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats
from simulated_lives import DISEASE, SURVIVAL, US

import msscreen as ms
from msscreen.programme.frontier import dominance

ONSET = pd.Series({40: 0.003})
TWO_STAGES = ms.NaturalHistory.from_stages(
    ONSET, advance=0.25, progression={"early": 0.15, "late": 0.8}, sensitivity={"early": 0.7, "late": 0.95}
)
NO_STAGES = ms.NaturalHistory(ONSET, stats.gamma(2, scale=2), 0.8, indolent=0.1)
COSTS = {"screen": 100, "recall": 400, "diagnosis": {"early": 20_000, "late": 45_000}, "cancer_death": 60_000}
HARMS = {"screen": 1e-4, "recall": 0.01, "diagnosis": {"early": 0.2, "late": 0.6}}
PRICED = {"mortality": US, "survival": SURVIVAL, "recall": 0.05, "costs": COSTS, "disutilities": HARMS}
PRICED |= {"start": 50, "discount": 0.03}
BOWEL = {"initial": 40, "precursors": ["adenoma"], "cancer_death": "1"}
BOWEL["sensitivity"] = {"adenoma": ms.Fixed(0.5), "preclinical": ms.Fixed(0.8)}
SCHEDULES = {"none": [], "once": [60], "too late": [80], "every 5": range(50, 76, 5), "yearly": range(50, 76)}


@cache
def small_fit():
    """Few enough lives for wide intervals."""
    return screening(bowel_lives(1000, 0, recurrence=1.0), **BOWEL).fit()


def estimates(result):
    return result.table["estimate"]


def test_a_trial_and_its_costs_against_matrix_exponentials():
    # Healthy, early, late; diagnosed early or late; and found early, but yet to surface from early or from late.
    rates = np.zeros((7, 7))
    rates[[0, 1, 1, 2, 5, 5, 6], [1, 2, 3, 4, 6, 3, 3]] = [0.003, 0.25, 0.15, 0.8, 0.25, 0.15, 0.8]
    killing = np.array([0, 0, 0, 0.02, 0.2, 0, 0])
    rates -= np.diag(rates.sum(axis=1) + 0.01 + killing)
    at_55 = linalg.expm(15 * rates)[0] * (np.arange(7) < 3)
    at_55 /= at_55.sum()
    found = 0.7 * at_55[1]  # one found late does no better, and stays where she is
    change = found * (np.eye(7)[5] - np.eye(7)[1])

    def person_years(mass, discount):
        fading = rates - np.log1p(discount) * np.eye(7)
        return mass @ linalg.solve(fading, linalg.expm(13 * fading) - np.eye(7))

    more = person_years(change, 0.05)
    not_late = person_years(0.95 * at_55[2] * np.eye(7)[2], 0.05)[2] * 0.8
    early = found + 0.15 * more[1]
    late = 0.95 * at_55[2] - not_late + 0.8 * more[2]
    result = TWO_STAGES.evaluate(
        [55],
        mortality=pd.Series(0.01, range(110)),
        survival={"early": stats.expon(scale=50), "late": stats.expon(scale=5)},
        start=55,
        until=68,
        costs={"screen": 7, "diagnosis": {"early": 1000, "late": 3000}, "cancer_death": 5000},
        disutilities={"diagnosis": 0.1},
        discount=0.05,
    )
    expected = {
        "screens": 1.0,
        "detections": found + 0.95 * at_55[2],
        "cancer_deaths": person_years(at_55 + change, 0) @ killing,
        "life_years_gained": person_years(change, 0).sum(),
        "net_cost": 7 + 1000 * early + 3000 * late + 5000 * more @ killing,
        "qalys_gained": more.sum() - 0.1 * (early + late),
    }
    expected["cost_per_qaly"] = expected["net_cost"] / expected["qalys_gained"]
    assert_allclose(estimates(result)[list(expected)], list(expected.values()), rtol=2e-4)


@pytest.mark.parametrize("horizon", [{"start": 52.5}, {"until": 63}, {"start": 55, "until": 61}, {"start": 20}])
def test_the_double_integral_agrees_with_the_forward_equations(horizon):
    options = {"mortality": US, "attendance": 0.8, "recall": 0.05, "discount": 0.04, **horizon}
    options["costs"] = {"screen": 1, "recall": 10, "diagnosis": 1e4}
    stated = ms.NaturalHistory(ONSET, stats.expon(scale=4), 0.8, indolent=0.1)
    staged = ms.NaturalHistory.from_stages(
        ONSET, advance=1, progression={"a": 0.25, "b": 0.25}, sensitivity=0.8, indolent=0.1
    )
    one, other = (each.evaluate([55, 58, 61, 66], **options) for each in (stated, staged))
    assert_allclose(estimates(one), estimates(other).drop("late_stage_ratio"), rtol=2e-5)
    assert_allclose(one.by_screen, other.by_screen, rtol=2e-5, atol=1e-12)
    for each in (one, other):
        assert_allclose(each.sojourn_distribution().mean(), estimates(one)["mean_sojourn_time"], rtol=3e-3)
        assert_allclose(each.lead_time_distribution().mean(), estimates(one)["lead_time"], rtol=3e-3)


def test_a_gamma_sojourn_from_55_to_66_against_simulated_lives():
    rng = np.random.default_rng(0)
    n = 1_000_000
    onset = 40 + rng.exponential(1 / 0.02, n)
    shows = np.where(rng.random(n) < 0.1, np.inf, onset + rng.gamma(2, 2, n))
    dies = rng.exponential(1 / 0.02, n)
    onset, shows, dies = (each[np.minimum(shows, dies) > 55] for each in (onset, shows, dies))
    found = np.full(len(onset), np.inf)
    for age in (64, 58):
        found[(onset < age) & (np.minimum(shows, dies) > age) & (rng.random(len(onset)) < 0.8)] = age
    diagnosed = np.array([np.minimum(found, shows), shows])
    counted = diagnosed < np.minimum(dies, 66)
    disease = ms.NaturalHistory(pd.Series({40: 0.02}), stats.gamma(2, scale=2), 0.8, indolent=0.1)
    options = {"start": 55, "until": 66, "costs": {"diagnosis": 1}, "discount": 0.05}
    table = estimates(disease.evaluate([58, 64, 70], mortality=pd.Series(0.02, range(110)), **options))
    lives = {
        "detections": found < 66,
        "overdiagnosed": (found < 66) & (shows > dies),
        "clinical_cancers": counted[1] & (found > 66),
        "interval_cancers": counted[1] & (found > 66) & (shows > 58),
        "net_cost": np.subtract(*(counted * 1.05 ** (55 - diagnosed))),
    }
    for name, each in lives.items():
        assert abs(table[name] - each.mean()) < 4 * stats.sem(each) < 0.05 * each.mean(), name


def test_a_cancer_that_is_only_found_sooner_is_not_overdiagnosed():
    short, whole = (estimates(NO_STAGES.evaluate([55, 60], mortality=US, start=55, until=end)) for end in (61, None))
    same = ["overdiagnosed", "lead_time", "detections"]
    assert_allclose(short[same], whole[same], rtol=1e-5)
    assert short["overdiagnosis_ratio"] > whole["overdiagnosis_ratio"] + 0.3


def test_a_population_is_as_given_at_the_start():
    lives = bowel_lives(300, 0).assign(x=lambda rows: rows["id"] % 2)
    model = screening(lives[lives["event"].isin(["negative", "censored"])].groupby("id").head(1), initial=40, onset="x")
    params = {"onset[Intercept]": -5, "onset[x]": 2.5, "progression[Intercept]": -1, "sensitivity[Intercept]": 1}
    res = model.fix(params)
    options = {"mortality": US, "start": 60, "until": 75, "costs": {"screen": 1, "diagnosis": 100}}
    people = ms.Average(pd.DataFrame({"x": [0, 0, 1]}))
    low, high, both = (estimates(res.evaluate([60, 65], at=at, **options)) for at in ({"x": 0}, {"x": 1}, people))
    counts = ["screens", "detections", "clinical_cancers", "net_cost"]
    assert_allclose(both[counts], (2 * low[counts] + high[counts]) / 3, rtol=1e-5)


def test_curves_need_only_cover_the_years_counted():
    times = stats.expon(scale=20).ppf(np.linspace(0.0005, 0.9995, 2000))
    followed = KaplanMeierFitter().fit(np.minimum(times, 12), times < 12)
    options = {"mortality": US.loc[60:], "start": 60}
    survival = {"early": followed, "late": stats.expon(scale=3)}
    with pytest.raises(ValueError, match="still dying"):
        TWO_STAGES.evaluate([60], survival=survival, **options)
    short = TWO_STAGES.evaluate([60], survival=survival, until=70, **options)
    survival["early"] = stats.expon(scale=20)
    exact = TWO_STAGES.evaluate([60], mortality=US, survival=survival, start=60, until=70)
    assert_allclose(estimates(short), estimates(exact), rtol=5e-3)


def test_a_late_start_needs_no_guess_at_early_onset_unless_cancers_linger():
    rows = pd.DataFrame({"id": 0, "time": [50.0, 52.0, 70.0], "event": ["negative", "negative", "censored"]})
    model = screening(rows, initial="healthy")
    params = {"onset[Intercept]": -5.5, "sensitivity[Intercept]": 1}
    quick, slow = (model.fix(params | {"progression[Intercept]": rate}) for rate in (-0.5, -3))
    options = {"mortality": US, "start": 55}
    guessed, stated = (estimates(quick.evaluate([55], onset_from=age, **options)) for age in (None, 40))
    assert_allclose(guessed, stated, rtol=5e-3)
    with pytest.raises(ValueError, match=r"never saw.*onset_from"):
        slow.evaluate([55], **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"costs": {"screens": 100}}, "costs has the key 'screens'.*Did you mean 'screen'"),
        ({"disutilities": {"death": 1}}, "disutilities has the key 'death'"),
        ({"costs": {"diagnosis": {"early": 1}}}, r"costs\['diagnosis'\] lacks the stage 'late'"),
        ({"costs": {"diagnosis": {"early": 1, "late": 2, "IV": 3}}}, r"costs\['diagnosis'\] names 'IV'"),
        ({"costs": {"diagnosis": {"early": 1, "late": np.nan}}}, r"costs\['diagnosis'\]\['late'\] must be"),
        ({"disutilities": {"screen": -0.01}}, r"disutilities\['screen'\] must be.*0 or more"),
        ({"costs": {"screen": "100"}}, r"costs\['screen'\] must be"),
        ({"costs": 100}, "costs must be a dict"),
        ({"disutilities": {"diagnosis": 20_000}}, r"disutilities\['diagnosis'\] is 20000 years"),
        ({"costs": {"removal": 1}}, r"costs\['removal'\] needs a disease with precursors"),
        ({"recall": None}, r"costs\['recall'\] needs recall="),
        ({"survival": None}, "disutilities.*QALYs need survival="),
        ({"survival": None, "disutilities": None}, r"costs\['cancer_death'\] needs survival="),
        ({"survival": None, "disutilities": None, "costs": None}, "discount applies to"),
        ({"discount": 3}, r"discount must be.*0\.03, not 3"),
        ({"discount": -0.01}, "discount must be"),
        ({"until": 15}, "until=15 is not after start=50.*until=65"),
        ({"start": None, "until": 30}, "until is 30, but onset begins only at age 40"),
        ({"start": "50"}, "start must be an age"),
        ({"start": 120}, "start is 120, but nobody lives to 110"),
        ({"start": 55}, "ages has 50.0, before start=55"),
    ],
)
def test_bad_input_names_the_key(options, message):
    with pytest.raises(ValueError, match=message):
        TWO_STAGES.evaluate([50, 60], **PRICED | options)


def test_every_heading_and_axis_says_whom_it_counts():
    whom = "alive and undiagnosed at 50, until age 70"
    result = TWO_STAGES.evaluate([50, 60], until=70, **PRICED)
    comparison = ms.compare_schedules(TWO_STAGES, SCHEDULES, until=70, **PRICED)
    frontier, trade_off = comparison.plot_frontier(), comparison.plot()
    labels = [result.plot_detections().get_ylabel(), result.summary().title]
    labels += [label for ax in (frontier, trade_off) for label in (ax.get_xlabel(), ax.get_ylabel())]
    labels += [heading for heading, _ in (*comparison.summary().sections, *result.summary().sections[2:])]
    assert all(whom in " ".join(label.split()) for label in labels)
    assert "born" not in f"{result.summary()}{comparison.summary()}"
    named = " ".join(each.get_text() for each in (*frontier.texts, *frontier.get_legend().texts))
    assert all(name in named for name in SCHEDULES)


def test_prices_and_the_horizon_are_saved():
    best = ms.optimal_schedule(TWO_STAGES, threshold=5000, candidates=[50, 55, 60], until=75, **PRICED)
    again = pickle.loads(pickle.dumps(best))
    assert str(again.summary()) == str(best.summary())
    assert "5,000 for a QALY" in str(again.summary())


def test_dominance_against_linear_programmes():
    rng = np.random.default_rng(0)
    kinds = set()
    for _ in range(15):
        costs, effects = rng.integers(-2, 8, (2, 8)).astype(float)
        kind, against = dominance(costs, effects)
        for own, (cost, effect) in enumerate(zip(costs, effects, strict=True)):
            beaten = ((costs <= cost) & (effects >= effect) & ((costs < cost) | (effects > effect))).any()
            mixture = -optimize.linprog(-effects, [costs], [cost], [np.ones(8)], [1]).fun
            assert kind[own] == ("simple" if beaten else "extended" if mixture > effect + 1e-6 else "")
        efficient = [own for own in range(8) if not kind[own]]
        for own in efficient:
            cheaper = [costs[other] for other in efficient if costs[other] < costs[own]]
            assert costs[against[own]] == max(cheaper) if cheaper else own not in against
        kinds |= set(kind)
    assert len(kinds) == 3


def test_the_frontier_holds_the_best_schedule_at_every_price():
    comparison = ms.compare_schedules({"a": TWO_STAGES, "b": DISEASE}, SCHEDULES, **PRICED)
    frontier = comparison.frontier(cost="screens", effect="cancer_deaths")
    for profile in "ab":
        own = frontier.xs(profile)
        table = comparison.table["estimate"].xs(profile).unstack()
        efficient = own[~own["dominated"]]
        assert efficient.index[0] == "none"
        assert efficient["against"].tolist()[1:] == efficient.index.tolist()[:-1]
        ratios = efficient["incremental_ratio"].to_numpy()[1:]
        for prices, best in ((0.999 * ratios, efficient.index[:-1]), (1.001 * ratios, efficient.index[1:])):
            assert [(price * table["deaths_averted"] - table["screens"]).idxmax() for price in prices] == list(best)
        assert own.loc["too late", "dominated"]
        assert own[own["dominated"]]["incremental_ratio"].isna().all()
    with pytest.raises(ValueError, match="lead_time has no value for the schedule 'none'"):
        comparison.frontier(effect="lead_time")
    with pytest.raises(ValueError, match=r"cost='net_cost' is not known.*needs costs="):
        ms.compare_schedules(TWO_STAGES, SCHEDULES, mortality=US).frontier()
    with pytest.raises(ValueError, match="stated, not fitted"):
        comparison.acceptability()


@pytest.mark.parametrize("disease", [TWO_STAGES, DISEASE], ids=["stages", "precursors"])
def test_net_benefit_chooses_the_best_of_all_schedules_of_any_length(disease):
    candidates = [50, 52, 55, 59, 64, 70, 77]
    schedules = list(chain.from_iterable(combinations(candidates, count) for count in range(8)))
    options = PRICED | {"costs": COSTS | {"screen": 2500}, "until": 90, "attendance": 0.8}
    table = ms.compare_schedules(disease, schedules, **options).table["estimate"].droplevel(0).unstack()
    lengths = set()
    for threshold in (0, 20_000, 150_000, 3e6):
        benefit = threshold * table["qalys_gained"] - table["net_cost"]
        best = ms.optimal_schedule(disease, threshold=threshold, candidates=[45, *candidates, 95], **options)
        assert (tuple(best.ages), best.exhaustive) == (schedules[benefit.idxmax()], True)
        lengths.add(len(best.ages))
    assert len(lengths) > 2
    three = ms.optimal_schedule(disease, 3, aim="net_benefit", threshold=3e6, candidates=candidates, **options)
    assert tuple(three.ages) == schedules[benefit[[len(each) == 3 for each in schedules]].idxmax()]
    capped = ms.optimal_schedule(disease, threshold=3e6, candidates=candidates, max_overdiagnosed_share=0.3, **options)
    assert tuple(capped.ages) == schedules[benefit[~(table["overdiagnosed_share"] > 0.3)].idxmax()]


@pytest.mark.slow
def test_a_long_search_beats_every_regular_schedule():
    best = ms.optimal_schedule(TWO_STAGES, threshold=20_000, **PRICED)
    regular = [range(first, last, step) for first in (50, 52) for last in range(65, 87, 3) for step in (1, 2, 3)]
    table = ms.compare_schedules(TWO_STAGES, [best.ages, *regular], **PRICED).table["estimate"].droplevel(0).unstack()
    benefit = 20_000 * table["qalys_gained"] - table["net_cost"]
    assert benefit[0] >= benefit.max() - 1e-6
    assert len(best.ages) > 8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"aim": "net_benefit"}, "needs threshold="),
        ({"threshold": 1, "costs": None}, "needs costs="),
        ({"aim": "deaths_averted", "screens": 2, "threshold": 1}, "threshold is for aim='net_benefit'"),
        ({}, "give screens"),
        ({"threshold": 1, "candidates": [40, 45]}, "0 ages from start to until"),
    ],
)
def test_a_search_that_lacks_something_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ms.optimal_schedule(TWO_STAGES, **PRICED | options)


def test_a_trial_of_that_size_has_that_power():
    result = TWO_STAGES.evaluate(range(55, 64, 2), mortality=US, survival=SURVIVAL, start=55, until=68)
    screened, averted = estimates(result)[["cancer_deaths", "deaths_averted"]]
    rng = np.random.default_rng(0)
    for power, alpha in ((0.8, 0.05), (0.9, 0.01)):
        size = result.trial_size(power, alpha)
        deaths = rng.binomial(size, [screened + averted, screened], (40_000, 2))
        total = deaths.sum(axis=1)
        z = (deaths[:, 0] - deaths[:, 1]) / np.sqrt(total * (1 - total / (2 * size)))
        assert abs((z > stats.norm.isf(alpha / 2)).mean() - power) < 0.008
    with pytest.raises(ValueError, match="not 80"):
        result.trial_size(80)
    with pytest.raises(ValueError, match="needs deaths"):
        NO_STAGES.evaluate([50], mortality=US).trial_size()
    with pytest.raises(ValueError, match="averts no deaths"):
        TWO_STAGES.evaluate([50], mortality=US, survival=dict.fromkeys(SURVIVAL, stats.expon(scale=9))).trial_size()


@pytest.mark.slow
def test_the_limits_of_a_ratio_are_the_prices_at_which_net_benefit_may_be_nothing():
    """Net benefit at a price is itself a net cost, if the price is put on each death."""
    res = small_fit()
    options = {"mortality": US, "start": 50, "costs": {"screen": 1}}
    comparison = ms.compare_schedules(res, {"once": [60], "often": range(50, 75, 3)}, **options)
    step = comparison.frontier(effect="deaths_averted").iloc[1]
    for side in ("lower", "upper"):
        options["costs"] = {"screen": 1, "cancer_death": step[f"incremental_ratio_{side}"]}
        table = ms.compare_schedules(res, {"once": [60], "often": range(50, 75, 3)}, method="profile", **options).table
        limits = table.loc[("all", "often", "net_cost"), ["difference_lower", "difference_upper"]]
        assert abs(limits[f"difference_{side}"]) < 0.04 * np.ptp(limits.to_numpy())


@pytest.mark.slow
def test_a_gain_that_may_be_nothing_has_no_highest_price():
    res = small_fit()
    options = {"mortality": US, "start": 50, "costs": {"screen": 100}}
    table = res.evaluate([60], **options).table
    harm = table.loc["qalys_gained", ["lower", "estimate"]].mean() / table.loc["screens", "estimate"]
    for draws in (1000, res.bootstrap(60, rng=0)):
        doubtful = res.evaluate([60], disutilities={"screen": harm}, draws=draws, **options).table
        assert doubtful.loc["qalys_gained", "lower"] < 0
        estimate, _, lower, upper = doubtful.loc["cost_per_qaly"]
        assert 0 < lower < estimate < upper == np.inf


@pytest.mark.slow
def test_the_chance_of_being_best_agrees_with_the_interval_of_the_ratio():
    options = {"mortality": US, "start": 50, "costs": {"screen": 100, "removal": 500}, "discount": 0.03}
    comparison = ms.compare_schedules(small_fit(), {"none": [], "some": [55, 65], "same": [55, 65]}, **options)
    step = comparison.frontier().loc[("all", "some")]
    prices = [0, *step[["incremental_ratio_lower", "incremental_ratio", "incremental_ratio_upper"]]]
    chances = comparison.acceptability(prices)
    assert (np.abs(chances["none"] - [1, 0.975, 0.5, 0.025]) <= [0, 0.025, 0.12, 0.025]).all()
    assert_allclose(chances["some"], chances["same"])
    assert_allclose(chances.sum(axis=1), 1)
    assert len(comparison.plot_acceptability().lines) == 3
    with pytest.raises(ValueError, match="without its records"):
        pickle.loads(pickle.dumps(comparison)).acceptability()


@pytest.mark.slow
def test_the_chance_of_being_best_under_imputation_agrees_with_the_pooled_interval():
    data = bowel_lives(1000, 0, recurrence=1.0)
    data["x"] = data["x"].mask(data["id"] % 4 == 0)
    model = screening(data, onset="x", missing="impute", **BOWEL)
    res = model.fit(imputations=3, rng=0)
    comparison = ms.compare_schedules(res, {"none": [], "some": [55, 65]}, mortality=US, start=50, at={"x": 1})
    measures = {"cost": "screens", "effect": "cancers_prevented"}
    step = comparison.frontier(**measures).iloc[1]
    prices = step[["incremental_ratio_lower", "incremental_ratio", "incremental_ratio_upper"]].astype(float)
    chances = comparison.acceptability(prices, **measures)
    assert (np.abs(chances["none"] - [0.975, 0.5, 0.025]) <= [0.04, 0.15, 0.04]).all()


@pytest.mark.slow
def test_a_ratio_to_a_cost_that_may_be_nothing_has_no_bound():
    data = bowel_lives(1000, 0, recurrence=1.0)
    res = screening(data, onset="x", **BOWEL).fit()
    options = {"mortality": US, "start": 50}
    screens, prevented = estimates(res.evaluate([60], at={"x": 0}, **options))[["screens", "cancers_prevented"]]
    costs = {"screen": 1.05 * prevented, "diagnosis": screens}
    table = res.evaluate([60], at=ms.Average(contrast={"x": [0, 1]}), costs=costs, **options).table
    base, other, _, ratio = (table.loc[label] for label in table.index.unique("at"))
    assert base.loc["net_cost", "lower"] < 0 < base.loc["net_cost", "upper"]
    assert other.loc["net_cost", "upper"] < 0
    assert list(ratio.loc["net_cost", ["lower", "upper"]]) == [-np.inf, np.inf]
    assert 1 < ratio.loc["cancers_prevented", "lower"] < ratio.loc["cancers_prevented", "upper"] < 3


def test_one_price_list_serves_diseases_with_and_without_precursors():
    bowel = ms.NaturalHistory.from_stages(
        ONSET,
        precursors=["adenoma"],
        advance=0.05,
        progression={"cancer": 0.3},
        sensitivity={"adenoma": 0.5, "cancer": 0.8},
    )
    options = {"mortality": US, "costs": {"screen": 10, "removal": 500}}
    table = ms.compare_schedules({"bowel": bowel, "other": NO_STAGES}, {"once": [60]}, **options).table["estimate"]
    with_removals, without = table["bowel", "once"], table["other", "once"]
    assert with_removals["net_cost"] == pytest.approx(10 * with_removals["screens"] + 500 * with_removals["removals"])
    assert without["net_cost"] == pytest.approx(10 * without["screens"])
