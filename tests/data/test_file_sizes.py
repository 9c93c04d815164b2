"""Files past a limit, or past the memory that is free."""

import bz2
import gzip
import lzma
import subprocess
import sys
import zipfile

import pandas as pd
import pyreadstat
import pytest

import msscreen as ms
from msscreen.data.files import sizes

VISITS = pd.DataFrame({"id": range(400), "time": 50.0, "event": "negative"})
CSV = VISITS.to_csv(index=False).encode()
R_START = b"X\n\x00\x00\x00\x03"


def zipped(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("visits.csv", CSV)


PACKED = {
    "a.csv.gz": lambda path: path.write_bytes(gzip.compress(CSV)),
    "a.csv.bz2": lambda path: path.write_bytes(bz2.compress(CSV)),
    "a.csv.xz": lambda path: path.write_bytes(lzma.compress(CSV)),
    "a.zip": zipped,
    "a.xlsx": lambda path: VISITS.to_excel(path, index=False),
    "a.parquet": VISITS.to_parquet,
    "a.feather": VISITS.to_feather,
}
PACKED_BY_R = {
    "gzip.rds": lambda path: path.write_bytes(gzip.compress(R_START + CSV)),
    "bzip2.rds": lambda path: path.write_bytes(bz2.compress(R_START + CSV)),
    "xz.rds": lambda path: path.write_bytes(lzma.compress(R_START + CSV)),
    "twice.rds.gz": lambda path: path.write_bytes(gzip.compress(gzip.compress(R_START + CSV))),
}
TABLES = PACKED | {"a.zsav": lambda path: pyreadstat.write_sav(VISITS, path, compress=True)}


@pytest.mark.parametrize("name", PACKED | PACKED_BY_R)
def test_what_unpacks_past_the_limit_is_refused(tmp_path, monkeypatch, name):
    (PACKED | PACKED_BY_R)[name](tmp_path / name)
    monkeypatch.setattr(sizes, "MOST_UNPACKED_BYTES", 5000)
    with pytest.raises(ValueError, match=f"^'{name}' unpacks to more than the limit of 5,000 bytes"):
        ms.read_histories(tmp_path / name)


def test_a_file_that_is_not_packed_has_no_limit_on_its_bytes(tmp_path, monkeypatch):
    (tmp_path / "a.csv").write_bytes(CSV)
    monkeypatch.setattr(sizes, "MOST_UNPACKED_BYTES", 5000)
    assert len(ms.read_histories(tmp_path / "a.csv")) == 400


@pytest.mark.parametrize("name", TABLES)
def test_too_many_cells_are_refused(tmp_path, monkeypatch, name):
    TABLES[name](tmp_path / name)
    monkeypatch.setattr(sizes, "MOST_CELLS", 1000)
    with pytest.raises(ValueError, match=f"'{name}' has more than the limit of 1,000 cells"):
        ms.read_histories(tmp_path / name)


UNDER_A_CAP = """
import resource, sys
import fsspec, msscreen

with open("/proc/self/status") as status:
    kilobytes = next(int(line.split()[1]) for line in status if line.startswith("VmSize"))
resource.setrlimit(resource.RLIMIT_AS, (1000 * kilobytes + 150_000_000, -1))
msscreen.read_histories(sys.argv[1])
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_running_out_of_memory_names_the_file(tmp_path):
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(CSV * 1000) * 60)
    ended = subprocess.run([sys.executable, "-c", UNDER_A_CAP, tmp_path / "a.csv.gz"], capture_output=True, text=True)
    assert "ValueError: 'a.csv.gz' is too large for the memory that is free" in ended.stderr
