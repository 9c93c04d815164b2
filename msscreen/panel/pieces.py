"""The likelihood of a large cohort as a sum over pieces of it, in memory or on a cluster.

A piece holds only what it could make again. The resolution in use belongs to the sum, and goes with each call.
"""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, Literal, Protocol, TypeVar

import numpy as np

from msscreen._common import Floats, Ints
from msscreen.fitting.objective import PILOT_SIZE
from msscreen.kernels.runtime import run_chunks
from msscreen.panel.likelihood import Discrepancy, PanelLikelihood, Refining
from msscreen.panel.sample import Sample

Result = TypeVar("Result")
Form = Literal["whole", "condensed"]
Maker = Callable[[Sample], PanelLikelihood]

PIECE_ROWS = 250_000  # what a pass holds at once is then small beside the data
MOST_IN_ONE = 2 * PIECE_ROWS
_STEP = 2e-5  # for the Hessian: in standard errors, or in the predictors if that is less


class Piece:
    def __init__(self, make: Callable[[], PanelLikelihood]) -> None:
        self._make = make
        self._forms = dict[Form, PanelLikelihood]()
        self._tuned = dict[Form, PanelLikelihood]()

    def form(self, form: Form) -> PanelLikelihood:
        if form not in self._forms:
            self._forms[form] = self._make() if form == "whole" else self.form("whole").condensed()
            self._forms[form].rates.rest()
        return self._forms[form]

    def at(self, form: Form, resolution: Any) -> PanelLikelihood:
        tuned = copy(self._tuned.get(form) or self.form(form))
        tuned.use(resolution)
        self._tuned[form] = tuned
        return tuned


class EachPiece(Protocol):
    def __call__(self, function: Callable[..., Result], *shared: Any, own: Sequence[Any] | None = None) -> list[Result]:
        """What a function gives for each piece. Its next argument is that piece's ``own``, if there is any."""


def _suit(piece: Piece, form: Form, params: Floats, level: int) -> Any:
    with np.errstate(all="ignore"):
        likelihood = piece.form(form)
        resolution = likelihood.suit(params, level)
    likelihood.rates.rest()
    return resolution


def _call(
    piece: Piece, resolution: Any, form: Form, function: Callable[..., Result], params: Floats, *more: Any
) -> Result:
    with np.errstate(all="ignore"):  # which is set thread by thread
        likelihood = piece.at(form, resolution)
        found = function(likelihood, params, *more)
    likelihood.rates.rest()
    return found


def _total(likelihood: PanelLikelihood, params: Floats, gradient: bool) -> tuple[float, Floats]:
    return likelihood.total(params, gradient=gradient) if likelihood.trusts(params) else (-np.inf, 0 * params)


def _root(likelihood: PanelLikelihood, params: Floats) -> Floats:
    return np.asarray(np.linalg.qr(np.nan_to_num(likelihood.information_root(params), False, 0, 0, 0), "r"))


def _part_of_pilot(piece: Piece, form: Form, size: int, everybody: int) -> Sample | None:
    return piece.form(form).sample.part_of_pilot(size, everybody)


def _refined(likelihood: PanelLikelihood, params: Floats, level: int) -> tuple[Any, Discrepancy]:
    coarse = likelihood.values(params)
    finer = copy(likelihood)
    finer.use(finer.suit(params, level))
    return finer.resolution, finer.discrepancy(coarse, finer.values(params))


