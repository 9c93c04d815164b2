"""Read the files of Stata, SAS, SPSS and R, with their value labels and their dates."""

import io
import re
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msscreen._common import Floats, listing
from msscreen.data.files.cells import Table
from msscreen.data.files.layout import Request, best_header, reading, typed_table

SECONDS_PER_DAY = 86_400
_TRANSPORT_RECORD = 80  # bytes
# A date is a number with a display format. For each pattern of formats: the day that is 0, and the seconds in a step.
_SAS_DATES = (
    (r"DATETIME|DATEAMPM|(E|B|IS)8601D[NTZ]|NLDATM|MDYAMPM|DTDATE", "1960-01-01", 1),
    (r"DATE|DDMMYY|MMDDYY|YYMM|(E|B|IS)8601DA|WEEKDAT|WORDDAT|EURDFD[DE]|NLDATE", "1960-01-01", SECONDS_PER_DAY),
    (r"MONYY|MMYY|YYMON|YYQ", "1960-01-01", SECONDS_PER_DAY),
)
_SPSS_DATES = ((r"[AEJS]?DATE|YMDHMS|MOYR|QYR", "1582-10-14", 1),)
_MONTHS_SHOWN = {r"MONYY|MMYY|YYMON|YYMM(?!DD)|MOYR": 1, r"YYQ|QYR": 3}
_STATA_PERIODS: dict[str, np.timedelta64] = {
    "w": np.timedelta64(7, "D"),
    "m": np.timedelta64(1, "M"),
    "q": np.timedelta64(3, "M"),
    "h": np.timedelta64(6, "M"),
    "y": np.timedelta64(12, "M"),
}

_CLOCK_CHANGE = 3600  # seconds


def read_stata(request: Request) -> Table:
    # The format's version settles its encoding, and `encoding` may be meant for another file of the same call.
    try:
        frame, about = _read_stored(request, "a Stata", "read_dta", encoding=None)
    except ValueError as error:
        if not isinstance(error.__cause__, UnicodeDecodeError):
            raise
        raise ValueError(
            f"{request.name} has text that is not UTF-8, as an older Stata wrote it. Run Stata's unicode translate on "
            "it, or pass pd.read_stata(path) in place of the path."
        ) from error
    periods = {}
    for name, storage in about.readstat_variable_types.items():
        if storage == "string":
            continue
        # The library widens single precision, which hides how many digits are real.
        frame[name] = frame[name].astype(np.float32 if storage == "float" else np.float64)
        if display := re.match(r"%t([cCdwmqhy])|%(d)", about.original_variable_types[name] or ""):
            step = display[1] or display[2]
            frame[name] = _stata_dates(frame[name].to_numpy(dtype=float), step)
            if step in _STATA_PERIODS:
                periods[name] = _STATA_PERIODS[step]
    return typed_table(frame, request.name, about.variable_value_labels, periods)


def _stata_dates(counts: Floats, step: str) -> NDArray[np.datetime64]:
    """The start of each date that Stata counts in these steps, named by the letter after %t in its format."""
    if step in "cC":
        return timestamps(counts / 1000, "1960-01-01")
    if step == "d":
        return timestamps(counts * SECONDS_PER_DAY, "1960-01-01")
    known = np.isfinite(counts)
    whole = np.where(known, counts, 0).astype(np.int64)
    if step == "w":  # every year has 52 weeks, from 1 January
        years, weeks = np.divmod(whole, 52)
        starts = np.datetime64("1960") + years + weeks * _STATA_PERIODS["w"]
    elif step == "y":
        starts = np.datetime64("0000") + whole
    else:
        starts = np.datetime64("1960-01") + whole * _STATA_PERIODS[step]
    return np.where(known, starts.astype("datetime64[s]"), np.datetime64("NaT", "s"))


def read_sas(request: Request) -> Table:
    return _read(request, "a SAS", "read_sas7bdat", _SAS_DATES)


def read_sas_transport(request: Request) -> Table:
    # The format does not count its rows, so the library would read either of these without a word.
    if len(re.findall(rb"HEADER RECORD\*{7}MEMB", request.raw)) > 1:
        raise ValueError(f"{request.name} holds several SAS data sets. Export the one that you want by itself.")
    if len(request.raw) % _TRANSPORT_RECORD:
        raise ValueError(f"{request.name} is a SAS transport file that was cut short or altered. Copy it again.")
    return _read(request, "a SAS transport", "read_xport", _SAS_DATES)


def read_spss(request: Request) -> Table:
    return _read(request, "an SPSS", "read_sav", _SPSS_DATES)


def _read_stored(request: Request, kind: str, function: str, encoding: str | None) -> tuple[pd.DataFrame, Any]:
    """The values as stored, and the metadata, from this function of pyreadstat."""
    import pyreadstat

    read = getattr(pyreadstat, function)
    with reading(request.name, kind):
        # The library's own conversion leaves many formats of dates as numbers.
        frame, about = read(io.BytesIO(request.raw), encoding=encoding, disable_datetime_conversion=True)
    return frame, about


def _read(request: Request, kind: str, function: str, date_formats: tuple[tuple[str, str, int], ...]) -> Table:
    """The table of a SAS or SPSS file, with dates in the columns that have one of these display formats."""
    frame, about = _read_stored(request, kind, function, request.encoding)
    periods = {}
    for name, display in about.original_variable_types.items():
        clock = next((each for each in date_formats if re.match(each[0], (display or "").upper())), None)
        if clock is None or frame[name].dtype.kind != "f":
            continue
        _, zero, step = clock
        frame[name] = timestamps(frame[name].to_numpy() * step, zero)
        for pattern, months in _MONTHS_SHOWN.items():
            if re.match(pattern, display.upper()) and (frame[name].dropna().dt.day == 1).all():
                periods[name] = np.timedelta64(months, "M")
    return typed_table(frame, request.name, about.variable_value_labels, periods)


def timestamps(seconds: Floats, zero: str) -> NDArray[np.datetime64]:
    """The times that lie these seconds after `zero`. Whole seconds reach the year 9999 as nanoseconds do not."""
    known = np.isfinite(seconds)
    steps = np.floor(np.where(known, seconds, 0)).astype(np.int64).astype("timedelta64[s]")
    return np.where(known, np.datetime64(zero, "s") + steps, np.datetime64("NaT", "s"))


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
    with reading(request.name, "an R"), warnings.catch_warnings():
        # A tibble or a data.table is read as the data frame that it also is.
        warnings.filterwarnings("ignore", "Missing constructor")
        # The content says whether it is a workspace, so the extension does not matter.
        warnings.filterwarnings("ignore", "Wrong extension")
        parsed = rdata.parser.parse_data(request.raw, extension=".rds")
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
    with reading(request.name, "an R"):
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
