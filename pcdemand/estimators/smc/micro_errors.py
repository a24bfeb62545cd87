"""The error by which the sampler weights each micro moment: from sampling, and from simulation."""

import numpy as np

from pcdemand.engines.pure.engine import PureEngine
from pcdemand.engines.pure.exact.all_markets import Inversions
from pcdemand.estimators.smc.coordinates import Reparameterisation
from pcdemand.runtime.arrays import Floats

PAIRS = 32  # of sets of draws


def micro_errors(engine: PureEngine, chart: Reparameterisation, rng: np.random.Generator) -> Floats:
    """Counted choices have a formula for their noise. That of smoothed markets is measured, at middling tastes."""
    micro = engine.problem.micro
    thin = engine.panel.thin
    errors = micro.errors(np.where(thin, np.inf, engine.draws.effective_counts))
    if not thin[micro.slot_market].any():
        return errors
    theta = chart.tastes(np.tile(chart.middle, (PAIRS, 1)))
    first = engine.empty_solution(PAIRS)
    engine.invert(theta, rng.integers(2**63, size=first.solved.shape), first)
    second = Inversions._make(array.copy() for array in first)
    engine.invert(theta, rng.integers(2**63, size=first.solved.shape), second, thin)
    squares = (micro.predict(first.slots) - micro.predict(second.slots)) ** 2 / 2
    usable = (first.solved & second.solved).all(axis=1, keepdims=True) & np.isfinite(squares)
    return np.sqrt(errors**2 + np.where(usable, squares, 0).sum(axis=0) / np.maximum(usable.sum(axis=0), 1))
