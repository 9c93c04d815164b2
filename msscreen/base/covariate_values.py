"""What a question is about: its times, and ``at=``, raw covariates passed through the fitted designs."""

from collections.abc import Collection, Iterable, Mapping
from copy import copy
from dataclasses import replace
from typing import Any, NoReturn, Self, TypeAlias

import numpy as np
import pandas as pd

from msscreen._common import Floats, listing, suggestion
from msscreen.base.averages import Average, Groups
from msscreen.data import columns
from msscreen.data.limits import MOST_TIMES, check_length, check_predictions
from msscreen.formula.ageing import course_key
from msscreen.formula.blocks import Block
from msscreen.formula.formula import resolve_names

At: TypeAlias = Mapping[str, object] | pd.Series | pd.DataFrame | Average | None  # the people asked about
MEANS = "covariate means"
_MOST_LEVELS = 24  # rows of a summary for one block


def times_of(name: str, given: Any, least: float = -np.inf, most: int = MOST_TIMES) -> Floats:
    """One time or several, checked. ``most`` is how many there may be."""
    check_length(name, given, most)
    try:
        times = np.array(given, dtype=np.float64, ndmin=1)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a number or a list of numbers; got {given!r}.") from None
    if times.ndim != 1 or not len(times) or not (np.isfinite(times) & (times >= least)).all():
        bound = f", {least:g} or more" if np.isfinite(least) else ""
        raise ValueError(f"{name} must be one or more finite numbers{bound}; got {listing(times.ravel())}.")
    return times


def time_of(name: str, given: Any, least: float = -np.inf) -> float:
    """One time, checked. ``name`` is the argument that gave it."""
    times = times_of(name, given, least)
    if len(times) > 1:
        raise ValueError(f"{name} must be a single number; got {listing(times)}. Ask for each in turn.")
    return float(times[0])


def as_frame(at: Any) -> pd.DataFrame:
    """The covariates of ``at``, with a row for each person."""
    if isinstance(at, Average):
        raise ValueError(
            "This takes people's own covariates in at, and no Average. That is for the tables and programmes of a "
            "ScreeningModel or MultiStateModel."
        )
    at = columns.as_pandas(at)
    if isinstance(at, pd.Series):
        if at.index.has_duplicates:
            raise ValueError(f"at names {listing(at.index[at.index.duplicated()])} twice. Give each covariate once.")
        at = at.to_dict()
    if isinstance(at, Mapping):
        try:
            at = pd.DataFrame(dict(at), index=None if any(np.ndim(value) for value in at.values()) else [0])
        except ValueError as error:
            raise ValueError(f"The values in at must be single values, or lists of one length: {error}.") from None
    if not isinstance(at, pd.DataFrame):
        raise ValueError(f"at must be a dict or a DataFrame of covariates; got a {type(at).__name__}.")
    if not len(at):
        raise ValueError("at has no rows. Give at least one, or leave it out for the covariate means.")
    return at


def labels_of(frame: pd.DataFrame) -> pd.Index:
    """The rows' own labels; or if they are only numbered, their covariates in words."""
    if frame.empty or frame.index.name is not None or not frame.index.equals(pd.RangeIndex(len(frame))):
        return frame.index
    words = [
        [f"{name} = {value:.10g}" if isinstance(value, float) else f"{name} = {value}" for value in values]
        for name, values in frame.items()
    ]
    return pd.Index([", ".join(row) for row in zip(*words, strict=True)])


