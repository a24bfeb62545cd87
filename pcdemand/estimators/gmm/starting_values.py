"""Where the search starts, what bounds it, and which parameters it has to cover."""

from collections.abc import Mapping

import numpy as np

from pcdemand.errors import InputError
from pcdemand.estimators.gmm.moments import Moments, StructuralErrors
from pcdemand.estimators.gmm.settings import GMM
from pcdemand.model.formulas import find, locate
from pcdemand.model.integration import LEVELS
from pcdemand.model.parameters import Parameter
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Flags, Floats
from pcdemand.solvers.trust_region import least_squares

LARGEST_RHO = 0.99


def make_bounds(settings: GMM, problem: Problem) -> tuple[Floats, Flags]:
    """The lower and upper bounds, and which parameters are searched and not concentrated out."""
    free = problem.parameters.free
    drawn = not problem.utility.agents.nodes.shape[1]
    bounds = np.tile([[-np.inf], [np.inf]], len(free))
    searched = np.array([_needs_search(problem, entry) for entry in free])
    given = problem.parameters.place_bounds(settings.bounds)
    for k, entry in enumerate(free):
        if entry.block == "rho" or (drawn and entry.is_deviation):
            bounds[:, k] = 0, LARGEST_RHO if entry.block == "rho" else np.inf
        if k in given:
            bounds[:, k], searched[k] = given[k], searched[k] or np.isfinite(given[k]).any()
        if entry.block == "rho":
            bounds[1, k] = min(bounds[1, k], 1 - 1e-6)
        # On a symmetric grid every derivative vanishes at zero, and no search could leave it.
        if entry.is_deviation and settings.integration in LEVELS and bounds[0, k] == 0:
            bounds[0, k] = min(1e-4 * typical_scale(problem, entry), bounds[1, k] / 2)
    return bounds, searched


def make_start(moments: Moments, bounds: Floats) -> Floats:
    """The user's values. Otherwise tastes spread utility by about a half, and ``beta`` is plain logit's."""
    problem = moments.problem
    log_odds = np.log(problem.shares / (1 - problem.products.totals(problem.shares))[problem.products.market])
    beta = two_stage(problem.regressors.matrix, moments.instruments[0], log_odds)
    theta = place_start(problem, beta, moments.settings.start, bounds)
    return _raise_elasticity(moments, theta, bounds) if problem.model.log_costs else theta


def two_stage(terms: Floats, instruments: Floats, outcome: Floats) -> Floats:
    basis = np.linalg.qr(instruments)[0]
    return least_squares(basis.T @ terms, basis.T @ outcome)


def place_start(problem: Problem, beta: Floats, start: Mapping[str, float], bounds: Floats) -> Floats:
    """``beta`` and the default tastes, overridden by ``start``."""
    parameters = problem.parameters
    theta = np.zeros(len(parameters.free))
    for k, entry in enumerate(parameters.free):
        if entry.block == "mu":
            theta[k] = -np.log(_size(problem.utility.random.matrix[:, entry.position[0]]))
        elif entry.is_deviation or entry.block == "rho":
            theta[k] = 0.5 if entry.block == "rho" else typical_scale(problem, entry)
        elif entry.block == "pi" and not parameters.at(np.ones(len(theta))).sigma[entry.position[0]].any():
            theta[k] = typical_scale(problem, entry)  # at zero, with nothing else random, it would only mimic beta
    theta[parameters.is_linear] = beta
    if problem.supply is not None and not problem.supply.linear_slopes.any():
        _start_downward(problem, theta)
    for name, value in start.items():
        position = locate(name, parameters.names, "start", "a parameter of this model")
        if parameters.is_free[position]:
            k = parameters.is_free[:position].sum()
            low = 0 if parameters.free[k].is_deviation and 0 < bounds[0, k] < 1e-3 * theta[k] else bounds[0, k]
            if not low <= value <= bounds[1, k]:
                raise InputError(
                    f"start puts {name} at {value:g}, outside its bounds of {low:g} and {bounds[1, k]:g}. "
                    "Change one or the other."
                )
            theta[k] = value
    return np.clip(theta, *bounds)


