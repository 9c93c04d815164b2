"""The forward algorithm for the screening model with constant rates, whose matrix exponential has a closed form."""

from msscreen._common import Floats, Ints
from msscreen.kernels import arrays, codes
from msscreen.kernels.arrays import Predictors, Queries, add_score
from msscreen.kernels.runtime import exp, kernel, log

TAPE_WIDTH = 10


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

        L = p P(t[0] - origin) D[0] P(t[1] - t[0]) D[1] ... P(t[n] - t[n-1]) D[n] 1

        P(t) = | exp(-a t)   lam (exp(-a t) - exp(-b t)) / (b - a) |     a = lam + mu0
               | 0           exp(-b t)                             |     b = rho + mu1

    ``p`` is the distribution at entry, and the first ``P`` is the identity unless entry is ``FROM_ORIGIN``. A gap takes
    the rates of the row that begins it. With sensitivity ``S`` and false-positive probability ``F``, the diagonal of
    ``D`` is ``(1 - F, 1 - S)`` for a negative screen, ``(F, S)`` for a detection, ``(0, rho)`` for a clinical
    diagnosis, ``(mu0, mu1)`` for a death, and ``(1, 1)`` with no test.
    """
    pattern = predictors.pattern
    value = predictors.value
    complement = predictors.complement
    late_death = arrays.DEATH if shared_death else arrays.PRECLINICAL_DEATH
    for query in range(len(log_mass)):
        first = queries.first[query]
        rows = queries.last[query] - first + 1
        ending = queries.record[query]

        healthy = 1.0
        preclinical = 0.0
        log_scale = 0.0
        outflow = 0.0
        if entry == arrays.PREVALENT:
            share = pattern[arrays.PREVALENCE, first]
            healthy = complement[share]
            preclinical = value[share]
        elif entry == arrays.STEADY_STATE:
            onset = value[pattern[arrays.ONSET, first]]
            excess_death = value[pattern[late_death, first]] - value[pattern[arrays.DEATH, first]]
            outflow = value[pattern[arrays.PROGRESSION, first]] + excess_death
            preclinical = onset / outflow if outflow > onset else 1.0
            healthy = 1.0 - preclinical
        entered_healthy = healthy
        entered_preclinical = preclinical

        before = origin if entry == arrays.FROM_ORIGIN else time[first]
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

            # Survival at the slower rate goes to the log scale, so that a long gap cannot underflow.
            log_scale -= min(leave_healthy, leave_preclinical)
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
                stay_healthy = 1.0
                stay_preclinical = decay
                ill = moment
            else:
                stay_healthy = decay
                stay_preclinical = 1.0
                ill = mean - moment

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
        for step in range(rows):
            for slot in range(slope.shape[1]):
                slope[step, slot] = 0.0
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

        by_share = (ahead_preclinical - ahead_healthy) * entered_preclinical
        if entry == arrays.PREVALENT:
            slope[0, arrays.PREVALENCE] = by_share * entered_healthy
        elif entry == arrays.STEADY_STATE and entered_healthy > 0.0:
            slope[0, arrays.ONSET] += by_share
            slope[0, arrays.PROGRESSION] -= by_share * value[pattern[arrays.PROGRESSION, first]] / outflow
            slope[0, arrays.DEATH] += by_share * value[pattern[arrays.DEATH, first]] / outflow
            slope[0, late_death] -= by_share * value[pattern[late_death, first]] / outflow
        add_score(predictors, first, rows, slope, factor[query], score[query if len(score) > 1 else 0])
