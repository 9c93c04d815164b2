"""Which options of the screening model go together, and which histories it can read."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import check_choice, is_number, listing
from msscreen._messages import Affected, Message
from msscreen.data import events
from msscreen.data.histories import Histories
from msscreen.exceptions import DataWarning, warn
from msscreen.formula.baselines import Baseline, Piecewise
from msscreen.formula.formula import Fixed, blocks_reading, check_setting, names_in
from msscreen.formula.recipe import Recipe, by_stage, check_origin, check_stages
from msscreen.formula.sojourn import FAMILIES
from msscreen.kernels import codes
from msscreen.panel.subjects import Subjects, refuse
from msscreen.screening.battery import MOST_KINDS
from msscreen.screening.setup import (
    BENEFIT,
    CANCER_DEATH,
    DEPENDENCE,
    PROBABILITIES,
    RECURRENCE,
    STATES,
    ScreeningSetup,
)
from msscreen.screening.survival.rows import refuse_deaths_at_diagnosis, refuse_deaths_without_diagnosis
from msscreen.screening.visits import screens_of

_STAGED = ("advance", "regression", "progression", "sensitivity", "prevalence", CANCER_DEATH)
_OPTIONAL = ("advance", "regression", "preclinical_death", "prevalence", DEPENDENCE, RECURRENCE, CANCER_DEATH, BENEFIT)


def read_lesions(
    stage: Hashable | None, stages: Any, precursors: Any, taken: Collection[Hashable]
) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """The labels of the precursors and of the stages, checked. ``taken`` are the columns that have other roles."""
    before = () if precursors is None else check_stages("precursors", precursors)
    if (stage is None and stages is not None) or (stage is not None and stages is None and not before):
        raise ValueError(
            "stage and stages go together: the column of the stage at diagnosis, and its labels in order, as in "
            "stage='stage', stages=['early', 'late']."
        )
    if stage is None and len(before) > 1:
        raise ValueError("With several precursors, give stage=, the column that says which one was removed.")
    if stage is not None and (not isinstance(stage, Hashable) or stage in taken):
        raise ValueError(f"stage must name a column of its own, with the stage at diagnosis; got {stage!r}.")
    after = () if stages is None else check_stages("stages", stages)
    if before:
        check_stages("precursors, with the cancer's stages,", [*before, *(after or [STATES[1]])])
    return before, after


def survival_family(family: Any, cancer_death: Any, screen_benefit: Any) -> str | None:
    check_choice("cancer_survival", family, ("exponential", "weibull"))
    if cancer_death is None and (family != "exponential" or screen_benefit is not None):
        raise ValueError(
            "cancer_survival and screen_benefit describe deaths from the cancer. Give cancer_death='1' too."
        )
    return None if cancer_death is None else str(family)


def block_settings(setup: ScreeningSetup, given: Mapping[str, Any]) -> dict[str, str | Fixed]:
    """Each block's formula or fixed value, from the arguments."""
    settings = {}
    for kind, setting in given.items():
        if setting is None and kind in _OPTIONAL:
            continue
        if kind in ("regression", RECURRENCE) and not setup.precursors:
            raise ValueError(f"{kind} is for a model with precursors. Give precursors= too, or leave it out.")
        if kind in (RECURRENCE, BENEFIT) and setting == Fixed(0):
            raise ValueError(f"A Fixed {kind} is the hazard ratio itself, not its log. For no effect, leave it out.")
        names = [kind]
        each = [setting]
        if kind in _STAGED and setup.on_a_graph:
            names = setup.named(kind)
            if kind == "prevalence" and len(names) > 1 and isinstance(setting, Fixed) and setting.value:
                raise ValueError("One Fixed prevalence could be each stage's or that of all. Give a dict by stage.")
            each = by_stage(kind, setting, setup.holders(kind))
        elif kind == "advance" or (kind in _STAGED and isinstance(setting, Mapping)):
            raise ValueError(f"{kind}={setting!r} is for a model with stages. Give stage= and stages= too.")
        for name, one in zip(names, each, strict=True):
            settings[name] = check_setting(name, one, kind in PROBABILITIES)
    return settings


