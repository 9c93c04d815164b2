"""decode and risk, against enumeration of hidden paths."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from fits import generator, screening
from numpy.testing import assert_allclose
from scipy import integrate, linalg, stats

import msscreen as ms


def enumerated(first, steps):
    """Filtered and smoothed probabilities and the best path, from first weights and each later row's matrix."""

    def weights(count):
        paths = np.array(list(product(range(len(first)), repeat=count)))
        mass = first[paths[:, 0]] * np.prod([steps[i][paths[:, i], paths[:, i + 1]] for i in range(count - 1)], axis=0)
        return paths, mass / mass.sum()

    paths, mass = weights(len(steps) + 1)
    filtered = [np.bincount(each[:, -1], share) for each, share in map(weights, range(1, len(steps) + 2))]
    return np.hstack([filtered, [np.bincount(column, mass) for column in paths.T]]), paths[mass.argmax()]


def check(decoded, states, first, steps):
    probabilities, path = enumerated(first, steps)
    assert_allclose(decoded.drop(columns="path"), probabilities, atol=2e-6)
    assert list(decoded["path"]) == [states[each] for each in path]


def test_any_graph(illness, panel):
    states, decoded = ["well", "ill", "dead"], illness.decode()
    errors = np.array([[1, 0, 0], [0.1, 0.9, 0], [0, 0, 1]])
    for _, rows in panel[panel.id < 60].groupby("id"):
        rates, steps = generator(illness, rows.x.iloc[0]), []
        for gap, state in zip(np.diff(rows.time), rows.state[1:], strict=True):
            moves = linalg.expm(rates * gap)
            steps.append((moves @ rates if state == "dead" else moves) * errors[:, states.index(state)])
        check(decoded.loc[rows.index], states, np.array([1.0, 0, 0]), steps)


@pytest.mark.parametrize("options", [{}, {"baseline": {"onset": ms.AgePower(0)}}, {"sojourn": "weibull"}])
def test_screening(visits, options):
    # Frequent onset and a poor test, so that the likeliest path is often not the obvious one.
    few, states = visits[visits.id < 70], ["healthy", "preclinical", "clinical", "death"]
    undated = few.event.mask((few.event == "clinical") & (few.id % 2 == 0), "clinical_by")
    values = {"onset": 0.3, "progression": 0.1, "death": 0.05, "sensitivity": 0.2, "false_positive": 0.05}
    model = screening(few.assign(event=undated), initial=48, **options, **{k: ms.Fixed(v) for k, v in values.items()})
    decoded = model.fix([1.0] * len(model.exog_names)).decode()
    rates = np.array([[-0.35, 0.3, 0, 0.05], [0, -0.15, 0.1, 0.05], [0] * 4, [0] * 4])
    records = {"negative": [0.95, 0.8, 0, 0], "screen_detected": [0.05, 0.2, 0, 0], "death": [0, 0, 0, 1]}
    records |= dict.fromkeys(["clinical", "clinical_by"], (0, 0, 1, 0))
    assert {"clinical", "clinical_by", "death"} <= set(undated)
    for _, rows in few.groupby("id"):
        steps = [
            linalg.expm(rates * gap) @ (rates if event in ("clinical", "death") else np.eye(4))
            * records.get(event, [1, 1, 0, 0])
            for gap, event in zip(np.diff(rows.time), undated[rows.index[1:]], strict=True)
        ]  # fmt: skip
        first = linalg.expm(rates * (rows.time.iloc[0] - 48))[0] * [1, 1, 0, 0]
        check(decoded.loc[rows.index], states, first, steps)
    assert (decoded["path"][few.event == "negative"] == "preclinical").any()


def test_rows_keep_the_callers_order_and_index(fit, visits):
    shuffled = visits[visits.id < 30].sample(frac=1, random_state=0)
    late = shuffled[shuffled.event == "screen_detected"].iloc[:1].assign(time=99.0, event="censored").set_axis([-1])
    with pytest.warns(ms.DataWarning, match="after a terminal event"):
        decoded = fit.decode(pd.concat([late, shuffled]))
    assert decoded.loc[-1].isna().all()
    pd.testing.assert_frame_equal(decoded[1:], fit.decode().loc[shuffled.index])


HER = pd.DataFrame({"id": "new", "time": [50, 51, 53], "event": ["enrolled", "negative", "negative"], "x": [0, 0, 2]})


def test_risk_carries_the_last_rows_covariates_forward(fit):
    her = HER.assign(region="a")
    risk, now = fit.risk([2, 5], her), fit.decode(her).iloc[-1, :4].to_numpy(dtype=float)
    assert_allclose(risk.loc[("new", 0), "estimate"], now, atol=1e-12)
    later = now @ fit.transition_matrix(5, at={"x": 2, "region": "a"})
    assert_allclose(risk.loc[("new", 5), "estimate"], later, atol=1e-7)
    row = risk.loc["new", 5, "clinical"]
    assert 0 < row["lower"] < row["estimate"] < row["upper"] < 1
    with pytest.raises(ValueError, match="'x' is missing on the last row of 1 subject"):
        fit.risk(5, her.assign(x=[0, 0, np.nan]))


def test_risk_remembers_the_time_since_onset(visits):
    model = screening(visits, sojourn="gamma", onset=ms.Fixed(0.1), progression=ms.Fixed(1), death=ms.Fixed(0.01))
    res, sojourn = model.fix({"progression.shape": 3, "sensitivity[Intercept]": 0}), stats.gamma(3)

    def undiagnosed(age):
        def ill(s):
            return 0.1 * np.exp(-0.1 * (s - 50)) * 0.5 ** (int(s < 51) + int(s < 53)) * sojourn.sf(age - s)

        return np.exp(-0.1 * (age - 50)) + integrate.quad(ill, 50, age, points=[51, 53])[0]

    alive = res.risk(4, HER).loc[("new", 4), "estimate"][["healthy", "preclinical"]].sum()
    assert alive == pytest.approx(np.exp(-0.04) * undiagnosed(57) / undiagnosed(53 + 1e-9), rel=1e-6)


def test_risk_after_a_history_has_ended(fit, visits):
    ids = visits.groupby("event").id.first()
    risk = fit.risk(1, visits[visits.id.isin(ids)])["estimate"]
    assert risk[ids["screen_detected"]].isna().all()
    assert risk[ids["clinical"], 1, "clinical"] == risk[ids["death"], 1, "death"] == 1


def test_risk_on_any_graph(illness, panel):
    few = panel[panel.id < 20]
    risk, decoded = illness.risk(3, few)["estimate"], illness.decode(few)
    for who, rows in few.groupby("id"):
        now = decoded.loc[rows.index[-1]].iloc[:3].to_numpy(dtype=float)
        assert_allclose(risk[who, 3], now @ linalg.expm(3 * generator(illness, rows.x.iloc[0])), atol=1e-10)
