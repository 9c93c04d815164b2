"""How a model reaches its subjects and their likelihood: in memory, on a cluster, or not at all."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NoReturn, Protocol, TypeVar

import numpy as np
import pandas as pd

from msscreen._common import Floats, Ints, listing
from msscreen._messages import Message
from msscreen.base.engine import local_summer
from msscreen.data import columns
from msscreen.data.histories import Histories
from msscreen.fitting.objective import Objective
from msscreen.inference.sandwich import Summer
from msscreen.panel.likelihood import PanelLikelihood, Refining
from msscreen.panel.pieces import MOST_IN_ONE, LocalPieces, LocalSum, Piece
from msscreen.panel.sample import Sample
from msscreen.panel.subjects import Subjects

Result = TypeVar("Result")

PART_ROWS = 50_000


class Shards(ABC):
    """A value for each shard of a cohort, and the steps that run on them all.

    Each subject lies whole in one shard. A step warns and raises as it would have on the whole cohort.
    """

    @property
    def reachable(self) -> bool:
        """Whether steps can still run, which they cannot once a cluster has closed."""
        return True

    @abstractmethod
    def then(self, step: Callable[..., Any], *shared: Any) -> "Shards":
        """``step(shard, *shared)`` for each shard, left where the shard is."""

    @abstractmethod
    def each(self, function: Callable[..., Result], *shared: Any, own: Sequence[Any] | None = None) -> list[Result]:
        """``function(shard, *shared)`` for each shard. With ``own``, that shard's entry comes before the ``shared``."""

    @abstractmethod
    def together(self, function: Callable[..., Result], *shared: Any) -> Result:
        """``function(shards, *shared)``, for the list of them all."""

    @abstractmethod
    def sampled(self, histories_of: Callable[[Any], Histories], remake: Callable[[pd.DataFrame], Result]) -> Result:
        """The like of a shard, in this process, for a sample of the subjects. ``remake`` makes that of their rows."""

    @abstractmethod
    def explain(self, error: ValueError, step: Callable[..., Any]) -> ValueError:
        """An error that a step gave on a sample, with the whole cohort's counts if it has any."""

    @abstractmethod
    def as_table(self) -> Any:
        """Shards that are pandas tables, as one table."""


@dataclass(frozen=True)
class OneShard(Shards):
    """A cohort in memory."""

    value: Any

    def then(self, step: Callable[..., Any], *shared: Any) -> "OneShard":
        return OneShard(step(self.value, *shared))

    def each(self, function: Callable[..., Result], *shared: Any, own: Sequence[Any] | None = None) -> list[Result]:
        return [function(self.value, *(own or ()), *shared)]

    def together(self, function: Callable[..., Result], *shared: Any) -> Result:
        return function([self.value], *shared)

    def sampled(self, histories_of: Callable[[Any], Histories], remake: Callable[[pd.DataFrame], Result]) -> Any:
        return self.value

    def explain(self, error: ValueError, step: Callable[..., Any]) -> ValueError:
        return error

    def as_table(self) -> Any:
        return self.value


class Observed(Protocol):
    """What a cohort needs of the process that it observes."""

    weighted: bool

    def sample_of(self, subjects: Subjects) -> Sample: ...
    def likelihood_of(self, sample: Sample) -> PanelLikelihood: ...


class Cohort(ABC):
    """Add up ``each`` shard's part for an exact answer, or read the ``local_sample`` where a rough one will do."""

    units: int  # subjects
    rows: int
    weight_scale: float  # the mean sampling weight
    weighted: bool  # by sampling weights
    stored: Subjects | None = None  # what a saved model keeps

    @property
    @abstractmethod
    def shards(self) -> Shards:
        """A ``LocalCohort`` for each shard. In memory there is one."""

    @property
    @abstractmethod
    def whole(self) -> "LocalCohort":
        """Everybody, in this process; or a ``ValueError`` that says why not."""

    @property
    @abstractmethod
    def local_sample(self) -> "LocalCohort":
        """Everybody if they are in memory, and otherwise a sample of them."""

    @property
    @abstractmethod
    def designs(self) -> Mapping[str, Floats]:
        """By block, design rows that span everybody's."""

    @property
    @abstractmethod
    def needs_calibration(self) -> bool:
        """Whether it is worth remembering how finely the likelihood had to be integrated."""

    @abstractmethod
    def objective(self, scale: float = 1.0) -> Refining:
        """The log-likelihood over ``scale``, however large the cohort is. The caller may change its resolution."""

    @abstractmethod
    def clusters(self, groups: Any) -> Any:
        """Each subject's cluster, numbered from 0; or something with their ``max``, for ``summer``."""

    @abstractmethod
    def summer(self, objective: Objective, params: Floats, clusters: Any) -> Summer:
        """What adds up a function of the subjects' scores."""

    def each(self, function: Callable[..., Result], *shared: Any) -> list[Result]:
        """``function(shard, *shared)`` for each shard."""
        return self.shards.each(function, *shared)


