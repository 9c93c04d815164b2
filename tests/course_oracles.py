"""The whole course of the disease, written without msscreen: a forward algorithm, and simulated lives."""

import numpy as np
import pandas as pd
from oracles import Blocks, quad
from scipy import linalg

LESIONS = ("small", "large", "early", "late")
STATES = ("healthy", *LESIONS, "indolent", "clinical early", "clinical late", "dead")
PLACE = {state: place for place, state in enumerate(STATES)}


class Course(Blocks):
    """Two precursors and two stages. Whether she has had a removal is read from her rows, and is no state."""

    def __init__(self, params, options):
        super().__init__(params, options, options.get("baseline"))

    def intensities(self, row, removed=False, deaths=True):
        again = (self.ratio("recurrence", row) or 1.0) if removed else 1.0
        resting = self.chance("indolent", row)
        late_death = "preclinical_death" if "preclinical_death" in self.settings else "death"
        moves = [("healthy", "small", "onset", again), ("small", "large", "small->large", 1)]
        moves += [("large", "early", "large->early", 1 - resting), ("large", "indolent", "large->early", resting)]
        moves += [("early", "late", "early->late", 1)]
        moves += [(each, f"clinical {each}", f"progression {each}", 1) for each in LESIONS[2:]]
        moves += [(each, "healthy", f"regression {each}", 1) for each in LESIONS[:2]]
        moves += [(each, "dead", "death", deaths) for each in STATES[:3]]
        moves += [(each, "dead", late_death, deaths) for each in STATES[3:6]]
        return self.generator(9, [(PLACE[a], PLACE[b], block, row, share) for a, b, block, share in moves])

    def entry(self, row):
        initial = self.settings.get("initial")
        shares = np.eye(9)[0]
        if initial is None:
            shares[1:5] = [self.ratio(f"prevalence {each}", row) for each in LESIONS]
        elif initial == "steady_state":
            values, vectors = linalg.eig(self.intensities(row)(row["time"])[:5, :5].T)
            shares[:5] = np.abs(vectors[:, values.real.argmax()])
        elif initial != "healthy":
            shares[:6] = self.flow(self.intensities(row), initial, row["time"])[0, :6]
        return shares / shares.sum()

    def emission(self, row):
        found = np.array([0, *(self.chance(f"sensitivity {each}", row) for each in (*LESIONS, "early")), 0, 0, 0])
        named = [row.get("stage") in (None, each) for each in (None, *LESIONS, "early", "early", "late", None)]
        precursor = np.isin(STATES, LESIONS[:2])
        alive = np.arange(9) < 6
        by_event = {
            "negative": alive * (1 - found),
            "removed": found * precursor,
            "screen_detected": found * ~precursor,
        }
        by_event |= {"clinical_by": np.isin(range(9), [6, 7]), "death": np.arange(9) == 8}
        return (
            by_event.get(row["event"].replace("clinical_by", "clinical").replace("clinical", "clinical_by"), alive)
            * named
        )

    def forward(self, rows):
        """The chance of the history, jointly with each state at its last row."""
        mass, removed = self.entry(rows[0]), False
        for number, row in enumerate(rows):
            if number:
                before = rows[number - 1]
                generator = self.intensities(before, removed)
                if before["event"] == "removed" and not (row["time"] == before["time"] and row["event"] == "removed"):
                    mass, removed = mass.sum() * np.eye(9)[0], True
                    generator = self.intensities(before, removed)
                mass = mass @ self.flow(generator, before["time"], row["time"])
                if row["event"] in ("clinical", "death"):
                    mass = (mass * (np.arange(9) < 6)) @ generator(row["time"])
            mass = mass * self.emission(row)
        return mass

    def after_surfacing(self, stage, row, since, died):
        block = f"cancer_death {stage}"
        benefit = (self.ratio("screen_benefit", row) or 1.0) if row["event"] == "screen_detected" else 1.0
        rate, shape = self.ratio(block, row) * benefit, self.params.get(f"{block}.shape", 1.0)
        return np.exp(-rate * since**shape) * (rate * shape * since ** (shape - 1) if died else 1.0)

    def probability(self, rows):
        if len(rows) < 2 or rows[-2]["event"] not in ("screen_detected", "clinical", "clinical_by"):
            return self.forward(rows).sum()
        *rows, last = rows
        row, end, died = rows[-1], last["time"], last["event"] == "cancer_death"

        def surfacing_at(time):
            mass = self.forward([*rows[:-1], row | {"event": "clinical", "time": time}])
            return sum(
                mass[PLACE[f"clinical {s}"]] * self.after_surfacing(s, row, end - time, died) for s in LESIONS[2:]
            )

        if row["event"] != "screen_detected":
            dated = row["event"] == "clinical"
            return surfacing_at(row["time"]) if dated else quad(surfacing_at, rows[-2]["time"], row["time"])
        generator, mass = self.intensities(row, deaths=False), self.forward(rows)

        def density(time):
            hidden = self.flow(generator, row["time"], time)[:, :6] @ generator(time)[:6, 6:8].sum(axis=1)
            return sum(
                mass[PLACE[s]] * hidden[PLACE[s]] * self.after_surfacing(s, row, end - time, died) for s in LESIONS[2:]
            )

        unsurfaced = mass @ self.flow(generator, row["time"], end)[:, :6].sum(axis=1)
        return quad(density, row["time"], end) + unsurfaced * (not died)


def bowel_lives(n, seed, *, recurrence=2.0, benefit=1.0, indolent=0.0):
    """Healthy at 40, screened at 50, 53 and 56, and followed to 59; or to 72 once diagnosed.

    Adenomas arise at 0.02 exp(0.4 x) and turn at 0.04. A cancer surfaces at 0.3, and then kills at 0.1.
    """
    rng, rows = np.random.default_rng(seed), []
    for who in range(n):
        x, history = int(rng.integers(2)), []
        resting = rng.random() < indolent

        def lesion(start, ratio, x=x, resting=resting):
            times = start + np.cumsum(rng.exponential(1 / np.array([0.02 * np.exp(0.4 * x) * ratio, 0.04, 0.3])))
            return times[0], times[1], np.inf if resting else times[2]

        adenoma, cancer, surfaces = lesion(40, 1.0)
        for age in (50.0, 53.0, 56.0, 59.0):
            if surfaces < age:
                history += [(surfaces, "clinical")] * bool(history)
                break
            luck = rng.random()
            if age == 59:
                history.append((age, "censored"))
            elif cancer < age and luck < 0.8:
                history.append((age, "screen_detected"))
                break
            elif adenoma < age < cancer and luck < 0.5:
                history.append((age, "removed"))
                adenoma, cancer, surfaces = lesion(age, recurrence)
            else:
                history.append((age, "negative"))
        if history and history[-1][1] != "censored":
            dies = surfaces + rng.exponential(10 / (benefit if history[-1][1] == "screen_detected" else 1.0))
            history.append((dies, "cancer_death") if dies < 72 else (72.0, "censored"))
        rows += [(who, time, event, x) for time, event in history]
    return pd.DataFrame(rows, columns=["id", "time", "event", "x"])
