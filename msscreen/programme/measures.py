"""The measures of a programme: one table, which says how each is worked out, when it exists and how it is shown."""

import textwrap
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from msscreen._common import Floats
from msscreen.inference.quantity import LINEAR, LOG, LOGIT, Scale
from msscreen.programme.assumptions import Assumptions
from msscreen.programme.disease import Outcome, Tally
from msscreen.programme.source import Source


def ratio(above: Floats, below: Floats) -> Floats:
    """``above / below``; NaN where there is nobody to take a mean over."""
    with np.errstate(all="ignore"):
        return np.where(below > 0, above / below, np.nan)


def net_cost(totals: Mapping[str, Floats], source: Source, assumptions: Assumptions) -> Floats:
    assert assumptions.costs is not None
    return assumptions.costs.of(totals, source.stages)


def qalys_gained(totals: Mapping[str, Floats], source: Source, assumptions: Assumptions) -> Floats:
    lost = assumptions.disutilities.of(totals, source.stages) if assumptions.disutilities else 0.0
    return totals["discounted_years"] - lost


class Totals:
    """What measures are worked out from. Each total is per person counted, and its last axis runs over draws."""

    def __init__(self, outcome: Outcome, source: Source, assumptions: Assumptions) -> None:
        self.source = source
        self.assumptions = assumptions
        self.unscreened = outcome.cohort
        self.by_screen = outcome.tally
        self.lifetime = Tally(*np.sum(outcome.tally, axis=1))
        self.named = outcome.totals or {}
        self.overdiagnosed = np.maximum(self.lifetime.detected - self.lifetime.presenting, 0.0)
        # Within the horizon: the cancers that would present, those of them that a screen finds, and those prevented.
        self.clinical = self.unscreened.clinical - self.named.get("clinical_later", 0.0)
        self.advanced = self.lifetime.presenting - self.named.get("presenting_later", 0.0)
        self.clinical_prevented = self.named.get("clinical_prevented", 0.0)
        self.extra_diagnoses = np.maximum(self.lifetime.detected - self.advanced, 0.0) - self.clinical_prevented

    @cached_property
    def measures(self) -> list["Measure"]:
        """The rows of the table that exist here."""
        return [measure for measure in MEASURES if measure.exists(self)]

    @cached_property
    def values(self) -> Floats:
        """Those measures (rows, draws)."""
        return np.array([measure.formula(self) for measure in self.measures])

    @cached_property
    def net_cost(self) -> Floats:
        return net_cost(self.named, self.source, self.assumptions)

    @cached_property
    def qalys_gained(self) -> Floats:
        return qalys_gained(self.named, self.source, self.assumptions)


class Headline(NamedTuple):
    """How a comparison of schedules shows a measure, in its summary and on an axis."""

    rank: int  # the lowest comes first
    label: str
    unit: int = 1  # what its values are multiplied by


class Measure(NamedTuple):
    """A row of an evaluation's table, or a column of its table by screen."""

    name: str
    meaning: str  # for the docstring of ``Evaluation``
    formula: Callable[[Totals], Floats]
    scale: Scale = LOG  # on which its interval is found
    section: Literal["unscreened", "screened", "count", "priced"] = "screened"  # of a summary
    exists: Callable[[Totals], bool] = lambda _: True
    decimals: int | None = None  # in a summary, if the usual digits are too few
    headline: Headline | None = None
    is_gain: bool = False  # whether more of it is better
    parts: tuple[str, str] | None = None  # the measures of which it is the ratio, if the second may be 0 or less

    @property
    def sign(self) -> int:
        """What turns it into a gain."""
        return 1 if self.is_gain else -1

    @property
    def unit(self) -> int:
        """What its values are multiplied by, under its ``heading``."""
        return self.headline.unit if self.headline else 1

    def heading(self, assumptions: Assumptions) -> str:
        """Its name in words, with whom it counts."""
        label = self.headline.label if self.headline else self.name
        if self.section in ("count", "priced") and not self.parts:
            label += f" per {'person' if self.unit == 1 else f'{self.unit:,}'} {assumptions.whom}"
        elif not assumptions.lifelong:
            label += f", in people {assumptions.whom}"
        return f"{label}, {assumptions.discounting}" if self.section == "priced" else label


def _has_false_diagnoses(totals: Totals) -> bool:
    return totals.source.false_diagnoses


def _has_stages(totals: Totals) -> bool:
    return bool(totals.source.stages)


def _has_survival(totals: Totals) -> bool:
    return "deaths_unscreened" in totals.named


def _has_precursors(totals: Totals) -> bool:
    return bool(totals.source.precursors)


def _has_recall(totals: Totals) -> bool:
    return totals.assumptions.recall is not None


def _has_costs(totals: Totals) -> bool:
    return totals.assumptions.costs is not None


