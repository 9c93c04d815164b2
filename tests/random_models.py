"""Models drawn at random from all the options, and what each of them must satisfy. A new option is drawn here too.

test_properties.py runs a few seeds. For a long sweep, from the tests folder: python -m random_models FIRST LAST
Add --fit, --intervals or --impute for the demands that need a fit.
"""

import math
import re
import signal
import sys
import warnings
from collections import Counter
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np
import pandas as pd
from every_history import every_graph_history, every_screening_history, with_every_value
from fits import assert_limits_close
from numpy.testing import assert_allclose

import msscreen as ms
from msscreen.fitting.coordinates import Space
from msscreen.formula.constraints import Constraints

FORMULAS = ["1", "1", "x", "z", "x + z", "center(x)", "standardize(x)"]
TIME_TERMS = ["I(time / u / 20 - 2.6)", "z:I(time / u / 20 - 2.6)", "x:I(1 * (time / u > 52))"]  # u is the unit
AWKWARD = range(500, 1000)  # seeds with uncentred covariates; and on a graph rare states, limits and an outlier
FAR = 2000  # how far from centred
TIMED_FROM = 1000  # the first seed whose formulas use time
MIXED_FROM = 2000  # and the first with offsets and random effects
COURSE_FROM = 3000  # and in place of those, with precursors and deaths from the cancer
BASELINES = [ms.AgePower(), ms.AgePower(1.5), ms.Gompertz(), ms.Piecewise([52, 53.5]), ms.Spline(knots=[49, 52, 56])]
BASELINES.append(ms.LogNormal())
SHAPES = {"power": (1, 3), "slope": (0.02, 0.1), "mu": (3.9, 4.2), "sigma": (0.3, 0.6), "half_time": (0.3, 1.5)}
SHAPES["sd"] = (0.3, 0.6)
LEVELS = {"onset": 0.02, "progression": 0.4, "death": 0.03, "preclinical_death": 0.06, "sensitivity": 2.5}
LEVELS |= {"false_positive": 0.03, "indolent": 0.3, "prevalence": 0.1, "test_dependence": 2.5}
LEVELS |= {"recurrence": 3.0, "cancer_death": 0.3, "screen_benefit": 0.6}
RATES = ("onset", "progression", "death", "preclinical_death")
EVENTS = (
    "enrolled",
    "censored",
    "negative",
    "screen_detected",
    "clinical",
    "clinical_by",
    "death",
    "removed",
    "cancer_death",
)
REFUSALS = (
    "nothing is seen between screens",
    "no check of fit for continuous",
    "nothing to estimate",
    "the records must show",
    "Only the marker",
    "'x', which advances with time",  # its few values may happen to move one way, at nearly a steady pace
    "share a random effect",
    "The columns behind 'cancer_death",
    "The columns behind 'screen_benefit",
)


def is_move(block):
    return "->" in block.split()[0] or "phase" in block


