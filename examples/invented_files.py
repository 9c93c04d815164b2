"""Invented people, written in the layouts of NLST, PLCO and BCSC files, read in one call each, and fitted.

Each fit is set beside that of the clean histories from which the files were written. No record here is real.
"""

import argparse
import tempfile
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

import msscreen as ms

YEAR = 365.25
ONSET, SOJOURN, MORTALITY, FALSE_POSITIVES = 0.015, 2.5, 0.01, 0.1


@dataclass
class Life:
    """Days are counted from entry."""

    age: int
    screens: list = field(default_factory=list)  # (round, day, {test: positive})
    ending: str = "censored"
    stop: int = 0
    diagnosis: int | None = None
    death: int | None = None
    end: int = 0


def invent(rng, rounds, gap, sensitivities, *, longest_wait, end, screened=True):
    life = Life(age=int(rng.integers(55, 75)), end=end)
    symptoms = 0
    while symptoms <= 0:  # Nobody enters with a diagnosis.
        onset = (rng.exponential(1 / ONSET) - life.age - 0.5) * YEAR
        symptoms = int(np.ceil(onset + rng.exponential(SOJOURN * YEAR)))
    death = int(rng.exponential(YEAR / MORTALITY)) + 1
    life.stop, life.ending = min((symptoms, "clinical"), (death, "death"), (end + 0.5, "censored"))
    life.stop, life.death = int(life.stop), death if death <= end else None
    life.diagnosis = symptoms if life.ending == "clinical" else None
    for number in range(rounds if screened else 0):
        day = number * gap + int(rng.integers(0, 40)) if number else 0
        if day >= life.stop or (number and rng.random() < 0.08):
            continue
        # A false positive just before a cancer's symptoms could not be told from its detection.
        by_chance = FALSE_POSITIVES * (symptoms - day > 2 * YEAR)
        results = {test: rng.random() < (each if day >= onset else by_chance) for test, each in sensitivities.items()}
        life.screens.append((number, day, results))
        if day >= onset and any(results.values()):
            life.stop, life.ending = day, "screen_detected"
            life.diagnosis = min(day + int(rng.integers(20, longest_wait)), death)
            break
    return life


def clean_rows(person, life, age):
    rows = [] if life.screens else [(0, "enrolled", None)]
    for _, day, results in life.screens:
        finds = life.ending == "screen_detected" and day == life.stop
        for test in sorted(results, key=lambda test: finds and results[test]):
            rows.append((day, "screen_detected" if finds and results[test] else "negative", test))
    if life.ending != "screen_detected":
        rows.append((life.stop, life.ending, None))
    return [{"id": person, "time": age + day / YEAR, "event": event, "test": test} for day, event, test in rows]


def nlst(folder, n_people, rng):
    """A wide row each, in days from randomisation, with SAS's missing codes and an unscreened arm."""
    people, clean = [], []
    for person in range(1, n_people + 1):
        life = invent(rng, 3, 365, {"ct": 0.85}, longest_wait=150, end=rng.integers(2000, 2600), screened=person % 4)
        row = {"pid": person, "age": life.age, "race": rng.choice([1, 2, 3, 99])}
        for number in range(3):
            row |= {f"scr_days{number}": ".N", f"scr_res{number}": rng.choice([11, 15, 95]) if person % 4 else ".N"}
        for number, day, results in life.screens:
            row |= {f"scr_days{number}": day, f"scr_res{number}": rng.integers(1, 4) + 3 * results["ct"]}
        row |= {"candx_days": life.diagnosis or ".N", "death_days": life.death or ".N"}
        people.append(row | {"fup_days": life.death or life.end})
        clean += clean_rows(person, life, life.age + 0.5)
    pd.DataFrame(people).to_csv(folder / "nlst.csv", index=False)
    results = {1: "negative", 2: "negative", 3: "negative", 4: "positive", 5: "positive", 6: "positive"}
    return pd.DataFrame(clean), ms.histories_from_dates(
        folder / "nlst.csv",
        subject="pid",
        unit="days",
        entry_age="age",
        screen=["scr_days0", "scr_days1", "scr_days2"],
        result=["scr_res0", "scr_res1", "scr_res2"],
        result_codes=results | dict.fromkeys([11, 15, 95], "no_test"),
        diagnosis="candx_days",
        mode=None,
        death="death_days",
        end="fup_days",
        missing_values={"race": [99]},
    )


