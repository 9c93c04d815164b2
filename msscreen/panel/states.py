"""The labels of states, as users spell them."""

from typing import Any

import numpy as np

from msscreen._common import listing, plain


def spellings(state: Any) -> list[Any]:
    """A state may be a number in the data and text in the transitions, or the other way round."""
    return [state, str(state), as_state(str(state))]


def as_state(text: str) -> Any:
    for kind in (int, float):
        try:
            if str(kind(text)) == text and np.isfinite(kind(text)):
                return kind(text)
        except ValueError:
            pass
    return text


def place_of(argument: str, state: object, states: list[Any]) -> int:
    if isinstance(plain(state), bool) and str(state) not in states:  # or True would be the state 1
        raise ValueError(
            f"{argument} takes states, not {state}. Name them, as in [{states[-1]!r}]; "
            f"the transitions have: {listing(states, 20)}."
        )
    for spelling in spellings(plain(state)):
        if spelling in states:
            return states.index(spelling)
    raise ValueError(f"{argument} names the unknown state {state!r}. The transitions have: {listing(states, 20)}.")
