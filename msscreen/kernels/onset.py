"""The onset integral: a screening history's probability as one integral over the unseen time of onset.

Step ``j`` of a history is the gap that ends at its row ``j``; step 0 is the time before the first row. Given onset
at ``s``, the probability is the product of staying healthy until ``s``, onset, a sojourn that lasts (or ends, for a
clinical cancer) until the last row, escaping death, and each test's result. The sojourn is measured in accumulated
progression rate, which covers covariates that change and a rate that varies with age.
"""

import math
from typing import NamedTuple

from msscreen._common import Floats, Ints
from msscreen.kernels import arrays, codes
from msscreen.kernels.arrays import DEATH, ONSET, PRECLINICAL_DEATH, PROGRESSION, Predictors, Queries, add_score
from msscreen.kernels.curves import ROUNDING, Grid, locate, read
from msscreen.kernels.quadrature import Mesh, next_panel
from msscreen.kernels.runtime import exp, helper, kernel, log
from msscreen.kernels.sojourn import Sojourn, StepTable, log_sojourn

# Columns of the tape. Each of the first two names starts a run of four, one per intensity.
_RATE = 0
_EXPOSURE = 4
_BEGIN, _END, _LOG_WEIGHT, _HEADROOM, _LATER_SOJOURN, _MASS, _MASS_SLOPE = range(8, 15)
_AT_ONSET, _EVENTUAL, _SIGNED_TOP, _BY_LOG_FOUND, TAPE_WIDTH = range(15, 20)  # for growing sensitivity


class Process(NamedTuple):
    entry: int
    origin: float  # FROM_ORIGIN: the time at which all were healthy; STEADY_STATE: how long before the first row
    shared_death: bool


class Growth(NamedTuple):
    """Of sensitivity, with the time since onset."""

    half_time: float
    column: int  # its place among the parameters


class History(NamedTuple):
    """One query, with the scratch arrays in which its sums build up."""

    first: int
    rows: int
    ending: int
    record: Ints
    tape: Floats  # (rows, TAPE_WIDTH)
    integrals: Floats  # (rows + 1, curves): at the start of step 0, then at the end of each step
    slope: Floats  # (rows, slots)
    shape_slope: Floats  # (parameters,)


@helper
def _event(history: History, step: int) -> int:
    return history.ending if step == history.rows - 1 else history.record[history.first + step]


@helper
def _slot(process: Process, intensity: int) -> int:
    return DEATH if intensity == PRECLINICAL_DEATH and process.shared_death else intensity


@helper
def _result(predictors: Predictors, slot: int, row: int, event: int) -> tuple[float, float]:
    """The probability of a row's test result, and the slope of its log in the test's linear predictor."""
    pattern = predictors.pattern[slot, row]
    if event == codes.NEGATIVE:
        return predictors.complement[pattern], -predictors.value[pattern]
    if event == codes.SCREEN_DETECTED:
        return predictors.value[pattern], predictors.complement[pattern]
    return 1.0, 0.0


@helper
def _growing_tests(history: History, half_time: float, step: int, back: float) -> tuple[float, float]:
    """The chance of the results after an onset ``back`` before a step's end, and its log's slope in ``half_time``.

    At a time ``d`` after onset, sensitivity is ``top d / (d + half_time)``. Each result's slope in the log of its
    sensitivity is left on the tape.
    """
    tape = history.tape
    product = 1.0
    by_half_time = 0.0
    for later in range(max(step, 0), history.rows):  # max tells the compiler that no index counts from the end
        grown = tape[later, _END] - tape[step, _END] + back
        inverse = 1.0 / (grown + half_time)
        signed = tape[later, _SIGNED_TOP] * grown
        scaled = tape[later, _EVENTUAL] * grown + tape[later, _AT_ONSET] * half_time
        by_log_found = signed / scaled
        product *= scaled * inverse
        tape[later, _BY_LOG_FOUND] = by_log_found
        by_half_time -= by_log_found * inverse
    return product, by_half_time


