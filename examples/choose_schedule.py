"""From simulated screening histories to a schedule for a low-risk and a high-risk woman. Writes schedules.png."""

from matplotlib import pyplot

import msscreen as ms

WOMEN = {"low risk": {"family": 1}, "high risk": {"family": 48}}
SCHEDULES = {"triennial": range(50, 72, 3), "biennial": range(50, 75, 2), "annual": range(40, 75)}
MOST_SCREENS_PER_EXTRA = 400  # what we will spend to find one more cancer before its symptoms: a choice, not a result

data = ms.datasets.simulated_cnbss()
res = ms.ScreeningModel.from_formula(
    "event ~ 1", data, subject="id", time="time", initial="healthy", onset="family"
).fit()
print("Fitted to 44,690 simulated women:", res.hazard_ratios(), res.sojourn_time(), sep="\n", end="\n\n")

# The trial's time is years since enrolment and its deaths are few, so we say when onset begins and use a life table.
life = {"mortality": ms.datasets.us_life_table(), "onset_from": 40}
comparison = ms.compare_schedules(res, SCHEDULES, at=WOMEN, **life)
print(comparison.summary())

print(
    f"\nAdding screens, four at a time, while one clinical cancer fewer costs under {MOST_SCREENS_PER_EXTRA} screens:"
)
search = {"aim": "clinical_cancers", "candidates": range(40, 80), "max_overdiagnosis_ratio": 1.02, **life}
chosen = {}
for name, woman in WOMEN.items():
    so_far = res.evaluate([], at=woman, draws=0, **life)
    for screens in range(4, 29, 4):
        best = ms.optimal_schedule(res, screens, at=woman, draws=0, **search)
        change = best.table["estimate"] - so_far.table["estimate"]
        if change["screens"] > -change["clinical_cancers"] * MOST_SCREENS_PER_EXTRA:
            break
        so_far = best
    chosen[name] = res.evaluate(so_far.ages, at=woman, **life)
    print(f"\n{name}: screens at {', '.join(f'{age:g}' for age in so_far.ages) or 'no age'}")
    print(chosen[name].table.loc[["programme_lead_time", "overdiagnosed_share", "screens_per_detection"]].round(3))
print("\nThis model's onset does not rise with age, which favours early screens. With age as time, use baseline=.")

figure, (top, bottom) = pyplot.subplots(2, figsize=(7.5, 8), layout="constrained")
comparison.plot(ax=top)
chosen["high risk"].plot_detections(ax=bottom)
figure.savefig("schedules.png", dpi=120)
