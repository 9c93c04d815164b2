"""Which options of the screening model go together, and which histories it can read."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from msscreen._common import check_choice, is_number
from msscreen.data.histories import Histories
from msscreen.exceptions import DataWarning, warn
from msscreen.kernels import codes
from msscreen.screening.setup import ScreeningSetup
from msscreen.spec.baselines import Baseline
from msscreen.spec.formula import Fixed
from msscreen.spec.recipe import check_origin
from msscreen.spec.sojourn import FAMILIES


def check_options(
    setup: ScreeningSetup, settings: Mapping[str, str | Fixed], baselines: Mapping[str, Baseline], death_given: bool
) -> ScreeningSetup:
    """Refuse combinations with no meaning, and choose the default assumption at entry."""
    check_choice("sojourn", setup.sojourn, FAMILIES)
    for name in ("sensitivity_growth", "interval_cancers"):
        if not isinstance(getattr(setup, name), bool | np.bool_):
            raise ValueError(f"{name} must be True or False; got {getattr(setup, name)!r}.")
    if setup.initial is not None and not is_number(setup.initial):
        check_choice("initial", setup.initial, ("healthy", "birth", "steady_state"))
    if setup.sojourn != "exponential" and "progression" in baselines:
        raise ValueError(
            f"sojourn={setup.sojourn!r} times progression from onset, and a baseline on progression times it from "
            "birth. Choose one of the two."
        )
    if "preclinical_death" in baselines and "preclinical_death" not in settings:
        raise ValueError("baseline names 'preclinical_death', which is tied to death. Give it a formula, such as '1'.")
    if not setup.interval_cancers and (death_given or "preclinical_death" in settings or "death" in baselines):
        raise ValueError(
            "interval_cancers=False conditions on being alive at each screen, so it says nothing of deaths. "
            "Leave death and preclinical_death out."
        )
    setup = replace(
        setup, sensitivity_growth=bool(setup.sensitivity_growth), interval_cancers=bool(setup.interval_cancers)
    )
    indolent = settings["indolent"] != Fixed(0)
    if "prevalence" in settings:
        if setup.initial is not None:
            raise ValueError("prevalence estimates what initial assumes. Give one or the other.")
        if indolent or setup.sojourn != "exponential" or setup.sensitivity_growth:
            raise ValueError(
                "prevalence says who is preclinical at entry but not since when, which indolent cases, a "
                "non-exponential sojourn and growing sensitivity all need. Use initial='birth' or initial=age."
            )
        return replace(setup, initial="prevalence")
    ageing = {"onset", "progression"} & set(baselines)
    if indolent and "onset" not in baselines and setup.initial in (None, "steady_state"):
        raise ValueError(
            "Indolent cases pile up without limit under a constant onset, so there is no steady state and the answer "
            "turns on when onset began. State it: initial=age, initial='birth' or initial='healthy'."
        )
    if "preclinical_death" in settings:  # then deaths before entry no longer cancel
        ageing |= {"death", "preclinical_death"} & set(baselines)
    if ageing and setup.initial == "steady_state":
        raise ValueError(
            f"There is no steady state when {' and '.join(sorted(ageing))} varies with age. "
            "Use initial='birth', or the age at which everybody was healthy."
        )
    return setup if setup.initial is not None else replace(setup, initial="birth" if ageing else "steady_state")


def settle_entry(setup: ScreeningSetup, histories: Histories) -> ScreeningSetup:
    if setup.initial in ("healthy", "steady_state", "prevalence"):
        return setup
    return replace(setup, initial=check_origin(setup.initial, histories))


def check_events(setup: ScreeningSetup, histories: Histories) -> Histories:
    record = histories.record
    if (ended := record[histories.first] >= codes.CLINICAL).any():
        raise ValueError(
            f"The first row is clinical, clinical_by or death for {histories.named(ended)}, but subjects enter alive "
            "and undiagnosed. Add the earlier row at which each entered, or remove those subjects."
        )
    if setup.interval_cancers:
        return histories
    if (seen := histories.any_row((record == codes.CLINICAL) | (record == codes.CLINICAL_BY))).any():
        raise ValueError(
            f"interval_cancers=False says that none were recorded, but there is one for {histories.named(seen)}. "
            "Leave that option out, or remove those rows."
        )
    if (dead := record == codes.DEATH).any():
        warn(
            f"With interval_cancers=False only screens are scored, so {dead.sum():,} deaths count as censored.",
            DataWarning,
        )
    return replace(histories, record=np.where(dead, codes.NO_TEST, record).astype(record.dtype))


def warn_of_absent_follow_up(setup: ScreeningSetup, histories: Histories) -> None:
    ending = histories.record[histories.last]
    if (
        not setup.interval_cancers
        or not (ending >= codes.CLINICAL).any()
        or not (well := ending <= codes.NEGATIVE).any()
    ):
        return
    last_screen = np.maximum.reduceat(
        np.where(histories.record == codes.NEGATIVE, histories.time, -np.inf), histories.first
    )
    seen = np.maximum(last_screen, histories.time[histories.first])
    screened = well & np.isfinite(last_screen)
    followed = histories.weight[screened & (histories.time[histories.last] > seen)].sum()
    if followed < 0.02 * histories.weight[screened].sum():
        warn(
            "The data have interval cancers or deaths, but next to no follow-up after anyone else's last screen. The "
            "time in which those events could have happened is then missing, which biases the rates upwards and the "
            "sojourn time downwards. Add a 'censored' row at the end of each subject's follow-up.",
            DataWarning,
        )
