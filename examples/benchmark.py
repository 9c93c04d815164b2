"""Time msscreen against R's msm, and print ratios from this one run. It takes about ten minutes, on an idle machine.

It needs Rscript with the packages msm and jsonlite, and a Unix system. Each job has a process of its own. A time runs
from the DataFrame to standard errors, after compilation; memory is the whole process's peak, the data included.
"""

import argparse
import json
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

import msscreen as ms

LAYOUT = {"subject": "id", "time": "time"}


def cohort(scale):
    return ms.datasets.simulated_cnbss(scale=scale).query("group == '40-49'")


def table3(data, **options):
    formulas = {"onset": "age + no_disease + family", "death": "age"}
    return ms.ScreeningModel.from_formula("event ~ 1", data, initial="healthy", **LAYOUT, **formulas, **options).fit()


def chan(data):
    formulas = {"progression": "0 + group", "sensitivity": "0 + group", "baseline": {"onset": ms.AgePower()}}
    return ms.ScreeningModel.from_formula("event ~ 1", data, **LAYOUT, **formulas).fit()


def cav(data):
    graph = {
        "transitions": ["1->2", "1->4", "2->3", "2->4", "3->4"],
        "misclassification": ["1->2", "2->1", "2->3", "3->2"],
    }
    return ms.MultiStateModel.from_formula("state ~ 1", data, subject="PTNUM", time="years", exact=[4], **graph).fit()


def schedules(res):
    plans = {"annual": range(40, 75), "biennial": range(50, 75, 2), "triennial": range(50, 72, 3)}
    return ms.compare_schedules(res, plans, mortality=ms.datasets.us_life_table(), draws=1000, rng=0)


# By job: what is made before the clock starts, what is timed, and how many times.
JOBS = {
    "table3": (lambda scale, folder: cohort(scale), table3, 7),
    "cav": (lambda scale, folder: pd.read_csv(folder / "cav.csv"), cav, 7),
    "weibull": (lambda scale, folder: cohort(scale), lambda data: table3(data, sojourn="weibull"), 3),
    "chan": (lambda scale, folder: ms.datasets.simulated_smpbc(scale=scale), chan, 3),
    "national": (lambda scale, folder: ms.datasets.simulated_smpbc(scale=10 * scale), chan, 1),
    "bootstrap": (lambda scale, folder: table3(cohort(scale)), lambda res: res.bootstrap(200, rng=0), 1),
    "schedules": (lambda scale, folder: table3(cohort(scale)), schedules, 3),
}


def run_job(name, scale, folder, cold):
    prepare, work, repeats = JOBS[name]
    given, seconds = prepare(scale, folder), []
    if not cold and name != "bootstrap":  # load the compiled kernels
        work(ms.datasets.simulated_smpbc(scale=scale) if work is chan else given)
    for _ in range(1 if cold else repeats):
        start = time.perf_counter()
        result = work(given)
        llf = result.llf if hasattr(result, "bse") and result.bse.notna().any() else None
        seconds.append(time.perf_counter() - start)
        del result
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return {"seconds": statistics.median(seconds), "llf": llf, "gigabytes": peak / 1e9}


def measure(scale, folder):
    def output(*command, **environment):
        print("running", *command[1:4], file=sys.stderr)
        done = subprocess.run(command, env=os.environ | environment, stdout=subprocess.PIPE, text=True, check=True)
        return json.loads(done.stdout)

    def job(name, *flags):
        options = ["--job", name, "--scale", str(scale), "--folder", str(folder), *flags]
        return output(sys.executable, __file__, *options, NUMBA_CACHE_DIR=str(folder / "kernels"))

    cohort(scale).to_csv(folder / "table3.csv", index=False)
    script = str(Path(__file__).with_name("benchmark_msm.R"))
    peer = {name: output("Rscript", script, name, str(folder / f"{name}.csv")) for name in ("cav", "table3")}
    first = {name: job(name, "--cold")["seconds"] for name in ("table3", "cav", "weibull")}
    return peer, first, {name: job(name) for name in JOBS}


def report(peer, first, ours):
    for name in peer:
        print(f"{name}: msm took {peer[name]['seconds']:.1f} s; log-likelihoods", end=" ")
        print(f"{peer[name]['llf']:.3f} (msm) and {ours[name]['llf']:.3f} (msscreen)")
    same = all(ours[name]["llf"] > peer[name]["llf"] - 0.002 for name in peer)
    speed = {name: peer["cav" if name == "cav" else "table3"]["seconds"] / ours[name]["seconds"] for name in ours}
    growth = ours["national"]["seconds"] / ours["chan"]["seconds"]
    rows = [  # a negative target is a ceiling
        ("Table 3 model: times msm's speed", ours["table3"]["seconds"], speed["table3"], 300),
        ("Hidden cav model: times msm's speed on it", ours["cav"]["seconds"], speed["cav"], 20),
        ("Weibull sojourn: fits in msm's Table 3 time", ours["weibull"]["seconds"], speed["weibull"], 50),
        ("Chan's Table 4.5: fits in that time", ours["chan"]["seconds"], speed["chan"], 25),
        ("  gigabytes", None, ours["chan"]["gigabytes"], -1.5),
        ("Ten times the women: times as long", ours["national"]["seconds"], growth, -12),
        ("  gigabytes", None, ours["national"]["gigabytes"], -5),
        ("200 bootstrap replicates: runs in that time", ours["bootstrap"]["seconds"], speed["bootstrap"], 1),
        ("3 schedules, 1,000 draws: runs in that time", ours["schedules"]["seconds"], speed["schedules"], 50),
        *((f"First fit with compilation, {name}: seconds", None, seconds, -20) for name, seconds in first.items()),
    ]
    print(f"\n{'':48}{'seconds':>9}{'measured':>10}{'target':>9}")
    met = [value >= target if target > 0 else value <= -target for _, _, value, target in rows]
    for (label, seconds, value, target), good in zip(rows, met, strict=True):
        taken, bound = "" if seconds is None else f"{seconds:.3g}", f"{'>=' if target > 0 else '<='} {abs(target)}"
        print(f"{label:48}{taken:>9}{value:>10.4g}{bound:>9}  {'' if good else 'MISSED'}")
    return same and all(met)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="share of each cohort; the targets are for 1")
    parser.add_argument("--job", choices=JOBS, help="time one job, without R")
    parser.add_argument("--cold", action="store_true", help=argparse.SUPPRESS)
    parser.add_argument("--folder", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.job:
        print(json.dumps(run_job(options.job, options.scale, options.folder, options.cold)))
    else:
        with tempfile.TemporaryDirectory() as folder:
            sys.exit(not report(*measure(options.scale, Path(folder))))