class Summed(Refining):
    def __init__(self, each: EachPiece, likelihood_of: Maker, weight: Floats, scale: float) -> None:
        """Its log-likelihood is that of the pieces over ``scale``, by which ``weight`` is divided already."""
        super().__init__()
        self._each = each
        self._likelihood_of = likelihood_of
        self.weight = weight
        self._scale = scale
        self._form: Form = "whole"
        self._pilots: dict[tuple[Form, int], Sample | None] = {}

    @cached_property
    def exact(self) -> bool:  # type: ignore[override]
        return all(self._each(lambda piece: piece.form("whole").exact))

    def _on_each(self, function: Callable[..., Result], params: Floats, *more: Any) -> list[Result]:
        if self.resolution is None:
            self.tune(params)
        return self._each(_call, self._form, function, params, *more, own=self.resolution)

    def suit(self, params: Floats, level: int) -> Any:
        return self.resolution if self.resolution and self.exact else self._each(_suit, self._form, params, level)

    def _adopt(self, resolution: Any) -> None:
        """Each piece does so when it is next asked."""

    def _refinements(self, params: Floats) -> Iterator[Discrepancy]:
        for level in self._levels:
            resolutions, found = zip(*self._on_each(_refined, params, level), strict=True)
            self.resolution = list(resolutions)
            net, gross, worst, finite = zip(*found, strict=True)
            yield Discrepancy(sum(net), sum(gross), float(np.max(worst)), all(finite))

    def total(self, params: Floats, *, gradient: bool = True) -> tuple[float, Floats]:
        heights, scores = zip(*self._on_each(_total, params, gradient), strict=True)
        return sum(heights) / self._scale, np.sum(scores, axis=0) / self._scale

    def by_unit(self, params: Floats) -> tuple[Floats, Floats]:
        values, scores = zip(*self._on_each(lambda likelihood, at: likelihood.by_unit(at), params), strict=True)
        return np.concatenate(values), np.vstack(scores)

    def information_root(self, params: Floats) -> Floats:
        return np.vstack([each / self._scale**0.5 for each in self._on_each(_root, params)])

    def quick_hessian(self, params: Floats, units: Floats, passes: int) -> tuple[Floats, Floats] | None:
        if max(self._each(lambda piece, form: passes_needed(piece.form(form), units), self._form)) >= passes:
            return None
        score, matrix = (np.sum(each, axis=0) for each in zip(*self._on_each(hessian, params, units), strict=True))
        return score / self._scale, matrix / self._scale

    def crossings(self, best: Floats, other: Floats, margin: float) -> list[Floats]:
        found = self._on_each(lambda likelihood, at: likelihood.crossings(at, other, margin), best)
        return list({start.round(6).tobytes(): start for starts in found for start in starts}.values())

    def effort(self) -> float:
        return sum(self._each(lambda piece, form: piece.form(form).effort(), self._form))

    def condensed(self) -> Any:
        other = copy(self)
        units = sum(self._each(lambda piece: len(piece.form("condensed").weight)))
        other._form = "condensed"
        other.resolution = None
        other.weight = np.broadcast_to(np.nan, units)
        return self if units == len(self.weight) else other

    def pilot(self, size: int = PILOT_SIZE) -> Any:
        """The likelihood of a weighted subsample, which is small enough for one process."""
        key = (self._form, size)
        if key not in self._pilots:
            parts = self._each(_part_of_pilot, *key, len(self.weight))
            self._pilots[key] = Sample.joined([part for part in parts if part]) if all(parts) else None
        sample = self._pilots[key]
        return self._likelihood_of(sample.scaled(self._scale)) if sample else self


class LocalPieces:
    """A sample in memory, cut by its size alone. The pieces share the threads."""

    def __init__(self, sample: Sample, likelihood_of: Maker) -> None:
        self.sample = sample
        self.likelihood_of = likelihood_of
        cuts = np.unique(np.searchsorted(sample.start, [*range(0, len(sample.time), PIECE_ROWS), len(sample.time)]))
        self._runs = [slice(*ends) for ends in pairwise(cuts)]
        self._pieces = [Piece(partial(self._make, run)) for run in self._runs]

    def _make(self, run: slice) -> PanelLikelihood:
        return self.likelihood_of(self.sample.run(run))

    def __call__(self, function: Callable[..., Result], *shared: Any, own: Sequence[Any] | None = None) -> list[Result]:
        def task(number: int, _: slice) -> Result:
            return function(self._pieces[number], *([] if own is None else [own[number]]), *shared)

        return run_chunks(task, self._runs)


