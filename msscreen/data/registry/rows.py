"""Write settled people and screens as the long table."""

import numpy as np
import pandas as pd

from msscreen.data.files.stages import with_stages
from msscreen.data.registry.entries import Entries, joined
from msscreen.data.registry.timekeeping import DAYS_PER_YEAR

_NO_SCREEN = -1


def write_rows(people: Entries, screens: Entries, time_scale: str, stage: str | None) -> pd.DataFrame:
    """An `enrolled` row unless a screen falls on entry, the screens, and the row that ends the history."""
    facts = people.facts
    visits = screens.facts.sort_index().sort_values("found", kind="stable")
    entry = facts["entry"].to_numpy()
    kept = facts["kept"].to_numpy()
    screened = visits["person"].to_numpy()
    screen_dates = visits["episode"].to_numpy()
    unscreened_at_entry = kept.copy()
    unscreened_at_entry[screened[screen_dates == entry[screened]]] = False
    opened = np.flatnonzero(unscreened_at_entry)
    closed = np.flatnonzero(kept & (facts["event"] != "screen_detected").to_numpy())

    person = np.concatenate([opened, screened, closed])
    day = np.concatenate([entry[opened], screen_dates, facts["stop"].to_numpy()[closed]])
    results = np.array(["negative", "screen_detected"], dtype=object)[visits["found"].to_numpy(dtype=int)]
    enrolments = np.array(["enrolled"], dtype=object).repeat(len(opened))
    event = np.concatenate([enrolments, results, facts["event"].to_numpy(dtype=object)[closed]])
    screen_row = np.concatenate([np.full(len(opened), _NO_SCREEN), visits.index, np.full(len(closed), _NO_SCREEN)])
    # The sort is stable, so the rows of one day stay in the order in which they were joined.
    order = np.lexsort((day, person))
    person = person[order]
    day = day[order]
    event = event[order]
    screen_row = screen_row[order]
    # The closing row repeats the last screen's covariates, so that complete columns keep their type.
    follows = np.flatnonzero((screen_row[1:] == _NO_SCREEN) & (person[1:] == person[:-1])) + 1
    screen_row[follows] = screen_row[follows - 1]

    origin = facts["birth" if time_scale == "age" else "entry"].to_numpy()
    core = {"id": facts["id"].to_numpy()[person], "time": (day - origin[person]) / DAYS_PER_YEAR, "event": event}
    personal = people.covariates.iloc[facts.index[person]].reset_index(drop=True)
    per_screen = screens.covariates.reindex(screen_row).reset_index(drop=True)
    histories = pd.concat([pd.DataFrame(core), joined(personal, per_screen, core["id"], "screens")], axis=1)
    if time_scale == "since_entry" and facts["birth"].notna().any() and "entry_age" not in histories:
        histories["entry_age"] = ((entry - facts["birth"].to_numpy()) / DAYS_PER_YEAR)[person]
    if stage is None:
        return histories
    stages = facts["stage"].iloc[person].where(np.isin(event, ["screen_detected", "clinical"]))
    return with_stages(histories, stage, stages)
