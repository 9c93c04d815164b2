"""The arrays that every kernel reads, and the chain rule from linear predictors to coefficients."""

from typing import NamedTuple

from msscreen._common import Floats, Ints
from msscreen.kernels.runtime import helper

# Slots of the screening kernels. The first four are intensities.
ONSET, PROGRESSION, DEATH, PRECLINICAL_DEATH, SENSITIVITY, FALSE_POSITIVE, INDOLENT, PREVALENCE = range(8)

# Who is preclinical at the first row: nobody, whoever a run from an earlier time leaves, a steady or a stated share.
HEALTHY, FROM_ORIGIN, STEADY_STATE, PREVALENT = range(4)


class Predictors(NamedTuple):
    """Each block's rate or probability by covariate pattern. A slot is the place of one block."""

    pattern: Ints  # (slots, rows): where a row's value stands in ``value``
    value: Floats  # (patterns,)
    complement: Floats  # (patterns,): one minus a probability, without its rounding
    design: Floats  # the design rows of all patterns, end to end
    design_offset: Ints  # (slots,): a pattern's design row starts at offset + pattern * width
    width: Ints  # (slots,): coefficients
    column: Ints  # (slots,): the first coefficient's place among the parameters; the baseline's follow the last
    curve: Ints  # (slots,): the baseline's place among the tabulated curves, or -1; its derivatives follow it
    shapes: Ints  # (slots,): parameters of the baseline


class Queries(NamedTuple):
    """Probabilities to compute. Each is that of a run of one subject's rows, whose last row it may restate."""

    first: Ints  # (queries,)
    last: Ints
    record: Ints  # what the last row records
    time: Floats  # screening kernels: the time of the last row
    given: Ints  # screening: the subject is healthy up to this row; any graph: her state at the first row; or -1


@helper
def add_score(predictors: Predictors, first: int, rows: int, slope: Floats, factor: float, score: Floats) -> None:
    """Add ``factor`` times the gradient, given its ``slope`` (rows, slots) in each row's linear predictors.

    With ``eta[row] = x[row] @ beta``, that is ``dlog L / dbeta = sum over rows of x[row] dlog L / deta[row]``.
    """
    for slot in range(len(predictors.width)):
        width = predictors.width[slot]
        if width == 0:
            continue
        column = max(predictors.column[slot], 0)  # so that the compiler need not allow for negative indices
        pattern = predictors.pattern[slot, first:]
        row = 0
        while row < rows:
            shared = pattern[row]
            total = 0.0
            while row < rows and pattern[row] == shared:
                total += slope[row, slot]
                row += 1
            start = max(predictors.design_offset[slot] + shared * width, 0)
            for each in range(width):
                score[column + each] += factor * total * predictors.design[start + each]
