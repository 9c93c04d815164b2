"""Add saved results and pickles in the current format, and what they answer. Files that exist are left as they are.

Run from the tests folder: python -m saved.make [PREFIX]
With a prefix, only fits are written, under names that have it: CI opens them with the oldest libraries.
"""

import pickle
import re
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
from fits import illness_model, screening, simulated_illness, simulated_programme, simulated_stages
from saved import objects
from scipy import stats

import msscreen as ms
from msscreen._storage import FORMAT_VERSION


def answers(res, outlined):
    """``outlined`` is whether the file stands in for its likelihood."""
    at = {
        "ScreeningModel": {"x": 1, "region": "b", "time": 55},
        "MultiStateModel": {"x": 1, "time": 2},
    }
    at = at.get(type(res.model).__name__)
    if at:
        at["band"], terms = pd.Interval(250, 500), " ".join(res.params.index)
        at = {name: value for name, value in at.items() if name == "time" or re.search(rf"\b{name}\b", terms)}
    found = {"llf": res.llf, "errors": res.bse.sum(), "sojourn": res.sojourn_time(at, method="wald")["upper"].sum()}
    if outlined:
        found["outline"] = res.sojourn_time(at)["lower"].sum()
        found["average"] = res.predict(5, at=ms.Average(), method="wald")["upper"].sum()
    with suppress(ValueError):  # sampling weights leave no AIC
        found |= {"draws": res.draws.sum().sum()} if hasattr(res, "draws") else {"aic": res.aic}
    if at:
        found["rates"] = res.intensities(at, method="wald")["upper"].sum()
    if any(name.endswith(".sd") for name in res.params.index):
        found["marker"] = res.marker_accuracy([3], method="wald")["upper"].sum()
    with suppress(ValueError):  # saved without its data
        found["recomputed"] = res.model.loglike(res.params)
    return found


def with_stages():
    sensitivity = {"early": "1", "late": ms.Fixed(0.95)}
    options = {"stage": "stage", "stages": ["early", "late"], "sensitivity": sensitivity, "initial": 40}
    return screening(simulated_stages(1500, seed=0), onset="x", **options).fit()


def with_two_tests():
    """Its sojourn has steps, and its subjects were sampled."""
    tests = {"time": [50, 50, 52, 52, 55], "test": ["exam", "film"] * 2 + [None]}
    plan = pd.DataFrame({"id": 1, **tests, "event": ["negative"] * 4 + ["censored"], "n": 1000})
    options = {"sensitivity": "0 + test", "test": "test", "initial": "steady_state"}
    data = screening(plan, freq_weights="n", **options).simulate([-2.5, -0.9, 0.0, 0.85], rng=0)
    options |= {"test_dependence": ms.Fixed(1.5), "sojourn": ms.Piecewise([2]), "sampling_weights": "share"}
    return screening(data.assign(share=1.0 + data["id"] % 2), **options).fit()


def with_a_marker():
    """One state has phases, and an effect changes at a cut."""
    options = {"subject": "id", "time": "time", "transitions": {"well->ill": "x", "ill->dead": None}, "exact": ["dead"]}
    options |= {
        "censor": {"unseen": ["well", "ill"]},
        "initial": {"well": 1},
        "markers": {"psa": ms.Marker("lognormal")},
    }
    visits = pd.DataFrame({"time": range(8), "state": "unseen", "psa": [1, 2] * 4, "n": 100})
    plan = pd.concat([visits.assign(id=x, x=x) for x in (0, 1)])
    model = ms.MultiStateModel.from_formula("state ~ 1", plan, freq_weights="n", **options)
    data = model.simulate([-1.5, 0.5, -1.2, 0.0, 0.6, 1.6, 0.7], rng=0)
    options |= {"phases": {"ill": 2}, "baseline": {"well->ill": ms.Piecewise([3], effects="x")}}
    return ms.MultiStateModel.from_formula("state ~ 1", data, **options).fit()


def whole(res):
    return lambda path: res.save(path, remove_data=False)


def main(prefix):
    data = simulated_programme(500, seed=0).astype({"region": "category"})
    baselines = {"onset": ms.AgePower(2), "death": ms.Spline(2)}
    screened = screening(data, onset="region + bs(x, df=3)", sojourn="weibull", baseline=baselines).fit()
    staged = illness_model(simulated_illness(150, seed=0), baseline={"ill->dead": ms.Piecewise([3])})
    staged = staged.fit_constrained(["well->dead[Intercept] = -3.5"], cov_type="HC0")
    clustered = screening(data, onset="x").fit(cov_type="cluster", cov_kwds={"groups": "clinic"})
    grouped = ms.ConvolutionModel(ms.datasets.calvados_fobt(), ms.datasets.calvados_incidence()).fit()
    data["band"] = pd.cut(data["id"], [-1, 250, 500])
    data["seen"] = pd.Timestamp("2001-03-25", tz="Europe/Paris") + pd.to_timedelta(data["id"], "h")
    knots = np.array([0.0])  # noqa: F841  (a formula reads it)
    formulas = {"onset": "region + band + standardize(x)", "death": "cr(np.tanh(x), knots=knots, constraints='center')"}
    labelled = ms.ScreeningModel.from_formula(
        "event ~ 1", data, subject="id", time="time", initial="healthy", sensitivity=ms.Fixed(0.75), **formulas
    ).fit()
    priors = {"sensitivity": stats.beta(38, 7)}
    writers = {
        "labelled.pickle": lambda path: path.write_bytes(pickle.dumps(labelled, protocol=5)),
        "screening.ms": whole(screened),
        "screening_no_data.ms": screened.save,
        "multistate.ms": whole(staged),
        "clustered_no_data.ms": clustered.save,
        "multistate.pickle": lambda path: path.write_bytes(pickle.dumps(staged, protocol=4)),
        "convolution.ms": grouped.save,
        "posterior.ms": lambda path: grouped.model.fit_bayes(draws=100, rng=0).save(path, remove_data=False),
        "prior.ms": lambda path: screening(data).fit_bayes(priors, draws=100, rng=0).save(path, remove_data=False),
        "stages.ms": lambda path: with_stages().save(path, remove_data=False),
        "two_tests.ms": lambda path: with_two_tests().save(path, remove_data=False),
        "marker.ms": lambda path: with_a_marker().save(path, remove_data=False),
    }
    folder = Path(__file__).parent
    for name, write in writers.items():
        if not (path := folder / f"format{FORMAT_VERSION}_{prefix}{name}").exists():
            write(path)
            res = pickle.loads(path.read_bytes()) if path.suffix == ".pickle" else ms.load(path)
            rows = pd.DataFrame(
                [(path.name, *each) for each in answers(res, "no_data" in name).items()],
                columns=["file", "quantity", "value"],
            )
            rows.to_csv(folder / "expected.csv", mode="a", header=not (folder / "expected.csv").exists(), index=False)


if __name__ == "__main__":
    main(prefix := "".join(sys.argv[1:]))
    if not prefix:
        objects.write()
