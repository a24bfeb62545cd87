"""The two engines that the sampler may invert with: on drawn consumers, or by quadrature."""

from typing import TypeAlias

import numpy as np

from pcdemand.engines.pure.draws import default_draws
from pcdemand.engines.pure.engine import PureEngine
from pcdemand.engines.pure.sensitivity.engine import NODES
from pcdemand.engines.pure.sensitivity.quadrature_engine import QuadratureEngine
from pcdemand.estimators.censored.censoring import censor, pool_sizes
from pcdemand.estimators.smc.settings import SMC
from pcdemand.model.problem import Problem

LocalEngine: TypeAlias = PureEngine | QuadratureEngine


def count_draws(settings: SMC, problem: Problem) -> int:
    """The consumers in a market, or the nodes for a taste: as many as were asked for, or else the default."""
    if settings.draws is not None:
        return int(settings.draws)
    if settings.integration == "product":
        return NODES
    return default_draws(problem.shares, problem.products.offsets, problem.model.shock)


def make_local_engine(settings: SMC, problem: Problem, n_draws: int, rng: np.random.Generator) -> LocalEngine:
    """Quadrature reads a zero as Tobit does: as a share below its ``share_limit``, or below what the data record."""
    if settings.integration == "sobol":
        return PureEngine(problem, n_draws, rng)
    sizes = pool_sizes(problem, settings.pools)
    limits = censor(problem, 0.0, sizes > 0).limits
    return QuadratureEngine(problem, n_draws, np.maximum(sizes, 1), limits)
