"""What typed files can hold besides plain numbers and ASCII: long integers, decimals, lists, code pages."""

import datetime as dt
from decimal import Decimal
from pathlib import Path

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pyreadstat
import pytest

import msscreen as ms

R_FILES = Path(__file__).parent / "saved_by_r"
VISITS = {"id": [3, 2, 1], "time": [61.0, 62.0, 63.0], "event": ["negative"] * 3}
A, B, C = 2**60 + 1, 2**60 + 2, 2**60 + 3


def listed(column):
    return [None if pd.isna(each) else each for each in column.astype(object)]


@pytest.fixture(params=["parquet", "feather", "arrow", "polars"])
def stored(request, tmp_path):
    """Gives these columns as a file or a table in memory."""

    def store(columns):
        table = pa.table(columns)
        if request.param in ("arrow", "polars"):
            return table if request.param == "arrow" else pl.from_arrow(table)
        write = pq.write_table if request.param == "parquet" else pyarrow.feather.write_feather
        write(table, tmp_path / "table")
        return tmp_path / "table"

    return store


def decimals(values, places=10):
    return pa.array([None if each is None else Decimal(each) for each in values], pa.decimal128(38, places))


@pytest.mark.parametrize("families", [[A, B, C], [A, None, B], [-A, -B, None], [2**63 + 1, None, 2**63 + 2]])
def test_long_integers_keep_their_digits(stored, families, tmp_path):
    column = pa.array(families, pa.uint64() if families[0] > 2**63 else pa.int64())
    assert listed(ms.read_histories(stored(VISITS | {"family": column}))["family"]) == families
    pd.DataFrame(VISITS).assign(family=pd.Series(families, dtype=object)).to_csv(tmp_path / "a.csv", index=False)
    assert listed(ms.read_histories(tmp_path / "a.csv")["family"]) == families


@pytest.mark.parametrize("mark", ",. '")
def test_long_integers_with_their_thousands_marked(tmp_path, mark):
    families = [f"{each:,}".replace(",", mark) for each in (A, B, C)]
    pd.DataFrame(VISITS).astype({"time": int}).assign(family=families).to_csv(tmp_path / "a", sep=";", index=False)
    assert ms.read_histories(tmp_path / "a")["family"].tolist() == [A, B, C]


def test_long_integers_survive_a_code_for_missing(stored):
    visits = ms.read_histories(stored(VISITS | {"family": [A, -9, B]}), missing_values=[-9])
    assert listed(visits["family"]) == [A, None, B]


def test_integers_past_64_bits_are_text_and_long_doubles_are_pointed_out(tmp_path):
    pq.write_table(pa.table(VISITS | {"family": decimals([10**25, None, 10**25 + 1])}), tmp_path / "a")
    assert listed(ms.read_histories(tmp_path / "a")["family"]) == [str(10**25), None, str(10**25 + 1)]
    pd.DataFrame(VISITS).assign(family=float(A)).to_stata(tmp_path / "a", write_index=False)
    with pytest.warns(ms.DataWarning, match="'family' has numbers so long that they may have lost digits"):
        ms.read_histories(tmp_path / "a")


@pytest.mark.filterwarnings("ignore::msscreen.DataWarning")
def test_long_integers_survive_the_rows_that_lack_them():
    people = pd.DataFrame({"id": [1, 2], "age": 60.5, "end": 900, "s1": 10, "s2": [400, None], "r1": A, "r2": B})
    cancers = pd.DataFrame({"id": [1], "diagnosis": 700, "mode": "clinical", "specimen": C})
    rounds = {"screen": ["s1", "s2"], "screen_covariates": {"reader": ["r1", "r2"]}}
    rows = ms.histories_from_dates(people, cancers=cancers, unit="days", entry_age="age", death=None, **rounds)
    assert listed(rows["reader"]) == [None, A, B, B, None, A, A]
    assert listed(rows["specimen"]) == [C] * 4 + [None] * 3


def test_decimals_are_the_numbers_that_they_equal(stored):
    columns = {
        "id": [A, B, C],
        "time": ["61.25", 62, 63],
        "event": [0, 1, 1],
        "figo": [None, 2, 99],
        "kg": ["0.5", 99, 2],
    }
    visits = ms.read_histories(
        stored({name: decimals(values) for name, values in columns.items()}),
        codes={0: "negative", 1: "clinical"},
        stage="figo",
        missing_values=[99],
    )
    assert [listed(visits[name]) for name in columns] == [
        [A, B, C],
        [61.25, 62, 63],
        ["negative", "clinical", "clinical"],
        [None, 2, None],
        [0.5, None, 2],
    ]


def test_decimals_as_dates_and_modes(stored):
    columns = {"id": 1, "birth": 19400101, "date": 20000101, "diagnosis": 20020101, "mode": 2, "end": 20040101}
    people = stored({name: decimals([value]) for name, value in columns.items()})
    rows = ms.histories_from_dates(people, death=None, mode_codes={2: "clinical"})
    assert rows.round(2).to_numpy().tolist() == [[1, 60, "negative"], [1, 62, "clinical"]]


