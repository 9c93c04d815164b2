"""Set msscreen's values beside Table 2 of Pinsky (2001): three schedules of colorectal screening from 50 to 80."""

import pandas as pd
from scipy import stats

import msscreen as ms

SCHEDULES = {"yearly": range(50, 81), "every 2 years": range(50, 81, 2), "every 5 years": range(50, 81, 5)}
# Estimate, lower and upper limit, for each schedule in turn. The first two and the last two do not differ by schedule.
PUBLISHED = {
    "mean_sojourn_time": [(3.45, 2.6, 4.9)] * 3,
    "p_clinical": [(0.78, 0.70, 0.83)] * 3,
    "programme_lead_time": [(2.01, 1.5, 2.6), (1.54, 1.1, 2.0), (0.90, 0.70, 1.2)],
    "lead_time": [(3.66, 2.9, 5.0), (3.63, 2.9, 4.9), (3.56, 2.8, 4.9)],
    "length_bias": [(1.44, 1.40, 1.49), (1.61, 1.57, 1.65), (1.83, 1.78, 1.88)],
    "overdiagnosis_ratio": [(1.10, 1.07, 1.17), (1.08, 1.06, 1.13), (1.05, 1.03, 1.08)],
    "p_would_present at 50": [(0.95, 0.93, 0.96)] * 3,
    "p_would_present at 75": [(0.77, 0.65, 0.84)] * 3,
}

incidence = ms.datasets.calvados_incidence()
mortality = ms.datasets.us_life_table(sex="male", year=1990)
stated = ms.NaturalHistory.from_incidence(incidence, sojourn=stats.expon(scale=4.55), sensitivity=0.5)
fitted = ms.ConvolutionModel(ms.datasets.calvados_fobt(), incidence).fit()


def rows(result):
    by_age = result.by_screen_interval("p_would_present").rename(lambda age: f"p_would_present at {age:g}")
    return pd.concat([result.table, by_age]).reindex(list(PUBLISHED))[["estimate", "lower", "upper"]]


def with_limits(estimate, lower, upper):
    return "no such screen" if pd.isna(estimate) else f"{estimate:.2f} ({lower:.2f}, {upper:.2f})"


print("Mortality is the US life table for men in 1990, and the incidence curve is an approximation:")
print("Pinsky's paper does not give his own, so the values are close but not equal.")
print(
    "'his values' uses his mean sojourn of 4.55 years and sensitivity of 0.50; 'refitted' uses our fit of his Table 1."
)
for number, (name, ages) in enumerate(SCHEDULES.items()):
    refitted = rows(fitted.evaluate(ages, mortality=mortality))
    table = pd.DataFrame(
        {
            "Pinsky": {measure: with_limits(*values[number]) for measure, values in PUBLISHED.items()},
            "his values": rows(stated.evaluate(ages, mortality=mortality))["estimate"],
            "refitted": refitted.apply(lambda row: with_limits(*row), axis=1),
        }
    )
    print(f"\nScreening {name}\n{table.to_string(float_format='{:.2f}'.format, na_rep='-')}")
print("\nThese are measures of earlier diagnosis, not of lives saved.")
