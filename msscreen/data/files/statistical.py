"""Read the files of Stata, SAS and SPSS, with their value labels and their dates."""

import io
import re
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msscreen._common import Floats
from msscreen.data.files.layout import typed_table
from msscreen.data.files.request import Request
from msscreen.data.files.table import Table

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


def read_stata(request: Request) -> Table:
    """By pandas, so that it needs no extra. What Stata shows, beside what it stores, gives the labels and periods."""

    def read(*, dates: bool, labels: bool) -> pd.DataFrame:
        with request.reading("a Stata"):
            return pd.read_stata(io.BytesIO(request.raw), convert_dates=dates, convert_categoricals=labels)

    stored = read(dates=False, labels=False)
    dated = read(dates=True, labels=False)
    try:
        shown = read(dates=False, labels=True).select_dtypes("category")
        labels = {name: _labels_shown(stored[name], shown[name]) for name in shown}
    except ValueError:  # pandas refuses two codes that share a label.
        _, about = request.library("pyreadstat").read_dta(io.BytesIO(request.raw), metadataonly=True)
        labels = about.variable_value_labels
    converted = [name for name in stored if stored[name].dtype.kind in "iuf" and dated[name].dtype.kind in "MO"]
    periods = {name: period for name in converted if (period := _stata_period(stored[name], dated[name])) is not None}
    return typed_table(dated, request.name, labels, periods)


def _labels_shown(stored: pd.Series, shown: pd.Series) -> dict[Any, str]:
    first = ~stored.duplicated()
    return {code: label for code, label in zip(stored[first], shown[first], strict=True) if isinstance(label, str)}


def _stata_period(stored: pd.Series, dated: pd.Series) -> np.timedelta64 | None:
    """How long a time each date stands for, if Stata counts it in weeks, months, quarters, half-years or years."""
    known = stored.notna() & (stored != 0)
    if not known.any():
        return None
    count = np.floor(stored[known].iloc[0])
    date = dated[known].iloc[0]
    months = (date.year - 1960) * 12 + date.month - 1
    if count == date.year and (date.month, date.day) == (1, 1):
        return np.timedelta64(12, "M")
    for length in (1, 3, 6):
        if count * length == months and date.day == 1:
            return np.timedelta64(length, "M")
    weeks = (date.year - 1960) * 52 + (date.timetuple().tm_yday - 1) / 7
    return np.timedelta64(7, "D") if count == weeks else None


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


def _read(request: Request, kind: str, function: str, date_formats: tuple[tuple[str, str, int], ...]) -> Table:
    read = getattr(request.library("pyreadstat"), function)
    with request.reading(kind):
        # The library's own conversion leaves many formats of dates as numbers.
        frame, about = read(io.BytesIO(request.raw), encoding=request.encoding, disable_datetime_conversion=True)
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
    """In whole seconds, which reach the year 9999 as nanoseconds do not."""
    known = np.isfinite(seconds)
    steps = np.floor(np.where(known, seconds, 0)).astype(np.int64).astype("timedelta64[s]")
    return np.where(known, np.datetime64(zero, "s") + steps, np.datetime64("NaT", "s"))
