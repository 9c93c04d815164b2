"""Bad input gets a message that names the cause and the fix."""

import types

import numpy as np
import pandas as pd
import pytest
from builders import multistate, screening, table

import msscreen as ms
from msscreen import Fixed

WOMEN = table(
    {50: "negative", 51: "negative", 53: "censored"},
    {50: "negative", 52: "screen_detected"},
    {51: "negative", 51.5: "clinical"},
    {50: "negative", 52: "death"},
    {52: "screen_detected"},
).assign(id=lambda data: np.array(["ann", "bea", "cat", "dot", "eve"])[data["id"]], bmi=lambda data: 20.0 + data.index)
PANEL = table({0: 1, 1: 2, 2: 3}, {0: 1, 1: 1, 2: 2}, {0: 2, 1: 1, 3: 1}, {0: 1, 2: 3}, outcome="state", x=range(11))
MOVES = ["1->2", "2->1", "2->3"]
POWER = {"onset": ms.AgePower()}


def changed(column, row, value, data=WOMEN):
    return data.assign(**{column: [value if index == row else each for index, each in data[column].items()]})


def without(*events):
    return WOMEN[~WOMEN["id"].isin(WOMEN.loc[WOMEN["event"].isin(events), "id"])]


def cases(*rows):
    """Each row is a message's pattern, and the keywords that must cause it."""
    return pytest.mark.parametrize(("message", "options"), rows, ids=[message[:60] for message, _ in rows])


@cases(
    ("must be a DataFrame.*got a dict", {"data": WOMEN.to_dict()}),
    ("no rows", {"data": WOMEN[:0]}),
    ("subject names 'id', which is not a column.*Did you mean 'ids'", {"data": WOMEN.rename(columns={"id": "ids"})}),
    ("subject names 'id'.*in their index.*reset_index", {"data": WOMEN.set_index("id")}),
    ("more than one column named 'time'", {"data": pd.concat([WOMEN, WOMEN["time"]], axis=1)}),
    ("'id' is missing on 1 row.*index 3", {"data": changed("id", 3, None), "missing": "drop"}),
    ("'id' has '7' both as text and as a number", {"data": WOMEN.assign(id=[7, "7", *range(8, 16)])}),
    ("'event' has the unknown event 'Negative'.*codes=", {"data": changed("event", 0, "Negative")}),
    ("'event' is missing on 1 row.*'bea'.*missing='drop'", {"data": changed("event", 3, None)}),
    ("'time' is missing on 1 row.*'bea'", {"data": changed("time", 3, np.nan)}),
    ("'time' is infinite on 1 row.*'ann'", {"data": changed("time", 2, np.inf), "missing": "drop"}),
    ("'time' must hold numbers, but has '51,5'", {"data": changed("time", 6, "51,5")}),
    ("'time' must hold numbers.*histories_from_dates", {"data": WOMEN.assign(time=pd.Timestamp("2001"))}),
    ("'time' must hold numbers.*timedelta", {"data": WOMEN.assign(time=pd.to_timedelta(WOMEN["time"], "D"))}),
    ("'bmi' is missing on 1 row.*1 subject \\('cat'\\)", {"data": changed("bmi", 5, pd.NA), "onset": "bmi"}),
    ("'bmi' is infinite on 1 row.*'cat'", {"data": changed("bmi", 5, np.inf), "onset": "bmi"}),
    ("'bmi' mixes text and numbers", {"data": changed("bmi", 5, "n/a"), "onset": "bmi"}),
    ("No subject is left", {"data": WOMEN.assign(bmi=np.nan), "onset": "bmi", "missing": "drop"}),
    ("missing='omit' is not known.*'raise', 'drop'", {"missing": "omit"}),
    ("first row is clinical.*'cat'.*Add the earlier row", {"data": WOMEN.drop(5)}),
    ("first row is clinical, clinical_by or death.*'dot'", {"data": WOMEN.drop(7)}),
    ("'eve'.*impossible.*screen_detected at 52.*initial='healthy'", {"initial": "healthy"}),
    ("2 subjects \\('bea', 'eve'\\) impossible", {"sensitivity": Fixed(0)}),
    ("'cat'.*impossible.*clinical at 51.5", {"indolent": Fixed(1), "initial": 45}),
    ("impossible.*clinical_by at 5", {"data": table([(5, "negative"), (5, "clinical_by")])}),
    ("impossible", {"data": table([(5, "negative"), (5, "screen_detected")]), "sensitivity": Fixed(1)}),
    ("'w' has 0.5.*whole numbers.*sampling_weights", {"data": WOMEN.assign(w=0.5), "freq_weights": "w"}),
    ("'w' has -1.*0 or more", {"data": WOMEN.assign(w=-1), "sampling_weights": "w"}),
    ("'w' is missing", {"data": WOMEN.assign(w=np.nan), "freq_weights": "w"}),
    ("Every weight in column 'w' is 0", {"data": WOMEN.assign(w=0), "freq_weights": "w"}),
    ("'bmi' must be the same on all of a subject's rows.*'ann'", {"freq_weights": "bmi"}),
    ("freq_weights must be the name of a column; got a Series", {"freq_weights": WOMEN["bmi"]}),
    ("codes must be a dict", {"codes": ["negative"]}),
    ("unknown event 'negativ'. Did you mean 'negative'", {"codes": {0: "negativ"}}),
    ("unknown event \\['negative'\\]", {"codes": {0: ["negative"]}}),
)
def test_bad_histories(message, options):
    with pytest.raises(ValueError, match=message):
        screening(**{"data": WOMEN} | options)


