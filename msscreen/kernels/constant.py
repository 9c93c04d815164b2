"""The forward algorithm for the screening model with constant rates, whose matrix exponential has a closed form."""

from msscreen._common import Floats, Ints
from msscreen.kernels import arrays, codes
from msscreen.kernels.arrays import Predictors, Queries, add_score
from msscreen.kernels.runtime import exp, helper, kernel, log

TAPE_WIDTH = 10


@helper
def _over_a_gap(leave_healthy: float, leave_preclinical: float) -> tuple[float, float, float, float]:
    """Chances over a gap with these hazards, each divided by survival at the slower so that none can underflow.

    They are of staying healthy, of staying preclinical, and of falling ill and staying so, for a unit hazard of onset.
    The last number is that times the share of the gap that is spent ill.
    """
    apart = abs(leave_preclinical - leave_healthy)
    if apart < 1e-2:
        mean = 1 - apart * (1 / 2 - apart * (1 / 6 - apart * (1 / 24 - apart * (1 / 120 - apart / 720))))
        moment = 1 / 2 - apart * (1 / 3 - apart * (1 / 8 - apart * (1 / 30 - apart * (1 / 144))))
        decay = 1.0 - apart * mean
    else:
        decay = exp(-apart)
        inverse = 1.0 / apart
        mean = (1.0 - decay) * inverse
        moment = (mean - decay) * inverse
    if leave_preclinical >= leave_healthy:
        return 1.0, decay, mean, moment
    return decay, 1.0, mean, mean - moment