def plco(folder, n_people, rng):
    """The same, zipped, with two tests a round, a level for one of them, and long waits for a diagnosis."""
    people, clean = [], []
    columns = [(test, number) for number in range(4) for test in ("psa", "dre")]
    for person in range(1, n_people + 1):
        life = invent(rng, 4, 365, {"psa": 0.75, "dre": 0.4}, longest_wait=300, end=3650, screened=person % 3)
        row = {"plco_id": f"A-{person:06}", "age": life.age, "fh_cancer": rng.choice(["0", "1", ".F", ".M"])}
        row |= {f"{test}_{what}{number}": ".N" for test, number in columns for what in ("days", "result")}
        row |= {f"psa_level{number}": ".N" for number in range(4)}
        for number, day, results in life.screens:
            row[f"psa_level{number}"] = round(rng.uniform(0.1, 3.9) + 4 * results["psa"], 2)
            for test, positive in results.items():
                row |= {f"{test}_days{number}": day, f"{test}_result{number}": 1 + positive}
        row |= {"pros_dx_days": life.diagnosis or ".N", "dth_days": life.death or ".N"}
        people.append(row | {"exit_days": life.death or life.end})
        clean += clean_rows(row["plco_id"], life, life.age + 0.5)
    pd.DataFrame(people).to_csv(folder / "plco.csv.zip", index=False)
    return pd.DataFrame(clean), ms.histories_from_dates(
        folder / "plco.csv.zip",
        subject="plco_id",
        unit="days",
        entry_age="age",
        screen=[f"{test}_days{number}" for test, number in columns],
        result=[f"{test}_result{number}" for test, number in columns],
        result_codes={1: "negative", 2: "positive"},
        screen_covariates={"psa": [f"psa_level{number}" if test == "psa" else None for test, number in columns]},
        diagnosis="pros_dx_days",
        detection_days=300,
        mode=None,
        death="dth_days",
        end="exit_days",
    )


def bcsc(folder, n_people, rng):
    """A row for each mammogram, recalls included, with births by month, and tumours in a table of their own."""
    exams, tumours, clean = [], [], []
    closing = np.datetime64("2010-12-31")
    for person in range(1, n_people + 1):
        life = invent(rng, 4, 730, {"mammogram": 0.8}, longest_wait=120, end=rng.integers(2500, 3200))
        entry = closing - life.end
        birth = entry - int((life.age + rng.random()) * YEAR)
        woman = {"woman": person, "born": str(birth)[:7], "died": entry + life.death if life.death else "9999-12-31"}
        for _, day, results in life.screens:
            exam = woman | {"exam_date": entry + day, "birads": 1, "density": rng.choice(list("abcd"))}
            exams.append(exam | {"birads": 0} if results["mammogram"] else exam)
            for wait in (0, 9, 18)[rng.integers(2) : rng.integers(2, 4)] if results["mammogram"] else ():
                if day + wait <= (life.death or np.inf):
                    finding = 4 if life.diagnosis and day == life.stop else 2
                    exams.append(exam | {"exam_date": entry + day + wait, "birads": finding})
        for later in (0, 400)[: rng.integers(1, 3)] if life.diagnosis else ():
            tumours.append({"woman": person, "dx_date": str(entry + life.diagnosis + later).replace("-", "")})
        clean += clean_rows(person, life, (entry - birth).astype(int) / YEAR)
    pd.DataFrame(exams).sample(frac=1, random_state=0).to_csv(folder / "mammograms.csv", index=False)
    pd.DataFrame(tumours[::-1]).to_csv(folder / "tumours.csv", index=False)
    return pd.DataFrame(clean), ms.histories_from_dates(
        folder / "mammograms.csv",
        cancers=folder / "tumours.csv",
        subject="woman",
        birth="born",
        screen="exam_date",
        result="birads",
        result_codes={0: "positive", 1: "negative", 2: "negative", 4: "positive"},
        diagnosis="dx_date",
        mode=None,
        death="died",
        end=None,
        study_end="2010-12-31",
    )


def fit(data, layout):
    sensitivity = "0 + test" if layout is plco else "1"
    return ms.ScreeningModel.from_formula("event ~ 1", data, subject="id", time="time", sensitivity=sensitivity).fit()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=20_000)
    n_people = parser.parse_args().people
    for layout in (nlst, plco, bcsc):
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True, action="always") as said:
            clean, read = layout(Path(folder), n_people, np.random.default_rng(0))
        print(f"\n{layout.__name__.upper()} layout, {n_people:,} invented people.", *(each.message for each in said))
        expected, got = fit(clean, layout), fit(read, layout)
        sojourns = [each.sojourn_time()["estimate"].iloc[0] for each in (expected, got)]
        print(
            f"Rows: {len(clean):,} clean, {len(read):,} read. Sojourn: {sojourns[0]:.4f} and {sojourns[1]:.4f} years."
        )
        print(
            f"No parameter differs by more than {((got.params - expected.params) / expected.bse).abs().max():.1g} SE."
        )


if __name__ == "__main__":
    main()
