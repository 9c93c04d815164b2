"""``ConvolutionModel``, and the reading of its arguments."""

from collections.abc import Hashable, Mapping
from types import MappingProxyType
from typing import Any, Literal, NoReturn, Self

import numpy as np
import pandas as pd

from msscreen._common import check_choice
from msscreen._storage import storable
from msscreen.base.model import Model
from msscreen.convolution.design import MEAN, Built, used_columns, with_ages
from msscreen.convolution.engine import ConvolutionEngine
from msscreen.convolution.results import ConvolutionResults
from msscreen.data.files.sources import TableOrPath
from msscreen.data.grouped import COLUMNS, checked_table, read_grouped
from msscreen.data.rates_by_age import check_incidence
from msscreen.formula.formula import Fixed, caller_namespace, check_setting
from msscreen.formula.recipe import gather_names
from msscreen.formula.sojourn import FAMILIES, FamilyName
from msscreen.programme.deconvolution import check_bandwidth
from msscreen.saving.namespace import Namespace


@storable
class ConvolutionModel(Model[ConvolutionResults]):
    """Sojourn time and sensitivity from a trial's table and the clinical incidence without screening.

    Parameters
    ----------
    table : DataFrame, str or path
        A row per screen and per period of follow-up, for each age group: ``age`` at the group's first screen,
        ``start`` and ``stop`` in years since then (equal for a screen), ``exposure`` (the number screened, or
        person-years) and ``cases``. A file or typed text is read as ``histories_from_counts`` reads it.
    incidence : Series
        Cases per person-year without screening, indexed by age: linear between its points, and flat beyond them.
    sojourn : {"exponential", "weibull", "gamma", "lognormal", "loglogistic"}, default "exponential"
        The family of the time from onset to symptoms.
    mean_sojourn : str or Fixed, default "1"
        A formula in years, with no link, that may use ``onset_age`` and columns that describe whole groups; or
        ``Fixed`` years.
    bandwidth : float, default 1.75
        The half-width, in years, of the kernel that smooths the deconvolved onset.
    sensitivity : str or Fixed, default "1"
        A logistic formula that may use ``screen_age`` and the columns of a screen's row, or a ``Fixed`` probability.
    sensitivity_growth : bool, default False
        Multiply sensitivity by ``u / (u + sensitivity.half_time)``, with ``u`` the time since onset.
    onset : {"deconvolved", "day_walter", "clinical"}, default "deconvolved"
        The preclinical incidence: ``"deconvolved"``; ``"day_walter"``, constant for each group at the clinical
        incidence of its ``age``; or ``"clinical"``, the clinical incidence at every age.
    estimator : {"poisson", "least_squares"}, default "poisson"
        ``"poisson"`` maximum likelihood, or unweighted ``"least_squares"`` on the counts.
    group : column name, optional
        A column that tells apart groups of the same ``age``.
    namespace : dict, optional
        The names that formulas may use. By default, the caller's.

    Notes
    -----
    Clinical incidence is the convolution of the density of onset with that of the sojourn time,
    ``I(t) = integral of g(x) f(t - x) dx``. The model solves that for ``g``, and from it works out the cases expected
    at each screen and between screens.

    References
    ----------
    Pinsky (2001), Estimation and Prediction for Cancer Screening Models Using Deconvolution and Smoothing.

    Examples
    --------
    >>> import msscreen as ms
    >>> res = ms.ConvolutionModel(ms.datasets.calvados_fobt(), ms.datasets.calvados_incidence()).fit()
    >>> res.params.index.tolist()
    ['mean_sojourn[Intercept]', 'sensitivity[Intercept]']
    """

    results_class = ConvolutionResults
    _built: Built = MappingProxyType({})

    def __init__(
        self,
        table: TableOrPath,
        incidence: pd.Series,
        sojourn: FamilyName = "exponential",
        mean_sojourn: str | Fixed = "1",
        bandwidth: float = 1.75,
        *,
        sensitivity: str | Fixed = "1",
        sensitivity_growth: bool = False,
        onset: Literal["deconvolved", "day_walter", "clinical"] = "deconvolved",
        estimator: Literal["poisson", "least_squares"] = "poisson",
        group: Hashable | None = None,
        namespace: Mapping[str, Any] | None = None,
    ) -> None:
        check_choice("sojourn", sojourn, FAMILIES, "; for ms.Piecewise, use a ScreeningModel on histories_from_counts")
        check_choice("onset", onset, ("deconvolved", "day_walter", "clinical"))
        check_choice("estimator", estimator, ("poisson", "least_squares"))
        if not isinstance(sensitivity_growth, bool | np.bool_):
            raise ValueError(f"sensitivity_growth must be True or False; got {sensitivity_growth!r}.")
        settings = {
            MEAN: check_setting(MEAN, mean_sojourn, False),
            "sensitivity": check_setting("sensitivity", sensitivity, True),
        }
        if zero := [name for name, setting in settings.items() if setting == Fixed(0)]:
            raise ValueError(f"With {zero[0]}=Fixed(0) no screen could find a cancer. Give a value above 0.")
        table = checked_table(table)
        data = read_grouped(table, group)
        curve = check_incidence(incidence)
        bandwidth = check_bandwidth(bandwidth)
        caller = caller_namespace(1) if namespace is None else namespace
        frame, namespace = gather_names(with_ages(table, data), settings, caller)
        used: list[Hashable] = [*COLUMNS]
        if group is not None:
            used.append(group)
        used += used_columns(frame, table, settings, namespace)
        frame = frame[list(dict.fromkeys(used))].copy()
        options: dict[str, Any] = {
            "sojourn": sojourn,
            "bandwidth": bandwidth,
            "onset": onset,
            "estimator": estimator,
            "sensitivity_growth": bool(sensitivity_growth),
            "group": group,
            "namespace": namespace,
            **settings,
        }
        super().__init__(ConvolutionEngine(frame, data, curve, self._built, **options))

    @classmethod
    def _restore(cls, table: pd.DataFrame, namespace: Namespace, built: Built | None = None, **options: Any) -> Self:
        """A saved model. Its table must be no path to follow, and its names must be its own."""
        if not isinstance(table, pd.DataFrame) or not isinstance(namespace, Namespace):
            raise ValueError("it is not a saved ConvolutionModel")
        model = cls.__new__(cls)
        model._built = built or {}
        ConvolutionModel.__init__(model, table, namespace=namespace, **options)
        return model

    @classmethod
    def from_formula(cls, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available: the constructor takes the formulas."""
        raise ValueError(
            "A ConvolutionModel takes its formulas by name: ms.ConvolutionModel(table, incidence, mean_sojourn='1')."
        )
