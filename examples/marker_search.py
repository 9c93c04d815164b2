"""Check that the default fit of a marker model finds its maximum, on random simulated cohorts with rare disease.

Each cohort is drawn without the models. Its default fit must be as high as the one that starts at the truth.
"""

import argparse
import time
import warnings
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import linalg, special

import msscreen as ms

UNSEEN = 99
DEAD = 9
TRIALS = 20
FEWEST_ROWS = 20  # in any state


def draw_graph(rng, size):
    """The rates by transition: a chain, which may run both ways and may end in death."""
    chain = list(pairwise(range(1, size + 1)))
    rates = {pair: rng.uniform(0.02, 0.08) if pair[0] == 1 else rng.uniform(0.05, 0.3) for pair in chain}
    if rng.random() < 0.3:
        rates |= {(later, earlier): rng.uniform(0.1, 0.4) for earlier, later in chain}
    if rng.random() < 0.3:
        rates[1, DEAD] = 0.01
        rates[size, DEAD] = rng.uniform(0.1, 0.4)
    return rates


def draw_states(rng, rates, shares, people, visits):
    """Each person's state (people, visits), numbered from 0, at yearly visits."""
    size = len(shares) + 1
    generator = np.zeros((size, size))
    for (source, target), rate in rates.items():
        generator[source - 1, min(target, size) - 1] = rate
    reached = linalg.expm(generator - np.diag(generator.sum(axis=1))).cumsum(axis=1)
    states = [rng.choice(len(shares), people, p=shares)]
    for _ in range(visits - 1):
        states.append((rng.random((people, 1)) > reached[states[-1], :-1]).sum(axis=1))
    return np.column_stack(states)


def draw_marker(rng, state, size, covariate):
    """A marker's settings, its value on each row, and its true parameters."""
    family = rng.choice(["normal", "lognormal", "poisson", "binomial"], p=[0.35, 0.3, 0.2, 0.15])
    steps = rng.uniform(1.5, 7, size - 1) if family in ("normal", "lognormal") else rng.uniform(0.7, 1.3, size - 1)
    levels = np.r_[0, steps.cumsum()] * (0.4 if family == "lognormal" else 1.0) - 2.5 * (family == "binomial")
    levels = levels[::-1] if rng.random() < 0.3 else levels
    slope = rng.choice([0, 0, 0.2])
    linear = levels[state] + slope * covariate
    truth = {f"y {each + 1}[Intercept]": level for each, level in enumerate(levels)}
    truth |= {f"y {each + 1}[x]": slope for each in range(size) if slope}
    options = {"direction": "up" if levels[1] > levels[0] else "down"} if rng.random() < 0.5 else {}
    if family == "poisson":
        value = rng.poisson(np.exp(linear))
    elif family == "binomial":
        value = rng.binomial(TRIALS, special.expit(linear))
        options["trials"] = TRIALS
    else:
        spreads = rng.uniform(0.7, 1.4, size) * (0.4 if family == "lognormal" else 1.0)
        truth |= {f"y {each + 1}.sd": spread for each, spread in enumerate(spreads)}
        value = rng.normal(linear, spreads[state])
        value = np.exp(value) if family == "lognormal" else value
        if levels[1] > levels[0] and rng.random() < 0.3:
            options["limits"] = np.quantile(value[state == 0], rng.uniform(0.2, 0.8)), None
    return ms.Marker(str(family), "x" if slope else "1", **options), value, truth


def cohort(seed):
    """A model of a simulated cohort, and the true parameters."""
    rng = np.random.default_rng(seed)
    size = rng.integers(2, 6)
    people = rng.integers(400, 1200)
    visits = rng.integers(4, 7)
    rates = draw_graph(rng, size)
    shares = rng.uniform(0.02, 0.12) * 0.6 ** np.arange(size - 1) / 2
    shares = np.r_[1 - shares.sum(), shares]
    states = draw_states(rng, rates, shares, people, visits)
    while np.bincount(states.ravel(), minlength=size)[:size].min() < FEWEST_ROWS:
        people *= 2
        states = draw_states(rng, rates, shares, people, visits)
    alive = states.ravel() < size
    data = pd.DataFrame({"id": np.repeat(range(people), visits), "year": np.tile(range(visits), people)})
    data["x"] = rng.normal(size=people)[data["id"]]
    marker, value, truth = draw_marker(rng, states.ravel().clip(max=size - 1), size, data["x"].to_numpy())
    data = data.assign(state=np.where(alive, UNSEEN, DEAD), y=np.where(alive, value, np.nan))
    data = data[alive | np.roll(alive, 1)]
    truth |= {f"{source}->{target}[Intercept]": np.log(rate) for (source, target), rate in rates.items()}
    truth |= {f"initial {each + 1}[Intercept]": np.log(shares[each] / shares[0]) for each in range(1, size)}
    # On a chain that runs both ways, only its direction says which end is which.
    if (2, 1) in rates and not marker.direction:
        direction = "up" if truth["y 2[Intercept]"] > truth["y 1[Intercept]"] else "down"
        marker = replace(marker, direction=direction)
    model = ms.MultiStateModel.from_formula(
        "state ~ 1",
        data,
        subject="id",
        time="year",
        transitions=[f"{source}->{target}" for source, target in rates],
        censor={UNSEEN: list(range(1, size + 1))},
        initial={1: None} | dict.fromkeys(range(2, size + 1), "1"),
        markers={"y": marker},
    )
    return model, truth, {"seed": seed, "states": size, "family": marker.family, "limits": bool(marker.limits)}


def compare(seed):
    model, truth, facts = cohort(seed)
    with warnings.catch_warnings(action="ignore", category=ms.MsscreenWarning):  # rare moves are on a boundary
        best = model.fit(truth, search=False, disp=False).llf
        began = time.perf_counter()
        try:
            shortfall = best - model.fit(disp=False).llf
        except ValueError:
            shortfall = np.inf
    return facts | {"shortfall": shortfall, "seconds": time.perf_counter() - began}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cohorts", type=int, default=100)
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--jobs", type=int, default=1)
    asked = parser.parse_args()
    seeds = range(asked.first, asked.first + asked.cohorts)
    found = pd.DataFrame(Parallel(asked.jobs)(map(delayed(compare), seeds)))
    found["reached"] = found["shortfall"] < 0.01
    print(f"{found['reached'].sum()} of {len(found)} default fits reach the maximum that a start at the truth reaches.")
    print(
        found.groupby("states").agg(cohorts=("seed", "size"), reached=("reached", "sum"), seconds=("seconds", "mean"))
    )
    print(found[~found["reached"]].to_string())
