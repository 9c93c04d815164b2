"""Seeded random histories and parameters, and the catalogue of models that several test files go through."""

import math
from itertools import cycle

import numpy as np
import pandas as pd
from oracles import GraphPaths, curve

import msscreen as ms
from msscreen import Fixed

AGE = 55.0
KNOTS = [45.0, 52.0, 56.0, 61.0]
BASELINES = {
    "power": ms.AgePower(),
    "fixed power": ms.AgePower(2),
    "gompertz": ms.Gompertz(),
    "piecewise": ms.Piecewise([40, 53, 56.5]),
    "spline": ms.Spline(knots=KNOTS),
    "lognormal": ms.LogNormal(),
}
_LEVELS = {"onset": 0.03, "progression": 0.4, "death": 0.02, "preclinical_death": 0.06, "sensitivity": 3.0}
_LEVELS |= {"false_positive": 0.03, "indolent": 0.3, "prevalence": 0.1}
_SHAPES = {"power": 1.5, "slope": 0.04, "mu": 4.1, "sigma": 0.4, "shape": 1.6, "half_time": 0.7}

_TIED = {"onset": "x", "progression": "x", "death": "z", "sensitivity": "z"}
_FREE = _TIED | {"preclinical_death": "x", "false_positive": "z"}
MARKOV_SCREENING = {
    **{f"{initial}": _TIED | {"initial": initial} for initial in ("healthy", "steady_state", "birth", 45)},
    **{f"{initial}, all free": _FREE | {"initial": initial} for initial in ("healthy", "steady_state", "birth", 45)},
    "prevalence": _FREE | {"prevalence": "x + z"},
    "fixed prevalence": _TIED | {"prevalence": Fixed(0.2)},
    "fixed values": _FREE | {"initial": 45, "onset": Fixed(0.05), "death": Fixed(0.01), "sensitivity": Fixed(0.6)},
    "perfect test": _TIED | {"initial": "steady_state", "sensitivity": Fixed(1)},
    "indolent": _FREE | {"initial": 45, "indolent": "x"},
    "fixed indolent": _TIED | {"initial": "healthy", "indolent": Fixed(0.3)},
    "no interval cancers": {"onset": "x", "sensitivity": "z", "initial": "steady_state", "interval_cancers": False},
    "no interval cancers, from birth": {"false_positive": "z", "initial": "birth", "interval_cancers": False},
    "prevalence, ageing": _FREE | {"prevalence": "z", "baseline": {"onset": ms.Gompertz()}},
    "steady state, ageing death": _TIED | {"initial": "steady_state", "baseline": {"death": ms.Gompertz()}},
}
AGEING_SCREENING = {
    **{f"{name} onset": _TIED | {"initial": "birth", "baseline": {"onset": each}} for name, each in BASELINES.items()},
    **{
        f"{name} progression and deaths": _FREE
        | {"initial": 30, "baseline": dict.fromkeys(["progression", "death", "preclinical_death"], BASELINES[name])}
        for name in ("power", "gompertz", "piecewise", "lognormal")
    },
    "spline progression": _TIED | {"initial": 44, "baseline": {"progression": BASELINES["spline"]}},
    "Chan's n and m": {"initial": "birth", "baseline": {"onset": ms.AgePower(), "progression": ms.AgePower()}},
    "ageing death, tied": _TIED | {"initial": "birth", "baseline": {"death": ms.AgePower()}},
    "fixed rate, free power": {"initial": "birth", "onset": Fixed(5e-5), "baseline": {"onset": ms.AgePower()}},
    "ageing indolent": _FREE | {"initial": "birth", "indolent": "z", "baseline": {"onset": ms.AgePower()}},
}
_OTHER_FAMILIES = ("weibull", "gamma", "lognormal", "loglogistic")
SEMI_MARKOV_SCREENING = {
    **{family: _FREE | {"initial": 45, "sojourn": family} for family in _OTHER_FAMILIES},
    **{f"{family}, healthy": _TIED | {"initial": "healthy", "sojourn": family} for family in _OTHER_FAMILIES},
    **{f"{family}, steady": _TIED | {"initial": "steady_state", "sojourn": family} for family in ("weibull", "gamma")},
    "steps": _FREE | {"initial": 45, "sojourn": ms.Piecewise([1, 2.5]), "indolent": "x"},
    "steps, steady": {"initial": "steady_state", "sojourn": ms.Piecewise([0.7]), "sensitivity_growth": True},
    "steps, from birth": _TIED
    | {"initial": "birth", "sojourn": ms.Piecewise([2]), "baseline": {"onset": ms.AgePower()}},
    "growth": _FREE | {"initial": 45, "sensitivity_growth": True},
    "growth, steady": _FREE | {"initial": "steady_state", "sensitivity_growth": True},
    "growth to 1": {"initial": "healthy", "sensitivity_growth": True, "sensitivity": Fixed(1)},
    "gamma, piecewise": _TIED | {"initial": 30, "sojourn": "gamma", "baseline": {"onset": BASELINES["piecewise"]}},
    "weibull, no interval cancers": {"initial": "birth", "sojourn": "weibull", "interval_cancers": False},
    "everything": _FREE
    | {"initial": "birth", "sojourn": "weibull", "indolent": "x", "sensitivity_growth": True}
    | {"baseline": {"onset": ms.AgePower(), "death": ms.Gompertz()}},
}
SCREENING = MARKOV_SCREENING | AGEING_SCREENING | SEMI_MARKOV_SCREENING

