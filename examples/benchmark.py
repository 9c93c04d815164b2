"""Time msscreen against R's msm and TMB, and print ratios from this one run. It takes under half an hour.

By default the jobs are the screening models. With --graphs they are general graphs, and may be timed under an earlier
release as well. The exit status is 1 if a target is missed, or the log-likelihoods disagree.

It needs a Unix system, and Rscript with the packages msm, TMB, RcppEigen and jsonlite. Each job has a process of its
own. A time runs from the DataFrame to standard errors, after compilation; memory is the whole process's peak, the data
included. benchmark_wait.py times what follows a fit.
"""

import argparse
import json
import math
import os
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

import benchmark_cohorts as cohorts
import numpy as np
import pandas as pd

import msscreen as ms

LAYOUT = {"subject": "id", "time": "time"}
LONG_ENOUGH = 10  # seconds, after which a job is not repeated
ROUNDS = 3  # two releases take turns, and each keeps its best time, since a shared machine speeds up and slows down
SAME_HEIGHT = 0.002  # in log-likelihood


def cohort(scale):
    return ms.datasets.simulated_cnbss(scale=scale).query("group == '40-49'")


def table3_model(data, **options):
    formulas = {"onset": "age + no_disease + family", "death": "age"}
    return ms.ScreeningModel.from_formula("event ~ 1", data, initial="healthy", **LAYOUT, **formulas, **options)


def table3(data, **options):
    return table3_model(data, **options).fit()


def table3_limits(data):
    res = table3(data)
    return pd.concat([res.sojourn_time(), res.sensitivity()])[["lower", "upper"]].to_numpy().ravel().tolist()


def trial_model(rounds):
    data = ms.histories_from_counts(rounds, first_screen=55, interval=1)
    return ms.ScreeningModel.from_formula("event ~ 1", data, freq_weights="weight", initial=45, **LAYOUT)


def thirty_parameters(data):
    risks = "group * (age + no_disease + family + menses + parous)"
    formulas = {"onset": risks, "death": risks, "sensitivity": "group + parous"}
    return ms.ScreeningModel.from_formula("event ~ group + family", data, initial="healthy", **LAYOUT, **formulas)


def posterior(model, effective, data):
    res = model(data).fit_bayes(draws=round(1.25 * effective), rng=0)
    if res.mle_retvals["effective_size"] < effective:
        sys.exit(f"The draws are worth only {res.mle_retvals['effective_size']:.0f}.")
    return res


def chan(data):
    formulas = {"progression": "0 + group", "sensitivity": "0 + group", "baseline": {"onset": ms.AgePower()}}
    return ms.ScreeningModel.from_formula("event ~ 1", data, **LAYOUT, **formulas).fit()


def staged_model(data, from_birth, **options):
    options |= {
        "onset": "age + no_disease + family",
        "stage": "stage",
        "stages": ["early", "late"],
        "initial": "healthy",
    }
    options |= {"sensitivity": {"early": "1", "late": ms.Fixed(0.95)}, "death": ms.Fixed(0.001), **LAYOUT}
    if from_birth:
        options |= {"onset": "no_disease + family + menses", "time": "attained", "initial": "birth"}
        options["baseline"] = {"onset": ms.AgePower()}
    return ms.ScreeningModel.from_formula("event ~ 1", data, **options)


def staged_cohort(from_birth, scale, folder):
    """The visits and covariates of the Table 3 cohort, with outcomes drawn from two stages."""
    plan = cohort(scale).assign(stage=None, attained=lambda rows: rows["age"] + rows["time"])
    plan["event"] = plan["event"].where(plan["event"].isin(["enrolled", "negative"]), "censored")
    model = staged_model(plan, from_birth)
    rates = {"onset": 1e-6 if from_birth else 0.0025, "early->late": 0.3, "progression early": 0.2}
    rates |= {"progression late": 0.8, "sensitivity early": 3.0}
    truth = dict.fromkeys(model.exog_names, 0.0) | {
        f"{name}[Intercept]": math.log(each) for name, each in rates.items()
    }
    return model.simulate(truth | ({"onset.power": 2.0} if from_birth else {}), rng=0)


