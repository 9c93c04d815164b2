"""Lives with two precursors and two stages, simulated one event at a time: an oracle for programmes."""

from functools import partial

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import stats

import msscreen as ms

US = ms.datasets.us_life_table()
AGES = np.arange(50.0, 75, 4)
FINE = np.linspace(0, 110, 2201)
NEVER = 200.0
HEALTHY, SMALL, LARGE, EARLY = range(4)
PRECURSORS = ["small", "large"]
RATES = {
    "advance": {"small": 0.15, "large": 0.1, "early": 0.3},
    "regression": {"small": 0.1, "large": 0.02},
    "progression": {"early": 0.1, "late": 0.7},
    "sensitivity": {"small": 0.2, "large": 0.4, "early": 0.6, "late": 0.9},
}
STATED = RATES | {"precursors": PRECURSORS, "recurrence": 2.5, "indolent": 0.15}
DISEASE = ms.NaturalHistory.from_stages(pd.Series({40: 0.03}), **STATED)
SURVIVAL = {"early": stats.expon(scale=40), "late": stats.weibull_min(0.7, scale=5)}
RECALL = 0.1
DISCOUNT = 0.04


def flat(rate):
    return lambda age: rate + 0 * age


def life_table(age):
    return US.to_numpy()[age.astype(int)]


def stated_survival(unit, is_late, age, detected):
    return np.where(is_late, 5 * unit ** (1 / 0.7), 40 * unit)


def arrival(rng, hazard, since, ratio=1.0):
    total = np.append(0, np.cumsum(hazard((FINE[1:] + FINE[:-1]) / 2) * np.diff(FINE)))
    return np.interp(np.interp(since, FINE, total) + rng.exponential(size=len(since)) / ratio, total, FINE, right=NEVER)


def arm(
    seed, screens, start, until, onset, to_cancer, survival, death=life_table, with_cancer=life_table, attendance=0.8
):
    """What happens to each life that is counted. ``survival`` maps stage, age at diagnosis and mode to years."""
    rng, n = np.random.default_rng(seed), 300_000
    exits = {
        HEALTHY: [(SMALL, onset)],
        SMALL: [(LARGE, flat(0.15)), (HEALTHY, flat(0.1))],
        LARGE: [(EARLY, to_cancer), (HEALTHY, flat(0.02))],
    }
    died = np.minimum(arrival(np.random.default_rng(0), death, np.zeros(n)), 110)
    state, ratio = np.zeros(n, dtype=int), np.ones(n)
    began, late, shows, found = np.full((4, n), NEVER)
    attended, healthy, removed = np.zeros((3, len(screens), n))

    def live(since, end):
        who = np.flatnonzero((state < EARLY) & (died > since))
        clock = np.full(n, float(since))
        while len(who):
            when, target = np.full(len(who), np.inf), state[who]
            for source, ways in exits.items():
                here = np.flatnonzero(state[who] == source)
                for goal, hazard in ways:
                    time = arrival(rng, hazard, clock[who[here]], ratio[who[here]] if source == HEALTHY else 1.0)
                    sooner = time < when[here]
                    when[here[sooner]], target[here[sooner]] = time[sooner], goal
            moves = when < np.minimum(end, died[who])
            who = who[moves]
            state[who], clock[who] = target[moves], when[moves]
            new = who[state[who] == EARLY]
            began[new] = clock[new]
            if with_cancer is not death:
                died[new] = np.minimum(arrival(rng, with_cancer, began[new]), 110)
            new = new[rng.random(len(new)) >= 0.15]
            leaves = began[new] + rng.exponential(1 / 0.4, len(new))
            advances = rng.random(len(new)) < 0.3 / 0.4
            late[new] = np.where(advances, leaves, NEVER)
            shows[new] = leaves + advances * rng.exponential(1 / 0.7, len(new))
            who = who[state[who] < EARLY]

    for number, (before, age) in enumerate(zip([0, *screens], screens, strict=False)):
        live(before, age)
        comes = (np.minimum(died, shows) > age) & (found == NEVER) & (rng.random(n) < attendance)
        positive = comes & (rng.random(n) < np.array([0, 0.2, 0.4, 0.6, 0.9])[state + (late < age)])
        attended[number], healthy[number] = comes, comes & (state == HEALTHY)
        found[positive & (state == EARLY)] = age
        removal = positive & (state < EARLY)
        removed[number], state[removal], ratio[removal] = removal, HEALTHY, 2.5
    live(screens[-1] if len(screens) else 0, 110)
    detected, presents, diagnosed = found < NEVER, shows < died, np.minimum(found, shows)
    is_late = late < diagnosed
    killed = shows + survival(rng.exponential(size=n), is_late, diagnosed, detected)
    in_time = (np.asarray(screens) <= until)[:, None]
    detected &= found <= until
    begun = began < min(until, NEVER)
    cancers = (presents | detected) & (diagnosed <= until)
    deaths = killed < np.minimum(died, until)
    last_day = np.minimum(np.minimum(killed, died), until)

    def worth(age):
        return (1 + DISCOUNT) ** (start - np.asarray(age, dtype=float))

    def at_screens(events):
        return worth(screens) @ (events * in_time)

    counts = {
        "screens": (attended * in_time).sum(axis=0),
        "healthy": (healthy * in_time).sum(axis=0),
        "removals": removed * in_time,
        "onsets": begun,
        "would_present": presents & begun,
        "detected": detected,
        "clinical": cancers & ~detected,
        "cancers": cancers,
        "late": cancers & is_late,
        "interval": cancers & ~detected & (shows > AGES[0]) & (shows < AGES[-1]),
        "advanced": detected & presents,
        "lead": (shows - found) * (detected & presents),
        "sojourn": (shows - began) * (presents & begun),
        "length": (np.minimum(shows, died) - began) * detected,
        "deaths": deaths,
        "years": last_day,
        "screen": at_screens(attended),
        "recall": RECALL * at_screens(healthy),
        "removal": at_screens(removed),
        "early diagnosis": worth(diagnosed) * (cancers & ~is_late),
        "late diagnosis": worth(diagnosed) * (cancers & is_late),
        "cancer_death": worth(killed) * deaths,
        "discounted years": (1 - worth(last_day)) / np.log1p(DISCOUNT),
    }
    return {name: each * (np.minimum(died, shows) > start) * 1.0 for name, each in counts.items()} | {
        "people": 1.0 * (np.minimum(died, shows) > start)
    }


