"""How large a fit would be, found before any of it is allocated."""

from typing import Any

import numpy as np

from pcdemand.engines.pure.draws import default_draws, is_random
from pcdemand.engines.pure.sensitivity import engine as sensitivity
from pcdemand.errors import InputError
from pcdemand.estimators.counts.settings import CountMLE
from pcdemand.estimators.gmm.settings import GMM
from pcdemand.estimators.registry import method_of
from pcdemand.estimators.smc.settings import SMC, count_particles
from pcdemand.model import integration, quadrature
from pcdemand.model.problem import Problem
from pcdemand.runtime import size_limits
from pcdemand.runtime.arrays import Floats
from pcdemand.runtime.size_limits import FLOAT_BYTES

#: Bytes, by a phrase that says what they hold and how to need fewer.
Needs = dict[str, int]


def check_size(problem: Problem, estimator: Any) -> int:
    """Refuse a job past the limits. Otherwise return its memory in bytes, counting its largest arrays on one thread."""
    for argument in ("starts", "steps", "samples", "warmup"):
        size_limits.check_setting(argument, getattr(estimator, argument, 0), size_limits.MOST_REPEATS)
    draws = getattr(estimator, "draws", None)
    method = method_of(estimator)
    needs = _table_needs(problem)
    if method.particles:
        needs |= _particle_needs(problem, estimator)
    if isinstance(estimator, SMC) and estimator.integration == "product":
        needs |= _sensitivity_engine_needs(problem, draws)
    elif method.engine == "pure":
        needs |= _pure_engine_needs(problem, draws)
    elif method.engine == "sensitivity":
        needs |= _sensitivity_engine_needs(problem, draws)
    else:  # the logit estimators integrate as GMM does by default
        needs |= _logit_engine_needs(problem, estimator if isinstance(estimator, GMM) else GMM(draws=draws))
    if isinstance(estimator, CountMLE):
        needs |= _count_needs(problem)
    total = sum(needs.values())
    memory = f"The fit would need at least {size_limits.in_words(total)} of memory"

    n_rows = len(problem.products)
    market_sizes = np.diff(problem.products.offsets)
    n_products = int(market_sizes.max())
    largest_market = problem.market_ids.tolist()[market_sizes.argmax()]
    size_limits.check_limit(
        n_rows, size_limits.MOST_ROWS, f"The products have {n_rows:,} rows", f"{memory}. Fit a sample of the markets."
    )
    size_limits.check_limit(
        n_products,
        size_limits.MOST_PRODUCTS,
        f"One market has {n_products:,} products",
        f"{memory}. Check the id {largest_market!r}.",
    )
    if draws is not None:
        size_limits.check_limit(draws, size_limits.MOST_DRAWS, f"draws is {draws:,}", f"{memory}. Lower it.")
    if total > size_limits.memory_limit():
        largest_need = max(needs, key=lambda phrase: needs[phrase])
        limit = size_limits.in_words(size_limits.memory_limit())
        raise InputError(f"{memory}, and the limit here is {limit}. Most is for {largest_need}.")
    return total


def _table_needs(problem: Problem) -> Needs:
    """The terms and the instruments, and the copies that a regression makes of them."""
    n_rows = len(problem.products)
    n_columns = len(problem.parameters.free) + len(problem.instruments)
    phrase = f"{n_rows:,} rows of {n_columns:,} terms and instruments. Use fewer, or absorb fixed effects"
    return {phrase: 4 * FLOAT_BYTES * n_rows * n_columns}


def _particle_needs(problem: Problem, settings: SMC) -> Needs:
    """Four sets of particles: the current ones, a proposal, its start, and a resampled copy."""
    n_particles = count_particles(settings, problem)
    n_positive = int((~problem.censored).sum())
    n_rows = min(len(problem.products), 2 * n_positive)  # further zeros may be screened out
    per_particle = n_rows + problem.n_markets + len(problem.micro.slot_market)
    phrase = f"{n_particles:,} particles, each with {n_rows:,} rows. Lower particles"
    return {phrase: 4 * FLOAT_BYTES * n_particles * per_particle}


