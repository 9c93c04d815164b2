"""Opening a saved fit runs no code from the file, unless it is trusted."""

import copy
import datetime
import decimal
import enum
import hashlib
import os
import pickle
import uuid
import zlib
import zoneinfo

import cloudpickle
import numpy as np
import pandas as pd
import patsy
import pytest
from fits import body_of
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import special

import msscreen as ms
from msscreen import _storage
from msscreen.saving import files, inert
from msscreen.saving.namespace import Namespace, Unopened

RAN = "MSSCREEN_TEST_RAN"
Arm = enum.Enum("Arm", "control study")


def doubled(x):
    os.environ[RAN] = "yes"  # which a copy of this function reaches too
    return 2 * x


def fitted(visits, onset, **names):
    options = {"subject": "id", "time": "time", "initial": "healthy", "sensitivity": ms.Fixed(0.75), "onset": onset}
    scope = {"ms": ms, "data": visits[visits.id < 500], "options": options, **names}
    return eval("ms.ScreeningModel.from_formula('event ~ 1', data, **options)", scope).fit()


def written(path, version, body):
    packed = zlib.compress(body)
    path.write_bytes(b"msscreen results, format %d\n" % version + hashlib.sha256(packed).digest() + packed)
    return path


class MakesAFolder:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


@pytest.mark.parametrize("remove_data", [True, False])
def test_ordinary_formulas_and_columns_need_no_trust_and_no_pickle(visits, tmp_path, remove_data):
    names = {
        "np": np,
        "expit": special.expit,
        "cr": patsy.cr,
        "knots": np.array([0.0]),
        "scores": {"a": 0, "b": 1, "c": 3},
    }
    data = visits.assign(born=datetime.date(1950, 1, 2), key=uuid.UUID(int=7), dose=decimal.Decimal("1.50"))
    onset = "cr(np.tanh(x), knots=knots, constraints='center') + I(expit(x) * (x > 1)) + region.map(scores)"
    res, at = fitted(data, onset, **names), {"x": 1.5, "region": "c"}
    res.save(tmp_path / "fit", remove_data=remove_data)
    assert b'"pickle"' not in body_of(tmp_path / "fit")
    assert b"\x80\x05" not in body_of(tmp_path / "fit").partition(b"\n")[0]
    loaded = ms.load(tmp_path / "fit")
    assert_frame_equal(loaded.intensities(at, method="wald"), res.intensities(at, method="wald"))
    if not remove_data:
        assert_frame_equal(loaded._engine.cohort.histories.frame, res._engine.cohort.histories.frame)


@pytest.mark.slow
@pytest.mark.parametrize("onset", ["doubled(x)", "x.apply(abs)", "x + doubled(time / 100)"])
def test_anything_else_waits_for_trust_but_the_estimates_and_summary_do_not(visits, tmp_path, onset):
    res, at = fitted(visits, onset, doubled=doubled), {"x": 1, "time": 55}
    res.save(tmp_path / "fit", remove_data="time" in onset)
    os.environ.pop(RAN, None)
    loaded = ms.load(tmp_path / "fit")
    assert "Log-likelihood" in str(loaded.summary())
    assert_frame_equal(loaded.hazard_ratios(method="wald"), res.hazard_ratios(method="wald"))
    loaded.save(tmp_path / "again", remove_data=False)
    for each in (loaded, copy.deepcopy(loaded), pickle.loads(pickle.dumps(loaded)), ms.load(tmp_path / "again")):
        with pytest.raises(ValueError, match=r"uses '(doubled|x.apply)'.*trusted=True"):
            each.intensities(at)
    if "time" not in onset:
        with pytest.raises(ValueError, match="trusted=True"):
            ms.select_covariates(loaded.model)
    assert RAN not in os.environ
    trusted = ms.load(tmp_path / "again", trusted=True)
    assert_frame_equal(trusted.intensities(at, method="wald"), res.intensities(at, method="wald"))
    assert (RAN in os.environ) == ("doubled" in onset)


def test_a_grouped_model_with_a_function_gives_its_summary(tmp_path):
    table, incidence = ms.datasets.calvados_fobt(), ms.datasets.calvados_incidence()
    res = ms.ConvolutionModel(table, incidence, sensitivity="doubled(screen_age / 100)").fit()
    res.save(tmp_path / "fit")
    del os.environ[RAN]
    loaded = ms.load(tmp_path / "fit")
    assert loaded.model.loglike(res.params) == res.llf
    assert f"{res.llf:.2f}" in str(loaded.summary())
    assert RAN not in os.environ


@pytest.fixture(scope="module")
def plain_body(visits, tmp_path_factory):
    fitted(visits, "np.tanh(x)", np=np).save(path := tmp_path_factory.mktemp("plain") / "fit")
    return body_of(path)