def _check_staged(setup: ScreeningSetup, settings: Mapping[str, str | Fixed]) -> None:
    if setup.sojourn != "exponential":
        raise ValueError(
            f"sojourn={setup.sojourn!r} cannot be combined with stages or precursors: each lasts an exponential time, "
            "and together they shape the sojourn. Choose one of the two."
        )
    if setup.sensitivity_growth:
        raise ValueError(
            "sensitivity_growth cannot be combined with stages or precursors, under which sensitivity already changes "
            "as a cancer grows. Choose one of the two."
        )
    for name, setting in settings.items():
        if isinstance(setting, str) and setup.stage in names_in(name, setting):
            raise ValueError(
                f"The formula for {name} uses {setup.stage!r}, which is an outcome, known only at diagnosis. "
                "Each stage has its own rates and sensitivity already: leave it out."
            )
    shares = [settings.get(name) for name in setup.named("prevalence")]
    total = sum(each.value for each in shares if isinstance(each, Fixed))
    if total > 1:
        raise ValueError(f"The fixed shares in prevalence add up to {total:g}. They cannot exceed 1.")


def check_options(
    setup: ScreeningSetup,
    settings: Mapping[str, str | Fixed],
    baselines: Mapping[str, Baseline],
    time: Any,
    death_given: bool,
) -> ScreeningSetup:
    """Refuse combinations with no meaning, and choose the default assumption at entry."""
    if not isinstance(setup.sojourn, Piecewise):
        check_choice("sojourn", setup.sojourn, FAMILIES, "; or ms.Piecewise(cuts), for a hazard in steps")
    elif setup.sojourn.cuts[0] <= 0:
        raise ValueError(f"The cuts of a sojourn are times since onset, and must be above 0; got {setup.sojourn!r}.")
    for name in ("sensitivity_growth", "interval_cancers"):
        if not isinstance(getattr(setup, name), bool | np.bool_):
            raise ValueError(f"{name} must be True or False; got {getattr(setup, name)!r}.")
    if setup.initial is not None and not is_number(setup.initial):
        check_choice("initial", setup.initial, ("healthy", "birth", "steady_state"))
    if any(isinstance(each, Piecewise) and each.effects for each in (setup.sojourn, *baselines.values())):
        raise ValueError(
            f"Piecewise(effects=) is for a MultiStateModel. Here, write the term in the formula: x:I({time} >= 60)."
        )
    if setup.on_a_graph:
        _check_staged(setup, settings)
    if absent := baselines.keys() & set(setup.named("regression")) - set(settings):
        raise ValueError(f"baseline names {listing(absent)}, but no precursor regresses. Give regression='1' too.")
    if setup.cancer_survival and "preclinical_death" in settings and settings["false_positive"] != Fixed(0):
        raise ValueError(
            "cancer_death cannot be combined with both preclinical_death and false_positive. Leave one out."
        )
    if setup.sojourn != "exponential" and "progression" in baselines:
        raise ValueError(
            f"sojourn={setup.sojourn!r} times progression from onset, and a baseline on progression times it from "
            "birth. Choose one of the two."
        )
    timed = blocks_reading(time, settings)
    if isinstance(setup.sojourn, Piecewise) and "progression" in timed:
        raise ValueError(
            f"sojourn={setup.sojourn!r} times progression from onset, and {time!r} in its formula times it by another "
            "clock. Choose one of the two, or use a column that holds the age at entry."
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
    if DEPENDENCE in settings:
        _check_dependence(setup, settings[DEPENDENCE])
    indolent = settings["indolent"] != Fixed(0)
    if setup.named("prevalence")[0] in settings:
        if setup.initial is not None:
            raise ValueError("prevalence estimates what initial assumes. Give one or the other.")
        if indolent or setup.sojourn != "exponential" or setup.sensitivity_growth:
            raise ValueError(
                "prevalence says who is preclinical at entry but not since when, which indolent cases, a "
                "non-exponential sojourn and growing sensitivity all need. Use initial='birth' or initial=age."
            )
        return replace(setup, initial="prevalence")
    varying = timed | set(baselines)
    if indolent and "onset" not in varying and setup.initial in (None, "steady_state"):
        raise ValueError(
            "Indolent cases pile up without limit under a constant onset, so there is no steady state and the answer "
            "turns on when onset began. State it: initial=age, initial='birth' or initial='healthy'."
        )
    if setup.initial is None:
        initial = "birth" if _unsteady(setup, settings, varying) else "steady_state"
        return replace(setup, initial=initial, default_entry=True)
    check_steady_state(setup, settings, varying)
    return setup


def _unsteady(setup: ScreeningSetup, settings: Collection[str], varying: Collection[str]) -> list[str]:
    """Those of the blocks that vary with time which bear on who is preclinical at entry."""
    deaths = ["death", "preclinical_death"] if "preclinical_death" in settings else []  # one rate for all cancels
    return sorted({"onset", *setup.course, *deaths}.intersection(varying))


def check_steady_state(setup: ScreeningSetup, settings: Collection[str], varying: Collection[str]) -> None:
    unsteady = _unsteady(setup, settings, varying)
    if unsteady and setup.initial == "steady_state":
        raise ValueError(
            f"There is no steady state when {' and '.join(unsteady)} varies with age. "
            "Use initial='birth', the age at which everybody was healthy, or prevalence='1'."
        )


def _check_dependence(setup: ScreeningSetup, setting: str | Fixed) -> None:
    if setup.test is None:
        raise ValueError("test_dependence needs test=, the column that says which of a visit's two tests a row is.")
    if setting == Fixed(0):
        raise ValueError(
            "A Fixed test_dependence is the odds ratio itself, not its log, and must be above 0. "
            "For independent tests give ms.Fixed(1), or leave it out."
        )
    if setup.sensitivity_growth:
        raise ValueError(
            "test_dependence cannot be combined with sensitivity_growth, under which two tests already go together: "
            "both miss young cancers. Choose one of the two."
        )


def check_tests(recipe: Recipe, histories: Histories) -> None:
    """Refuse visits that ``test`` or ``test_dependence`` cannot describe."""
    test = recipe.setup.test
    if test is None:
        return
    if test in (recipe.outcome, recipe.subject, recipe.time):
        raise ValueError(f"test={test!r} is the outcome, subject or time. Give the column that names each row's test.")
    screens = screens_of(histories)
    label, labels = pd.factorize(histories.frame[test].iloc[screens.rows])
    if len(labels) > MOST_KINDS:
        raise ValueError(f"Column {test!r} has {len(labels):,} values. test= takes the kind of test, not its result.")
    twice = pd.Index(screens.number * len(labels) + label).duplicated()
    template = (
        "Column {name!r} names one test twice at one visit, for {subjects}. Remove rows that are copies, and "
        "give a true repeat a name of its own."
    )
    refuse(histories, screens.rows[twice], template, name=test)
    if DEPENDENCE not in recipe.settings:
        return
    template = (
        "test_dependence is between two tests, but a visit has more for {subjects}. Merge some of the tests "
        "into one row, or leave test_dependence out."
    )
    refuse(histories, screens.first[screens.size > 2], template)


def check_pairs(subjects: Subjects) -> None:
    """Refuse a visit whose two tests disagree on the covariates of their dependence."""
    if DEPENDENCE not in subjects.patterns:
        return
    histories = subjects.histories
    screens = screens_of(subjects.histories)
    number = subjects.patterns[DEPENDENCE][1]
    differ = number[screens.first] != number[screens.last]
    template = (
        "The covariates of test_dependence differ between the two tests of a visit, for {subjects}. It belongs "
        "to the pair: give both rows the same values."
    )
    refuse(histories, screens.first[differ], template)


def settle_entry(setup: ScreeningSetup, histories: Histories) -> ScreeningSetup:
    if setup.initial in ("healthy", "steady_state", "prevalence"):
        return setup
    return replace(setup, initial=check_origin(setup.initial, histories))


def check_events(setup: ScreeningSetup, histories: Histories) -> Histories:
    record = histories.record
    refuse_deaths_without_diagnosis(histories)
    if setup.cancer_survival:
        refuse_deaths_at_diagnosis(histories, setup.cancer_survival)
    ended = events.IS_ABSORBING[record[histories.first]]
    template = (
        "The first row is clinical, clinical_by or death for {subjects}, but subjects enter alive and "
        "undiagnosed. Add the earlier row at which each entered, or remove those subjects. If a screen found "
        "those cancers, they are screen_detected."
    )
    refuse(histories, histories.first[ended], template)
    if setup.interval_cancers:
        return histories
    template = (
        "interval_cancers=False says that none were recorded, but there is one for {subjects}. Leave that "
        "option out, or remove those rows."
    )
    refuse(histories, (record == codes.CLINICAL) | (record == codes.CLINICAL_BY), template)
    dead = record == codes.DEATH
    if dead.any():
        message = Message.of(
            "With interval_cancers=False only screens are scored, so {deaths} deaths count as censored.",
            deaths=Affected(int(dead.sum())),
        )
        warn(message, DataWarning)
    return replace(histories, record=np.where(dead, codes.NO_TEST, record).astype(record.dtype))
