"""How a formula's row changes while time passes: through the time column, or a covariate that keeps pace with it.

A row is the product of two parts: the factors that hold still, and those that read such a column. A *course* is all
that is needed for the row at any time: the first part, and for each variable of the second its value at time 0 and its
change per unit of time.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import Floats, Ints, listing
from msscreen._storage import storable
from msscreen.data import columns
from msscreen.formula.baselines import Baseline
from msscreen.formula.design import Describe, Design
from msscreen.formula.formula import resolve_names
from msscreen.saving.namespace import Unavailable

_JUST_AFTER = 1e-12
_SMOOTH = 1e-10  # a fourth difference, against the size of its column
_SHARP = 1e-7  # of the follow-up: what is still rough over so short a time is a step or a corner
_HALVINGS = 44
_MOST_IN_A_CELL = 100


def course_key(block: str) -> str:
    """The name of a block's courses, among the patterns of a sample."""
    return f"course of {block}"


def after_zero(times: Floats) -> Floats:
    """The times, with 0 made a moment later: a log or a power may have no value there."""
    return np.where(np.abs(times) < _JUST_AFTER, _JUST_AFTER, times)


@storable
@dataclass(frozen=True)
class Ageing:
    """The part of a design that changes with time."""

    time: Any  # the name of the time column
    paces: dict[str, float]  # by column that advances, its change per unit of time
    factors: list[str]  # those that read one
    variables: list[str]  # all that these factors read
    flags: list[str]  # those of them that are True or False
    scale: float  # the length of the follow-up
    stepwise: bool = False  # the row is constant between its breaks
    alike: bool = False  # it is a rate that changes alike for everybody, so a ``FormulaCurve`` can stand for that
    cuts: tuple[float, ...] = ()  # if so, its breaks within the data
    singular: bool = False  # and whether it has a pole at time 0
    means: Floats = field(default_factory=lambda: np.zeros(0))  # the mean course, over subjects

    @classmethod
    def of(cls, design: Design, time: Any, paces: Mapping[str, float], frame: pd.DataFrame, scale: float) -> "Ageing":
        """A design's ageing through these columns. One that shares a factor with text is left out."""
        reads = {
            code: resolve_names(design.block, code, design.variables, design.objects)[0] for code in design.factors
        }
        kinds = {name: columns.covariate(frame[name].dropna().iloc[:1]).dtype.kind for name in design.variables}
        paces = {name: pace for name, pace in paces.items() if name in design.variables}
        for code, names in reads.items():
            if text := [name for name in names if kinds[name] not in "biuf"]:
                if time in names:
                    raise ValueError(
                        f"In the formula for {design.block}, {code!r} follows {time!r} between rows, so it can read "
                        f"only numbers and booleans. Make {listing(text)} a term of its own, and join the two by ':'."
                    )
                paces = {name: pace for name, pace in paces.items() if name not in names}
        factors = [code for code, names in reads.items() if paces.keys() & set(names)]
        variables = list(dict.fromkeys(name for code in factors for name in reads[code]))
        return cls(time, paces, factors, variables, [name for name in variables if kinds[name] == "b"], scale)

    @property
    def follows_time(self) -> bool:
        """Whether it reads the time column itself, and so changes between the rows of the data too."""
        return self.time in self.paces

    def courses(self, design: Design, frame: pd.DataFrame, describe: Describe | None = None) -> Floats:
        """The course of each row of a table, with every column but time held at its value there."""
        still = design.part(frame, [code for code in design.factors if code not in self.factors], describe)
        values = np.zeros((len(frame), len(self.variables)))
        paces = np.zeros_like(values)
        for place, name in enumerate(self.variables):
            if name == self.time:
                paces[:, place] = 1.0
            else:
                values[:, place] = columns.covariate(frame[name]).to_numpy(dtype=np.float64)
        return np.hstack([still, values, paces])

    def advancing(self, courses: Floats, start: Floats) -> Floats:
        """The courses in which each column that keeps pace with time has its value at ``start``, and then advances."""
        still, values, _ = self._parts(courses)
        paces = np.array([self.paces.get(name, 0.0) for name in self.variables])
        covariate = np.array([name != self.time for name in self.variables])
        return np.hstack([still, values - np.outer(start, paces * covariate), np.tile(paces, (len(courses), 1))])

    def moving(self, courses: Floats) -> Floats:
        """The columns of some courses on which the changing part depends."""
        return courses[:, -2 * len(self.variables) :]

    def moves(self, courses: Floats) -> bool:
        """Whether any of these courses changes with time."""
        return bool(self._parts(courses)[2].any())

    def rows(self, design: Design, courses: Floats, times: Floats) -> Floats:
        """The design's row for each course, at its own time."""
        return np.asarray(self._parts(courses)[0] * self._changing(design, courses, times))

    def _parts(self, courses: Floats) -> list[Floats]:
        count = len(self.variables)
        return np.split(courses, [-2 * count, -count], axis=1)

    def _changing(self, design: Design, courses: Floats, times: Floats) -> Floats:
        _, values, paces = self._parts(courses)
        times = after_zero(times)
        frame = pd.DataFrame(values + paces * times[:, None], columns=self.variables)
        for name in self.flags:
            frame[name] = frame[name] > 0.5
        try:
            return design.part(frame, self.factors, lambda wrong: f"{self.time} {listing(times[wrong].round(4))}")
        except Unavailable:
            raise
        except ValueError as error:
            raise ValueError(
                f"The formula for {design.block} follows {listing(self.paces)} as time passes, so it must have a "
                f"value at every time from {times.min():.4g} to {times.max():.4g}. For a curve that carries on beyond "
                f"the data use cr() or a baseline, and for periods a comparison such as I(age >= 60). {error}"
            ) from None

    def columns(self, design: Design) -> Ints:
        """The design's columns that change."""
        spans = [range(first, stop) for codes, first, stop in design.terms.values() if set(codes) & set(self.factors)]
        return np.array([column for span in spans for column in span], dtype=np.int64)

    def bare_course(self, design: Design) -> Floats:
        """The one course whose rows are the changing part alone, if that reads nothing but time."""
        return np.append(np.ones(design.width), [0.0, 1.0])[None]

    def breaks(self, design: Design, courses: Floats, low: Floats, high: Floats) -> tuple[Ints, Floats]:
        """Where each course's row has a step, a corner or a pole, between two times of its own.

        Returns the courses, and the times. A pole, as of a log, is at exactly 0.
        """
        cells = int(np.clip(4000 // len(courses), 4, 256))
        reach = np.arcsinh((high - low) / self.scale)[:, None]  # so that far ahead the cells grow
        edges = low[:, None] + self.scale * np.sinh(reach * np.linspace(0, 1, cells + 1))
        edges = np.minimum(edges, high[:, None])
        course = np.repeat(np.arange(len(courses)), cells)
        begin = edges[:, :-1].ravel()
        end = edges[:, 1:].ravel()
        margin = 10 * _SHARP * self.scale
        owners = [course[:0]]
        times = [begin[:0]]
        for _ in range(_MOST_IN_A_CELL):
            cell, time = self._roughest(design, courses[course], begin, end)
            pole = np.abs(time) < margin
            owners.append(course[cell])
            times.append(np.where(pole, 0.0, time))

            cell = cell[~pole]
            time = time[~pole]
            begin, end = np.append(begin[cell], time + margin), np.append(time - margin, end[cell])
            course = np.tile(course[cell], 2)[end > begin]
            begin, end = begin[end > begin], end[end > begin]
            if not len(course):
                break
        return np.concatenate(owners), np.concatenate(times)

    def _roughest(self, design: Design, courses: Floats, begin: Floats, end: Floats) -> tuple[Ints, Floats]:
        """The cells that hold a break, and the time of one in each.

        Each cell is halved towards its largest fourth difference, which soon vanishes if the row is smooth there.
        """
        low = begin.copy()
        high = end.copy()
        rough = np.arange(len(low))
        size = None
        for _ in range(_HALVINGS):
            grid = np.linspace(low[rough], high[rough], 9, axis=1)
            values = self._changing(design, np.repeat(courses[rough], 9, axis=0), grid.ravel()).reshape(*grid.shape, -1)
            size = np.abs(values).max(axis=1, initial=1e-300) if size is None else size
            differences = (np.abs(np.diff(values, 4, axis=1)) / size[rough, None]).max(axis=2)
            left = np.flatnonzero(differences.max(axis=1) > _SMOOTH)
            first = differences.argmax(axis=1)[left]
            rough = rough[left]
            low[rough] = grid[left, first]
            high[rough] = grid[left, first + 4]
            if not len(rough):
                break
        cell = np.flatnonzero((high - low < _SHARP * self.scale) & (high - low < end - begin))
        digits = 11 - int(np.log10(self.scale))  # so that a step at 60 falls on a row at 60
        return cell, np.round((low[cell] + high[cell]) / 2, digits)


class FormulaCurve(Baseline):
    """The terms of time alone in a rate's formula, times any baseline, as one baseline.

    Its parameters are the baseline's, and then those terms' coefficients.
    """

    def __init__(self, design: Design, ageing: Ageing, baseline: Baseline | None, earliest: float) -> None:
        """It is flat before the ``earliest`` time at which it is read."""
        self._design = design
        self._ageing = ageing
        self._baseline = baseline
        self._earliest = earliest
        self._columns = ageing.columns(design)
        self._known: dict[bytes, Floats] = {}  # a likelihood asks for the same few grids at every step

    @property
    def needs_positive_time(self) -> bool:  # type: ignore[override]
        return self._ageing.singular or bool(self._baseline and self._baseline.needs_positive_time)

    @property
    def stepwise(self) -> bool:  # type: ignore[override]
        return self._ageing.stepwise and (self._baseline is None or self._baseline.stepwise)

    @property
    def far_reaching(self) -> bool:  # type: ignore[override]
        return bool(self._baseline and self._baseline.far_reaching)

    @property
    def names(self) -> list[str]:
        own = [self._design.names[column] for column in self._columns]
        return [*self._baseline.names, *own] if self._baseline else own

    @property
    def breaks(self) -> tuple[float, ...]:
        return (*self._baseline.breaks, *self._ageing.cuts) if self._baseline else self._ageing.cuts

    def log_curve(self, time: Floats, shape: Floats) -> tuple[Floats, Floats]:
        key = time.tobytes()
        if key not in self._known:
            courses = np.repeat(self._ageing.bare_course(self._design), len(time), axis=0)
            rows = self._ageing.rows(self._design, courses, np.maximum(time, self._earliest))
            self._known[key] = rows[:, self._columns].T
        slopes = self._known[key]
        own, coefficients = np.split(shape, [len(shape) - len(slopes)])
        log_curve = np.einsum("i,ij->j", coefficients, slopes)
        if self._baseline is None:
            return log_curve, slopes
        other, other_slopes = self._baseline.log_curve(time, own)
        return log_curve + other, np.vstack([other_slopes, slopes])
