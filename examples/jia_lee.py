"""Redo section 4 of Jia and Lee (2014): the sensitivity of screening in the Health Insurance Plan trial."""

import warnings

import msscreen as ms

PUBLISHED = 0.6977

counts = ms.datasets.hip_counts()
print(counts.to_string(index=False))
print("The one case in t02 is not legible in the paper. It is inferred from their result.\n")

with warnings.catch_warnings(record=True, action="always") as cautions:
    result = ms.exact_sensitivity(counts)

print(f"Published sensitivity  {PUBLISHED:.4f}")
print(f"msscreen               {result['estimate']:.4f}")
print(f"Standard error         {result['se']:.4f}")
print(f"95% interval           {result['lower']:.2f} to {result['upper']:.2f}\n")
for caution in cautions:
    print(caution.message)
