"""The screening model's assumption at entry, held against the data."""

from msscreen._common import Floats
from msscreen.base.engine import Engine
from msscreen.data.registry.entries import SCREENED_BEFORE
from msscreen.exceptions import Finding
from msscreen.fitting.estimate import Estimate
from msscreen.panel.cohort import Cohort
from msscreen.panel.entry import MATERIAL, REFUTED, Doubt, judged
from msscreen.panel.random.levels import has_frailty
from msscreen.screening.entry_check import Contradiction, contradiction
from msscreen.screening.goodness_of_fit import prevalent_excess
from msscreen.screening.likelihood import ScreeningLikelihood
from msscreen.screening.process import ScreeningProcess
from msscreen.screening.setup import ScreeningSetup

_GROSS = 2.0  # an odds ratio at entry that needs no more evidence: a slight misfit elsewhere does not give it


def review_entry(model: Engine, process: ScreeningProcess, cohort: Cohort, estimate: Estimate) -> list[Finding]:
    """The warnings about who is preclinical at the first row. A default that the data refute is refused."""
    setup = process.setup
    counts = process.facts.counts
    if setup.initial == "prevalence":
        return []
    doubts = []
    if counts.get("negative") or counts.get("screen_detected"):
        screened = cohort.local_sample.histories.frame.attrs.get(SCREENED_BEFORE, 0.0)
        if screened > MATERIAL:
            doubts.append(_screened_before(process, screened))
        elif has_frailty(process):  # with one, first screens rightly find more than the counts would expect
            pass
        elif setup.initial == "healthy":
            excess = prevalent_excess(process, cohort.local_sample, estimate.params)
            doubts += [Doubt(excess)] if excess else []
        elif found := contradiction(model, process, cohort, estimate):
            doubts.append(_contradicted(process, found))
    if setup.initial == "steady_state":
        doubts += _no_steady_state(cohort, estimate.params)
    return judged(doubts, _as_argument(setup) if setup.default_entry else None)


def _screened_before(process: ScreeningProcess, share: float) -> Doubt:
    amount = "more" if process.setup.initial == "healthy" else "fewer"
    message = (
        f"{_named(process.setup)} does not describe people who were screened before their first row. But "
        f"histories_from_dates dropped a recent screen for {share:.0%} of these, as it came before entry or within "
        f"exclude_months. They have {amount} cancers than it implies, which biases the sojourn time. Keep those "
        f"screens in the histories, or {_how_to_estimate(process)}."
    )
    return Doubt(message, refutes=True)


def _contradicted(process: ScreeningProcess, found: Contradiction) -> Doubt:
    if found.odds_ratio < 1:
        amount = "fewer"
        choices = (
            f"If people were screened before their first row, or early cancers were excluded, "
            f"{_how_to_estimate(process)}. If nobody had a cancer then, give initial='healthy'; if onset began shortly "
            "before, initial=age; if it rises with age, a baseline for onset."
        )
    else:
        amount = "more"
        choices = (
            f"If people came because of symptoms or a high risk, {_how_to_estimate(process)}. If some cancers are slow "
            "or never progress, give indolent or another sojourn; if the first screen is the more sensitive, a "
            "covariate of sensitivity."
        )
    message = (
        f"{_named(process.setup)} is contradicted by the first screens: the data have {amount} preclinical cancers at "
        f"the first row, at {found.odds_ratio:.2g} times the odds that it implies. Allowing for that multiplies the "
        f"estimate of {found.block} by {found.factor:.2g}. {choices}"
    )
    gross = not 1 / _GROSS < found.odds_ratio < _GROSS
    return Doubt(message, gross or found.pvalue < REFUTED)


def _no_steady_state(cohort: Cohort, params: Floats) -> list[Doubt]:
    likelihood = cohort.local_sample.likelihood
    if not isinstance(likelihood, ScreeningLikelihood) or likelihood.closed_form:
        return []
    # The share of prevalent cancers that depends on how long the run is. A loose fit can have one by chance.
    unsettled = likelihood.run_in(params)[1]
    message = (
        "The fitted sojourn distribution has so long a tail that no steady state is reached: the answer "
        "depends on when onset began. State that with initial='birth' or initial=age."
    )
    return [Doubt(message)] if unsettled > 1e-3 else []


def _as_argument(setup: ScreeningSetup) -> str:
    if setup.origin is None:
        return f"initial={setup.initial!r}"
    return f"initial={setup.origin:g}" if setup.origin else "initial='birth'"


def _named(setup: ScreeningSetup) -> str:
    return f"The {'default' if setup.default_entry else 'assumption'} at entry, {_as_argument(setup)},"


def _how_to_estimate(process: ScreeningProcess) -> str:
    setup = process.setup
    indolent = process.layout.blocks["indolent"]
    advice = "estimate the share who have a cancer at entry with prevalence='1', or a formula in age"
    if setup.sojourn != "exponential" or setup.sensitivity_growth or indolent.design or indolent.fixed:
        return f"{advice} (that needs an exponential sojourn, no indolent cases and no sensitivity_growth)"
    return advice
