"""How to write here what R writes otherwise. These close the message about a formula that cannot be read."""

import re

NO_RANDOM_EFFECTS = (
    "There are no random effects or frailties. Use C(centre) for an effect of each centre, or "
    "fit(cov_type='cluster', cov_kwds={'groups': 'centre'}) for errors that allow for clusters."
)
POWERS = "Write a power as I(x**2), and all interactions of two terms as (a + b)**2."

_BY_NAME = {
    "factor ordered": "Write a factor as C(x).",
    "relevel": "Choose the reference level with C(x, Treatment('level')).",
    "poly": "Write a polynomial as x + I(x**2), or center(x) + I(center(x)**2).",
    "ns rcs s pspline": "Write a natural cubic spline as cr(x, df=3, constraints='center').",
    "log log2 log10 log1p exp sqrt floor sin cos": "Write np.{name}(x), after import numpy as np.",
    "mean median": "Write x.{name}(), or center(x) for x less its mean.",
    "sd": "Write x.std(), or standardize(x).",
    "pmin": "Write np.minimum(x, y), after import numpy as np.",
    "pmax": "Write np.maximum(x, y), after import numpy as np.",
    "ifelse": "Write np.where(test, yes, no), after import numpy as np.",
    "cut": "Write pd.cut(x, [0, 50, 120]), after import pandas as pd.",
    "c": "Write a vector as a list, such as [1, 2].",
    "interaction": "Write an interaction as C(a):C(b).",
    "offset": "For an offset, add it as a term and hold its coefficient at 1, with fit_constrained('block[x] = 1').",
    "strata": "There are no strata. C(x) gives each its own level; for its own baseline, fit each apart.",
    "cluster frailty": NO_RANDOM_EFFECTS,
    "tt": "A covariate may change from row to row, and baseline= lets a rate vary with time.",
}
_BY_REFERENCE = {
    f"{name}()": advice.replace("{name}", name) for key, advice in _BY_NAME.items() for name in key.split()
}
_BY_REFERENCE |= {"TRUE": "Write True.", "FALSE": "Write False."}
_BY_REFERENCE |= {"T": "For R's T, write True.", "F": "For R's F, write False."}
_BY_REFERENCE |= {"np": "First import numpy as np.", "pd": "First import pandas as pd."}

_BY_PATTERN = {
    r"%\s*in\s*%": "For membership write x.isin([1, 2]); for b nested in a, write a / b.",
    r"(^|[-+(*:~])\s*\.\s*($|[-+)*:^])": "'.' does not stand for the other columns. Name each covariate.",
    r"\bas\s*\.\s*(factor|character|ordered)\b": _BY_NAME["factor ordered"],
    r"\bas\s*\.\s*(numeric|integer|double)\b": "Write x.astype(float).",
    r"\bis\s*\.\s*na\b": "Give missing values a level of their own in the data, with fillna.",
    r"\w\s*:\s*:\s*\w": "Leave out R's package. Splines are bs(x, df=4) and cr(x, df=3, constraints='center').",
    r"\([^()]*\b[01]\b[^()<>=]*\||^\w+\s*\|\s*\|\s*\w+$": NO_RANDOM_EFFECTS,
    r"&\s*&|\|\s*\||!(?!=)": "Write logic inside I(), with &, | and ==, as in I((age > 50) & (smoker == 0)).",
    r"`": "Write an awkward name as Q('a name').",
    r"\$": "Name the column alone, without its table.",
    r"\^|\*\*": POWERS,
    r"[-+*/]\s*\d|\d\s*[*/]": "Arithmetic goes inside I(), as in I((age - 50) / 10).",
}


def for_name(reference: str) -> str:
    """The advice for an unknown name, or for a call ``name()``; empty if there is none."""
    return _BY_REFERENCE.get(reference, "")


def for_syntax(text: str) -> str:
    """The advice for a formula that does not parse; empty if there is none."""
    bare = re.sub(r"'[^']*'|\"[^\"]*\"", "''", text)
    return next((advice for pattern, advice in _BY_PATTERN.items() if re.search(pattern, bare)), "")
