"""The limits of a whole table, from searches for a few of its numbers.

Each search ends on the edge of the confidence region, where the likelihood's slope and curvature are then known. One
Newton step from there gives the limit of every number that points nearly the same way. So only numbers that no known
point serves get a search of their own. Without the data there are no searches, and the points that were saved serve.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from msscreen._common import Bools, Floats, Ints
from msscreen.data.columns import distinct_rows
from msscreen.inference.deviance import Deviance, Expansion
from msscreen.inference.profile import ON_EDGE, Goal, Search, inverse, newton_step
from msscreen.inference.quantity import Linked

# Errors, as shares of half an interval's width. The manual promises twice the last two.
_PRECISE = 1e-5
_SEARCHED = 0.005
_LINEAR = 0.02
_NONLINEAR = 0.04
_LONG = 400  # limits in a table, beyond which a few searches are used to judge the errors of the rest
_AT_ONCE = 32  # searches
_FEW_AT_ONCE = 6  # where what they show decides how many more are made
_AS_GOOD_AS_INFINITE = 12.0
_PATIENCE = 300  # evaluations of the likelihood that one table may spend on searching a winding region patiently
_WINDING_CAUTION = 10.0  # times its likely error, that a prediction may be out in a winding region
_WARY = 3.0  # times its likely error, that is taken off a prediction when the best is chosen
_SLACK = 0.2  # of half an interval, that is taken off a wild prediction, so that a sound one beside it is chosen
_WILD = 0.4  # a likely error, as a share of half an interval, beyond which it says little of the real one
_OPTIMISM = 1.6  # by how much a prediction may fall short
_NEARBY = 2.5  # in the predictors
_SAME_ARM = 0.4  # a distance, as a share of the region's radius
_MOST_SLOPES = 4_000_000  # that are held at once

_SHARED_FROM = 1000  # numbers in a table, from which those that are alike share their limits
_ANGLE = 0.05  # in radians: slopes that differ by less point the same way
_ERRORS_APART = 0.2  # on the log of the standard error
_VALUES_APART = 0.5  # on a log or a logit
_HUGE = 1e17


class _Hope(NamedTuple):
    """What each limit might be, and where, if it lay only a little way from some point."""

    limit: Floats
    target: Floats


class Limits:
    """The confidence limits of some numbers, as far as they are known.

    Arrays run over the numbers' lower limits, negated, and then over their upper ones.
    """

    def __init__(
        self, linked: Linked, levels: Floats, params: Callable[[Floats], Floats], *, winding: bool = False
    ) -> None:
        """``levels`` are the drops at each number's limits, and ``params`` gives the parameters at a point.

        In a ``winding`` region a ridge may climb on for a long way at a slope that promises nothing. There searches run
        to their very end, and little is taken on trust, for as long as a budget of evaluations lasts.
        """
        self.linked = linked
        self.known = list[Expansion]()
        self._params = params
        self._levels = np.tile(levels, 2)
        count = 2 * len(levels)
        self._budget = _PATIENCE if winding and count <= _LONG else 0  # it would reach few rows of a long table
        self._optimism = _OPTIMISM if count <= _LONG else 1.0  # among many, some prediction is too high already
        size = linked.slopes.shape[1]
        self._reached = _signed(linked.values)  # at some point that is surely within the level
        self._unit = np.zeros(count)
        self._typical = np.zeros(count)  # half an interval's width, as the first point has it
        # Near the end of its range a log or a logit is mostly rounding error, unless it is a parameter itself.
        self._ordinary = np.tile(np.broadcast_to(0.0 if linked.linear else linked.scale.unit, len(levels)), 2)
        self._enough = np.where(self._ordinary, np.maximum(self._reached, 0.0) + _AS_GOOD_AS_INFINITE, 1e300)
        self._solved = np.zeros(count, dtype=bool)
        self._hopes = dict[int, _Hope]()  # by the known point from which a search might set out
        # The known point that serves each limit best, and what it says.
        self._score = np.full(count, -np.inf)
        self._source = np.zeros(count, dtype=np.int64)
        self._origin = np.zeros(count, dtype=np.int64)  # the given point from which searches led to it
        self._limit = self._reached.copy()
        self._doubt = np.zeros(count)
        self._value = np.zeros(count)
        self._slopes = np.zeros((count, size))
        self._target = np.zeros((count, size))
        self._final_slope = np.full(count, np.inf)

    @property
    def values(self) -> Floats:
        """The limits (numbers, 2), after the link."""
        lower, upper = np.split(np.fmax(self._limit, self._reached), 2)
        return np.column_stack([-lower, upper])

    @property
    def steepness(self) -> Floats:
        """By what share (numbers, 2) of its level the drop grows at each limit, over a unit of the predictors."""
        return np.asarray((self._final_slope * self._unit / self._levels).reshape(2, -1).T)

    @property
    def _is_patient(self) -> bool:
        return self._budget > 0

    def _at(self, points: Sequence[Expansion], linked: Linked | None = None) -> Iterator[tuple[Floats, Floats]]:
        """The signed numbers and their slopes at each point: all of them, or those of ``linked``."""
        linked = linked or self.linked
        batch = max(_MOST_SLOPES // linked.slopes.size, 1)
        for first in range(0, len(points), batch):
            places = np.array([each.point for each in points[first : first + batch]])
            for values, slopes in zip(*linked.at(places, self._params), strict=True):
                yield _signed(values), _signed(slopes)

    def learn_from(self, points: Sequence[Expansion], *, hopeful: bool = False) -> None:
        """Improve the predicted limits by a Newton step from each of these points.

        If ``hopeful``, a search may later set out from any of them, in case it lies on another arm of the region.
        """
        elsewhere = self._at([each for each in points if each.point.any()])
        for here in points:
            if here.point.any():
                values, slopes = next(elsewhere)
            else:
                values = _signed(self.linked.values)
                slopes = _signed(self.linked.slopes)
            hope = self._learn(here, values, slopes, len(self.known))
            if hopeful:
                self._hopes[len(self.known) - 1] = hope

    def _learn(self, here: Expansion, values: Floats, slopes: Floats, origin: int) -> _Hope:
        """Predict every limit from one more point, and keep the predictions that beat those so far.

        A prediction is judged by the least that the limit could be, given its likely error.
        """
        self.known.append(here)
        with np.errstate(all="ignore"):
            length = np.sqrt(np.einsum("ij,ij->i", slopes, slopes))
            step = newton_step(here, inverse(here.curvature), slopes, self._levels)
            move = step.to_profile + step.advance[:, None] * step.tangent
            distance = np.sqrt(np.einsum("ij,ij->i", move, move))
            # The curvature changes by about its own size over a unit of the predictors.
            wrong_share = 0.1 + (min(float(np.linalg.norm(here.point - here.measured)), 1.0) + distance) / 2
            doubt = wrong_share * (step.regained + step.advance**2 / (2 * step.variance)) / step.final_slope
            doubt += here.error / step.final_slope
            doubt += np.abs(step.advance) * min(float(np.linalg.norm(here.point)), 1.0) / 4  # far out, a ridge may kink
            inside = here.loglik_drop < self._levels
            step.advance[length == 0] = 0.0
            doubt[inside & (length == 0)] = 0.0
            limit = values + step.advance
            if here.escape is not None:
                endless = inside & (slopes @ here.escape > 0.3 * np.maximum(length, self._unit))
                limit[endless] = np.inf
                doubt[endless] = 0.0
            beyond = inside & (values > self._enough)
            limit[beyond] = np.inf
            doubt[beyond] = 0.0
            if len(self.known) == 1:
                self._typical = np.fmin(step.advance, length)
            surely = np.where(inside & np.isfinite(doubt), values - _SLACK * self._typical, -np.inf)
            credible = inside | ((doubt < _WILD * self._typical) & (here.loglik_drop < 1.5 * self._levels))
            score = np.fmax(np.where(credible, limit - _WARY * doubt, -np.inf), surely)
            target = here.point + move / np.maximum(distance / 2, 1.0)[:, None]
            hope = values + step.advance * np.minimum(self._optimism, _NEARBY / (distance + 1e-300))
            hope[step.slope < -step.final_slope / 2] = -np.inf  # from the far side, the way leads through the middle
        surely_inside = inside & (here.error == 0)  # the pilot can be out by several times its likely error
        self._reached = np.fmax(self._reached, np.where(surely_inside, values, -np.inf))
        self._unit = np.where(self._unit > 0, self._unit, np.nan_to_num(length, posinf=0.0))
        better = np.flatnonzero((score > self._score) & ~self._solved)
        self._score[better] = score[better]
        self._source[better] = len(self.known) - 1
        self._origin[better] = origin
        self._limit[better] = limit[better]
        self._doubt[better] = doubt[better]
        self._value[better] = values[better]
        self._slopes[better] = slopes[better]
        self._target[better] = target[better]
        self._final_slope[better] = step.final_slope[better]
        return _Hope(hope, target.astype(np.float32))

    def _sizes(self) -> Floats:
        """Half of each interval's width: after the link, or before it, whichever calls for the more precision."""
        scale = self.linked.scale
        limits = self.values.T
        with np.errstate(all="ignore"):
            natural = scale.inverse(limits)
            by_natural = ((natural[1] - natural[0]) / scale.slope(natural)).ravel()
            width = np.fmin(np.tile(limits[1] - limits[0], 2), by_natural)
        units = self._units()
        return np.asarray(np.fmax(np.fmin(width / 2, 2 * units), 1e-6 * units))  # less is rounding error

    def _units(self) -> Floats:
        """A large but ordinary change in each number."""
        return np.asarray(np.maximum(self._unit, self._ordinary / 2))

    def in_doubt(self, tolerance: float) -> Bools:
        """Which limits may be out by more than this share of half their interval."""
        return np.asarray(~self._solved & ~(self._doubt <= tolerance * self._sizes()))

    def search(
        self, deviance: Deviance, *, precise: bool = False, tolerance: float = 0.0, most: float = np.inf
    ) -> None:
        """Search until every limit is known to the ``tolerance``, by default the manual's; or ``most`` times."""
        if precise:
            tolerance = tolerance or _PRECISE
            each = _PRECISE  # the tolerance of a single search
        elif self.linked.linear:
            tolerance = tolerance or _LINEAR
            each = min(tolerance, _SEARCHED)
        else:
            tolerance = tolerance or _NONLINEAR
            each = tolerance / 3
        long = len(self._limit) > _LONG and not precise
        caution = 1.0
        while self._solved.sum() < most:
            open_ = self.in_doubt(tolerance / (_WINDING_CAUTION if self._is_patient else caution))
            if not open_.any():
                break
            sizes = self._sizes()
            at_once = _FEW_AT_ONCE if long or self._is_patient else _AT_ONCE
            chosen = self._spread_out(deviance, open_, at_once, 1e-9 if precise else 0.3)
            predicted = self._limit[chosen]
            doubt = self._doubt[chosen]
            self._solve(deviance, chosen, each)
            if long and len(chosen) == at_once:
                with np.errstate(invalid="ignore"):
                    errors = np.abs(self._limit[chosen] - predicted) / sizes[chosen]
                    share = np.linalg.norm(errors) / np.linalg.norm(np.minimum(doubt / sizes[chosen], _WILD))
                caution = float(np.clip(1.5 * np.nan_to_num(share, nan=1.0), 0.15, 1.0))
        self._try_other_arms(deviance, _WILD if long else tolerance, each)

    def _spread_out(self, deviance: Deviance, open_: Bools, most: int, apart: float) -> Ints:
        """The most doubtful limit, and then each time the one that will be most in doubt once those are found."""
        rows = np.flatnonzero(open_)
        targets = np.nan_to_num(self._target[rows]) @ deviance.metric / np.sqrt(2 * self._levels[rows, None])
        urgency = np.nan_to_num(self._doubt[rows] / self._sizes()[rows], nan=np.inf)
        chosen = [int(np.argmax(urgency))]
        nearest = np.full(len(rows), np.inf)
        while len(chosen) < most:
            nearest = np.minimum(nearest, np.linalg.norm(targets - targets[chosen[-1]], axis=1))
            if nearest.max() < apart:
                break
            chosen.append(int(np.argmax(np.fmin(urgency, nearest**2 / 4) * (nearest >= apart))))
        return rows[chosen]

    def _length(self, deviance: Deviance, moves: Floats) -> Floats:
        """The length of a move for each limit, as a share of the region's radius."""
        return np.asarray(np.linalg.norm(moves @ deviance.metric, axis=1) / np.sqrt(2 * self._levels))

    def _near_target(self, deviance: Deviance, row: int) -> Callable[[Floats], bool]:
        """A test of whether a point lies on the same arm of the region as one limit."""
        target = self._target[row].copy()
        metric = deviance.metric / np.sqrt(2 * self._levels[row])
        return lambda point: bool(np.linalg.norm((point - target) @ metric) < _SAME_ARM)

    def _try_other_arms(self, deviance: Deviance, tolerance: float, each: float) -> None:
        """Search again from any known point that hints at a higher extreme, on another arm of the region."""
        for origin, hope in list(self._hopes.items()):
            here = self.known[origin]
            tried = self._origin == origin
            while True:
                with np.errstate(invalid="ignore"):
                    excess = np.nan_to_num((hope.limit - self._limit) / self._sizes(), nan=-1.0)
                if not excess.max() > tolerance:
                    break
                leads_back = self._length(deviance, self._target - hope.target) < _SAME_ARM
                elsewhere = (self._length(deviance, self._target - here.point) > 0.7) & ~leads_back
                open_ = elsewhere & ~tried & (excess > tolerance)
                if not open_.any():
                    break
                row = np.argmax(np.where(open_, excess, -np.inf), keepdims=True)
                before = self._limit[row]
                target = self._target[row]
                tried[row] = True
                self._solved[open_] = False
                self._origin[row] = origin
                self._solve(deviance, row, each, before.item(), here)
                gained = self._limit[row] - before > tolerance * self._sizes()[row]
                self._limit[row] = np.maximum(self._limit[row], before)
                if self._limit[row] == before:
                    self._target[row] = target
                if gained or each <= _PRECISE:
                    continue
                if not self._is_patient:
                    break
                # Numbers that would set out the same way, to beat a limit in the same place, would fail as well.
                same_way = self._length(deviance, hope.target - hope.target[row]) < _SAME_ARM
                same_end = self._length(deviance, self._target - target) < _SAME_ARM
                tried |= same_way & same_end

    def _solve(
        self, deviance: Deviance, rows: Ints, tolerance: float, to_beat: float = -np.inf, here: Expansion | None = None
    ) -> None:
        """Search for these limits side by side, so that the quantity is computed for all their points at once.

        Each sets out from ``here``, or else from the known point that serves it best.
        """
        few, places = self._narrowed(rows)
        starts = [here or self.known[source] for source in self._source[rows]]
        if here:
            ((values, slopes),) = self._at([here], few)
            self._value[rows] = values[places]
            self._slopes[rows] = slopes[places]
        sizes = self._sizes()
        units = self._units()
        arrival = _PRECISE if self._is_patient else tolerance
        searches = []
        for row, start in zip(rows, starts, strict=True):
            repeat = np.isfinite(to_beat) and tolerance > _PRECISE
            is_covered = self._near_target(deviance, row) if repeat else None
            goal = Goal(
                self._levels[row], units[row], sizes[row], tolerance, arrival, self._enough[row], to_beat, is_covered
            )
            search = Search(deviance, start, self._value[row], self._slopes[row].copy(), goal, self.linked.linear)
            search.run()
            searches.append(search)
        last = dict[int, tuple[Floats, Floats, Floats]]()
        while waiting := [number for number, search in enumerate(searches) if search.limit is None]:
            told = self._at([searches[number].here for number in waiting], few)
            for number, (values, slopes) in zip(waiting, told, strict=True):
                if few is self.linked:
                    last[number] = searches[number].here.point, values, slopes
                searches[number].tell(values[places[number]], slopes[places[number]].copy())
                searches[number].run()
        if few is not self.linked and searches[0].limit == to_beat:  # it led back, and has nothing to teach the rest
            self._solved[rows] = True
            self._budget -= searches[0].steps
            return
        last = {number: found for number, found in last.items() if found[0] is searches[number].here.point}
        afresh = self._at([search.here for number, search in enumerate(searches) if number not in last])
        for number, (row, origin, search) in enumerate(zip(rows, self._origin[rows], searches, strict=True)):
            values, slopes = last[number][1:] if number in last else next(afresh)
            self._learn(search.here, values, slopes, origin)
            self._limit[row] = self._score[row] = search.limit
            self._target[row] = search.here.point
            self._final_slope[row] = search.final_slope
            self._solved[row] = True
            self._budget -= search.steps
            if to_beat == -np.inf:  # it may have ended on an arm where other numbers pass their limits
                can_set_out = (search.here.loglik_drop < ON_EDGE * self._levels) & slopes.any(axis=1)
                passed = np.where(can_set_out, values, -np.inf)
                self._hopes[len(self.known) - 1] = _Hope(passed, np.broadcast_to(search.here.point, slopes.shape))
        centre = self.known[0]
        again = rows[
            [search.never_set_out and start is not centre for search, start in zip(searches, starts, strict=True)]
        ]
        if len(again):
            self._solve(deviance, again, tolerance, to_beat, centre)

    def _narrowed(self, rows: Ints) -> tuple[Linked, Ints]:
        """The numbers of these limits alone, if some are quicker to compute than all; and the limits' places."""
        count = len(self.linked.values)
        if not self.linked.quantity.narrowed:
            return self.linked, rows
        return self.linked.only(rows % count), np.arange(len(rows)) + np.where(rows >= count, len(rows), 0)