def test_far_dates_in_parquet(tmp_path):
    times = [dt.datetime(9999, 12, 31), dt.datetime(1, 1, 1), dt.datetime(2004, 2, 29, 12)]
    table = pa.table(VISITS | {"until": times, "endless": pa.array([2**31 - 1] * 3, pa.date32())})
    pq.write_table(table, tmp_path / "a", use_deprecated_int96_timestamps=True)
    assert ms.read_histories(tmp_path / "a", covariates=["until"])["until"].to_numpy().tolist() == times


def test_parquet_keeps_what_pandas_stored(tmp_path):
    visits = pd.DataFrame(VISITS).assign(month=pd.Period("2004-02"), arm=pd.Categorical(list("bab"), ["b", "a"]))
    visits.set_index("id").to_parquet(tmp_path / "a", row_group_size=2)
    pd.testing.assert_frame_equal(ms.read_histories(tmp_path / "a"), visits)
    visits.drop(columns="id").set_axis(pd.RangeIndex(3, 0, -1, name="id")).to_parquet(tmp_path / "a")
    pd.testing.assert_frame_equal(ms.read_histories(tmp_path / "a"), visits)
    visits.set_axis(list("xyz")).to_parquet(tmp_path / "a")
    pd.testing.assert_frame_equal(ms.read_histories(tmp_path / "a"), visits)


def test_a_type_that_pandas_lacks_stops_only_its_column(tmp_path):
    pq.write_table(pa.table(VISITS | {"at": pa.array([1] * 3, pa.timestamp("s", "No/Where"))}), tmp_path / "a")
    with pytest.warns(ms.DataWarning, match="'at' was left out, as it has the type timestamp"):
        assert ms.read_histories(tmp_path / "a").to_dict("list") == VISITS


def test_lists_stop_only_their_column(stored):
    source = stored({"doses": [[1], [], [2, 3]]} | VISITS)
    assert ms.read_histories(source, covariates=[], missing_values=[99]).to_dict("list") == VISITS
    with pytest.raises(ValueError, match="column 'doses' holds lists"):
        ms.read_histories(source, covariates=["doses"])


@pytest.mark.parametrize("write", [pq.write_table, pyarrow.feather.write_feather])
def test_lists_and_repeated_names_stop_only_their_columns(tmp_path, write):
    table = pa.table({"doses": [[1], [], [2, 3]], "home": [{"zip": 1}] * 3} | VISITS)
    write(table, tmp_path / "a")
    with pytest.warns(ms.DataWarning, match="'doses' was left out.*'home' was left out"):
        assert ms.read_histories(tmp_path / "a", missing_values=[99]).to_dict("list") == VISITS
    write(table.append_column("x", [[1, 2, 3]]).append_column("x", [[4, 5, 6]]), tmp_path / "a")
    assert ms.read_histories(tmp_path / "a", covariates=[], missing_values=[99]).to_dict("list") == VISITS


WRITERS = {
    "stata 12": lambda frame, path: frame.to_stata(path, version=114, write_index=False),
    "stata 13": lambda frame, path: frame.to_stata(path, version=117, write_index=False),
    "transport": pyreadstat.write_xport,
    "stata 14": lambda frame, path: frame.to_stata(path, version=118, write_index=False),
    "spss": pyreadstat.write_sav,
}


def with_town(path, kind, town):
    """A file whose column of towns holds these bytes."""
    stand_in = "#" * len(town)
    WRITERS[kind](pd.DataFrame(VISITS).assign(town=stand_in), path)
    path.write_bytes(path.read_bytes().replace(stand_in.encode(), town))
    return path


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize(
    ("town", "encoding"), [("Plzeň", "cp1250"), ("Malmö", "latin-1"), ("Malmö", "mac_roman"), ("서울시", "euc_kr")]
)
def test_any_of_python_s_encodings_is_taken(tmp_path, kind, town, encoding):
    path = with_town(tmp_path / "a", kind, town.encode(encoding))
    assert ms.read_histories(path, encoding=encoding)["town"].tolist() == [town] * 3


@pytest.mark.parametrize("kind", ["stata 12", "stata 13", "transport"])
def test_a_file_that_states_no_encoding_is_read_as_a_csv_is(tmp_path, kind):
    assert ms.read_histories(with_town(tmp_path / "a", kind, "Plzeň".encode()))["town"][0] == "Plzeň"
    with pytest.warns(ms.DataWarning, match="read as Windows-1252, which gives 'Malmö'"):
        assert ms.read_histories(with_town(tmp_path / "a", kind, b"Malm\xf6"))["town"][0] == "Malmö"


@pytest.mark.parametrize("kind", ["stata 14", "spss"])
def test_a_unicode_file_ignores_an_encoding_meant_for_another(tmp_path, kind):
    path = with_town(tmp_path / "a", kind, "Plzeň".encode())
    assert ms.read_histories(path, encoding="cp1250")["town"][0] == "Plzeň"


