"""What is saved depends on no platform, no version of numpy or pandas, and as little as it can on Python's."""

import collections
import datetime
import io
import pickle
import sys
import types

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import stats

import msscreen as ms
from msscreen import _storage
from msscreen.saving.namespace import Namespace

Record = collections.namedtuple("Record", "site number")


class Strict(pickle.Unpickler):
    def find_class(self, module, name):
        assert (module, name) in {("msscreen._storage", "restore"), ("builtins", "bytearray")}
        return super().find_class(module, name)


def reopened(value, protocol=4):
    """By way of a pickle that may name nothing but ``restore``."""
    restore, arguments = _storage.reduce(value)
    return restore(*Strict(io.BytesIO(pickle.dumps(arguments, protocol))).load())


def fitted(visits, onset, **names):
    options = {"subject": "id", "time": "time", "initial": "healthy", "sensitivity": ms.Fixed(0.75), "onset": onset}
    scope = {"ms": ms, "data": visits[visits.id < 600], "options": options, **names}
    return eval("ms.ScreeningModel.from_formula('event ~ 1', data, **options)", scope).fit()


@pytest.mark.parametrize("protocol", [4, 5])
def test_a_fit_is_builtins_and_answers_to_the_last_digit(visits, illness, protocol):
    data = visits.assign(band=pd.cut(visits.x, [-9, 0, 9]), wave=pd.to_datetime(visits.id % 2, unit="D", utc=True))
    res = fitted(data.astype({"wave": "category"}), "band + wave + standardize(x) + center(x ** 2)")
    at = data[["band", "wave", "x"]].astype({"wave": "category"}).iloc[[0, 50]]
    assert_frame_equal(reopened(res, protocol).intensities(at), res.intensities(at), check_exact=True)
    assert np.dtype(np.longdouble).itemsize == 8 or np.dtype(np.longdouble).str.encode() not in pickle.dumps(res)
    grouped = ms.ConvolutionModel(ms.datasets.calvados_fobt(), ms.datasets.calvados_incidence()).fit()
    for each in (illness, grouped):
        assert str(reopened(each, protocol).summary()) == str(each.summary())


def test_every_kind_of_column_and_label_comes_back():
    days = pd.to_datetime(["2001-03-24 12:00", "2001-03-26 12:00", None])
    frame = pd.DataFrame(
        {
            "date": days,
            "zoned": days.tz_localize("Europe/Paris"),
            "offset": days.tz_localize(datetime.timezone(datetime.timedelta(hours=2))),
            "gap": days - days[0],
            "month": days.to_period("M"),
            "band": pd.cut([1, 5, np.nan], [0, 2, 9]),
            "span": pd.interval_range(days[0], periods=3),
            "count": pd.array([1, None, 3], "Int8"),
            "text": pd.array(["a", None, "c"], "string"),
            "mixed": [np.float32(1.5), (np.str_("a"), np.datetime64(1, "ns")), pd.NA],
            pd.Interval(0, 1): [pd.Timedelta(1), pd.NaT, {np.int64(1): [2]}],
        },
        index=pd.MultiIndex.from_arrays([["a", "a", "b"], days]),
    )
    assert_frame_equal(reopened(frame), frame, check_exact=True)


def test_scipys_distributions_are_stored_by_name_and_others_whole():
    named, own = stats.gamma(2, scale=1.5), stats.rv_histogram(([1, 3], [0, 1, 2]))()
    assert reopened(named).cdf(2) == named.cdf(2)
    assert b"numpy" not in pickle.dumps(ms.NaturalHistory(0.003, named, 0.8))
    assert pickle.loads(pickle.dumps(Namespace({"own": own})))["own"].cdf(1) == 0.25


def test_a_users_own_record_in_a_column_is_kept():
    (again,) = _storage.thaw(_storage.freeze(pd.Series([Record("a", 1)])))
    assert (type(again), again) == (Record, ("a", 1))


@pytest.mark.parametrize(("given", "opened"), [(np.longdouble, float), (">f8", float), ("<i4", np.int32)])
def test_arrays_open_as_this_machines(given, opened):
    again = reopened(np.arange(6).reshape(2, 3).astype(given).T)
    assert again.dtype == opened
    assert again.flags.writeable
    assert_array_equal(again, [[0, 3], [1, 4], [2, 5]])


def test_a_formulas_objects_name_nothing_private(visits):
    shift, scores = np.array([0.5]), pd.Series({"a": 0.0, "b": 1.0, "c": 3.0})
    res = fitted(visits, "tanh(moved(x)) + region.map(scores)", tanh=np.tanh, moved=lambda x: x + shift, scores=scores)
    content, at = pickle.dumps(res), {"x": 1, "region": "c"}
    assert not any(name in content for name in (b"numpy.core", b"numpy._core", b"pandas"))
    assert_frame_equal(pickle.loads(content).intensities(at), res.intensities(at))


@pytest.mark.parametrize("lacking", ["python", "module"])
def test_a_function_that_cannot_be_opened_stops_only_what_needs_it(visits, monkeypatch, lacking):
    module = types.ModuleType("my_helpers")
    exec("def doubled(x): return 2 * x", vars(module))
    with monkeypatch.context() as there:
        if lacking == "python":
            there.setattr(_storage, "PYTHON", "cpython 3.2")
        else:
            there.setitem(sys.modules, "my_helpers", module)
        res = fitted(visits, "doubled(x)", doubled=module.doubled)
        content = pickle.dumps(res)
    again = pickle.loads(pickle.dumps(pickle.loads(content)))
    assert str(again.summary()) == str(res.summary())
    assert_frame_equal(again.decode(), res.decode())
    assert again.model.fit().llf == res.llf
    reason = "is for cpython 3.2" if lacking == "python" else "my_helpers"
    for call in (lambda: again.intensities({"x": 1}), lambda: again.decode(visits)):
        with pytest.raises(ValueError, match=f"uses 'doubled'.*cannot be opened here.*{reason}"):
            call()


def test_code_in_format_1_runs_only_if_it_is_this_pythons():
    def size(x):
        return abs(x)

    content, own = cloudpickle.dumps(size), size.__code__.co_code
    padded_otherwise = own[:2] + b"\0\0" + own[2:-2]
    stored = {"own": content, "foreign": content.replace(own, padded_otherwise)}
    namespace = _storage.restore(1, ("Namespace", {"pickled": stored}))
    assert namespace["own"](-2) == 2
    with pytest.raises(ValueError, match="another version of Python"):
        namespace["foreign"](-2)


def test_a_name_is_stored_once_but_its_module_may_be_reloaded(monkeypatch):
    monkeypatch.setattr(_storage, "_CLASSES", dict(_storage._CLASSES))
    with pytest.raises(TypeError, match="another name"):
        _storage.storable(type("Fixed", (), {}))
    assert reopened(ms.Fixed(0.5)) == ms.Fixed(0.5)
    reloaded = _storage.storable(type("Fixed", (types.SimpleNamespace,), {"__module__": ms.Fixed.__module__}))
    assert type(reopened(ms.Fixed(0.5))) is reloaded
