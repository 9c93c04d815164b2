"""What a panel model keeps of its data: the subjects' histories and design rows, and a few facts about them all."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from msscreen._common import Bools, Floats, Ints
from msscreen._messages import Affected, Message
from msscreen._storage import storable
from msscreen.data.columns import distinct_in, distinct_rows
from msscreen.data.histories import Histories, runs
from msscreen.data.limits import MOST_ONE_BY_ONE
from msscreen.formula.ageing import course_key
from msscreen.formula.baselines import Piecewise, Span
from msscreen.formula.blocks import Block
from msscreen.formula.formula import Fixed, resolve_names
from msscreen.formula.random_terms import split_random_terms
from msscreen.formula.recipe import Recipe
from msscreen.panel.pooling import WeightedRows
from msscreen.panel.sample import Sample

Patterns = tuple[Floats, Ints]  # a block's distinct design rows, and each row's number among them


class Plan(NamedTuple):
    """A block before its formula has met the data."""

    is_rate: bool
    read: Bools  # the rows whose covariates the likelihood reads
    extra: str | None = None
    steps: Piecewise | None = None
    link: str | None = None
    unit: float = 1.0
    lasting: bool = False  # it acts between rows, as every rate does
    from_entry: bool = False  # whatever the origin, it is not read before the first row
    is_ratio: bool = False


@storable
@dataclass(frozen=True)
class Subjects:
    """Some subjects' histories, weights and design rows."""

    stored_as: ClassVar[str] = "Cohort"

    histories: Histories  # its weights are the product of both kinds
    copies: Floats  # see ``freq_weights``
    patterns: dict[str, Patterns]  # by block
    continuous: Bools | None  # (rows,): the previous state held until this row
    holes: dict[Any, Bools] = field(default_factory=dict)  # by column to impute: the rows on which it is not known

    @property
    def freq_weights(self) -> Floats:
        """How many people each subject stands for, sampling weights aside."""
        return self.copies

    @property
    def weight_scale(self) -> float:
        """The mean sampling weight."""
        return float(self.histories.weight.sum() / self.freq_weights.sum())

    def sample(self) -> Sample:
        """The arrays that a likelihood reads."""
        histories = self.histories
        arrays = histories.start, histories.time, histories.record, histories.weight
        return Sample(*arrays, self.patterns, self.continuous, self.weight_scale)

    def take(self, which: Ints) -> "Subjects":
        sample = self.sample().take(which, self.histories.weight[which])
        histories = self.histories
        holes = {
            name: rows[runs(histories.first[which], histories.lengths[which])] for name, rows in self.holes.items()
        }
        return Subjects(
            histories.take(which), self.freq_weights[which], dict(sample.patterns), sample.continuous, holes
        )

    def weighted(self, weight: Floats, freq_weights: Floats) -> "Subjects":
        return replace(self, histories=replace(self.histories, weight=weight), copies=freq_weights)

    def apart(self, which: Bools) -> tuple[Ints, Floats]:
        """The subjects, with these repeated once for each person behind a frequency weight; and the weights left."""
        repeats = np.where(which, self.freq_weights, 1.0)
        if repeats.sum() > max(MOST_ONE_BY_ONE, len(repeats)):
            raise ValueError(
                f"The frequency weights stand for {repeats.sum():,.0f} people who each need a history of their own "
                f"here; the limit is {MOST_ONE_BY_ONE:,}. Use a part of the cohort."
            )
        origin = np.repeat(np.arange(len(repeats)), repeats.astype(np.int64))
        return origin, (self.freq_weights / repeats)[origin]

    def one_by_one(self) -> "Subjects":
        """A subject for each person whom a frequency weight stands for. The copies share an id."""
        if (self.freq_weights == 1).all():
            return self
        origin, ones = self.apart(self.freq_weights > 1)
        return self.take(origin).weighted((self.histories.weight / self.freq_weights)[origin], ones)

    def widened(self, block: Block, named: Floats, offsets: Floats) -> "Subjects":
        """The subjects with the patterns of ``block.widened``, whose variables have these values (rows, variables)."""
        added = np.hstack([named, offsets])
        places = [len(block.columns)] * named.shape[1] + [block.width] * offsets.shape[1]
        patterns = dict(self.patterns)
        for key in patterns.keys() & {block.name, course_key(block.name)}:
            rows, number = patterns[key]
            renumbered, first = distinct_rows([number, *added.T], len(number))
            patterns[key] = np.insert(rows[number[first]], places, added[first], axis=1), renumbered
        return replace(self, patterns=patterns)


