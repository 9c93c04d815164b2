"""The results that ``fit`` returns for the models of screening: their tables, and what they say of a programme."""

from typing import Any

from msscreen._common import Seed
from msscreen.convolution.model import ConvolutionModel
from msscreen.convolution.results import ConvolutionTables
from msscreen.convolution.source import ConvolutionSource
from msscreen.programme.evaluation import Evaluation
from msscreen.programme.natural_history import NaturalHistory, history_of
from msscreen.screening.model import ScreeningModel
from msscreen.screening.results import ScreeningTables
from msscreen.screening.source import ScreeningSource


class _Evaluates:
    def evaluate(
        self,
        ages: Any,
        *,
        mortality: Any = None,
        at: Any = None,
        attendance: Any = 1.0,
        onset_from: float | None = None,
        draws: Any = 1000,
        rng: Seed = 0,
        alpha: float = 0.05,
    ) -> Evaluation:
        """Lead time, overdiagnosis and workload of screens at these ages, with intervals.

        ``at`` and ``onset_from`` are as for ``natural_history``, and the rest as for ``NaturalHistory.evaluate``.
        """
        history = history_of(self, at, onset_from)
        return history.evaluate(ages, mortality=mortality, attendance=attendance, draws=draws, rng=rng, alpha=alpha)


class ScreeningResults(_Evaluates, ScreeningTables, model=ScreeningModel):
    """A fitted ``ScreeningModel``."""

    _takes_onset_from = True

    def natural_history(
        self, at: Any = None, *, onset_from: float | None = None, time_is_age: bool | None = None
    ) -> NaturalHistory:
        """The fitted disease over one person's whole life. Its evaluations have intervals.

        Parameters
        ----------
        at
            Her covariates, which hold for life. By default, their means.
        onset_from
            The age at which cancers start to arise. By default, the age that ``initial`` names, or else birth.
        time_is_age
            Whether the fit's time is age in years. By default that is judged from its range. If it is not, it must
            still be in years, and onset and progression must be constant.
        """
        return NaturalHistory._of(ScreeningSource(self, at, onset_from, time_is_age))


class ConvolutionResults(_Evaluates, ConvolutionTables, model=ConvolutionModel):
    """A fitted ``ConvolutionModel``."""

    _takes_onset_from = False

    def natural_history(self, at: Any = None) -> NaturalHistory:
        """The fitted disease over the whole life of one person, with covariates ``at``.

        Its evaluations have intervals, for which the onset is deconvolved afresh in each draw.
        """
        return NaturalHistory._of(ConvolutionSource(self, at))
