"""Read a data frame that R saved, alone (rds) or in a workspace (rda)."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msscreen._common import Floats, listing
from msscreen.data.files.layout import best_header, typed_table
from msscreen.data.files.request import Request
from msscreen.data.files.statistical import SECONDS_PER_DAY, timestamps
from msscreen.data.files.table import Table

_CLOCK_CHANGE = 3600  # seconds


class _Labelled(NamedTuple):
    """A column that R's haven package took from SAS, Stata or SPSS."""

    values: Any
    labels: dict[Any, str]


class _Frame(NamedTuple):
    columns: Mapping[str, Any]


def read_r(request: Request) -> Table:
    rdata = request.library("rdata")
    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "data.frame": lambda columns, _: _Frame(columns)}
    classes |= {"Date": _date, "POSIXct": _moment, "haven_labelled": _labelled, "integer64": _long_integer}
    with request.reading("an R"), warnings.catch_warnings():
        # A tibble or a data.table is read as the data frame that it also is.
        warnings.filterwarnings("ignore", "Missing constructor")
        parsed = rdata.parser.parse_data(request.raw, extension=".rda" if request.raw.startswith(b"RD") else ".rds")
        saved = rdata.conversion.convert(parsed, classes, default_encoding=request.encoding or "utf-8")
    objects = saved if isinstance(saved, dict) else {"": saved}
    frames = {str(title): each.columns for title, each in objects.items() if isinstance(each, _Frame)}
    if not frames:
        raise ValueError(f"{request.name} holds no data frame. In R, save one with saveRDS(as.data.frame(x), path).")
    found = {title: best_header([list(frames[title])], request.wanted)[0][0] for title in request.sheets(list(frames))}
    best = [title for title in found if found[title] == max(found.values())]
    if len(best) > 1:
        raise ValueError(f"{request.name} holds the data frames {listing(best)}. Choose one with sheet=.")
    columns = {str(name): column for name, column in frames[best[0]].items()}
    labels = {name: column.labels for name, column in columns.items() if isinstance(column, _Labelled)}
    with request.reading("an R"):
        frame = pd.DataFrame({name: _plain(column) for name, column in columns.items()})
    return typed_table(frame, f"{request.name}, data frame {best[0]!r}" if best[0] else request.name, labels)


def _plain(column: Any) -> pd.Series:
    values = column.values if isinstance(column, _Labelled) else column
    if isinstance(values, pd.Categorical):
        return pd.Series(values.rename_categories(str))
    if np.ma.is_masked(values):
        return pd.Series(values.data).mask(values.mask)
    return pd.Series(values if isinstance(values, list) else np.asarray(values))


def _floats(values: Any) -> Floats:
    # R's NA is a signalling NaN, on which arithmetic warns.
    numbers: Floats = np.ma.filled(np.ma.asarray(values).astype(float), np.nan)
    return np.where(np.isnan(numbers), np.nan, numbers)


def _date(days: Any, _: Mapping[str, Any]) -> Any:
    return timestamps(_floats(days) * SECONDS_PER_DAY, "1970-01-01")


def _moment(values: Any, attributes: Mapping[str, Any]) -> Any:
    """The time on the clock where it was recorded."""
    seconds = _floats(values)
    zone = str(attributes.get("tzone", [""])[0])
    if zone:
        return pd.DatetimeIndex(timestamps(seconds, "1970-01-01"), tz="UTC").tz_convert(zone).tz_localize(None).values
    # With no zone stored, dates are at the midnight of the machine that made them, which may be a day before in UTC.
    midnights = np.round(seconds / SECONDS_PER_DAY) * SECONDS_PER_DAY
    offsets = (seconds - midnights)[np.isfinite(seconds)]
    only_dates = len(offsets) and np.ptp(offsets) <= _CLOCK_CHANGE
    return timestamps(midnights if only_dates else seconds, "1970-01-01")


def _labelled(values: Any, attributes: Mapping[str, Any]) -> _Labelled:
    column = _plain(values)
    missing = column.isin(np.asarray(attributes.get("na_values", [])))
    if "na_range" in attributes:
        missing |= column.between(*attributes["na_range"])
    codes = attributes.get("labels")
    labels = {} if codes is None else {code: str(label) for label, code in codes.to_series().items()}
    return _Labelled(column.mask(missing).to_numpy(), labels)


def _long_integer(values: Any, _: Mapping[str, Any]) -> Any:
    """The bit64 package keeps an integer in the bits of a double."""
    integers = np.asarray(values, dtype=np.float64).view(np.int64)
    return np.ma.masked_equal(integers, np.iinfo(np.int64).min)
