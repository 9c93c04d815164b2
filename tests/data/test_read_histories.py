"""A file as people save it gives the same table as a clean one, or a message that names the cause."""

import gzip
import sys

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import msscreen as ms

CLEAN = """\
id,time,event,bmi,home_town
007,50.0,negative,22.5,Montréal
007,51.25,screen_detected,23.0,Montréal
012,55.125,enrolled,,Québec
012,56.5,clinical,31.75,Québec
"""
EXPECTED = pd.DataFrame(
    {
        "id": ["007", "007", "012", "012"],
        "time": [50.0, 51.25, 55.125, 56.5],
        "event": ["negative", "screen_detected", "enrolled", "clinical"],
        "bmi": [22.5, 23.0, np.nan, 31.75],
        "home_town": ["Montréal", "Montréal", "Québec", "Québec"],
    }
)
HEADER, *ROWS = CLEAN.splitlines()


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "visits.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return ms.read_histories(path, **options)

    return read


def with_column(*values, separator=";"):
    rows = [separator.join([str(number), "50", "negative", value]) for number, value in enumerate(values)]
    return "\n".join([separator.join(["id", "time", "event", "x"]), *rows])


SAME = {
    "clean": CLEAN,
    **{codec: CLEAN.encode(codec) for codec in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "decimal comma": CLEAN.replace(",", ";").replace(".", ","),
    "aligned with spaces": CLEAN.replace(",,", ",NA,").replace(",", "   "),
    "title": f'Visits, by id and time\n"Exported; 2004"\n\n{CLEAN}',
    "excel's separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "empty rows": "\n".join([HEADER, "", ROWS[0], "  ", ",,,,,,,", *ROWS[1:], ",,", ""]),
    "empty rows of full width": "\n".join([HEADER, ",,,,", *ROWS[:2], " , ,,,", *ROWS[2:]]),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators but for the header": HEADER + "\n" + "".join(f"{row},\n" for row in ROWS),
    "pandas index": EXPECTED.to_csv(),
    "pandas index twice": EXPECTED.reset_index(names="Unnamed: 0").to_csv(),
    "pandas index after a merge": EXPECTED.assign(**{"Unnamed: 0": range(4)}).to_csv(index=False),
    "r row names": "\n".join([HEADER, *(f'"{number}",{row}' for number, row in enumerate(ROWS))]),
    "stray spaces": CLEAN.replace(",", " ,\u00a0"),
    "spelling": CLEAN.replace(HEADER, 'ID,Time ,EVENT,BMI,"Home\nTown"').replace("screen_det", "Screen-det"),
    "accents stored apart": CLEAN.replace("é", "e\u0301", 1),
    "full-width": CLEAN.replace("51.25", "\uff15\uff11.25").replace("clinical", "\uff43linical."),
    "padding": CLEAN.replace("Québec", "Québec\x00\x00") + "\x1a",
    "spreadsheet error": CLEAN.replace(",,", ",#N/A,"),
}


@pytest.mark.parametrize("form", SAME)
def test_a_saved_form_gives_the_clean_table(read, form):
    assert_frame_equal(read(SAME[form]), EXPECTED, check_exact=True)


REFUSED = {
    "is empty|no rows": "",
    "no rows of data": HEADER,
    "has no rows of data. Export": HEADER + "\n  \n,,,,\n",
    "no column 'time'. Name yours with time=. Did you mean 'times'": CLEAN.replace("time", "times"),
    "2 columns called 'time'": CLEAN.replace("bmi", "time"),
    "second column called 'bmi'": CLEAN.replace("home_town", "BMI"),
    "row 3: 5 fields expected, 6 found": CLEAN.replace("51.25", "51,25"),
    "row 5: 5 fields expected, 3 found": CLEAN[: CLEAN.index(",31.75")],
    "stands under no header": "id,time,event\n1,50,5,negative\n2,51,5,negative\n",
    "seems to hold whole rows": CLEAN.replace("Montréal", '"'),
    "stray quotation mark": CLEAN.replace("31.75,", '31.75,"'),
    "row 6: '' gives no event": CLEAN + "Total,212.875,,77.25,\n",
    "row 2: 'NA' gives no id": CLEAN.replace("007", "NA", 1),
    "row 3: '' gives no time": CLEAN.replace("51.25", ""),
    "row 3: '2004-03-01' is not a number.*histories_from_dates": CLEAN.replace("51.25", "2004-03-01"),
    "row 3: '51.25¹' is not a number": CLEAN.replace("51.25", "51.25¹"),
    "row 3: '1,234 567' is not a number": with_column("5", "1,234 567"),
    "row 5: 'about 32' is not a number.*text=": CLEAN.replace("31.75", "about 32"),
    "row 5: 'positive' is not known.*codes=": CLEAN.replace("clinical", "positive"),
    "'1.23457E\\+11' is an id that may have lost digits": CLEAN.replace("012", "1.23457E+11"),
    "line 2.*encoding=": CLEAN.replace("Montréal", "Šťáhlavy").encode("cp1250"),
    "not a CSV, TSV": b"\x00\x00\x00\x00\x01\x02\xc2\xea",
    "cannot be read as an Excel": b"PK\x03\x04 cut short",
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_faulty_file_is_named(read, message):
    with pytest.raises(ValueError, match=message):
        read(REFUSED[message])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"codes": {0: "negatve"}}, "Did you mean 'negative'"),
        ({"codes": {}, "states": [1]}, "only one"),
        ({"covariates": ["bmj"]}, "Did you mean 'bmi'"),
        ({"text": ["bmj"]}, "Did you mean 'bmi'"),
        ({"time": "bmi"}, "second column called 'time'"),
        ({"subject": "time"}, "three different columns"),
        ({"sheet": 1}, "not an Excel workbook"),
        ({"encoding": "klingon"}, "not known"),
        ({"decimal": ","}, "does not agree with decimal=','"),
    ],
)
def test_a_faulty_option_is_named(read, options, message):
    with pytest.raises(ValueError, match=message):
        read(CLEAN, **options)


