"""What ``help()`` shows: every public call names its arguments, their types and its result, and examples run."""

import doctest
import inspect
import re
import sys

import pytest

import msscreen as ms

FIRST_CALLS = [
    *("ScreeningModel.from_formula", "MultiStateModel.from_formula", "ConvolutionModel", "Fixed", "Piecewise"),
    *("Model.fit", "Model.fit_constrained", "Results.summary", "PanelResults.hazard_ratios", "PanelResults.predict"),
    *("ScreeningResults.sojourn_time", "ScreeningResults.sensitivity", "lr_test", "compare", "select_covariates"),
    *("Evaluates.evaluate", "NaturalHistory", "compare_schedules", "optimal_schedule", "exact_sensitivity"),
    *("read_histories", "histories_from_dates", "histories_from_counts", "simulate_cohort", "load"),
]
RETURNED = [
    *("Summary", "Bootstrap", "Selection", "LikelihoodRatioTest", "PearsonTest", "ChiSquareTest"),
    *("Evaluation", "EvaluationContrast", "ScheduleComparison", "OptimalSchedule"),
]


def classes_in(module):
    return {name: each for name, each in vars(module).items() if inspect.isclass(each)}


def is_abstract(member):
    return getattr(member, "__isabstractmethod__", False)


def public():
    """By qualified name: all that is exported or returned, with the methods that msscreen gives it."""
    ours = {}
    for name, module in list(sys.modules.items()):
        if name.startswith("msscreen.") and hasattr(module, "__file__"):
            ours |= classes_in(module)
    roots = [getattr(ms, name) for name in ms.__all__] + [getattr(ms.datasets, name) for name in ms.datasets.__all__]
    roots += [ours[name] for name in RETURNED]
    roots += [each.results_class for each in roots if hasattr(each, "results_class")]
    found = {}
    for root in filter(callable, roots):
        found[root.__qualname__] = root
        if inspect.isclass(root) and issubclass(root, (Warning, ours["Baseline"])):
            continue  # a baseline's methods serve the models
        for cls in getattr(root, "__mro__", ()):
            for name, member in vars(cls).items() if cls.__module__.startswith("msscreen") else ():
                member = getattr(member, "__func__", member)
                if not name.startswith("_") and inspect.isfunction(member) and not is_abstract(member):
                    found[f"{cls.__name__}.{name}"] = member
    return found


PUBLIC = public()
MADE_BY_US = {*RETURNED, "ScreeningModel", "MultiStateModel"}


def arguments(name):
    each = PUBLIC[name]
    if name in MADE_BY_US or name.endswith(("Warning", "Results")):
        return []
    return [
        argument for argument in inspect.signature(each).parameters.values() if argument.name not in ("self", "cls")
    ]


def section(doc, title):
    found = re.search(rf"^{title}\n-+\n(.*?)(?=^\w[\w ]*\n-+\n|\Z)", doc, re.MULTILINE | re.DOTALL)
    return found[1] if found else ""


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_covers_every_argument_and_the_result(name):
    each = PUBLIC[name]
    doc = inspect.cleandoc(each.__doc__ or "")
    assert doc
    assert not re.search(r"^\s*\$\w", doc, re.MULTILINE)
    returns = None if inspect.isclass(each) else inspect.signature(each).return_annotation
    if "NoReturn" in str(returns):  # it only says what to use instead
        return
    entries = re.findall(r"^(\w[\w, ]*?)(?: : .*)?\n    \S", section(doc, "Parameters"), re.MULTILINE)
    assert sorted(", ".join(entries).replace(",", " ").split()) == sorted(each.name for each in arguments(name))
    assert returns is None or section(doc, "Returns")


@pytest.mark.parametrize("name", PUBLIC)
def test_a_signature_spells_out_its_options_and_their_types(name):
    each = PUBLIC[name]
    returns = None if inspect.isclass(each) else inspect.signature(each).return_annotation
    if "NoReturn" in str(returns):
        return
    open_ended = [each.name for each in arguments(name) if each.kind in (each.VAR_KEYWORD, each.VAR_POSITIONAL)]
    assert open_ended == (["terms"] if name == "exact_sensitivity" else [])  # counts, named after the schedule
    vague = re.compile(r"(typing\.)?(Any|Optional\[(typing\.)?Any\])( \| None)?|<class 'inspect._empty'>")
    assert [each.name for each in arguments(name) if vague.fullmatch(str(each.annotation))] == []
    assert not vague.fullmatch(str(returns))


@pytest.mark.parametrize("name", FIRST_CALLS)
def test_the_first_calls_have_an_example(name):
    assert ">>> " in section(inspect.cleandoc(PUBLIC[name].__doc__), "Examples")


@pytest.mark.parametrize("name", [name for name, each in PUBLIC.items() if ">>> " in (each.__doc__ or "")])
def test_an_example_runs_and_shows_what_it_says(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, 0)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    outcome = doctest.DocTestRunner(optionflags=flags).run(example)
    assert outcome.attempted
    assert not outcome.failed