@cases(
    ("must name the outcome's column", {"formula": "~ bmi"}),
    ("names 'evnt'.*Did you mean 'event'", {"formula": "evnt ~ 1"}),
    ("three different columns", {"formula": "time ~ 1"}),
    ("for onset uses 'bmii'.*Did you mean 'bmi'", {"formula": "event ~ bmii"}),
    ("for sensitivity uses 'log'", {"sensitivity": "log(bmi)"}),
    ("'type' does not give one number or label per row", {"onset": "type"}),
    ("'bmi \\+' for onset cannot be read", {"onset": "bmi +"}),
    ("for death has a left-hand side", {"death": "event ~ bmi"}),
    ("for onset has no terms", {"onset": "0"}),
    ("'class' is a Python keyword.*Q\\(", {"onset": "class"}),
    ("'np.log\\(bmi - 20\\)' is missing or infinite for 1 subject \\('ann'\\)", {"onset": "np.log(bmi - 20)"}),
    ("'bmi.nothing' failed: AttributeError", {"onset": "bmi.nothing"}),
    ("cannot be coded.*'zoe' not found", {"onset": "C(id, Treatment('zoe'))"}),
    ("'bmi.cumsum\\(\\)' depends on the order of the rows.*Make it a column", {"onset": "bmi.cumsum()"}),
    ("sensitivity=0.9 is a bare number. Write ms.Fixed\\(0.9\\)", {"sensitivity": 0.9}),
    ("onset=1 is a bare number", {"onset": 1}),
    ("onset must be a formula", {"onset": ["bmi"]}),
    ("sensitivity is a probability, so it cannot be Fixed\\(90\\)", {"sensitivity": Fixed(90)}),
)
def test_bad_formulas(message, options):
    with pytest.raises(ValueError, match=message):
        screening(WOMEN, **options)


def test_values_from_outside_the_data_cannot_be_misaligned():
    data = WOMEN.query("event in ['negative', 'screen_detected']").iloc[::-1]
    outside = {"ms": ms, "data": data, "shuffled": data["bmi"].sort_index()}
    outside["held"] = types.SimpleNamespace(bmi=data["bmi"].to_numpy())
    for formula, message in {
        "held.bmi": "depends on the order of the rows",
        "shuffled": "lacks the data's index",
        "data.bmi": "reads the table 'data'",
    }.items():
        call = f"ms.ScreeningModel.from_formula('event ~ 1', data, subject='id', time='time', sensitivity={formula!r})"
        with pytest.raises(ValueError, match=message):
            eval(call, outside)


