"""The simulated cohorts of the benchmarks. They are drawn without msscreen, from fixed seeds.

Each job of ``benchmark.py --graphs`` takes a number of subjects, and returns their rows and a function from those to
the unfitted model.
"""

from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd

import msscreen as ms

WAVES = [(1, 2), (2, 1), (2, 3), (3, 2), (1, 4), (2, 4), (3, 4)]
NINE = [(i, i + 1) for i in range(1, 8)] + [(i + 1, i) for i in range(1, 8)] + [(i, 9) for i in range(3, 9)]
STIFF = [(1, 2), (2, 1), (1, 4), (2, 4), (2, 3), (3, 2), (3, 4)]  # 3 is a short stay, as in hospital
NODES = [(1, 2), (2, 3), (2, 4), (3, 5)]  # healthy; preclinical, without and with nodes; clinical, likewise
NODE_RECORDS = {"exact": [4, 5], "misclassification": ["2->1"], "censor": {99: [1, 2, 3]}}


def lives(rng, state, stop, moves, rates, first_clock=None):
    """The times (subjects, jumps) of jumps from time 0, and the states entered. ``rates`` is (subjects, moves).

    ``first_clock`` is the first move's cumulative baseline, and the inverse of that.
    """
    now, (source, target) = np.zeros(len(state)), np.array(moves).T
    times, states = [now], [state]
    while True:
        waits = rng.exponential(size=rates.shape) / rates
        when = now[:, None] + waits
        if first_clock:
            cumulative, inverse = first_clock
            when[:, 0] = inverse(cumulative(now) + waits[:, 0])
        when[source != state[:, None]] = np.inf
        jumps = when.min(axis=1) < stop
        if not jumps.any():
            return np.array(times).T, np.array(states).T
        now = np.where(jumps, when.min(axis=1), stop)
        state = np.where(jumps, target[when.argmin(axis=1)], state)
        times.append(np.where(jumps, now, np.inf))
        states.append(state)


def observed(paths, visits, absorbing, exact=True):
    """A row for each visit (subjects, visits) until absorption. One at an infinite time is missed."""
    (times, states), attended = paths, np.isfinite(visits)
    latest = (times[:, None] <= np.minimum(visits, 1e300)[..., None]).sum(axis=2) - 1
    seen = np.take_along_axis(states, latest, axis=1)
    gone = np.isin(seen, absorbing)
    who, visit = np.nonzero(attended & (np.cumsum(gone & attended, axis=1) == gone))
    if exact:
        visits = np.where(gone, np.where(np.isfinite(times), times, -1).max(axis=1)[:, None], visits)
    return pd.DataFrame({"id": who + 1, "time": visits[who, visit].round(7), "state": seen[who, visit]})


def irregular(rng, n, gaps, typical):
    return np.column_stack([np.zeros(n), np.cumsum(rng.uniform(typical - 0.5, typical + 0.5, (n, gaps)), axis=1)])


def covariates(rng, n):
    return rng.normal(size=n).round(3), (rng.random(n) < 0.3).astype(int)


def joined(rows, **people):
    return rows.assign(**{name: values[rows["id"] - 1] for name, values in people.items()}).reset_index(drop=True)


def screened(rng, rows):
    """Those undiagnosed at entry, until a detection. State 2 is missed one time in five. The last visit has no test."""
    rows = rows[rows.groupby("id")["state"].transform("first") <= 3].reset_index(drop=True)
    last = rows["id"].ne(rows["id"].shift(-1)) & (rows["state"] <= 3)
    rows.loc[(rows["state"] == 2) & (rng.random(len(rows)) < 0.2), "state"] = 1
    rows.loc[last, "state"] = 99
    found = rows["state"].isin([2, 3])
    return rows[found.groupby(rows["id"]).cumsum() == found]


def graph(moves, rhs="1", formulas=None, **options):
    transitions = {f"{source}->{target}": (formulas or {}).get((source, target), rhs) for source, target in moves}
    options |= {"subject": "id", "time": "time", "transitions": transitions}
    return partial(ms.MultiStateModel.from_formula, "state ~ 1", **options)


