"""The stage at diagnosis, through the readers of visits and of dates."""

import io
import warnings

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal

import msscreen as ms


def table(text):
    return pd.read_csv(io.StringIO(text))


# Found by a screen; from symptoms; of unknown stage; after follow-up; before entry; and no cancer.
PEOPLE = table("""id,diagnosis,mode,end,figo
1,2.1,screen,5,1
2,3,clinical,5,2
3,1,clinical,5,
4,6,clinical,5,3
5,-1,clinical,5,3
6,,,5,
""")
SCREENS = table("id,date\n1,0\n1,2\n2,0\n3,0\n4,0\n6,0")
EXPECTED = table("""id,time,event,figo
1,0.0,negative,
1,2,screen_detected,1
2,0,negative,
2,3,clinical,2
3,0,negative,
3,1,clinical,
4,0,negative,
4,5,censored,
6,0,negative,
6,5,censored,
""").astype({"figo": "Int64"})
CANCERS = PEOPLE.drop(columns="end").dropna(subset="diagnosis")


def build(people=PEOPLE, screens=SCREENS, **options):
    usual = {"unit": "years", "time_scale": "since_entry", "death": None, "stage": "figo"}
    with warnings.catch_warnings(record=True, action="always") as caught:
        histories = ms.histories_from_dates(people, screens, **(usual | options))
    return histories, " ".join(str(each.message) for each in caught)


def stages(histories):
    return [repr(stage) for stage in histories["figo"].dropna().tolist()]


def test_the_stage_stands_only_on_a_diagnosis_within_the_histories():
    histories, report = build()
    assert_frame_equal(histories, EXPECTED)
    assert histories.attrs["changes"]["unknown_stages"] == 1
    assert "diagnoses whose stage is unknown: 1" in report


def test_without_the_keyword_the_column_is_a_covariate():
    histories, report = build(stage=None)
    assert histories.loc[histories["id"] == 4, "figo"].tolist() == [3, 3]
    assert "stage" not in report


@pytest.mark.parametrize("covariates", [[], ["figo"]])
def test_the_stage_is_kept_whichever_covariates_are(covariates):
    assert_frame_equal(build(PEOPLE.assign(bmi=20), covariates=covariates)[0], EXPECTED)
    assert_frame_equal(ms.read_histories(EXPECTED.assign(bmi=20), stage="figo", covariates=covariates), EXPECTED)


def test_a_row_for_each_examination_may_give_the_stage_once():
    export = PEOPLE.merge(SCREENS, how="left")
    assert_frame_equal(build(export, None)[0], EXPECTED)
    export.loc[0, "figo"] = np.nan
    assert_frame_equal(build(export, None)[0], EXPECTED)
    export.loc[0, "figo"] = 2
    with pytest.raises(ValueError, match=r"rows of people that differ: 1 \(1\), in 'stage'"):
        build(export, None)


def test_the_stage_is_that_of_the_first_cancer_even_if_unknown():
    later = table("id,diagnosis,mode,figo\n2,4,clinical,4\n3,2,clinical,4")
    assert_frame_equal(build(PEOPLE[["id", "end"]], cancers=pd.concat([later, CANCERS]))[0], EXPECTED)
    assert_frame_equal(build(PEOPLE[["id", "end", "figo"]], cancers=CANCERS.drop(columns="figo"))[0], EXPECTED)


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize(("other", "left"), [(2, ["1", "2"]), (np.nan, ["1", "2"]), (4, ["1"])])
def test_first_cancers_that_differ_in_stage_leave_it_unknown(other, left, step):
    cancers = pd.concat([CANCERS, CANCERS[CANCERS["id"] == 2].assign(figo=other)]).iloc[::step]
    histories, report = build(PEOPLE[["id", "end"]], cancers=cancers)
    assert stages(histories) == left
    assert histories.attrs["changes"]["unknown_stages"] == 3 - len(left)
    assert ("differ in stage, which is left unknown: 1 (id 2)" in report) == (other == 4)


@pytest.mark.parametrize("code", [0, "no cancer"])
@pytest.mark.parametrize("inconsistent", ["raise", "drop"])
def test_a_stage_with_no_diagnosis_is_refused_until_its_code_is_cleared(code, inconsistent):
    people = PEOPLE.assign(figo=[1, 2, None, 3, 3, code])
    with pytest.raises(ValueError, match=rf"'figo'.*no diagnosis: 1 \(id 6\).*missing_values={{'figo': \[{code!r}\]}}"):
        build(people, inconsistent=inconsistent)
    assert_frame_equal(build(people, missing_values={"figo": [code]})[0], EXPECTED)