_BY_STAGE = {"advance": {"a": "z", "b": Fixed(0.3)}, "sensitivity": {"a": "z", "b": "x", "c": Fixed(0.9)}}
_STAGED = {
    **MARKOV_SCREENING,
    "steady_state": _FREE | {"initial": "steady_state"},
    "indolent, nobody dies": {"initial": 45, "indolent": "x"},
    "by stage": _FREE | _BY_STAGE | {"initial": 45},
    "fixed prevalence": _TIED | {"prevalence": {"a": "x", "b": Fixed(0.05), "c": "1"}},
    "ageing": _FREE | {"initial": 45, "indolent": "z"},
    "ageing death, tied": AGEING_SCREENING["ageing death, tied"],
    "power onset": AGEING_SCREENING["power onset"],
    "two tests": _FREE
    | {"initial": "steady_state", "test": "test", "test_dependence": "x", "sensitivity": "second + z"},
    "two tests, a fixed ratio": _TIED | {"initial": 45, "test": "test", "test_dependence": Fixed(4), "indolent": "1"},
}
_STAGED["ageing"]["baseline"] = {
    "a->b": ms.Gompertz(),
    "progression c": ms.Piecewise([53, 56.5]),
    "death": ms.Gompertz(),
}
STAGED = {name: each | {"stage": "stage", "stages": ["a", "b", "c"]} for name, each in _STAGED.items()}

_ILLNESS = {"transitions": {"1->2": "x", "2->1": "z", "2->3": "x + z", "1->4": "1", "2->4": "1", "3->4": "x"}}
_HIDDEN = _ILLNESS | {"exact": [4], "misclassification": {"1->2": "z", "2->1": "x", "2->3": "1", "3->2": "z"}}
_CYCLE = {"transitions": {"1->2": "x", "2->3": "1", "3->1": "z"}}
GRAPHS = {
    "panel": _ILLNESS,
    "cycle": _CYCLE,
    "exact": _ILLNESS | {"exact": [4]},
    "two exact": {"transitions": {"1->2": "x", "1->3": "1", "2->3": "z", "2->4": Fixed(0.2)}, "exact": [3, 4]},
    "continuous": _ILLNESS | {"continuous": True},
    "partly continuous": _ILLNESS | {"continuous": "watched", "exact": [4]},
    "censor": _ILLNESS | {"exact": [4], "censor": {99: [1, 2, 3], 98: [2, 3]}},
    "hidden": _HIDDEN | {"initial": {1: 1.0}},
    "hidden, known": _HIDDEN | {"known": "sure", "initial": {1: 0.6, 2: 0.3, 3: 0.1}},
    "hidden, censor": _HIDDEN | {"censor": {99: [1, 2, 3]}, "initial": {1: 0.6, 2: 0.4}},
    "hidden, fixed errors": _ILLNESS
    | {"misclassification": {"2->1": Fixed(0.2), "2->3": "z", "1->2": Fixed(0.1)}, "initial": {1: 1.0}},
    "hidden absorption": _ILLNESS | {"misclassification": {"4->3": "1", "3->4": "z"}},
    "hidden cycle": _CYCLE | {"misclassification": ["1->2", "2->3", "3->1"], "initial": {2: "x", 3: "1"}},
    "shares": _ILLNESS | {"initial": {1: None, 2: "z", 3: Fixed(0.1)}},
    "from an age": _HIDDEN | {"initial": 48},
    "from birth": _CYCLE | {"initial": "birth"},
    **{
        name: _HIDDEN | {"initial": 48, "baseline": {"1->2": each, "2->4": each}}
        for name, each in (BASELINES | {"piecewise": ms.Piecewise([49, 53, 56.5])}).items()
    },
    "power from birth": _CYCLE | {"initial": "birth", "baseline": {"1->2": ms.AgePower(), "3->1": ms.Gompertz()}},
    "ageing, continuous": _ILLNESS | {"continuous": "watched", "baseline": {"1->2": ms.Gompertz()}},
}


def frame(histories):
    return pd.DataFrame([{"id": number, **row} for number, rows in enumerate(histories) for row in rows])


def table(*histories, outcome="event", **columns):
    """A long table from histories such as ``{0: "negative", 1.5: "clinical"}``, or lists of such pairs."""
    pairs = [each.items() if isinstance(each, dict) else each for each in histories]
    return frame([[{"time": float(time), outcome: value} for time, value in each] for each in pairs]).assign(**columns)


def screening(data, formula="event ~ 1", **options):
    return ms.ScreeningModel.from_formula(formula, data, subject="id", time="time", **options)


def multistate(data, formula="state ~ 1", **options):
    return ms.MultiStateModel.from_formula(formula, data, subject="id", time="time", **options)