@helper
def _note_test(history: History, predictors: Predictors, step: int) -> None:
    """Put on the tape the chance of a row's result just after onset, and long after it."""
    event = _event(history, step)
    pattern = predictors.pattern[arrays.SENSITIVITY, history.first + step]
    at_onset = 1.0
    eventual = 1.0
    signed_top = 0.0
    if event == codes.SCREEN_DETECTED:
        at_onset = 0.0
        eventual = predictors.value[pattern]
        signed_top = predictors.value[pattern]
    elif event == codes.NEGATIVE:
        eventual = predictors.complement[pattern]
        signed_top = -predictors.value[pattern]
    tape = history.tape
    tape[step, _AT_ONSET] = at_onset
    tape[step, _EVENTUAL] = eventual
    tape[step, _SIGNED_TOP] = signed_top


@helper
def _ends_a_run(history: History, predictors: Predictors, step: int) -> bool:
    """Whether progression's covariates change after this step, or the history ends."""
    pattern = predictors.pattern[PROGRESSION]
    first = history.first
    return step == history.rows - 1 or bool(pattern[first + max(step - 1, 0)] != pattern[first + step])


@helper
def _in_steps(
    history: History, predictors: Predictors, steps: StepTable, step: int, back: float, weight: float
) -> float:
    """The log survival, or density, of a sojourn with a hazard in steps, after an onset ``back`` before a step's end.

    The density leaves out the rate of the last row. ``weight`` times the slopes is added to the history's.
    """
    tape = history.tape
    total = 0.0
    since = 0.0
    now = 0
    for later in range(max(step, 0), history.rows):
        if not _ends_a_run(history, predictors, later):
            continue
        until = tape[later, _END] - tape[step, _END] + back
        for period in range(len(steps.ratios)):
            length = min(until, steps.edges[period + 1]) - max(since, steps.edges[period])
            if length > 0.0:
                hazard = tape[later, _RATE + PROGRESSION] * steps.ratios[period] * length
                now = period
                total += hazard
                history.slope[max(later - 1, 0), PROGRESSION] -= weight * hazard
                if period > 0:
                    history.shape_slope[steps.column + period - 1] -= weight * hazard
        since = until
    if history.ending != codes.CLINICAL or now == 0:
        return -total
    history.shape_slope[steps.column + now - 1] += weight
    return log(steps.ratios[now]) - total


@helper
def _kinks(history: History, predictors: Predictors, steps: StepTable, step: int, done: float) -> tuple[float, float]:
    """The distances before a step's end, on either side of ``done``, at which an onset puts a cut on a run's end."""
    tape = history.tape
    behind = -math.inf
    ahead = math.inf
    slack = ROUNDING * (abs(tape[step, _END]) + done + steps.edges[1])
    for later in range(max(step, 0), history.rows):
        for period in range(len(steps.ratios) if _ends_a_run(history, predictors, later) else 0):
            kink = steps.edges[period] - (tape[later, _END] - tape[step, _END])
            if kink > done + slack:
                ahead = min(ahead, kink)
            else:
                behind = max(behind, kink)
    return min(behind, done), ahead