def test_a_cancer_that_lacks_only_its_date_is_an_inconsistent_record():
    people = PEOPLE.assign(diagnosis=PEOPLE["diagnosis"].mask(PEOPLE["id"] == 2))
    histories, report = build(people, inconsistent="drop")
    assert stages(histories) == ["1"]
    assert "no date of diagnosis: 1 (id 2)" in report


def read_both(first, second, unknown, write, path, **options):
    """The known stages that each reader finds in a file, which must be the same."""
    write(PEOPLE.assign(figo=[first, second, unknown, first, first, unknown]), path)
    from_dates = stages(build(path, **options)[0])
    write(EXPECTED.assign(figo=[unknown, first, unknown, second, *[unknown] * 6]), path)
    assert stages(ms.read_histories(path, stage="figo", **options)) == from_dates
    return from_dates


@pytest.mark.parametrize(
    ("written", "options", "expected"),
    [
        (("1.0", "2", ".N"), {}, ["1", "2"]),
        (("1", "2", "99"), {"missing_values": [99]}, ["1", "2"]),
        (("1", "2", ""), {"text": ["figo"]}, ["'1'", "'2'"]),
        (("1.0", "2A", ""), {}, ["'1'", "'2A'"]),
        (("I", " IIA ", "NA"), {}, ["'I'", "'IIA'"]),
        (("1E+00", "2E+00", ""), {}, ["1", "2"]),
        (("01", "02", ""), {}, ["'01'", "'02'"]),
        (("1.1", "2", ""), {}, ["1.1", "2.0"]),
    ],
)
def test_labels_come_as_they_would_be_typed(written, options, expected, tmp_path):
    def write(frame, path):
        frame.rename(columns={"figo": "FIGO"}).to_csv(path, index=False)

    assert read_both(*written, write, tmp_path / "table.csv", **options) == expected


@pytest.mark.parametrize("write", [pyreadstat.write_sav, pyreadstat.write_dta])
def test_value_labels_name_the_stages(write, tmp_path):
    def labelled(frame, path):
        frame = frame.rename(columns={"end": "End"})
        write(frame, path, variable_value_labels={"figo": {1: "Local", 2: "Distant", 9: "Unknown"}})

    path = tmp_path / "table"
    assert read_both(1, 2, 9, labelled, path, missing_values={"figo": ["Unknown"]}) == ["'Local'", "'Distant'"]
    labelled(EXPECTED.assign(figo=[None, 1, None, 2, None, 9, *[None] * 4]), path)
    with pytest.warns(ms.DataWarning, match="'Unknown' was kept as a stage"):
        ms.read_histories(path, stage="figo")


def test_a_factor_keeps_its_order():
    figo = pd.Categorical(["local", "distant", None, "local", "local", None], ["local", "distant"], ordered=True)
    for people, cancers in ((PEOPLE.assign(figo=figo), None), (PEOPLE[["id", "end"]], CANCERS.assign(figo=figo[:5]))):
        histories, _ = build(people, cancers=cancers)
        assert histories["figo"].dtype == figo.dtype
        assert stages(histories) == ["'local'", "'distant'"]


def test_a_column_with_no_stages_leaves_all_unknown():
    histories, _ = build(PEOPLE[["id", "end"]], cancers=CANCERS.assign(figo=None))
    assert stages(histories) == []
    assert histories.attrs["changes"]["unknown_stages"] == 3


def test_visits_may_repeat_a_stage_and_are_not_filled_in():
    repeated = EXPECTED.assign(figo=pd.array([1, 1, None, 2, *[None] * 6], "Int64"))
    assert_frame_equal(ms.read_histories(repeated, stage="figo"), repeated)


@pytest.mark.parametrize(
    ("visits", "options", "message"),
    [
        (EXPECTED.fillna(0), {}, r"'figo' gives a stage \(0\) to people with no diagnosis: 2 \(id 4, 6\)"),
        (EXPECTED.assign(figo=[2, 1, *[None] * 8]), {}, r"'figo' gives some people more than one stage: 1 \(id 1\)"),
        (EXPECTED, {"stage": "fig"}, "no column 'fig'. Name yours with stage=. Did you mean 'figo'"),
        (EXPECTED, {"stage": "event"}, "two roles"),
        (EXPECTED, {"states": [1, 2]}, "stage= is for screening events"),
    ],
)
def test_bad_stages_among_visits_are_refused(visits, options, message):
    with pytest.raises(ValueError, match=message):
        ms.read_histories(visits, **({"stage": "figo"} | options))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stage": "fig"}, "no column 'fig'. Name yours with stage=. Did you mean 'figo'"),
        ({"stage": "fig", "cancers": CANCERS}, "Neither the people nor the cancers.*Did you mean 'figo'"),
        ({"stage": "mode"}, "two roles"),
        ({"cancers": CANCERS}, "second column called 'figo'"),
    ],
)
def test_a_stage_column_that_cannot_be_told_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        build(**options)