def _has_qalys(totals: Totals) -> bool:
    return "discounted_years" in totals.named


def _mean_sojourn_time(totals: Totals) -> Floats:
    return ratio(totals.unscreened.sojourn, totals.unscreened.clinical)


def _interval_share(totals: Totals) -> Floats:
    lifetime = totals.lifetime
    if len(totals.by_screen.detected) < 2:  # there is no interval between screens
        return np.full_like(lifetime.interval, np.nan)
    return ratio(lifetime.interval, lifetime.interval + lifetime.detected)


def _cancer_deaths(totals: Totals) -> Floats:
    return totals.named["deaths_unscreened"] - totals.named["deaths_averted"]


def _per_death_averted(count: Floats, totals: Totals) -> Floats:
    """NaN if the deaths averted are no more than rounding error."""
    averted = totals.named["deaths_averted"]
    return ratio(count, np.where(averted > 1e-12 * totals.named["deaths_unscreened"], averted, 0.0))


def _interval_cancers_by_screen(totals: Totals) -> Floats:
    interval = totals.by_screen.interval.copy()
    interval[-1:] = np.nan  # no screen follows the last
    return interval


# In the order of an evaluation's table. Each formula gives (draws,).
MEASURES = (
    Measure(
        "mean_sojourn_time",
        "years from onset to symptoms, among cancers that would present",
        _mean_sojourn_time,
        section="unscreened",
    ),
    Measure(
        "p_clinical",
        "the share of onsets that would present",
        lambda t: np.minimum(ratio(t.unscreened.clinical, t.unscreened.onsets), 1.0),
        scale=LOGIT,
        section="unscreened",
    ),
    Measure(
        "programme_lead_time",
        "years by which diagnosis is advanced, among all cancers that would present",
        lambda t: ratio(t.lifetime.lead, t.unscreened.clinical),
        headline=Headline(4, "Programme lead time (years)"),
        is_gain=True,
    ),
    Measure(
        "lead_time",
        "years by which diagnosis is advanced, among screen-detected cancers that would present",
        lambda t: ratio(t.lifetime.lead, t.lifetime.presenting),
        is_gain=True,
    ),
    Measure(
        "length_bias",
        "the mean time from onset to symptoms or death of screen-detected cancers, over ``mean_sojourn_time``",
        lambda t: ratio(ratio(t.lifetime.length, t.lifetime.detected), _mean_sojourn_time(t)),
    ),
    Measure(
        "overdiagnosis_ratio",
        "cancers diagnosed with screening, over those without",
        lambda t: 1 + ratio(t.extra_diagnoses, t.clinical),
        decimals=4,  # all that it has to say comes after its leading 1
    ),
    Measure(
        "overdiagnosed_share",
        "``overdiagnosed / detections``",
        lambda t: ratio(t.overdiagnosed, t.lifetime.detected),
        scale=LOGIT,
    ),
    Measure(
        "interval_share",
        "``interval_cancers / (interval_cancers + detections)``",
        _interval_share,
        scale=LOGIT,
    ),
    Measure(
        "screens_per_detection",
        "``screens / detections``",
        lambda t: ratio(t.lifetime.screened, t.lifetime.detected),
    ),
    Measure(
        "screens",
        "those attended",
        lambda t: t.lifetime.screened,
        section="count",
        headline=Headline(8, "Screens"),
    ),
    Measure(
        "detections",
        "cancers found by a screen",
        lambda t: t.lifetime.detected,
        section="count",
        is_gain=True,
    ),
    Measure(
        "overdiagnosed",
        "screen-detected cancers that would not present",
        lambda t: t.overdiagnosed,
        section="count",
        headline=Headline(6, "Overdiagnosed cancers", 1000),
    ),
    Measure(
        "interval_cancers",
        "those diagnosed from symptoms between the first screen and the last",
        lambda t: t.lifetime.interval,
        section="count",
    ),
    Measure(
        "clinical_cancers",
        "those diagnosed from symptoms at any age",
        lambda t: np.maximum(t.clinical - t.clinical_prevented - t.advanced, 0.0),
        section="count",
        headline=Headline(5, "Clinical cancers", 1000),
    ),
    Measure(
        "removals",
        "with precursors, those that a screen finds and removes",
        lambda t: t.named["removals"].sum(axis=0),
        section="count",
        exists=_has_precursors,
        headline=Headline(7, "Removals", 1000),
        is_gain=True,
    ),
    Measure(
        "cancers_prevented",
        "with precursors, cancers diagnosed without screening less those diagnosed with it",
        lambda t: 0.0 - t.extra_diagnoses,
        scale=LINEAR,
        section="count",
        exists=_has_precursors,
        headline=Headline(3, "Cancers prevented", 1000),
        is_gain=True,
    ),
    Measure(
        "false_diagnoses",
        "for a fit with ``false_positive``, diagnoses of the healthy",
        lambda t: t.lifetime.false,
        section="count",
        exists=_has_false_diagnoses,
    ),
    Measure(
        "late_stage_ratio",
        "with stages, the cancers diagnosed in the last with screening, over those without",
        lambda t: np.maximum(1 + ratio(t.named["late_added"], t.named["late_unscreened"]), 0.0),
        exists=_has_stages,
        headline=Headline(3, "Cancers diagnosed in the last stage, against no screening"),
    ),
    Measure(
        "cancer_deaths",
        "with a survival, deaths from the cancer",
        _cancer_deaths,
        section="count",
        exists=_has_survival,
    ),
    Measure(
        "deaths_averted",
        "with a survival, cancer deaths without screening less those with it",
        lambda t: t.named["deaths_averted"],
        scale=LINEAR,
        section="count",
        exists=_has_survival,
        headline=Headline(1, "Cancer deaths averted", 1000),
        is_gain=True,
    ),
    Measure(
        "life_years_gained",
        "with a survival, years lived with screening less those without",
        lambda t: t.named["life_years_gained"],
        scale=LINEAR,
        section="count",
        exists=_has_survival,
        headline=Headline(2, "Life-years gained", 1000),
        is_gain=True,
    ),
    Measure(
        "mortality_ratio",
        "with a survival, cancer deaths with screening, over those without",
        lambda t: ratio(_cancer_deaths(t), t.named["deaths_unscreened"]),
        exists=_has_survival,
    ),
    Measure(
        "screens_per_death_averted",
        "``screens / deaths_averted``, or NaN if no death is averted",
        lambda t: _per_death_averted(t.lifetime.screened, t),
        exists=_has_survival,
        parts=("screens", "deaths_averted"),
    ),
    Measure(
        "overdiagnosed_per_death_averted",
        "``overdiagnosed / deaths_averted``, or NaN if no death is averted",
        lambda t: _per_death_averted(t.overdiagnosed, t),
        exists=_has_survival,
        parts=("overdiagnosed", "deaths_averted"),
    ),
    Measure(
        "false_recalls",
        "with ``recall``, that chance times the screens attended while healthy",
        lambda t: t.named["false_recalls"],
        section="count",
        exists=_has_recall,
        headline=Headline(7, "False recalls", 1000),
    ),
    Measure(
        "net_cost",
        "with ``costs``, the cost with screening less that without, discounted",
        lambda t: t.net_cost,
        scale=LINEAR,
        section="priced",
        exists=_has_costs,
        headline=Headline(-2, "Net cost"),
    ),
    Measure(
        "qalys_gained",
        "with a survival and any price or discount, the life-years gained less the net disutilities, discounted",
        lambda t: t.qalys_gained,
        scale=LINEAR,
        section="priced",
        exists=_has_qalys,
        headline=Headline(-1, "QALYs gained", 1000),
        is_gain=True,
    ),
    Measure(
        "cost_per_qaly",
        "``net_cost / qalys_gained``, or NaN if none are gained",
        lambda t: ratio(t.net_cost, t.qalys_gained),
        scale=LINEAR,
        section="priced",
        exists=lambda t: _has_costs(t) and _has_qalys(t),
        parts=("net_cost", "qalys_gained"),
    ),
)