class LocalCohort(Cohort):
    """Subjects in memory: a whole cohort, a shard of one, or a sample."""

    def __init__(self, process: Observed, subjects: Subjects) -> None:
        self._process = process
        self.subjects = self.stored = subjects
        self.histories = subjects.histories
        self.freq_weights = subjects.freq_weights
        self.patterns = subjects.patterns
        self.continuous = subjects.continuous
        self.units = len(subjects.freq_weights)
        self.rows = len(subjects.histories.time)
        self.weight_scale = subjects.weight_scale
        self.weighted = process.weighted

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._process, self.subjects)  # workers are sent none of what is cached

    @property
    def shards(self) -> Shards:
        return OneShard(self)

    @property
    def whole(self) -> "LocalCohort":
        return self

    @property
    def local_sample(self) -> "LocalCohort":
        return self

    @property
    def designs(self) -> Mapping[str, Floats]:
        return {name: rows for name, (rows, _) in self.patterns.items()}

    @property
    def needs_calibration(self) -> bool:
        return self.rows > MOST_IN_ONE or not self.likelihood.exact

    def sample(self) -> Sample:
        """The arrays that the likelihood reads."""
        return self._process.sample_of(self.subjects)

    @cached_property
    def likelihood(self) -> PanelLikelihood:
        """The subjects' likelihood, built on first use. It is shared, so tune only a ``fresh_likelihood``."""
        return self._process.likelihood_of(self.sample())

    def fresh_likelihood(self) -> PanelLikelihood:
        return copy(self.likelihood)

    @cached_property
    def piece(self) -> Piece:
        """This shard's likelihood as a term of the whole cohort's, built on first use."""
        return Piece(self.fresh_likelihood)

    @cached_property
    def _pieces(self) -> LocalPieces:
        return LocalPieces(self.sample(), self._process.likelihood_of)

    def objective(self, scale: float = 1.0) -> Refining:
        if self.rows > MOST_IN_ONE:
            return LocalSum(self._pieces, scale)
        if scale == 1:
            return self.fresh_likelihood()
        return self._process.likelihood_of(self.likelihood.sample.scaled(scale))

    def clusters(self, groups: Any) -> Ints:
        numbers, labels = pd.factorize(cluster_labels(self.histories, groups))
        check_cluster_count(labels)
        return np.asarray(numbers)

    def summer(self, objective: Objective, params: Floats, clusters: Any) -> Summer:
        return local_summer(objective, params, self.freq_weights, clusters)

    def of(self, subjects: Subjects) -> "LocalCohort":
        """Other subjects, under the same process."""
        return LocalCohort(self._process, subjects)

    def among(self, which: Ints) -> "LocalCohort":
        return self.of(self.subjects.take(which))

    def in_parts(self) -> Iterator[tuple[slice, "LocalCohort"]]:
        """Runs of subjects, each with its cohort: for work that holds many numbers for each row."""
        cuts = np.unique(np.searchsorted(self.histories.start, [*range(0, self.rows, PART_ROWS), self.rows]))
        for first, stop in pairwise(cuts):
            yield slice(first, stop), self.among(np.arange(first, stop)) if len(cuts) > 2 else self


def _refuse(*args: Any, **kwargs: Any) -> NoReturn:
    raise ValueError(
        "This needs the subjects' records, which were removed, as they are by default when a fit is saved. Pass data= "
        "where the call takes it; or fit the model again, and save it with remove_data=False."
    )


class RemovedCohort(Cohort):
    """What is left after ``remove_data``. Whatever needs the subjects is refused."""

    units = 0
    shards = whole = local_sample = designs = needs_calibration = property(_refuse)
    rows = weight_scale = property(_refuse)
    objective = clusters = summer = _refuse


def cluster_labels(histories: Histories, groups: Any) -> pd.Series:
    """Each subject's cluster, from a column's name or from a value for each row or subject."""
    if isinstance(groups, Hashable) and not isinstance(groups, tuple):
        by_subject = histories.per_subject(columns.column(histories.frame, groups, "groups"))
    elif isinstance(groups, pd.Series) and len(groups) != len(histories.given_index):
        by_subject = groups.reindex(histories.ids)
    elif np.shape(groups) == (len(histories.given_index),):
        if isinstance(groups, pd.Series) and not groups.index.equals(histories.given_index):
            raise ValueError("groups has a value per row, but not the data's index. Give the column's name instead.")
        by_subject = histories.per_subject(pd.Series(np.asarray(groups)[histories.position], name="groups"))
    elif np.shape(groups) == (len(histories.ids),):
        by_subject = pd.Series(np.asarray(groups))
    else:
        raise ValueError(
            f"groups must be a column's name, or have one value per row ({len(histories.given_index):,}) or per "
            f"subject ({len(histories.ids):,}, in the order of model.subjects); got shape {np.shape(groups)}."
        )
    absent = by_subject.isna().to_numpy()
    if absent.any():
        template = "groups is missing for {subjects}. Give every subject a cluster."
        raise ValueError(Message.of(template, subjects=histories.named(absent)))
    return by_subject


def check_cluster_count(labels: pd.Index) -> None:
    if len(labels) < 2:
        raise ValueError(f"groups has the single cluster {listing(labels)}. At least two are needed.")
