"""Starting values, priors and doubts, for a screening model with stages."""

from collections.abc import Collection, Mapping

import numpy as np
from scipy import special

from msscreen._common import listing
from msscreen.base.engine import Engine
from msscreen.exceptions import Finding, IdentificationWarning
from msscreen.fitting.estimate import Estimate
from msscreen.inference.priors import PriorTarget
from msscreen.panel.prior_targets import rivals_aside
from msscreen.screening.estimation import ScreeningEstimation
from msscreen.screening.stages.process import StagedProcess

_LASTING = 5  # gaps between visits, for which a precursor is first taken to have been there
_FIRM = 0.05  # a sensitivity with a smaller standard error needs no closer look


class StagedEstimation(ScreeningEstimation[StagedProcess]):
    def unsupported(self) -> dict[str, str]:
        setup = self.setup
        found, surfaced = self.process.diagnoses()
        known = (found + surfaced)[:-1]
        reasons = dict[str, str]()
        if setup.precursors and not self.process.removals().any():
            unseen = [
                each for kind in ("advance", "sensitivity") for each in setup.named(kind)[: len(setup.precursors)]
            ]
            reasons |= dict.fromkeys([*unseen, *setup.named("regression")], "nothing was removed")
        if not known.any():
            reason = f"column {setup.stage!r} gives no cancer a stage"
            return reasons | dict.fromkeys(setup.of_cancers("advance"), reason) | super().unsupported()
        for number in np.flatnonzero(np.cumsum(known[::-1])[::-1] == 0):
            reason = f"no cancer is known to be in the stage {setup.cancers[number]!r}, or a later one"
            reasons |= {
                names[number]: reason for names in (setup.named("progression"), setup.of_cancers("sensitivity"))
            }
        return reasons | super().unsupported()

    def _by_block(self, levels: dict[str, float]) -> dict[str, float]:
        """Stages last in proportion to their screen-detected cancers, and surface in proportion to the others."""
        found, surfaced = (counts[:-1] + 0.5 for counts in self.process.diagnoses())
        reaching = np.cumsum(surfaced[::-1])[::-1]
        leaving = levels["progression"] + np.log(reaching / reaching[0] * found.sum() / found)
        setup = self.setup
        each = (
            (setup.of_cancers("advance"), leaving[:-1] + np.log(reaching[1:] / reaching[:-1])),
            (setup.named("progression"), leaving + np.log(surfaced / reaching)),
            (setup.of_cancers("sensitivity"), levels["sensitivity"] + np.linspace(0.0, 1.0, len(found))),
            (setup.of_cancers("prevalence"), levels["prevalence"] + np.log(found / found.sum())),
        )
        by_block = {name: level for names, own in each for name, level in zip(names, own, strict=True)}
        return levels | by_block | self._of_precursors(levels)

    def _of_precursors(self, levels: dict[str, float]) -> dict[str, float]:
        """Each is as common as its removals say, and advances fast enough to give the cancers."""
        setup = self.setup
        screens = sum(self.facts.counts.get(name, 0.0) for name in ("negative", "screen_detected", "removed"))
        found = dict[str, float]()
        total = 0.0
        for place, removed in enumerate(self.process.removals()[:-1] + 0.5):
            block = self.layout.blocks[setup.named("sensitivity")[place]]
            sensitivity = special.expit(levels["sensitivity"] - 1) if block.design else max(block.fixed, 0.01)
            share = min(removed / (screens + 1) / sensitivity, 0.5 / len(setup.precursors))
            total += share
            found[block.name] = special.logit(sensitivity)
            found[setup.named("advance")[place]] = levels["onset"] - np.log(share)
            found[setup.named("regression")[place]] = -np.log(_LASTING * self.facts.typical_gap)
            found[setup.named("prevalence")[place]] = special.logit(share)
            found["onset"] = np.log(np.exp(levels["onset"]) + total / (_LASTING * self.facts.typical_gap))
        return found

    def _sojourn_target(self, targets: Mapping[str, PriorTarget]) -> PriorTarget:
        reason = f"it follows from every stage's rates. Give priors to {listing(self.setup.pace, 40)}."
        return targets["onset"]._replace(name="sojourn_time", weak=None, refusal=reason)

    def prior_targets(self, given: Collection[str]) -> list[PriorTarget]:
        setup = self.setup
        rivals = setup.named("prevalence") if len(setup.lesions) > 1 else []
        return rivals_aside(super().prior_targets(given), rivals)

    def review(self, model: Engine, estimate: Estimate) -> list[Finding]:
        found = super().review(model, estimate)
        names = self.setup.named("sensitivity")
        rows = np.array([self.layout.at_means(name) for name in names]) @ estimate.basis
        if not rows.size or np.linalg.matrix_rank(rows, 1e-9) < (1 if self.setup.precursors else 2):
            return found
        loose = [name for name in names if self._is_doubtful(name, estimate) and self._is_loose(model, name, estimate)]
        if loose:
            stage = self.setup.lesions[names.index(loose[-1])]
            typical = 0.4 if stage in self.setup.precursors else 0.95
            message = (
                f"The data cannot pin down {listing(loose, 20)}: a value 0.25 higher or lower fits about as well, "
                f"since it trades off against how long the stages last. Fix that of the stage {stage!r}, as in "
                f"sensitivity={{..., {stage!r}: ms.Fixed({typical})}}, and compare several values; or give it a prior."
            )
            found.append((message, IdentificationWarning))
        return found

    def _is_doubtful(self, name: str, estimate: Estimate) -> bool:
        if not self.layout.blocks[name].design or estimate.cov_root is None:
            return False
        row = self.layout.at_means(name)
        error = np.linalg.norm(row @ estimate.basis @ estimate.cov_root)
        reach = special.expit(self.layout.level_at_means(name, estimate.params) + error * np.r_[-2, 2])
        return bool(estimate.undetermined(row[None])[0] or np.ptp(reach) > 4 * _FIRM)