def test_a_code_page_is_taken_from_the_option_or_announced(read):
    with pytest.warns(ms.DataWarning, match="Windows-1252.*Montréal.*line 2"):
        assert_frame_equal(read(CLEAN.encode("cp1252")), EXPECTED)
    assert read(CLEAN.replace("é", "ж").encode("cp1251"), encoding="cp1251")["home_town"][0] == "Montrжal"
    assert_frame_equal(read(CLEAN.encode("utf-8-sig"), encoding="cp1251"), EXPECTED)
    with pytest.warns(ms.DataWarning, match="Ìîñêâà.*line 2.*encoding="):
        read(CLEAN.replace("Montréal", "Москва").encode("cp1251", "ignore"))
    with pytest.raises(ValueError, match=r"line 2.*is UTF-8 text, but other parts"):
        read(CLEAN.encode().replace("Québec".encode(), "Québec".encode("cp1252"), 1))


@pytest.mark.parametrize("n_plain_rows", [1, 2000])
@pytest.mark.parametrize("label", ["Umeå", "Muñoz", "Tromsø", "città", "m²", "œuvre"])
def test_one_accent_is_western_wherever_it_stands(read, label, n_plain_rows):
    with pytest.warns(ms.DataWarning, match="Windows-1252"):
        table = read(with_column(*["Lund"] * n_plain_rows, label).encode("cp1252"))
    assert table["x"].iloc[-1] == label


@pytest.mark.parametrize("label", ["ER+PR-", "+AGkAZA-", "~{ab~}"])
def test_ascii_is_never_taken_for_an_escaped_encoding(read, label):
    assert read(with_column(label))["x"].tolist() == [label]