def cav(data):
    graph = {
        "transitions": ["1->2", "1->4", "2->3", "2->4", "3->4"],
        "misclassification": ["1->2", "2->1", "2->3", "3->2"],
    }
    return ms.MultiStateModel.from_formula("state ~ 1", data, subject="PTNUM", time="years", exact=[4], **graph).fit()


def fev(data):
    graph = {"transitions": ["1->2", "1->3", "2->3"], "exact": [3], "censor": {99: [1, 2]}, "initial": {1: 1}}
    dead = data["fev"] == 999
    data = data.assign(state=dead.map({True: 3, False: 99}), fev=data["fev"].mask(dead))
    markers = {"fev": ms.Marker("normal", "acute")}
    return ms.MultiStateModel.from_formula(
        "state ~ 1", data, subject="ptnum", time="days", markers=markers, **graph
    ).fit()


def schedules(fits):
    res = fits.pop()  # a fit remembers what its intervals have found, so each run has a new one
    plans = {"annual": range(40, 75), "biennial": range(50, 75, 2), "triennial": range(50, 72, 3)}
    return ms.compare_schedules(
        res,
        plans,
        mortality=ms.datasets.us_life_table(),
        onset_from=0,
    )


class Graph(NamedTuple):
    draw: Callable
    subjects: int
    for_msm: int  # as many as it fits in about a minute; 0 if it has no such model
    target: float  # times the speed of release 0.1


GRAPHS = {
    "yearly": Graph(cohorts.yearly, 20_000, 5000, 10),
    "yearly_exact": Graph(partial(cohorts.yearly, exact=True), 20_000, 5000, 8),
    "yearly_hidden": Graph(partial(cohorts.yearly, exact=True, error=0.05), 10_000, 500, 6),
    "graph9": Graph(cohorts.nine_states, 5000, 500, 8),
    "stiff": Graph(cohorts.stiff, 8000, 1000, 10),
    "node5": Graph(cohorts.nodal_status, 20_000, 1000, 2),
    "graph9x": Graph(partial(cohorts.nine_states, rhs="x"), 5000, 300, 2),
    "gompertz": Graph(cohorts.gompertz, 3000, 0, 10),
    "gompertz_x": Graph(partial(cohorts.gompertz, effect_of_x=0.3), 3000, 0, 4),
    "rich": Graph(cohorts.rich, 2000, 0, 3),
}


def drawn(name, scale, folder=None):
    return GRAPHS[name].draw(round(scale * GRAPHS[name].subjects))


def fit_graph(given, **options):
    data, model = given
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ms.MsscreenWarning)  # some of these estimates lie on a boundary
        return model(data).fit(disp=False, **options)


# By job: what is made before the clock starts, what is timed, and how many times at most.
JOBS = {
    "table3": (lambda scale, folder: cohort(scale), table3, 7),
    "table3_limits": (lambda scale, folder: cohort(scale), table3_limits, 7),
    "cav": (lambda scale, folder: pd.read_csv(folder / "cav.csv"), cav, 7),
    "fev": (lambda scale, folder: pd.read_csv(folder / "fev.csv"), fev, 7),
    "weibull": (lambda scale, folder: cohort(scale), lambda data: table3(data, sojourn="weibull"), 3),
    "chan": (lambda scale, folder: ms.datasets.simulated_smpbc(scale=scale), chan, 3),
    "stages": (partial(staged_cohort, False), lambda data: staged_model(data, False).fit(), 3),
    "stages_from_birth": (partial(staged_cohort, True), lambda data: staged_model(data, True).fit(), 1),
    "national": (lambda scale, folder: ms.datasets.simulated_smpbc(scale=10 * scale), chan, 1),
    "bootstrap": (lambda scale, folder: table3(cohort(scale)), lambda res: res.bootstrap(200, rng=0), 1),
    "schedules": (lambda scale, folder: [table3(cohort(scale)) for _ in range(4)], schedules, 3),
    "bayes_trial": (
        lambda scale, folder: ms.datasets.cnbss_rounds("CNBSS-2"),
        partial(posterior, trial_model, 4000),
        5,
    ),
    "bayes_table3": (lambda scale, folder: cohort(scale), partial(posterior, table3_model, 1000), 1),
    "bayes_30": (
        lambda scale, _: ms.datasets.simulated_cnbss(scale=scale),
        partial(posterior, thirty_parameters, 1000),
        1,
    ),
    **{name: (partial(drawn, name), fit_graph, 5) for name in GRAPHS},
}


