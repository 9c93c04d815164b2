"""Published tables, one trial's people, and cohorts simulated after two studies whose records are not public."""

from msscreen.datasets.published import (
    bc_incidence,
    calvados_fobt,
    calvados_incidence,
    cnbss_rounds,
    hip_counts,
    nlst_people,
    us_life_table,
)
from msscreen.datasets.simulated import simulated_cnbss, simulated_smpbc

__all__ = [
    "bc_incidence",
    "calvados_fobt",
    "calvados_incidence",
    "cnbss_rounds",
    "hip_counts",
    "nlst_people",
    "simulated_cnbss",
    "simulated_smpbc",
    "us_life_table",
]
