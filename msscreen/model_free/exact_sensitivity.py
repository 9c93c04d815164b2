"""Jia and Lee's (2014) estimator of sensitivity, which needs no model of onset or sojourn."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import check_alpha, check_count, listing
from msscreen._docs import documented
from msscreen.data.files.published import read_published
from msscreen.data.files.sources import TableOrPath
from msscreen.exceptions import BoundaryWarning, IdentificationWarning, warn
from msscreen.model_free.binomial_ratio import BinomialRatio

_COLUMNS = ["estimate", "se", "lower", "upper"]
_VAST = 1e7  # people per case, at which a binomial count is as good as Poisson
_BEYOND_CHANCE = 1e-3  # the level at which a negative denominator is refused
_FORMS = "Pass t012, t12, t02 and t2; or t0, t00 and t000 for repeated tests; or every term of a longer schedule."


class _NoEstimateError(ValueError):
    """The counts are valid, but give the formula no positive denominator."""


@dataclass(frozen=True)
class _Formula:
    """Sensitivity as a ratio of two signed sums of terms."""

    top: dict[str, int]
    bottom: dict[str, int]
    same_people: bool = False

    @property
    def denominator(self) -> str:
        return " ".join(f"{'+' if sign > 0 else '-'} {term}" for term, sign in self.bottom.items())[2:]


# Corollary 2.2 is Theorem 2.1 with t12 and t02 one and the same count.
_REPEATED_TESTS = _Formula({"t0": 1, "t00": -2, "t000": 1}, {"t0": 1, "t00": -1}, same_people=True)


@documented()
def exact_sensitivity(
    counts: TableOrPath | None = None, /, *, exam: int | None = None, alpha: float = 0.05, **terms: tuple[int, int]
) -> pd.Series | pd.DataFrame:
    """Estimate sensitivity from detection rates under different schedules, as Jia and Lee (2014) do.

    Each term is ``(cases, screened)`` at the last exam, among people who took just the exams in the term's name:
    ``t02`` is for those who were negative at exam 0, skipped exam 1 and came to exam 2.

    - ``t012``, ``t12``, ``t02`` and ``t2`` give the sensitivity at exam 1, ``1 - (t12 - t012) / (t2 - t02)``
      (their Theorem 2.1).
    - ``t0``, ``t00`` and ``t000`` are the cases first found by the first, second and third of three tests at one
      visit, each out of everyone tested (Corollary 2.2).
    - All the terms of a longer schedule, from ``t3`` to ``t0123`` say, give the sensitivity at ``exam`` (Theorem 3.1).

    Parameters
    ----------
    counts : DataFrame, str or path, optional
        In place of keywords, a table with the columns ``term``, ``cases``, ``screened`` and perhaps ``age_group``,
        such as ``exact_sensitivity_counts`` makes.
    exam : int, optional
        The exam whose sensitivity is wanted, strictly between the first and the last. Needed with four or more.
    $alpha
    terms : pairs of int, as keywords
        ``(cases, screened)`` for each term, by its name. The schedule decides which names there are.

    Returns
    -------
    Series
        ``estimate``, ``se`` (delta method), ``lower`` and ``upper`` (likelihood ratio, cut at 0 and 1). An estimate
        outside 0 to 1 is returned as it is, with a warning. With ``age_group``, a DataFrame with a row per group.

    References
    ----------
    Jia, N. and Lee, S. J. (2014). An exact formula for estimation of age-specific sensitivity for screening tests.

    Examples
    --------
    >>> import msscreen as ms
    >>> ms.exact_sensitivity(t012=(240, 10**5), t12=(280, 10**5), t02=(400, 10**5), t2=(600, 10**5)).round(2)
    estimate    0.80
    se          0.12
    lower       0.53
    upper       1.00
    Name: sensitivity, dtype: float64
    """
    check_alpha(alpha)
    if counts is None:
        return _estimate(terms, exam, alpha)
    if terms:
        raise ValueError(f"Pass the counts as a table or as keywords, not both; got a table and {listing(terms)}.")
    table = read_published(counts, ["cases", "screened"], labels=["term", "age_group"])
    if not {"term", "cases", "screened"} <= set(table.columns):
        raise ValueError(f"A table of counts needs the columns term, cases and screened. Or use keywords. {_FORMS}")
    if "age_group" not in table:
        return _estimate(_terms_of(table), exam, alpha)
    if table.empty or table["age_group"].isna().any():
        raise ValueError("The table of counts is empty or has rows with no age_group. Give every row one.")
    rows = {}
    for group, part in table.groupby("age_group", observed=True, sort=False):
        where = f"Age group {group}: "
        try:
            rows[group] = _estimate(_terms_of(part), exam, alpha, where).to_numpy()
        except _NoEstimateError as error:
            warn(f"{where}{error} Its row is NaN.", IdentificationWarning)
            rows[group] = np.full(len(_COLUMNS), np.nan)
        except ValueError as error:
            raise ValueError(f"{where}{error}") from None
    return pd.DataFrame(list(rows.values()), index=pd.Index(list(rows), name="age_group"), columns=_COLUMNS)


def _terms_of(counts: pd.DataFrame) -> dict[str, Any]:
    repeated = counts["term"][counts["term"].duplicated()]
    if len(repeated):
        raise ValueError(f"The term {listing(repeated.unique())} has several rows. Add them up, or give an age_group.")
    return dict(zip(counts["term"], zip(counts["cases"], counts["screened"], strict=True), strict=True))


def _estimate(terms: Mapping[str, Any], exam: int | None, alpha: float, where: str = "") -> pd.Series:
    """The estimate, its standard error and its limits. `where` begins each warning."""
    formula = _choose_formula(list(terms), exam)
    ratio = _ratio(formula, terms)
    denominator = ratio.exact_sum(ratio.bottom)
    if denominator == 0:
        raise _NoEstimateError(
            f"The denominator, {formula.denominator}, is zero, so these counts say nothing about sensitivity. "
            "Pool age groups, or use more data."
        )
    if denominator < 0 and not ratio.bottom_could_be_zero(_BEYOND_CHANCE):
        raise _NoEstimateError(
            f"The denominator, {formula.denominator}, is clearly negative, which no progressive disease gives. Check "
            "that the terms are not swapped, and that their groups are alike in age and risk."
        )
    estimate = ratio.estimate
    lower, upper = ratio.interval(alpha, min(estimate, 0.0), max(estimate, 1.0))
    if denominator < 0 or ratio.bottom_could_be_zero(alpha):
        warn(
            f"{where}The denominator, {formula.denominator}, cannot be told from zero. The estimate is unstable and "
            "its standard error means little: report the interval, or pool age groups.",
            IdentificationWarning,
        )
    if not 0 < estimate < 1:
        place = "is at the edge of its range" if estimate in (0, 1) else "lies outside 0 to 1, and is returned as it is"
        warn(
            f"{where}The estimate, {estimate:.4g}, {place}. Few cases can cause this, as can groups that differ in "
            "age or risk. Go by the interval.",
            BoundaryWarning,
        )
    return pd.Series([estimate, ratio.se, lower, upper], index=_COLUMNS, name="sensitivity")


def _choose_formula(names: list[str], exam: int | None) -> _Formula:
    """The formula that takes exactly these terms."""
    if malformed := [name for name in names if not re.fullmatch(r"t[0-9]+", str(name))]:
        raise ValueError(f"{listing(malformed)} is not a term or an option. {_FORMS}")
    exams = "".join(sorted({digit for name in names for digit in name[1:]}))
    if exams == "0" and exam is None:
        formula = _REPEATED_TESTS
    elif len(exams) < 3:
        raise ValueError(f"The terms must span three exams, and repeated tests take no exam=. {_FORMS}")
    else:
        inner = [int(digit) for digit in exams[1:-1]]
        if exam is None and len(inner) == 1:
            exam = inner[0]
        if exam is None or exam not in inner:
            raise ValueError(
                f"exam= must say whose sensitivity is wanted, from {listing(inner, 10)}; got {exam!r}. The first and "
                "last exams have no exact formula."
            )
        formula = _Formula(_found_by_all(exams), _found_by_all(exams.replace(str(int(exam)), "")))
    if unknown := [name for name in names if name not in formula.top]:
        raise ValueError(f"{listing(unknown)} has no place in this formula, which takes {listing(formula.top, 16)}.")
    if absent := [name for name in formula.top if name not in names]:
        raise ValueError(f"The formula also needs {listing(absent, 16)}, as (cases, screened).")
    return formula


def _found_by_all(exams: str) -> dict[str, int]:
    """Theorem 3.1: the signs of the terms that add up to Y, the chance that each of these exams would find a case."""
    earlier = exams[:-1]
    last = exams[-1]
    subsets = (subset for size in range(len(exams)) for subset in combinations(earlier, size))
    return {f"t{''.join(subset)}{last}": (-1) ** len(subset) for subset in subsets}


def _ratio(formula: _Formula, terms: Mapping[str, Any]) -> BinomialRatio:
    """The formula as a ratio of binomial proportions, with these terms' counts."""
    cases, screened = np.array([_check_term(name, terms[name]) for name in formula.top]).T
    if empty := [name for name, size in zip(formula.top, screened, strict=True) if size == 0]:
        raise _NoEstimateError(f"Nobody was screened in {listing(empty)}. Every schedule needs people who kept it.")
    if formula.same_people:
        if len(set(screened)) > 1 or cases.sum() > screened[0]:
            raise ValueError(
                "t0, t00 and t000 count different cases among the same people, so each must be out of everyone "
                f"tested, those found by an earlier test included; got {dict(terms)}."
            )
        # These counts are multinomial. A ratio that ignores their scale then has the likelihood of independent
        # Poisson counts, which is the binomial one for a vast number screened.
        screened = np.full(len(cases), _VAST * max(cases.sum(), 1))
    top = np.array(list(formula.top.values()), float)
    bottom = np.array([formula.bottom.get(name, 0) for name in formula.top], float)
    return BinomialRatio(cases, screened, top, bottom)


def _check_term(name: str, pair: object) -> tuple[float, float]:
    if not isinstance(pair, tuple | list | np.ndarray | pd.Series) or np.shape(pair) != (2,):
        raise ValueError(f"{name} must be a pair of counts, (cases, screened); got {pair!r}.")
    cases, screened = pair
    check_count(f"The number of cases in {name}", cases, 0)
    check_count(f"The number screened in {name}", screened, 0)
    if cases > screened:
        raise ValueError(f"{name} has more cases ({cases}) than people screened ({screened}). Pass (cases, screened).")
    return float(cases), float(screened)