def yearly(n, exact=False, error=0.0):
    """Twelve yearly waves, a tenth of them missed, and four patterns of covariates."""
    rng = np.random.default_rng(4)
    z, w = (rng.random((2, n)) < 0.5).astype(int)
    effects = np.outer(0.3 * z - 0.2 * w, [1, -1, 1, -1, 1, 1, 1])
    rates = np.array([0.2, 0.15, 0.2, 0.1, 0.01, 0.04, 0.15]) * np.exp(effects)
    visits = np.tile(np.arange(13.0), (n, 1))
    visits[:, 1:-1][rng.random((n, 11)) < 0.1] = np.inf
    first = np.ones(n, int) if error else rng.integers(1, 4, n)
    rows = observed(lives(rng, first, visits[:, -1], WAVES, rates), visits, [4], exact)
    chance, state = rng.random(len(rows)), rows["state"].to_numpy()
    rows["state"] = state + ((chance < error) & (state < 3)) - ((chance > 1 - error) & (state > 1) & (state < 4))
    options = {"exact": [4]} if exact else {}
    if error:
        options["misclassification"] = ["1->2", "2->1", "2->3", "3->2"]
    return joined(rows, z=z, w=w), graph(WAVES, "z + w", **options)


def nine_states(n, rhs="1"):
    """Twenty rates, irregular visits and exact deaths."""
    rng = np.random.default_rng(2)
    x = rng.normal(size=n).round(3)
    rates = np.tile(np.r_[np.linspace(0.3, 0.5, 7), np.linspace(0.25, 0.15, 7), np.linspace(0.02, 0.15, 6)], (n, 1))
    rates[:, :7] *= np.exp(0.2 * x)[:, None]
    visits = irregular(rng, n, 9, 1.0)
    rows = observed(lives(rng, rng.integers(1, 8, n), visits[:, -1], NINE, rates), visits, [9])
    return joined(rows, x=x), graph(NINE, rhs, exact=[9])


def stiff(n):
    """A rare state that lasts about a week, seen at visits a year apart."""
    rng = np.random.default_rng(3)
    z = (rng.random(n) < 0.5).astype(int)
    rates = np.tile([0.15, 0.1, 0.01, 0.04, 0.3, 50.0, 5.0], (n, 1))
    rates[:, 0] *= np.exp(0.4 * z)
    visits = irregular(rng, n, 7, 1.0)
    rows = observed(lives(rng, rng.integers(1, 3, n), visits[:, -1], STIFF, rates), visits, [4])
    return joined(rows, z=z), graph(STIFF, formulas={(1, 2): "z"}, exact=[4])


def nodal_status(n):
    """Five states, missed cancers, irregular screens and a continuous covariate."""
    rng = np.random.default_rng(1)
    x, z = covariates(rng, n)
    rates = np.array([0.008, 0.25, 0.15, 0.8]) * np.exp(np.c_[0.3 * x + 0.5 * z, -0.2 * x, np.zeros((n, 2))])
    visits = irregular(rng, n, 5, 2.0)
    rows = observed(lives(rng, np.ones(n, int), visits[:, -1], NODES, rates), visits, [4, 5])
    return joined(screened(rng, rows), x=x, z=z), graph(NODES, formulas={(1, 2): "x + z", (2, 3): "x"}, **NODE_RECORDS)


def from_birth(seed, n, moves, rates, effect_of_x, clock):
    """People who enter at 45 to 70, and whose onset has risen with age since birth."""
    rng = np.random.default_rng(seed)
    x, z = covariates(rng, n)
    rates = np.tile(rates, (n, 1))
    rates[:, 0] *= np.exp(effect_of_x * x + 0.5 * z)
    visits = rng.uniform(45, 70, (n, 1)) + irregular(rng, n, 4, 2.0)
    rows = observed(lives(rng, np.ones(n, int), visits[:, -1], moves, rates, clock), visits, [4, 5])
    return joined(screened(rng, rows), x=x, z=z)