@cases(
    ("initial='Healthy' is not known.*'healthy'", {"initial": "Healthy"}),
    ("initial must be a finite number", {"initial": np.nan}),
    ("initial=50.5 is later than the first row of 3 subjects.*no later than 50", {"initial": 50.5}),
    ("look like calendar years", {"data": WOMEN.assign(time=WOMEN["time"] + 1950), "initial": "birth"}),
    ("default.*all start at 0", {"data": table({0: "negative", 1: "clinical"}), "baseline": POWER}),
    ("are negative", {"data": WOMEN.assign(time=WOMEN["time"] - 60), "initial": "birth"}),
    ("prevalence estimates what initial assumes", {"prevalence": "1", "initial": "healthy"}),
    ("not since when.*indolent", {"prevalence": "1", "indolent": "1"}),
    ("not since when.*non-exponential", {"prevalence": "1", "sojourn": "gamma"}),
    ("not since when.*growing", {"prevalence": "1", "sensitivity_growth": True}),
    ("Indolent cases pile up.*initial=age", {"indolent": Fixed(0.05)}),
    ("pile up", {"indolent": "1", "initial": "steady_state"}),
    ("no steady state when onset varies", {"baseline": POWER, "initial": "steady_state"}),
    ("no steady state when progression", {"baseline": {"progression": ms.Gompertz()}, "initial": "steady_state"}),
    ("sojourn='normal' is not known.*'weibull'", {"sojourn": "normal"}),
    ("Choose one of the two", {"sojourn": "weibull", "baseline": {"progression": ms.Gompertz()}}),
    ("sensitivity_growth must be True or False", {"sensitivity_growth": "yes"}),
    ("interval_cancers=False says that none.*'cat'", {"interval_cancers": False}),
    ("says nothing of deaths", {"interval_cancers": False, "death": "1"}),
    ("baseline must be a dict", {"baseline": ms.AgePower()}),
    ("names 'onsett', which is not an intensity.*Did you mean 'onset'", {"baseline": {"onsett": ms.AgePower()}}),
    ("must be an object such as ms.AgePower\\(\\)", {"baseline": {"onset": ms.AgePower}}),
    ("tied to death", {"baseline": {"preclinical_death": ms.Gompertz()}}),
    ("names 'death', but the data have none", {"data": without("death"), "baseline": {"death": ms.Gompertz()}}),
    ("undefined at negative times", {"baseline": POWER, "initial": -5}),
    ("LogNormal.*undefined at negative times", {"baseline": {"onset": ms.LogNormal()}, "initial": -5}),
    ("infinite integral", {"baseline": {"onset": ms.AgePower(-1)}}),
    ("cut at 53 on onset has no follow-up after it", {"baseline": {"onset": ms.Piecewise([51, 53])}}),
    ("cut at 40 on onset has no follow-up before it", {"baseline": {"onset": ms.Piecewise([40])}, "initial": 45}),
    ("knots.*leave a stretch with no follow-up", {"baseline": {"onset": ms.Spline(knots=[50, 60, 70])}}),
)
def test_options_with_no_meaning(message, options):
    with pytest.raises(ValueError, match=message):
        screening(**{"data": WOMEN} | options)


