"""A model's engine with its estimate: what every table, test and plot is worked out from."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd
from scipy import stats

from msscreen._common import Bools, Floats
from msscreen.base.clusters import check_joint_test
from msscreen.base.covariate_values import People
from msscreen.base.engine import Engine
from msscreen.base.intervals import (
    COLUMNS,
    LOG,
    Method,
    Quantity,
    Scale,
    check_request,
    delta_slopes,
    posterior_frame,
    wald_frame,
)
from msscreen.exceptions import AssumptionWarning, MultipleMaximaWarning, warn
from msscreen.fitting.coordinates import to_working
from msscreen.fitting.estimate import Estimate
from msscreen.fitting.profile_likelihood import Profile
from msscreen.fitting.progress import progress
from msscreen.fitting.region import Limits, Region
from msscreen.spec.blocks import Block
from msscreen.spec.constraints import Constraints
from msscreen.spec.terms import effect_names

AnyEngine = TypeVar("AnyEngine", bound=Engine, covariant=True)
Watch = Callable[[], None] | None
GAP = (
    "The values that fit form separate pieces, each around a maximum of its own. The profile interval spans them all, "
    "so some values inside it are rejected. plot_profile shows them."
)
_MOST_PROFILES = 1000
_MOST_VALUES, _FEWEST_DRAWS = 20_000_000, 200  # a very long table of a posterior is worked out from fewer draws


class Fit(Generic[AnyEngine]):
    def __init__(self, engine: AnyEngine, estimate: Estimate) -> None:
        self.engine, self.estimate = engine, estimate
        self.params, self.layout = estimate.params, engine.layout
        self.free = int(estimate.basis.shape[1])  # parameters
        self.converged = bool(estimate.retvals.get("converged"))
        # How many there are, or 0. Without the data, only their number is kept.
        held = estimate.clusters
        self.clusters = int(estimate.retvals.get("clusters", 0) if held is None else held.max() + 1)
        self._regions: dict[float, Region] = {}  # by alpha

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.engine, self.estimate)  # workers are sent none of what is cached

    @cached_property
    def llf(self) -> float:
        return self.engine.loglike(self.params) if np.isnan(self.estimate.llf) else self.estimate.llf

    @property
    def aic(self) -> float:
        self.engine.require_likelihood("AIC")
        self.refuse_posterior("AIC")
        return float(2 * self.free - 2 * self.llf)

    def refuse_posterior(self, what: str) -> None:
        if self.estimate.posterior:
            raise ValueError(
                f"{what} has no meaning for a posterior. Use its intervals, or a probability worked out from "
                "res.draws; or use fit(), which maximises the likelihood."
            )

    def require_maximum(self, what: str) -> None:
        self.refuse_posterior(what)
        if not self.converged:
            cause = "this fit did not converge" if self.estimate.fitted else "these values were fixed, not fitted"
            raise ValueError(f"{what} needs a maximum of the likelihood, but {cause}. Fit the model to convergence.")

    def covariance(self, rows: Floats) -> Floats:
        """That of linear combinations of the parameters; NaN for those that the data leave undetermined."""
        estimate = self.estimate
        if estimate.posterior:
            return np.atleast_2d(np.cov(rows @ estimate.posterior.draws.T))
        if estimate.spread is None:
            return np.full((len(rows), len(rows)), np.nan)
        rows = rows * np.where(self.engine.positive, self.params, 1.0)
        root = rows @ estimate.basis @ estimate.spread
        root[estimate.undetermined(rows)] = np.nan
        result: Floats = root @ root.T + np.where(estimate.undetermined(rows), np.nan, 0.0)
        return result

    @cached_property
    def errors(self) -> Floats:
        return np.sqrt(np.diag(self.covariance(np.eye(len(self.params)))))

    @property
    def pvalues(self) -> Floats:
        self.refuse_posterior("A p-value")
        return np.asarray(2 * stats.norm.sf(np.abs(self.params) / np.where(self.errors > 0, self.errors, np.nan)))

    def ruled_out(self, rows: Floats, values: Floats | float) -> bool:
        """Whether the fit's constraints forbid ``rows @ params == values``."""
        held = self.estimate.constraints
        if not len(held.values):
            return False
        matrix, values = held.plus(rows, np.broadcast_to(values, len(rows)))
        size = np.abs(matrix).max(axis=1, initial=1e-300)
        matrix, values = matrix / size[:, None], values / size
        missed = matrix @ np.linalg.lstsq(matrix, values, rcond=None)[0] - values
        return bool(np.abs(missed).max() > 1e-9 * np.abs(values).max())

    def free_among(self, rows: Floats) -> int:
        """How many free parameters these linear combinations hold."""
        free = rows @ self.estimate.basis
        free /= np.maximum(np.linalg.norm(free, axis=1, keepdims=True), 1e-12)
        return int(np.linalg.matrix_rank(np.round(free, 9))) if free.size else 0

    def beyond_clusters(self, rows: Floats) -> str:
        """Why these cannot be tested together, if so: the clusters' scores sum to 0, and span one fewer dimension."""
        if not self.clusters or (df := self.free_among(rows)) < self.clusters:
            return ""
        return f"it has {df} degrees of freedom, and {self.clusters} clusters can test {self.clusters - 1} at most."

    def wald(self, hypothesis: Constraints) -> tuple[float, int]:
        """The statistic and its degrees of freedom. NaN if it involves the undetermined, or cannot be tested."""
        self.require_maximum("A Wald test")
        covariance = self.covariance(hypothesis.matrix)
        error = np.sqrt(np.diag(covariance))
        if np.isnan(error).any() or not (free := error > 0).any():
            return np.nan, int((error != 0).sum())
        if self.beyond_clusters(hypothesis.matrix):
            return np.nan, self.free_among(hypothesis.matrix)
        correlation = covariance[np.ix_(free, free)] / np.outer(error[free], error[free])
        scores = (hypothesis.matrix @ self.params - hypothesis.values)[free] / error[free]
        solution, _, rank, _ = np.linalg.lstsq(correlation, scores, rcond=1e-12)
        if self.clusters:
            check_joint_test(min(int(rank), self.clusters - 1), self.clusters)
        return float(scores @ solution), int(rank)

    def linear(self, rows: Floats, offset: Floats | float, scale: Scale) -> Quantity:
        """``scale.inverse(offset + rows @ working parameters)``."""
        positive = self.engine.positive
        return Quantity(lambda params: scale.inverse(offset + rows @ to_working(params, positive)), scale, rows, offset)

    def why_no_profile(self) -> str:
        """Why this fit's intervals cannot follow its likelihood, if so."""
        if not self.engine.has_data:
            return "the data were removed"
        return "" if self.estimate.cov_type == "nonrobust" else "the standard errors are robust ones"

    @contextmanager
    def profiling(self, alpha: float, label: str = "Profiling", *, watch: Watch = None) -> Iterator[Region]:
        """The region of parameters that a likelihood-ratio test accepts. It keeps what it has found.

        ``watch`` is called at each pass over the data, and may stop the work by raising.
        """
        self.engine.require_likelihood("profile likelihood")
        self.require_maximum("A profile")
        if self.estimate.cov_type == "cluster":
            warn("A profile likelihood treats subjects as independent, and ignores the clusters.", AssumptionWarning)
        if alpha not in self._regions:
            self._regions[alpha] = Region(self.engine, self.estimate, alpha, self.engine.ridge())
        with progress(label) as tick:
            self._regions[alpha].tick = tick if watch is None else lambda: (watch(), tick())
            yield self._regions[alpha]

    def profile_limits(
        self, quantity: Quantity, alpha: float, which: Bools | slice = slice(None), *, watch: Watch = None
    ) -> Limits:
        """On the natural scale. ``which`` picks some of a linear quantity's numbers."""
        with self.profiling(alpha, watch=watch) as region:
            if quantity.rows is None:
                limits, gap = region.extremes(quantity.linked)
            else:
                lines = [region.linear(row) for row in quantity.rows[which]]
                offset = np.broadcast_to(quantity.offset, len(quantity.rows))[which, None]
                limits, gap = np.reshape([each.values for each in lines], (-1, 2)) + offset, any(e.gap for e in lines)
        with np.errstate(over="ignore"):
            return Limits(quantity.scale.inverse(limits), gap)

    def table(self, quantity: Quantity, index: Any, alpha: float, method: Method = "wald") -> pd.DataFrame:
        """Estimates, standard errors and limits. What the data leave undetermined has no Wald interval.

        At a boundary a linear quantity has the limits of the profile likelihood in its place.
        """
        check_request(alpha, method)
        if (posterior := self.estimate.posterior) and method == "wald":
            return posterior_frame(self._at_draws(quantity, posterior.draws), index, alpha)
        table = self.wald_table(quantity, index, alpha)[0]
        if method == "profile":
            if len(table) > _MOST_PROFILES:
                raise ValueError(
                    f"This table has {len(table):,} rows, and each needs a search of its own; the limit for "
                    f"method='profile' is {_MOST_PROFILES:,}. Ask for fewer people or times."
                )
            table.iloc[:, 2:], gap = self.profile_limits(quantity, alpha)
            if gap:
                warn(GAP, MultipleMaximaWarning)
        elif (at_edge := self.at_edge(quantity)).any() and not self.why_no_profile():
            table.iloc[at_edge, 2:] = self.profile_limits(quantity, alpha, at_edge).values
        return table

    def at_edge(self, quantity: Quantity) -> Bools:
        """Which of a linear quantity's numbers are identified, and on a boundary."""
        rows, estimate = quantity.rows, self.estimate
        if rows is None:
            return np.zeros(0, dtype=bool)
        return estimate.depends_on(rows, estimate.boundary) & ~estimate.depends_on(rows, estimate.unidentified)

    def for_people(self, quantity: Quantity, people: People, alpha: float, method: Method) -> Floats:
        """The ``table`` of a quantity whose numbers come person by person, as (people or averages, numbers, 4)."""
        quantities = people.groups.quantities(quantity) if people.groups else [quantity]
        values = np.vstack([self.table(each, None, alpha, method) for each in quantities])
        return values.reshape(len(people.index()), -1, len(COLUMNS))

    def by_person(
        self, quantity: Quantity, people: People, alpha: float, method: Method, *levels: pd.Index
    ) -> pd.DataFrame:
        values = self.for_people(quantity, people, alpha, method).reshape(-1, len(COLUMNS))
        return people.labelled(pd.DataFrame(values, people.index(*levels), COLUMNS))

    def wald_table(self, quantity: Quantity, index: Any, alpha: float) -> tuple[pd.DataFrame, Floats]:
        """By the delta method. Also the linked numbers' slopes along ``estimate.spread`` (numbers, directions)."""
        estimate, rows = self.estimate, quantity.rows
        with np.errstate(all="ignore"):
            value = np.ravel(quantity.function(self.params))
            linked, slopes = quantity.scale.link(value), np.full((len(value), 1), np.nan)
            if rows is not None:  # a probability that rounds to 1 still has a finite logit
                linked = quantity.offset + rows @ to_working(self.params, self.engine.positive)
            if estimate.spread is not None and rows is not None:
                slopes = np.column_stack([np.zeros(len(rows)), rows @ estimate.basis @ estimate.spread])
                slopes[estimate.undetermined(rows)] = np.nan
            elif estimate.spread is not None:
                slopes = delta_slopes(self.engine.positive, estimate, quantity, value).T
        table = wald_frame(linked, np.linalg.norm(slopes, axis=1), quantity.scale, index, alpha)
        return table.assign(estimate=value), slopes[:, 1:]

    def _at_draws(self, quantity: Quantity, draws: Floats) -> Floats:
        with np.errstate(all="ignore"):
            if quantity.rows is not None:
                draws = draws[: max(_MOST_VALUES // max(len(quantity.rows), 1), _FEWEST_DRAWS)]
                working = to_working(draws, self.engine.positive)
                return quantity.scale.inverse(quantity.offset + np.einsum("ij,kj->ik", working, quantity.rows))
            draws = draws[: max(_MOST_VALUES // max(np.size(quantity.function(self.params)), 1), _FEWEST_DRAWS)]
            values = []
            with progress("Draws", len(draws)) as tick:
                for params in draws:
                    values.append(np.ravel(quantity.function(params)))
                    tick()
        return np.array(values)

    def ratios(self, blocks: Iterable[Block], alpha: float, method: Method, sign: float = 1.0) -> pd.DataFrame:
        """The exponentials of these blocks' contrasts, with the ``pvalue`` of the test that matches the interval."""
        names = [name for block in blocks for name in effect_names(block)]
        places = [self.engine.names.index(name) for name in names]
        rows = np.eye(len(self.params))[places]
        table = self.table(self.linear(sign * rows, 0.0, LOG), names, alpha, method)
        if self.estimate.posterior:
            return table
        if method == "wald":
            return table.assign(pvalue=self.pvalues[places])
        profiles = [Profile(self.engine, self.estimate, row) for row in rows]
        drops = np.array([each.drop(0.0, search=True) if each.unit else np.nan for each in profiles])
        return table.assign(pvalue=stats.chi2.sf(2 * drops, 1))
