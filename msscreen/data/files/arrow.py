"""Read Parquet and Feather files."""

import re
from collections.abc import Iterable
from typing import Any

import pandas as pd

from msscreen.data.files.cells import NESTED, Table
from msscreen.data.files.layout import Request, reading, typed_table
from msscreen.data.files.sizes import check_bytes, check_cells
from msscreen.data.long_integers import restore_from_arrow

_UNNAMED_INDEX = re.compile(r"__index_level_\d+__")
_BATCH_ROWS = 8192


def read_parquet(request: Request) -> Table:
    import pyarrow as pa
    import pyarrow.parquet as pq

    _register_periods()
    with reading(request.name, "a Parquet"):
        # Spark's and Hive's times would be taken as nanoseconds, in which the year 9999 wraps round to 1816.
        file = pq.ParquetFile(pa.BufferReader(request.raw), coerce_int96_timestamp_unit="us")
        check_cells(request.name, file.metadata.num_rows * file.metadata.num_columns)
        return _table(file.iter_batches(_BATCH_ROWS, use_threads=False), file.schema_arrow, request.name)


def read_feather(request: Request) -> Table:
    import pyarrow as pa

    _register_periods()
    with reading(request.name, "an Arrow"):
        file = pa.ipc.open_file(request.raw, options=pa.ipc.IpcReadOptions(use_threads=False))
        return _table(map(file.get_batch, range(file.num_record_batches)), file.schema, request.name)


def _register_periods() -> None:
    """pandas tells Arrow of its type for months and other periods only when it first converts one."""
    import pyarrow as pa

    pa.array(pd.array([], dtype="period[M]"))


def _table(batches: Iterable[Any], schema: Any, name: str) -> Table:
    """The columns are converted one by one, so that one that pandas cannot hold spoils no other."""
    import pyarrow as pa

    stored = pa.Table.from_batches(_up_to_limit(batches, name), schema)
    columns = _counting_index(schema, len(stored))
    unreadable = {}
    for header, values in zip(schema.names, stored.columns, strict=True):
        if _UNNAMED_INDEX.fullmatch(header):
            continue
        try:
            columns.append(_column(header, values))
        except ValueError as error:
            columns.append(pd.Series(index=range(len(stored)), name=header, dtype=float))
            unreadable[header] = str(error)
    return typed_table(Table(pd.concat(columns, axis=1), name, "typed", unreadable=unreadable))


def _counting_index(schema: Any, n_rows: int) -> list[pd.Series]:
    """As a column, an index such as the ids 1 to n, of which pandas stores only the name and the ends."""
    levels = (schema.pandas_metadata or {}).get("index_columns", [])
    named = [each for each in levels if isinstance(each, dict) and each["name"] not in (None, *schema.names)]
    columns = [pd.Series(range(each["start"], each["stop"], each["step"]), name=each["name"]) for each in named]
    return [column for column in columns if len(column) == n_rows]


def _column(header: str, values: Any) -> pd.Series:
    import pyarrow as pa

    if pa.types.is_nested(getattr(values.type, "storage_type", values.type)):
        raise ValueError(NESTED)
    alone = pa.table({header: values})
    try:
        # Python's dates end with the year 9999, and a database's "infinity" lies beyond it.
        frame = alone.to_pandas(date_as_object=False, use_threads=False)
    except (ValueError, KeyError, NotImplementedError) as error:
        raise ValueError(
            f"has the type {values.type}, which pandas cannot hold ({error}). Export it as text."
        ) from None
    return restore_from_arrow(frame, alone)[header]


def _up_to_limit(batches: Iterable[Any], name: str) -> list[Any]:
    kept = []
    n_bytes = 0
    n_cells = 0
    for batch in batches:
        # The batches share the labels of a categorical column, so those are not counted again with each.
        n_bytes += sum(getattr(column, "indices", column).nbytes for column in batch.columns)
        n_cells += batch.num_rows * batch.num_columns
        check_bytes(name, n_bytes)
        check_cells(name, n_cells)
        kept.append(batch)
    return kept
