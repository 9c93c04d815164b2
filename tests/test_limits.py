"""Each size that a user can give has a limit, which is named before any memory is asked for."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fits import screening
from scipy import stats

import msscreen as ms
from msscreen.data import limits

HUGE = 10**12
ENDLESS = range(HUGE)
US = ms.datasets.us_life_table()
DISEASE = ms.NaturalHistory(0.002, stats.expon(scale=3), 0.8)
RATES = {"end": 100, "onset": 0.01, "progression": 0.4, "sensitivity": 0.8}
DAILY = pd.Series(0.01, np.arange(0, 110, 1 / 365))

CALLS = {
    "cuts has": lambda fit: ms.Piecewise(ENDLESS),
    "df is": lambda fit: ms.Spline(HUGE),
    "knots": lambda fit: ms.Spline(knots=ENDLESS),
    "draws is": lambda fit: fit.model.fit_bayes(draws=HUGE),
    "draws must": lambda fit: fit.evaluate([50], mortality=US, draws=HUGE),
    "draws must be": lambda fit: DISEASE.evaluate([50], mortality=US, draws=HUGE),
    "draws must be 0": lambda fit: ms.optimal_schedule(fit, 2, mortality=US, draws=HUGE),
    "draws must be 0,": lambda fit: ms.compare_schedules(fit, {"one": [50]}, mortality=US, draws=HUGE),
    "n is 1,000,000,000,000": lambda fit: fit.bootstrap(HUGE),
    "n is 1,000,000;": lambda fit: fit.pearson_test(10**6),
    "n_jobs is": lambda fit: fit.bootstrap(2, n_jobs=HUGE),
    "n is": lambda fit: ms.simulate_cohort(HUGE, screens=[50], **RATES),
    "screens has": lambda fit: ms.simulate_cohort(1, screens=ENDLESS, **RATES),
    "rows, counting": lambda fit: ms.simulate_cohort(10**7, screens=range(99), **RATES),
    "scale=": lambda fit: ms.datasets.simulated_smpbc(scale=1e9),
    "t has": lambda fit: fit.predict(ENDLESS),
    "ages has 1": lambda fit: fit.incidence(ENDLESS),
    "cuts has 10,000 ": lambda fit: fit.check_interval_cancers(range(10_000)),
    "4,000 people at": lambda fit: fit.risk(range(1, 100_000)),
    "9,999 people at": lambda fit: fit.predict(range(100_000), at={"x": np.zeros(9999), "region": "a"}),
    "too many ages": lambda fit: DISEASE.evaluate(itertools.count(), mortality=US),
    "attendance has": lambda fit: DISEASE.evaluate([50], mortality=US, attendance=ENDLESS),
    "mortality has": lambda fit: DISEASE.evaluate([50], mortality=DAILY),
    "onset has": lambda fit: ms.NaturalHistory(DAILY, stats.expon(), 0.8),
    "schedules has": lambda fit: ms.compare_schedules(DISEASE, dict.fromkeys(range(10**5), (50,)), mortality=US),
}


@pytest.mark.parametrize("cause", CALLS)
def test_a_size_past_its_limit_is_refused_by_name(fit, cause):
    with pytest.raises(ValueError, match=f"{cause}.*limit"):
        CALLS[cause](fit)


def test_frequency_weights_count_towards_a_simulation(visits):
    model = screening(visits.assign(copies=10**9), freq_weights="copies")
    with pytest.raises(ValueError, match="simulate 4,000,000,000,000 people"):
        model.simulate(np.full(len(model.exog_names), -2.0))


def test_the_manual_gives_every_limit():
    page = (Path(__file__).parents[1] / "docs" / "data.md").read_text(encoding="utf-8")
    section = page.partition("## Limits")[2]
    sizes = [size for name, size in vars(limits).items() if name.startswith("MOST_")]
    written = [f"{size // 10**6} million" if size >= 10**6 else f"{size:,}" for size in sizes]
    assert [each for each in written if f" {each}" not in section] == []