@dataclass
class Case:
    """A model in years, with states numbered from 1. ``unit``, ``labels`` and ``reverse`` restate it."""

    options: dict
    visits: list  # one subject's planned rows
    params: dict = field(default_factory=dict)
    unit: float = 1.0
    labels: dict = field(default_factory=dict)
    reverse: bool = False
    outlier: float | None = None  # one simulated value of the marker

    @property
    def screening(self):
        return "transitions" not in self.options

    def label(self, state):
        return self.labels.get(state, state)

    def renamed(self, text):
        """A transition, or the name of a parameter."""
        if not self.labels or self.screening:
            return text
        head, dot, tail = text.partition("[" if "[" in text and "." not in text.partition("[")[0] else ".")
        return re.sub(r"(?<!phase )\d", lambda state: str(self.label(int(state[0]))), head) + dot + tail

    def baseline(self, block):
        return self.options.get("baseline", {}).get(re.sub(r" phase \d", "", block))

    def _slower(self, block):
        """The log of what the new unit divides a block's rate by."""
        baseline = self.baseline(block)
        if block.startswith("cancer_death"):
            return self.params.get(f"{block}.shape", 1.0) * math.log(self.unit)
        if not (block.split()[0] in (*RATES, "advance", "regression") or is_move(block)) or isinstance(
            baseline, ms.LogNormal
        ):
            return 0.0
        power = (baseline.power or self.params[f"{block}.power"]) if isinstance(baseline, ms.AgePower) else 0
        return (1 + power) * math.log(self.unit)

    def restated_params(self):
        params = {}
        for name, value in self.params.items():
            block, shape = name.partition("[")[0].partition(".")[::2]
            if name.endswith("[Intercept]"):
                value -= self._slower(block)
            changed = {"slope": value / self.unit, "half_time": value * self.unit, "mu": value + math.log(self.unit)}
            if shape == "log_ratio":
                name = f"{block}.{ms.Piecewise([float(name.partition('[')[2][:-1]) * self.unit]).names[0]}"
            params[self.renamed(name)] = changed.get(shape, value)
        return params

    def _setting(self, block, setting):
        return ms.Fixed(setting.value / math.exp(self._slower(block))) if isinstance(setting, ms.Fixed) else setting

    def _baseline(self, baseline):
        for name in ("cuts", "knots"):
            if hasattr(baseline, name):
                return replace(baseline, **{name: [each * self.unit for each in getattr(baseline, name)]})
        return baseline

    def restated_options(self):
        options = {name: self._setting(name, each) for name, each in self.options.items()}
        if "sojourn" in options:
            options["sojourn"] = self._baseline(options["sojourn"])
        if "baseline" in options:
            options["baseline"] = {self.renamed(k): self._baseline(each) for k, each in options["baseline"].items()}
        if isinstance(initial := options.get("initial"), int):
            options["initial"] = initial * self.unit
        if self.screening:
            return options | ({"codes": {own: event for event, own in self.labels.items()}} if self.labels else {})
        moves = [(self.renamed(k), self._setting(k, each)) for k, each in options["transitions"].items()]
        # Unless shares are given, the source of the first transition is where a hidden history begins.
        kept = 0 if isinstance(initial, dict) or (initial is None and "misclassification" not in options) else 1
        options["transitions"] = dict(moves[:kept] + moves[kept:][:: -1 if self.reverse else 1])
        options["exact"] = [self.label(state) for state in options["exact"]]
        options["censor"] = {code: [self.label(state) for state in each] for code, each in options["censor"].items()}
        if "misclassification" in options:
            options["misclassification"] = {self.renamed(k): each for k, each in options["misclassification"].items()}
        if "phases" in options:
            options["phases"] = {self.label(state): count for state, count in options["phases"].items()}
        if marker := options.get("markers", {}).get("m"):
            by_state = {self.label(state): each for state, each in marker.formula.items()}
            options["markers"] = {"m": replace(marker, formula=by_state)}
        if isinstance(initial, dict):
            options["initial"] = {self.label(state): each for state, each in initial.items()}
        return options

    def restated(self, data):
        return data.assign(time=data["time"] * self.unit, u=self.unit, y=[self.label(each) for each in data["y"]])

    def model(self, data, **weights):
        cls, options = ms.ScreeningModel if self.screening else ms.MultiStateModel, self.restated_options()
        return cls.from_formula("y ~ 1", self.restated(data), subject="id", time="time", **options, **weights)

    def fixed(self, data, **weights):
        return self.model(data, **weights).fix(self.restated_params())


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def setting(rng, fixed):
    return ms.Fixed(fixed) if rng.random() < 0.15 else pick(rng, FORMULAS)


def draw_baselines(rng, options, settings):
    free = [name for name, each in settings.items() if not isinstance(each, ms.Fixed)]
    if chosen := {name: pick(rng, BASELINES) for name in free if rng.random() < 0.25}:
        options["baseline"] = chosen
    return chosen


