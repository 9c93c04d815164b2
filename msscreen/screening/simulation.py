"""Screening histories drawn from the model, one round of visits at a time."""

from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.stats.distributions import rv_frozen

from msscreen._common import Bools, Floats, Ints
from msscreen.data.columns import distinct_rows
from msscreen.formula.durations import Steps
from msscreen.formula.sojourn import log_survival, sojourn_distribution
from msscreen.kernels import arrays, codes
from msscreen.kernels.arrays import DEATH, INDOLENT, ONSET, PROGRESSION
from msscreen.panel.event_times import Clock, Spell, draw
from msscreen.panel.likelihood import make_queries
from msscreen.panel.sample import Sample
from msscreen.screening.dependence import PairedRates
from msscreen.screening.likelihood import ScreeningLikelihood
from msscreen.screening.visits import is_test

_CELLS = np.linspace(0.0, 1.0, 601) ** 3  # shares of the time before entry, finest near entry


class HiddenLives(Protocol):
    """The hidden disease of a sample's subjects, as far as it has been drawn."""

    partner: Ints  # by row: where a second test depends on the first, the row of that; else its own

    def advance(self, who: Ints, row: Ints) -> tuple[Floats, Bools]:
        """Across the gap that ends at each one's row: when symptoms or death came, or infinity; and if it was death."""

    def chance(self, who: Ints, row: Ints, after_positive: Bools) -> Floats:
        """That a test on each one's row is positive."""

    def positive(self, who: Ints, row: Ints) -> Ints:
        """Take a test on each one's row to be positive, and give its event."""


def follow(
    lives: HiddenLives, sample: Sample, interval_cancers: bool, undated: bool, rng: np.random.Generator
) -> tuple[Ints, Ints, Floats, Ints]:
    """By new row: its subject, the place in her schedule that it copies, its time and its event."""
    who = np.arange(len(sample.weight))
    found = list[tuple[Any, ...]]()
    positive = np.zeros(len(sample.time), dtype=bool)
    diagnosed_at = np.full(len(who), np.inf)
    for step in range(sample.lengths.max()):
        who = who[sample.lengths[who] > step]
        who = who[sample.time[sample.start[who] + step] <= diagnosed_at[who]]  # a visit's other tests are still done
        row = sample.start[who] + step
        now = sample.time[row]
        if step:
            when, dead = lives.advance(who, row)
            ended = when < now
            event = np.where(dead, codes.DEATH, codes.CLINICAL_BY if undated else codes.CLINICAL)
            when = np.where(event == codes.CLINICAL_BY, now, when)
            if interval_cancers:
                found.append((who[ended], np.full(ended.sum(), step - 1), when[ended], event[ended]))
            who = who[~ended]
            row = row[~ended]
            now = now[~ended]

        chance = lives.chance(who, row, positive[lives.partner[row]])
        tested = is_test(sample.record[row])
        positive[row] = detected = tested & (rng.random(len(who)) < chance)
        event = np.where(tested, codes.NEGATIVE, codes.NO_TEST)
        event[detected] = lives.positive(who[detected], row[detected])
        found.append((who, np.full(len(who), step), now, event))
        diagnosed = event == codes.SCREEN_DETECTED
        diagnosed_at[who[diagnosed]] = now[diagnosed]
    subject, place, time, record = (np.concatenate(each) for each in zip(*found, strict=True))
    kept = (record != codes.NO_TEST) | (time < diagnosed_at[subject]) | (place == 0)  # nobody diagnosed is censored
    return subject[kept], place[kept], time[kept], record[kept]


class Sojourns:
    """The ``HiddenLives`` of a likelihood's subjects, whose cancers have no stages."""

    def __init__(self, likelihood: ScreeningLikelihood, params: Floats, rng: np.random.Generator) -> None:
        likelihood.tune(params)
        self._likelihood = likelihood
        self._params = params
        self._rng = rng
        self._clock = clock = Clock(likelihood, params)
        sojourn = sojourn_distribution(likelihood.setup.family, likelihood.shape(params))
        self._pace = Pace(clock, sojourn, likelihood.setup.steps(likelihood.layout, params))
        # When each fell ill, and how much progression hazard must still build up before her diagnosis.
        self._fell_ill, self._remaining = _entry(likelihood, self._pace, params, rng)
        rates = likelihood.rates
        self.partner: Ints = rates.partner if isinstance(rates, PairedRates) else np.arange(len(likelihood.time))

    def advance(self, who: Ints, row: Ints) -> tuple[Floats, Bools]:
        time = self._likelihood.time
        ended = np.full(len(who), np.inf)
        dead = np.zeros(len(who), dtype=bool)
        for spell in self._clock.spells(row - 1, time[row - 1], time[row]):
            when, died = self._through(spell, who[spell.which])
            first = (when < spell.end) & np.isinf(ended[spell.which])
            ended[spell.which[first]] = when[first]
            dead[spell.which[first]] = died[first]
        return ended, dead

    def _through(self, spell: Spell, who: Ints) -> tuple[Floats, Bools]:
        """When symptoms or death would come at a spell's rates, and if it is death."""
        _, clock, start, since, now = spell
        rng = self._rng
        pace = self._pace._replace(clock=clock)
        fell_ill = self._fell_ill
        remaining = self._remaining
        healthy = np.isinf(fell_ill[who])
        onset, died = (clock.arrival(slot, start, since, rng.exponential(size=len(who))) for slot in (ONSET, DEATH))
        fresh = healthy & (onset < np.minimum(died, now))
        fell_ill[who[fresh]] = onset[fresh]
        since = np.where(fresh, onset, since)
        indolent = rng.random(fresh.sum()) < clock.value(INDOLENT, start[fresh])
        remaining[who[fresh]] = np.where(indolent, np.inf, pace.needed.isf(rng.random(fresh.sum())))
        late_death = DEATH if self._likelihood.shared_death else arrays.PRECLINICAL_DEATH
        died = np.where(~healthy | fresh, clock.arrival(late_death, start, since, rng.exponential(size=len(who))), died)
        began = np.minimum(fell_ill[who], since)
        diagnosed = pace.arrival(start, began, since, remaining[who])
        remaining[who] -= pace.accumulated(start, began, since, now)
        return np.minimum(died, diagnosed), died < diagnosed

    def positive(self, who: Ints, row: Ints) -> Ints:
        return np.full(len(who), codes.SCREEN_DETECTED)

    def chance(self, who: Ints, row: Ints, after_positive: Bools) -> Floats:
        likelihood = self._likelihood
        place = self._likelihood.layout.extra("sensitivity")
        grown = np.maximum(likelihood.time[row] - self._fell_ill[who], 1e-300)
        sensitivity = (
            self._clock.value(arrays.SENSITIVITY, row) * grown / (grown + (self._params[place] if place >= 0 else 0.0))
        )
        rates = likelihood.rates
        if isinstance(rates, PairedRates):
            second = rates.partner[row] != row
            sensitivity[second] = rates.given(self._params, row[second], np.where(after_positive[second], 1.0, -1.0))
        return np.where(np.isinf(self._fell_ill[who]), self._clock.value(arrays.FALSE_POSITIVE, row), sensitivity)


