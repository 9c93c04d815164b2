"""Looking ahead holds covariates still. If one of them is a clock, every table that looks ahead says so."""

import numpy as np
import pandas as pd
import pytest

import msscreen as ms

CLOCKS = {
    "age": lambda d: d["entry"] + d["time"],
    "whole years": lambda d: np.floor(d["entry"] + d["time"]),
    "months": lambda d: (d["entry"] + d["time"]) * 12,
    "square": lambda d: (d["entry"] + d["time"]) ** 2,
    "time to retirement": lambda d: 67 - d["entry"] - d["time"],
    "bands of time": lambda d: pd.cut(d["time"], [-1, 2, 4, 9]).astype(str),
}
OTHERS = {
    "age at entry": lambda d: d["entry"],
    "a measurement": lambda d: np.random.default_rng(1).normal(size=len(d)),
    "a treatment that some begin": lambda d: (d["time"] > d["entry"] - 55).astype(int),
}
AHEAD = [
    lambda res: res.sojourn_time(),
    lambda res: res.length_of_stay(5),
    lambda res: res.predict(5),
    lambda res: res.transition_matrix(5),
    lambda res: res.first_passage_time(2),
    lambda res: res.first_passage_probability(5),
    lambda res: res.next_state(),
]


def results(column):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(range(60), 4), "time": rng.uniform(0, 6, 240), "state": 1})
    data = data.assign(entry=rng.uniform(50, 70, 60)[data["id"]]).assign(c=column)
    model = ms.MultiStateModel.from_formula("state ~ c", data, subject="id", time="time", transitions=["1->2"])
    return model.fix([-2.0] + [0.0] * (len(model.exog_names) - 1))


@pytest.mark.parametrize("name", CLOCKS)
def test_a_clock_is_pointed_out(name):
    res = results(CLOCKS[name])
    for table in AHEAD:
        with pytest.warns(ms.AssumptionWarning, match="1->2 uses 'c', which advances with time.*baseline="):
            table(res)
    assert "advances with time" in " ".join(res.summary().notes)
    assert res.intensities()["estimate"].item() == pytest.approx(np.exp(-2))  # of one moment, so with no warning


def test_it_is_still_pointed_out_once_the_data_are_gone(tmp_path):
    results(CLOCKS["age"]).save(tmp_path / "fit", remove_data=True)
    with pytest.warns(ms.AssumptionWarning, match="advances with time"):
        ms.load(tmp_path / "fit").sojourn_time()


@pytest.mark.parametrize("name", OTHERS)
def test_any_other_covariate_passes_in_silence(name):
    res = results(OTHERS[name])
    assert res.sojourn_time()["estimate"].item() == pytest.approx(np.exp(2))
    assert "advances" not in " ".join(res.summary().notes)