def gompertz(n, effect_of_x=0.0):
    """The five states, with Gompertz onset."""
    clock = (lambda age: np.expm1(0.05 * age) / 0.05, lambda hazard: np.log1p(0.05 * hazard) / 0.05)
    rows = from_birth(5, n, NODES, [2e-4, 0.25, 0.15, 0.8], effect_of_x, clock)
    options = {"initial": "birth", "baseline": {"1->2": ms.Gompertz()}, **NODE_RECORDS}
    return rows, graph(NODES, formulas={(1, 2): "x + z" if effect_of_x else "z"}, **options)


def rich(n):
    """A screening model with a Weibull sojourn, indolent cancers and growing sensitivity. The data have none."""
    clock = (lambda age: age**3 / 3, lambda hazard: np.cbrt(3 * hazard))
    rows = from_birth(6, n, [(1, 2), (2, 4)], [2e-6, 0.4], 0.3, clock)
    rows["event"] = rows["state"].map({1: "negative", 2: "screen_detected", 4: "clinical", 99: "censored"})
    options = {"onset": "x + z", "baseline": {"onset": ms.AgePower()}, "subject": "id", "time": "time"}
    options |= {"sojourn": "weibull", "indolent": "1", "sensitivity_growth": True}
    return rows, partial(ms.ScreeningModel.from_formula, "event ~ 1", **options)


