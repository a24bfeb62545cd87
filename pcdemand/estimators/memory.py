"""How large a fit would be, found before any of it is allocated."""

from typing import Any

import numpy as np

from pcdemand.engines.pure.draws import default_draws, is_random
from pcdemand.errors import InputError
from pcdemand.estimators.gmm.settings import GMM
from pcdemand.estimators.registry import method_of
from pcdemand.estimators.smc.settings import SMC
from pcdemand.model import integration, quadrature
from pcdemand.model.problem import Problem
from pcdemand.runtime import size_limits

#: Bytes, by what they hold and how to need fewer.
Needs = dict[str, int]
FLOAT = 8


def check_size(problem: Problem, estimator: Any) -> int:
    """Refuse a job past the limits. Otherwise return its memory in bytes, counting its largest arrays on one thread."""
    sizes = np.diff(problem.products.offsets)
    n_rows = len(problem.products)
    draws = getattr(estimator, "draws", None)
    method = method_of(estimator)
    if method.engine == "pure":
        needs = _particle_needs(problem, estimator) if method.particles else {}
        needs |= _pure_engine_needs(problem, draws)
    else:  # the logit estimators integrate as GMM does by default
        needs = _gmm_needs(problem, estimator if isinstance(estimator, GMM) else GMM(draws=draws))
    n_columns = len(problem.parameters.free) + len(problem.instruments)
    needs[f"{n_rows:,} rows of {n_columns:,} terms and instruments. Use fewer, or absorb fixed effects"] = (
        4 * FLOAT * n_rows * n_columns
    )
    total = sum(needs.values())
    largest = problem.market_ids.tolist()[sizes.argmax()]
    size = f"The fit would need at least {size_limits.in_words(total)} of memory"
    for count, most, fact, remedy in (
        (n_rows, size_limits.MOST_ROWS, "The products have {:,} rows", "Fit a sample of the markets"),
        (int(sizes.max()), size_limits.MOST_PRODUCTS, "One market has {:,} products", f"Check the id {largest!r}"),
        (int(draws or 0), size_limits.MOST_DRAWS, "draws is {:,}", "Lower it"),
    ):
        if count > most:
            raise InputError(f"{fact.format(count)}, and the limit is {most:,}. {size}. {remedy}.")
    if total > size_limits.memory_limit():
        raise InputError(
            f"{size}, and the limit here is {size_limits.in_words(size_limits.memory_limit())}. Most is for "
            f"{max(needs, key=needs.__getitem__)}."
        )
    return total


def _particle_needs(problem: Problem, settings: SMC) -> Needs:
    n_rows = len(problem.products)
    particles = int(settings.particles or max(128, 16 * len(problem.parameters.free)))
    n_rows = min(n_rows, 2 * int((~problem.censored).sum()))  # further zeros may be set aside
    per_particle = n_rows + problem.n_markets + len(problem.micro.slot_market)
    return {
        # The cloud, a proposal, its start and a resampled copy.
        f"{particles:,} particles, each with {n_rows:,} rows. Lower particles": 4 * FLOAT * particles * per_particle,
    }


def _pure_engine_needs(problem: Problem, draws: int | None) -> Needs:
    products = problem.products
    consumers = int(np.diff(problem.utility.agents.offsets).max())
    if is_random(problem.utility):
        draws = draws or default_draws(problem.shares, products.offsets, problem.model.shock)
        consumers = max(consumers, int(draws))
    chosen = 1 + int(np.bincount(products.market, ~problem.censored).max())
    return {
        # Utilities in two layouts, and two tables of moves between options.
        f"{consumers:,} consumers choosing among {chosen:,} options. Lower draws, or split the largest market": (
            2 * FLOAT * chosen * (consumers + chosen)
        ),
    }


def _gmm_needs(problem: Problem, settings: GMM) -> Needs:
    utility = problem.utility
    n_drawn = len(integration.drawn_terms(problem.utility))
    agents = np.diff(utility.agents.offsets)
    sizes = np.diff(problem.products.offsets)
    if not n_drawn:
        consumers = agents.astype(float)
    elif settings.integration in integration.LEVELS:
        # Far past its limit a grid is refused when it is built, in words that suit it better.
        level = min(int(settings.draws or integration.LEVELS[settings.integration]), 1000)
        nodes = level**n_drawn if settings.integration == "product" else quadrature.sparse_count(n_drawn, level)
        consumers = agents * float(nodes if nodes <= integration.MOST_IN_A_MARKET else 1)
    else:
        consumers = np.maximum(agents, float(settings.draws or integration.DRAWS))
    m = (consumers * sizes).argmax()
    per_consumer = 2 + len(utility.random) + utility.agents.demographics.shape[1]
    return {
        f"{consumers.sum():,.0f} consumers in all. Lower draws": int(2 * FLOAT * per_consumer * consumers.sum()),
        # Utilities, probabilities and their derivatives.
        f"{consumers[m]:,.0f} consumers choosing among {sizes[m]:,} products. Lower draws": int(
            4 * FLOAT * consumers[m] * sizes[m]
        ),
    }
