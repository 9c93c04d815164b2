"""The types and the docstring text of the arguments that a programme's public calls share."""

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import pandas as pd
from scipy.stats.distributions import rv_frozen

from msscreen.base.covariate_values import At

if TYPE_CHECKING:
    from lifelines.fitters import BaseFitter

Ages: TypeAlias = float | Iterable[float]
Attendance: TypeAlias = float | Iterable[float] | pd.Series
MortalityLike: TypeAlias = "pd.Series | BaseFitter | tuple[BaseFitter, At] | None"
SurvivalLike: TypeAlias = "Mapping[Any, rv_frozen | BaseFitter | tuple[BaseFitter, At]] | None"
OnsetLike: TypeAlias = float | Callable[..., object] | pd.Series
SojournLike: TypeAlias = rv_frozen | Callable[..., rv_frozen]
SensitivityLike: TypeAlias = float | Callable[..., object]


class Replicates(Protocol):
    """What ``res.bootstrap(n)`` returns."""

    @property
    def params(self) -> pd.DataFrame: ...

    @property
    def failed(self) -> int: ...


ARGUMENTS = {
    "ages": """ages : sequence of float
        The ages at which screens are offered: ascending, in years. An empty list means no screening.""",
    "at_life": """at : dict, Series, DataFrame or Average, optional
        One person's covariates, as the data hold them; or ``ms.Average()``, for a population. By default, the
        covariates' means.""",
    "attendance": """attendance : float, sequence of float or Series, default 1
        The chance of attending a screen, independently of the others: one share, a list with one for each screen,
        or a Series by age, whose shares each hold until the next age. A column of the same table as ``ages`` is
        matched to it by row.""",
    "draws": """draws : int or Bootstrap, default 1000
        0 leaves the intervals out, and ``res.bootstrap(n)`` takes them from its replicates. A posterior lends this many
        of its draws, at least 20. Any other fit needs none. Stated values have no intervals.""",
    "indolent": """indolent : float, default 0
        The share of onsets that never progress, yet can be screen-detected.""",
    "mortality": """mortality : Series, lifelines model or (model, covariates), optional
        Death from other causes: a Series of yearly hazards by age, each constant until the next, whose last year
        nobody outlives; a lifelines model fitted with age as time; or a pair of a lifelines regression and one
        person's covariates. For a fit with a ``death`` block, leave it out to use that.""",
    "onset_from": """onset_from : float, optional
        For the fit of a ``ScreeningModel``, the age at which cancers start to arise. By default, the age that
        ``initial`` names, or else birth.""",
    "onset": """onset : float, callable or Series
        The yearly hazard of becoming preclinical: a number, a function of age, or a Series by age, which is constant
        from each age on and 0 before the first.""",
    "recall": """recall : float, optional
        The chance that a screen of a healthy person leads to a recall. It adds the row ``false_recalls``.""",
    "rng": """rng : int, Generator or SeedSequence, default 0
        Picks which of a posterior's draws are used. The default gives the same intervals each time.""",
    "sensitivity": """sensitivity : float or callable
        The chance that a screen finds a preclinical cancer: a number, or a function called with the keywords
        ``age`` and ``since_onset``.""",
    "sojourn": """sojourn : frozen scipy distribution or callable
        The years from onset to clinical diagnosis, death aside: a distribution, or a function of the age of onset
        that returns one.""",
    "survival": """survival : dict by stage, optional
        The years to death from the cancer, other causes aside: a frozen scipy distribution, a fitted lifelines model,
        or a pair of a lifelines regression and one person's covariates. They count from the day when the cancer would
        have surfaced unscreened, and are taken as known. It adds deaths averted and life-years gained.""",
    "summary": """Summary
        It prints as text, and has ``as_text()``, ``as_html()`` and ``as_latex()``.""",
}
