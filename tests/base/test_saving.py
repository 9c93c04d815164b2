"""What is saved opens whole: in a new process, without the data, and in every later release."""

import copy
import json
import os
import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fits import assert_limits_close, body_of, screening
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from saved import objects
from saved.make import answers

import msscreen as ms
from msscreen._storage import FORMAT_VERSION

SAVED = Path(__file__).parents[1] / "saved"
AT = {"x": 0.3, "region": "b", "time": 55.0}


@pytest.fixture(scope="module")
def rich(visits):
    def squashed(values):
        return np.tanh(values)

    named = visits.assign(id="patient-" + visits.id.astype(str), note="confidential")
    options = {"onset": "C(region, Sum) + cr(x, df=3, constraints='center')", "sensitivity": "squashed(x)"}
    model = ms.ScreeningModel.from_formula(
        "event ~ 1", named, subject="id", time="time", initial="healthy", baseline={"death": ms.Spline(2)}, **options
    )
    return model.fit(cov_type="cluster", cov_kwds={"groups": "clinic"})


@pytest.mark.parametrize("remove_data", [False, True])
@pytest.mark.slow
def test_a_new_process_answers_at(rich, tmp_path, remove_data):
    rich.save(tmp_path / "fit", remove_data=remove_data)
    code = f"""import msscreen as ms
res = ms.load("fit", trusted=True)
res.intensities({AT}).to_csv("rates.csv")
res.sensitivity({AT}).to_csv("sensitivity.csv")
print(res.summary())"""
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True)
    tables = [text[text.index("Log-likelihood:") : text.rindex("====")] for text in (done.stdout, str(rich.summary()))]
    assert tables[0] == tables[1]
    assert "no sign of misfit" in done.stdout
    for name, table in {"rates.csv": rich.intensities(AT), "sensitivity.csv": rich.sensitivity(AT)}.items():
        again = pd.read_csv(tmp_path / name, index_col=0)
        assert_allclose(again[["estimate", "se"]], table[["estimate", "se"]])
        assert_limits_close(again, table, 0.02 if remove_data else 1e-6)


@pytest.mark.slow
def test_a_scipy_function_imported_by_a_script_is_found_again(visits, tmp_path):
    visits[visits.id < 500].to_csv(tmp_path / "visits.csv")
    saving = """import multiprocessing  # which lists the script among the modules, as joblib does
from scipy.special import expit
import pandas as pd, msscreen as ms
options = dict(subject="id", time="time", initial="healthy", onset="expit(x)", sensitivity=ms.Fixed(0.75))
res = ms.ScreeningModel.from_formula("event ~ 1", pd.read_csv("visits.csv"), **options).fit()
res.save("fit")"""
    subprocess.run([sys.executable, "-c", saving], cwd=tmp_path, check=True)
    res = ms.load(tmp_path / "fit")
    assert res.intensities({"x": 0})["estimate"]["onset"] == pytest.approx(np.exp(res.params[:2] @ [1, 0.5]))


def test_pickles_and_copies_keep_the_data(rich, illness):
    for res in (rich, illness):
        for again in (pickle.loads(pickle.dumps(res)), copy.deepcopy(res)):
            assert_frame_equal(again.decode(), res.decode())
            assert again.model.loglike(res.params) == pytest.approx(res.llf)


@pytest.mark.slow
def test_remove_data_leaves_no_record(rich, visits, tmp_path):
    def contents(remove_data):
        rich.save(tmp_path / "fit", remove_data=remove_data)
        return body_of(tmp_path / "fit")

    traces = [b"patient-17", b"confidential", visits.time[visits.event == "clinical"].to_numpy()[5].tobytes()]
    assert all(trace in contents(False) for trace in traces)
    bare = contents(True)
    assert not any(trace in bare for trace in traces)
    loaded, few = ms.load(tmp_path / "fit", trusted=True), visits[visits.id < 5]
    assert_frame_equal(loaded.risk(5, few, method="wald"), rich.risk(5, few, method="wald"))
    assert_limits_close(loaded.risk(5, few), rich.risk(5, few), 0.04)
    for call in (loaded.decode, loaded.bootstrap, loaded.check_screens, loaded.model.fit):
        with pytest.raises(ValueError, match=r"which were removed.*remove_data=False"):
            call()
    assert len(rich.decode()) == len(visits)  # saving took nothing from the object in memory


