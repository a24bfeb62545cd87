"""Where a search over moments starts, and the errors for a start at which they cannot be computed."""

import numpy as np

from pcdemand.errors import InputError
from pcdemand.estimators.gmm.moments import Moments, StructuralErrors
from pcdemand.estimators.logit_common.search_space import place_start, two_stage_least_squares
from pcdemand.model.formulas import find
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Floats

MOST_DOUBLINGS = 6  # of the price coefficients, in search of positive costs


def make_start(moments: Moments, bounds: Floats) -> Floats:
    """The user's starting values, with default tastes and plain logit's ``beta`` for those left out."""
    problem = moments.problem
    outside = 1 - problem.products.totals(problem.shares)
    log_odds = np.log(problem.shares / outside[problem.products.market])
    beta = two_stage_least_squares(problem.regressors.matrix, moments.instruments[0], log_odds)
    theta = place_start(problem, beta, moments.settings.start, bounds)
    if problem.model.log_costs:
        return _raise_elasticity(moments, theta, bounds)
    return theta


def _raise_elasticity(moments: Moments, theta: Floats, bounds: Floats) -> Floats:
    """Double the price coefficients that the user did not start, until the implied costs have logarithms."""
    problem = moments.problem
    supply = problem.supply
    assert supply is not None
    price_slopes = {"beta": supply.linear_slopes, "pi": supply.random_slopes, "mu": supply.random_slopes}
    factors = np.ones(len(theta))
    shifts = np.zeros(len(theta))
    for k, entry in enumerate(problem.parameters.free):
        is_on_price = entry.block in price_slopes and price_slopes[entry.block][:, entry.position[0]].any()
        if not is_on_price or find(entry.name, list(moments.settings.start)) is not None:
            continue
        if entry.block == "mu":
            shifts[k] = np.log(2)
        elif entry.block == "beta" or not problem.utility.lognormal[entry.position[0]]:
            factors[k] = 2
    if not shifts.any() and (factors == 1).all():
        return theta

    # If costs are clipped to a positive bound, a few negative ones do no harm.
    tolerated = 0.01 if (problem.model.cost_bounds[0] or 0) > 0 else 0.0
    for _ in range(MOST_DOUBLINGS):
        negative_costs = moments.engine.solve(theta).margins >= supply.prices
        if negative_costs.mean() <= tolerated:
            break
        theta = np.clip(theta * factors + shifts, *bounds)
    return theta


def check_start(problem: Problem, point: StructuralErrors) -> None:
    """Refuse a start at which the shares, the costs or the micro moments cannot be computed."""
    products = problem.products
    if not point.outcome.matched.all():
        market = problem.market_ids.tolist()[products.market[point.outcome.matched.argmin()]]
        if problem.supply is None:
            raise InputError(
                f"Shares could not be inverted at the start in market {market!r}. Start from smaller tastes."
            )
        raise InputError(
            f"Shares could not be inverted, or margins found, at the start in market {market!r}. Start from smaller "
            "tastes and a negative price coefficient."
        )
    if problem.supply is not None:
        products.table.refuse(
            products.to_input_order(np.isnan(point.errors[1])),
            "marginal cost",
            "At the start it has no logarithm. Give cost_bounds=(0.001, None), or start from more elastic demand.",
            products.to_input_order(problem.supply.prices - point.outcome.margins),
        )
    for moment, predicted in zip(problem.micro.moments, point.predicted, strict=True):
        if not np.isfinite(predicted):
            raise InputError(
                f"The micro moment {moment.name!r} is {predicted} at the start. Check its expression, or start "
                "elsewhere."
            )