@helper
def _integrate_step(
    history: History,
    predictors: Predictors,
    process: Process,
    sojourn: Sojourn,
    steps: StepTable | None,
    growth: Growth | None,
    grid: Grid,
    table: Floats,
    mesh: Mesh,
    step: int,
    log_weight: float,
) -> None:
    """Integrate over onsets within one step. Hazards accumulate backwards, from the step's end to the onset."""
    tape = history.tape
    integrals = history.integrals
    shape_slope = history.shape_slope
    curve = predictors.curve
    begin = tape[step, _BEGIN]
    end = tape[step, _END]
    start = max(step - 1, 0)
    beyond = tape[history.rows - 1, _END] - end
    later_sojourn = tape[step, _LATER_SOJOURN]
    onset = tape[step, _RATE + ONSET]
    progression = tape[step, _RATE + PROGRESSION]
    death = tape[step, _RATE + DEATH]
    late = tape[step, _RATE + PRECLINICAL_DEATH]
    pattern = predictors.pattern[arrays.INDOLENT, history.first + start]
    indolent = predictors.value[pattern]
    progressive = predictors.complement[pattern]
    density = history.ending == codes.CLINICAL
    if process.shared_death:  # one death rate acts alike before and after onset
        death = late = 0.0
    tabulated = step > 0 or process.entry == arrays.FROM_ORIGIN
    onset_curve = curve[ONSET]
    onset_shapes = predictors.shapes[ONSET]
    onset_column = predictors.column[ONSET] + predictors.width[ONSET]
    others_vary = tabulated and (
        curve[PROGRESSION] >= 0 or (not process.shared_death and max(curve[DEATH], curve[PRECLINICAL_DEATH]) >= 0)
    )
    mass = mass_slope = by_onset = by_progression = by_death = by_late = by_indolent = by_shape = 0.0

    done = 0.0
    while done < end - begin:
        earliest = begin
        if steps is not None:  # panels stop at each kink, and begin narrow again
            behind, ahead = _kinks(history, predictors, steps, step, done)
            earliest = max(begin, end - ahead)
            beyond = -behind
        reach, rule, from_zero = next_panel(mesh, earliest, end, done, beyond, density)
        for node in range(mesh.sizes[rule]):
            offset = (reach - done) * mesh.nodes[rule, node]
            if from_zero:
                back = end - offset
                when = offset
            else:
                back = done + offset
                when = end - done - offset
            onset_time = progression_time = death_time = late_time = back
            height = 1.0
            cell = 0
            x = 0.0
            inverse = 0.0
            if onset_curve >= 0 or others_vary:
                cell, x, inverse = locate(grid, when)
            if onset_curve >= 0:
                height, integral = read(table, cell, onset_curve, x, inverse)
                onset_time = integrals[step + 1, onset_curve] - integral
            if others_vary:
                for slot in range(PROGRESSION, PRECLINICAL_DEATH + 1):
                    if curve[slot] >= 0:
                        elapsed = integrals[step + 1, curve[slot]] - read(table, cell, curve[slot], x, inverse)[1]
                        progression_time = elapsed if slot == PROGRESSION else progression_time
                        death_time = elapsed if slot == DEATH else death_time
                        late_time = elapsed if slot == PRECLINICAL_DEATH else late_time

            log_sojourn_term, by_time, by_family = log_sojourn(
                sojourn, progression * progression_time + later_sojourn, density
            )
            if steps is not None:
                log_sojourn_term = _in_steps(history, predictors, steps, step, back, 0.0)
                by_time = 0.0
            exponent = log_weight + onset * onset_time + death * death_time - late * late_time
            front = (reach - done) * mesh.weights[rule, node] * onset
            by_half_time = 0.0
            if growth is not None:
                results, by_half_time = _growing_tests(history, growth.half_time, step, back)
                front *= results
            if_progressive = front * progressive * exp(exponent + log_sojourn_term)
            if_indolent = front * indolent * exp(exponent) if indolent > 0.0 and not density else 0.0
            per_height = if_progressive + if_indolent
            if per_height == 0.0:
                continue
            if_progressive = if_progressive * height
            if_indolent = if_indolent * height
            here = per_height * height
            here_slope = if_progressive * by_time

            mass += here
            mass_slope += here_slope
            by_onset += here * onset_time
            by_progression += here_slope * progression_time
            by_death += here * death_time
            by_late += here * late_time
            by_indolent += if_indolent * progressive - if_progressive * indolent
            by_shape += if_progressive * by_family
            if steps is not None:
                _in_steps(history, predictors, steps, step, back, if_progressive)
            if growth is not None:
                shape_slope[growth.column] += here * by_half_time
                for later in range(max(step, 0), history.rows):
                    history.slope[later, arrays.SENSITIVITY] += here * tape[later, _BY_LOG_FOUND]
            for shape in range(onset_shapes):
                height_slope, integral = read(table, cell, onset_curve + 1 + shape, x, inverse)
                elapsed = integrals[step + 1, onset_curve + 1 + shape] - integral
                shape_slope[onset_column + shape] += per_height * height_slope + here * onset * elapsed
            if others_vary:
                for slot in range(PROGRESSION, PRECLINICAL_DEATH + 1):
                    if slot == PROGRESSION:
                        by = here_slope * progression
                    elif slot == DEATH:
                        by = here * death
                    else:
                        by = here * -late
                    for shape in range(predictors.shapes[slot]):
                        each = curve[slot] + 1 + shape
                        elapsed = integrals[step + 1, each] - read(table, cell, each, x, inverse)[1]
                        shape_slope[predictors.column[slot] + predictors.width[slot] + shape] += by * elapsed
        done = reach

    tape[step, _MASS] = mass
    tape[step, _MASS_SLOPE] = mass_slope
    history.slope[start, ONSET] += mass + onset * by_onset
    history.slope[start, PROGRESSION] += progression * by_progression
    history.slope[start, DEATH] += death * by_death
    history.slope[start, PRECLINICAL_DEATH] -= late * by_late
    history.slope[start, arrays.INDOLENT] += by_indolent
    if sojourn.column >= 0:
        shape_slope[sojourn.column] += by_shape


