"""Read the files of Stata, SAS and SPSS, with their value labels and their dates."""

import io
import re
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msscreen._common import Floats
from msscreen.data.files.cells import Table
from msscreen.data.files.code_pages import BYTES_AS_TEXT, CODE_PAGE, decode_columns
from msscreen.data.files.layout import Request, reading, typed_table
from msscreen.data.files.sizes import check_cells

SECONDS_PER_DAY = 86_400
_TRANSPORT_RECORD = 80  # bytes
_UNICODE_STATA = rb"<stata_dta><header><release>1(1[89]|[2-9])"
# A date is a number with a display format. These are whole names, as a user's own format may begin like one of them.
_SAS_SECONDS = (
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(E|B|IS)8601(D[NTXZ]|LX)|EURDFDT"
    r"|NLDATM(AP|DT|MN|TM|TZ|W[NZ]?|Y[RW]|Z|(MD|Y[MQ])?[LMS]?)"
)
_SAS_DAYS = (
    r"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|(E|B|IS)8601DA|(WEEK|WORD)DAT[EX]|JULIAN"
    r"|MINGUO|NENGO|EURDF(DD|DE|MY|WDX|WKX)|NLDATE(MN|WN?|Y[RW]|(MD|Y[MQ])?[LMS]?)"
)
# For each pattern of formats: the day that is 0, and the seconds in a step.
_SAS_DATES = ((_SAS_SECONDS, "1960-01-01", 1), (_SAS_DAYS, "1960-01-01", SECONDS_PER_DAY))
_SPSS_DATES = ((r"[AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR", "1582-10-14", 1),)
_MONTHS_SHOWN = {r"MONYY|MMYY|YYMON|YYMM(?!DD)|MOYR": 1, r"YYQ|QYR": 3}
_STATA_PERIODS: dict[str, np.timedelta64] = {
    "w": np.timedelta64(7, "D"),
    "m": np.timedelta64(1, "M"),
    "q": np.timedelta64(3, "M"),
    "h": np.timedelta64(6, "M"),
    "y": np.timedelta64(12, "M"),
}


def read_stata(request: Request) -> Table:
    states_encoding = bool(re.match(_UNICODE_STATA, request.raw))
    try:
        table, about, codecs = _read_stored(request, "a Stata", "read_dta", states_encoding=states_encoding)
    except ValueError as error:
        if not isinstance(error.__cause__, UnicodeDecodeError):
            raise
        # The library takes long texts (strL) for UTF-8, whatever it is told.
        raise ValueError(
            f"{request.name} has long text that is not UTF-8, as an older Stata wrote it. Run Stata's unicode "
            "translate on it, or pass pd.read_stata(path) in place of the path."
        ) from error
    frame = table.frame
    for name, storage in about.readstat_variable_types.items():
        if storage == "string":
            continue
        # The library widens single precision, which hides how many digits are real.
        frame[name] = frame[name].astype(np.float32 if storage == "float" else np.float64)
        if display := re.match(r"%-?t([cCdwmqhy])|%-?(d)", about.original_variable_types[name] or ""):
            step = display[1] or display[2]
            frame[name] = _stata_dates(frame[name].to_numpy(dtype=float), step)
            if step in _STATA_PERIODS:
                table.periods[name] = _STATA_PERIODS[step]
    return _decoded(table, codecs, request)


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
    return _read(request, "a SAS transport", "read_xport", _SAS_DATES, states_encoding=False)


def read_spss(request: Request) -> Table:
    return _read(request, "an SPSS", "read_sav", _SPSS_DATES)


def _read_stored(request: Request, kind: str, function: str, *, states_encoding: bool) -> tuple[Table, Any, list[str]]:
    """The stored values and the metadata from this function of pyreadstat, and the codecs that the text needs."""
    import pyreadstat

    def read(encoding: str | None, **options: bool) -> Any:
        # The library's own conversion leaves many formats of dates as numbers.
        reader = getattr(pyreadstat, function)
        return reader(io.BytesIO(request.raw), encoding=encoding, disable_datetime_conversion=True, **options)

    def stored(encoding: str | None, codecs: list[str]) -> tuple[Table, Any, list[str]]:
        frame, about = read(encoding)
        return Table(frame, request.name, "typed", labels=about.variable_value_labels), about, codecs

    with reading(request.name, kind):
        _, about = read(BYTES_AS_TEXT, metadataonly=True)
        check_cells(request.name, (about.number_rows or 0) * about.number_columns)  # SPSS and SAS may be compressed
        if states_encoding and request.encoding is None:
            with suppress(UnicodeDecodeError, pyreadstat.ReadstatError):  # some of its text is not as it states
                return stored(None, [])
        # The library knows encodings by other names than Python's, and gives up the file for one bad byte.
        return stored(BYTES_AS_TEXT, _codecs(request.encoding, states_encoding))


def _codecs(encoding: str | None, states_encoding: bool) -> list[str]:
    """The codecs to try, in order."""
    if not states_encoding:
        return [encoding] if encoding else ["utf-8", CODE_PAGE]
    # Unicode outranks `encoding`, which may be meant for another file of the same call.
    return ["utf-8", encoding] if encoding else ["utf-8"]


def _decoded(table: Table, codecs: list[str], request: Request) -> Table:
    if codecs:
        decode_columns(table, codecs, guessing=request.encoding is None)
    return typed_table(table)


def _read(
    request: Request,
    kind: str,
    function: str,
    date_formats: tuple[tuple[str, str, int], ...],
    *,
    states_encoding: bool = True,
) -> Table:
    """The table of a SAS or SPSS file, with dates in the columns that have one of these display formats."""
    table, about, codecs = _read_stored(request, kind, function, states_encoding=states_encoding)
    frame = table.frame
    for name, with_width in about.original_variable_types.items():
        display = (with_width or "").upper().rstrip("0123456789.")
        clock = next((each for each in date_formats if re.fullmatch(each[0], display)), None)
        if clock is None or frame[name].dtype.kind != "f":
            continue
        _, zero, step = clock
        frame[name] = timestamps(frame[name].to_numpy() * step, zero)
        for pattern, months in _MONTHS_SHOWN.items():
            if re.match(pattern, display) and (frame[name].dropna().dt.day == 1).all():
                table.periods[name] = np.timedelta64(months, "M")
    return _decoded(table, codecs, request)


def timestamps(seconds: Floats, zero: str) -> NDArray[np.datetime64]:
    """The times that lie these seconds after `zero`. Whole seconds reach the year 9999 as nanoseconds do not."""
    known = np.isfinite(seconds)
    steps = np.floor(np.where(known, seconds, 0)).astype(np.int64).astype("timedelta64[s]")
    return np.where(known, np.datetime64(zero, "s") + steps, np.datetime64("NaT", "s"))