@kernel
def constant_mass(
    queries: Queries,
    time: Floats,  # (rows,)
    record: Ints,  # (rows,)
    predictors: Predictors,
    entry: int,
    origin: float,
    shared_death: bool,
    factor: Floats,  # (queries,): multiplies the gradient; 0 skips it
    tape: Floats,  # scratch (longest run, TAPE_WIDTH)
    slope: Floats,  # scratch (longest run, slots)
    log_mass: Floats,  # out (queries,)
    score: Floats,  # out (queries, parameters), or one row for their sum
) -> None:
    """Each query's log-likelihood, and its score, in a hidden Markov model of two states: healthy and preclinical.

    With onset rate ``lam``, progression rate ``rho``, and death rates ``mu0`` and ``mu1`` in the two states::

        L = p D[0] P(t[1] - t[0]) D[1] ... P(t[n] - t[n-1]) D[n] 1

        P(t) = | exp(-a t)   lam (exp(-a t) - exp(-b t)) / (b - a) |     a = lam + mu0
               | 0           exp(-b t)                             |     b = rho + mu1

    ``p`` is the distribution at the first row. ``FROM_ORIGIN``, it is the top row of ``P(t[0] - origin)``, scaled to
    add up to 1. A gap takes the rates of the row that begins it. With sensitivity ``S`` and false-positive probability
    ``F``, the diagonal of ``D`` is ``(1 - F, 1 - S)`` for a negative screen, ``(F, S)`` for a detection, ``(0, rho)``
    for a clinical diagnosis, ``(mu0, mu1)`` for a death, and ``(1, 1)`` with no test.
    """
    pattern = predictors.pattern
    value = predictors.value
    complement = predictors.complement
    late_death = arrays.DEATH if shared_death else arrays.PRECLINICAL_DEATH
    for query in range(len(log_mass)):
        first = max(queries.first[query], 0)  # so that the compiler need not allow for negative indices
        rows = queries.last[query] - first + 1
        ending = queries.record[query]

        first_onset = value[pattern[arrays.ONSET, first]]
        first_progression = value[pattern[arrays.PROGRESSION, first]]
        first_death = value[pattern[arrays.DEATH, first]]
        first_late = value[pattern[late_death, first]]
        healthy = 1.0
        preclinical = 0.0
        ill_for = 0.0  # how long those who enter preclinical have been so, on average
        if entry == arrays.PREVALENT:
            share = pattern[arrays.PREVALENCE, first]
            healthy = complement[share]
            preclinical = value[share]
        elif entry == arrays.STEADY_STATE:
            outflow = first_progression + (first_late - first_death)
            preclinical = first_onset / outflow if outflow > first_onset else 1.0
            healthy = 1.0 - preclinical
            ill_for = 1.0 / (outflow - first_onset) if outflow > first_onset else 0.0
        elif entry == arrays.FROM_ORIGIN:
            gap = time[first] - origin
            leave_healthy = (first_onset + first_death) * gap
            leave_preclinical = (first_progression + first_late) * gap
            healthy, _, mean, ill = _over_a_gap(leave_healthy, leave_preclinical)
            preclinical = first_onset * gap * mean
            undiagnosed = healthy + preclinical
            healthy /= undiagnosed
            preclinical /= undiagnosed
            ill_for = gap * ill / mean
        entry_variance = healthy * preclinical

        log_scale = 0.0
        before = time[first]
        for step in range(rows):
            row = first + step
            start = first + max(step - 1, 0)
            now = queries.time[query] if step == rows - 1 else time[row]
            event = ending if step == rows - 1 else record[row]
            gap = now - before
            before = now
            progression = value[pattern[arrays.PROGRESSION, start]]
            death = value[pattern[arrays.DEATH, start]]
            late = value[pattern[late_death, start]]
            onsets = value[pattern[arrays.ONSET, start]] * gap
            leave_healthy = onsets + death * gap
            leave_preclinical = (progression + late) * gap
            stay_healthy, stay_preclinical, mean, ill = _over_a_gap(leave_healthy, leave_preclinical)
            log_scale -= min(leave_healthy, leave_preclinical)

            if_healthy = 1.0
            if_preclinical = 1.0
            if event == codes.NEGATIVE:
                if_healthy = complement[pattern[arrays.FALSE_POSITIVE, row]]
                if_preclinical = complement[pattern[arrays.SENSITIVITY, row]]
            elif event == codes.SCREEN_DETECTED:
                if_healthy = value[pattern[arrays.FALSE_POSITIVE, row]]
                if_preclinical = value[pattern[arrays.SENSITIVITY, row]]
            elif event == codes.CLINICAL:
                if_healthy = 0.0
                if_preclinical = progression
            elif event == codes.DEATH:
                if_healthy = death
                if_preclinical = late
            elif event == codes.TRULY_PRECLINICAL:
                if_healthy = 0.0
            if row <= queries.given[query]:
                if_preclinical = 0.0
            if healthy + preclinical < 1e-100 and healthy + preclinical > 0.0:
                if_healthy = if_healthy * 1e100
                if_preclinical = if_preclinical * 1e100
                log_scale -= 100 * log(10.0)

            stay_healthy *= if_healthy
            stay_preclinical *= if_preclinical
            fall_ill = onsets * mean * if_preclinical
            tape[step, 0] = healthy
            tape[step, 1] = preclinical
            tape[step, 2] = gap
            tape[step, 3] = stay_healthy
            tape[step, 4] = stay_preclinical
            tape[step, 5] = fall_ill
            tape[step, 6] = onsets * ill * if_preclinical  # fall_ill, times the share of the gap spent ill
            tape[step, 7] = onsets
            tape[step, 8] = progression
            tape[step, 9] = late
            healthy, preclinical = healthy * stay_healthy, preclinical * stay_preclinical + healthy * fall_ill

        total = healthy + preclinical
        log_mass[query] = log_scale + log(total)
        if factor[query] == 0.0 or not total > 0.0:
            continue

        # The gradient in a log rate is the expected number of its jumps less its expected exposure.
        slope[:rows] = 0.0
        ahead_healthy = ahead_preclinical = 1.0 / total
        for step in range(rows - 1, -1, -1):
            row = first + step
            start = max(step - 1, 0)
            event = ending if step == rows - 1 else record[row]
            well = tape[step, 0] * tape[step, 3] * ahead_healthy
            fell_ill = tape[step, 0] * tape[step, 5] * ahead_preclinical
            was_ill = tape[step, 1] * tape[step, 4] * ahead_preclinical
            part_ill = tape[step, 0] * tape[step, 6] * ahead_preclinical
            share_healthy = well + fell_ill - part_ill
            time_ill = (was_ill + part_ill) * tape[step, 2]
            slope[start, arrays.ONSET] += fell_ill - tape[step, 7] * share_healthy
            slope[start, arrays.PROGRESSION] -= tape[step, 8] * time_ill
            slope[start, arrays.DEATH] -= value[pattern[arrays.DEATH, first + start]] * share_healthy * tape[step, 2]
            slope[start, late_death] -= tape[step, 9] * time_ill
            if event == codes.NEGATIVE:
                slope[step, arrays.FALSE_POSITIVE] = -well * value[pattern[arrays.FALSE_POSITIVE, row]]
                slope[step, arrays.SENSITIVITY] = -(fell_ill + was_ill) * value[pattern[arrays.SENSITIVITY, row]]
            elif event == codes.SCREEN_DETECTED:
                slope[step, arrays.FALSE_POSITIVE] = well * complement[pattern[arrays.FALSE_POSITIVE, row]]
                slope[step, arrays.SENSITIVITY] = (fell_ill + was_ill) * complement[pattern[arrays.SENSITIVITY, row]]
            elif event == codes.CLINICAL:
                slope[start, arrays.PROGRESSION] += 1.0
            elif event == codes.DEATH:
                slope[start, arrays.DEATH] += well
                slope[start, late_death] += fell_ill + was_ill
            ahead_healthy = tape[step, 3] * ahead_healthy + tape[step, 5] * ahead_preclinical
            ahead_preclinical *= tape[step, 4]

        by_log_odds = (ahead_preclinical - ahead_healthy) * entry_variance
        if entry == arrays.PREVALENT:
            slope[0, arrays.PREVALENCE] = by_log_odds
        elif entry != arrays.HEALTHY:
            slope[0, arrays.ONSET] += by_log_odds * (1.0 + ill_for * first_onset)
            slope[0, arrays.PROGRESSION] -= by_log_odds * ill_for * first_progression
            slope[0, arrays.DEATH] += by_log_odds * ill_for * first_death
            slope[0, late_death] -= by_log_odds * ill_for * first_late
        add_score(predictors, first, rows, slope, factor[query], score[query if len(score) > 1 else 0])