@storable
class Population(NamedTuple):
    """Made-up people who stand for real ones in a mean."""

    frame: pd.DataFrame
    weight: Floats


@storable
@dataclass(frozen=True)
class Facts:
    """What is known of the data once they are gone. None of it is about any one subject."""

    span: Span
    subjects: float
    rows: float
    dropped: int
    counts: dict[str, float]  # of each kind of record
    typical_gap: float
    person_time: float
    fingerprint: int
    by_stage: dict[str, Floats] = field(default_factory=dict)  # for a diagnosis or a removal: by stage, then unknown
    imputed: dict[str, float] = field(default_factory=dict)  # by column: for how many people it is drawn
    carried: dict[str, float] = field(default_factory=dict)  # by column: how many rows keep an earlier value
    # These are worked out when the data are removed.
    advancing: tuple[str, ...] = ()
    last_entry: float | None = None
    pooled: dict[str, WeightedRows] = field(default_factory=dict)  # what stands for the tests that were done
    population: Population | None = None
    verdict: str = ""  # on the fit
    first_states: Any = None  # what a family knows of them, if its likelihood does not
    effects: Any = None  # the ``Effects`` of its random terms

    @classmethod
    def _restore(cls, counts: dict[str, float], **fields: Any) -> "Facts":
        """Older files list a diagnosis's stages after it in ``counts``, under indented labels."""
        records = dict[str, float]()
        stages = dict[str, list[float]]()
        record = None
        for label, count in counts.items():
            if record and label.startswith(f"  {record}, stage "):
                stages.setdefault(record, []).append(count)
            else:
                record = label
                records[record] = count
        fields.setdefault("by_stage", {label: np.array(each) for label, each in stages.items()})
        return cls(counts=records, **fields)


def variables_of(recipe: Recipe, histories: Histories, block: str) -> list[str]:
    """The columns that a block's formula reads."""
    setting = recipe.settings[block]
    if isinstance(setting, Fixed):
        return []
    return resolve_names(block, setting, histories.frame.columns, recipe.namespace)[0]


def groups_of(recipe: Recipe, block: str) -> list[str]:
    """The columns that a block's random effects are grouped by."""
    setting = recipe.settings[block]
    groupings = () if isinstance(setting, Fixed) else split_random_terms(block, setting)[1]
    return [name for grouping in groupings for name in grouping]


def filled(recipe: Recipe, histories: Histories, block: str) -> Bools:
    """The rows that have a value for every covariate of a block."""
    return np.asarray(histories.frame[variables_of(recipe, histories, block)].notna().to_numpy().all(axis=1))


def describer(histories: Histories, read: Bools | Ints) -> Callable[[Bools], Affected]:
    """A function that names the subjects of some of the rows that are ``read``."""
    return lambda wrong: histories.named(np.isin(np.arange(len(histories.ids)), histories.subject[read][wrong]))


def refuse(histories: Histories, rows: Bools | Ints, template: str, **fields: Any) -> None:
    """Raise an error if there are any of these rows. The template names their ``{subjects}``."""
    marked = np.zeros(len(histories.time), dtype=bool)
    marked[rows] = True
    if marked.any():
        raise ValueError(Message.of(template, subjects=histories.named(histories.any_row(marked)), **fields))


def on_every_row(number: Ints, read: Bools) -> Ints:
    """Each row's pattern, from those of the rows that are ``read``. Any other row takes the last one's."""
    if not number.any():
        return np.zeros(len(read), dtype=np.int32)
    return np.repeat(number.astype(np.int32), np.diff(np.flatnonzero(read)[1:], prepend=0, append=len(read)))


def design_sums(rows: Floats, number: Ints, histories: Histories, read: Bools | Ints) -> tuple[Floats, float]:
    """The design's rows that are ``read``, summed so that each subject counts by her weight; and the whole weight."""
    subject = histories.subject[read]
    with np.errstate(divide="ignore"):
        per_row = histories.weight / np.bincount(subject, minlength=len(histories.ids))
    share = np.bincount(number, per_row[subject], len(rows))
    return np.einsum("i,ij->j", share, rows), float(share.sum())


def apply_block(block: Block, read: Bools, histories: Histories) -> Patterns:
    """A fitted block's patterns on other data, of which it reads these rows."""
    assert block.design is not None
    if not read.any():
        return block.means[None], np.zeros(len(read), dtype=np.int32)
    frame = histories.frame[block.variables].reset_index(drop=True)[read]
    alike, first = distinct_in(frame)
    describe = describer(histories, read)
    rows, number = block.design.patterns(frame.iloc[first], lambda wrong: describe(wrong[alike]))
    return rows, on_every_row(number[alike], read)
