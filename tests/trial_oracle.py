"""The likelihood of a trial's yearly rounds, written without msscreen, for arrays of parameters."""

import numpy as np
from scipy import optimize, special


def loglike(rounds, onset, sojourn, sensitivity, run_in=10.0):
    """Everybody was healthy ``run_in`` years before the first screen."""
    rate, total = 1 / sojourn, 0.0

    def onward(ill, years):
        """From a share ill, those still healthy and those ill but undiagnosed."""
        arisen = onset * years * np.exp(-onset * years) * special.exprel((onset - rate) * years)
        return (1 - ill) * np.exp(-onset * years), ill * np.exp(-rate * years) + (1 - ill) * arisen

    healthy, ill = onward(0.0, run_in)
    for screened, found, between in rounds[["screened", "screen_detected", "interval_cases"]].to_numpy():
        ill = ill / (healthy + ill)
        total = total + found * np.log(ill * sensitivity) + (screened - found) * np.log1p(-ill * sensitivity)
        healthy, ill = onward(ill * (1 - sensitivity) / (1 - ill * sensitivity), 1.0)
        total = total + between * np.log(1 - healthy - ill) + (screened - found - between) * np.log(healthy + ill)
    return total


def accepted(rounds):
    """Onset, sojourn and sensitivity at the points of a fine grid that a 95% likelihood-ratio test accepts."""
    axes = np.geomspace(1.4e-3, 4.5e-3, 130), np.geomspace(1.2, 14, 220), np.linspace(0.3, 1, 120)
    grid = np.meshgrid(*axes, indexing="ij", sparse=True)
    values = loglike(rounds, *grid)
    start = [axis[place] for axis, place in zip(axes, np.unravel_index(values.argmax(), values.shape), strict=True)]
    bounds = [(axis[0], axis[-1]) for axis in axes]
    top = -optimize.minimize(lambda x: -loglike(rounds, *x), start, method="Nelder-Mead", bounds=bounds).fun
    return [np.broadcast_to(each, values.shape)[values > top - 1.92073] for each in grid]
