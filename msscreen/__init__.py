"""Hidden multi-state models for cancer screening."""

from msscreen import _moved, datasets
from msscreen.base.averages import Average
from msscreen.base.comparison import compare, lr_test
from msscreen.base.saving import load
from msscreen.convolution.model import ConvolutionModel
from msscreen.data.counts import histories_from_counts
from msscreen.data.files.histories import read_histories
from msscreen.data.registry.histories import histories_from_dates
from msscreen.data.stays.events import histories_from_events
from msscreen.data.stays.spells import histories_from_spells
from msscreen.exceptions import (
    AssumptionWarning,
    BoundaryWarning,
    ConvergenceWarning,
    DataWarning,
    IdentificationWarning,
    MsscreenWarning,
    MultipleMaximaWarning,
)
from msscreen.formula.baselines import AgePower, Gompertz, LogNormal, Piecewise, Spline
from msscreen.formula.formula import Fixed
from msscreen.model_free.exact_sensitivity import exact_sensitivity
from msscreen.model_free.schedule_counts import exact_sensitivity_counts
from msscreen.multistate.markers import Marker
from msscreen.multistate.model import MultiStateModel
from msscreen.panel.results.paper import paper_table, plot_ratios
from msscreen.panel.results.pooling import pool
from msscreen.panel.results.selection import select_covariates
from msscreen.programme.comparison import compare_schedules
from msscreen.programme.natural_history import NaturalHistory
from msscreen.programme.optimal import optimal_schedule
from msscreen.screening.cohort_simulation import simulate_cohort
from msscreen.screening.model import ScreeningModel

__version__ = "0.3.0"
_moved.register()
__all__ = [
    "AgePower",
    "AssumptionWarning",
    "Average",
    "BoundaryWarning",
    "ConvergenceWarning",
    "ConvolutionModel",
    "DataWarning",
    "Fixed",
    "Gompertz",
    "IdentificationWarning",
    "LogNormal",
    "Marker",
    "MsscreenWarning",
    "MultiStateModel",
    "MultipleMaximaWarning",
    "NaturalHistory",
    "Piecewise",
    "ScreeningModel",
    "Spline",
    "compare",
    "compare_schedules",
    "datasets",
    "exact_sensitivity",
    "exact_sensitivity_counts",
    "histories_from_counts",
    "histories_from_dates",
    "histories_from_events",
    "histories_from_spells",
    "load",
    "lr_test",
    "optimal_schedule",
    "paper_table",
    "plot_ratios",
    "pool",
    "read_histories",
    "select_covariates",
    "simulate_cohort",
]

# Pickles then name the package, and none of its files, which may move.
for _name in __all__:
    if callable(globals()[_name]):
        globals()[_name].__module__ = __name__