def assert_close(estimate, above, below, name):
    """Within four standard errors of the ratio of two sums over lives; and those must be small."""
    ratio = above.sum() / below.sum()
    error = np.linalg.norm(above - ratio * below) / below.sum()
    assert abs(estimate - ratio) < 4 * error < 0.2 * abs(ratio), name


def assert_matches_lives(evaluate, horizon, **disease):
    """Every measure, and the discounted count of each event that can have a price."""
    evaluate = partial(evaluate, AGES, attendance=0.8, recall=RECALL, discount=DISCOUNT, **horizon)
    result = evaluate()
    span = horizon.get("start", 0), horizon.get("until", np.inf)
    on = arm(1, AGES, *span, **disease)
    off = arm(2, [], *span, **disease)
    everyone = on["people"]
    # Each arm has lives of its own, so the unscreened are scaled to as many people.
    off = {name: each * everyone.sum() / off["people"].sum() for name, each in off.items()}

    def more(name):
        """What screening adds, with each life counted from the mean of the unscreened."""
        mean = off[name].sum() / off["people"].sum()
        return (on[name] - mean * everyone) - (off[name] - mean * off["people"])

    measures = {
        "mean_sojourn_time": (off["sojourn"], off["would_present"]),
        "p_clinical": (off["would_present"], off["onsets"]),
        "programme_lead_time": (on["lead"], off["would_present"]),
        "lead_time": (on["lead"], on["advanced"]),
        "length_bias": (on["length"] * off["would_present"].sum() / off["sojourn"].sum(), on["detected"]),
        "overdiagnosis_ratio": (on["cancers"], off["cancers"]),
        "overdiagnosed_share": (on["detected"] - on["advanced"], on["detected"]),
        "interval_share": (on["interval"], on["interval"] + on["detected"]),
        "screens": (on["screens"], everyone),
        "detections": (on["detected"], everyone),
        "interval_cancers": (on["interval"], everyone),
        "clinical_cancers": (on["clinical"], everyone),
        "removals": (on["removals"].sum(axis=0), everyone),
        "cancers_prevented": (-more("cancers"), everyone),
        "late_stage_ratio": (on["late"], off["late"]),
        "cancer_deaths": (on["deaths"], everyone),
        "deaths_averted": (-more("deaths"), everyone),
        "life_years_gained": (more("years"), everyone),
        "mortality_ratio": (on["deaths"], off["deaths"]),
        "false_recalls": (RECALL * on["healthy"], everyone),
        "qalys_gained": (more("discounted years"), everyone),
    }
    for name, (above, below) in measures.items():
        assert_close(result.table.loc[name, "estimate"], above, below, name)
    prices = {event: {event: 1} for event in ("screen", "recall", "removal", "cancer_death")}
    prices |= {f"{own} diagnosis": {"diagnosis": {"early": 0, "late": 0, own: 1}} for own in ("early", "late")}
    for name, each in prices.items():
        priced = evaluate(costs=each, disutilities=each).table["estimate"]
        assert_close(priced["net_cost"], more(name), everyone, name)
        assert_allclose(priced["qalys_gained"] + priced["net_cost"], result.table.loc["qalys_gained", "estimate"], 1e-4)
    assert_allclose(result.by_screen["removals"], on["removals"].sum(axis=1) / everyone.sum(), rtol=0.05)
    assert stats.kstest(on["lead"][on["advanced"] > 0], result.lead_time_distribution().cdf).pvalue > 1e-3
    sojourns = off["sojourn"][off["would_present"] > 0] / off["people"].max()
    assert stats.kstest(sojourns, result.sojourn_distribution().cdf).pvalue > 1e-3
