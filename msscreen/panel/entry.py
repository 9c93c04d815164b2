"""What becomes of an assumption at entry that the data speak against: a warning, or for a default, a refusal."""

from collections.abc import Iterable
from typing import NamedTuple

from msscreen.exceptions import AssumptionWarning, Finding

DOUBTFUL = 1e-4  # a p-value at which an assumption is questioned
REFUTED = 6e-7  # and one at which it is given up: five standard errors, since no model is exact on real data
MATERIAL = 0.1  # a relative change in an estimate that matters


class Doubt(NamedTuple):
    message: str
    refutes: bool = False  # the estimates are wrong under the assumption, and not merely suspect


def judged(doubts: Iterable[Doubt], default: str | None) -> list[Finding]:
    """The warnings. ``default`` is the argument that would state the assumption, if the user left it out."""
    found: list[Finding] = []
    for message, refutes in doubts:
        if refutes and default:
            raise ValueError(f"{message} To keep the assumption all the same, pass {default}.")
        found.append((message, AssumptionWarning))
    return found
