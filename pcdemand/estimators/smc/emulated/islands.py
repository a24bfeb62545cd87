"""Choosing between the two islands, if tempering has taken them to different places."""

import numpy as np

from pcdemand.estimators.smc.emulated.tempering import Island
from pcdemand.runtime.arrays import Floats

DECISIVE = 4.0  # a difference in the criterion, or in log mass


def choose_islands(islands: tuple[Island, ...]) -> tuple[tuple[Island, ...], Floats]:
    """Those to go on with, and how far another seed might take each parameter, as far as the islands show.

    One that fits clearly worse is dropped, however wide it is: a plateau owes its mass to the size of the prior's
    bounds. Otherwise both are kept if they hold about as much of the quasi-posterior, and else the heavier is.
    Their difference is no sign of trouble if the wide one is dropped, since that can get lost on a plateau.
    """
    scores = np.array([-island.criterion for island in islands])
    if np.ptp(scores) <= DECISIVE:
        scores = np.array([_log_mass(island) for island in islands])
    worse, better = (islands[k] for k in np.argsort(scores))
    gaps = np.abs(better.theta.mean(axis=0) - worse.theta.mean(axis=0))
    if not np.ptp(scores) > DECISIVE:
        return islands, gaps
    is_lost = worse.is_wide and not better.is_wide
    return (better,), np.zeros_like(gaps) if is_lost else gaps


def _log_mass(island: Island) -> float:
    """Of the quasi-posterior around an island, up to a constant: its entropy were it normal, less its criterion."""
    covariance = np.atleast_2d(np.cov(island.theta.T))
    return float(np.linalg.slogdet(covariance)[1] / 2 - island.criterion)
