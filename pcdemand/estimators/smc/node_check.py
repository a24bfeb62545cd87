"""Whether quadrature had enough nodes. Its error is the same under every seed, so no Monte Carlo error shows it."""

from collections.abc import Iterator

import numpy as np

from pcdemand.engines.pure.sensitivity.consumers import MOST_NODES
from pcdemand.engines.pure.sensitivity.quadrature_engine import QuadratureEngine
from pcdemand.estimators.smc.engines import local_engine
from pcdemand.estimators.smc.quasi_posterior import QuasiPosterior
from pcdemand.runtime.arrays import Floats

COARSE = 0.2  # of the standard deviation of xi: the most that other nodes may move it by


def node_warnings(posterior: QuasiPosterior, theta: Floats) -> Iterator[str]:
    """Invert at the estimate with twice the nodes, or with half if that would be too many, and compare ``xi``."""
    engine = local_engine(posterior.engine)
    if not isinstance(engine, QuadratureEngine) or not len(engine.draws.drawn):
        return
    can_double = int(engine.draws.copies.max()) * 2 ** len(engine.draws.drawn) <= MOST_NODES
    n_other = 2 * engine.n_nodes if can_double else engine.n_nodes // 2
    own = _xi(posterior, engine, theta)
    other = _xi(posterior, engine.with_nodes(n_other), theta)
    change = float(np.std(other - own)) / max(float(np.std(own)), 1e-100)
    if not change <= COARSE:
        remedy = "Raise draws, or use integration='sobol'." if can_double else "Use integration='sobol'."
        amount = f"by {change:.0%} of its standard deviation" if np.isfinite(change) else "so far that inversions fail"
        yield (
            f"The nodes are too few for tastes as wide as these: {n_other} for each, in place of {engine.n_nodes}, "
            f"move xi {amount}. {remedy}"
        )


def _xi(posterior: QuasiPosterior, engine: QuadratureEngine, theta: Floats) -> Floats:
    """In the positive shares that give moments, net of any effects. It is NaN if an inversion fails."""
    problem = posterior.problem
    rows = ~problem.censored & (np.diff(posterior.criterion.functions.matrix.indptr) > 0)
    solution = engine.empty_solution(1)
    engine.invert(theta[None], np.zeros(solution.solved.shape, np.int64), solution)
    if not solution.solved.all():
        return np.full(rows.sum(), np.nan)
    delta = solution.delta if posterior.effects is None else posterior.effects.net(solution.delta)
    return (delta[0] - problem.utility.linear.matrix @ problem.parameters.at(theta).beta)[rows]
