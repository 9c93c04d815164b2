"""Shards on the workers of a Dask cluster. Dask runs their steps again if a worker dies.

Every step is pure but the reading of the data, which is therefore checked against a digest.
"""

import traceback
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from msscreen._messages import Message, code_of, joined
from msscreen.data import columns
from msscreen.data.histories import Histories, checked_frame, lottery
from msscreen.exceptions import Finding, collected, warn
from msscreen.panel.cohort import Shards
from msscreen.panel.sharded.sampling import Drawn, draw_sample

Result = TypeVar("Result")

_ROWS = 500_000, 2000  # in a shard: the most, and the fewest that are worth another thread
_BYTES_PER_ROW = 200
_TICKET = "msscreen ticket"
_PLACE = "msscreen place"


class StepReport(NamedTuple):
    """The warnings that a step gave on one shard, and any error."""

    found: list[Finding]
    error: str = ""
    lines: tuple[int, ...] = ()  # of the calls that led to it, by which errors are put in the order of their checks


@dataclass(frozen=True)
class ShardValue:
    """What a step left on a worker."""

    value: Any
    rows: int
    report: StepReport
    digest: int = 0  # of the rows as they were read

    def __sizeof__(self) -> int:
        """Dask would otherwise think it cheap to move."""
        return self.rows * _BYTES_PER_ROW


def _message_of(error: ValueError) -> str:
    return next((each for each in error.args if isinstance(each, Message)), str(error))


def _attempt(
    shard: ShardValue, own: tuple[Any, ...], step: Callable[..., Any], shared: tuple[Any, ...], stays: bool
) -> ShardValue:
    with collected() as found:
        try:
            return ShardValue(step(shard.value, *own, *shared), shard.rows if stays else 0, StepReport(found))
        except ValueError as error:
            lines = tuple(line for _, line in traceback.walk_tb(error.__traceback__))
            return ShardValue(None, 0, StepReport(found, _message_of(error), lines))


def _errors_like(message: str, reports: Sequence[StepReport]) -> list[str]:
    return [report.error for report in reports if code_of(report.error) == code_of(message)]


def _announce(reports: Sequence[StepReport]) -> None:
    """Warn and raise as the step would have on the whole cohort."""
    alike = defaultdict(list)
    for message, category in (finding for report in reports for finding in report.found):
        alike[code_of(message), category].append(message)
    for (_, category), messages in alike.items():
        warn(joined(messages), category)
    if failed := [report for report in reports if report.error]:
        first = min(failed, key=attrgetter("lines"))
        raise ValueError(joined(_errors_like(first.error, failed)))


def _with_known_categories(data: Any) -> Any:
    """The table with its categories in the partitions' order. Dask would sort them, and so change a formula."""
    import dask

    for name in columns.empty_like(data).select_dtypes("category"):
        if not data[name].cat.known:
            kinds = dask.compute(*(part.dtype for part in data[name].to_delayed()))
            kinds = [each for each in kinds if len(each.categories)] or kinds
            if any(each.ordered for each in kinds) and any(each != kinds[0] for each in kinds):
                raise ValueError(
                    f"The partitions differ in the ordered categories of column {name!r}. State them, with "
                    "astype(pd.CategoricalDtype(levels, ordered=True))."
                )
            levels = kinds[0].categories.append([each.categories for each in kinds[1:]]).unique()
            kind = pd.CategoricalDtype(levels, kinds[0].ordered)
            data = data.assign(
                **{name: data[name].map_partitions(_as_kind, kind, meta=pd.Series(name=name, dtype=kind))}
            )
    return data


def _as_kind(values: pd.Series, kind: pd.CategoricalDtype) -> pd.Series:
    return values.cat.set_categories(kind.categories, ordered=kind.ordered)


def _ticketed(part: pd.DataFrame, subject: Hashable, partition_info: dict[str, int] | None = None) -> pd.DataFrame:
    place = np.arange(len(part)) + (max((partition_info or {"number": 0})["number"], 0) << 40)
    return part.assign(**{_TICKET: lottery(part[subject]), _PLACE: place})


def _in_first_order(part: pd.DataFrame) -> ShardValue:
    """A shuffled partition with its rows back in their first order, which may matter for rows at one time."""
    table = part.sort_values(_PLACE).drop(columns=[_TICKET, _PLACE])
    return ShardValue(table, len(table), StepReport([]), _digest(table))


def _digest(table: pd.DataFrame) -> int:
    """A digest of the rows, whatever their order. Objects go as text, since a list has no hash."""
    hashable = table.copy(deep=False)
    for name, kind in table.dtypes.items():
        if kind.kind == "O" and not isinstance(kind, pd.CategoricalDtype | pd.StringDtype):
            hashable[name] = table[name].map(repr)
    return int(pd.util.hash_pandas_object(hashable, index=False).to_numpy().sum())


