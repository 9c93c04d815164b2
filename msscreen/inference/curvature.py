"""Estimates of a likelihood's curvature away from its maximum, where it may bend either way."""

import numpy as np

from msscreen._common import Floats

FLAT = 1e-5  # the least curvature: it keeps steps finite along a direction in which nothing changes


def positive(curvature: Floats, least: float = FLAT, power: int = 1) -> Floats:
    """With each eigenvalue replaced by its size, or by the ``least``; and then raised to a power."""
    size, axes = np.linalg.eigh(curvature)
    return np.asarray(axes * np.maximum(np.abs(size), least) ** power @ axes.T)


def inverse(curvature: Floats, least: float = FLAT) -> Floats:
    return positive(curvature, least, -1)


def convexified(curvature: Floats, slopes: Floats, least: float = FLAT) -> Floats:
    """Made positive, in a way that leaves the profile of a number with these slopes where it is.

    A profile may bend the wrong way and still be a ridge. Curvature along the number itself does not move a ridge.
    """
    length = np.linalg.norm(slopes)
    if not length > 0 or np.linalg.eigvalsh(curvature)[0] >= least:
        return curvature
    along = np.outer(slopes, slopes) / length**2
    across = np.eye(len(slopes)) - along
    held = across @ curvature @ across + along
    crossed = across @ curvature @ along
    explained = crossed.T @ inverse(held, least) @ crossed
    bend = max(abs(float(np.trace(along @ curvature @ along - explained))), least)
    return np.asarray(positive(held, least) + crossed + crossed.T + explained + (bend - 1) * along)


def secant_update(matrix: Floats, move: Floats, change: Floats, towards: Floats) -> Floats:
    """The symmetric matrix that takes ``move`` to ``change``, and differs from this one only along ``towards``."""
    missed = change - matrix @ move
    share = towards / (towards @ move)
    return np.asarray(matrix + np.outer(missed, share) + np.outer(share, missed - (missed @ move) * share))


def updated(curvature: Floats, move: Floats, fall: Floats) -> Floats:
    """After a ``move`` over which the gradient fell by ``fall``.

    It is BFGS where the likelihood bent about as expected. Elsewhere BFGS, damped or not, would blow up.
    """
    expected = positive(curvature) @ move
    if not move @ expected > 0:
        return curvature
    ratio = (move @ fall) / (move @ expected)
    return secant_update(curvature, move, fall, fall + np.sqrt(ratio) * expected if ratio > 0.2 else expected)
