"""The table of measures is all that the manual, the docstring and the summaries go by."""

from pathlib import Path
from typing import get_args

import pandas as pd
import pytest
from scipy import stats

import msscreen as ms
from msscreen.programme.evaluation import Evaluation
from msscreen.programme.measures import BY_SCREEN, MEASURES
from msscreen.programme.optimal import AIMS

US = ms.datasets.us_life_table()


def test_every_measure_is_described():
    page = (Path(__file__).parents[2] / "docs" / "programmes.md").read_text(encoding="utf-8")
    for measure in (*MEASURES, *BY_SCREEN):
        assert f"`{measure.name}`" in page
        assert f"- ``{measure.name}``: " in Evaluation.__doc__


def test_the_signature_offers_every_aim():
    aim = ms.optimal_schedule.__annotations__["aim"]
    assert get_args(get_args(aim)[0]) == tuple(AIMS)


def test_summaries_show_every_measure_that_exists():
    disease = ms.NaturalHistory.from_stages(
        0.002, advance=0.25, progression={"a": 0.15, "b": 0.8}, sensitivity=0.8, precursors=["polyp"]
    )
    assumed = {"mortality": US, "survival": {"a": stats.expon(scale=90), "b": stats.expon(scale=20)}, "recall": 0.05}
    assumed["costs"] = {"screen": 100}
    shown = pd.concat(disease.evaluate([50, 55], **assumed).summary().tables)
    assert sorted(shown.index) == sorted(measure.name for measure in MEASURES if measure.name != "false_diagnoses")
    comparison = ms.compare_schedules(disease, [[], [50, 55]], **assumed)
    assert len(comparison.summary().tables) == sum(measure.headline is not None for measure in MEASURES)


def test_a_population_is_told_once_of_what_differs_only_in_a_figure():
    rows = [(who, time, event, who) for who in (0, 1) for time, event in ((50.0, "negative"), (52.0, "death"))]
    data = pd.DataFrame(rows, columns=["id", "time", "event", "x"])
    model = ms.ScreeningModel.from_formula("event ~ 1", data, subject="id", time="time", initial="healthy", death="x")
    params = {"onset[Intercept]": -5, "progression[Intercept]": -1, "sensitivity[Intercept]": 1}
    res = model.fix(params | {"death[Intercept]": -4.5, "death[x]": 1})
    with pytest.raises(ValueError) as caught:
        res.evaluate([50], at=ms.Average())
    assert str(caught.value).count("death rate does not rise") == str(caught.value).count("as in onset_from=40") == 1
