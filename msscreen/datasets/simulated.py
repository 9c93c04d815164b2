"""Simulated cohorts with the sizes and estimates of two papers. Drawn without the models, they can judge them."""

import numpy as np
import pandas as pd

from msscreen._common import Floats, Ints, Seed, is_number
from msscreen._docs import documented
from msscreen.data.limits import MOST_SIMULATED_PEOPLE

_OPTIONS = {
    "scale": """scale : float, default 1
        The cohort's size, as a multiple of the study's.""",
    "rng": """rng : int, Generator or SeedSequence, default 0
        The source of random numbers. The same seed gives the same cohort.""",
}


def _groups(sizes: list[int], scale: float) -> Ints:
    """Each woman's group, for groups of these sizes times `scale`."""
    if not is_number(scale) or not 0 < scale < np.inf:
        raise ValueError(f"scale must be a positive number, the share of the study's size; got {scale!r}.")
    if scale > MOST_SIMULATED_PEOPLE / sum(sizes):
        raise ValueError(
            f"scale={scale} is past the limit of {MOST_SIMULATED_PEOPLE:,} simulated people. A scale of 1 is the "
            f"study's {sum(sizes):,}: give at most {MOST_SIMULATED_PEOPLE // sum(sizes):,}."
        )
    counts = np.rint(np.multiply(sizes, scale)).astype(int)
    if not counts.all():
        raise ValueError(f"scale={scale:g} leaves a group with nobody in it. Give at least {1 / min(sizes):.1g}.")
    return np.repeat(np.arange(len(sizes)), counts)


def _observe(
    rng: np.random.Generator, screens: Floats, exits: dict[str, Floats], onset: Floats, sensitivity: Floats
) -> tuple[Ints, Floats, Ints, list[str]]:
    """The rows that are seen: each one's woman, time and event code, and the names of the codes.

    A woman's screens (infinite where missed) are seen up to her first exit, or until one detects her cancer.
    """
    results = ["negative", "screen_detected"]
    latent = np.array(list(exits.values()))
    leaves = latent.min(axis=0)
    due = screens < leaves[:, None]
    found = due & (screens >= onset[:, None]) & (rng.random(screens.shape) < sensitivity[:, None])
    detected = np.where(found, screens, np.inf).min(axis=1)
    times = np.column_stack([screens, leaves])
    seen = np.column_stack([due & (screens <= detected[:, None]), np.isinf(detected)])
    codes = np.column_stack([found.astype(np.int8), len(results) + latent.argmin(axis=0).astype(np.int8)])
    return np.nonzero(seen)[0], times[seen].round(7), codes[seen], [*results, *exits]


def _table(woman: Ints, time: Floats, code: Ints, names: list[str], people: pd.DataFrame) -> pd.DataFrame:
    rows = pd.DataFrame({"id": woman + 1, "time": time, "event": np.array(names, dtype=object)[code]})
    return pd.concat([rows, people.take(woman).reset_index(drop=True)], axis=1)