class LocalSum(Summed):
    """The sum over the pieces of a cohort in memory. It is condensed, and sampled for a pilot, as a whole."""

    def __init__(self, pieces: LocalPieces, scale: float) -> None:
        self._pieces = pieces
        sample = pieces.sample
        super().__init__(pieces, pieces.likelihood_of, sample.scaled(scale).weight, scale)

    def _on(self, sample: Sample | None) -> Any:
        if sample is None:
            return self
        if len(sample.time) > MOST_IN_ONE:
            return LocalSum(LocalPieces(sample, self._likelihood_of), self._scale)
        return self._likelihood_of(sample.scaled(self._scale))

    def reweighted(self, factors: Floats) -> Any:
        return self._on(replace(self._pieces.sample, weight=self._pieces.sample.weight * factors))

    def condensed(self) -> Any:
        return self._on(self._pieces.sample.condensed)

    def pilot(self, size: int = PILOT_SIZE) -> Any:
        return self._on(self._pieces.sample.pilot(size))


def _shifts(likelihood: PanelLikelihood, units: Floats) -> tuple[Floats, Ints, dict[str, Ints]]:
    """Moves (moves, parameters); the move that serves each parameter; and each subject's pattern in shifted blocks."""
    layout = likelihood.layout
    sample = likelihood.sample
    moves = np.diag(units)
    patterns = {}
    serves = np.arange(len(units))
    for name, own in layout.coefficients.items():
        follows_time = (ageing := layout.blocks[name].ageing) and ageing.follows_time
        if own.stop - own.start > 1 and not follows_time:
            design, number = sample.patterns[name]
            design = layout.blocks[name].split(design)[0]
            first = number[sample.start[:-1]]
            scale = np.abs(design).max(axis=0, initial=1e-300)
            constant = np.linalg.lstsq(design / scale, np.ones(len(design)), rcond=None)[0] / scale
            if np.array_equal(number, np.repeat(first, sample.lengths)) and np.abs(design @ constant - 1).max() < 1e-11:
                moves[own.start, own] = constant
                serves[own] = own.start
                patterns[name] = first
    kept, serves = np.unique(serves, return_inverse=True)
    return moves[kept], serves, patterns


def passes_needed(likelihood: PanelLikelihood, units: Floats) -> float:
    """The cost of ``hessian``, counted in passes of the whole gradient."""
    return (len(_shifts(likelihood, units)[0]) + 1) * (3.0 if likelihood.exact else 1.2)


def hessian(likelihood: PanelLikelihood, params: Floats, units: Floats) -> tuple[Floats, Floats]:
    """The gradient, and the Hessian from a pass for each block, where plain differences need one for each parameter.

    A subject whose covariates hold still depends on a block through one number, its linear predictor. Shifting that for
    everybody shows each one's curvature, and her design row spreads it over the coefficients. ``units`` are the changes
    in each parameter that move a predictor by about 1.
    """
    moves, serves, patterns = _shifts(likelihood, units)
    weight = likelihood.weight[:, None]
    scores = likelihood.by_unit(params)[1]
    spread = np.tile(1 / units, (len(weight), 1))
    for name, number in patterns.items():
        design = likelihood.layout.blocks[name].split(likelihood.sample.patterns[name][0])[0]
        spread[:, likelihood.layout.coefficients[name]] = design[number]
    along = np.einsum("ij,kj->ik", scores, moves)
    size, axes = np.linalg.eigh(np.einsum("ij,ik->jk", along * weight, along))
    result = np.zeros((len(params), len(params)))
    for axis, step in zip(axes.T, _STEP / np.sqrt(np.maximum(size, 1.0)), strict=True):
        change = likelihood.by_unit(params + step * (axis @ moves))[1] - scores
        result += np.einsum("ij,ik->jk", change * weight, spread) * axis[serves] / step
    return (scores * weight).sum(axis=0), (result + result.T) / 2