def _unchanged(shard: ShardValue, digest: int) -> ShardValue:
    if shard.digest != digest:
        raise ValueError(
            "The data have changed since the model was made: a worker was lost, and Dask read other rows in place of "
            "its own. Restore the files or make the model again, and leave them as they are while it is in use."
        )
    return shard


def _together(function: Callable[..., Result], parts: list[ShardValue], shared: tuple[Any, ...]) -> ShardValue:
    return _attempt(ShardValue([each.value for each in parts], 0, StepReport([])), (), function, shared, False)


@dataclass
class DaskShards(Shards):
    client: Any
    futures: list[Any]  # of ``ShardValue``
    drawn: Drawn | None = None  # a sample, which serves later steps too unless they drop rows

    @classmethod
    def of(cls, data: Any, subject: Hashable) -> "DaskShards":
        """A Dask DataFrame as pandas ones."""
        try:
            from distributed import get_client

            client = get_client()
        except (ImportError, ValueError):
            raise ValueError(
                "A Dask DataFrame needs a dask.distributed.Client. Make one first, or pass data.compute()."
            ) from None
        empty = columns.empty_like(data)
        columns.column(empty, subject, "subject")
        rows = len(data)
        if not rows:
            checked_frame(empty)
        count = max(-(-rows // _ROWS[0]), min(sum(client.nthreads().values()), rows // _ROWS[1]))
        ticketed = _with_known_categories(data).map_partitions(_ticketed, subject)
        parts = client.compute(ticketed.shuffle(_TICKET, npartitions=count).to_delayed())
        futures = client.map(_in_first_order, parts, pure=False)
        del parts  # so that the workers can let each go
        sizes, digests = zip(*client.gather(client.map(attrgetter("rows", "digest"), futures, pure=False)), strict=True)
        futures = client.map(_unchanged, futures, digests, pure=False)
        return cls(client, [future for future, size in zip(futures, sizes, strict=True) if size])

    @property
    def reachable(self) -> bool:
        return self.client.status == "running" and not any(future.cancelled() for future in self.futures)

    def _require_cluster(self) -> None:
        if not self.reachable:
            raise ValueError(
                "This needs the subjects, who were on a Dask cluster that has closed or restarted. Fit "
                "again, and keep its Client open; or before that closes, call res.remove_data() or res.save(path), "
                "which keep what the summary and the tables need."
            )

    def _start(self, step: Callable[..., Any], shared: tuple[Any, ...], own: Sequence[Any] | None, stays: bool) -> Any:
        self._require_cluster()

        # Dask would search lists and tuples for its own keys, so the arguments travel inside a function.
        def task(shard: ShardValue, mine: Callable[[], tuple[Any, ...]]) -> ShardValue:
            return _attempt(shard, mine(), step, shared, stays)

        each = [()] * len(self.futures) if own is None else [(mine,) for mine in own]
        return self.client.map(task, self.futures, [mine.__iter__ for mine in each], key="msscreen", pure=False)

    def _reports(self, futures: Any) -> list[StepReport]:
        return list(self.client.gather(self.client.map(attrgetter("report"), futures, pure=False)))

    def then(self, step: Callable[..., Any], *shared: Any) -> "DaskShards":
        futures = self._start(step, shared, None, True)
        _announce(self._reports(futures))
        return DaskShards(self.client, futures, self.drawn)

    def each(self, function: Callable[..., Result], *shared: Any, own: Sequence[Any] | None = None) -> list[Result]:
        done = self.client.gather(self._start(function, shared, own, False))
        _announce([each.report for each in done])
        return [each.value for each in done]

    def together(self, function: Callable[..., Result], *shared: Any) -> Result:
        self._require_cluster()
        done = self.client.submit(lambda parts: _together(function, parts, shared), self.futures, pure=False).result()
        _announce([done.report])
        return done.value  # type: ignore[no-any-return]

    def sampled(self, histories_of: Callable[[Any], Histories], remake: Callable[[pd.DataFrame], Result]) -> Result:
        if self.drawn is None or self.drawn.out_of != sum(self.each(lambda part: len(histories_of(part).time))):
            self.drawn = draw_sample(self, histories_of)
        with collected():  # the shards have warned already
            return remake(self.drawn.frame)

    def explain(self, error: ValueError, step: Callable[..., Any]) -> ValueError:
        message = _message_of(error)
        same = _errors_like(message, self._reports(self._start(step, (), None, False)))
        return ValueError(joined(same, message)) if same else error

    def as_table(self) -> Any:
        import dask.dataframe

        parts = self.client.map(attrgetter("value"), self.futures, pure=False)
        empty = self.client.submit(lambda part: part.iloc[:0], parts[0], pure=False).result()
        return dask.dataframe.from_delayed(parts, meta=empty)
