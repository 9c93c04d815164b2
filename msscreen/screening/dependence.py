"""Two tests of one cancer whose results go together: Plackett's distribution.

Each test keeps its own sensitivity, and the four outcomes have a given odds ratio. The chance of both results is that
of the first, times that of the second given the first. So the kernels need only read another sensitivity there.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from msscreen._common import Floats, Ints
from msscreen.data.columns import distinct_rows
from msscreen.formula.blocks import Layout
from msscreen.kernels import codes
from msscreen.kernels.arrays import SENSITIVITY, Predictors
from msscreen.panel.rates import Curves, Rates
from msscreen.panel.sample import Sample
from msscreen.screening.setup import DEPENDENCE
from msscreen.screening.visits import screens_of

_FARTHEST = 100.0  # log odds that are as good as infinite, and still leave every cell above 0


def both(first: Floats, second: Floats, log_ratio: Floats) -> Floats:
    """The chance of two events, from the log odds of each and their log odds ratio.

    With chances ``a`` and ``b`` and odds ratio ``r``, it solves ``p (1 - a - b + p) = r (a - p) (b - p)``. Each branch
    adds terms of one sign, so a tiny chance keeps its digits.
    """
    first, second, log_ratio = (np.clip(each, -_FARTHEST, _FARTHEST) for each in (first, second, log_ratio))
    a = special.expit(first)
    not_a = special.expit(-first)
    b = special.expit(second)
    not_b = special.expit(-second)
    ratio = np.exp(log_ratio)
    excess = np.expm1(log_ratio)
    middle = not_a * not_b - a * b + ratio * (a + b)
    together = 1 + 2 * excess * (a * not_b + b * not_a) + (excess * (a * not_b - b * not_a)) ** 2
    root = np.sqrt(np.where(excess > 0, together, middle**2 - 4 * ratio * excess * a * b))
    with np.errstate(divide="ignore", invalid="ignore"):
        result: Floats = np.where(middle > 0, 2 * ratio * a * b / (middle + root), (middle - root) / (2 * excess))
    return result


def at_least_one(chances: Sequence[Floats], log_ratio: Floats | None = None) -> Floats:
    """The chance that any test is positive: of independent ones, or of two with this log odds ratio."""
    found = chances[0]
    for chance in chances[1:]:
        if log_ratio is None:
            found = found + (1 - found) * chance
        else:
            found = found + both(-special.logit(found), special.logit(chance), -log_ratio)
    return np.minimum(found, 1.0)


def given_first(first: Floats, second: Floats, log_ratio: Floats) -> tuple[Floats, Floats]:
    """The log odds of the second event given the first, and their slopes (3, cases) in the three arguments."""
    signs = ((1, 1), (1, -1), (-1, 1), (-1, -1))
    cells = np.array([both(one * first, two * second, one * two * log_ratio) for one, two in signs])
    # Differentiate log p11 - log p10 - log p01 + log p00 = log_ratio, with the margins fixed.
    w11, w10, w01, w00 = cells.min(axis=0) / cells / (cells.min(axis=0) / cells).sum(axis=0)
    p11, p10, p01, p00 = cells
    by_first = ((w00 + w10) / p11 - (w11 + w01) / p10) * (p11 + p10) * (p01 + p00)
    by_second = (w00 + w01) * (1 / p11 + 1 / p10) * (p11 + p01) * (p10 + p00)
    return np.log(p11) - np.log(p10), np.array([by_first, by_second, w11 + w10])


class PairedRates(Rates):
    """Rates in which the sensitivity of a visit's second test is that given the first one's result.

    Its design row is the gradient of its log odds, so the kernels' chain rule needs nothing new. That row runs on from
    the coefficients of sensitivity into those of the dependence, which follow them in the layout.
    """

    def __init__(self, layout: Layout, slots: Sequence[str], sample: Sample) -> None:
        super().__init__(layout, slots, sample, as_odds=False)
        screens = screens_of(sample)
        first, second = screens.first[screens.size == 2], screens.last[screens.size == 2]
        own = self.pattern[SENSITIVITY].astype(np.int64) - self.first[SENSITIVITY]
        design, number = sample.patterns.get(DEPENDENCE, (np.zeros((1, 0)), np.zeros_like(own)))
        negative = sample.record[first] == codes.NEGATIVE
        pair, member = distinct_rows([own[first], own[second], number[second], negative], len(first))
        self._first = own[first[member]]
        self._second = own[second[member]]
        self._link = design[number[second[member]]]
        self._sign = np.where(negative[member], -1.0, 1.0)
        singles = len(self.designs[SENSITIVITY])
        own[second] = singles + pair
        self.pattern[SENSITIVITY] = self.first[-1] + own
        self._added = singles + len(member)
        # Where each second test is, and its first: for simulation, which draws the first's result afresh.
        self.partner = np.arange(len(own))
        self.partner[second] = first
        self._pair = own - singles

    @property
    def size(self) -> int:
        return int(self.first[-1]) + self._added

    def _log_odds(self, params: Floats) -> tuple[Floats, Floats]:
        """The log odds of each pattern's sensitivity, and each pair's log odds ratio."""
        level = self.layout.linear_predictor("sensitivity", self.designs[SENSITIVITY], params)
        link = self.layout.blocks[DEPENDENCE]
        if link.design:
            return level, self.layout.linear_predictor(DEPENDENCE, self._link, params)
        return level, np.full(len(self._link), np.log(link.fixed))  # what is fixed is the odds ratio itself

    def given(self, params: Floats, rows: Ints, sign: Floats) -> Floats:
        """The sensitivity on these second rows, after a first test that was positive (sign 1) or negative (-1)."""
        level, ratio = self._log_odds(params)
        pair = self._pair[rows]
        log_odds = given_first(sign * level[self._first[pair]], level[self._second[pair]], sign * ratio[pair])[0]
        result: Floats = special.expit(log_odds)
        return result

    def at(self, params: Floats, tabulated: Curves) -> tuple[Predictors, Floats]:
        predictors, table = super().at(params, tabulated)
        level, ratio = self._log_odds(params)
        own = self.layout.blocks["sensitivity"].split(self.designs[SENSITIVITY])[0]
        link = self.layout.blocks[DEPENDENCE].split(self._link)[0]
        sign = self._sign
        log_odds, slopes = given_first(sign * level[self._first], level[self._second], sign * ratio)
        by_first, by_second, by_ratio = slopes[:, :, None]
        by_level = sign[:, None] * by_first * own[self._first] + by_second * own[self._second]
        design = np.block([[own, np.zeros((len(own), link.shape[1]))], [by_level, sign[:, None] * by_ratio * link]])
        log_odds = np.concatenate([level, log_odds])
        width = predictors.width.copy()
        offset = predictors.design_offset.copy()
        width[SENSITIVITY] = design.shape[1]
        offset[SENSITIVITY] = len(predictors.design) - len(predictors.value) * design.shape[1]
        paired = predictors._replace(
            value=np.concatenate([predictors.value, special.expit(log_odds)]),
            complement=np.concatenate([predictors.complement, special.expit(-log_odds)]),
            design=np.concatenate([predictors.design, design.ravel()]),
            design_offset=offset,
            width=width,
        )
        return paired, table
