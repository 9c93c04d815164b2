"""Screening histories drawn from the model, one round of visits at a time."""

from typing import Any

import numpy as np

from msscreen._common import Floats, Ints
from msscreen.data.columns import distinct_rows
from msscreen.kernels import arrays, codes
from msscreen.kernels.arrays import DEATH, INDOLENT, ONSET, PROGRESSION
from msscreen.panel.event_times import Clock, draw
from msscreen.panel.likelihood import make_queries
from msscreen.screening.dependence import PairedRates
from msscreen.screening.likelihood import ScreeningLikelihood
from msscreen.screening.visits import is_test
from msscreen.spec.sojourn import sojourn_distribution

_CELLS = np.linspace(0.0, 1.0, 601) ** 3  # shares of the time before entry, finest near entry


def simulate_screening(
    likelihood: ScreeningLikelihood, params: Floats, rng: np.random.Generator, undated: bool
) -> tuple[Ints, Ints, Floats, Ints]:
    """By new row: its subject, the place in her schedule that it copies, its time and its event."""
    likelihood.tune(params)
    clock, sample, setup = Clock(likelihood, params), likelihood.sample, likelihood.setup
    sojourn = sojourn_distribution(setup.sojourn, likelihood.shape(params))
    late_death = DEATH if likelihood.shared_death else arrays.PRECLINICAL_DEATH
    half_time = params[likelihood.layout.extra("sensitivity")] if setup.sensitivity_growth else 0.0
    # When each fell ill, and how much progression hazard must still build up before her diagnosis.
    fell_ill, remaining = _entry(likelihood, clock, params, sojourn, rng)
    who, found = np.arange(len(sample.weight)), list[tuple[Any, ...]]()
    positive, diagnosed_at = np.zeros(len(sample.time), dtype=bool), np.full(len(who), np.inf)
    for step in range(likelihood.longest):
        who = who[sample.lengths[who] > step]
        who = who[sample.time[sample.start[who] + step] <= diagnosed_at[who]]  # a visit's other tests are still done
        row = sample.start[who] + step
        now = sample.time[row]
        if step:
            start, since = row - 1, sample.time[row - 1]
            healthy = np.isinf(fell_ill[who])
            onset, died = (clock.arrival(slot, start, since, rng.exponential(size=len(who))) for slot in (ONSET, DEATH))
            fresh = healthy & (onset < np.minimum(died, now))
            fell_ill[who[fresh]], since = onset[fresh], np.where(fresh, onset, since)
            indolent = rng.random(fresh.sum()) < clock.value(INDOLENT, start[fresh])
            remaining[who[fresh]] = np.where(indolent, np.inf, sojourn.isf(rng.random(fresh.sum())))
            ill = ~healthy | fresh
            died = np.where(ill, clock.arrival(late_death, start, since, rng.exponential(size=len(who))), died)
            diagnosed = clock.arrival(PROGRESSION, start, since, remaining[who])
            remaining[who] -= clock.accumulated(PROGRESSION, start, since, now)
            ended, dead = np.minimum(died, diagnosed) < now, died < diagnosed
            cancer = (codes.CLINICAL_BY, now) if undated else (codes.CLINICAL, diagnosed)
            event, when = np.where(dead, codes.DEATH, cancer[0]), np.where(dead, died, cancer[1])
            if setup.interval_cancers:
                found.append((who[ended], np.full(ended.sum(), step - 1), when[ended], event[ended]))
            who, row, now = who[~ended], row[~ended], now[~ended]
        grown = np.maximum(now - fell_ill[who], 1e-300)
        sensitivity = clock.value(arrays.SENSITIVITY, row) * grown / (grown + half_time)
        if isinstance(rates := likelihood.rates, PairedRates):
            second = rates.partner[row] >= 0
            sign = np.where(positive[rates.partner[row[second]]], 1.0, -1.0)
            sensitivity[second] = rates.given(params, row[second], sign)
        chance = np.where(np.isinf(fell_ill[who]), clock.value(arrays.FALSE_POSITIVE, row), sensitivity)
        tested = is_test(sample.record[row])
        positive[row] = detected = tested & (rng.random(len(who)) < chance)
        event = np.where(detected, codes.SCREEN_DETECTED, np.where(tested, codes.NEGATIVE, codes.NO_TEST))
        found.append((who, np.full(len(who), step), now, event))
        diagnosed_at[who[detected]] = now[detected]
    subject, place, time, record = (np.concatenate(each) for each in zip(*found, strict=True))
    kept = (record != codes.NO_TEST) | (time < diagnosed_at[subject]) | (place == 0)  # nobody diagnosed is censored
    return subject[kept], place[kept], time[kept], record[kept]


def _entry(
    likelihood: ScreeningLikelihood, clock: Clock, params: Floats, sojourn: Any, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Draw who is preclinical at her first row, since when, and for how much longer, given that she is undiagnosed."""
    first = likelihood.sample.start[:-1]
    entry = likelihood.time[first]
    kind, alike = distinct_rows([entry, *(each[first] for _, each in likelihood.sample.patterns.values())], len(first))
    ill_or_alive = np.array([[codes.TRULY_PRECLINICAL], [codes.NO_TEST]])
    asked = likelihood.asking(make_queries(first[alike], first[alike], ill_or_alive, entry[alike]))
    asked.tune(params)
    ill, alive = asked.values(params).reshape(2, -1)[:, kind]
    if not np.isfinite(alive).all():
        raise ValueError("At these parameters nobody is still undiagnosed at her first row. Give lower rates.")
    prevalent = np.flatnonzero(rng.random(len(first)) < np.exp(ill - alive))
    fell_ill, remaining = np.full(len(first), np.inf), np.full(len(first), np.inf)
    if likelihood.closed_form or likelihood.entry == arrays.PREVALENT:  # the past does not matter
        fell_ill[prevalent], remaining[prevalent] = entry[prevalent], rng.exponential(size=len(prevalent))
        return fell_ill, remaining
    for who in np.array_split(prevalent, len(prevalent) // 2000 + 1):
        rows, end = first[who, None], entry[who, None]
        steady = likelihood.entry == arrays.STEADY_STATE
        edges = end - (likelihood.resolution.run_in if steady else end - likelihood.span.origin) * _CELLS
        middle = (edges[:, 1:] + edges[:, :-1]) / 2
        exponent = clock.accumulated(ONSET, rows, middle, end)
        if not likelihood.shared_death:
            exponent += clock.accumulated(DEATH, rows, middle, end)
            exponent -= clock.accumulated(arrays.PRECLINICAL_DEATH, rows, middle, end)
        indolent = clock.value(INDOLENT, rows)
        lasting = indolent + (1 - indolent) * sojourn.sf(clock.accumulated(PROGRESSION, rows, middle, end))
        onsets = clock.accumulated(ONSET, rows, edges[:, 1:], edges[:, :-1])
        cell, each = draw(rng, onsets * np.exp(exponent) * lasting), np.arange(len(who))
        fell_ill[who] = edges[each, cell] + rng.random(len(who)) * (edges[each, cell + 1] - edges[each, cell])
        spent = clock.accumulated(PROGRESSION, first[who], fell_ill[who], entry[who])
        survival, share = sojourn.sf(spent), indolent[:, 0]
        resting = rng.random(len(who)) * (share + (1 - share) * survival) < share
        remaining[who] = np.where(resting, np.inf, sojourn.isf(rng.random(len(who)) * survival) - spent)
    return fell_ill, remaining
