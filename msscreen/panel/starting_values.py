"""Each block's linear predictor at sample covariates and times: the optimiser's scales, and its starting values."""

from collections.abc import Mapping

import numpy as np

from msscreen._common import Floats
from msscreen.fitting.coordinates import Predictor, probe_rows
from msscreen.formula.baselines import Baseline, Span
from msscreen.formula.blocks import Block, Layout
from msscreen.panel.subjects import Facts

_LOGIT_EDGE = 4.5  # a likelihood that is flat out here has levelled off towards a probability of 0 or 1
_SD_RANGE = 0.02, 20.0  # beyond it, the spread of a random effect is as good as 0 or infinite
_FIRST_SD = 0.3


def sample_times(span: Span, *baselines: Baseline | None) -> Floats:
    """Times across the data, and between every two breaks of the baselines."""
    breaks = [each for baseline in baselines if baseline for each in baseline.breaks]
    edges = np.unique(np.clip([span.origin, span.last, *breaks], span.origin, span.last))
    count = 2 * (12 + len(breaks))
    times = np.linspace(span.first, span.last, count + 1)[1::2]
    between = (edges[1:] + edges[:-1]) / 2 if breaks else []
    return np.maximum(np.append(times, between), 1e-300 if span.origin >= 0 else -np.inf)


def clock_of(block: Block, span: Span) -> Span:
    """The times over which a block's curve is read."""
    return Span(0.0, 0.0, 2 * block.steps.cuts[-1]) if block.steps else span


def crossed(by_covariates: Floats, by_time: Floats) -> Floats:
    """Rows for every covariate sample at one time, and for one sample at every time.

    An average would not do for either: a level or a period whose rate falls to 0 would drag it along.
    """
    return np.block(
        [
            [by_covariates, np.tile(by_time[len(by_time) // 3], (len(by_covariates), 1))],
            [np.tile(by_covariates[len(by_covariates) // 2], (len(by_time), 1)), by_time],
        ]
    )


def block_predictors(layout: Layout, designs: Mapping[str, Floats], facts: Facts) -> dict[str, list[Predictor]]:
    """By block: its log rate or logit, then the logs of any extra parameter and of its random effects' spread."""
    # A rate is as good as 0 if the whole cohort would not give one event, and infinite if no visit could precede it.
    slowest = np.log(0.5 / max(facts.person_time, facts.subjects * facts.typical_gap))
    limits = {True: (slowest, np.log(100 / facts.typical_gap)), False: (-_LOGIT_EDGE, _LOGIT_EDGE)}
    found: dict[str, list[Predictor]] = {}
    for name, block in layout.blocks.items():
        rows, offset = block.split(probe_rows(designs[name]) if block.design else np.zeros((1, 0)))
        if block.is_rate and not block.design:
            offset = offset + np.log(block.fixed or 1.0)
        if block.curve:
            rows, offset = _with_baseline(rows, offset, block.curve, clock_of(block, facts.span))
        columns = slice(layout.coefficients[name].start, layout.shapes[name].stop)
        low, high = limits[block.is_rate]
        if block.link:  # a mean has no edge, but that of a count, or a ratio, can fall to 0
            low, high = -np.inf if block.extra else -_LOGIT_EDGE, np.inf
        found[name] = [Predictor(columns, rows / block.unit, low, high, offset / block.unit)] if rows.shape[1] else []
        if block.extra:
            centre = np.log(facts.typical_gap if block.extra == "half_time" else block.unit)
            reach = 3.0 if block.extra == "shape" else 6.0
            place = slice(layout.extra(name), layout.extra(name) + 1)
            found[name].append(Predictor(place, np.ones((1, 1)), centre - reach, centre + reach))
    for number, term in enumerate(layout.random, layout.sds.start):
        low, high = np.log(layout.blocks[term.block].unit * np.array(_SD_RANGE))
        found[term.block].append(Predictor(slice(number, number + 1), np.ones((1, 1)), low, high))
    return found


def _with_baseline(rows: Floats, offset: Floats, baseline: Baseline, span: Span) -> tuple[Floats, Floats]:
    """The rows with the baseline's own columns, taken as linear around its start; and what is left over."""
    start = baseline.start(span)
    log_curve, slopes = baseline.log_curve(sample_times(span, baseline), start)
    positive = np.isin(baseline.names, baseline.positive)
    slopes = slopes.T * np.where(positive, start, 1.0)
    rest = log_curve - slopes @ np.where(positive, np.log(np.where(positive, start, 1.0)), start)
    both = crossed(rows, np.column_stack([slopes, rest]))
    return both[:, :-1], both[:, -1] + crossed(offset[:, None], rest[:, None])[:, 0]


def constant_start(
    layout: Layout,
    predictors: Mapping[str, list[Predictor]],
    span: Span,
    levels: Mapping[str, float],
    extras: Mapping[str, float],
) -> Floats:
    """Parameters that put each block as near as it can come to one level (by default 0) for everybody."""
    params = np.zeros(len(layout.names))
    for name, block in layout.blocks.items():
        level = levels.get(name, 0.0) - block.mean_offset
        if block.baseline:
            shape = params[layout.shapes[name]] = block.baseline.start(span)
            level -= _typical(block, shape, span)
        if block.design:
            rows = predictors[name][0].rows[:, : len(block.columns)] * block.unit
            scale = np.abs(rows).max(axis=0, initial=1e-300)
            params[layout.coefficients[name]] = (
                np.linalg.lstsq(rows / scale, np.full(len(rows), level), None)[0] / scale
            )
        if block.extra:
            params[layout.extra(name)] = extras.get(name, 1.0)
    params[layout.sds] = [_FIRST_SD * layout.blocks[term.block].unit for term in layout.random]
    return params


def _typical(block: Block, shape: Floats, span: Span) -> float:
    assert block.baseline is not None
    return float(np.median(block.baseline.log_curve(sample_times(span), shape)[0]))