def draw_screening(rng):
    options = {name: setting(rng, LEVELS[name]) for name in ("onset", "progression")}
    options["sensitivity"] = setting(rng, pick(rng, [0.7, 1.0]))
    if rng.random() < 0.2:
        options["interval_cancers"] = False
    elif rng.random() < 0.6:
        options |= {name: setting(rng, LEVELS[name]) for name in RATES[2 : pick(rng, [3, 3, 4])]}
    if rng.random() < 0.3:
        options["false_positive"] = setting(rng, 0.02)
    if rng.random() < 0.35:
        options["sojourn"] = pick(rng, ["weibull", "gamma", "lognormal", "loglogistic", ms.Piecewise([0.5, 2])])
    if rng.random() < 0.2:
        options["sensitivity_growth"] = True
    if rng.random() < 0.25:
        options["indolent"] = setting(rng, 0.2)
    timed = [name for name in RATES if name in options and (name != "progression" or "sojourn" not in options)]
    rates = {name: options[name] for name in timed}
    if not options.keys() & {"sojourn", "sensitivity_growth"} and rng.random() < 0.5:
        options |= {"stage": "stage", "stages": ["a", "b", "c"][: rng.integers(2, 4)], "advance": setting(rng, 0.3)}
        rates |= {"progression b": rates.pop("progression"), "a->b": options["advance"]}
    ageing = draw_baselines(rng, options, rates)
    entries = ["healthy", "birth", 44] + ["steady_state"] * (not ageing and "indolent" not in options)
    if not options.keys() & {"sojourn", "sensitivity_growth", "indolent"} and rng.random() < 0.2:
        share = setting(rng, 0.1)
        options["prevalence"] = dict.fromkeys(options["stages"], share) if "stages" in options else share
    else:
        options["initial"] = pick(rng, entries)
    two_tests = rng.random() < 0.35
    if two_tests and rng.random() < 0.7:
        options["test"] = "test"
        if options["sensitivity"] != ms.Fixed(1):
            options["sensitivity"] = pick(rng, ["test", "test + x"])
            if "sensitivity_growth" not in options and rng.random() < 0.5:
                options["test_dependence"] = pick(rng, ["1", "z"])
    visits = []
    for time, event in zip(
        (50, 51.5, 53.5, 55), (pick(rng, ["negative", "enrolled"]), "negative", "negative", None), strict=True
    ):
        row = {"time": time, "y": event or pick(rng, ["negative", "censored"]), "x": round(rng.normal(), 2)}
        tests = "ab" if two_tests and row["y"] == "negative" and (time == 51.5 or rng.random() < 0.7) else "a"
        visits += [row | {"test": test} for test in tests]
    return Case(options, visits)


def draw_graph(rng):
    size, cyclic = int(rng.integers(2, 6)), rng.random() < 0.4
    pairs = [(int(rng.integers(1, target)), target) for target in range(2, size + 1)]
    others = [(a, b) for a in range(1, size) for b in range(1, size + 1) if a < b or (cyclic and a > b)]
    pairs += [pair for pair in others if pair not in pairs and rng.random() < 0.3]
    transient = sorted({source for source, _ in pairs})
    options = {"transitions": {f"{a}->{b}": setting(rng, 0.15) for a, b in pairs}}
    options["exact"] = [state for state in range(1, size + 1) if state not in transient and rng.random() < 0.6]
    seen = [state for state in range(1, size + 1) if state not in options["exact"]]
    errors = [f"{a}->{b}" for a in seen for b in seen if a != b and rng.random() < 0.3]
    if errors and rng.random() < 0.6:
        options["misclassification"] = {pair: setting(rng, 0.1) for pair in errors}
    if rng.random() < 0.3:
        options["known"] = "sure"
    if rng.random() < 0.25:
        options["continuous"] = pick(rng, [True, "watched"])
    options["censor"] = {99: seen, 98: seen[:2]} | ({96: seen[2:]} if seen[2:] else {})
    if len(options["exact"]) > 1:
        options["censor"][97] = options["exact"]
    entries = [None, None, 46, "birth"]
    if len(transient) > 1:
        entries += [{1: 0.7, transient[1]: 0.3}, {1: None, transient[1]: pick(rng, FORMULAS)}]
    if (initial := pick(rng, entries)) is not None:
        options["initial"] = initial
    elif "misclassification" in options:  # by default the parameters would depend on the first records drawn
        options["initial"] = {1: 1.0}
    draw_baselines(rng, options, options["transitions"])
    visits = [{"time": time, "y": 1, "x": round(rng.normal(), 2)} for time in (50, 52, 54.5)]
    for number, row in enumerate(visits):
        row |= {"sure": rng.random() < 0.4, "watched": number > 0 and rng.random() < 0.5}
        watched = options.get("continuous") is True or (options.get("continuous") and row["watched"])
        if number and not watched and rng.random() < 0.25:
            row["y"] = pick(rng, [98, 99])
    return Case(options, visits)


