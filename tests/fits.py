"""Simulated cohorts, drawn one life at a time without msscreen, and short ways to model them."""

import zlib

import numpy as np
import pandas as pd

import msscreen as ms


def simulated_programme(n, seed):
    """Healthy at entry, then four screens. Onset is 0.04 exp(0.6 x), progression 0.4, death 0.02, sensitivity 0.75."""
    rng, rows = np.random.default_rng(seed), []
    for who in range(n):
        x, region, entry = round(rng.normal(), 2), "abc"[rng.integers(3)], 50.0 + rng.integers(10)
        onset = entry + rng.exponential(1 / (0.04 * np.exp(0.6 * x)))
        exits = {"clinical": onset + rng.exponential(2.5), "death": entry + rng.exponential(50)}
        exits["censored"] = entry + rng.uniform(7, 9)
        ending = min(exits, key=exits.get)
        history = [(entry, "enrolled")]
        for time in entry + np.arange(1, 5) * 1.5 + rng.uniform(-0.4, 0.4, 4):
            if time < exits[ending] and history[-1][1] != "screen_detected":
                history.append((time, "screen_detected" if time > onset and rng.random() < 0.75 else "negative"))
        history += [(exits[ending], ending)] * (history[-1][1] != "screen_detected")
        rows += [(who, time, event, x, region, who // 20) for time, event in history]
    return pd.DataFrame(rows, columns=["id", "time", "event", "x", "region", "clinic"])


def simulated_centres(n, count, seed, *, on_onset=0.0, on_sensitivity=0.0, fading=0.0):
    """Healthy at 50, and screened at 52, 54 and 56. The centres' effects, which are columns, have these spreads.

    Onset is 0.04 exp(0.6 x + 0.5 z), where x and z are correlated. From 53 the effect of z is less by ``fading``.
    """
    rng = np.random.default_rng(seed)
    centre, x = rng.integers(count, size=n), rng.normal(size=n).round(2)
    z = (rng.random(n) < 1 / (1 + np.exp(-x))).astype(float)
    women = pd.DataFrame({"id": range(n), "centre": centre, "x": x, "z": z})
    women["u"], women["v"] = rng.normal(0, [[on_onset], [on_sensitivity]], (2, count))[:, centre]
    rate, hazard = 0.04 * np.exp(0.6 * x + 0.5 * z + women["u"].to_numpy()), rng.exponential(size=n)
    onset = 50 + np.where(hazard < 3 * rate, hazard / rate, 3 + (hazard / rate - 3) * np.exp(fading * z))
    surfaces = onset + rng.exponential(2.5, n)
    rows, followed = [women.assign(time=50.0, event="enrolled")], np.ones(n, dtype=bool)
    for age in (52.0, 54.0, 56.0, 58.0):
        rows.append(women.assign(time=surfaces, event="clinical")[followed & (surfaces < age)])
        followed &= surfaces >= age
        found = (onset < age) & (rng.random(n) < 1 / (1 + np.exp(-1 - women["v"].to_numpy())))
        event = np.where(found, "screen_detected", "negative") if age < 58 else "censored"
        rows.append(women.assign(time=age, event=event)[followed])
        followed &= ~found
    return pd.concat(rows).sort_values(["id", "time"], ignore_index=True)


STAGE_RATES = {
    "onset": 0.01,
    "early->late": 0.25,
    "progression early": 0.15,
    "progression late": 0.8,
    "sensitivity": 0.7,
}


def simulated_stages(n, seed):
    """Healthy at 40, and screened from 50. Onset is times exp(0.5 x); late cancers are found 95% of the time.

    One stage in ten is unknown.
    """
    rng, rows = np.random.default_rng(seed), []
    for who in range(n):
        x = int(rng.integers(2))
        began, spread, early, late = rng.exponential(
            1 / np.array([*STAGE_RATES.values()][:4]) / [np.exp(0.5 * x), 1, 1, 1]
        )
        began, spread = 40 + began, 40 + began + spread
        shows = began + early if began + early < spread else spread + late
        history = []
        for time in (each for each in (50.0, 52.0, 54.0) if each < shows):
            found = time > began and rng.random() < (0.95 if time > spread else STAGE_RATES["sensitivity"])
            history.append((time, "screen_detected" if found else "negative"))
            if found:
                break
        if history and not found:
            history.append((shows, "clinical") if shows < 58 else (58.0, "censored"))
        for time, event in history:
            known = event in ("screen_detected", "clinical") and rng.random() > 0.1
            rows.append((who, time, event, ("late" if time > spread else "early") if known else None, x))
    return pd.DataFrame(rows, columns=["id", "time", "event", "stage", "x"])


def screening(data, rhs="1", **options):
    options.setdefault("initial", "healthy")
    return ms.ScreeningModel.from_formula(f"event ~ {rhs}", data, subject="id", time="time", **options)


def counts_model(trial, first_screen=55, **options):
    data = ms.histories_from_counts(ms.datasets.cnbss_rounds(trial), first_screen=first_screen)
    return ms.ScreeningModel.from_formula(
        "event ~ 1", data, subject="id", time="time", freq_weights="weight", **options
    )


def simulated_illness(n, seed):
    """Well, ill and dead, with recovery, at whole-year visits. One in ten who are ill is recorded as well."""
    rng, rows = np.random.default_rng(seed), []
    for who in range(n):
        x, state, now, jumps = int(rng.integers(2)), "well", 0.0, [(0.0, "well")]
        while state != "dead" and now < 10:
            rates = {"ill": 0.2 * np.exp(0.5 * x), "dead": 0.03} if state == "well" else {"well": 0.15, "dead": 0.2}
            total = sum(rates.values())
            now += rng.exponential() / total
            state = str(rng.choice(list(rates), p=np.array(list(rates.values())) / total))
            jumps.append((now, state))
        for time in np.r_[0, np.cumsum(rng.integers(1, 3, rng.integers(2, 6)))]:
            since, true = [jump for jump in jumps if jump[0] <= time][-1]
            missed = true == "ill" and rng.random() < 0.1
            rows.append((who, since if true == "dead" else float(time), "well" if missed else true, x))
            if true == "dead":
                break
    return pd.DataFrame(rows, columns=["id", "time", "state", "x"])


def illness_model(data, **options):
    options.setdefault("transitions", {"well->ill": "x", "well->dead": None, "ill->well": None, "ill->dead": None})
    options.setdefault("misclassification", {"ill->well": ms.Fixed(0.1)})
    return ms.MultiStateModel.from_formula("state ~ 1", data, subject="id", time="time", exact=["dead"], **options)


def body_of(path):
    """What a saved file holds after its header line and checksum, unpacked."""
    return zlib.decompress(path.read_bytes().split(b"\n", 1)[1][32:])


def assert_limits_close(table, right, share):
    """Each limit is within a share of the right interval's width."""
    limits, right = (each[["lower", "upper"]].to_numpy(dtype=float) for each in (table, right))
    with np.errstate(invalid="ignore"):
        errors = np.abs(limits - right)
        width = np.nan_to_num(np.ptp(right, axis=1, keepdims=True), posinf=4.0)  # a wide interval of a log or a logit
        close = (limits == right) | (errors <= share * width + 1e-9)
    assert (close | np.isnan(limits) & np.isnan(right)).all(), np.hstack([limits, right])[~close.all(axis=1)]


def generator(res, x):
    """The illness model's intensity matrix, read straight from its parameters."""
    states, matrix = ["well", "ill", "dead"], np.zeros((3, 3))
    for name in ("well->ill", "well->dead", "ill->well", "ill->dead"):
        place = tuple(states.index(state) for state in name.split("->"))
        matrix[place] = np.exp(res.params[f"{name}[Intercept]"] + x * res.params.get(f"{name}[x]", 0.0))
    return matrix - np.diag(matrix.sum(axis=1))
