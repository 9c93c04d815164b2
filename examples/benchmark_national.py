"""Time Chan's model on a simulated nation: 2.7 million women in memory, and 10 million on a local Dask cluster.

It prints ratios from this one run, and its exit status is 1 if a target is missed. It needs ten minutes and 12 GB.
A time runs from the DataFrame, or the Parquet files, to standard errors.
"""

import argparse
import resource
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmark import chan, timer

import msscreen as ms

WOMEN = 270_376  # at a scale of 1
FILES = 20


def gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def write_files(folder, women):
    """Each holds some women's early rows and others' later ones, so that they must be brought together."""
    for number in range(FILES):
        data = ms.datasets.simulated_smpbc(scale=women / FILES / WOMEN, rng=number)
        data["id"] = data["id"] * FILES + number
        first = ~data["id"].duplicated()
        data[first].to_parquet(folder / f"first_{number}.parquet", index=False)
        data[~first].to_parquet(folder / f"later_{number}.parquet", index=False)


def on_cluster(folder):
    import dask.dataframe
    from dask import distributed

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        chan(dask.dataframe.from_pandas(ms.datasets.simulated_smpbc(scale=0.2), npartitions=2))  # load the kernels
        start = time.perf_counter()
        res = chan(dask.dataframe.read_parquet(folder))
        found = {"seconds": time.perf_counter() - start, "women": res.nobs, "client": gigabytes()}
        print(res.sojourn_time({"group": "50-59"}), file=sys.stderr)
        res.model.score(res.params)  # the first call checks the resolution
        start = time.perf_counter()
        res.model.score(res.params)
        return found | {"pass": time.perf_counter() - start, "workers": sum(client.run(gigabytes).values())}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="share of each cohort; the targets are for 1")
    parser.add_argument("--release", type=Path, help="release 0.1: its python, or the folder that holds its package")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ms.BoundaryWarning)
    with tempfile.TemporaryDirectory() as made:
        (files := Path(made, "files")).mkdir()
        ours = timer(Path(made))("national", options.scale)
        rows = [("In memory: seconds", ours["seconds"], None), ("  gigabytes", ours["gigabytes"], -2)]
        if options.release:
            theirs = timer(Path(made), options.release)("national", options.scale)
            rows.append(("  times the release's speed", theirs["seconds"] / ours["seconds"], 1.5))
        with ProcessPoolExecutor(1) as apart:  # so that the client's memory is its own
            apart.submit(write_files, files, 1e7 * options.scale).result()
        found = on_cluster(files)
    slower = found["seconds"] / found["women"] / (ours["seconds"] / (10 * options.scale * WOMEN))
    rows += [
        (f"{found['women']:,} on two workers: seconds", found["seconds"], None),
        ("  time for each woman, against that in memory", slower, -1.5),
        ("  the client's gigabytes", found["client"], -1),
        ("  both workers' gigabytes", found["workers"], None),
        ("  seconds for one pass", found["pass"], None),
    ]
    missed = [target and (value < target if target > 0 else value > -target) for _, value, target in rows]
    for (label, value, target), bad in zip(rows, missed, strict=True):
        bound = f"{'>=' if target > 0 else '<='} {abs(target)}" if target else ""
        print(f"{label:48}{value:>9.3g}{bound:>9}  {'MISSED' if bad else ''}")
    sys.exit(any(missed))
