"""Redo section 5 of Pinsky (2001): one round of faecal occult blood screening in Calvados."""

import warnings

import numpy as np  # noqa: F401  (the formula uses it)
import pandas as pd

import msscreen as ms

table, incidence = ms.datasets.calvados_fobt(), ms.datasets.calvados_incidence()
print("Pinsky's incidence curve is unpublished. This one approximates it, so the fits are close but not equal.\n")

constant = ms.ConvolutionModel(table, incidence).fit()
trend = ms.ConvolutionModel(table, incidence, mean_sojourn="np.maximum(onset_age - 40, 0)").fit()
with warnings.catch_warnings(action="ignore", category=ms.IdentificationWarning):  # only its likelihood is used
    weibull = ms.ConvolutionModel(table, incidence, sojourn="weibull").fit(disp=False)

mean, sensitivity = constant.sojourn_time().iloc[0], constant.sensitivity().iloc[0]
by_age = trend.sojourn_time(at={"onset_age": [40, 50, 65]})["estimate"]
rows = {
    "Constant mean sojourn, years": (4.55, mean["estimate"]),
    "  lower limit": (3.2, mean["lower"]),
    "  upper limit": (8.0, mean["upper"]),
    "  sensitivity": (0.50, sensitivity["estimate"]),
    "  lower limit of sensitivity": (0.29, sensitivity["lower"]),
    "  upper limit of sensitivity": (0.70, sensitivity["upper"]),
    "  p-value of its fit": (0.03, constant.pearson_test().pvalue),
    "Mean sojourn for onset by 40": (1.8, by_age.iloc[0]),
    "  gain for each later year": (0.16, trend.params.iloc[1]),
    "  for onset at 50": (3.4, by_age.iloc[1]),
    "  for onset at 65": (5.8, by_age.iloc[2]),
    "  sensitivity with this trend": (0.44, trend.sensitivity()["estimate"].iloc[0]),
    "  p-value of the trend's fit": (0.10, trend.pearson_test().pvalue),
    "  p-value against no trend": (0.045, ms.lr_test(constant, trend).pvalue),
}
print(pd.DataFrame.from_dict(rows, orient="index", columns=["published", "msscreen"]).round(3))
print(f"\nAs he found, a Weibull sojourn is not significantly better: p = {ms.lr_test(constant, weibull).pvalue:.2f}")

print("\nHis Table 1, with the cases that each model expects")
counts = constant.check_counts()[["observed"]].assign(
    constant=constant.check_counts()["expected"],
    published_constant=table["pinsky_expected_a"].to_numpy(),
    trend=trend.check_counts()["expected"],
    published_trend=table["pinsky_expected_b"].to_numpy(),
)
print(counts.round(1))

print("\nAn incidence 10% off. Over his simulations, mean sojourn moved by about +25% and -15%,")
print("and sensitivity by -20% and +10%.")
print(constant.incidence_error(0.1).round(2))

trend.plot_incidence().figure.savefig("pinsky_figure_2.png", dpi=150)
print("\nHis Figure 2 is in pinsky_figure_2.png")