def schedule(rng, length, ties=True):
    """Visits in a subject's fifties, with covariates that change. Some share a time."""
    rows = []
    for _ in range(length):
        tied = ties and rows and rng.random() < 0.15
        time = rng.uniform(50, 57) if not rows else rows[-1]["time"] + (0 if tied else rng.uniform(0.2, 2.5))
        flags = {"watched": rows[-1]["watched"] if tied else rng.random() < 0.5, "sure": rng.random() < 0.3}
        covariates = {name: rows[-1][name] if tied else rng.normal() for name in "xz"}
        rows.append({"time": time, **covariates, **flags})
    return rows


def screening_histories(options, seed=0, each=2, undated=True):
    """Histories with every ending that the options allow."""
    rng, histories = np.random.default_rng(seed), []
    endings = ["censored", "negative", "screen_detected"]
    if options.get("interval_cancers", True):
        endings += ["clinical"] + ["death"] * ("death" in options) + ["clinical_by"] * undated
    for ending in endings:
        for number in range(1 if ending == "clinical_by" else each):
            rows = schedule(rng, 2 if ending == "clinical_by" else 3 + number % 2)
            events = [*rng.choice(["negative", "no_test"], len(rows) - 1, p=[0.8, 0.2]).tolist(), ending]
            if number % 2 == 0:  # one of each ending follows a screen, and some time after it
                events[0] = "negative"
            if number % 2 == 0 or options.get("sensitivity") == Fixed(1):
                rows[-1]["time"] += 0.3
            histories.append([{**row, "event": event} for row, event in zip(rows, events, strict=True)])
    singles = ["negative", "enrolled"] + ["screen_detected"] * (options.get("initial") != "healthy")
    return histories + [[{**schedule(rng, 1)[0], "event": event}] for event in singles]


def graph_histories(options, seed=0, count=12):
    """Random records, kept only where the graph allows them."""
    rng, histories = np.random.default_rng(seed), []
    plain = {name: each for name, each in options.items() if name != "baseline"}
    blocks = GraphPaths({}, plain).settings
    free = {f"{block}[Intercept]": -1.0 for block, each in blocks.items() if not isinstance(each, Fixed | float)}
    oracle = GraphPaths(free, plain)
    across_a_gap = oracle.flow(oracle.intensities({}), 0, 1)  # only which of its entries are 0 matters here
    oracle.flow = lambda generator, begin, end: (
        across_a_gap if end > begin and generator(end).max() > 0 else np.eye(oracle.size)
    )
    codes = [*range(1, oracle.size + 1), *options.get("censor", ())]
    while len(histories) < count:
        rows = []
        for row in schedule(rng, 1 + len(histories) % 4, ties=options.get("continuous") is not True):
            for code in rng.permutation(codes if rows or "initial" in options else codes[: oracle.size - 1]).tolist():
                if oracle.probability([*rows, {**row, "state": code}]) > 1e-12:
                    rows.append({**row, "state": code})
                    break
            if rows[-1]["state"] in options.get("exact", ()):
                break
        histories.append(rows)
    return histories


def random_params(model, options, seed=0, **chosen):
    """Values near a common disease's, whatever the baselines. ``chosen`` sets shapes, such as ``power=2``."""
    rng, params = np.random.default_rng(seed), {}
    for name in model.exog_names:
        shape = name.rpartition(".")[2]
        usual = _SHAPES[shape] * rng.uniform(0.95, 1.05) if shape in _SHAPES else rng.normal(0, 0.3)
        params[name] = chosen.get(shape, usual)
    for name in params:
        block, _, column = name.partition("[")
        if column == "Intercept]":
            height = curve(options.get("baseline", {}).get(block), lambda key, block=block: params[f"{block}.{key}"])[0]
            params[name] += math.log(_LEVELS.get(block.split()[0], 0.2) / height(AGE))
    return params


def screening_case(options, seed=0, each=2, undated=True, **chosen):
    """A model, its histories and parameters."""
    histories = screening_histories(options, seed, each, undated)
    model = screening(frame(histories), **options)
    return model, histories, random_params(model, options, seed, **chosen)


def staged_case(options, seed=0):
    """Diagnoses take each stage in turn, and an unknown one. With ``test``, every screen has two."""
    histories, stages = [], cycle([*options["stages"], None, "a"])
    for rows in screening_histories(options, seed):
        if "test" in options:
            visits = {row["time"]: row | {"test": 0, "second": 0} for row in rows}.values()
            rows = []
            for row in visits:
                tested = row["event"] in ("negative", "screen_detected")
                first = "negative" if len(histories) % 2 else row["event"]
                rows += [row | {"event": first}, row | {"test": 1, "second": 1}] if tested else [row]
        stage = next(stages) if rows[-1]["event"] in ("screen_detected", "clinical", "clinical_by") else None
        histories.append([row | {"stage": stage if row["event"] == rows[-1]["event"] else None} for row in rows])
    model = screening(frame(histories), **options)
    return model, histories, random_params(model, options, seed)


def graph_case(options, seed=0, count=12, **chosen):
    histories = graph_histories(options, seed, count)
    model = multistate(frame(histories), **options)
    return model, histories, random_params(model, options, seed, **chosen)
