"""The files of statistical packages, archives, value labels and codes for missing."""

import bz2
import datetime as dt
import gzip
import lzma
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal

import msscreen as ms
from msscreen.data.files import cells, values
from msscreen.data.files.dates import read_dates, to_days
from msscreen.data.files.sources import open_table

R_FILES = Path(__file__).parent / "saved_by_r"
VISITS = pd.DataFrame(
    {
        "id": [1, 1, 2, 3],
        "time": [0.0, 1.5, 0.0, 0.25],
        "event": ["negative", "clinical", "screen_detected", "negative"],
        "bmi": [22.5, 22.5, np.nan, 0.0],
    }
)
CSV = VISITS.to_csv(index=False)


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def zipped_workbook(path):
    VISITS.to_excel(path.with_suffix(".xlsx"), index=False)
    zipped(path, {"visits.xlsx": path.with_suffix(".xlsx").read_bytes()})


WRITERS = {
    "spss": lambda path: pyreadstat.write_sav(VISITS, path),
    "compressed spss": lambda path: pyreadstat.write_sav(VISITS, path, compress=True),
    "transport 5": lambda path: pyreadstat.write_xport(VISITS, path, file_format_version=5),
    "transport 8": lambda path: pyreadstat.write_xport(VISITS, path, file_format_version=8),
    "old stata": lambda path: VISITS.to_stata(path, write_index=False, version=114),
    "arrow": VISITS.to_feather,
    "long codebook": lambda path: path.write_text("A line, of the codebook\n" * 700 + CSV),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_a_format_is_told_from_its_content(tmp_path, kind):
    WRITERS[kind](tmp_path / "download")
    assert_frame_equal(ms.read_histories(tmp_path / "download"), VISITS, check_exact=True)


PACKERS = {
    "visits.csv.gz": lambda path: path.write_bytes(gzip.compress(CSV.encode())),
    "VISITS.BZ2": lambda path: path.write_bytes(bz2.compress(CSV.encode())),
    "visits.xz": lambda path: path.write_bytes(lzma.compress(CSV.encode())),
    "folder.zip": lambda path: zipped(
        path, {"a/": "", "a/README.txt": "", "a/visits.csv": CSV, "__MACOSX/a/._v": "", "codes.pdf": ""}
    ),
    "workbook.zip": zipped_workbook,
}


@pytest.mark.parametrize("name", PACKERS)
def test_packing_is_told_from_the_name(tmp_path, name):
    path = tmp_path / name
    PACKERS[name](path)
    assert_frame_equal(ms.read_histories(path), VISITS, check_exact=True)
    with pytest.raises(ValueError, match=r"its name must end in \.gz"):
        ms.read_histories(path.rename(tmp_path / "download"))
    path.write_text(CSV)
    with pytest.raises(ValueError, match=r"its name must end in \.gz"):
        ms.read_histories(path)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows forbids such names")
@pytest.mark.parametrize("name", ["visits[1].csv", "visits*.csv", "zip::visits1.csv", "memory://visits1.csv"])
def test_a_path_is_taken_literally(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    VISITS[:1].to_csv("visits1.csv", index=False)
    with pytest.raises(FileNotFoundError, match="No such file"):
        ms.read_histories(name)
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(CSV)
    assert_frame_equal(ms.read_histories(name), VISITS)


def test_files_that_would_lose_rows_are_refused(tmp_path):
    zipped(tmp_path / "years.zip", {"2003.csv": CSV, "2004.csv": CSV})
    with pytest.raises(ValueError, match=r"2 files \('2003.csv', '2004.csv'\). Unpack"):
        ms.read_histories(tmp_path / "years.zip")
    path = tmp_path / "download"
    pyreadstat.write_xport(VISITS, path)
    whole = path.read_bytes()
    for content, message in ((whole[:-90], "cut short"), (whole + whole[240:], "several SAS data sets")):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            ms.read_histories(path)
    path.write_text("A note\n" * 5000 + CSV)
    with pytest.raises(ValueError, match=r"no header with the columns .* first 5,000 rows"):
        ms.read_histories(path)


def test_without_the_extra_the_message_says_what_to_install(tmp_path, monkeypatch):
    (tmp_path / "data").write_bytes(b"RDX3\n")
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(ImportError, match=r"needs rdata\. Run: pip install rdata"):
        ms.read_histories(tmp_path / "data")


@pytest.mark.parametrize("name", ["people.rds", "registry.rda"])
def test_r_dates_factors_and_labels(name):
    rows = ms.histories_from_dates(R_FILES / name, R_FILES / "registry.rda", study_end="2005-12-31")
    born = rows["id"].map({"a": "1950-01-02", "b": "1951-11-22", "c": "1949-05-06"})
    dates = pd.to_datetime(born) + pd.to_timedelta((rows["time"] * 365.25).round(), "D")
    assert " ".join(dates.astype(str)) == "2000-07-01 2002-03-15 2000-05-06 2003-02-17 2000-01-28 2001-09-03"
    assert rows["event"].tolist()[1::2] == ["screen_detected", "death", "clinical"]
    assert rows["town"].cat.categories.tolist() == ["Umeå", "Lund"]
    people = rows[::2].astype(object).where(rows.notna(), None)
    assert people[["town", "births", "smoker", "note"]].to_numpy().tolist() == [
        ["Umeå", 2, True, "x"],
        [None, None, False, None],
        ["Lund", 0, None, "y"],
    ]


def test_an_r_file_must_say_which_data_frame():
    with pytest.raises(ValueError, match="holds no data frame"):
        ms.read_histories(R_FILES / "ages.rds")
    with pytest.raises(ValueError, match=r"'people', 'screens'. Choose one with sheet="):
        ms.read_histories(R_FILES / "registry.rda")
    with pytest.raises(ValueError, match="data frame 'screens' has no column 'time'"):
        ms.read_histories(R_FILES / "registry.rda", sheet="screens")


def since(zero, date, step=1):
    return (dt.date.fromisoformat(date) - dt.date.fromisoformat(zero)).days * float(step)


@pytest.mark.parametrize(
    ("write", "zero", "step", "formats"),
    [
        (pyreadstat.write_xport, "1960-01-01", 1, ("YYMMDD10.", "MONYY7.")),
        (pyreadstat.write_xport, "1960-01-01", 1, ("DDMMYYS10.", "YYMMN6.")),
        (pyreadstat.write_sav, "1582-10-14", 86400, ("EDATE10", "MOYR8")),
        (pyreadstat.write_dta, "1960-01-01", 1, ("%td", "%tm")),
    ],
)
def test_dates_and_months_by_their_display_format(tmp_path, write, zero, step, formats):
    day, month = formats
    dates = {"birth": "1950-01-01", "seen": "2002-03-20", "diagnosis": "2002-03-01", "end": "9999-12-31"}
    people = pd.DataFrame({"id": [1], "result": "positive", **{name: since(zero, dates[name], step) for name in dates}})
    if month == "%tm":
        people["diagnosis"] = 42 * 12 + 2.0
    write(people, tmp_path / "people", variable_format=dict.fromkeys(dates, day) | {"diagnosis": month})
    with pytest.warns(ms.DataWarning, match="only to the month, put at its middle: 1"):
        rows = ms.histories_from_dates(
            tmp_path / "people", screen="seen", mode=None, death=None, study_end="2005-01-01"
        )
    assert rows[["time", "event"]].to_numpy().tolist() == [
        [since("1950-01-01", "2002-03-20") / 365.25, "screen_detected"]
    ]


@pytest.mark.parametrize(
    ("step", "n_days"), [("tc", 1), ("td", 1), ("tw", 7), ("tm", 31), ("tq", 92), ("th", 184), ("ty", 365)]
)
def test_each_of_stata_s_dates_stands_for_its_period(tmp_path, step, n_days):
    path = tmp_path / "people.dta"
    dates = pd.to_datetime(["1951-08-20 10:30", "2002-12-09 00:00", None])
    pd.DataFrame({"seen": dates}).to_stata(path, convert_dates={"seen": step}, write_index=False)
    table = open_table(path, "The table", ["seen"], sheet=None, encoding=None)
    days = read_dates(table, ["seen"], None)["seen"]
    np.testing.assert_array_equal(days.first, to_days(pd.read_stata(path)["seen"].dropna()))
    np.testing.assert_array_equal(days.last - days.first + 1, n_days)


@pytest.fixture(params=[pyreadstat.write_dta, pyreadstat.write_sav])
def labelled(request, tmp_path):
    """Reads a column of codes that was saved with these value labels."""

    def read(name, codes, labels, /, **options):
        visits = pd.DataFrame({"id": range(len(codes)), "time": 50.0, "event": "negative"}).assign(**{name: codes})
        request.param(visits, tmp_path / "visits", variable_value_labels={name: labels})
        return ms.read_histories(tmp_path / "visits", **options)[name]

    return read


def test_a_labelled_code_is_known_by_number_or_by_label(labelled):
    labels = {1: "Well", 2: "Mild", 3: "Dead"}
    assert labelled("event", [1, 3, 2], labels, states=[1, 2, 3]).tolist() == [1, 3, 2]
    assert labelled("event", [1, 3, 2], labels, states=["well", "mild", "dead"]).tolist() == ["well", "dead", "mild"]
    codes = {1: "negative", "Dead": "death"}
    assert labelled("event", [1, 3], labels, codes=codes).tolist() == ["negative", "death"]
    with pytest.raises(ValueError, match="value labels 'Mild'"):
        labelled("event", [1, 2], labels, codes=codes)


def test_labels_that_are_other_numbers_do_not_merge_states(labelled):
    labels = {1: "0", 2: "1", 3: "2"}
    assert labelled("event", [1, 2, 3], labels, states=[0, 1, 2]).tolist() == [0, 1, 2]
    assert labelled("event", [1, 2, 3], labels, states=[1, 2, 3]).tolist() == [1, 2, 3]


def test_labels_make_a_factor_only_of_categories(labelled, tmp_path):
    labels = {1: "White", 2: "Black", 8: "Unknown", 9: "Unknown"}
    assert labelled("race", [2, 1, 8, 9], labels).cat.categories.tolist() == ["White", "Black", "Unknown"]
    for code in ([9], ["unknown"], {"race": 9}):
        assert labelled("race", [2, 9, 1], labels, missing_values=code).cat.codes.tolist() == [1, -1, 0]
    assert labelled("births", [0, 1, 2, 5], {5: "5 or more"}).tolist() == [0, 1, 2, 5]
    assert labelled("id", [1, 2], {1: "A7", 2: "B3"}).tolist() == ["A7", "B3"]
    with pytest.warns(ms.DataWarning, match=r"'Refused'.*missing_values=\{'bmi': \[99\]\}"):
        assert labelled("bmi", [21, 25, 99], {99: "Refused"}).mean() == 23
    with pytest.warns(ms.DataWarning, match="'Unknown', and was read as missing"):
        cancers = pd.DataFrame({"id": [1, 2, 3], "time": 50.0, "event": "screen_detected", "figo": [1, 9, 2]})
        pyreadstat.write_sav(cancers, tmp_path / "cancers.sav", variable_value_labels={"figo": {9: "Unknown"}})
        assert ms.read_histories(tmp_path / "cancers.sav", stage="figo")["figo"].isna().tolist() == [False, True, False]
    with pytest.warns(ms.DataWarning, match="read as numbers, among them 99"):
        assert labelled("bmi", [21, 25, 99], {99: "Top"}).tolist() == [21, 25, 99]
    assert labelled("bmi", [21, 25, 99], {99: "Refused"}, missing_values=["Refused"]).mean() == 23


def test_a_package_s_own_missing_codes_leave_a_number_a_number(tmp_path):
    stata, spss = tmp_path / "visits.dta", tmp_path / "visits.sav"
    coded = VISITS.assign(bmi=[22.5, 22.5, "a", 0.0])
    pyreadstat.write_dta(coded, stata, missing_user_values={"bmi": ["a"]}, variable_value_labels={"bmi": {"a": "No"}})
    coded = VISITS.fillna(99)
    pyreadstat.write_sav(coded, spss, missing_ranges={"bmi": [99]}, variable_value_labels={"bmi": {99: "Refused"}})
    (tmp_path / "visits.csv").write_text(VISITS.to_csv(index=False, na_rep=".F"))
    for source in (stata, spss, tmp_path / "visits.csv", pd.read_csv(tmp_path / "visits.csv")):
        assert_frame_equal(ms.read_histories(source), VISITS)


def test_codes_for_missing_spare_ids_times_and_events(tmp_path):
    path = tmp_path / "visits.csv"
    path.write_text("id,time,event,race,weight\n99,99,99,99,99.0\n2,120,negative,1,?\n3,7,negative,2,70")
    with pytest.warns(ms.DataWarning, match="column 'time', '99' lies among the real values"):
        rows = ms.read_histories(path, codes={99: "death"}, missing_values=[99, "?"])
    assert rows.fillna(-1).to_numpy().tolist()[:2] == [[99, 99, "death", -1, -1], [2, 120, "negative", 1, -1]]
    rows = ms.read_histories(path, codes={99: "death"}, missing_values={"Race": [99], "weight": "?"})
    assert rows.fillna(-1).iloc[0].tolist() == [99, 99, "death", -1, 99]
    with pytest.raises(ValueError, match=r"missing_values= names 'rac'.*Did you mean 'race'"):
        ms.read_histories(path, missing_values={"rac": [99]})


def test_sas_letters_without_their_point_are_pointed_out(tmp_path):
    path = tmp_path / "visits.csv"
    path.write_text("id,time,event,family\n" + "".join(f"1,1,negative,{each}\n" for each in "010101FMA"))
    with pytest.warns(ms.DataWarning, match=r"missing_values=\{'family': \['F', 'M', 'A'\]\}"):
        ms.read_histories(path)
    assert ms.read_histories(path, missing_values={"family": ["F", "M", "A"]})["family"].mean() == 0.5


@pytest.mark.parametrize(("times", "form"), [([20011231, 20020100], "YYYYMMDD"), ([200112, 200201], "YYYYMM")])
def test_dates_are_not_times(times, form):
    with pytest.raises(ValueError, match=f"is a date written as {form}\\. .*histories_from_dates"):
        ms.read_histories(pd.DataFrame({"id": 1, "time": times, "event": "negative"}))
    hours = pd.DataFrame({"id": 1, "time": [200112.0, 438291.0], "event": "negative"})
    assert_frame_equal(ms.read_histories(hours), hours)


@pytest.mark.parametrize("convert", [pl.from_pandas, lambda frame: pl.from_pandas(frame).lazy(), pa.Table.from_pandas])
def test_the_readers_take_polars_and_arrow(convert):
    assert_frame_equal(ms.read_histories(convert(VISITS)), VISITS)
    people = pd.DataFrame({"id": [1], "birth": dt.date(1950, 1, 1), "diagnosis": None, "mode": None})
    people = people.assign(date=dt.date(2000, 1, 1), death=dt.date(9999, 12, 31), end=dt.date(2004, 1, 1))
    assert ms.histories_from_dates(convert(people))["time"].round(2).tolist() == [50, 54]


def test_work_grows_in_step_with_the_columns(tmp_path, monkeypatch):
    """Counts the two steps that once went through every column for each column."""
    calls = []
    loose, only = cells.loose, values._Readings.only
    monkeypatch.setattr(cells, "loose", lambda name: calls.append(1) or loose(name))
    monkeypatch.setattr(values._Readings, "only", lambda *given: calls.append(1) or only(*given))

    def work(n_columns):
        names = [f"q{number}" for number in range(n_columns)]
        VISITS.join(pd.DataFrame(1, VISITS.index, names)).to_csv(tmp_path / "wide.csv", index=False)
        calls.clear()
        ms.read_histories(tmp_path / "wide.csv", covariates=[name.upper() for name in names])
        return len(calls)

    assert work(80) < 4.1 * work(20)
