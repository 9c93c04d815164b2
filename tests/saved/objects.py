"""One of each kind of public object that is not a fit, and what each answers."""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from fits import illness_model, screening, simulated_illness, simulated_programme
from scipy import stats

import msscreen as ms
from msscreen._storage import FORMAT_VERSION

FOLDER = Path(__file__).parent / "objects"
AGES = [50, 53, 56]


def rising_onset(age):
    return 1e-4 * np.exp(0.05 * age)


def sojourn_by_age(age):
    return stats.expon(scale=1 + age / 30)


def growing_sensitivity(age, since_onset):
    return 0.9 * since_onset / (since_onset + 0.3)


def objects():
    life, incidence = ms.datasets.us_life_table(), ms.datasets.calvados_incidence()
    data = simulated_programme(400, seed=1)
    small = screening(data, sensitivity=ms.Fixed(0.75)).fit()
    large = screening(data, onset="x", sensitivity=ms.Fixed(0.75), baseline={"death": ms.Gompertz()}).fit()
    ageing = large.model.fit_constrained("death.slope = 0.09")
    grouped = ms.ConvolutionModel(ms.datasets.calvados_fobt(), incidence).fit()
    histories = {
        "stated": ms.NaturalHistory(0.003, stats.expon(scale=3), 0.8, indolent=0.1),
        "steps": ms.NaturalHistory(pd.Series({40: 0.001, 50: 0.003}), stats.gamma(2, scale=1.5), 0.8),
        "functions": ms.NaturalHistory(rising_onset, sojourn_by_age, growing_sensitivity),
        "deconvolved": ms.NaturalHistory.from_incidence(incidence, sojourn=stats.expon(scale=4), sensitivity=0.5),
        "stages": ms.NaturalHistory.from_stages(
            0.002, advance={"early": 0.25}, progression={"early": 0.15, "late": 0.8}, sensitivity=0.8
        ),
        "average": large.natural_history(ms.Average(), onset_from=40),
        "screening": large.natural_history({"x": 1}, onset_from=40),
        "screening_means": large.natural_history(onset_from=40),
        "convolution": grouped.natural_history(),
    }
    evaluations = {
        name: histories[name].evaluate(AGES, mortality=life, draws=20)
        for name in ("stated", "screening", "convolution")
    }
    evaluations["own_mortality"] = ageing.evaluate(AGES, onset_from=40, draws=20)
    survival = {"early": stats.expon(scale=90), "late": stats.expon(scale=20)}
    evaluations["survival"] = histories["stages"].evaluate(AGES, mortality=life, survival=survival)
    schedules, people = {"none": [], "three": AGES}, {"low": {"x": -1}, "high": {"x": 1}}
    return {
        "fixed": ms.Fixed(0.8),
        "baselines": [ms.AgePower(2), ms.Gompertz(), ms.Piecewise([3]), ms.Spline(knots=[1, 2, 4]), ms.LogNormal()],
        "options": [ms.Marker("normal", "x"), ms.Average(contrast={"x": [0, 1]}), ms.Piecewise([3], effects="x")],
        "classes": [
            each
            for model in (ms.ScreeningModel, ms.MultiStateModel, ms.ConvolutionModel)
            for each in (model, model.results_class)
        ],
        "functions": [getattr(ms, name) for name in ms.__all__ if name != "datasets"],
        "summary": large.summary(),
        "lr_test": ms.lr_test(small, large),
        "chi_square_test": grouped.pearson_test(),
        "pearson_test": small.pearson_test(3, rng=0),
        "bootstrap": small.bootstrap(5, rng=0),
        "selection": ms.select_covariates(large.model),
        "screening_model": small.model,
        "multistate_model": illness_model(simulated_illness(60, seed=0)),
        "convolution_model": grouped.model,
        **{f"history_{name}": each for name, each in histories.items()},
        **{f"evaluation_{name}": each for name, each in evaluations.items()},
        "comparison": ms.compare_schedules(large, schedules, mortality=life, at=people, onset_from=40, draws=20),
        "optimal": ms.optimal_schedule(large, 2, mortality=life, candidates=range(50, 70, 5), onset_from=40, draws=20),
    }


def answers(value):
    """Numbers or text that reach into every part of an object."""
    kind = type(value).__name__
    if isinstance(value, list):
        return [getattr(each, "__name__", None) or repr(each) for each in value]
    if kind.endswith("Model"):
        return [value.loglike(np.full(len(value.exog_names), 2.0 if kind == "ConvolutionModel" else -2.0))]
    if kind.endswith("Test"):
        return [value.statistic, value.pvalue]
    if kind == "Bootstrap":
        return value.table(lambda res: res.sojourn_time()).iloc[0].tolist()
    if kind == "Selection":
        return [value.results.llf, *value.trail["pvalue"]]
    if kind == "NaturalHistory":
        table = value.evaluate(AGES, mortality=ms.datasets.us_life_table(), draws=0).table
        return table.loc[["lead_time", "overdiagnosed", "detections"], "estimate"].tolist()
    if kind == "ScheduleComparison":
        rows = value.table.loc["high", "three"].loc[["programme_lead_time", "overdiagnosed"]]
        return [*rows.to_numpy().ravel(), value.summary().tables[0].index[-1]]
    if kind in ("Evaluation", "OptimalSchedule"):
        limits = value.by_screen_interval("detections").fillna(0).to_numpy().ravel()
        lead = value.table.loc["lead_time", "estimate"], value.lead_time_distribution().mean()
        benefit = value.table["estimate"].filter(like="deaths_averted")
        return [*value.ages, *limits, *lead, *benefit, value.summary().facts[0][1]]
    return [str(value)]


def write():
    warnings.simplefilter("ignore", ms.MsscreenWarning)
    FOLDER.mkdir(exist_ok=True)
    record = FOLDER / "expected.json"
    expected = json.loads(record.read_text()) if record.exists() else {}
    for name, value in objects().items():
        if not (path := FOLDER / f"format{FORMAT_VERSION}_{name}.pickle").exists():
            path.write_bytes(pickle.dumps(value, protocol=4))
            expected[path.name] = answers(pickle.loads(path.read_bytes()))
    record.write_text(json.dumps(expected, indent=1) + "\n")
