"""Time what a user waits for after a fit, beside an earlier release, and print ratios from this one run.

The cohorts are simulated. Times are CPU seconds, after compilation, and each call is the first on a fit of its own.
The exit status is 1 if a target is missed.
"""

import argparse
import json
import sys
import tempfile
import time
import warnings
from functools import partial
from itertools import product
from pathlib import Path

import benchmark
import benchmark_cohorts as cohorts
import numpy as np
import pandas as pd

import msscreen as ms

STAGES = {"stage": "stage", "stages": ["early", "late"], "sensitivity": {"early": "1", "late": ms.Fixed(0.95)}}
AGE = {"baseline": {"onset": ms.Gompertz()}}
MODELS = {"constant": {}, "age": AGE, "weibull": {"sojourn": "weibull"}, "stages": STAGES, "stages_age": STAGES | AGE}
PEOPLE = pd.DataFrame({"x": np.random.default_rng(0).normal(size=10_000)})
TURNS = 2
CEILINGS = {
    "summary, in fits": 2.5,
    "evaluate, in fits": 2.0,
    "profiles, share of the release's": 0.2,
    "fit, share of the release's": 1.1,  # which allows for noise
    "the same, for stages_age": 1 / 3,
    "10,000 people, in Wald tables": 20.0,
}


def fit(name, data):
    layout = {"subject": "id", "time": "age", "initial": 40}
    return ms.ScreeningModel.from_formula("event ~ 1", data, onset="x", **layout, **MODELS[name]).fit(disp=False)


def summary(res):
    return str(res.summary())


def evaluate(res, **options):
    return res.evaluate(range(50, 75, 2), at={"x": 0}, mortality=ms.datasets.us_life_table(), **options).table


def profiles(res):
    return res.sojourn_time(method="profile"), res.hazard_ratios(method="profile")


def long_table(res, **options):
    return res.predict(5, at=PEOPLE, start=60, **options)


def cpu_seconds(call, *arguments):
    start = time.process_time()
    call(*arguments)
    return time.process_time() - start


def run_job(name, women, seed):
    small = fit(name, cohorts.two_stages(1500))
    small.check_screens()  # these load the compiled kernels
    evaluate(small, draws=0)
    data = cohorts.two_stages(women, seed)
    calls = {"summary": summary, "evaluate": evaluate, "profiles": profiles, "long": long_table}
    calls["long_wald"] = partial(long_table, method="wald")
    seconds, fits = {"fit": np.inf}, []
    for label, call in calls.items():
        seconds["fit"] = min(seconds["fit"], cpu_seconds(lambda: fits.append(fit(name, data))))
        seconds[label] = cpu_seconds(call, fits.pop())
    return seconds | {"package": ms.__path__[0]}


def run_fit(name, women, seed):
    data = cohorts.two_stages(women, seed)
    fit(name, cohorts.two_stages(1500))  # this loads the compiled kernels
    return {"fit": min(cpu_seconds(fit, name, data) for _ in range(2)), "package": ms.__path__[0]}


def compare(women, seed, release, folder):
    """Each model's seconds, and their ratios."""
    sides = {"ours": benchmark.runner(__file__, folder), "release": benchmark.runner(__file__, folder, release)}
    cohort = "--women", str(women), "--seed", str(seed)
    runs = {(side, name): run("--job", name, *cohort) for name in MODELS for side, run in sides.items()}
    seconds = pd.DataFrame.from_dict(runs, orient="index").drop(columns="package")
    # A shared machine's speed drifts from minute to minute, so the two take more turns at the fit, and the best counts.
    best = seconds["fit"].copy()
    for name, _, side in product(MODELS, range(TURNS), sides):
        best[side, name] = min(best[side, name], sides[side]("--job", name, "--fit-only", *cohort)["fit"])
    slowdown = best["ours"] / best["release"]
    ours, theirs = seconds.loc["ours"], seconds.loc["release"]
    ratios = [
        ours["summary"] / ours["fit"],
        ours["evaluate"] / ours["fit"],
        ours["profiles"] / theirs["profiles"],
        slowdown,
        slowdown[["stages_age"]],
        ours["long"] / ours["long_wald"],
    ]
    return seconds, pd.DataFrame(ratios, index=list(CEILINGS))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", type=Path, help="its python, or the folder that holds its package")
    parser.add_argument("--women", type=int, default=20_000, help="the targets are for the default")
    parser.add_argument("--seed", type=int, default=0, help="of the cohort; the targets are for the default")
    parser.add_argument("--job", choices=MODELS, help="time one model, under this version alone")
    parser.add_argument("--fit-only", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.job:
        warnings.simplefilter("ignore", ms.MsscreenWarning)  # the small fit may lie on a boundary
        run = run_fit if options.fit_only else run_job
        print(json.dumps(run(options.job, options.women, options.seed)))
        sys.exit()
    if not (options.release and options.release.exists()):
        parser.error("give --job, or --release with a path that exists")
    with tempfile.TemporaryDirectory() as made:
        seconds, ratios = compare(options.women, options.seed, options.release, Path(made))
    missed = ratios.gt(pd.Series(CEILINGS), axis=0).any(axis=1)
    ratios["at most"] = pd.Series(CEILINGS)
    ratios[""] = missed.map({True: "MISSED", False: ""})
    print(seconds.round(3).to_string(), ratios.round(3).to_string(), sep="\n\n")
    sys.exit(int(missed.any()))