class Pace(NamedTuple):
    """The clock of progression, for cancers with these onsets."""

    clock: Clock
    needed: rv_frozen  # how much must build up before symptoms
    steps: Steps | None

    def accumulated(self, rows: Ints, onset: Floats, begin: Floats, end: Floats) -> Floats:
        if self.steps:
            begin, end = self.steps.accumulated(begin - onset), self.steps.accumulated(end - onset)
        return self.clock.accumulated(PROGRESSION, rows, begin, end)

    def arrival(self, rows: Ints, onset: Floats, begin: Floats, amount: Floats) -> Floats:
        if not self.steps:
            return self.clock.arrival(PROGRESSION, rows, begin, amount)
        reading = self.clock.arrival(PROGRESSION, rows, self.steps.accumulated(begin - onset), amount)
        return onset + self.steps.reached(reading)


def _since_middle(hazards: Floats) -> Floats:
    """The hazard from the middle of each cell until entry, given that within each. The latest cell comes first."""
    return np.asarray(np.cumsum(hazards, axis=1) - hazards / 2)


def _entry(
    likelihood: ScreeningLikelihood, pace: Pace, params: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Draw who is preclinical at her first row, since when, and for how much longer, given that she is undiagnosed."""
    sojourn = pace.needed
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
    fell_ill = np.full(len(first), np.inf)
    remaining = np.full(len(first), np.inf)
    if likelihood.closed_form or likelihood.entry == arrays.PREVALENT:  # the past does not matter
        fell_ill[prevalent] = entry[prevalent]
        remaining[prevalent] = rng.exponential(size=len(prevalent))
        return fell_ill, remaining
    for who in np.array_split(prevalent, len(prevalent) // 2000 + 1):
        rows = first[who, None]
        end = entry[who, None]
        steady = likelihood.entry == arrays.STEADY_STATE
        edges = end - (likelihood.resolution.run_in if steady else end - likelihood.span.origin) * _CELLS
        middle = (edges[:, 1:] + edges[:, :-1]) / 2
        clock, cells = pace.clock.at(rows, middle) if likelihood.time_terms.before_entry else (pace.clock, rows)
        in_cell = partial(clock.accumulated, rows=cells, begin=edges[:, 1:], end=edges[:, :-1])
        onsets = in_cell(ONSET)
        exponent = _since_middle(onsets)
        if not likelihood.shared_death:
            exponent += _since_middle(in_cell(DEATH) - in_cell(arrays.PRECLINICAL_DEATH))
        indolent = np.broadcast_to(clock.value(INDOLENT, cells), middle.shape)
        used = pace.accumulated(rows, middle, middle, end) if pace.steps else _since_middle(in_cell(PROGRESSION))
        with np.errstate(divide="ignore"):
            log_sojourn_sf = log_survival(likelihood.setup.family, likelihood.shape(params), used)
            exponent += np.logaddexp(np.log(indolent), np.log1p(-indolent) + log_sojourn_sf)
        cell = draw(rng, onsets * np.exp(exponent - exponent.max(axis=1, keepdims=True)))
        each = np.arange(len(who))
        fell_ill[who] = edges[each, cell] + rng.random(len(who)) * (edges[each, cell + 1] - edges[each, cell])
        spent = used[each, cell]
        survival = sojourn.sf(spent)
        share = indolent[each, cell]
        resting = rng.random(len(who)) * (share + (1 - share) * survival) < share
        remaining[who] = np.where(resting, np.inf, sojourn.isf(rng.random(len(who)) * survival) - spent)
    return fell_ill, remaining
