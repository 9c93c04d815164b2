"""Redo chapter 4 of Chan (1999) on a simulated programme, and draw his Figure 5.1 over the real incidence.

The programme's records are not public. The cohort is drawn from his estimates, with no false positives.
"""

import argparse

import pandas as pd
from matplotlib import pyplot

import msscreen as ms

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--scale", type=float, default=1.0, help="share of the 270,376 women")
data = ms.datasets.simulated_smpbc(scale=parser.parse_args().scale)
groups = pd.DataFrame({"group": sorted(data["group"].unique())}).set_index("group", drop=False)
shared = {"subject": "id", "time": "time", "initial": "birth", "progression": "0 + group", "sensitivity": "0 + group"}

duffy = ms.ScreeningModel.from_formula("event ~ 1", data, onset="0 + group", **shared).fit()
chan = ms.ScreeningModel.from_formula("event ~ 1", data, baseline={"onset": ms.AgePower()}, **shared).fit()


def by_group(res):
    tables = {"mean sojourn time": res.sojourn_time(groups), "sensitivity": res.sensitivity(groups)}
    return pd.concat(tables).drop(columns="se")


print("Table 4.4: Duffy's model, with a constant onset in each age group (simulated data)")
onset = duffy.intensities(groups).xs("onset", level=1).drop(columns="se")
print(pd.concat([pd.concat({"onset per 1,000": 1000 * onset}), by_group(duffy)]).round(3))

print("\nTable 4.5: onset as one power of age (simulated data)")
lower, upper = chan.conf_int().loc["onset.power"]
print(f"power {chan.params['onset.power']:.3f} ({lower:.3f} to {upper:.3f}); Chan has 1.861 (1.613 to 2.109)")
print(by_group(chan).round(3))
print(f"\n{ms.compare({'constant in each group': duffy, 'power of age': chan}).round(2)}")

real = ms.datasets.bc_incidence()
ax = pyplot.subplots(figsize=(7, 4.4), layout="constrained")[1]
ax.plot(real["age"], 1e5 * real["rate"], "ko", label="British Columbia, 1988-1996 (real)")
for name, res, colour in (("constant onset in each group", duffy, "C1"), ("onset as a power of age", chan, "C0")):
    for group in groups.index:
        first, last = (int(age) for age in group.split("-"))
        table = 1e5 * res.incidence(range(first, last + 2), {"group": group})
        ax.plot(table["estimate"], color=colour, label=f"{name} (simulated)" if first == 40 else None)
        ax.fill_between(table.index, table["lower"], table["upper"], color=colour, alpha=0.18, linewidth=0)
ax.set(xlabel="Age", ylabel="Clinical incidence per 100,000 person-years", xlim=(20, 90))
ax.legend(frameon=False)
ax.figure.savefig("chan_figure5_1.png", dpi=120)
print("\nWrote chan_figure5_1.png")
