"""Averages over a population, and their contrasts between values of a covariate."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from msscreen._common import Floats, plain
from msscreen._storage import reduce, storable
from msscreen.data.columns import AnyFrame, as_pandas
from msscreen.inference.quantity import LINEAR, LOG, Quantity, Scale

SUBJECTS = "the fitted subjects"


@storable
@dataclass(frozen=True, eq=False, repr=False)
class Average:
    """In place of one person's covariates in ``at``: the mean over a population of what each of them would get.

    A test's chances, such as its sensitivity, are averaged over the tests that were done. Incidence and prevalence are
    among those who are still alive and undiagnosed. Intervals take the population as given. A large one is stood for
    by a weighted few, who are checked against everybody.

    Parameters
    ----------
    over : DataFrame, optional
        A row for each person; columns that the model does not use are passed over. By default, the fitted subjects
        at their first rows, with their weights. Each starts at her own time, unless the call has ``start`` or ages.
    weights : column name, optional
        How many people each row of ``over`` stands for.
    at : dict, optional
        Covariates that are set to one value for everybody.
    contrast : dict, optional
        One covariate and two or more values, such as ``{"smoker": [0, 1]}``. Everybody is given each in turn, and
        tables gain the ``difference`` from the first and the ``ratio`` to it.

    Examples
    --------
    >>> import msscreen as ms
    >>> data = ms.datasets.simulated_cnbss(scale=0.2)
    >>> res = ms.ScreeningModel.from_formula(
    ...     "event ~ 1", data, subject="id", time="time", initial="healthy",
    ...     onset="age + parous", sensitivity=ms.Fixed(0.8),
    ... ).fit()
    >>> risks = res.predict(10, at=ms.Average(contrast={"parous": [0, 1]}))
    >>> risks.xs(("healthy", "clinical"), level=["from", "to"]).index.get_level_values("at").tolist()
    ['parous = 0', 'parous = 1', 'difference', 'ratio']
    """

    over: AnyFrame | None = None
    _: KW_ONLY
    weights: Hashable | None = None
    at: Mapping[Any, object] | None = None
    contrast: Mapping[Any, Iterable[object]] | None = None

    def __post_init__(self) -> None:
        over = as_pandas(self.over)
        if over is not None and not (isinstance(over, pd.DataFrame) and len(over)):
            raise ValueError("over must be a DataFrame with a row for each person. For set values, use Average(at=).")
        if over is None and self.weights is not None:
            raise ValueError("weights is a column of over. The fitted subjects have their own: leave it out.")
        at = self.at or {}
        if not isinstance(at, Mapping) or any(map(pd.api.types.is_list_like, at.values())):
            raise ValueError(f"at must be a dict with one value for each covariate; got {self.at!r}.")
        object.__setattr__(self, "over", over)
        if self.contrast is not None:
            object.__setattr__(self, "contrast", _checked_contrast(self.contrast, at))

    __reduce__ = reduce

    def __repr__(self) -> str:
        given = {"weights": self.weights, "at": self.at, "contrast": self.contrast}
        over = SUBJECTS if self.over is None else f"{len(as_pandas(self.over)):,} rows"
        options = [f"{name}={value!r}" for name, value in given.items() if value]
        return f"<Average over {', '.join([over, *options])}>"


def _checked_contrast(contrast: Any, at: Mapping[Any, object]) -> dict[Any, list[Any]]:
    """The one covariate that is contrasted, with a list of its values."""
    if isinstance(contrast, Mapping) and len(contrast) == 1:
        ((name, given),) = contrast.items()
        if pd.api.types.is_list_like(given, allow_sets=False):
            values = [plain(each) for each in given]
            if len(set(values)) == len(values) >= 2 and name not in at:
                return {name: values}
    raise ValueError(
        "contrast must give two or more different values of one covariate that is not in at, such as "
        f"{{'smoker': [0, 1]}}; got {contrast!r}."
    )


def scenarios(average: Average) -> dict[str, dict[Any, Any]]:
    """By label, the values that everybody is given."""
    shared = dict(average.at or {})
    contrasted = [(name, value) for name, values in (average.contrast or {}).items() for value in values]
    return {f"{name} = {value}": shared | {name: value} for name, value in contrasted} or {"average": shared}


def set_to(frame: pd.DataFrame, values: Mapping[Any, Any]) -> pd.DataFrame:
    """A copy of the frame in which everybody has these values."""
    frame = frame.copy()
    for name, value in values.items():
        frame[name] = value
    return frame


def each_scenario(average: Average) -> dict[str, Average]:
    """By label, an average with no contrast for each value that is contrasted."""
    return {label: replace(average, at=values, contrast=None) for label, values in scenarios(average).items()}


def contrast_labels(labels: list[str]) -> list[str]:
    """The differences, and then the ratios, of the later scenarios against the first."""
    later = [""] if len(labels) == 2 else [f", {label}" for label in labels[1:]]
    return [kind + each for kind in ("difference", "ratio") for each in later]


def weighted_mean(values: Floats, shares: Floats) -> Floats:
    """The mean of each column, with shares (rows, 1 or columns) that add up to 1. A certainty stays one."""
    return np.asarray(np.clip((shares * values).sum(axis=0), values.min(axis=0), values.max(axis=0)))


class Shifts(NamedTuple):
    """Parameters that stand for each value of the random effects, and the weight of each in a mean."""

    shifted: Callable[[int, Floats], Floats]  # takes the number of a node, and parameters (..., parameters)
    weights: Floats


_UNSHIFTED = Shifts(lambda node, params: params, np.ones(1))


class Groups(NamedTuple):
    """People who stand for one population: a run of them for each scenario."""

    label: str  # of the population
    scenarios: list[str]
    weights: list[Floats]  # each adds up to 1
    # For numbers that are conditional: the log chance (people, numbers) that each person meets the condition.
    log_at_risk: Callable[[Floats], Floats] | None = None
    shifts: Shifts | None = None  # if the mean is also over random effects

    @property
    def contrasts(self) -> list[str]:
        return contrast_labels(self.scenarios)

    @property
    def index(self) -> pd.Index:
        return pd.Index([*self.scenarios, *self.contrasts])

    def quantities(self, quantity: Quantity) -> list[Quantity]:
        """The averages, and any differences and ratios, of a quantity whose numbers come person by person.

        Together their rows are those of ``index``.
        """
        if sum(map(len, self.weights)) == 1 and not self.shifts:
            return [quantity]
        own, *nudged = (self._means(each, quantity.scale) for each in (quantity.function, *quantity.nudged))
        return [each._replace(nudged=[other[place].function for other in nudged]) for place, each in enumerate(own)]

    def _means(self, function: Callable[[Floats], Floats], scale: Scale) -> list[Quantity]:
        ends = np.cumsum([len(each) for each in self.weights])
        shifts = self.shifts or _UNSHIFTED

        def by_scenario(function: Callable[[Floats], Floats], params: Floats) -> list[Floats]:
            """Each scenario's numbers (people and nodes, numbers)."""
            nodes = range(len(shifts.weights))
            values = np.stack([function(shifts.shifted(node, params)).reshape(ends[-1], -1) for node in nodes], axis=1)
            return [part.reshape(-1, part.shape[2]) for part in np.split(values, ends[:-1])]

        @lru_cache(10_000)  # all three are differenced at the same parameters
        def cached(packed: bytes) -> Floats:
            params = np.frombuffer(packed)
            weights = [np.outer(weight, shifts.weights).reshape(-1, 1) for weight in self.weights]
            if self.log_at_risk:
                at_risk = zip(weights, by_scenario(self.log_at_risk, params), strict=True)
                weights = [special.softmax(np.log(weight) + own, axis=0) for weight, own in at_risk]
            parts = by_scenario(function, params)
            return np.array([weighted_mean(part, weight) for part, weight in zip(parts, weights, strict=True)])

        def contrast(compare: np.ufunc, params: Floats) -> Floats:
            with np.errstate(all="ignore"):
                means = cached(params.tobytes())
                return np.asarray(compare(means[1:], means[0]))

        averages = Quantity(lambda params: cached(params.tobytes()), scale)
        if len(self.scenarios) == 1:
            return [averages]
        ratios = Quantity(partial(contrast, np.divide), LINEAR if scale is LINEAR else LOG)
        return [averages, Quantity(partial(contrast, np.subtract), LINEAR), ratios]