@pytest.mark.parametrize("kind", WRITERS)
def test_bad_text_stops_only_its_column(tmp_path, kind):
    path = with_town(tmp_path / "a", kind, b"Br\x81no")
    assert ms.read_histories(path, covariates=[]).to_dict("list") == VISITS
    with pytest.raises(ValueError, match=r"column 'town' has text that is not UTF-8.*encoding="):
        ms.read_histories(path, covariates=["town"])
    with pytest.raises(ValueError, match="encoding='czech' is not known"):
        ms.read_histories(path, encoding="czech")


def test_value_labels_and_headers_are_decoded(tmp_path):
    path = tmp_path / "a"
    pd.DataFrame(VISITS).assign(town=pd.Categorical(["PlzeQ"] * 3)).to_stata(path, version=117, write_index=False)
    path.write_bytes(path.read_bytes().replace(b"PlzeQ", b"Plze\xf2"))
    assert ms.read_histories(path, encoding="cp1250")["town"].tolist() == ["Plzeň"] * 3
    pyreadstat.write_sav(pd.DataFrame(VISITS | {"město": 1}), path, variable_value_labels={"město": {1: "Plzeň"}})
    assert ms.read_histories(path, encoding="cp1250")["město"].tolist() == ["Plzeň"] * 3


def test_stata_s_long_text_in_a_code_page_is_refused_with_the_remedy(tmp_path):
    path = tmp_path / "a"
    pd.DataFrame(VISITS).assign(town="MalmQ").to_stata(path, version=117, convert_strl=["town"], write_index=False)
    path.write_bytes(path.read_bytes().replace(b"MalmQ", b"Malm\xf6"))
    with pytest.raises(ValueError, match=r"not UTF-8.*unicode translate.*read_stata"):
        ms.read_histories(path)


@pytest.mark.parametrize(
    ("display", "value"),
    [
        *((own, 366) for own in ("DATESRC.", "DATE2X.", "YYQUEST8.", "DATETIMEOK.", "MMYYFLAG.")),
        *((day, pd.Timestamp("1961-01-01")) for day in ("DATE9.", "WEEKDATX29.", "E8601DA.", "NLDATE20.")),
        *((time, pd.Timestamp("1960-01-01 00:06:06")) for time in ("DATETIME20.3", "DTDATE9.", "NLDATM.")),
    ],
)
def test_only_sas_s_own_formats_make_dates(tmp_path, display, value):
    pyreadstat.write_xport(pd.DataFrame(VISITS).assign(x=366.0), tmp_path / "a", variable_format={"x": display})
    assert ms.read_histories(tmp_path / "a")["x"].tolist() == [value] * 3


@pytest.mark.parametrize("display", ["%tC", "%-tc"])
def test_stata_s_other_clocks(tmp_path, display):
    pyreadstat.write_dta(pd.DataFrame(VISITS).assign(x=9e7), tmp_path / "a", variable_format={"x": display})
    assert ms.read_histories(tmp_path / "a")["x"][0] == pd.Timestamp("1960-01-02 01:00")


R_COLUMNS = {
    "scaled": [-1, 0, 4],
    "hand": ["Left", "Right", None],
    "seen": [pd.Timestamp("1999-12-31 23:30"), None, pd.Timestamp("2004-02-29")],
    "ward": ["7", None, "100000"],
    "grade": ["low", None, "high"],
    "family": [A, None, B],
    "noted": [1.5, 2.5, 3.5],
}


@pytest.mark.parametrize("name", R_COLUMNS)
def test_r_columns_that_are_more_than_a_vector(name):
    assert listed(ms.read_histories(R_FILES / "odd.rds", covariates=[name])[name]) == R_COLUMNS[name]


@pytest.mark.parametrize(
    ("name", "problem"),
    [
        ("pair", "is a matrix"),
        ("words", "is a matrix"),
        ("doses", "is a list"),
        ("inner", "is a list"),
        ("town", "has text"),
    ],
)
def test_r_columns_that_are_refused_only_when_asked_for(name, problem):
    with pytest.raises(ValueError, match=f"column '{name}' {problem}.* In R, "):
        ms.read_histories(R_FILES / "odd.rds", covariates=[name])
    with pytest.warns(ms.DataWarning, match=f"'{name}' was left out"):
        assert list(ms.read_histories(R_FILES / "odd.rds")) == [*VISITS, *R_COLUMNS]


def test_r_text_in_a_code_page():
    assert ms.read_histories(R_FILES / "odd.rds", covariates=["town"], encoding="latin-1")["town"][1] == "Umeå"


def test_neither_of_two_r_columns_with_one_name_wins():
    with pytest.raises(ValueError, match="2 columns called 'dose'"):
        ms.read_histories(R_FILES / "twice.rds", covariates=["dose"])
    assert ms.read_histories(R_FILES / "twice.rds", covariates=[]).to_dict("list") == VISITS


def test_a_workspace_with_other_objects():
    visits = ms.read_histories(R_FILES / "session.rda")
    assert {name: listed(column) for name, column in visits.items()} == VISITS | {"ward": ["7", None, "100000"]}
    with pytest.raises(ValueError, match=r"'bytes.rda' .* only R can read.*saveRDS"):
        ms.read_histories(R_FILES / "bytes.rda")
