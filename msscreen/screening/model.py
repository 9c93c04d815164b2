"""``ScreeningModel``, and the reading of its arguments."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any, Literal, Self, TypeAlias

from msscreen._common import Missing
from msscreen._docs import documented
from msscreen._storage import storable
from msscreen.base.model import model_around
from msscreen.data import events
from msscreen.data.columns import AnyFrame
from msscreen.data.histories import Histories
from msscreen.formula.baselines import Baseline, Piecewise
from msscreen.formula.formula import Fixed, caller_namespace, split_formula
from msscreen.formula.recipe import Recipe, check_baselines, gather_names
from msscreen.formula.sojourn import FamilyName
from msscreen.kernels.codes import DEATH
from msscreen.panel.engine import ModelFamily, PanelEngine
from msscreen.panel.model import PANEL_ARGUMENTS, PanelModel
from msscreen.screening import plausibility
from msscreen.screening.estimation import ScreeningEstimation, ScreeningNesting
from msscreen.screening.process import ScreeningProcess
from msscreen.screening.results import ScreeningResults
from msscreen.screening.setup import BENEFIT, CANCER_DEATH, DEPENDENCE, RECURRENCE, Initial, ScreeningSetup
from msscreen.screening.stages.estimation import StagedEstimation
from msscreen.screening.stages.process import StagedProcess
from msscreen.screening.validation import block_settings, check_options, read_lesions, settle_entry, survival_family

_UNSTAGED = ModelFamily(ScreeningProcess, ScreeningEstimation, ScreeningNesting)
_STAGED = ModelFamily(StagedProcess, StagedEstimation, ScreeningNesting)
_NONE = Fixed(0)
ByStage: TypeAlias = str | Fixed | Mapping[Any, str | Fixed]


@documented(PANEL_ARGUMENTS)
@storable
class ScreeningModel(PanelModel[ScreeningResults]):
    """Onset, sojourn time and sensitivity from screening histories. Make one with ``from_formula``.

    Notes
    -----
    The hidden process is::

        healthy --onset--> preclinical --progression--> clinical
            \\--death--> other death <--death--/

    Each intensity is ``exp(x'b)``, times any baseline in time. A screen finds a preclinical cancer with the
    probability ``sensitivity = expit(z'c)``. The likelihood of a history sums over the unseen time of onset.

    References
    ----------
    Chan (1999), A Semi Markov Model for Mammographic Detection of Breast Cancer.
    Taghipour et al. (2013), on the Canadian National Breast Screening Study.
    """

    results_class = ScreeningResults

    @staticmethod
    def _family(recipe: Recipe) -> ModelFamily:
        return _STAGED if recipe.setup.on_a_graph else _UNSTAGED

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: AnyFrame,
        *,
        subject: Hashable,
        time: Hashable,
        onset: str | Fixed | None = None,
        progression: ByStage | None = None,
        death: str | Fixed | None = None,
        preclinical_death: str | Fixed | None = None,
        sensitivity: ByStage = "1",
        stage: Hashable | None = None,
        stages: Iterable[Hashable] | None = None,
        advance: ByStage | None = None,
        precursors: Iterable[Hashable] | None = None,
        regression: ByStage | None = None,
        recurrence: str | Fixed | None = None,
        cancer_death: ByStage | None = None,
        cancer_survival: Literal["exponential", "weibull"] = "exponential",
        screen_benefit: str | Fixed | None = None,
        test: Hashable | None = None,
        test_dependence: str | Fixed | None = None,
        false_positive: str | Fixed = _NONE,
        indolent: str | Fixed = _NONE,
        sojourn: FamilyName | Piecewise = "exponential",
        sensitivity_growth: bool = False,
        interval_cancers: bool = True,
        initial: Initial | None = None,
        prevalence: ByStage | None = None,
        baseline: Mapping[str, Baseline] | None = None,
        codes: Mapping[Any, str] | None = None,
        freq_weights: Hashable | None = None,
        sampling_weights: Hashable | None = None,
        missing: Missing | Literal["impute"] = "raise",
    ) -> Self:
        """A model of a long table with one row per visit, or per test where a visit has several.

        Parameters
        ----------
        formula : str
            ``"outcome ~ rhs"``. The right-hand side serves every intensity without a formula of its own. The outcome
            is one of the events ``enrolled``, ``negative``, ``screen_detected``, ``clinical``, ``clinical_by`` (at
            some time since the row before), ``death`` (of another cause), ``censored``, ``removed`` (a screen found a
            precursor) and ``cancer_death``.
        $histories $subject
        onset, progression, death, preclinical_death : str or Fixed, optional
            Log-linear formulas, or fixed rates. One death rate serves both living states unless
            ``preclinical_death`` is given. By default there is a death rate only if the data have deaths.
        sensitivity, false_positive, indolent : str or Fixed
            Logistic formulas, or fixed probabilities: of detection when preclinical, of a false diagnosis when
            healthy, and that an onset never progresses.
        stage : column name, optional
            The stage at diagnosis, on that row or on all of the subject's. A missing one is unknown at random.
        stages : list, optional
            The stages in order. Onset enters the first, and from each a cancer advances to the next or surfaces.
            ``advance``, ``progression``, ``sensitivity`` and ``prevalence`` then take one setting, which is fitted to
            each stage separately, or a dict by stage.
        advance : str, Fixed or dict, optional
            The rate at which each stage but the last leads to the next. By default, the formula's right-hand side.
        precursors : list, optional
            Lesions that come before the cancer, in order. They advance as stages do, and never surface. ``stage`` says
            which one was ``removed``. Each needs its entry in ``advance``, ``sensitivity`` and ``prevalence``; without
            ``stages``, the cancer's is ``"preclinical"``.
        regression : str, Fixed or dict, optional
            The rate at which each precursor goes back to healthy. By default none does.
        recurrence : str or Fixed, optional
            A formula for the log hazard ratio of onset once anything has been removed, or a fixed ratio.
        cancer_death : str, Fixed or dict, optional
            The rate of death from the cancer, for each stage at diagnosis, counted from the day when it surfaced or
            would have. With it, the rows after a diagnosis are read: ``cancer_death``, ``censored`` or ``death``.
        cancer_survival : {"exponential", "weibull"}, default "exponential"
            The second makes survival ``exp(-rate * t**shape)``, with a shape for each stage.
        screen_benefit : str or Fixed, optional
            A formula for the log hazard ratio of death from a screen-detected cancer, against one that surfaced at the
            same stage; or a fixed ratio.
        test : column name, optional
            Which test each row is, where a visit has several. Programmes then use them all, unless ``at`` names one.
        test_dependence : str or Fixed, optional
            A formula for the log odds ratio between the results of two tests of one preclinical cancer, or a fixed
            odds ratio. Each test keeps its own sensitivity. It needs ``test``. By default tests are independent.
        sojourn : {"exponential", "weibull", "gamma", "lognormal", "loglogistic"} or Piecewise, default "exponential"
            The family of the time from onset to symptoms. With ``ms.Piecewise(cuts)``, the hazard of progression has
            a free ratio in each later period of the time since onset.
        sensitivity_growth : bool, default False
            Multiply sensitivity by ``u / (u + sensitivity.half_time)``, with ``u`` the time since onset.
        interval_cancers : bool, default True
            ``False`` if none were recorded: condition on being undiagnosed at each screen attended.
        initial : {"healthy", "birth", "steady_state"} or float, optional
            Who is preclinical at the first row. A number is the age at which all were healthy. The default is the
            steady state, or ``"birth"`` if onset or progression varies with time.
        prevalence : str or Fixed, optional
            A logistic formula for that share, in place of ``initial``.
        baseline : dict, optional
            By intensity, how it varies with ``time``: ``{"onset": ms.AgePower()}``.
        codes : dict, optional
            The event that each of your own outcome values means.
        $weights $missing

        Returns
        -------
        ScreeningModel

        Examples
        --------
        >>> import msscreen as ms
        >>> data = ms.datasets.simulated_cnbss(scale=0.5)
        >>> model = ms.ScreeningModel.from_formula(
        ...     "event ~ 1", data, subject="id", time="time", onset="age", initial="healthy"
        ... )
        >>> model.fit().params.index.tolist()
        ['onset[Intercept]', 'onset[age]', 'progression[Intercept]', 'death[Intercept]', 'sensitivity[Intercept]']
        """
        outcome, rhs = split_formula(formula)
        given = {
            "onset": rhs if onset is None else onset,
            "advance": rhs if advance is None and (stages is not None or precursors is not None) else advance,
            "regression": regression,
            "progression": rhs if progression is None else progression,
            "death": rhs if death is None else death,
            "preclinical_death": preclinical_death,
            "sensitivity": sensitivity,
            DEPENDENCE: test_dependence,
            "false_positive": false_positive,
            "indolent": indolent,
            "prevalence": prevalence,
            RECURRENCE: recurrence,
            CANCER_DEATH: cancer_death,
            BENEFIT: screen_benefit,
        }
        lesions = read_lesions(stage, stages, precursors, [outcome, subject, time, test])
        setup = ScreeningSetup(
            initial=initial,
            sojourn=sojourn,
            sensitivity_growth=sensitivity_growth,
            interval_cancers=interval_cancers,
            codes=events.own_codes(codes),
            test=test,
            stage=stage,
            precursors=lesions[0],
            stages=lesions[1],
            cancer_survival=survival_family(cancer_survival, cancer_death, screen_benefit),
        )
        settings = block_settings(setup, given)
        baselines = check_baselines(baseline, ["onset", *setup.course, "death", "preclinical_death"])
        setup = check_options(setup, settings, baselines, time, death is not None)
        data, namespace = gather_names(data, settings, caller_namespace(1))
        weights = freq_weights, sampling_weights
        recipe = Recipe(outcome, subject, time, settings, baselines, setup, *weights, missing, namespace)
        deaths_optional = death is None and preclinical_death is None
        return model_around(cls, _read(cls._family(recipe), recipe, data, deaths_optional))


def _without_deaths(recipe: Recipe) -> Recipe:
    return replace(recipe, settings={name: each for name, each in recipe.settings.items() if name != "death"})


def _read(family: ModelFamily, recipe: Recipe, data: Any, deaths_optional: bool) -> PanelEngine[Any]:
    """The model of a table. With ``deaths_optional``, there is a death rate only if the data have deaths."""

    def settle(recipe: Recipe, histories: Histories) -> Recipe:
        one_positive = recipe.setup.test is None and plausibility.only_positives_repeat(histories)
        setup = settle_entry(replace(recipe.setup, one_positive=one_positive), histories)
        if deaths_optional and not (setup.interval_cancers and (histories.record == DEATH).any()):
            recipe = _without_deaths(recipe)
        return replace(recipe, setup=setup)

    engine = PanelEngine.read(family, recipe, data, settle)
    process = engine.process
    if deaths_optional and "death" in process.recipe.settings and not process.facts.counts.get("death"):
        engine = engine.remade(_without_deaths(process.recipe))  # all who died were dropped for missing values
    return engine
