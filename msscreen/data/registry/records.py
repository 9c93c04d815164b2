"""Read a registry's people and screens into two frames with fixed column names, and dates as days."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import Bools, Floats, Ints, listing
from msscreen.data.events import own_codes
from msscreen.data.files.labels import read_codes, read_ids, refuse_unknown, translate
from msscreen.data.registry.inputs import DATES, Inputs

_MODES = {
    **dict.fromkeys(("screen_detected", "screen", "screening"), "screen_detected"),
    **dict.fromkeys(("clinical", "interval", "interval_cancer", "symptomatic"), "clinical"),
}
_RESULTS = {
    **dict.fromkeys(("negative", "normal"), "negative"),
    **dict.fromkeys(("positive", "abnormal", "recall", "screen_detected"), "positive"),
    "no_test": "no_test",
}


@dataclass(frozen=True)
class Entries:
    """Rows of people or of screens. Both frames are indexed by position in the user's table."""

    facts: pd.DataFrame
    covariates: pd.DataFrame


def read_people(inputs: Inputs, days: Mapping[Any, Floats], codes: Mapping[Any, str] | None) -> pd.DataFrame:
    """`id`, the five dates and `mode`. `days` holds the table's dates by header."""
    table, headers = inputs.people, inputs.headers
    people = pd.DataFrame({"id": read_ids(table, headers["subject"])})
    for role in DATES:
        people[role] = days[headers[role]] if role in headers else np.nan
    people["mode"] = None
    if "mode" in headers:
        own = own_codes(codes, "mode_codes", _MODES.values())
        people["mode"], unknown = translate(table, headers["mode"], own, _MODES)
        # People with no cancer often have a mode like "none" or 0.
        unknown &= people["diagnosis"].notna().to_numpy()
        refuse_unknown(table, headers["mode"], unknown, "mode_codes", _MODES.values())
    return people


def read_screens(
    inputs: Inputs, days: Mapping[Any, Floats], codes: Mapping[Any, str] | None, *, wide: bool
) -> pd.DataFrame:
    """`id`, `date`, and whether the screen was `positive`, was `no_test`, or has `no_result`."""
    own = own_codes(codes, "result_codes", _RESULTS.values())
    table, results = inputs.screens, inputs.screen_results
    ids = read_ids(table, inputs.screen_subject)
    rounds = []
    for number, header in enumerate(inputs.screen_dates):
        screens = pd.DataFrame(
            {"id": ids, "date": days[header], "positive": False, "no_test": False, "no_result": False}
        )
        held = screens["date"].notna()
        if results:
            result = read_codes(table, results[number], "result_codes", own, _RESULTS)
            screens["positive"] = result == "positive"
            screens["no_test"] = result == "no_test"
            screens["no_result"] = pd.isna(result)
            held |= ~screens["no_result"]
        # Among columns for rounds, an empty cell is a round not attended.
        rounds.append(screens[held] if wide else screens)
    return pd.concat(rounds)


def repeated_rows(entries: Entries, key: list[str]) -> tuple[Bools, Bools]:
    """Which rows copy an earlier one, and which share an earlier one's key but differ from it."""
    facts = entries.facts.reset_index(drop=True)
    copies = np.zeros(len(facts), dtype=bool)
    shared = facts.duplicated(key, keep=False).to_numpy()
    if not shared.any():
        return copies, copies
    covariates = entries.covariates.iloc[entries.facts.index[shared]].set_axis(facts.index[shared])
    copies[shared] = pd.concat([facts[shared], covariates], axis=1, ignore_index=True).duplicated().to_numpy()
    return copies, facts.duplicated(key).to_numpy() & ~copies


def locate_people(people_ids: pd.Series, screen_ids: pd.Series) -> Ints:
    """Each screen's position among the people, or -1."""
    if people_ids.dtype != screen_ids.dtype:
        people_ids, screen_ids = people_ids.astype(str), screen_ids.astype(str)
    places: Ints = pd.Index(people_ids).get_indexer(screen_ids)
    strangers = screen_ids[places < 0].drop_duplicates()
    if len(strangers):
        padded = strangers.astype(str).str.lstrip("0").isin(people_ids.astype(str).str.lstrip("0"))
        if padded.any():
            raise ValueError(
                f"The screens' ids {listing(strangers[padded])} match people only if leading zeros are ignored. "
                "Write the ids alike in both tables, as text."
            )
    return places