def add_phases_and_markers(case, rng):
    options, visits, seen = case.options, case.visits, case.options["censor"][99]
    transient = sorted({int(move[0]) for move in options["transitions"]})
    if rng.random() < 0.4:
        options["phases"] = {pick(rng, transient): int(rng.integers(2, 4))}
        options["just_entered"] = not isinstance(options.get("initial"), int | str)
    if rng.random() < 0.5:
        family = pick(rng, ["normal", "lognormal", "poisson", "binomial", "categorical"])
        by_state = {state: pick(rng, FORMULAS) for state in seen}
        options["markers"] = {"m": ms.Marker(family, by_state, trials=2 if family == "binomial" else None)}
        for row, value in zip(visits, "uvw" if family == "categorical" else (1, 2, np.nan), strict=True):
            row["m"] = value


def make_awkward(case, rng):
    """Move x far from 0. On a graph, add a marker whose states lie far apart, with limits and a wild value."""
    options = case.options
    settings = options if case.screening else options["transitions"]
    for name in RATES if case.screening else settings:
        if settings.get(name) in ("x", "x + z"):
            settings[name] = settings[name].replace("x", f"I(x + {FAR})")
    if not case.screening:
        family = pick(rng, ["normal", "lognormal", "poisson"])
        limits = pick(rng, [None, (1, None), (2, 900)])
        options["markers"] = {"m": ms.Marker(family, dict.fromkeys(options["censor"][99], "1"), limits=limits)}
        case.outlier = {"normal": 500, "lognormal": 1e30, "poisson": 5000}[family]
        for row, value in zip(case.visits, (1, 3, 4), strict=True):
            row["m"] = value


def make_rare(case):
    """The values for an awkward case: the first state is seldom left, and each has a marker's level of its own."""
    for name, value in dict(case.params).items():
        block = name.partition("[")[0]
        if f"+ {FAR})" in name:
            case.params[f"{block}[Intercept]"] -= FAR * value
        elif name.endswith("[Intercept]") and not case.screening:
            case.params[name] += 1.5 * (int(block[2]) - 1) if block[:2] == "m " else -1.5 * (block[0] == "1")


def add_time_terms(case, rng):
    options = case.options
    if not case.screening:
        settings = options["transitions"]
        names = list(settings)
    else:
        settings = options
        names = [*RATES, "advance", "indolent"]
        if isinstance(options.get("sojourn"), ms.Piecewise):
            names.remove("progression")
        if options.get("initial") == "steady_state":
            names = [] if "preclinical_death" in options else ["death"]
    for name in names:
        if isinstance(settings.get(name), str) and rng.random() < 0.6:
            settings[name] += " + " + pick(rng, TIME_TERMS)


def add_offsets_and_effects(case, rng):
    settings = case.options if case.screening else case.options["transitions"]
    names = [*RATES, "advance", "sensitivity", "false_positive", "indolent"] if case.screening else list(settings)
    for name in names:
        if isinstance(settings.get(name), str):
            settings[name] += pick(rng, ["", " + offset(x * z / 4)"])
            settings[name] += pick(rng, ["", "", " + (1|centre)"])


def add_course(case, rng):
    options = case.options
    if not options.keys() & {"sojourn", "sensitivity_growth", "prevalence"} and rng.random() < 0.8:
        options |= {"stage": "stage", "precursors": ["p", "q"][: rng.integers(1, 3)], "advance": setting(rng, 0.3)}
        options |= {
            name: setting(rng, 2.0 if name == "recurrence" else 0.1)
            for name in ("regression", "recurrence")
            if rng.random() < 0.6
        }
    if not options.keys() >= {"preclinical_death", "false_positive"} and rng.random() < 0.7:
        options |= {"cancer_death": pick(rng, FORMULAS), "screen_benefit": setting(rng, 0.6)}
        options["cancer_survival"] = pick(rng, ["exponential", "weibull"])