def test_a_compressed_file_that_was_cut_short_is_named(tmp_path):
    path = tmp_path / "visits.csv.gz"
    path.write_bytes(gzip.compress(CLEAN.encode())[:-20])
    with pytest.raises(ValueError, match=r"'visits\.csv\.gz' cannot be read as a compressed"):
        ms.read_histories(path)


@pytest.mark.parametrize(
    ("cells", "options", "numbers"),
    [
        (["1.234", "2.5"], {}, [1.234, 2.5]),
        (["1,234", "0,125"], {}, [1.234, 0.125]),
        (["1.234", "1.234,5"], {}, [1234, 1234.5]),
        (["1,234", "1,234,567"], {}, [1234, 1234567]),
        (["1\u202f234,5", "\u22122,5e-1"], {}, [1234.5, -0.25]),
        (["1.234", "7"], {"decimal": "."}, [1.234, 7]),
        (["1.234", "7"], {"decimal": ","}, [1234, 7]),
        (["022.5", "045"], {}, [22.5, 45]),
        (["TRUE", "false"], {}, [True, False]),
        (["1", "2a"], {"text": ["X"]}, ["1", "2a"]),
        (["None", "mild"], {}, ["None", "mild"]),
    ],
)
def test_a_column_that_has_one_reading(read, cells, options, numbers):
    assert read(with_column(*cells), **options)["x"].tolist() == numbers


@pytest.mark.parametrize("cells", [["1.234", "7"], ["1,234", "7"], ["1.234", "2,5"], ["1,234", "2.5"]])
def test_a_number_with_two_readings_is_never_guessed(read, cells):
    with pytest.raises(ValueError, match=rf"row 2: '{cells[0]}' could be read in two ways.*decimal="):
        read(with_column(*cells))


def test_other_columns_can_show_a_decimal_mark_but_not_a_thousands_mark(read):
    assert read("id;time;event;x\n1;50,5;negative;1,234")["x"][0] == 1.234
    assert read(with_column("1.234", separator=","))["x"][0] == 1.234
    with pytest.raises(ValueError, match="two ways"):
        read("id;time;event;x\n1;50,5;negative;1.234")
    with pytest.raises(ValueError, match="'2,5' does not agree"):
        read(with_column("1.5", "2,5"))


@pytest.mark.parametrize(
    ("content", "message", "column", "values"),
    [
        (with_column("Yes", "yes"), "'Yes', 'yes' were kept apart", "x", ["Yes", "yes"]),
        (with_column("5%", "12,5 %"), "holds percentages", "x", ["5%", "12,5 %"]),
        (with_column("01", "12"), "leading zeros", "x", ["01", "12"]),
        ("id,time,event\n007,1,negative\n7,2,death", "'007', '7' differ only", "id", ["007", "7"]),
        (",id,time,event\nfirst,1,1,negative", "no name and was left out", "id", [1]),
    ],
)
def test_a_doubtful_reading_is_announced(read, content, message, column, values):
    with pytest.warns(ms.DataWarning, match=message):
        assert read(content)[column].tolist() == values


@pytest.mark.parametrize(
    ("written", "ids"),
    [
        (["1", "20"], [1, 20]),
        (["1.0", "20.0"], [1, 20]),
        (["12", "\uff11\uff12"], [12, 12]),
        (["1.0", "1.1", "1.10"], ["1.0", "1.1", "1.10"]),
        (["9" * 20, "9" * 19 + "8"], ["9" * 20, "9" * 19 + "8"]),
    ],
)
def test_ids_become_integers_only_when_that_loses_nothing(read, written, ids):
    assert read("id,time,event\n" + "".join(f"{each},1,negative\n" for each in written))["id"].tolist() == ids


