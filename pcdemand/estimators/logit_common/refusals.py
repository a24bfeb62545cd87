"""Problems that an estimator which inverts logit shares cannot fit. ``name`` is the estimator's, for the messages."""

import numpy as np
import pandas as pd

from pcdemand.errors import InputError
from pcdemand.model.problem import Problem


def check_logit(name: str, problem: Problem) -> None:
    """Refuse a problem in which the shares do not determine every ``xi``, or the nests do not determine ``rho``."""
    shock = problem.model.shock
    products = problem.products
    if shock != "logit":
        raise InputError(
            f"{name} fits logit demand, and shock is {shock!r}. Use pcd.SMC() or pcd.Tobit(), which fit any shock."
        )
    products.table.refuse(
        products.to_input_order(problem.censored),
        "shares",
        f"{name} needs every xi, and a share_limit only bounds it. Use pcd.SMC() or pcd.Tobit(), which handle such "
        "bounds.",
        products.to_input_order(problem.shares),
    )
    _check_weights(name, problem)
    _check_nests(problem)


def check_nothing_to_draw(problem: Problem, integration: str, draws: int | None) -> None:
    """Refuse a choice of integration rule that would be ignored, because the agents bring their own nodes."""
    has_nodes = problem.utility.agents.nodes.shape[1] > 0
    if has_nodes and (draws or integration != "sobol"):
        raise InputError(
            "The agents have nodes, which leave nothing for integration or draws. Remove one or the other."
        )


def check_constrained(name: str, problem: Problem) -> None:
    """Refuse what a program cannot hold whose constraints are the share equations, in a dense block for each market."""
    from pcdemand.engines.logit.choice_probabilities import LARGE  # loads JAX, which PPML does without

    model = problem.model
    if model.costs is not None:
        raise InputError(f"{name} fits demand alone, and costs is {model.costs!r}. Remove it, or use pcd.GMM().")
    if model.micro_moments:
        raise InputError(
            f"{name} cannot use the micro moment {model.micro_moments[0].name!r}. Remove it, or use pcd.GMM()."
        )
    sizes = np.diff(problem.products.offsets)
    if sizes.max() > LARGE:
        raise InputError(
            f"Market {problem.market_ids.tolist()[sizes.argmax()]!r} has {sizes.max():,} products, and {name} takes at "
            f"most {LARGE}. Use pcd.GMM(), which needs no product-by-product matrix."
        )


def _check_weights(name: str, problem: Problem) -> None:
    """Consumers whose weights sum to less than the inside shares could not buy that much."""
    agents = problem.utility.agents
    weights = np.add.reduceat(agents.weights, agents.offsets[:-1])
    shares = problem.products.totals(problem.shares)
    too_light = weights <= shares
    if too_light.any():
        m = too_light.argmax()
        raise InputError(
            f"In market {problem.market_ids.tolist()[m]!r} the agents' weights sum to {weights[m]:.4g} and the shares "
            f"to {shares[m]:.4g}. {name} uses weights as given, so rescale them to sum to about 1."
        )


def _check_nests(problem: Problem) -> None:
    """``rho`` governs substitution within a nest, so it has no effect on a product that is alone in its nest."""
    nests = problem.utility.nests
    if nests is None:
        return
    has_company = pd.DataFrame({"market": problem.products.market, "nest": nests}).duplicated()
    shared_nests = nests[has_company]
    for entry in problem.parameters.free:
        if entry.block != "rho":
            continue
        identified = entry.position[0] in shared_nests if problem.model.rho_by_nest else shared_nests.size > 0
        if not identified:
            raise InputError(f"{entry.name} is not identified: no market has two products in that nest. Fix it.")