def plan(case, copies):
    """Six kinds of subject, who differ in their covariates and in their times."""
    shifts = zip((0, 0, 0.4, 0.4, 0.9, 1.3), (0, 1, -1, 0.5, -0.5, 0.2), strict=True)
    rows = [
        row
        | {"id": number, "time": row["time"] + later, "x": row["x"] + higher}
        | {"z": number % 2, "centre": number % 3, "n": copies}
        for number, (later, higher) in enumerate(shifts)
        for row in case.visits
    ]
    return pd.DataFrame(rows)


def draw_params(case, rng):
    """Values at which every kind of event is common, whatever the baselines."""
    for name in case.model(plan(case, 1)).exog_names:
        shape = name.partition("[")[0].partition(".")[2]
        case.params[name] = rng.uniform(*SHAPES[shape]) if shape in SHAPES else rng.normal(0, 0.3)
    case.params |= {name: rng.uniform(0.7, 1.5) for name in case.params if re.fullmatch(r"cancer_death.*\.shape", name)}
    if "progression.shape" in case.params:
        heavy = {"loglogistic": (4, 6), "lognormal": (0.4, 0.8)}
        case.params["progression.shape"] = rng.uniform(*heavy.get(case.options["sojourn"], (0.8, 2.5)))
    for name in [name for name in case.params if name.endswith("[Intercept]")]:
        block = name.partition("[")[0]
        case.params[name] += math.log(
            LEVELS.get(block.split()[0], 0.2 if is_move(block) else 1 if block[:2] == "m " else 0.12)
        )
        if block.startswith(("1->", "1 phase")) and case.options.get("initial") == "birth":
            case.params[name] -= 2
        if baseline := case.baseline(block):
            shapes = np.array([case.params[f"{block}.{each}"] for each in baseline.names])
            case.params[name] -= baseline.log_curve(np.array([52.0]), shapes)[0].item()


def draw(seed, *, plain=False):
    """A ``plain`` graph has neither phases nor markers."""
    rng = np.random.default_rng(seed)
    case = (draw_screening if seed % 2 else draw_graph)(rng)
    if not (plain or case.screening):
        add_phases_and_markers(case, rng)
    if seed >= TIMED_FROM:
        add_time_terms(case, rng)
    if seed >= COURSE_FROM and case.screening:
        add_course(case, rng)
    elif seed >= MIXED_FROM:
        add_offsets_and_effects(case, rng)
    if seed in AWKWARD:
        make_awkward(case, rng)
    draw_params(case, rng)
    if seed in AWKWARD:
        make_rare(case)
    return case


def simulated(case, copies, seed):
    model = case.model(plan(case, copies), freq_weights="n")
    data = model.simulate(case.params, rng=seed).drop(columns="n")
    if case.outlier:
        data.loc[data["m"].first_valid_index(), "m"] = case.outlier
    return data


def answers(case, data, some, **weights):
    """What a model of ``data`` says, of them and of ``some`` subjects: in years, and under the original labels."""
    res, unit, some = case.fixed(data, **weights), case.unit, case.restated(some)
    original = {} if case.screening else {own: state for state, own in case.labels.items()}
    moved = {name: value + 0.2 * name.endswith("[Intercept]") for name, value in case.params.items()}
    decoded = res.decode(some).drop(columns="path")
    tables = {
        "gain": pd.Series([res.llf - res.model.loglike(replace(case, params=moved).restated_params())]),
        "moves": res.transition_matrix(3 * unit, start=51 * unit).stack(future_stack=True),
        "stay": res.length_of_stay(4 * unit, start=51 * unit)["estimate"] / unit,
        "errors": res.misclassification()["estimate"].rename(
            {case.renamed(k): k for k in case.options.get("misclassification", ())}
        ),
    }
    risk = res.risk(2 * unit, some)["estimate"].xs(2 * unit, level="t")
    for state in res.model.states:
        tables[f"risk of {original.get(state, state)}"] = risk.xs(state, level="state")
        for kind in ("filtered", "smoothed"):
            tables[f"{kind} {original.get(state, state)}"] = decoded[f"{kind}_{state}"]
    for name in ("check_screens", "check_interval_cancers") if case.screening else ("check_transitions",):
        with suppress(Refusal), refusals():
            table = getattr(res, name)(*[[0.7 * unit, 1.8 * unit]] * (name == "check_interval_cancers"))
            table = table.reset_index(drop=True) if case.screening else table
            tables[name] = table[["observed", "expected"]].stack(future_stack=True)
    for name in tables.keys() & {"moves", "stay", "check_transitions"}:
        tables[name] = tables[name].rename(original)
    return {name: table.sort_index() for name, table in tables.items()}