@cases(
    ("'state' has the unknown state 3.*states 1, 2", {"transitions": ["1->2", "2->1"]}),
    ("1 subject \\(2\\) impossible.*2 at 0, 1 at 1.*add the transition", {"transitions": ["1->2", "2->3"]}),
    ("1 subject \\(3\\) impossible", {"continuous": True}),
    ("impossible.*give initial", {"misclassification": ["2->1"], "initial": {1: 1}}),
    ("transitions must be a list", {"transitions": "1->2"}),
    ("transitions is a set", {"transitions": set(MOVES)}),
    ("transitions is empty", {"transitions": []}),
    ("has '1-2'. Write each as 'from->to'", {"transitions": ["1-2"]}),
    ("has '1->1'", {"transitions": ["1->1"]}),
    ("lists '1 -> 2' twice", {"transitions": [*MOVES, "1 -> 2"]}),
    ("1->2=0.1 is a bare number", {"transitions": dict.fromkeys(MOVES, 0.1)}),
    ("exact names the state 2, which can be left", {"exact": [2]}),
    ("exact takes states, not True", {"exact": True}),
    ("exact takes states, not False", {"exact": np.array([False, False, True])}),
    ("censor takes states, not True", {"censor": {9: [True, 2]}}),
    ("censor has the code False", {"censor": {False: [1, 2]}}),
    ("initial takes states, not True", {"initial": {True: 1.0}}),
    ("exact names the unknown state 7", {"exact": [7]}),
    ("3 is exact, so it cannot also be misclassified", {"exact": [3], "misclassification": ["2->3"]}),
    ("misclassification names the unknown state 5", {"misclassification": ["1->5"]}),
    ("state 2 add up to 1.2", {"misclassification": {"2->1": Fixed(0.6), "2->3": Fixed(0.6)}}),
    ("censor must be a dict", {"censor": np.array([1, 2])}),
    ("censor names the unknown state 7", {"censor": {9: [1, 7]}}),
    ("censor code 2.0 must differ from every state", {"censor": {2.0: [1, 3]}}),
    ("censor code cannot be a missing value", {"censor": {np.nan: [1, 2]}}),
    ("first row is a censor code for 1 subject", {"data": changed("state", 0, 9, PANEL), "censor": {9: [1, 2]}}),
    ("'x' must hold True and False", {"known": "x"}),
    ("known must be the name of a boolean column", {"known": True}),
    ("'seen', which is not a column", {"continuous": "seen"}),
    ("'seen' is missing", {"data": PANEL.assign(seen=None), "continuous": "seen"}),
    ("add up to 0.9. They must add up to 1", {"initial": {1: 0.5, 2: 0.4}}),
    ("shares in initial must lie between 0 and 1", {"initial": {1: 1.5, 2: -0.5}}),
    ("initial names a state twice", {"initial": {1: 0.5, "1": 0.5, 2: 0.5}}),
    ("initial names the unknown state 9", {"initial": {9: 1.0}}),
    ("log odds against one state", {"initial": {1: "x", 2: "1"}}),
    ("initial must be 'birth', a time", {"initial": "steady_state"}),
    ("all start at 0", {"initial": "birth"}),
    ("baseline names '1->3', which is not an intensity", {"baseline": {"1->3": ms.Gompertz()}}),
)
def test_bad_graphs(message, options):
    with pytest.raises(ValueError, match=message):
        multistate(**{"data": PANEL, "transitions": MOVES} | options)


@cases(
    ("'onset\\[bmi\\]', 'onset\\[I\\(2 \\* bmi\\)\\]' are collinear.*Drop one", {"onset": "bmi + I(2 * bmi)"}),
    ("'sensitivity\\[one\\]' are collinear", {"data": WOMEN.assign(one=1), "sensitivity": "one"}),
    ("nothing to estimate death from: the data have no deaths", {"data": without("death"), "death": "1"}),
    ("progression from.*interval_cancers=False", {"data": without("clinical")}),
    ("onset from: the data have no cancers", {"data": without("clinical", "screen_detected")}),
    ("sensitivity from: the data have no screens", {"data": table({0: "enrolled", 1: "clinical"})}),
)
def test_what_the_data_cannot_estimate(message, options):
    with pytest.raises(ValueError, match=message):
        screening(**{"data": WOMEN} | options).fit()


