"""``at=``: raw covariates, passed through the fitted designs."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import Floats, listing, suggestion
from msscreen.data import columns
from msscreen.spec.blocks import Block

MEANS = "covariate means"


def _as_frame(at: Any) -> pd.DataFrame:
    if isinstance(at, pd.Series):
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


class Profiles:
    """The people whom a question is about. Without covariates, one person at the design columns' means."""

    def __init__(self, blocks: Mapping[str, Block], time: Any, at: Any) -> None:
        """``time`` is the name under which ``at`` may give an age."""
        self.blocks, self.time = blocks, time
        self.frame = pd.DataFrame(index=[0]) if at is None else _as_frame(at)
        known = [*dict.fromkeys(variable for block in blocks.values() for variable in block.variables), time]
        for name in self.frame.columns:
            if name not in known:
                raise ValueError(f"at names {name!r}, which the model does not use. {suggestion(name, known)}")
            if columns.column(self.frame, name, "at").isna().any():
                raise ValueError(f"at has a missing value for {name!r}. Give a value on every row.")
        self.given = any(name != time for name in self.frame.columns)
        self.used_means = False

    def __len__(self) -> int:
        return len(self.frame)

    def design(self, name: str) -> Floats:
        """A block's design rows (people, columns)."""
        block = self.blocks[name]
        absent = [variable for variable in block.variables if variable not in self.frame]
        if block.design and block.variables and not absent:
            return block.design.matrix(self.frame)
        if absent and (self.given or len(absent) < len(block.variables)):
            raise ValueError(f"at lacks {listing(absent, 12)}, which {name} depends on. Give a value for each.")
        self.used_means |= bool(absent)
        return np.tile(block.means, (len(self), 1))

    def designs(self, needed: Iterable[str]) -> dict[str, Floats]:
        """Every block's design rows. Those not needed stand at their means, so ``at`` need not mention them."""
        idle = {name: np.tile(block.means, (len(self), 1)) for name, block in self.blocks.items() if block.design}
        return idle | {name: self.design(name) for name in needed if name in idle}

    def ages(self, needed_by: Iterable[str], start: Any = None) -> Floats:
        """Each person's age: ``start``, or the time column. It is needed only if one of these blocks varies with it."""
        if start is not None and self.time in self.frame and (self.frame[self.time] != start).any():
            raise ValueError(f"start and at[{self.time!r}] give different ages. Give one of them.")
        if start is None and self.time not in self.frame:
            if varying := [name for name in needed_by if name in self.blocks and self.blocks[name].baseline]:
                raise ValueError(
                    f"The answer depends on age, because {' and '.join(varying)} varies with it. "
                    f"Give one: at={{{self.time!r}: 50}}, or start=50 where there is that argument."
                )
            return np.zeros(len(self))
        given = self.frame[self.time] if start is None else pd.Series([start] * len(self), name="start")
        ages = columns.numbers(given, "Give an age as a number.")
        if not np.isfinite(ages).all():
            raise ValueError(f"An age must be finite; got {listing(ages[~np.isfinite(ages)])}.")
        return ages

    def refuse_age(self) -> None:
        if self.time in self.frame:
            raise ValueError(f"The ages are the first argument. Leave {self.time!r} out of at.")

    def index(self, *levels: pd.Index) -> pd.Index:
        """Labels for a table with these levels within each person. A lone person needs no label of her own."""
        people = self.frame.index
        if not levels:
            return people if len(self.frame.columns) else pd.Index([MEANS if self.used_means else "all"])
        every = [people.to_flat_index().rename(people.name or "at"), *levels] if len(self) > 1 else list(levels)
        return every[0] if len(every) == 1 else pd.MultiIndex.from_product(every)

    def labelled(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table, saying so if it holds at the means."""
        if self.used_means:
            table.attrs["at"] = MEANS
            if MEANS not in list(table.index[:1]):
                table.columns = table.columns.rename(f"at {MEANS}")
        return table
