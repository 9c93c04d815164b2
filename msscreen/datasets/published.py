"""Real figures. The README beside the files gives each one's source."""

from pathlib import Path
from typing import Literal

import pandas as pd

from msscreen._common import check_choice, listing

_HALF_AGE_GROUP = 2.5  # years


def _read(name: str) -> pd.DataFrame:
    here = Path(__file__).parent
    shipped = here / "files" / name  # where a wheel puts the checkout's top-level folder
    return pd.read_csv(shipped if shipped.exists() else here.parents[1] / "datasets" / name)


def cnbss_rounds(trial: Literal["CNBSS-1", "CNBSS-2"] | None = None) -> pd.DataFrame:
    """The five annual rounds of the Canadian National Breast Screening Study, as ``histories_from_counts`` takes them.

    Parameters
    ----------
    trial : {"CNBSS-1", "CNBSS-2"}, optional
        The trial of women aged 40-49, or of those aged 50-59. By default, both.

    Returns
    -------
    DataFrame
        ``trial``, ``age_group``, ``round``, ``screened``, ``screen_detected`` and ``interval_cases``.

    References
    ----------
    Miller (1992) and Baines (2016), as Ryser et al. (2019) tabulate them.
    """
    table = _read("cnbss_rounds.csv")
    if trial is None:
        return table
    check_choice("trial", trial, table["trial"].unique())
    return table[table["trial"] == trial].reset_index(drop=True)


def bc_incidence() -> pd.DataFrame:
    """Breast cancer incidence in British Columbia, 1988-1996, by five-year age group. The source lacks ages 10-14.

    Returns
    -------
    DataFrame
        ``age_group``, ``cases``, ``person_years``, each group's middle ``age``, and its ``rate`` per person-year.

    References
    ----------
    Chan, K. J. (1999). A Semi Markov Model for Mammographic Detection of Breast Cancer. MSc thesis, University of
    British Columbia. Table 2.1.
    """
    table = _read("bc_incidence.csv")
    age = table["age_group"].str.extract(r"(\d+)", expand=False).astype(float) + _HALF_AGE_GROUP
    return table.assign(age=age, rate=table["cases"] / table["person_years"])


def calvados_fobt() -> pd.DataFrame:
    """One round of faecal occult blood screening in Calvados, 1991-1994, as ``ConvolutionModel`` takes it.

    Returns
    -------
    DataFrame
        For each age group, a row for the screen and rows for the three years after it: ``age_group``, ``age``,
        ``start``, ``stop``, ``exposure`` and ``cases``. The two ``pinsky_expected`` columns are Pinsky's fitted counts.

    References
    ----------
    Pinsky, P. F. (2001). Estimation and prediction for cancer screening models using deconvolution and smoothing.
    Table 1, which credits Launoy et al. (1997) and Prevost et al. (1998).
    """
    return _read("calvados_fobt.csv")


def calvados_incidence() -> pd.Series:
    """An approximation to colorectal cancer incidence in Calvados without screening.

    Pinsky's own curve is unpublished. This one is log-quadratic, through three age groups' rates that are credited to
    Prevost et al. (1998) and were seen second-hand.

    Returns
    -------
    Series
        Cases per person-year, indexed by age.
    """
    return _read("calvados_incidence_curve.csv").set_index("age")["rate"]


def hip_counts() -> pd.DataFrame:
    """Four counts from the Health Insurance Plan trial, as ``exact_sensitivity`` takes them.

    One count, the 1 in 1,085 of ``t02``, is inferred from Jia and Lee's result of 0.6977.

    Returns
    -------
    DataFrame
        ``term``, ``cases`` and ``screened``.

    References
    ----------
    Jia, N. and Lee, S. J. (2014). An exact formula for estimation of age-specific sensitivity for screening tests.
    Section 4.
    """
    return _read("hip_counts.csv")


def nlst_people() -> pd.DataFrame:
    """The 53,452 real people of the National Lung Screening Trial, a row each. Nobody may try to identify one.

    The records lack the screens' dates and results, the mode of detection, deaths and the end of follow-up. So an
    analysis of them rests on assumptions, and is an illustration: it validates nothing. They come from the subset
    that The Cancer Imaging Archive publishes under CC BY 4.0. Columns were chosen and recoded, and ids renumbered.

    Returns
    -------
    DataFrame
        ``id``, ``age`` in whole years at randomisation, ``female`` and ``current_smoker``. ``ct0``, ``ct1`` and
        ``ct2`` are 1 if that year's CT showed a nodule of 4 mm or more, 0 if not, and missing with no CT, as in the
        X-ray arm. The first lung cancer has its study year (``cancer_year``), ``diagnosis_day`` from randomisation,
        ``stage`` and ``histology`` (ICD-O-3).

    References
    ----------
    National Lung Screening Trial Research Team (2013). Data from the National Lung Screening Trial. The Cancer
    Imaging Archive. doi:10.7937/TCIA.HMQ8-J677. The trial: doi:10.1056/NEJMoa1102873. The archive: Clark et al.
    (2013), doi:10.1007/s10278-013-9622-7.
    """
    return _read("nlst_people.csv.gz")


def us_life_table(*, sex: Literal["female", "male"] = "female", year: int = 2014) -> pd.Series:
    """A period life table of the United States: US government data, by way of R's survival package.

    Parameters
    ----------
    sex : {"female", "male"}, default "female"
        Whose table.
    year : {1990, 2014}, default 2014
        The calendar year.

    Returns
    -------
    Series
        Yearly death hazards, indexed by the age at which each begins.
    """
    check_choice("sex", sex, ("female", "male"))
    table = _read("life_table_us.csv")
    if year not in set(table["year"]):
        raise ValueError(f"There is no life table for {year!r}. Choose from: {listing(table['year'].unique())}.")
    return table[table["year"] == year].set_index("age")[f"hazard_{sex}"].rename(f"US life table, {sex}, {year}")