@pytest.mark.parametrize(
    ("move", "reason"), [("3->4", "nobody is ever recorded in"), ("4->1", "nobody can ever be in")]
)
def test_a_transition_that_nobody_could_make(move, reason):
    with pytest.raises(ValueError, match=f"nothing to estimate {move} from: {reason} the state 4"):
        multistate(PANEL, transitions=[*MOVES, move]).fit()


@cases(
    ("names 'onset\\[bmii\\]', which is not a parameter. Did you mean 'onset\\[bmi\\]'", "onset[bmii] = 0"),
    ("names 'onset', which", ["onset = 0"]),
    ("names 'bmi', which", pd.Series({"bmi": 0})),
    ("column 'bmi' is not a parameter", pd.DataFrame({"bmi": [1]})),
    ("cannot be read.*linear equations", "onset[bmi] > 0"),
    ("contradict one another", ["onset[bmi] = 0", "onset[bmi] = 1"]),
    ("not finite.*ms.Fixed", {"sensitivity[Intercept]": np.inf}),
    ("'progression.shape' must stay above 0", "progression.shape = 0"),
)
def test_bad_constraints(message, options):
    with pytest.raises(ValueError, match=message):
        screening(WOMEN, onset="bmi", sojourn="weibull").fit_constrained(options)


@cases(
    ("Expected 5 parameters.*got shape \\(2,\\)", [0, 0]),
    ("no parameter 'onset\\[intercept\\]'. Did you mean 'onset\\[Intercept\\]'", {"onset[intercept]": 0}),
    ("No value was given.*'progression.shape'", {"onset[Intercept]": 0}),
    ("twice", pd.Series([0, 0], ["onset[Intercept]"] * 2)),
    ("'death\\[Intercept\\]' are not finite", [0, 0, 1, -np.inf, 0]),
    ("'progression.shape' must be above 0", [0, 0, 0, 0, 0]),
    ("must be numbers", "abcde"),
)
def test_bad_parameters(message, options):
    model = screening(WOMEN, sojourn="weibull")
    for method in (model.loglike, model.score, model.simulate, model.fix):
        with pytest.raises(ValueError, match=message):
            method(options)


@cases(
    ("bmii.*Did you mean 'bmi'", {"bmii": 20, "bmi": 20, "id": "ann", "time": 50}),
    ("bmi", {"id": "ann", "time": 50}),
    ("'id' has no level 'zoe'", {"bmi": 20, "id": "zoe", "time": 50}),
    ("'bmi' is a number in the model", {"bmi": "high", "id": "ann", "time": 50}),
    ("time", {"bmi": 20, "id": "ann"}),
)
def test_bad_values_to_predict_at(message, options):
    model = screening(WOMEN, onset="bmi", death="id", baseline=POWER)
    with pytest.raises(ValueError, match=message):
        model.fix(np.full(len(model.exog_names), -0.1)).intensities(at=options)


@cases(
    ("finite number, 0 or more; got -0.1", lambda: Fixed(-0.1)),
    ("got '0.9'", lambda: Fixed("0.9")),
    ("power must be a finite number", lambda: ms.AgePower("2")),
    ("cuts must ascend", lambda: ms.Piecewise([60, 50])),
    ("cuts must be at least 1 finite number", lambda: ms.Piecewise([])),
    ("df must be a whole number", lambda: ms.Spline(df=0)),
    ("3 knots give df=2, not 5", lambda: ms.Spline(df=5, knots=[1, 2, 3])),
)
def test_bad_building_blocks(message, options):
    with pytest.raises(ValueError, match=message):
        options()


@cases(
    ("n must be a whole number", {"n": 0}),
    ("onset must be a rate", {"onset": -0.1}),
    ("sensitivity must be a probability, from 0 to 1; got 80", {"sensitivity": 80}),
    ("screens must list the times", {"screens": 3}),
    ("in that order; got 1, 2, 1.5", {"end": 1.5}),
    ("finite numbers", {"screens": ["1"]}),
    ("initial='well' is not known", {"initial": "well"}),
)
def test_bad_cohorts_to_simulate(message, options):
    sound = {"n": 5, "screens": [1, 2], "end": 3, "onset": 0.1, "progression": 1, "sensitivity": 0.8}
    with pytest.raises(ValueError, match=message):
        ms.simulate_cohort(**sound | options)