@documented(_OPTIONS)
def simulated_cnbss(*, scale: float = 1.0, rng: Seed = 0) -> pd.DataFrame:
    """44,690 simulated women, in the likeness of the Canadian National Breast Screening Study.

    All are healthy at enrolment.

    Parameters
    ----------
    $scale $rng

    Returns
    -------
    DataFrame
        ``id``, ``time`` (years since enrolment) and ``event``. The covariates are ``group`` (40-49 or 50-59), ``age``
        at entry, ``no_disease`` (no earlier breast disease), ``family`` (a family history score), ``menses`` (years)
        and ``parous``.

    References
    ----------
    Taghipour et al. (2013), on the progression of invasive breast cancer in that study. Tables 1, 3 and 4.
    """
    rng = np.random.default_rng(rng)
    group = _groups([25108, 19582], scale)
    count = len(group)
    people = pd.DataFrame({"group": np.array(["40-49", "50-59"], dtype=object)[group]})
    people["age"] = np.round(40 + 10 * group + 10 * rng.beta(1, 1.25, count), 2)
    people["no_disease"] = (rng.random(count) < 0.84).astype(int)
    people["family"] = rng.choice([1, 4, 8, 16, 32, 48, 64], count, p=[0.67, 0.02, 0.06, 0.14, 0.09, 0.015, 0.005])
    people["menses"] = np.round(np.clip(rng.normal(32.37, 6.65, count), 5, 48), 1)
    people["parous"] = (rng.random(count) < 0.854).astype(int)
    centred = (people.iloc[:, 1:] - people.groupby("group").transform("mean")).to_numpy()

    def waiting(rates: list[float], effects: list[list[float]]) -> Floats:
        """Exponential waiting times. The paper's rates hold at each group's covariate means."""
        ratio = np.exp((centred * np.array(effects)[group]).sum(axis=1))
        return np.asarray(rng.exponential(1 / (np.array(rates)[group] * ratio)))

    onset = waiting([0.00184, 0.00267], [[0.05116, -0.4374, 0.0155, 0, 0], [0, -0.3787, 0, 0.02821, -0.5654]])
    clinical = onset + waiting([0.4018, 0.3294], [[0.0] * 5] * 2)
    planned = rng.uniform(0.9, 1.15, (count, 4)).cumsum(axis=1)
    attends = rng.random((count, 4)) <= [0.9, 0.88, 0.86, 0.6]
    screens = np.where(attends, planned, np.inf)
    exits = {"clinical": clinical, "censored": rng.uniform(4.75, 8.5, count)}
    exits["death"] = waiting([0.00092, 0.00230], [[0.09212, 0, 0, 0, 0], [0.1021, 0, 0, -0.01641, -0.3095]])
    sensitivity = np.array([0.614, 0.712])[group]
    woman, time, code, names = _observe(rng, screens, exits, onset, sensitivity)
    first = np.searchsorted(woman, np.arange(count))
    woman = np.insert(woman, first, np.arange(count))
    time = np.insert(time, first, 0.0)
    code = np.insert(code, first, len(names))
    return _table(woman, time, code, [*names, "enrolled"], people)


@documented(_OPTIONS)
def simulated_smpbc(*, scale: float = 1.0, rng: Seed = 0) -> pd.DataFrame:
    """270,376 simulated women, in the likeness of British Columbia's screening programme.

    The rate of onset is ``1.499e-6 * age**1.861``. Sojourn and sensitivity differ by ``group``.

    Parameters
    ----------
    $scale $rng

    Returns
    -------
    DataFrame
        ``id``, ``time`` (age), ``event`` and ``group``, the age band at the first screen.

    References
    ----------
    Chan, K. J. (1999). A Semi Markov Model for Mammographic Detection of Breast Cancer. MSc thesis, University of
    British Columbia. Tables 4.1, 4.4 and 4.5.
    """
    rng = np.random.default_rng(rng)
    group = _groups([116526, 76403, 59022, 18425], scale)
    count = len(group)
    onset_at_age_one = 1.499e-6
    exponent = 1.861 + 1  # of the cumulative hazard
    mean_sojourn = np.array([1.604, 1.882, 2.206, 2.653])[group]
    entry = 40 + 10 * group + rng.random(count) * np.where(group == 3, 5, 10)
    onset = np.empty(count)
    clinical = np.empty(count)
    unsettled = np.arange(count)
    while len(unsettled):  # a woman diagnosed before her first screen never enters, and another takes her place
        onset[unsettled] = (rng.exponential(size=len(unsettled)) * exponent / onset_at_age_one) ** (1 / exponent)
        clinical[unsettled] = onset[unsettled] + rng.exponential(mean_sojourn[unsettled])
        unsettled = unsettled[clinical[unsettled] <= entry[unsettled]]
    end = entry + np.minimum(rng.exponential(3.6, count), rng.uniform(5, 8.5, count)) + 0.003
    screens = entry[:, None] + np.pad(rng.uniform(1.0, 1.6, (count, 8)).cumsum(axis=1), ((0, 0), (1, 0)))
    attended = rng.geometric(0.12, count)
    screens[attended[:, None] <= np.arange(9)] = np.inf
    sensitivity = 1 - np.array([0.175, 0.027, 0.062, 0.090])[group]
    people = pd.DataFrame({"group": np.array(["40-49", "50-59", "60-69", "70-74"], dtype=object)[group]})
    exits = {"clinical": clinical, "censored": end}
    woman, time, code, names = _observe(rng, screens, exits, onset, sensitivity)
    return _table(woman, time, code, names, people)
