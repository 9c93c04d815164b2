"""A model's engine with its estimate: what every table, test and plot is worked out from."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, Generic, Self, TypeVar, cast

import numpy as np
import pandas as pd
from scipy import stats

from msscreen._common import Floats
from msscreen.base.covariate_values import People
from msscreen.base.engine import Covariance, Engine
from msscreen.exceptions import Finding
from msscreen.fitting.estimate import Estimate
from msscreen.formula.blocks import Block, effect_names
from msscreen.formula.constraints import Constraints
from msscreen.inference.draws import at_draws
from msscreen.inference.outline import Outline
from msscreen.inference.pooled import Pooled
from msscreen.inference.quantity import (
    COLUMNS,
    LINEAR,
    LOG,
    Method,
    Quantity,
    Scale,
    check_request,
    mixed_scale,
    spans_zero,
)
from msscreen.inference.sandwich import joint_level
from msscreen.inference.uncertainty import uncertainty_of, with_outside_errors

AnyEngine = TypeVar("AnyEngine", bound=Engine, covariant=True)

_WORST_LEVEL = 0.15  # of a joint test that claims 5%
_AVERAGED = 200  # draws

Value = TypeVar("Value", bound=Any)


def mean_over(points: Floats, function: Callable[[Floats], Value]) -> Value:
    """The mean of a function over rows of parameters. A row that one table lacks counts as 0 there."""
    total = function(points[0])
    for params in points[1:]:
        value = function(params)
        total = total.add(value, fill_value=0.0) if isinstance(total, pd.DataFrame) else total + value
    return total if len(points) == 1 else cast(Value, total / len(points))


class Fit(Generic[AnyEngine]):
    def __init__(
        self, engine: AnyEngine, estimate: Estimate, outline: Outline | None = None, copies: Sequence[Self] = ()
    ) -> None:
        """An ``outline`` of the likelihood stands in for data that were removed. A pooled fit has its ``copies``."""
        self.copies = copies
        self.engine = engine
        self.estimate = estimate
        self.outline = outline
        self.params = estimate.point(engine.positive)
        self.layout = engine.layout
        self.free = int(estimate.basis.shape[1])  # parameters
        self.converged = bool(estimate.retvals.get("converged")) and not estimate.posterior  # at a maximum
        self.uncertainty = uncertainty_of(engine, estimate, outline)
        if copies:
            self.uncertainty = Pooled(engine, estimate, [each.uncertainty for each in copies])
        self.bayesian = self.uncertainty.draws is not None
        # How many there are, or 0. Without the data, only their number is kept.
        held = estimate.clusters
        self.clusters = int(estimate.retvals.get("clusters", 0) if held is None else held.max() + 1)

    def __reduce__(self) -> tuple[Any, ...]:
        """Workers are sent none of what is cached."""
        return type(self), (self.engine, self.estimate, self.outline, self.copies)

    @cached_property
    def llf(self) -> float:
        if np.isnan(self.estimate.llf):
            return self.averaged(self.engine.loglike)
        return self.estimate.llf

    @property
    def points(self) -> Floats:
        """Rows of parameters to average over: the estimate alone, or some of a posterior's draws."""
        draws = self.uncertainty.draws
        return self.params[None] if draws is None else draws[:_AVERAGED]

    def averaged(self, function: Callable[[Floats], Value]) -> Value:
        """A number, array or table that has no interval: at the estimate, or its mean over a posterior."""
        return mean_over(self.points, function)

    @property
    def aic(self) -> float:
        self.engine.require_likelihood("AIC")
        self.require_one_likelihood("AIC")
        return float(2 * self.free - 2 * self.llf)

    def refuse_posterior(self, what: str) -> None:
        if self.bayesian:
            self.require_maximum(what)

    def require_one_likelihood(self, what: str) -> None:
        """Refuse ``what`` of a posterior, and of pooled fits."""
        if self.bayesian or self.copies:
            self.require_maximum(what)

    def require_maximum(self, what: str) -> None:
        self.uncertainty.require_maximum(what)

    def refit(
        self,
        engine: Engine,
        constraints: Constraints,
        covariance: Covariance,
        tick: Callable[[], object] = lambda: None,
    ) -> tuple[Estimate, list[Finding]]:
        """The fit of a model with these very parameters, starting from this estimate; and its warnings."""
        return engine.estimate(constraints, [self.params, *engine.starts()], covariance, tick=tick)

    @cached_property
    def errors(self) -> Floats:
        return np.sqrt(np.diag(self.uncertainty.covariance(np.eye(len(self.params)))))

    @property
    def known_covariance(self) -> Floats:
        """The parameters' covariance, with 0 for any that is held on a boundary, or has no error."""
        return np.nan_to_num(self.uncertainty.covariance(np.eye(len(self.params))))

    def ruled_out(self, rows: Floats, values: Floats | float) -> bool:
        """Whether the fit's constraints forbid ``rows @ params == values``."""
        held = self.estimate.constraints
        if not len(held.values):
            return False
        matrix, values = held.plus(rows, np.broadcast_to(values, len(rows)))
        size = np.abs(matrix).max(axis=1, initial=1e-300)
        matrix = matrix / size[:, None]
        values = values / size
        missed = matrix @ np.linalg.lstsq(matrix, values, rcond=None)[0] - values
        return bool(np.abs(missed).max() > 1e-9 * np.abs(values).max())

    def free_among(self, rows: Floats) -> int:
        """How many free parameters these linear combinations hold."""
        free = rows @ self.estimate.basis
        free /= np.maximum(np.linalg.norm(free, axis=1, keepdims=True), 1e-12)
        return int(np.linalg.matrix_rank(np.round(free, 9))) if free.size else 0

    def beyond_clusters(self, rows: Floats) -> str:
        """Why the clusters are too few for a Wald test of these together, if they are."""
        df = self.free_among(rows)
        if not self.clusters:
            return ""
        if df >= self.clusters:  # their scores sum to 0, and span one fewer dimension
            return f"it has {df} degrees of freedom, and {self.clusters} clusters can test {self.clusters - 1} at most."
        if df > 1 and (level := joint_level(df, self.clusters)) > _WORST_LEVEL:
            return (
                f"at the 5% level, Wald's test of {df} hypotheses on {self.clusters} clusters rejects about "
                f"{level:.0%} of true ones. Use drop1 or ms.lr_test, which allow for few clusters."
            )
        return ""

    def wald(self, hypothesis: Constraints) -> tuple[float, int]:
        """The statistic and its degrees of freedom. NaN if it involves the undetermined, or cannot be tested."""
        self.uncertainty.require_covariance("A Wald test")
        covariance = self.uncertainty.for_joint_test(hypothesis.matrix)[0]
        error = np.sqrt(np.diag(covariance))
        free = error > 0
        if np.isnan(error).any() or not free.any():
            return np.nan, int((error != 0).sum())
        if self.beyond_clusters(hypothesis.matrix):
            return np.nan, self.free_among(hypothesis.matrix)
        correlation = covariance[np.ix_(free, free)] / np.outer(error[free], error[free])
        scores = (hypothesis.matrix @ self.params - hypothesis.values)[free] / error[free]
        solution, _, rank, _ = np.linalg.lstsq(correlation, scores, rcond=1e-12)
        return float(scores @ solution), int(rank)

    def wald_pvalue(self, rows: Floats, statistic: float, df: int) -> float:
        """The chance of so large a statistic of ``wald``."""
        below = self.uncertainty.for_joint_test(rows)[1]
        return float(stats.f.sf(statistic / df, df, below) if df and below < np.inf else stats.chi2.sf(statistic, df))

    def linear(self, rows: Floats, offset: Floats | float, scale: Scale) -> Quantity:
        """``scale.inverse(offset + rows @ working parameters)``."""
        return Quantity.linear(rows, offset, scale, self.engine.positive)

    def parameters(self) -> Quantity:
        """The parameters themselves. Those that must be positive are worked with on their logs."""
        scale = mixed_scale([LOG if positive else LINEAR for positive in self.engine.positive])
        return Quantity(lambda params: params, scale, np.eye(len(self.params)))

    def table(self, quantity: Quantity, index: Any, alpha: float, method: Method = None) -> pd.DataFrame:
        """Estimates, standard errors and limits."""
        check_request(alpha, method)
        table = self.uncertainty.table(quantity, alpha, method)
        return pd.DataFrame(with_outside_errors(table, quantity, self.params, alpha), index, COLUMNS)

    def estimates(self, quantity: Quantity) -> Floats:
        """A quantity's numbers as its table estimates them; NaN for those that the data cannot identify."""
        if self.bayesian:
            return self.uncertainty.table(quantity, 0.05, None)[:, 0]
        return np.where(self.uncertainty.unidentified(quantity), np.nan, np.ravel(quantity.function(self.params)))

    def at_medians(self, *quantities: Quantity) -> Floats:
        """The estimate; or the posterior's draw at which these quantities are nearest to their medians.

        The first counts for most.
        """
        draws = self.uncertainty.draws
        if draws is None:
            return self.params
        values = [at_draws(each, draws, self.engine.positive) for each in quantities]
        ranks = stats.rankdata(np.hstack([*values[:1] * 4, *values]), axis=0, nan_policy="omit")
        return np.array(draws[np.nan_to_num((ranks - len(ranks) / 2) ** 2, nan=np.inf).sum(axis=1).argmin()])

    def require_identified(self, quantity: Quantity, what: str) -> None:
        if self.uncertainty.unidentified(quantity).any():
            raise ValueError(
                f"The data cannot identify {what}: other values fit equally well. Hold a parameter at an outside "
                "estimate, with ms.Fixed or fit_constrained."
            )

    def of_people(self, quantity: Quantity, people: People) -> list[Quantity]:
        """What a table shows of a quantity whose numbers come person by person: those, or their averages."""
        return people.groups.quantities(quantity) if people.groups else [quantity]

    def for_people(self, quantity: Quantity, people: People, alpha: float, method: Method) -> Floats:
        """The ``table`` of a quantity whose numbers come person by person, as (people or averages, numbers, 4)."""
        parts = [self.table(each, None, alpha, method) for each in self.of_people(quantity, people)]
        values = np.vstack(parts).reshape(len(people.index()), -1, len(COLUMNS))
        if people.groups and people.groups.contrasts and method != "wald" and not self.bayesian:
            ratios = values[1 - len(people.groups.scenarios) :]
            ratios[spans_zero(values[0]) & ~np.isnan(ratios[..., 0]), 2:] = -np.inf, np.inf
        return values

    def by_person(
        self, quantity: Quantity, people: People, alpha: float, method: Method, *levels: pd.Index
    ) -> pd.DataFrame:
        values = self.for_people(quantity, people, alpha, method).reshape(-1, len(COLUMNS))
        return people.labelled(pd.DataFrame(values, people.index(*levels), COLUMNS))

    def ratios(self, blocks: Iterable[Block], alpha: float, method: Method, sign: float = 1.0) -> pd.DataFrame:
        """The exponentials of these blocks' contrasts, with the ``pvalue`` of the test that matches the interval."""
        names = [name for block in blocks for name in effect_names(block)]
        places = [self.engine.names.index(name) for name in names]
        rows = np.eye(len(self.params))[places]
        table = self.table(self.linear(sign * rows, 0.0, LOG), names, alpha, method)
        pvalues = self.uncertainty.pvalues(places, method)
        return table if pvalues is None else table.assign(pvalue=pvalues)

    @property
    def testable(self) -> list[int]:
        """The places of the parameters for which 0 means no effect. It means nothing for a level or a scale."""
        blocks = self.layout.blocks.values()
        effects = {name for block in blocks for name in effect_names(block)}
        effects |= {
            f"{block.name}.{name}"
            for block in blocks
            if block.curve and block.curve.log_linear
            for name in block.shapes
        }
        return [
            place for place, name in enumerate(self.engine.names) if name in effects and not self.engine.positive[place]
        ]
