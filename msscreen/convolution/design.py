"""The formulas of a convolution model, fitted to its table."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from msscreen._common import Bools, Floats, Ints, listing
from msscreen.data import columns
from msscreen.data.grouped import Grouped
from msscreen.formula.blocks import Block, Layout
from msscreen.formula.design import Describe, Design, fit_design
from msscreen.formula.formula import Fixed, resolve_names
from msscreen.formula.random_terms import split_random_terms
from msscreen.programme.deconvolution import AGES
from msscreen.saving.namespace import Namespace

Built = Mapping[str, tuple[Design, Floats, Ints]]  # by block: its design, its distinct rows, and each row's number

MEAN = "mean_sojourn"
ONSET_AGE = "onset_age"
SCREEN_AGE = "screen_age"
_OWN_AGE = {MEAN: ONSET_AGE, "sensitivity": SCREEN_AGE}  # the age that each block's formula may use
_SHORTEST = 0.001  # years: the floor of a mean sojourn
_SOFTNESS = 0.02  # years: the width of the bend towards it


def floored(linear: Floats) -> Floats:
    """A formula's value as a mean. A straight line may fall below 0 at some age, so it is bent there to stay above."""
    result: Floats = _SHORTEST + _SOFTNESS * np.logaddexp(0.0, (linear - _SHORTEST) / _SOFTNESS)
    return result


def with_ages(table: pd.DataFrame, data: Grouped) -> pd.DataFrame:
    """The table, with the two names that formulas may use beside its columns."""
    return table.assign(**{ONSET_AGE: np.nan, SCREEN_AGE: data.age + data.start})


def used_columns(
    table: pd.DataFrame, given: pd.DataFrame, settings: Mapping[str, str | Fixed], namespace: Mapping[str, Any]
) -> list[str]:
    """The columns that the formulas read. ``table`` is the ``given`` one ``with_ages``."""
    used: list[str] = []
    for block, text in settings.items():
        if not isinstance(text, str):
            continue
        for name in resolve_names(block, text, table.columns, namespace)[0]:
            if name not in _OWN_AGE.values():
                used.append(name)
            elif name != _OWN_AGE[block]:
                hint = " For the time since onset, use sensitivity_growth=True." if name == ONSET_AGE else ""
                raise ValueError(f"The formula for {block} cannot use {name}; its age is {_OWN_AGE[block]}.{hint}")
            elif name in given.columns:
                raise ValueError(f"The model supplies {name}, but the table has such a column too. Rename or drop it.")
    return used


