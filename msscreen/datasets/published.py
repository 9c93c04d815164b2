"""Real figures. The README beside the files gives each one's source."""

from pathlib import Path

import pandas as pd

from msscreen._common import check_choice, listing


def _read(name: str) -> pd.DataFrame:
    here = Path(__file__).parent
    shipped = here / "files" / name  # where a wheel puts the checkout's top-level folder
    return pd.read_csv(shipped if shipped.exists() else here.parents[1] / "datasets" / name)


def cnbss_rounds(trial: str | None = None) -> pd.DataFrame:
    """The Canadian National Breast Screening Study by round: both trials, ``"CNBSS-1"`` or ``"CNBSS-2"``."""
    table = _read("cnbss_rounds.csv")
    if trial is None:
        return table
    check_choice("trial", trial, table["trial"].unique())
    return table[table["trial"] == trial].reset_index(drop=True)


def bc_incidence() -> pd.DataFrame:
    """Breast cancer in British Columbia, 1988-1996, by age group, with each group's middle ``age`` and its ``rate``."""
    table = _read("bc_incidence.csv")
    age = table["age_group"].str.extract(r"(\d+)", expand=False).astype(float) + 2.5
    return table.assign(age=age, rate=table["cases"] / table["person_years"])


def calvados_fobt() -> pd.DataFrame:
    """One round of faecal occult blood screening in Calvados (Pinsky's Table 1), as ``ConvolutionModel`` takes it."""
    return _read("calvados_fobt.csv")


def calvados_incidence() -> pd.Series:
    """An approximation to the yearly colorectal cancer incidence in Calvados without screening, by age."""
    return _read("calvados_incidence_curve.csv").set_index("age")["rate"]


def hip_counts() -> pd.DataFrame:
    """The four counts of the Health Insurance Plan trial that Jia and Lee use."""
    return _read("hip_counts.csv")


def us_life_table(*, sex: str = "female", year: int = 2014) -> pd.Series:
    """Yearly death hazards by age in the United States, for ``"female"`` or ``"male"``, in 1990 or 2014."""
    check_choice("sex", sex, ("female", "male"))
    table = _read("life_table_us.csv")
    if year not in set(table["year"]):
        raise ValueError(f"There is no life table for {year!r}. Choose from: {listing(table['year'].unique())}.")
    return table[table["year"] == year].set_index("age")[f"hazard_{sex}"].rename(f"US life table, {sex}, {year}")
