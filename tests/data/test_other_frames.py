"""Tables that are not pandas DataFrames, wherever one of those goes."""

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from builders import screening

import msscreen as ms

KINDS = {"polars": pl.from_pandas, "lazy": lambda frame: pl.from_pandas(frame).lazy(), "arrow": pa.Table.from_pandas}
INCIDENCE = ms.datasets.calvados_incidence()
JIA_LEE = pd.DataFrame(
    {"term": ["t012", "t12", "t02", "t2"], "cases": [20, 32, 1, 55], "screened": [13_679, 15_936, 1085, 20_166]}
)


@pytest.fixture(params=KINDS)
def other(request):
    return KINDS[request.param]


@pytest.fixture(scope="module")
def women():
    return ms.datasets.simulated_cnbss(scale=0.1).reset_index(drop=True)


@pytest.fixture(scope="module")
def res(women):
    return screening(women, onset="family + group", sensitivity=ms.Fixed(0.8)).fit()


def test_models_and_their_results_take_them(other, women, res):
    model = screening(other(women), onset="family + group", sensitivity=ms.Fixed(0.8))
    assert model.loglike(res.params) == pytest.approx(res.llf, abs=1e-9)
    some, at = women[women["id"] < 200], pd.DataFrame({"family": [0, 1], "group": ["40-49", "50-59"]})
    pd.testing.assert_frame_equal(res.decode(other(some)), res.decode(some))
    pd.testing.assert_frame_equal(res.check_screens(data=other(women), by="family"), res.check_screens(by="family"))
    pd.testing.assert_frame_equal(res.intensities(at=other(at)), res.intensities(at=at))


def test_a_general_graph_takes_them(other):
    data = pd.DataFrame({"id": [1, 1, 2, 2], "year": [0, 1, 0, 1], "state": ["well", "ill", "well", "well"]})
    options = {"subject": "id", "time": "year", "transitions": ["well->ill"]}
    model = ms.MultiStateModel.from_formula("state ~ 1", other(data), **options)
    assert model.loglike([0.0]) == pytest.approx(-1 - 0.45867514538708193)  # log(exp(-1)) + log(1 - exp(-1))


@pytest.mark.filterwarnings("ignore:The denominator")
def test_tables_of_counts_may_be_them(other):
    rounds, grouped = ms.datasets.cnbss_rounds("CNBSS-2").reset_index(drop=True), ms.datasets.calvados_fobt()
    pd.testing.assert_frame_equal(ms.histories_from_counts(other(rounds)), ms.histories_from_counts(rounds))
    given, plain = (ms.ConvolutionModel(each, INCIDENCE) for each in (other(grouped), grouped))
    assert given.loglike([4, 0]) == plain.loglike([4, 0])
    assert ms.exact_sensitivity(other(JIA_LEE))["estimate"] == pytest.approx(0.6977, abs=5e-5)


def test_grouped_counts_may_be_typed_or_in_a_file(tmp_path):
    typed = "Table 1\nAge;Start;Stop;Exposure;Cases\n50;0;0;{};30\n50;0;1;{};5\n"
    clean = pd.DataFrame({"age": 50, "start": 0, "stop": [0, 1], "exposure": [19_711, 950.125], "cases": [30, 5]})
    expected = ms.ConvolutionModel(clean, INCIDENCE).loglike([4, 0])
    (tmp_path / "table.csv").write_text(typed.format("19.711", "950,125"))
    for source in (typed.format("19,711", "950.125"), tmp_path / "table.csv"):
        assert ms.ConvolutionModel(source, INCIDENCE).loglike([4, 0]) == expected
    with pytest.raises(ValueError, match=r"'950,125' could be read in two ways.*Leave out marks between thousands"):
        ms.ConvolutionModel(typed.format("19711", "950,125"), INCIDENCE)


def test_a_path_given_to_a_model_names_the_reader():
    with pytest.raises(ValueError, match=r"got a str\. For a file, use ms\.read_histories"):
        screening("visits.csv")
