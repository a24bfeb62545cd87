"""The error by which the sampler weights each micro moment: from sampling, and from simulation."""

import numpy as np

from pcdemand.engines.pure.exact.all_markets import Inversions
from pcdemand.engines.pure.sensitivity.quadrature_engine import QuadratureEngine
from pcdemand.estimators.smc.coordinates import Reparameterisation
from pcdemand.estimators.smc.local_engines import LocalEngine
from pcdemand.runtime.arrays import Floats

PAIRS = 32  # of sets of draws


def micro_errors(engine: LocalEngine, reparameterisation: Reparameterisation, rng: np.random.Generator) -> Floats:
    """Each micro moment's standard error, with the variance from simulation added.

    Where choices are counted, that variance has a formula. In markets with thin shares, whose choices are smoothed, it
    is measured at middling tastes: as half the mean squared difference between two sets of draws.
    """
    micro = engine.problem.micro
    if isinstance(engine, QuadratureEngine):
        return micro.errors(np.full(engine.problem.n_markets, np.inf))
    thin = engine.panel.thin
    errors = micro.errors(np.where(thin, np.inf, engine.draws.effective_counts))
    if not thin[micro.slot_market].any():
        return errors

    theta = reparameterisation.theta_for_inversion(np.tile(reparameterisation.middle, (PAIRS, 1)))
    first = engine.empty_solution(PAIRS)
    engine.invert(theta, rng.integers(2**63, size=first.solved.shape), first)
    second = Inversions._make(array.copy() for array in first)
    engine.invert(theta, rng.integers(2**63, size=first.solved.shape), second, thin)

    squares = (micro.predict(first.micro_sums) - micro.predict(second.micro_sums)) ** 2 / 2
    usable = (first.solved & second.solved).all(axis=1, keepdims=True) & np.isfinite(squares)
    variance = np.where(usable, squares, 0).sum(axis=0) / np.maximum(usable.sum(axis=0), 1)
    return np.sqrt(errors**2 + variance)
