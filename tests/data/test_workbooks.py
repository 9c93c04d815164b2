"""Workbooks with stray cells, formulas and errors, and kinds that cannot be read."""

import datetime as dt
import zipfile
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import msscreen as ms

ROWS = [["id", "time", "event", "dose"], [1, 61.5, "negative", 3], [2, 62, "negative", 4]]


@pytest.fixture
def saved(tmp_path):
    """Saves the rows with these cells changed, and then these bytes replaced in its parts."""

    def save(cells, replaced=(), rows=ROWS):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        for place, value in cells.items():
            book.active[place] = value
        path = tmp_path / "book.xlsx"
        book.save(path)
        with zipfile.ZipFile(path) as archive:
            parts = {name: archive.read(name).replace(b"<v />", b"<v></v>") for name in archive.namelist()}
        for old, new in replaced:
            assert any(old in part for part in parts.values())
            parts = {name: part.replace(old, new) for name, part in parts.items()}
        with zipfile.ZipFile(path, "w") as archive:
            for name, part in parts.items():
                archive.writestr(name, part)
        return path

    return save


@pytest.mark.parametrize("place", ["XFD1048576", "XFD1", "A1048576", "XFD2"])
def test_a_far_space_changes_nothing(saved, place):
    assert ms.read_histories(saved({place: " "})).to_numpy().tolist() == ROWS[1:]


def test_a_far_word_is_left_out_and_one_that_may_have_slipped_is_refused(saved):
    with pytest.warns(ms.DataWarning, match="left out: 1 .the first in row 1048576, column 16384"):
        assert ms.read_histories(saved({"XFD1048576": "x"})).to_numpy().tolist() == ROWS[1:]
    with pytest.raises(ValueError, match="column 5, row 3: 'x' stands under no header"):
        ms.read_histories(saved({"E3": "x"}))
    with pytest.raises(ValueError, match="row 1048576: '' gives no id"):
        ms.read_histories(saved({"D1048576": 5}))


def test_an_old_workbook_with_a_far_space():
    visits = ms.read_histories(Path(__file__).parent / "saved_by_xlwt" / "stray.xls")
    assert visits.to_numpy().tolist() == [
        [1, 61.5, "negative", pd.Timestamp("2004-02-29"), True],
        [2, 62, "negative", pd.Timestamp("1999-12-31"), False],
    ]


AS_TEXT = (b'<c r="D2">', b'<c r="D2" t="str">')
UNCALCULATED = {"openpyxl": [], "XlsxWriter": [(b"<v></v>", b"<v>0</v>")], "openxlsx": [AS_TEXT, (b"<v></v>", b"")]}


@pytest.mark.parametrize("writer", UNCALCULATED)
def test_a_formula_with_no_value_stops_only_its_column(saved, writer):
    path = saved({"D2": "=1+2"}, UNCALCULATED[writer])
    with pytest.raises(ValueError, match=r"column 'dose' has a formula with no stored value in row 2 \(=1\+2\)"):
        ms.read_histories(path, covariates=["dose"])
    with pytest.warns(ms.DataWarning, match="'dose' was left out"):
        assert list(ms.read_histories(path)) == ["id", "time", "event"]
    assert len(ms.read_histories(path, covariates=[], missing_values=[99])) == 2


def test_a_formula_gives_its_stored_value(saved):
    def doses(*replaced):
        return ms.read_histories(saved({"D2": "=E9"}, replaced))["dose"].fillna(-1).tolist()

    assert doses((b"<v></v>", b"<v>7</v>")) == [7, 4]
    assert doses((b"<v></v>", b"<v>0</v>"), (b' fullCalcOnLoad="1"', b"")) == [0, 4]
    assert doses(AS_TEXT) == [-1, 4]


def test_a_death_is_not_lost_to_a_formula_or_an_error(saved):
    header = ["id", "birth", "date", "diagnosis", "mode", "end", "death"]
    rows = [header, [1, dt.date(1940, 5, 5), dt.date(2001, 2, 3), None, None, dt.date(2004, 6, 6)]]
    with pytest.raises(ValueError, match="column 'death' has a formula with no stored value"):
        ms.histories_from_dates(saved({"G2": "=C2+400"}, rows=rows))
    with pytest.warns(ms.DataWarning, match="column 'death' has 1 spreadsheet errors, such as '#REF!'"):
        ms.histories_from_dates(saved({"G2": "#REF!"}, rows=rows))


@pytest.mark.filterwarnings("ignore:File contains an invalid specification")
def test_kinds_that_no_library_here_reads_are_named(saved, tmp_path):
    strict = (b"schemas.openxmlformats.org/spreadsheetml/2006/main", b"purl.oclc.org/ooxml/spreadsheetml/main")
    links = (
        b'xmlns:r="http://schemas.openxmlformats.org/officeDocument/2006/relationships"',
        b'xmlns:r="http://purl.oclc.org/ooxml/officeDocument/relationships"',
    )
    with pytest.raises(ValueError, match=r"'book.xlsx' .*Strict Open XML\. Save it as"):
        ms.read_histories(saved({}, [strict, links]))
    for part, kind in (("xl/workbook.bin", "xlsb"), ("content.xml", "ods")):
        with zipfile.ZipFile(tmp_path / "book", "w") as archive:
            archive.writestr(part, "")
        with pytest.raises(ValueError, match=rf"\.{kind}\), which cannot be read\. Save it as"):
            ms.read_histories(tmp_path / "book")