def _pure_engine_needs(problem: Problem, draws: int | None) -> Needs:
    """For the largest market: its utilities in two layouts, and two tables of moves between the chosen options."""
    products = problem.products
    n_consumers = int(np.diff(problem.utility.agents.offsets).max())
    if is_random(problem.utility):
        draws = draws or default_draws(problem.shares, products.offsets, problem.model.shock)
        n_consumers = max(n_consumers, int(draws))
    n_options = 1 + int(np.bincount(products.market, ~problem.censored).max())
    phrase = f"{n_consumers:,} consumers choosing among {n_options:,} options. Lower draws, or split the largest market"
    return {phrase: 2 * FLOAT_BYTES * n_options * (n_consumers + n_options)}


def _sensitivity_engine_needs(problem: Problem, draws: int | None) -> Needs:
    """For the largest market: three numbers for each option in each consumer's cells, and its switching rates."""
    if sensitivity.has_closed_form(problem):
        return {}
    products = problem.products
    n_consumers = int(np.diff(problem.utility.agents.offsets).max())
    if len(integration.drawn_terms(problem.utility)):
        n_consumers = max(n_consumers, int(draws or sensitivity.default_draws(problem)))
    n_options = 1 + int(np.diff(products.offsets).max())
    n_chosen = 1 + int(np.bincount(products.market, ~problem.censored).max())
    n_cells = n_consumers * sensitivity.count_cells(problem)
    phrase = f"{n_consumers:,} consumers choosing among {n_options:,} options. Lower draws, or split the largest market"
    return {phrase: FLOAT_BYTES * (3 * n_options * n_cells + n_chosen**2)}


def _count_needs(problem: Problem) -> Needs:
    """Every market's matrices of weights and of rivals, at the current point and at two that are tried."""
    n_pairs = int(np.sum((1 + np.diff(problem.products.offsets)) ** 2))
    phrase = f"{n_pairs:,} pairs of options that share a market. Fit a sample of the markets, or use pcd.Tobit()"
    return {phrase: 7 * FLOAT_BYTES * n_pairs}


def _logit_engine_needs(problem: Problem, settings: GMM) -> Needs:
    """Every market's consumers, and the largest market's utilities, probabilities and their derivatives."""
    utility = problem.utility
    consumers = _logit_consumers(problem, settings)
    per_consumer = 2 + len(utility.random) + utility.agents.demographics.shape[1]
    market_sizes = np.diff(problem.products.offsets)
    largest = (consumers * market_sizes).argmax()
    in_all = f"{consumers.sum():,.0f} consumers in all. Lower draws"
    in_largest = f"{consumers[largest]:,.0f} consumers choosing among {market_sizes[largest]:,} products. Lower draws"
    return {
        in_all: int(2 * FLOAT_BYTES * per_consumer * consumers.sum()),
        in_largest: int(4 * FLOAT_BYTES * consumers[largest] * market_sizes[largest]),
    }


def _logit_consumers(problem: Problem, settings: GMM) -> Floats:
    """How many the integration rule gives each market. They are floats, since a mistaken count can be vast."""
    agents = np.diff(problem.utility.agents.offsets).astype(float)
    n_drawn = len(integration.drawn_terms(problem.utility))
    if n_drawn == 0:
        return agents
    if settings.integration not in integration.LEVELS:
        return np.maximum(agents, float(settings.draws or integration.DRAWS))
    level = min(int(settings.draws or integration.LEVELS[settings.integration]), 1000)
    n_nodes = level**n_drawn if settings.integration == "product" else quadrature.sparse_count(n_drawn, level)
    if n_nodes > integration.MOST_IN_A_MARKET:  # such a grid is refused when it is built, in words that suit it better
        return agents
    return agents * float(n_nodes)
