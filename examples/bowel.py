"""Fit a simulated bowel programme, with its removals and deaths, and report the cancers that it prevents."""

import argparse

import benchmark_cohorts as cohorts
import numpy as np

import msscreen as ms

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=40_000)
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

    programme = res.evaluate(range(50, 75, 2), at={"x": 0}, mortality=ms.datasets.us_life_table(), attendance=0.7)
    rows = ["removals", "cancers_prevented", "overdiagnosed", "deaths_averted", "life_years_gained"]
    print("\nPer 1,000 born, with screens every two years from 50 to 74", 1000 * programme.table.loc[rows], sep="\n")
    res.plot_cancer_survival().figure.savefig("survival.png")