def _raise_elasticity(moments: Moments, theta: Floats, bounds: Floats) -> Floats:
    """Double the price coefficients that the user did not start, until nearly all costs have a logarithm."""
    problem = moments.problem
    supply = moments.problem.supply
    assert supply is not None
    factors = np.ones(len(theta))
    shifts = np.zeros(len(theta))
    for k, entry in enumerate(problem.parameters.free):
        slopes = {"beta": supply.linear_slopes, "pi": supply.random_slopes, "mu": supply.random_slopes}.get(entry.block)
        if (
            slopes is None
            or not slopes[:, entry.position[0]].any()
            or find(entry.name, list(moments.settings.start)) is not None
        ):
            continue
        if entry.block == "mu":
            shifts[k] = np.log(2)
        elif entry.block == "beta" or not problem.utility.lognormal[entry.position[0]]:
            factors[k] = 2
    for _ in range(6 * bool(shifts.any() or (factors > 1).any())):
        if np.mean(moments.engine.solve(theta).values[1] >= supply.prices) <= 0.01 * (
            (problem.model.cost_bounds[0] or 0) > 0
        ):
            break
        theta = np.clip(theta * factors + shifts, *bounds)
    return theta


def random_start(problem: Problem, start: Floats, bounds: Floats, rng: np.random.Generator) -> Floats:
    """A random start: typically within a factor of two of this one, and moved by about half a unit of utility."""
    theta = start * rng.lognormal(0, 0.7, len(start))
    for k, entry in enumerate(problem.parameters.free):
        if entry.block == "rho":
            theta[k] = rng.uniform(max(bounds[0, k], min(0, bounds[1, k] - 1)), bounds[1, k])
        elif entry.block == "mu":
            theta[k] = start[k] + rng.normal(0, 0.7)
        elif entry.block in ("sigma", "pi"):
            theta[k] += rng.normal(0, typical_scale(problem, entry))
    theta = np.where(theta < bounds[0], 2 * bounds[0] - theta, theta)
    return np.clip(theta, *bounds)


def check_start(problem: Problem, point: StructuralErrors) -> None:
    products = problem.products
    for row in np.flatnonzero(~point.outcome.matched)[:1]:
        what = "Shares could not be inverted" + (", or margins found," if problem.supply else "")
        raise InputError(
            f"{what} at the start in market {problem.market_ids.tolist()[products.market[row]]!r}. Start from smaller "
            "tastes" + (" and a negative price coefficient." if problem.supply else ".")
        )
    if problem.supply is not None:
        products.table.refuse(
            products.to_input_order(np.isnan(point.errors[1])),
            "marginal cost",
            "At the start it has no logarithm. Give cost_bounds=(0.001, None), or start from more elastic demand.",
            products.to_input_order(problem.supply.prices - point.outcome.values[1]),
        )
    for number in np.flatnonzero(~np.isfinite(point.predicted))[:1]:
        raise InputError(
            f"The micro moment {problem.micro.moments[number].name!r} is {point.predicted[number]} at the start. "
            "Check its expression, or start elsewhere."
        )


def _start_downward(problem: Problem, theta: Floats) -> None:
    """If prices enter only through demographics, a start of zero would leave margins undefined."""
    assert problem.supply is not None
    for k, entry in enumerate(problem.parameters.free):
        if entry.block == "pi" and not problem.utility.lognormal[entry.position[0]]:
            slope = problem.supply.random_slopes[:, entry.position[0]].mean()
            level = problem.utility.agents.demographics[:, entry.position[1]].mean()
            theta[k] = -np.sign(slope * level) * 8 * typical_scale(problem, entry)


def _needs_search(problem: Problem, entry: Parameter) -> bool:
    """Whether a parameter enters other than linearly. A price coefficient does, through the margins."""
    if entry.block == "beta":
        return problem.supply is not None and bool(problem.supply.linear_slopes[:, entry.position[0]].any())
    return entry.block != "gamma"


def _size(column: Floats) -> float:
    return float(np.sqrt(np.mean(column**2)))


def typical_scale(problem: Problem, entry: Parameter) -> float:
    """The value of an entry of ``sigma`` or ``pi`` that moves utility, or a taste's logarithm, by about a half."""
    utility = problem.utility
    term, other = entry.position
    size = 1.0 if utility.lognormal[term] else _size(utility.random.matrix[:, term])
    return 0.5 / size / (_size(utility.agents.demographics[:, other]) if entry.block == "pi" else 1.0)