def two_stages(n, seed=0):
    """For ``benchmark_wait.py``: an onset that rises slowly from 40, four screens, and two more years of follow-up."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n).round(4)
    entry = rng.uniform(50, 64, (n, 1))
    visits = entry + np.pad(rng.uniform(1.7, 2.4, (n, 4)).cumsum(axis=1), ((0, 0), (1, 0)))
    onset = 40 + np.log1p(0.02 * rng.exponential(size=n) / (0.004 * np.exp(0.3 * x))) / 0.02
    early_ends = onset + rng.exponential(1 / 0.4, n)
    turns_late = rng.random(n) < 0.25 / 0.4
    surfaces = early_ends + turns_late * rng.exponential(1 / 0.8, n)

    women = pd.DataFrame({"id": np.arange(n), "x": x})
    symptomatic = women.assign(age=surfaces, event="clinical", stage=np.where(turns_late, "late", "early"))
    followed = surfaces > visits[:, 0]
    rows = []
    for age in visits[:, :-1].T:
        rows.append(symptomatic[followed & (surfaces <= age)])
        followed &= surfaces > age
        late = early_ends < age
        found = (onset < age) & (rng.random(n) < np.where(late, 0.95, 0.7))
        detected = women.assign(age=age, event="screen_detected", stage=np.where(late, "late", "early"))
        rows += [detected[followed & found], women.assign(age=age, event="negative")[followed & ~found]]
        followed &= ~found
    end = visits[:, -1]
    rows.append(symptomatic[followed & (surfaces <= end)])
    rows.append(women.assign(age=end, event="censored")[followed & (surfaces > end)])
    return pd.concat(rows).sort_values(["id", "age"], ignore_index=True)


def centres(n, count, rng, *, on_onset=0.0, on_sensitivity=0.0, rate=0.004, fading=0.0):
    """Women at ``count`` centres, healthy at 40, with three screens. The centres' effects have these spreads.

    The log of onset gains 0.3 ``bmi``, 0.6 ``dense`` and 0.25 ``urban``, which is the centre's. From 55, the effect of
    ``dense`` is less by ``fading``.
    """
    centre = rng.integers(count, size=n)
    bmi = rng.normal(size=n).round(3)
    dense = (rng.random(n) < 1 / (1 + np.exp(0.4 + 0.8 * bmi))).astype(float)
    women = pd.DataFrame({"id": np.arange(n), "centre": centre, "urban": centre % 2, "bmi": bmi, "dense": dense})
    early = rate * np.exp(0.3 * bmi + 0.6 * dense + 0.25 * (centre % 2) + rng.normal(0, on_onset, count)[centre])
    hazard = rng.exponential(size=n)
    onset = 40 + np.where(hazard < 15 * early, hazard / early, 15 + (hazard / early - 15) * np.exp(fading * dense))
    surfaces = onset + rng.exponential(2.5, n)
    sensitivity = 1 / (1 + np.exp(-1.2 - rng.normal(0, on_sensitivity, count)[centre]))
    visits = rng.uniform(48, 60, (n, 1)) + np.pad(rng.uniform(1.7, 2.4, (n, 3)).cumsum(axis=1), ((0, 0), (1, 0)))

    followed = surfaces > visits[:, 0]
    rows = []
    for age, until in pairwise(visits.T):
        found = (onset < age) & (rng.random(n) < sensitivity)
        rows.append(women.assign(age=age, event=np.where(found, "screen_detected", "negative"))[followed])
        followed &= ~found
        rows.append(women.assign(age=surfaces, event="clinical")[followed & (surfaces <= until)])
        followed &= surfaces > until
    rows.append(women.assign(age=visits[:, -1], event="censored")[followed])
    return pd.concat(rows).sort_values(["id", "age"], ignore_index=True)


def with_holes(data, rng, share, *names):
    """The data with each column missing for a ``share`` of the women, and twice as often for those with a cancer."""
    ill = data["event"].isin(["screen_detected", "clinical"]).groupby(data["id"]).transform("any")
    draws = {name: rng.random(data["id"].max() + 1)[data["id"]] for name in names}
    return data.assign(**{name: data[name].mask(draws[name] < share * (1 + ill)) for name in names})


def whole_course(n, rng, *, adenomas, deaths):
    """Two stages and four screens, with or without an adenoma before them, and deaths from the cancer after them.

    Adenomas arise at 0.02 a year, and 1.5 times that after a removal. They turn at 0.015, and a screen finds 40%.
    Without them, cancers arise at 0.004. Early cancers kill at 0.02 a year once they surface, and late ones at 0.15.
    """
    people = pd.DataFrame({"id": np.arange(n), "x": rng.normal(size=n).round(4)})
    rate = (0.02 if adenomas else 0.004) * np.exp(0.3 * people["x"].to_numpy())
    visits = rng.uniform(50, 64, (n, 1)) + np.pad(rng.uniform(1.7, 2.4, (n, 4)).cumsum(axis=1), ((0, 0), (1, 0)))
    advances = rng.random(n) < 0.25 / 0.4

    def lesions(since, ratio):
        onset = since + rng.exponential(size=n) / (rate * ratio)
        cancer = onset + adenomas * rng.exponential(1 / 0.015, n)
        late = cancer + rng.exponential(1 / 0.4, n)
        return np.array([onset, cancer, late, late + advances * rng.exponential(1 / 0.8, n)])

    times = lesions(40, 1.0)
    followed = times[3] > visits[:, 0]
    rows = []
    for number, age in enumerate(visits.T):
        onset, cancer, late, surfaces = times
        surfaced = surfaces <= age
        stage = np.select([surfaced & advances, surfaced, late < age, cancer < age], ["late", "early"] * 2, "adenoma")
        chance = pd.Series(stage).map({"adenoma": 0.4, "early": 0.7, "late": 0.95}).to_numpy()
        found = ~surfaced & (number < 4) & (onset < age) & (rng.random(n) < chance)
        removed = found & (stage == "adenoma")
        nothing = "negative" if number < 4 else "censored"
        event = np.select([surfaced, removed, found], ["clinical", "removed", "screen_detected"], nothing)
        seen = np.where(surfaced | found, stage, None)
        rows.append(people.assign(age=np.minimum(surfaces, age), event=event, stage=seen)[followed])
        diagnosed = followed & (surfaced | found) & ~removed
        if deaths:
            dies = surfaces + rng.exponential(size=n) / np.where(stage == "late", 0.15, 0.02)
            end = visits[:, 0] + 15
            fate = np.where(dies < end, "cancer_death", "censored")
            rows.append(people.assign(age=np.minimum(dies, end), event=fate, stage=None)[diagnosed])
        followed &= ~diagnosed
        times = np.where(removed, lesions(age, 1.5), times)
    return pd.concat(rows).sort_values(["id", "age"], ignore_index=True)
