"""Seeded random tables, saved in random ways, must come back as they were or be refused."""

import csv
import gzip
import io
import warnings

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import msscreen as ms

EVENTS = ["enrolled", "censored", "no_test", "negative", "screen_detected", "clinical", "clinical_by", "death"]
LABELS = ["Zürich", "a;b", "c, d", 'the "old" unit', "x|y", "東京", "None"]


def pick(rng, options):
    return options[rng.integers(len(options))]


def random_table(rng):
    n = rng.integers(1, 25)
    return pd.DataFrame(
        {
            "id": [f"{each:05}" for each in rng.integers(1, 9, n)],
            "time": rng.uniform(0, 90, n).round(pick(rng, [1, 3, 15])),
            "event": rng.choice(EVENTS, n).tolist(),
            "dose_mg": np.where(rng.random(n) < 0.2, np.nan, rng.integers(-5000, 5000, n) + pick(rng, [0.5, 0.125])),
            "children": rng.integers(0, 2000, n),
            "centre": rng.choice(LABELS, n).tolist(),
        }
    )


def respell(rng, word):
    return pick(rng, [str.upper, str.title, str.lower])(word).replace("_", pick(rng, "_- "))


def save_untidily(rng, table):
    """The bytes of a file, and its decimal mark."""
    separator, mark, blank = pick(rng, ",;\t|"), pick(rng, ".,"), pick(rng, ["", "NA", ".", "#N/A"])
    columns = rng.permutation(list(table)).tolist()

    def written(name, value):
        if isinstance(value, float):
            value = blank if np.isnan(value) else repr(value).replace(".", mark)
        value = respell(rng, value) if name == "event" else value
        return f"{pick(rng, ['', ' '])}{value}{pick(rng, ['', '  '])}"

    rows = [[respell(rng, name) for name in columns]]
    rows += [[written(name, row[name]) for name in columns] for row in table.to_dict("records")]
    if rng.random() < 0.4:
        rows = [[str(number) if number else "", *row] for number, row in enumerate(rows)]
    if rng.random() < 0.3:
        rows = [[*row, ""] for row in rows]
    for _ in range(rng.integers(3)):
        rows.insert(rng.integers(len(rows) + 1), [""] * rng.integers(10))
    if rng.random() < 0.4:
        rows = [["Visits; by id, time and event"], ["Exported", "2004"], *rows]
    out, quoting = io.StringIO(), pick(rng, [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    csv.writer(out, delimiter=separator, quoting=quoting, lineterminator=pick(rng, ["\n", "\r\n", "\r"])).writerows(
        rows
    )
    raw = out.getvalue().encode(pick(rng, ["utf-8", "utf-8-sig", "utf-16"]))
    return raw, mark


@pytest.mark.parametrize("seed", range(80))
def test_any_mix_of_habits_gives_the_table_back(tmp_path, seed):
    rng, path = np.random.default_rng(seed), tmp_path / "export.txt"
    table = random_table(rng)
    raw, mark = save_untidily(rng, table)
    if rng.random() < 0.3:
        path = tmp_path / "export.txt.gz"
        raw = gzip.compress(raw)
    path.write_bytes(raw)
    try:
        found = ms.read_histories(path)
    except ValueError as error:
        assert "could be read in two ways" in str(error)
        found = ms.read_histories(path, decimal=mark)
    assert_frame_equal(found[list(table)], table, check_exact=True)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "dta"])
def test_every_format_gives_the_table_back(tmp_path, suffix, seed):
    table, path = random_table(np.random.default_rng(seed)), tmp_path / f"export.{suffix}"
    if suffix == "dta":
        table.to_stata(path, write_index=False, version=118)
    else:
        (table.to_excel if suffix == "xlsx" else table.to_parquet)(path)
    # Excel keeps 15 digits.
    assert_frame_equal(ms.read_histories(path), table, rtol=1e-14, atol=0)


@pytest.mark.parametrize("seed", range(80))
def test_one_slip_of_the_keyboard_is_refused_or_spoils_one_cell(tmp_path, seed):
    rng, path = np.random.default_rng(seed), tmp_path / "export.csv"
    table = random_table(rng).assign(centre="north")
    text = table.to_csv(index=False, lineterminator="\n")
    place = rng.integers(text.index("\n") + 1, len(text))
    path.write_text(
        text[:place] + pick(rng, ["", ",", '"', "\n", ";", " ", "x", "."]) + text[place + rng.integers(2) :]
    )
    try:
        with warnings.catch_warnings(action="ignore", category=ms.DataWarning):
            found = ms.read_histories(path, text=["centre"])
    except ValueError as error:
        assert "export.csv" in str(error)
        return
    assert found.shape == table.shape
    assert ((found != table) & (found.notna() | table.notna())).to_numpy().sum() <= 1