def test_a_misspelt_keyword_is_an_error():
    with pytest.raises(TypeError, match="sensitivty"):
        screening(WOMEN, sensitivty="1")
    with pytest.raises(TypeError, match="misclasification"):
        multistate(PANEL, transitions=MOVES, misclasification=["1->2"])
    with pytest.raises(TypeError, match="covtype"):
        screening(WOMEN).fit(covtype="HC0")


@cases(
    ("'C\\(id\\)' has 100,001 levels; the limit is 300", {"onset": "C(id)"}),
    ("has 1,000,000 levels", {"onset": "C(id % 2, levels=range(10**6))"}),
    ("makes 39,800 columns or more", {"onset": "C(id % 200):C(id % 199)"}),
    ("1,002 parameters; the limit is 1,000", {"baseline": {"onset": ms.Spline(df=999)}}),
    ("more than 100,000 rows.*'id' identifies people", {"data": table({50: "negative"}).loc[[0] * 100_001]}),
)
def test_limits(message, options):
    crowd = pd.DataFrame({"id": range(100_001), "time": np.linspace(50, 60, 100_001), "event": "negative"})
    with pytest.raises(ValueError, match=message):
        screening(**{"data": crowd} | options)


def test_the_limit_on_states():
    with pytest.raises(ValueError, match="61 states; the limit is 50"):
        multistate(PANEL, transitions=[f"{state}->{state + 1}" for state in range(60)])


@cases(
    ("Dropped 1 row after a terminal event, for 1 subject \\('ann'\\)", {"data": changed("event", 1, "clinical")}),
    ("deaths count as censored", {"data": without("clinical"), "interval_cancers": False}),
    (
        "Dropped 1 subject \\('cat'\\) with missing values in 'bmi'.$",
        {"data": changed("bmi", 5, None), "onset": "bmi", "missing": "drop"},
    ),
    (
        "Kept the histories of 1 subject \\('ann'\\) only up to their first missing value in 'bmi'",
        {"data": pd.concat([changed("bmi", 1, None), WOMEN[:3].assign(id="fay")]), "onset": "bmi", "missing": "drop"},
    ),
    ("share a time disagree.*'ann'", {"data": changed("time", 1, 50), "onset": "bmi"}),
)
def test_warnings_about_the_data(message, options):
    with pytest.warns(ms.DataWarning, match=message) as caught:
        screening(**options)
    assert len(caught) == 1 and caught[0].filename.endswith("builders.py")


def test_rows_at_one_time_that_disagree_on_how_the_gap_was_observed():
    data = table([(0, 1), (2, 2), (2, 2)], outcome="state", seen=[False, True, False])
    with pytest.warns(ms.DataWarning, match="share a time disagree on 'seen', for 1 subject.*order of rows matters"):
        multistate(data, transitions=MOVES, continuous="seen")


@pytest.mark.parametrize("bad", [1, 17, 24])
def test_an_impossible_history_names_the_row_that_makes_it_so(bad):
    index, place = [f"r{each}" for each in range(25)], np.arange(25)
    states = table(enumerate(np.where(place == bad, 1, 2)), outcome="state").set_axis(index)
    with pytest.raises(ValueError, match=f"index 'r{bad}'.*2 at {bad - 1}, 1 at {bad}\\. "):
        multistate(states[::-1], transitions=["1->2"])
    screens = table(enumerate(["negative"] * bad + ["screen_detected"])).set_axis(index[: bad + 1])
    with pytest.raises(ValueError, match=f"index 'r{bad}'.*screen_detected at {bad}\\. "):
        screening(screens, sensitivity=Fixed(0))