def test_own_columns_and_codes(read):
    content = "Woman No;Age;Status;BMI;note\nA;50;0;20;x\nA;51;1,0;21;y\nB;50;-1;22;z\nC;50;+;23;z\nD;50;Death;24;z"
    codes = {0: "negative", "1": "clinical", -1: "censored", "+": "screen_detected"}
    table = read(content, subject="woman_no", time="age", event="status", codes=codes, covariates=["BMI", "age"])
    assert list(table) == ["id", "time", "event", "BMI", "age"]
    assert table["event"].tolist() == ["negative", "clinical", "censored", "screen_detected", "death"]


def test_codes_that_differ_only_in_case_stay_apart(read):
    codes = {"cd": "clinical", "CD": "death"}
    assert read("id,time,event\n1,1,CD\n2,1,cd", codes=codes)["event"].tolist() == ["death", "clinical"]
    with pytest.raises(ValueError, match="'Cd' is not known"):
        read("id,time,event\n1,1,Cd", codes=codes)


def test_states_of_a_general_model(read):
    table = read("id,time,state\n1,0,1\n1,1,2.0\n1,2,99", event="state", states=[1, 2, 99])
    assert_frame_equal(table, pd.DataFrame({"id": 1, "time": [0.0, 1, 2], "event": [1, 2, 99]}))


def test_excel_table_is_found_among_sheets(tmp_path):
    path = tmp_path / "visits.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["id", "time"]}).to_excel(book, sheet_name="Notes")
        EXPECTED.assign(time=[50, "51,25", 55.125, 56.5]).to_excel(book, sheet_name="A", startrow=3, startcol=2)
    assert_frame_equal(ms.read_histories(path), EXPECTED)
    with pd.ExcelWriter(path, mode="a") as book:
        EXPECTED[:2].to_excel(book, sheet_name="B")
    with pytest.raises(ValueError, match=r"sheets 'A', 'B'.*sheet="):
        ms.read_histories(path)
    assert len(ms.read_histories(path, sheet="B")) == len(ms.read_histories(path, sheet=2)) == 2


def test_damage_done_by_excel_is_noticed(tmp_path, read):
    EXPECTED.assign(bmi=[*pd.to_datetime(["2004-05-22", "2004-01-23", "2004-02-24"]), 33]).to_excel(tmp_path / "a.xlsx")
    with pytest.raises(ValueError, match=r"column 'bmi', row 2.*is not a number"):
        ms.read_histories(tmp_path / "a.xlsx")
    with pytest.raises(ValueError, match=r"ends at row 65,536.*pass the DataFrame"):
        read("id,time,event\n" + "1,50,negative\n" * 65535)


def test_parquet_keeps_its_types_and_gives_up_its_index(tmp_path):
    stated = EXPECTED.assign(stage=["1", "2", "1", "2"], density=pd.Categorical(list("abab"), categories=["b", "a"]))
    stated.set_index("id").to_parquet(tmp_path / "visits.parquet")
    assert_frame_equal(ms.read_histories(tmp_path / "visits.parquet"), stated)


def test_stata_labels_and_single_precision(tmp_path):
    path, times = tmp_path / "visits.dta", [50.1, 51.2, 55.3, 56.4]
    stored = EXPECTED.assign(time=np.float32(times), event=EXPECTED["event"].astype("category"))
    stored.to_stata(path, write_index=False, version=118)
    assert_frame_equal(ms.read_histories(path), EXPECTED.assign(time=times), check_exact=True)
    stored.assign(id=np.float32([1, 2, 3, 2**24 + 1])).to_stata(path, write_index=False)
    with pytest.raises(ValueError, match=r"row 4.*lost digits"):
        ms.read_histories(path)


@pytest.mark.parametrize(
    ("start", "package"), [(b"PK\x03\x04", "openpyxl"), (b"\xd0\xcf\x11\xe0", "xlrd"), (b"PAR1", "pyarrow")]
)
def test_an_absent_package_is_named(read, monkeypatch, start, package):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=f"needs {package}. Run: pip install {package}"):
        read(start)
