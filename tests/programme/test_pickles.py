"""Pickles carry the format version, and name none of our modules but the one that never moves."""

import io
import pickle
from dataclasses import dataclass

import pandas as pd
import pytest
from scipy import stats

import msscreen as ms
from msscreen import _storage

US = ms.datasets.us_life_table()
KNOWN = {"sojourn": stats.expon(scale=3), "sensitivity": 0.8}


@dataclass(frozen=True)
class Rising:
    """A user's function that is also a dataclass, as our own stored classes are."""

    top: float

    def __call__(self, age, since_onset=1.0):
        return self.top * age / 120


def sojourn_by_age(age):
    return stats.expon(scale=1 + age / 30)


HISTORIES = {
    "constant": ms.NaturalHistory(0.003, **KNOWN, indolent=0.1),
    "steps": ms.NaturalHistory(pd.Series({40: 0.001, 50: 0.003}), **KNOWN),
    "functions": ms.NaturalHistory(Rising(0.005), sojourn_by_age, Rising(0.9)),
    "deconvolved": ms.NaturalHistory.from_incidence(ms.datasets.calvados_incidence(), **KNOWN),
}


def reopened(value):
    named = set()

    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(module)
            return super().find_class(module, name)

    again = Watching(io.BytesIO(pickle.dumps(value))).load()
    assert {module for module in named if module.startswith("msscreen")} == {"msscreen._storage"}
    assert type(again) is type(value)
    return again


@pytest.mark.parametrize(
    "setting",
    [ms.Fixed(0.8), ms.AgePower(2), ms.Gompertz(), ms.Piecewise([3]), ms.Spline(knots=[1, 2, 4]), ms.LogNormal()],
    ids=repr,
)
def test_a_setting_comes_back_equal(setting):
    assert reopened(setting) == setting


@pytest.mark.parametrize("name", HISTORIES)
def test_a_history_and_its_evaluation_give_the_same_answers(name):
    expected = HISTORIES[name].evaluate([50, 55], mortality=US, attendance=0.8)
    again = reopened(reopened(HISTORIES[name]).evaluate([50, 55], mortality=US, attendance=0.8))
    pd.testing.assert_frame_equal(again.table, expected.table, check_exact=True)
    assert str(again.summary()) == str(expected.summary())
    assert again.lead_time_distribution().mean() == expected.lead_time_distribution().mean()


def test_the_best_schedule_remembers_its_search():
    options = {"candidates": range(50, 70, 5), "max_overdiagnosed_share": 0.5}
    best = ms.optimal_schedule(HISTORIES["steps"], 2, mortality=US, **options)
    assert str(reopened(best).summary()) == str(best.summary())


def test_a_comparison_stores_each_history_once():
    schedules = {"none": [], ("two", 5): [50, 55], "one": [60]}
    comparison = ms.compare_schedules(HISTORIES, schedules, mortality=US, reference=("two", 5))
    again = reopened(comparison)
    pd.testing.assert_frame_equal(again.table, comparison.table, check_exact=True)
    assert str(again.summary()) == str(comparison.summary())
    assert repr(_storage.freeze(comparison)).count("'StatedSource'") == len(HISTORIES)


def test_a_pickle_of_a_later_format_is_refused(monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(_storage, "FORMAT_VERSION", _storage.FORMAT_VERSION + 1)
        pickled = pickle.dumps(HISTORIES["constant"])
    with pytest.raises(ValueError, match="newer msscreen"):
        pickle.loads(pickled)


class Mine(ms.NaturalHistory):
    pass


def test_a_users_subclass_is_pickled_with_its_own_attributes():
    mine = Mine(0.003, **KNOWN)
    mine.note = "kept"
    again = pickle.loads(pickle.dumps(mine))
    assert (type(again), again.note, repr(again)) == (Mine, "kept", repr(mine))


def test_a_comparison_of_several_people_stores_their_fit_once():
    res = ms.ConvolutionModel(ms.datasets.calvados_fobt(), ms.datasets.calvados_incidence()).fit()
    comparison = ms.compare_schedules({"a": res, "b": res}, [[60]], mortality=US, draws=0)
    assert pickle.dumps(comparison).count(res.params.to_numpy().tobytes()) == 1
