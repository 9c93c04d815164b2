"""From a simulated bowel programme's records to the cancers that it prevents, and to a frontier of twenty schedules.

The prices are made up.
"""

import argparse

import benchmark_cohorts as cohorts
import numpy as np

import msscreen as ms

ASSUMED = {
    "at": {"x": 0},
    "mortality": ms.datasets.us_life_table(),
    "attendance": 0.7,
    "recall": 0.04,
    "start": 45,
    "costs": {
        "screen": 250,
        "recall": 1200,
        "removal": 1800,
        "diagnosis": {"early": 25_000, "late": 55_000},
        "cancer_death": 30_000,
    },
    "disutilities": {"recall": 0.005, "removal": 0.01, "diagnosis": {"early": 0.2, "late": 0.6}},
    "discount": 0.03,
}
SCHEDULES = {"none": [], "once at 55": [55], "once at 65": [65], "twice": [55, 65]} | {
    f"{first}-{last} every {step}": range(first, last + 1, step)
    for first, last in ((45, 75), (45, 85), (50, 70), (55, 75))
    for step in (1, 2, 5, 10)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=20_000)
    data = cohorts.whole_course(parser.parse_args().people, np.random.default_rng(0), adenomas=True, deaths=True)

    res = ms.ScreeningModel.from_formula(
        "event ~ 1",
        data,
        subject="id",
        time="age",
        initial=40,
        onset="x",
        stage="stage",
        precursors=["adenoma"],
        stages=["early", "late"],
        sensitivity={"adenoma": ms.Fixed(0.4), "early": "1", "late": ms.Fixed(0.95)},
        recurrence="1",
        cancer_death="1",
    ).fit()
    print(res.summary())
    res.plot_cancer_survival().figure.savefig("survival.png")

    programme = res.evaluate(range(50, 75, 2), **ASSUMED)
    rows = ["removals", "cancers_prevented", "overdiagnosed", "deaths_averted", "life_years_gained"]
    print("\nPer 1,000 aged 45, with screens every two years from 50 to 74", 1000 * programme.table.loc[rows], sep="\n")

    comparison = ms.compare_schedules(res, SCHEDULES, **ASSUMED)
    print("\nNet cost against QALYs gained, per person aged 45", comparison.frontier().round(3).to_string(), sep="\n")
    comparison.plot_frontier().figure.savefig("frontier.png")
    print("\nThe most net benefit at 20,000 for a QALY:", ms.optimal_schedule(res, threshold=20_000, **ASSUMED).ages)