# The columns of the table by screen. Each formula gives (screens, draws).
BY_SCREEN = (
    Measure("screens", "those attended", lambda t: t.by_screen.screened),
    Measure("detections", "the cancers found", lambda t: t.by_screen.detected),
    Measure("interval_cancers", "those diagnosed from symptoms before the next screen", _interval_cancers_by_screen),
    Measure(
        "p_would_present",
        "the share of the cancers found that would present",
        lambda t: np.minimum(ratio(t.by_screen.presenting, t.by_screen.detected), 1.0),
        scale=LOGIT,
    ),
    Measure(
        "lead_time",
        "years by which their diagnosis is advanced",
        lambda t: ratio(t.by_screen.lead, t.by_screen.presenting),
    ),
    Measure(
        "false_diagnoses",
        "for a fit with ``false_positive``, diagnoses of the healthy",
        lambda t: t.by_screen.false,
        exists=_has_false_diagnoses,
    ),
    Measure("removals", "with precursors, those removed", lambda t: t.named["removals"], exists=_has_precursors),
)

BY_NAME = {measure.name: measure for measure in MEASURES}


def as_bullets(measures: tuple[Measure, ...]) -> str:
    """Their names and meanings, as a list for a docstring."""
    items = [f"- ``{measure.name}``: {measure.meaning}." for measure in measures]
    return "\n".join(textwrap.fill(item, 110, subsequent_indent="  ") for item in items)