def _signed(values: Floats) -> Floats:
    """The numbers negated and then as they are, so that every limit is an upper one."""
    return np.concatenate([-values, values])


def shared_limits(
    limits_of: Callable[[Linked, Floats], Floats], linked: Linked, levels: Floats, cov_root: Floats, boundary: Floats
) -> Floats:
    """What ``limits_of(linked, levels)`` gives, worked out in a long table for one of each kind of number.

    Numbers of one kind share their limits, counted in standard errors from their estimates. Beside a ``boundary`` the
    slopes say too little of a number to tell its kind, unless it is linear.
    """
    if len(levels) < _SHARED_FROM or (boundary.size and not linked.linear):
        return limits_of(linked, levels)
    with np.errstate(all="ignore"):
        slopes = linked.slopes @ np.hstack([cov_root, boundary])
        errors = np.sqrt(np.einsum("ij,ij->i", slopes, slopes))
        kind, first = _kinds(linked, slopes, errors, 1e-9 if boundary.size else _ANGLE)
        margins = limits_of(linked.only(first), levels[first]) - linked.values[first, None]
        margins[np.isnan(margins)] = 0.0  # a probability of exactly 0 or 1
        radius = errors * np.sqrt(levels)
        stretch = np.where(radius > 0, radius / radius[first][kind], 1.0)
        return np.asarray(linked.values[:, None] + margins[kind] * stretch[:, None])


def _kinds(linked: Linked, slopes: Floats, errors: Floats, angle: float) -> tuple[Ints, Ints]:
    """Each number's kind, and the first number of each kind.

    Linear numbers are alike if their slopes point the same way. Others must also have nearly the same value and error.
    """
    directions = slopes.T / (errors + 1e-300)
    if linked.linear:
        features = [*(directions / (angle / 2))]
    else:
        values = linked.values / np.where(linked.scale.unit, _VALUES_APART, 5 * errors)
        features = [*(directions / angle), np.log(errors) / _ERRORS_APART, values]
    finite = (np.nan_to_num(each, nan=_HUGE, posinf=2 * _HUGE, neginf=-_HUGE) for each in features)
    return distinct_rows([np.rint(each).astype(np.int64) for each in finite], len(errors))