@pytest.mark.parametrize(
    "code",
    [
        "__import__('os').mkdir(MARK) or x",
        "np.savetxt(MARK, x) or x",
        "x.to_csv(MARK) or x",
        "x.agg('to_csv', 0, MARK)",
        "I(open(MARK, 'w') and x)",
        "np.lib.npyio.os.mkdir(MARK)",
        "[x for _ in [open(MARK, 'w')]][0]",
        "(np if x is x else 0).savetxt(MARK, x)",
        "x.map(eval)",
    ],
)
def test_a_formula_that_was_edited_in_the_file_does_not_run(plain_body, tmp_path, code):
    code = code.replace("MARK", repr((tmp_path / "mark").as_posix()))
    body = plain_body.replace(b"np.tanh(x)", code.encode())
    with pytest.raises(ValueError, match="trusted=True"):
        ms.load(written(tmp_path / "fit", 3, body)).intensities({"x": 1})
    assert not (tmp_path / "mark").exists()


@pytest.mark.parametrize("version", [1, 2])
def test_an_old_files_pickle_runs_only_if_it_is_trusted(tmp_path, version):
    path = written(tmp_path / "fit", version, pickle.dumps([MakesAFolder(tmp_path / "mark")]))
    for trusted in (False, True):
        with pytest.raises(ValueError, match="holds no fit"):
            ms.load(path, trusted=trusted)
        assert (tmp_path / "mark").exists() == trusted


@pytest.mark.parametrize(
    "frozen",
    [
        ("code", {"python": _storage.PYTHON, "content": b""}),
        ("distribution", {"name": "describe", "args": ("tuple", [[1, 2]]), "keywords": {}}),
        ("missing", {"name": "read_pickle"}),
        ("NaturalHistory", {"source": None}),
        ("ConvolutionModel", {"table": "counts.csv", "incidence": None, "namespace": None}),
    ],
    ids=lambda frozen: frozen[0],
)
def test_a_file_can_ask_for_nothing_but_the_parts_of_a_fit(tmp_path, frozen):
    with pytest.raises(ValueError, match="cannot be opened"):
        ms.load(written(tmp_path / "fit", 3, files._encoded(frozen)))


def test_a_users_own_cells_stay_shut_and_are_not_lost(visits, tmp_path):
    res = fitted(visits.assign(arm=np.array(list(Arm))[visits.id % 2]), "x")
    res.save(tmp_path / "fit", remove_data=False)
    loaded = ms.load(tmp_path / "fit")
    assert list(map(type, loaded._engine.cohort.histories.frame["arm"].unique())) == [Unopened] * 2
    loaded.save(tmp_path / "again", remove_data=False)
    arms = ms.load(tmp_path / "again", trusted=True)._engine.cohort.histories.frame["arm"]
    assert [each.name for each in arms.unique()] == ["control", "study"]
    old = ms.load(written(tmp_path / "old", 2, cloudpickle.dumps(_storage.freeze(res))))
    assert old.model.loglike(res.params) == pytest.approx(res.llf)
    with pytest.raises(ValueError, match=r"would be lost.*trusted=True"):
        old.save(tmp_path / "again", remove_data=False)


@pytest.mark.parametrize("protocol", [4, 5])
def test_the_values_in_an_old_pickle_are_rebuilt_without_their_code(protocol):
    instant = pd.Timestamp("2001-03-25 03:30")
    values = [np.float32(1.5), np.str_("a"), np.datetime64(3, "D"), instant, instant.tz_localize("Europe/Paris")]
    values += [instant.tz_localize(zoneinfo.ZoneInfo("Asia/Tokyo")), instant.tz_localize("UTC"), pd.Timedelta(5, "h")]
    values += [pd.Interval(0, 1.5, "left"), datetime.date(2001, 2, 3), decimal.Decimal("1.50"), uuid.UUID(int=7)]
    values += [np, np.log, special.expit, np.maximum, patsy.builtins.Treatment, range(3), {1, 2}]
    shut = []
    again = inert.loads(cloudpickle.dumps(values, protocol), shut.append)
    assert [(type(each), str(each)) for each in again] == [(type(each), str(each)) for each in values]
    assert inert.loads(pickle.dumps([pd.NA, pd.NaT], protocol), shut.append) == [pd.NA, pd.NaT]
    grid = np.arange(6.0).reshape(2, 3)
    for array in (grid, grid.T, grid.astype(">i2"), grid.astype("M8[ns]"), grid.astype(str), np.array(["a", None])):
        assert_array_equal(inert.loads(pickle.dumps(array, protocol), shut.append), array)
    assert not shut


def test_an_old_formulas_numpy_and_numbers_need_no_trust():
    stored = {name: cloudpickle.dumps(each) for name, each in {"np": np, "knots": np.ones(2), "own": doubled}.items()}
    namespace = Namespace(pickled=stored, trusted=False)
    assert (namespace["np"], namespace["knots"].tolist(), type(namespace["own"])) == (np, [1, 1], Unopened)
