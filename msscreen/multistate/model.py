"""``MultiStateModel``, and the reading of its arguments."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Literal, Self

from msscreen._common import Missing
from msscreen._docs import documented
from msscreen._storage import storable
from msscreen.base.model import model_around
from msscreen.data.columns import AnyFrame
from msscreen.data.histories import Histories
from msscreen.formula.baselines import Baseline
from msscreen.formula.formula import Fixed, caller_namespace, split_formula
from msscreen.formula.recipe import Recipe, gather_names
from msscreen.multistate.estimation import MultiStateEstimation, MultiStateNesting
from msscreen.multistate.markers import Marker
from msscreen.multistate.process import MultiStateProcess
from msscreen.multistate.results import MultiStateResults
from msscreen.multistate.validation import (
    marker_formulas,
    read_arguments,
    read_baselines,
    settle_entry,
    with_markers,
    with_readers_flags,
)
from msscreen.panel.engine import ModelFamily, PanelEngine
from msscreen.panel.model import PANEL_ARGUMENTS, PanelModel

Settings = Iterable[str] | Mapping[str, str | Fixed | Sequence[str | Fixed | None] | None]


@documented(PANEL_ARGUMENTS)
@storable
class MultiStateModel(PanelModel[MultiStateResults]):
    """A continuous-time Markov model with any states and transitions. Make one with ``from_formula``.

    Notes
    -----
    The intensity from state r to state s is ``q_rs = exp(x'b_rs)``, times any baseline in time. With constant rates,
    the transition probabilities over a gap ``t`` are ``P(t) = exp(t Q)``. If records may be wrong, the chance of each
    wrong one is multinomial logistic, and the likelihood sums over the true states by the forward algorithm.
    """

    results_class = MultiStateResults

    @staticmethod
    def _family(recipe: Recipe) -> ModelFamily:
        return ModelFamily(MultiStateProcess, MultiStateEstimation, MultiStateNesting)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: AnyFrame,
        *,
        subject: Hashable,
        time: Hashable,
        transitions: Settings,
        exact: Iterable[Hashable] | None = None,
        continuous: bool | Hashable | None = None,
        misclassification: Settings | None = None,
        censor: Mapping[Any, Iterable[Hashable]] | None = None,
        known: Hashable | None = None,
        initial: Mapping[Any, float | str | Fixed | None] | str | float | None = None,
        markers: Mapping[Any, Marker] | None = None,
        phases: Mapping[Any, int] | None = None,
        just_entered: bool = False,
        baseline: Mapping[str, Baseline] | None = None,
        freq_weights: Hashable | None = None,
        sampling_weights: Hashable | None = None,
        missing: Missing | Literal["impute"] = "raise",
    ) -> Self:
        """A model of a long table with one row per visit.

        Parameters
        ----------
        formula : str
            ``"outcome ~ rhs"``. The right-hand side serves every transition without a formula of its own.
        $histories $subject
        transitions : list of str, or dict
            ``["1->2", ...]``, or a dict that gives each a log-linear formula, a ``Fixed`` rate or None.
        exact : list of states, optional
            Absorbing states that are entered at exactly the recorded time, from an unknown state. By default, those
            that ``histories_from_events`` marks in its column ``exact_entry``, if there is one.
        continuous : bool or column name, optional
            ``True``, or a boolean column: the previous state held until this row. By default it is the column
            ``seen_throughout`` that ``histories_from_spells`` and ``histories_from_events`` write, if there is one.
        misclassification : list of str, or dict, optional
            ``["2->1", ...]`` as true->recorded, or a dict that gives each a logistic formula or a ``Fixed`` value.
        censor : dict, optional
            Codes that mean "truly in one of these states": ``{99: [1, 2, 3]}``. With misclassification these are true
            states, where msm's are recorded ones.
        known : column name, optional
            A boolean column: this row's record is the truth.
        initial : dict, "birth" or float, optional
            The states' shares at the first row, as numbers or formulas. Or ``"birth"``, or the time at which
            everybody was in the earliest state (on a cycle, the source of the first transition); the likelihood then
            conditions on not having been absorbed by the first row.
            By default it conditions on the first row's state; with misclassification,
            it estimates the share of each state that first records show.
        markers : dict, optional
            Columns that are measurements of the true state: ``{"psa": ms.Marker("lognormal", "age")}``. They are
            independent given the state, and a missing one adds nothing. A row whose state is unseen has a ``censor``
            code.
        phases : dict, optional
            ``{2: 3}`` makes a stay in state 2 a chain of three hidden phases, each with its own exits. It is entered
            at the first. A transition out of it may then have a list of settings, one for each phase. If anybody is
            in it at her first row, give ``initial`` an earlier time, or ``just_entered``.
        just_entered : bool, default False
            Whoever is in a state with phases at her first row, or at the start of a prediction, has just entered it.
        baseline : dict, optional
            By transition, how it varies with ``time``: ``{"1->2": ms.Gompertz()}``.
        $weights $missing

        Returns
        -------
        MultiStateModel

        Examples
        --------
        >>> import pandas as pd
        >>> import msscreen as ms
        >>> data = pd.DataFrame({"id": [1, 1, 2, 2], "year": [0, 1, 0, 1], "state": ["well", "ill", "well", "well"]})
        >>> model = ms.MultiStateModel.from_formula(
        ...     "state ~ 1", data, subject="id", time="year", transitions=["well->ill"]
        ... )
        >>> float(model.fit().transition_matrix(1).loc["well", "ill"].round(3))
        0.5
        """
        outcome, rhs = split_formula(formula)
        graph, settings = read_arguments(
            rhs, transitions, exact, continuous, misclassification, censor, known, initial, phases, just_entered
        )
        graph, baselines, effects = read_baselines(baseline, graph)
        settings = settings | effects
        markers = {} if markers is None else markers
        data, namespace = gather_names(data, marker_formulas(markers) | settings, caller_namespace(1))
        graph = with_readers_flags(graph, data, outcome, exact, continuous)
        weights = freq_weights, sampling_weights
        recipe = Recipe(outcome, subject, time, settings, baselines, graph, *weights, missing, namespace)

        def settle(recipe: Recipe, histories: Histories) -> Recipe:
            return with_markers(settle_entry(recipe, histories), markers, histories)

        return model_around(cls, PanelEngine.read(cls._family(recipe), recipe, data, settle))