def test_a_damaged_or_newer_file_is_refused(cnbss2, tmp_path):
    path = tmp_path / "fit"
    cnbss2.save(path)
    whole = path.read_bytes()
    for content, message in [
        (whole[:-9], "damaged"),
        (whole[:99] + bytes([whole[99] ^ 1]) + whole[100:], "damaged"),
        (b"", "damaged, or was not written by"),
        (whole.replace(b"format %d\n" % FORMAT_VERSION, b"format 99\n", 1), "format 99 by a newer msscreen"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            ms.load(path)


def test_a_failed_save_leaves_the_earlier_file(cnbss2, fit, tmp_path, monkeypatch):
    cnbss2.save(tmp_path / "fit")

    def full_disk(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        fit.save(tmp_path / "fit")
    assert [path.name for path in tmp_path.iterdir()] == ["fit"]
    assert ms.load(tmp_path / "fit").llf == cnbss2.llf


def test_a_model_with_every_option_survives(visits):
    model = screening(visits, sojourn="gamma", indolent="x", sensitivity_growth=True, preclinical_death=ms.Fixed(0.1))
    res = model.fix(np.where(["." in name for name in model.exog_names], 1.5, -1.0))
    assert pickle.loads(pickle.dumps(res)).llf == res.llf


@pytest.mark.parametrize("path", sorted(SAVED.glob("format*")), ids=lambda path: path.name)
def test_files_from_every_format_open_whole(path):
    """Never remake these files: tests/saved/make.py adds those of a new format."""
    res = pickle.loads(path.read_bytes()) if path.suffix == ".pickle" else ms.load(path)
    kept = pd.read_csv(SAVED / "expected.csv", index_col=["file", "quantity"]).loc[path.name, "value"]
    assert answers(res, "outline" in kept) == pytest.approx(kept.to_dict(), rel=1e-5)


@pytest.mark.parametrize("path", sorted(SAVED.glob("format[12]*.ms")), ids=lambda path: path.name)
def test_an_old_file_opens_alike_with_trust_and_without(path):
    assert pickle.dumps(ms.load(path).params) == pickle.dumps(ms.load(path, trusted=True).params)
    if "no_data" not in path.name and "convolution" not in path.name and "posterior" not in path.name:
        frames = (ms.load(path, trusted=each)._engine.cohort.histories.frame for each in (False, True))
        assert_frame_equal(*frames, check_exact=True)


@pytest.mark.parametrize("version", [1, 2])
def test_an_old_file_without_data_has_only_walds_limits_and_says_so(version):
    res = ms.load(SAVED / f"format{version}_screening_no_data.ms")
    with pytest.warns(ms.AssumptionWarning, match="These limits are Wald's, since an earlier release"):
        assert_frame_equal(res.conf_int(), res.conf_int(method="wald"))
        assert "are Wald's, since an earlier release" in res.summary().notes[0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::msscreen.AssumptionWarning")
@pytest.mark.parametrize("path", sorted(objects.FOLDER.glob("*.pickle")), ids=lambda path: path.stem)
def test_pickles_of_every_public_object_open_whole(path):
    if np.__version__.startswith("1.") and path.name.startswith("format1") and b"MT19937" in path.read_bytes():
        pytest.skip("it holds a scipy distribution, whose random state numpy 2 wrote in a form that numpy 1 refuses")
    kept = json.loads((objects.FOLDER / "expected.json").read_text())[path.name]
    kept = [each if isinstance(each, str) else pytest.approx(each, rel=1e-5) for each in kept]
    opened = pickle.loads(path.read_bytes())
    assert objects.answers(opened) == kept
    assert objects.answers(pickle.loads(again := pickle.dumps(opened))) == kept
    if not path.stem.endswith(("_classes", "_functions")):  # which are pickled by name
        assert set(re.findall(rb"(?:msscreen|numpy|pandas)\.[a-z_]+", again)) == {b"msscreen._storage"}