@kernel
def onset_mass(
    queries: Queries,
    time: Floats,  # (rows,)
    record: Ints,  # (rows,)
    predictors: Predictors,
    process: Process,
    sojourn: Sojourn,
    steps: StepTable | None,  # in place of the sojourn's family. With None, none of its code is compiled
    growth: Growth | None,  # likewise
    grid: Grid,
    table: Floats,  # (cells, curves, 5)
    mesh: Mesh,
    factor: Floats,  # (queries,): multiplies the gradient; 0 skips it
    tape: Floats,  # scratch, as in History
    integrals: Floats,
    slope: Floats,
    shape_slope: Floats,
    heights: Floats,  # scratch (curves,): at the last row
    log_mass: Floats,  # out (queries,)
    score: Floats,  # out (queries, parameters), or one row for their sum
) -> None:
    """Each query's log-likelihood, and its score, in the semi-Markov model with any sojourn distribution.

    With onset rate ``lam``, progression rate ``rho``, death rates ``mu0`` (healthy) and ``mu1`` (preclinical), an
    indolent share ``psi``, and the last row at ``T``::

        L = H(T) + integral of H(s) lam(s) (psi + (1 - psi) G(U(s))) M(s) R(s) ds

        H(s) = exp(-integral up to s of lam + mu0) * product over tests before s of Pr(result | healthy)
        U(s) = integral from s to T of rho
        M(s) = exp(-integral from s to T of mu1)
        R(s) = product over tests after s of Pr(result | preclinical)

    ``G`` and ``g`` are the sojourn's survival function and density at scale 1. For a clinical diagnosis, the term
    ``H(T)`` goes and the bracket becomes ``(1 - psi) g(U(s)) rho(T)``. A death multiplies the two terms by ``mu0(T)``
    and ``mu1(T)``. A prevalent share counts as a mass of onsets at the first row.
    """
    pattern = predictors.pattern
    value = predictors.value
    curve = predictors.curve
    late_death = _slot(process, PRECLINICAL_DEATH)
    for query in range(len(log_mass)):
        first = queries.first[query]
        ending = queries.record[query]
        rows = queries.last[query] - first + 1
        history = History(first, rows, ending, record, tape, integrals, slope, shape_slope)
        share = pattern[arrays.PREVALENCE, first]
        for column in range(len(shape_slope)):
            shape_slope[column] = 0.0

        # Forwards: each step's accumulated hazards, and the log probability of being healthy at its end.
        before = process.origin if process.entry == arrays.FROM_ORIGIN else time[first]
        for point in range(rows + 1 if len(heights) else 0):
            if point == 0:
                now = before
            elif point == rows:
                now = queries.time[query]
            else:
                now = time[first + point - 1]
            cell, x, inverse = locate(grid, now)
            for each in range(len(heights)):
                heights[each], integrals[point, each] = read(table, cell, each, x, inverse)
        if process.entry == arrays.STEADY_STATE:
            before -= process.origin
        log_healthy = log(predictors.complement[share]) if process.entry == arrays.PREVALENT else 0.0
        for step in range(rows):
            now = queries.time[query] if step == rows - 1 else time[first + step]
            tape[step, _BEGIN] = before
            tape[step, _END] = now
            for intensity in range(4):
                slot = _slot(process, intensity)
                rate = value[pattern[slot, first + max(step - 1, 0)]]
                if step == 0 and slot == DEATH and process.shared_death:
                    rate = 0.0  # it cancels when conditioning on being alive at the first row
                elapsed = now - before
                if curve[slot] >= 0:
                    elapsed = integrals[step + 1, curve[slot]] - integrals[step, curve[slot]]
                tape[step, _RATE + intensity] = rate
                tape[step, _EXPOSURE + intensity] = rate * elapsed
            for slot in range(slope.shape[1]):
                slope[step, slot] = 0.0
            log_healthy -= tape[step, _EXPOSURE + ONSET] + tape[step, _EXPOSURE + DEATH]
            tape[step, _LOG_WEIGHT] = log_healthy
            chance = _result(predictors, arrays.FALSE_POSITIVE, first + step, _event(history, step))[0]
            if chance != 1.0:
                log_healthy += log(chance)
            before = now

        # An event at an exact time multiplies by its hazard.
        healthy_exit = DEATH if ending == codes.DEATH else -1
        if ending == codes.DEATH:
            ill_exit = late_death
        elif ending == codes.CLINICAL:
            ill_exit = PROGRESSION
        else:
            ill_exit = -1
        log_ill = 0.0
        last_start = max(rows - 2, 0)
        if healthy_exit >= 0:
            height = heights[curve[DEATH]] if curve[DEATH] >= 0 else 1.0
            log_healthy += log(value[pattern[DEATH, first + last_start]] * height)
        if ill_exit >= 0:
            height = heights[curve[ill_exit]] if curve[ill_exit] >= 0 else 1.0
            log_ill = log(value[pattern[ill_exit, first + last_start]] * height)
        if ending == codes.CLINICAL or ending == codes.TRULY_PRECLINICAL:
            log_healthy = -math.inf

        # Backwards: all that follows an onset in each step, but for the sojourn.
        log_scale = log_healthy
        later_sojourn = 0.0
        for step in range(rows - 1, -1, -1):
            if growth is None:
                log_ill += log(_result(predictors, arrays.SENSITIVITY, first + step, _event(history, step))[0])
            else:
                _note_test(history, predictors, step)
            if step == 0 and process.entry == arrays.PREVALENT:
                tape[step, _LOG_WEIGHT] = log(value[share])
            elif not tape[step, _END] > tape[step, _BEGIN]:
                tape[step, _LOG_WEIGHT] = -math.inf
            tape[step, _LOG_WEIGHT] += log_ill if first + step > queries.given[query] else -math.inf
            tape[step, _LATER_SOJOURN] = later_sojourn
            # An onset early in a long step may be likelier than one at its end by more than a float can hold.
            gain = tape[step, _EXPOSURE + ONSET] + tape[step, _EXPOSURE + DEATH]
            gain -= tape[step, _EXPOSURE + PRECLINICAL_DEATH] + 300.0
            if steps is None and gain > 0.0 and value[pattern[arrays.INDOLENT, first + max(step - 1, 0)]] == 0.0:
                density = bool(0)  # numba would compile a second copy of the function for a literal False
                gain += log_sojourn(sojourn, tape[step, _EXPOSURE + PROGRESSION], density)[0]
            tape[step, _HEADROOM] = max(gain, 0.0)
            log_scale = max(log_scale, tape[step, _LOG_WEIGHT] + tape[step, _HEADROOM])
            log_ill -= tape[step, _EXPOSURE + PRECLINICAL_DEATH]
            later_sojourn += tape[step, _EXPOSURE + PROGRESSION]
        if log_scale == -math.inf:
            log_mass[query] = log_scale
            continue

        total = never = exp(log_healthy - log_scale)
        for step in range(rows):
            log_weight = tape[step, _LOG_WEIGHT] - log_scale
            tape[step, _MASS] = tape[step, _MASS_SLOPE] = 0.0
            if step == 0 and process.entry == arrays.PREVALENT:  # as if onset were at the first row
                indolent = pattern[arrays.INDOLENT, first]
                log_sojourn_term, by_time, _ = log_sojourn(sojourn, later_sojourn, ending == codes.CLINICAL)
                if steps is not None:
                    log_sojourn_term = _in_steps(history, predictors, steps, 0, 0.0, 0.0)
                    by_time = 0.0
                if_progressive = predictors.complement[indolent] * exp(log_weight + log_sojourn_term)
                if_indolent = 0.0 if ending == codes.CLINICAL else value[indolent] * exp(log_weight)
                tape[0, _MASS] = if_progressive + if_indolent
                tape[0, _MASS_SLOPE] = if_progressive * by_time
            elif not log_weight + tape[step, _HEADROOM] < -700.0:
                _integrate_step(
                    history, predictors, process, sojourn, steps, growth, grid, table, mesh, step, log_weight
                )
            total += tape[step, _MASS]
        log_mass[query] = log_scale + log(total)
        if factor[query] == 0.0 or not total > 0.0:
            continue

        # What whole steps, tests and the ending add to the gradient, by the chance of being ill by then.
        ill = ill_slope = 0.0
        for step in range(rows):
            start = max(step - 1, 0)
            for intensity in range(4):
                slot = _slot(process, intensity)
                if intensity == PROGRESSION:
                    by = ill_slope
                elif intensity == PRECLINICAL_DEATH:
                    by = -ill
                else:
                    by = ill - total
                slope[start, slot] += by * tape[step, _EXPOSURE + intensity]
                for shape in range(predictors.shapes[slot]):
                    each = curve[slot] + 1 + shape
                    column = predictors.column[slot] + predictors.width[slot] + shape
                    elapsed = integrals[step + 1, each] - integrals[step, each]
                    shape_slope[column] += by * tape[step, _RATE + intensity] * elapsed
            ill += tape[step, _MASS]
            ill_slope += tape[step, _MASS_SLOPE]
            event = _event(history, step)
            false_slope = _result(predictors, arrays.FALSE_POSITIVE, first + step, event)[1]
            slope[step, arrays.FALSE_POSITIVE] += (total - ill) * false_slope
            if growth is None:
                slope[step, arrays.SENSITIVITY] += ill * _result(predictors, arrays.SENSITIVITY, first + step, event)[1]
            else:  # so far it is the slope in the log of the top sensitivity
                slope[step, arrays.SENSITIVITY] *= predictors.complement[pattern[arrays.SENSITIVITY, first + step]]
        for slot, by in ((healthy_exit, never), (ill_exit, ill)):
            if slot >= 0:
                slope[last_start, slot] += by
                for shape in range(predictors.shapes[slot]):
                    column = predictors.column[slot] + predictors.width[slot] + shape
                    shape_slope[column] += by * heights[curve[slot] + 1 + shape] / heights[curve[slot]]
        if process.entry == arrays.PREVALENT:
            slope[0, arrays.PREVALENCE] = tape[0, _MASS] - total * value[share]

        target = score[query if len(score) > 1 else 0]
        add_score(predictors, first, rows, slope, factor[query] / total, target)
        for column in range(len(shape_slope)):
            target[column] += factor[query] / total * shape_slope[column]