class Designs:
    """The parameters' layout, and the rows that turn them into mean sojourn times and sensitivities."""

    def __init__(
        self,
        table: pd.DataFrame,
        data: Grouped,
        settings: Mapping[str, str | Fixed],
        namespace: Namespace,
        shaped: bool,
        growing: bool,
        built: Built,
    ) -> None:
        """``built`` has any designs that were saved, whose formulas need not be run again."""
        self.built = dict(built)
        self._table = with_ages(table, data).reset_index(drop=True)
        self._data = data
        self._namespace = namespace
        sizes = data.exposure[data.first_rows]
        self.group_weights: Floats = sizes if sizes.all() else np.ones(len(sizes))
        screened = data.exposure[data.is_screen]
        self.screen_weights: Floats = screened if screened.any() else np.ones(len(screened))
        self.mean_rows: Floats = np.zeros((1, 1, 0))  # (distinct groups, AGES or 1, columns)
        self.pattern: Ints = np.zeros(len(sizes), dtype=int)  # each group's number among those
        self.sensitivity_rows: Floats = np.zeros((len(table), 0))  # 0 except on screens
        self.groups = self._table.iloc[data.first_rows]
        self.screens = self._table[data.is_screen]
        sensitivity = self._sensitivity_block(settings["sensitivity"], "half_time" if growing else None)
        shape = Block("sojourn", True, extra="shape" if shaped else None)
        self.layout = Layout([self._mean_block(settings[MEAN]), shape, sensitivity])
        # One mean for everybody must be above 0, so it is searched for, and given its interval, on its log.
        self.one_mean = self.layout.blocks[MEAN].columns == ["Intercept"] and self.layout.blocks[MEAN].width == 1
        self.positive: Bools = self.layout.positive.copy()
        self.positive[self.layout.coefficients[MEAN]] = self.one_mean

    def _variables(self, block: str, text: str, rows: Bools) -> list[str]:
        """The columns that a block's formula reads, which must have values on these rows."""
        if split_random_terms(block, text)[1]:
            raise ValueError(
                f"The formula for {block} has a random effect, which a ConvolutionModel cannot. Use C(group), or a "
                "ScreeningModel of ms.histories_from_counts."
            )
        names = resolve_names(block, text, self._table.columns, self._namespace)[0]
        for name in names:
            if name == ONSET_AGE:
                continue
            wrong = columns.column(self._table, name, block).isna().to_numpy() & rows
            if wrong.any():
                raise ValueError(
                    f"Column {name!r}, which {block} uses, is missing on {self._data.named(wrong)}. Fill it in."
                )
        return names

    def _build(self, block: str, text: str, frame: pd.DataFrame, describe: Describe) -> tuple[Design, Floats, Ints]:
        if block not in self.built:
            self.built[block] = fit_design(block, text, frame, self._namespace, describe).built()
            self.built[block][0].refuse_empty_terms()
        return self.built[block]

    def _mean_block(self, setting: str | Fixed) -> Block:
        """The block of the mean sojourn time, in years. It sets ``mean_rows`` and ``pattern``."""
        if isinstance(setting, Fixed):
            return Block(MEAN, True, fixed=setting.value, link="identity")
        data = self._data
        names = self._variables(MEAN, setting, np.ones(len(data.age), dtype=bool))
        covariates = [name for name in names if name != ONSET_AGE]
        if varying := [name for name in covariates if self._table[name].groupby(data.group).nunique().max() > 1]:
            raise ValueError(
                f"{MEAN} uses {listing(varying)}, which changes between the rows of one group. Use onset_age, or "
                "columns that describe whole groups; name the column that tells groups of one age apart with group=."
            )
        codes = [pd.factorize(self.groups[name])[0] for name in covariates]
        self.pattern, first = columns.distinct_rows(codes, len(self.groups))
        ages = AGES if ONSET_AGE in names else AGES[:1]
        frame = self.groups.iloc[np.repeat(first, len(ages))][covariates]
        frame = frame.assign(**{ONSET_AGE: np.tile(ages, len(first))})

        def describe(wrong: Bools) -> str:
            if len(ages) > 1:
                return f"onset at age {listing(frame[ONSET_AGE][wrong], 3)} (every age from 0 to 120 is needed)"
            return data.named(frame.index[wrong])

        design, rows, number = self._build(MEAN, setting, frame, describe)
        self.mean_rows = rows[number].reshape(len(first), len(ages), -1)
        means = np.average(self.mean_rows[self.pattern].mean(axis=1), axis=0, weights=self.group_weights)
        return Block(MEAN, True, design, means=means, link="identity")

    def _sensitivity_block(self, setting: str | Fixed, extra: str | None) -> Block:
        """The block of the sensitivity, in log odds. It sets ``sensitivity_rows``."""
        if isinstance(setting, Fixed):
            return Block("sensitivity", False, fixed=setting.value, extra=extra)
        data = self._data
        screens = self.screens
        self._variables("sensitivity", setting, data.is_screen)
        design, rows, number = self._build(
            "sensitivity", setting, screens, lambda wrong: data.named(screens.index[wrong])
        )
        self.sensitivity_rows = np.zeros((len(data.age), rows.shape[1]))
        self.sensitivity_rows[data.is_screen] = rows[number]
        means = np.average(rows[number], axis=0, weights=self.screen_weights)
        return Block("sensitivity", False, design, extra=extra, means=means)

    def mean(self, rows: Floats, params: Floats) -> Floats:
        """The mean sojourn time at these design rows: (rows,), or (rows, points) for several points of parameters."""
        linear = self.layout.linear_predictor(MEAN, rows, params)
        if self.one_mean or not self.layout.blocks[MEAN].design:
            return linear
        return floored(linear)

    def log_mean_slopes(self, rows: Floats, params: Floats) -> Floats:
        """The derivatives (columns, rows) of the log of ``mean`` in its coefficients."""
        linear = self.layout.linear_predictor(MEAN, rows, params)
        floor_slope = 1.0 if self.one_mean else special.expit((linear - _SHORTEST) / _SOFTNESS)
        result: Floats = self.layout.blocks[MEAN].split(rows)[0].T * floor_slope / self.mean(rows, params)
        return result

    def sensitivity(self, rows: Floats, params: Floats) -> Floats:
        """The sensitivity long after onset at these design rows: (rows,), or (rows, points)."""
        return np.asarray(special.expit(self.layout.linear_predictor("sensitivity", rows, params)))

    def mean_sensitivity(self, params: Floats) -> Floats:
        """Its mean over all who were screened: (1,), or (1, points)."""
        chances = self.sensitivity(self.sensitivity_rows[self._data.is_screen], params)
        return np.asarray(np.average(chances, axis=0, weights=self.screen_weights, keepdims=True))

    def extra(self, name: str, params: Floats, otherwise: float) -> float:
        """A block's shape or half-time, or ``otherwise`` if it has none."""
        place = self.layout.extra(name)
        return float(params[place]) if place >= 0 else otherwise