class People:
    """The people whom a question is about. Without covariates, one person at the design columns' means."""

    groups: Groups | None = None  # if they stand for a population, how to average over them
    under_way = False  # they are found some way into a stay, and do not just begin it
    proviso = ""  # for a table's heading

    def __init__(self, blocks: Mapping[str, Block], time: Any, at: At) -> None:
        """``time`` is the name under which ``at`` may give an age."""
        self.blocks = blocks
        self.time = time
        self.frame = pd.DataFrame(index=[0]) if at is None else as_frame(at)
        self.labels = labels_of(self.frame)
        self.levels = self.frame[[]]  # of the random effects that are named for each person
        known = list(dict.fromkeys([*(variable for block in blocks.values() for variable in block.variables), time]))
        for name in self.frame.columns:
            if name not in known and any(name in each for block in blocks.values() for each in block.groupings):
                raise ValueError(
                    f"at names a level of the random effect {name!r}, which only a table can take. Leave it out for an "
                    f"effect of 0, use ms.Average(), or refit with C({name})."
                )
            if name not in known:
                raise ValueError(f"at names {name!r}, which the model does not use. {suggestion(name, known)}")
            if columns.column(self.frame, name, "at").isna().any():
                raise ValueError(f"at has a missing value for {name!r}. Give a value on every row.")
        self.given = any(name != time for name in self.frame.columns)
        self.used_means = False
        self.average = False  # every formula stands at its means, even one that uses the time column

    def __len__(self) -> int:
        return len(self.frame)

    def design(self, name: str) -> Floats:
        """A block's design rows (people, columns)."""
        block = self.blocks[name]
        absent = [variable for variable in block.variables if self.average or variable not in self.frame]
        if block.design and block.ageing and block.ageing.follows_time and self.time in self.frame:
            return block.ageing.rows(block.design, self._courses(block), self.ages([]))
        if block.design and block.variables and not absent:
            return block.design.matrix(self.frame)
        rows = np.tile(block.means, (len(self), 1))
        lacking = bool(absent) and self.given
        if not self.given and 0 < len(absent) < len(block.variables):  # only the time is known
            lacking = not self._fill_in_time(block, rows)
        if lacking:
            self._refuse_absent(name, absent)
        self.used_means |= bool(absent)
        return rows

    def _refuse_absent(self, name: str, absent: list[str]) -> NoReturn:
        if self.groups:
            raise ValueError(
                f"{listing(absent, 12)}, which {name} depends on, is missing for some or all of the population. "
                "Fill it in, or give everybody one value with ms.Average(at=)."
            )
        raise ValueError(f"at lacks {listing(absent, 12)}, which {name} depends on. Give a value for each.")

    def _courses(self, block: Block) -> Floats:
        """Each person's course through a formula that changes with time, from her own time on."""
        assert block.design and block.ageing
        absent = [name for name in block.variables if name != self.time and (self.average or name not in self.frame)]
        if absent and self.given:
            self._refuse_absent(block.name, absent)
        self.used_means |= bool(absent)
        if absent:
            return block.ageing.advancing(np.tile(block.ageing.means, (len(self), 1)), self.ages([]))
        return block.ageing.advancing(block.ageing.courses(block.design, self.frame), self.ages([]))

    def _fill_in_time(self, block: Block, rows: Floats) -> bool:
        """Set the columns that depend on time. False if one of them depends on a covariate as well."""
        design = block.design
        assert design is not None
        uses = {code: resolve_names(block.name, code, design.variables, design.objects)[0] for code in design.factors}
        offsets = [([code], place, place + 1) for place, code in enumerate(design.offsets, len(design.names))]
        terms = [
            term for term in (*design.terms.values(), *offsets) if any(self.time in uses[code] for code in term[0])
        ]
        factors = {code: design.factors[code] for codes, _, _ in terms for code in codes}
        if any(set(uses[code]) != {self.time} for code in factors):
            return False
        products = [product for product in design.products if any(code in factors for code, _ in product)]
        timed = replace(design, variables=[self.time], factors=factors, products=products)
        rows[:, np.concatenate([np.arange(first, stop) for _, first, stop in terms])] = timed.matrix(self.frame)
        return True

    def designs(self, needed: Iterable[str]) -> dict[str, Floats]:
        """Every block's design rows, and the courses of those that change in the time ahead.

        Those not needed stand at their means, so ``at`` need not mention them.
        """
        designs = {name: np.tile(block.means, (len(self), 1)) for name, block in self.blocks.items() if block.design}
        for name in (name for name in needed if name in self.blocks and self.blocks[name].design):
            designs[name] = self.design(name)
            if self.blocks[name].ageing:
                designs[course_key(name)] = self._courses(self.blocks[name])
        return designs

    def designs_at(self, ages: Floats, needed: Collection[str]) -> dict[str, Floats]:
        """The ``designs`` of each person in turn at each of these ages.

        If she has a time of her own, a covariate that keeps pace with time advances from its value then.
        """
        later = copy(self)
        later.frame = self.frame.drop(columns=self.time, errors="ignore")
        later = later.at_each(ages)
        designs = later.designs(needed)
        self.used_means |= later.used_means
        for block in (self.blocks[name] for name in needed if name in self.blocks):
            if block.design and block.ageing and self.time in self.frame:
                courses = np.repeat(self._courses(block), len(ages), axis=0)
                designs[course_key(block.name)] = courses
                designs[block.name] = block.ageing.rows(block.design, courses, later.ages([]))
        return designs

    def by_level(self, *names: str) -> dict[str, Self]:
        """The person at the means, in each combination of these blocks' factors, by the suffix of her label.

        Where the blocks differ in their factors, or one changes with time, there is only the person at the means.
        """
        blocks = {name: self.blocks[name] for name in names}
        designs = {name: block.design for name, block in blocks.items() if block.design}
        rows = {name: design.at_each_level(blocks[name].means, _MOST_LEVELS) for name, design in designs.items()}
        rows = {name: each for name, each in rows.items() if each}
        labels = {tuple(each) for each in rows.values()}
        if len(labels) != 1 or any(block.ageing for block in blocks.values()):
            return {"": self}
        found = {}
        for label in labels.pop():
            at_level = {name: replace(blocks[name], means=rows[name][label]) for name in rows}
            person = copy(self)
            person.blocks = {**self.blocks, **at_level}
            found[f": {label}"] = person
        self.used_means |= any(each.levels is None for design in designs.values() for each in design.factors.values())
        return found

    def alone(self) -> Self:
        """These people, who must be one person."""
        if len(self) > 1:
            raise ValueError(f"This is for one person, but at has {len(self)} rows. Ask for each in turn.")
        return self

    def start_at(self, start: Any) -> None:
        """``start`` is everybody's value of the time column, for baselines and formulas alike."""
        age = time_of("start", start)
        if self.time in self.frame and not self.groups and (self.ages([]) != age).any():
            raise ValueError(f"start and at[{self.time!r}] give different ages. Give one of them.")
        self.frame = self.frame.copy()
        self.frame[self.time] = age

    def at_each(self, ages: Floats) -> Self:
        """Each person in turn at each of these ages."""
        if self.time in self.frame and not self.groups:
            raise ValueError(f"The ages are the first argument. Leave {self.time!r} out of at.")
        check_predictions(len(self), len(ages))
        aged = copy(self)
        aged.frame = self.frame.iloc[np.repeat(np.arange(len(self)), len(ages))].copy()
        aged.frame[self.time] = np.tile(ages, len(self))
        return aged

    def ages(self, needed_by: Iterable[str]) -> Floats:
        """Each person's age, from the time column. It is needed only if one of these blocks varies with it."""
        if self.time not in self.frame:
            if varying := [name for name in needed_by if name in self.blocks and self.blocks[name].needs_age]:
                raise ValueError(
                    f"The answer depends on age, because {' and '.join(varying)} varies with it. "
                    f"Give one: at={{{self.time!r}: 50}}, or start=50 where there is that argument."
                )
            return np.zeros(len(self))
        ages = columns.numbers(self.frame[self.time], "Give an age as a number.")
        if not np.isfinite(ages).all():
            raise ValueError(f"An age must be finite; got {listing(ages[~np.isfinite(ages)])}.")
        return ages

    def index(self, *levels: pd.Index) -> pd.Index:
        """Labels for a table with these levels within each person. A lone person needs no label of her own."""
        people = self.groups.index if self.groups else self.labels
        if not levels:
            if len(self.frame.columns) or len(self.levels.columns) or self.groups:
                return people
            return pd.Index([MEANS if self.used_means else "all"])
        every = list(levels)
        if len(people) > 1:
            every.insert(0, people.to_flat_index().rename(people.name or "at"))
        if len(every) == 1:
            return every[0]
        # A level may itself have several.
        places = pd.MultiIndex.from_product([range(len(each)) for each in every]).codes
        taken = [each[place] for each, place in zip(every, places, strict=True)]
        return pd.MultiIndex.from_arrays([each.get_level_values(n) for each in taken for n in range(each.nlevels)])

    def labelled(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table, saying so if it holds at the means, or on average."""
        if self.groups:
            table.attrs |= {"over": self.groups.label, "contrasts": self.groups.contrasts}
            table.columns = table.columns.rename(f"over {self.groups.label}")
        if self.used_means:
            table.attrs["at"] = MEANS
            if MEANS not in list(table.index[:1]):
                table.columns = table.columns.rename(f"at {MEANS}")
        if self.proviso:
            table.columns = table.columns.rename(", ".join(filter(None, [table.columns.name, self.proviso])))
        return table
