"""From a simulated programme's two dated files to a paper's table and forest plot.

It has 25 centres, which differ in their rate of onset. Breast density is missing on a fifth of the screens.
"""

import argparse

import numpy as np
import pandas as pd

import msscreen as ms

CENTRES = 25
LABELS = {"density": "Breast density", "family": "Family history"}


def write_simulated_files(n, rng):
    """Dense breasts multiply onset by 1.8 and the odds of detection by 0.4. A family history multiplies onset by 2."""
    people = pd.DataFrame({"id": range(n), "centre": rng.integers(1, CENTRES + 1, n), "family": rng.random(n) < 0.15})
    dense = rng.random(n) < 0.4
    born = pd.Timestamp("1940-01-01") + pd.to_timedelta(rng.integers(3650, size=n), "D")

    def date(age):
        return born + pd.to_timedelta(np.round(365.25 * np.minimum(age, 99)), "D")

    of_centre = rng.lognormal(0, 0.25, CENTRES + 1)[people["centre"]]
    onset = 40 + rng.exponential(size=n) / (0.004 * 1.8**dense * 2.0 ** people["family"].to_numpy() * of_centre)
    diagnosed = onset + rng.exponential(3.0, n)
    odds = 3 * 0.4**dense
    ages = rng.uniform(50, 60, n) + 2.0 * np.arange(5)[:, None]  # four screens, and the end of follow-up
    invited = diagnosed > ages[0]
    by_screen = np.zeros(n, dtype=bool)
    screens = []
    for age in ages[:-1]:
        attends = diagnosed > age
        found = attends & (onset < age) & (rng.random(n) < odds / (1 + odds))
        density = pd.Series(np.where(dense, "dense", "fatty")).mask(rng.random(n) < 0.2)
        result = np.where(found, "positive", "negative")
        screens.append(people[["id"]].assign(date=date(age), result=result, density=density)[attends])
        diagnosed = np.where(found, age, diagnosed)
        by_screen |= found
    ill = diagnosed < ages[-1]
    people = people.assign(birth=born, end=date(ages[-1]), diagnosis=date(diagnosed).where(ill))
    people["mode"] = pd.Series(np.where(by_screen, "screen_detected", "clinical")).where(ill)
    people[invited].to_csv("people.csv", index=False)
    pd.concat(screens).to_csv("screens.csv", index=False)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--women", type=int, default=30_000)
    parser.add_argument("--imputations", type=int, default=10)
    options = parser.parse_args()
    write_simulated_files(options.women, np.random.default_rng(0))

    data = ms.histories_from_dates("people.csv", "screens.csv", death=None)
    density = "C(density, Treatment('fatty'))"
    formulas = {
        "Density alone": {"onset": density},
        "Adjusted": {"onset": f"{density} + family + (1|centre)", "sensitivity": density},
    }
    fits = {
        name: ms.ScreeningModel.from_formula(
            "event ~ 1", data, subject="id", time="time", initial=40, missing="impute", **own
        ).fit(imputations=options.imputations, rng=0)
        for name, own in formulas.items()
    }
    print(fits["Adjusted"].summary())
    print(ms.paper_table(fits, "table.docx", labels=LABELS).df)
    ms.plot_ratios(fits, labels=LABELS).figure.savefig("forest.png", bbox_inches="tight")
    fits["Adjusted"].plot_random_effects().figure.savefig("centres.png", bbox_inches="tight")
    print("Wrote people.csv, screens.csv, table.docx, forest.png and centres.png.")
