"""Read a data frame that R saved. rdata parses the file, and only that frame's columns are converted, one by one."""

import bz2
import gzip
import io
import lzma
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import Floats, listing
from msscreen.data.files.cells import Table
from msscreen.data.files.code_pages import ENCODING_FIX
from msscreen.data.files.layout import PACKING_FIX, Request, best_header, reading, typed_table
from msscreen.data.files.packing import read_to_limit
from msscreen.data.files.sizes import check_cells
from msscreen.data.files.statistical import SECONDS_PER_DAY, timestamps
from msscreen.data.long_integers import safe_for_gaps

_PLAIN = rb"RD[XA][23]\r?\n|X\n\x00\x00\x00[\x02\x03]|A\r?\n[23]\r?\n"
# R compresses without saying so in the name.
_COMPRESSED: dict[bytes, Callable[[io.BytesIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
R_START = b"|".join([_PLAIN, *_COMPRESSED])
_SAVE_ALONE = (
    "It may be damaged, or hold an object that only R can read. In R, save the data frame alone with "
    "saveRDS(as.data.frame(x), path), or with write.csv."
)
_CLOCK_CHANGE = 3600  # seconds


class _UnreadableError(Exception):
    """What is wrong with a column, and the remedy."""


def read_r(request: Request) -> Table:
    name = request.name
    parsed = _parse(request)
    with reading(name, "an R", _SAVE_ALONE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Exception while decoding")  # such text is refused with its column
        encoding = _encoding(parsed.extra.encoding, request.encoding)
        frames = _data_frames(parsed.object, encoding)
        headers = {title: _names(frame, encoding) for title, frame in frames.items()}
    if not frames:
        raise ValueError(f"{name} holds no data frame. In R, save one with saveRDS(as.data.frame(x), path).")
    found = {title: best_header([headers[title]], request.wanted)[0][0] for title in request.sheets(list(frames))}
    best = [title for title in found if found[title] == max(found.values())]
    if len(best) > 1:
        raise ValueError(f"{name} holds the data frames {listing(best)}. Choose one with sheet=.")
    title = best[0]
    with reading(name, "an R", _SAVE_ALONE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Exception while decoding")
        table = _table(frames[title], headers[title], encoding, f"{name}, data frame {title!r}" if title else name)
    return typed_table(table)


def _parse(request: Request) -> Any:
    """The file as rdata's tree of R objects."""
    import rdata

    content = request.raw
    # rdata would unpack it with no limit.
    for start, unpack in _COMPRESSED.items():
        if re.match(start, request.raw):
            with reading(request.name, "an R"), unpack(io.BytesIO(request.raw)) as stream:
                content = read_to_limit(stream, request.name)
    if not re.match(_PLAIN, content):
        raise ValueError(f"{request.name} is compressed, and is not an R file. {PACKING_FIX}")
    sequences = dict.fromkeys([b"compact_intseq", b"compact_realseq"], partial(_sequence, name=request.name))
    compact: dict[bytes, Any] = {**rdata.parser.DEFAULT_ALTREP_MAP, **sequences, b"deferred_string": _numbers_as_text}
    with reading(request.name, "an R", _SAVE_ALONE), warnings.catch_warnings():
        # The content says whether it is a workspace, so the extension does not matter.
        warnings.filterwarnings("ignore", "Wrong extension")
        return rdata.parser.parse_data(content, extension=".rds", altrep_constructor_dict=compact)


def _sequence(state: Any, name: str) -> Any:
    """R stores 1:n as its ends. rdata's expansion to doubles serves for integers, as its other cuts n:1 short."""
    import rdata

    check_cells(name, int(state.value[0]))
    return rdata.parser.DEFAULT_ALTREP_MAP[b"compact_realseq"](state)


def _numbers_as_text(state: Any) -> Any:
    """R stores as.character(x) as the numbers. rdata writes them out, but not as R does an NA or an integer."""
    import rdata

    numbers, *rest = state.value
    values = _floats(numbers.value)
    shown = [float(f"{value:.15g}") for value in np.nan_to_num(values)]  # R keeps 15 digits
    known = replace(state, value=(replace(numbers, value=shown), *rest))
    info, texts = rdata.parser.DEFAULT_ALTREP_MAP[b"deferred_string"](known)
    for text, value in zip(texts, values, strict=True):
        if np.isnan(value):
            text.value = None
        elif numbers.info.type.name == "INT":
            text.value = b"%d" % value  # and not 1e+05
    return info, texts


def _encoding(stated: str | None, given: str | None) -> str:
    """The encoding of text that has no mark of its own. `given` may be meant for another file of the same call."""
    if stated == "UTF-8":
        return stated
    return given or (stated if stated and re.match("CP|ISO|latin", stated) else "UTF-8")


def _values(vector: Any, encoding: str = "UTF-8") -> Any:
    """A vector's values, whatever its attributes hold."""
    import rdata

    return rdata.conversion.convert(replace(vector, attributes=None), default_encoding=encoding)


def _pairs(pairlist: Any, encoding: str = "UTF-8") -> dict[str, Any]:
    """By name, the objects of a workspace or the attributes of an object."""
    pairs = {}
    while pairlist is not None and pairlist.info.type.name == "LIST":
        if pairlist.tag is not None:
            symbol = pairlist.tag.referenced_object or pairlist.tag
            pairs[str(_values(symbol.value, encoding))] = pairlist.value[0]
        pairlist = pairlist.value[1]
    return pairs


def _attribute(vector: Any, name: str, encoding: str = "UTF-8") -> list[Any]:
    """An attribute's values, or none if the vector lacks it."""
    found = _pairs(vector.attributes).get(name)
    return [] if found is None else list(_values(found, encoding).tolist())


def _names(vector: Any, encoding: str) -> list[str]:
    names = _attribute(vector, "names", encoding)
    return [each.decode(encoding, "replace") if isinstance(each, bytes) else each or "" for each in names]


def _is_data_frame(saved: Any) -> bool:
    return saved.info.type.name == "VEC" and "data.frame" in _attribute(saved, "class")


def _data_frames(saved: Any, encoding: str) -> dict[str, Any]:
    """By name, the data frames in a workspace or a list. One that was saved alone has no name."""
    if _is_data_frame(saved):
        return {"": saved}
    if saved.info.type.name == "VEC":
        objects = list(zip(_names(saved, encoding), saved.value, strict=False))  # a list need have no names
    else:
        objects = list(_pairs(saved, encoding).items())
    frames: dict[str, Any] = {}
    for title, each in objects:
        if _is_data_frame(each):
            frames[f"{title} ({len(frames) + 1})" if title in frames else title] = each
    return frames


def _table(saved: Any, headers: list[str], encoding: str, name: str) -> Table:
    row_names = _attribute(saved, "row.names", encoding)
    # Row names that only count are stored as NA and their number.
    n_rows = abs(row_names[1]) if len(row_names) == 2 and row_names[0] is None else len(row_names)
    columns = {}  # by place, since names may be repeated
    labels = {}
    unreadable = {}
    for place, (header, vector) in enumerate(zip(headers, saved.value, strict=True)):
        try:
            columns[place] = _column(vector, n_rows, encoding)
        except _UnreadableError as error:
            columns[place] = pd.Series(np.full(n_rows, np.nan))
            unreadable[header] = str(error)
        if "haven_labelled" in _attribute(vector, "class") and (codes := _pairs(vector.attributes).get("labels")):
            labels[header] = dict(zip(_values(codes, encoding).tolist(), _names(codes, encoding), strict=False))
    return Table(pd.DataFrame(columns).set_axis(headers, axis=1), name, "typed", labels=labels, unreadable=unreadable)


def _column(vector: Any, n_rows: int, encoding: str) -> pd.Series:
    classes = _attribute(vector, "class")
    if "POSIXlt" in classes:
        return pd.Series(_from_fields(dict(zip(_names(vector, encoding), vector.value, strict=True))))
    if vector.info.type.name not in ("LGL", "INT", "REAL", "STR"):
        raise _UnreadableError("is a list, or the like. In R, make it a column of plain values, as with unlist.")
    # scale() gives a matrix of one column, which is read as any vector.
    if len(vector.value) != n_rows:
        raise _UnreadableError("is a matrix. In R, give each of its columns a name: do.call(data.frame, x).")
    if vector.info.type.name == "STR":
        column = pd.Series(_texts(vector, encoding), dtype=object)
    elif "factor" in classes:
        return _factor(vector.value, _texts(_pairs(vector.attributes)["levels"], encoding), "ordered" in classes)
    elif "Date" in classes:
        return pd.Series(timestamps(_floats(vector.value) * SECONDS_PER_DAY, "1970-01-01"))
    elif "POSIXct" in classes:
        return pd.Series(_on_the_clock(_floats(vector.value), *_attribute(vector, "tzone")[:1]))
    elif "integer64" in classes:  # the bit64 package keeps an integer in the bits of a double
        integers = np.asarray(vector.value, dtype=np.float64).view(np.int64)
        return safe_for_gaps(pd.Series(integers)).mask(integers == np.iinfo(np.int64).min)
    else:
        column = pd.Series(np.ma.getdata(vector.value)).mask(np.ma.getmaskarray(vector.value))
    # What haven keeps of SPSS's codes for a missing value.
    missing = column.isin(_attribute(vector, "na_values", encoding))
    if ends := _attribute(vector, "na_range"):
        missing |= column.between(*ends)
    return column.mask(missing)


def _texts(vector: Any, encoding: str) -> list[str | None]:
    import rdata

    # Of a whole vector, rdata would make an array with every text as wide as the longest.
    texts: list[Any] = [rdata.conversion.convert_char(each, default_encoding=encoding) for each in vector.value]
    if any(isinstance(text, bytes) for text in texts):
        raise _UnreadableError(f"has text that is not {encoding.upper()}. In R, mend it with iconv. {ENCODING_FIX}")
    return texts


def _factor(codes: Any, levels: list[str | None], ordered: bool) -> pd.Series:
    places = np.nan_to_num(_floats(codes)).astype(np.int64)  # R counts from 1, which leaves 0 for NA
    named = [level for level in dict.fromkeys(levels) if level is not None]
    return pd.Series(pd.Categorical(np.array([None, *levels], dtype=object)[places], named, ordered=ordered))


def _floats(values: Any) -> Floats:
    # R's NA is a signalling NaN, on which arithmetic warns.
    numbers: Floats = np.ma.filled(np.ma.asarray(values).astype(float), np.nan)
    return np.where(np.isnan(numbers), np.nan, numbers)


def _from_fields(fields: Mapping[str, Any]) -> Any:
    """The times that strptime gives. Their years count from 1900, and their months from 0."""
    year, month, day, hour, minute, second = (
        _floats(fields[name].value) for name in ("year", "mon", "mday", "hour", "min", "sec")
    )
    months = 12 * year + month
    firsts = np.datetime64("1900-01") + np.nan_to_num(months).astype(np.int64)
    days = np.where(np.isnan(months), np.nan, firsts.astype("datetime64[D]").astype(np.int64)) + day - 1
    return timestamps(days * SECONDS_PER_DAY + 3600 * hour + 60 * minute + second, "1970-01-01")


def _on_the_clock(seconds: Floats, zone: str = "") -> Any:
    """The time on the clock where it was recorded."""
    if zone:
        times = pd.DatetimeIndex(timestamps(seconds, "1970-01-01"), tz="UTC")
        try:
            return times.tz_convert(zone).tz_localize(None).values
        except (KeyError, ValueError):
            raise _UnreadableError(f"has times that cannot be put in the zone {zone!r}. In R, use as.Date.") from None
    # With no zone stored, dates are at the midnight of the machine that made them, which may be a day before in UTC.
    midnights = np.round(seconds / SECONDS_PER_DAY) * SECONDS_PER_DAY
    offsets = (seconds - midnights)[np.isfinite(seconds)]
    only_dates = len(offsets) and np.ptp(offsets) <= _CLOCK_CHANGE
    return timestamps(midnights if only_dates else seconds, "1970-01-01")