class Refusal(Exception):
    """The library says in words that it cannot do this."""


@contextmanager
def refusals():
    try:
        yield
    except ValueError as error:
        if not any(words in str(error) for words in REFUSALS):
            raise
        raise Refusal(str(error)) from error


def assert_same(one, other):
    assert one.keys() == other.keys()
    for name, table in one.items():
        assert list(table.index) == list(other[name].index), name
        assert_allclose(table, other[name], rtol=2e-4, atol=2e-3 if name == "gain" else 1e-6, err_msg=name)


def restatement(case, rng):
    """The same model in another unit of time, with other labels, and its transitions in another order."""
    if case.screening:
        labels = dict(zip(EVENTS, rng.permutation(len(EVENTS)).tolist(), strict=True))
    else:
        labels = dict(
            zip(range(1, 6), rng.permutation(pick(rng, [list("vwxyq"), [0, 10, 20, 30, 40]])).tolist(), strict=True)
        )
    return replace(case, unit=pick(rng, [12.0, 365.25, 0.1]), labels=labels, reverse=True)


def answers_survive_restatement(case, seed):
    rng, data = np.random.default_rng(seed), simulated(case, 12, seed)
    some = data[data["id"] % 6 == 0]
    shuffled = [each.sample(frac=1, random_state=rng) for each in (data, some)]
    assert_same(answers(case, data, some), answers(restatement(case, rng), *shuffled))


def weights_equal_repeated_rows(case, seed):
    data = simulated(case, 12, seed)
    data["n"] = np.random.default_rng(seed).integers(1, 4, data["id"].max() + 1)[data["id"]] + 3 * data["z"]
    repeated = pd.concat([data[data["n"] > k].assign(id=data["id"] + 1000 * k) for k in range(6)], ignore_index=True)
    some = data[data["id"] % 6 == 0].drop(columns="n")
    assert_same(answers(case, data, some, freq_weights="n"), answers(case, repeated, some))


def probabilities_sum_to_one(case, seed):
    if "precursors" in case.options:
        raise Refusal("removals are not listed")
    if case.screening:
        histories = list(every_screening_history(case.options, case.visits, undated=seed % 4 == 1))
    elif (histories := every_graph_history(case.options, case.visits)) is None:
        raise Refusal("too many histories to list")
    if marker := case.options.get("markers", {}).get("m"):
        if case.outlier:
            raise Refusal("too many values of the marker to list")
        histories = list(with_every_value(marker.family, histories))
    data = pd.DataFrame(
        [
            row | {"id": number, "z": 1, "u": 1.0, "centre": 0}
            for number, (rows, _) in enumerate(histories)
            for row in rows
        ]
    )
    chances = np.exp(case.fixed(plan(case, 1)).loglikeobs(data))
    assert_allclose(chances @ [weight for _, weight in histories], 1.0, atol=2e-5)


def score_has_mean_zero(case, seed):
    if case.params:
        model = case.model(plan(case, 500), freq_weights="n")
        data = model.simulate(case.params, rng=seed)
        objective, params = model._engine.on(data).calibrated(case.params)  # a new model would centre x afresh
        scores = objective.by_unit(params)[1]
        z = scores.sum(axis=0) / np.sqrt((scores**2).sum(axis=0) + 1)  # the 1 spares a parameter that is barely seen
        assert np.abs(z).max() < 4.5, dict(zip(model.exog_names, z.round(1).tolist(), strict=True))