def run_job(name, scale, folder, cold):
    prepare, work, repeats = JOBS[name]
    given, seconds = prepare(scale, folder), []
    if not cold and name in GRAPHS:  # load the compiled kernels
        work(given, maxiter=0, search=False)
    elif not cold and name not in ("bootstrap", "bayes_table3", "bayes_30"):
        work(ms.datasets.simulated_smpbc(scale=scale) if work is chan else given)
    while len(seconds) < (1 if cold else repeats) and sum(seconds) < LONG_ENOUGH:
        start = time.perf_counter()
        result = work(given)
        llf = result.llf if hasattr(result, "bse") and result.bse.notna().any() else float("nan")
        seconds.append(time.perf_counter() - start)
        limits = result if work is table3_limits else None
        del result
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    found = {"seconds": statistics.median(seconds), "llf": llf, "limits": limits}
    return found | {"gigabytes": peak / 1e9, "package": ms.__path__[0]}


def output(command, environment=None):
    """The JSON on the command's last line."""
    print("running", *command[:4], file=sys.stderr)
    printed = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True).stdout
    return json.loads(printed.splitlines()[-1])


def runner(script, folder, release=None):
    """Runs a script under this msscreen, or a ``release``: its interpreter, or the folder that holds its package."""
    python, environment = sys.executable, os.environ | {"NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=folder)}
    if release and release.is_dir():
        environment["PYTHONPATH"] = str(release)
    elif release:
        python = str(release)
        environment.pop("PYTHONPATH", None)

    def run(*options):
        found = output([python, script, *options], environment)
        if release and found["package"] == ms.__path__[0]:
            sys.exit(f"--release {release} gives this same msscreen, at {found['package']}.")
        return found

    return run


def timer(folder, release=None):
    run = runner(__file__, folder, release)
    return lambda name, scale, *flags: run("--job", name, "--scale", str(scale), "--folder", str(folder), *flags)


def tmb(rscript, folder):
    script = Path(__file__).with_name("benchmark_tmb.R")
    return output([rscript, str(script), str(folder / "table3.csv"), str(script.with_suffix(".cpp"))])


def msm(rscript, name, folder):
    return output([rscript, str(Path(__file__).with_name("benchmark_msm.R")), name, str(folder / f"{name}.csv")])


def measure(scale, folder, rscript):
    job = timer(folder)
    cohort(scale).to_csv(folder / "table3.csv", index=False)
    peer = {"TMB": tmb(rscript, folder)} | {name: msm(rscript, name, folder) for name in ("cav", "fev", "table3")}
    first = {name: job(name, scale, "--cold")["seconds"] for name in ("table3", "cav", "weibull")}
    return peer, first, {name: job(name, scale) for name in JOBS if name not in [*GRAPHS, "national"]}


def against_release(names, scale, folder, release):
    """A row for each job: the screening ones, which should be no slower, and the graphs."""
    cold = (("table3", 0.2), ("weibull", 0.2), ("yearly_hidden", 0.02))  # a kernel each
    jobs = {f"first fit, {name}": (name, share, "--cold") for name, share in cold}
    jobs |= {name: (name, scale) for name in ["table3", "weibull", "chan", "schedules", *names]}
    runs = {label: [] for label in jobs}
    for _ in range(ROUNDS):
        timers = timer(folder), timer(folder, release)  # with empty caches
        for label, arguments in jobs.items():
            runs[label].append([each(*arguments) for each in timers])
    rows = {
        label: side_by_side(*(min(own, key=itemgetter("seconds")) for own in zip(*pairs, strict=True)))
        for label, pairs in runs.items()
    }
    table = pd.DataFrame.from_dict(rows, orient="index")
    table["target"] = [GRAPHS[name].target if name in GRAPHS else 0.9 for name in rows]  # 0.9 allows for noise
    same = (table["llf - theirs"].abs() < SAME_HEIGHT) | (table.index == "schedules")  # which has no likelihood
    table["sound"] = same & (table["times as fast"] >= table["target"])
    return table


def against_msm(names, scale, job, folder, rscript):
    rows = {}
    for name in (name for name in names if GRAPHS[name].for_msm):
        share = scale * GRAPHS[name].for_msm / GRAPHS[name].subjects
        data = drawn(name, share)[0]
        data.to_csv(folder / f"{name}.csv", index=False)
        try:
            peer = msm(rscript, name, folder)
        except subprocess.CalledProcessError:
            print(f"msm failed on {name}, which is left out.")
            continue
        rows[name] = {"msm": peer["version"], "subjects": data["id"].nunique(), **side_by_side(job(name, share), peer)}
        # msm's search may stop short, above all where an estimate runs to an edge. Ours must never be the lower.
        rows[name]["sound"] = -SAME_HEIGHT < rows[name]["llf - theirs"] < 0.1
    return pd.DataFrame.from_dict(rows, orient="index")


def side_by_side(ours, theirs):
    times = {
        "seconds": ours["seconds"],
        "theirs": theirs["seconds"],
        "times as fast": theirs["seconds"] / ours["seconds"],
    }
    return times | {"llf": ours["llf"], "llf - theirs": ours["llf"] - theirs["llf"]}


def compare_graphs(names, scale, folder, release, rscript):
    def sound(title, table):
        shown = table.assign(sound=table["sound"].map({True: "", False: "MISSED"})).rename(columns={"sound": ""})
        print(f"\n{title}\n{shown.to_string(float_format='{:.3f}'.format)}", flush=True)
        return table["sound"].all()

    job, passed = timer(folder), True
    if release:
        passed &= sound(f"Against {release}", against_release(names, scale, folder, release))
    if not (table := against_msm(names, scale, job, folder, rscript)).empty:
        passed &= sound("Against msm, which uses one core", table)
        ratios = table["times as fast"]
        print(f"Worst: {ratios.min():.1f} times ({ratios.idxmin()}). Best: {ratios.max():.1f} ({ratios.idxmax()}).")
    return passed


def report(peer, first, ours):
    by_tmb = peer.pop("TMB")
    with_limits = ours["table3_limits"]
    print(f"table3: TMB took {by_tmb['seconds']:.2f} s, and {by_tmb['profiling']:.2f} s more for four profile limits")
    print(f"  log-likelihood {by_tmb['llf']:.3f}; limits", np.round(by_tmb["limits"], 4))
    print("  msscreen's default limits", np.round(with_limits["limits"], 4))
    for name in peer:
        print(f"{name}: msm took {peer[name]['seconds']:.1f} s; log-likelihoods", end=" ")
        print(f"{peer[name]['llf']:.3f} (msm) and {ours[name]['llf']:.3f} (msscreen)")
    same = all(ours[name]["llf"] > peer[name]["llf"] - SAME_HEIGHT for name in peer)
    same &= abs(ours["table3"]["llf"] - by_tmb["llf"]) < SAME_HEIGHT
    same &= np.allclose(with_limits["limits"], by_tmb["limits"], rtol=0.01)
    tmb_speed = by_tmb["seconds"] / ours["table3"]["seconds"]
    tmb_speed_with_limits = (by_tmb["seconds"] + by_tmb["profiling"]) / with_limits["seconds"]
    speed = {name: peer[name if name in peer else "table3"]["seconds"] / ours[name]["seconds"] for name in ours}
    in_table3 = {name: ours[name]["seconds"] / ours["table3"]["seconds"] for name in ours}
    rows = [  # a negative target is a ceiling
        ("Table 3 model: times msm's speed", ours["table3"]["seconds"], speed["table3"], 300),
        ("  times TMB's speed", None, tmb_speed, 1),
        ("  with four limits: times TMB's speed", with_limits["seconds"], tmb_speed_with_limits, 1),
        ("Hidden cav model: times msm's speed on it", ours["cav"]["seconds"], speed["cav"], 20),
        ("A marker, fev: times msm's speed on it", ours["fev"]["seconds"], speed["fev"], 30),
        ("Weibull sojourn: fits in msm's Table 3 time", ours["weibull"]["seconds"], speed["weibull"], 50),
        ("Chan's Table 4.5: fits in that time", ours["chan"]["seconds"], speed["chan"], 25),
        ("  gigabytes", None, ours["chan"]["gigabytes"], -1.5),
        ("Two stages: Table 3 fits", ours["stages"]["seconds"], in_table3["stages"], -10),
        ("  with onset from birth", ours["stages_from_birth"]["seconds"], in_table3["stages_from_birth"], -100),
        ("200 bootstrap replicates: runs in that time", ours["bootstrap"]["seconds"], speed["bootstrap"], 1),
        ("3 schedules, with intervals: runs in that time", ours["schedules"]["seconds"], speed["schedules"], 50),
        ("4,000 effective draws, a table: Table 3 fits", ours["bayes_trial"]["seconds"], in_table3["bayes_trial"], -20),
        ("1,000 effective draws, Table 3: runs in msm's", ours["bayes_table3"]["seconds"], speed["bayes_table3"], 10),
        ("1,000 with 30 parameters: runs in that time", ours["bayes_30"]["seconds"], speed["bayes_30"], 0),
        *((f"First fit with compilation, {name}: seconds", None, seconds, -20) for name, seconds in first.items()),
    ]
    print(f"\n{'':48}{'seconds':>9}{'measured':>10}{'target':>9}")
    met = [value >= target if target >= 0 else value <= -target for _, _, value, target in rows]
    for (label, seconds, value, target), good in zip(rows, met, strict=True):
        taken, bound = "" if seconds is None else f"{seconds:.3g}", f"{'>=' if target >= 0 else '<='} {abs(target)}"
        print(f"{label:48}{taken:>9}{value:>10.4g}{bound:>9}  {'' if good else 'MISSED'}")
    return same and all(met)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="share of each cohort; the targets are for 1")
    parser.add_argument("--graphs", nargs="*", choices=GRAPHS, help="time these general graphs; by default, all")
    parser.add_argument("--release", type=Path, help="with --graphs: its python, or the folder that holds its package")
    parser.add_argument("--rscript", default="Rscript", help="the Rscript that has msm and TMB")
    parser.add_argument("--job", choices=JOBS, help="time one job, without R")
    parser.add_argument("--cold", action="store_true", help=argparse.SUPPRESS)
    parser.add_argument("--folder", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.release and (options.graphs is None or not options.release.exists()):
        parser.error("--release needs --graphs, and a path that exists")
    if options.job:
        print(json.dumps(run_job(options.job, options.scale, options.folder, options.cold)))
        sys.exit()
    if not shutil.which(options.rscript):
        parser.error(f"{options.rscript} was not found. Install R, or give --rscript")
    with tempfile.TemporaryDirectory() as made:
        if options.graphs is None:
            sys.exit(not report(*measure(options.scale, Path(made), options.rscript)))
        names = options.graphs or list(GRAPHS)
        sys.exit(not compare_graphs(names, options.scale, Path(made), options.release, options.rscript))
