"""Redo Taghipour et al. (2013) on a simulated cohort: Tables 2 to 4, the choice of covariates, and Figure 2.

The trial's records are not public. The cohort is drawn from the paper's Tables 3 and 4, so its estimates differ from
the published ones by sampling error.
"""

import pandas as pd
from matplotlib import pyplot

import msscreen as ms

QUANTITIES = ["onset", "progression", "death", "mean sojourn time", "sensitivity"]
WITHOUT_COVARIATES = {
    "40-49": [0.00194, 0.3954, 0.00095, 2.529, 0.608],
    "50-59": [0.00278, 0.3367, 0.00240, 2.970, 0.748],
}
WITH_COVARIATES = {
    "40-49": [0.00184, 0.4018, 0.00092, 2.489, 0.614],
    "50-59": [0.00267, 0.3294, 0.00230, 3.035, 0.712],
}
EFFECTS = {
    "40-49": {"onset": {"age": 0.05116, "no_disease": -0.4374, "family": 0.0155}, "death": {"age": 0.09212}},
    "50-59": {
        "onset": {"no_disease": -0.3787, "menses": 0.02821, "parous": -0.5654},
        "death": {"age": 0.1021, "menses": -0.01641, "parous": -0.3095},
    },
}


def model(women, rhs="1", **formulas):
    return ms.ScreeningModel.from_formula(
        f"event ~ {rhs}", women, subject="id", time="time", initial="healthy", **formulas
    )


def beside(res, published):
    table = pd.concat([res.intensities(), res.sojourn_time(), res.sensitivity()]).set_axis(QUANTITIES)
    return table.assign(published=published)[["published", "estimate", "lower", "upper"]].rename_axis(columns=None)


def show(title, table):
    print(f"\n{title}\n{table.to_string(float_format='{:.4g}'.format)}")


figure, axes = pyplot.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
for number, (group, women), ax in zip((3, 4), ms.datasets.simulated_cnbss().groupby("group"), axes, strict=True):
    show(f"Table 2, ages {group}: no covariates, 95% intervals", beside(model(women).fit(), WITHOUT_COVARIATES[group]))

    res = model(women, **{block: " + ".join(effects) for block, effects in EFFECTS[group].items()}).fit()
    show(f"Table {number}, ages {group}: at the covariate means, 95% intervals", beside(res, WITH_COVARIATES[group]))
    published = {f"{block}[{name}]": value for block, each in EFFECTS[group].items() for name, value in each.items()}
    limits = res.conf_int(alpha=0.1)
    effects = {"published": pd.Series(published), "estimate": res.params, "lower": limits[0], "upper": limits[1]}
    show("Log hazard ratios, 90% intervals", pd.DataFrame(effects).loc[list(published)])

    chosen = ms.select_covariates(model(women, "age + no_disease + family + menses + parous"))
    show("The paper's procedure for choosing covariates", chosen.trail[chosen.trail["action"] != "not significant"])

    res.plot_transition_probabilities(5, ax=ax).set(title=f"Simulated women aged {group} at entry", xlabel="Years")
figure.savefig("taghipour_figure2.png", dpi=120)
print("\nWrote taghipour_figure2.png")