def score_is_the_slope(case, seed):
    model = case.model(data := simulated(case, 12, seed))
    params = np.array([case.params[name] for name in model.exog_names])
    objective = model._engine.calibrated(params)[0]
    space = Space(model._engine.geometry, Constraints.none(len(params)))
    step = 1e-6 * space.basis @ np.random.default_rng(seed).normal(size=len(params))
    change = objective.total(params + step)[0] - objective.total(params - step)[0]
    assert_allclose(2 * objective.total(params)[1] @ step, change, rtol=1e-3, atol=1e-8)
    assert_allclose(model.fix(params).decode(data).filter(like="smoothed").dropna().sum(axis=1), 1.0)


def maximum_survives_restatement(case, seed):
    rng, data, gains = np.random.default_rng(seed), simulated(case, 250, seed), []
    for each, rows in ((case, data), (restatement(case, rng), data.sample(frac=1, random_state=rng))):
        res = each.model(rows).fit()
        if not res.mle_retvals["converged"]:
            raise Refusal("the fit says that it did not converge")
        gains.append(res.llf - res.model.loglike(each.restated_params()))
    assert min(gains) > -1e-3
    assert_allclose(*gains, atol=0.01)


def default_limits_are_the_profiles(case, seed):
    """For three of the parameters, and for a prediction."""
    res = case.model(simulated(case, 2000, seed)).fit()
    if not (res.mle_retvals["converged"] and res.df_model):
        raise Refusal("the fit says that it did not converge, or has nothing free")
    names = np.random.default_rng(seed).permutation(res.params.index)[:3]
    limits = res.conf_int().loc[names].set_axis(["lower", "upper"], axis=1)
    assert_limits_close(limits, pd.DataFrame([res.profile_interval(name) for name in names]), 0.02)
    assert_limits_close(res.predict(3, start=51), res.predict(3, start=51, method="profile"), 0.04)


def imputation_comes_near_the_complete_data(case, seed):
    data = simulated(case, 500, seed)
    complete = case.model(data).fit()
    if not (complete.mle_retvals["converged"] and (complete.bse < 1).all()):
        raise Refusal("the complete data say too little")
    res = case.model(data.assign(z=data["z"].mask(data["id"] % 7 == 0)), missing="impute").fit(imputations=3, rng=0)
    assert_allclose((res.params - complete.params) / complete.bse, 0, atol=1.5)


PATIENCE = 30  # CPU seconds for one model in a sweep: the profiles of a very rich one take minutes
PROPERTIES = [answers_survive_restatement, weights_equal_repeated_rows, probabilities_sum_to_one, score_has_mean_zero]
PROPERTIES.append(score_is_the_slope)


def check(demand, seed):
    """Raises ``Refusal`` if the model or the demand is refused. Made-up data may well be warned of."""
    with warnings.catch_warnings(), refusals():
        warnings.simplefilter("ignore", ms.MsscreenWarning)
        demand(draw(seed), seed)


def out_of_time(*_):
    raise Refusal(f"it took over {PATIENCE} seconds")


def sweep(seeds, demands):
    outcomes = Counter()
    signal.signal(signal.SIGPROF, out_of_time)
    for seed, demand in product(seeds, demands):
        signal.setitimer(signal.ITIMER_PROF, PATIENCE)
        try:
            check(demand, seed)
            outcomes[demand.__name__, "held"] += 1
        except Refusal as refusal:
            outcomes[demand.__name__, f"refused: {str(refusal)[:60]}"] += 1
        except Exception as error:
            outcomes[demand.__name__, "FAILED"] += 1
            print(f"seed {seed}, {demand.__name__}: {type(error).__name__}", *str(error).split()[:70], flush=True)
    signal.setitimer(signal.ITIMER_PROF, 0)
    print(*(f"{count:5} {name}: {outcome}" for (name, outcome), count in sorted(outcomes.items())), sep="\n")
    return any(outcome == "FAILED" for _, outcome in outcomes)


if __name__ == "__main__":
    fitted = {"--fit": [maximum_survives_restatement], "--intervals": [default_limits_are_the_profiles]}
    fitted["--impute"] = [imputation_comes_near_the_complete_data]
    demands = fitted.get(sys.argv[-1], PROPERTIES)
    sys.exit(sweep(range(int(sys.argv[1]), int(sys.argv[2]) + 1), demands))
