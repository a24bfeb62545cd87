"""The bounds on ``theta``, where a search starts, and which parameters it has to cover.

``bounds`` is always a (2, parameters) array of lower and upper ends. A *deviation* is a diagonal entry of ``sigma``.
"""

from collections.abc import Mapping

import numpy as np

from pcdemand.errors import InputError
from pcdemand.model.formulas import locate
from pcdemand.model.integration import LEVELS
from pcdemand.model.parameters import Bounds, Parameter
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Flags, Floats
from pcdemand.solvers.program import unbounded
from pcdemand.solvers.trust_region import least_squares

LARGEST_RHO = 0.99
NEAR_ZERO = 0.05  # a deviation below this part of its typical scale may be stuck at zero


def make_bounds(problem: Problem, given: Bounds, integration: str) -> tuple[Floats, Flags]:
    """The bounds, and which parameters are searched over. The others are linear, and are concentrated out.

    By default ``rho`` lies in [0, 0.99]. A deviation is not negative if we draw the tastes, whose symmetry makes its
    sign arbitrary; with the agents' own nodes the sign matters.
    """
    free = problem.parameters.free
    tastes_are_drawn = not problem.utility.agents.nodes.shape[1]
    bounds = unbounded(len(free))
    searched = np.array([_is_nonlinear(problem, entry) for entry in free])
    placed = problem.parameters.place_bounds(given)
    for k, entry in enumerate(free):
        if k in placed:
            bounds[:, k] = placed[k]
            searched[k] |= np.isfinite(placed[k]).any()  # linear GMM knows no bounds
        elif entry.block == "rho":
            bounds[:, k] = 0, LARGEST_RHO
        elif entry.is_deviation and tastes_are_drawn:
            bounds[0, k] = 0
        if entry.block == "rho":
            bounds[1, k] = min(bounds[1, k], 1 - 1e-6)  # utilities are divided by 1 - rho
        # On a symmetric grid every derivative vanishes at zero, and no search could leave it.
        if entry.is_deviation and integration in LEVELS and bounds[0, k] == 0:
            bounds[0, k] = min(1e-4 * typical_scale(problem, entry), bounds[1, k] / 2)
    return bounds, searched


def _is_nonlinear(problem: Problem, entry: Parameter) -> bool:
    """Whether a parameter enters the errors other than linearly. A price coefficient does, through the margins."""
    if entry.block == "beta":
        return problem.supply is not None and bool(problem.supply.linear_slopes[:, entry.position[0]].any())
    return entry.block != "gamma"


def two_stage_least_squares(terms: Floats, instruments: Floats, outcome: Floats) -> Floats:
    """The coefficients of ``outcome`` on ``terms``, which give a start for ``beta``."""
    basis = np.linalg.qr(instruments)[0]
    return least_squares(basis.T @ terms, basis.T @ outcome)


def place_start(problem: Problem, beta: Floats, start: Mapping[str, float], bounds: Floats) -> Floats:
    """A starting ``theta``: this ``beta`` and default tastes, except where the user's ``start`` names a value."""
    parameters = problem.parameters
    theta = np.array([_default_start(problem, entry) for entry in parameters.free])
    theta[parameters.is_linear] = beta
    if problem.supply is not None and not problem.supply.linear_slopes.any():
        _start_downward_sloping(problem, theta)
    for name, value in start.items():
        position = locate(name, parameters.names, "start", "a parameter of this model")
        if not parameters.is_free[position]:
            continue
        k = parameters.is_free[:position].sum()
        lower, upper = bounds[:, k]
        if parameters.free[k].is_deviation and 0 < lower < 1e-3 * theta[k]:
            lower = 0  # make_bounds raised it for a grid, and the user need not know
        if not lower <= value <= upper:
            raise InputError(
                f"start puts {name} at {value:g}, outside its bounds of {lower:g} and {upper:g}. "
                "Change one or the other."
            )
        theta[k] = value
    return np.clip(theta, *bounds)


def _default_start(problem: Problem, entry: Parameter) -> float:
    """Each random term starts by giving utility a standard deviation of about a half, and ``rho`` starts at a half."""
    if entry.block == "rho":
        return 0.5
    if entry.block == "mu":
        return -np.log(_root_mean_square(problem.utility.random.matrix[:, entry.position[0]]))
    if entry.is_deviation:
        return typical_scale(problem, entry)
    if entry.block == "pi":
        sigma = problem.parameters.at(np.ones(len(problem.parameters.free))).sigma
        if not sigma[entry.position[0]].any():
            return typical_scale(problem, entry)  # at zero, with nothing else random, it would only mimic beta
    return 0.0


def _start_downward_sloping(problem: Problem, theta: Floats) -> None:
    """If prices enter only through demographics, a start of zero would leave margins undefined."""
    assert problem.supply is not None
    for k, entry in enumerate(problem.parameters.free):
        if entry.block == "pi" and not problem.utility.lognormal[entry.position[0]]:
            slope = problem.supply.random_slopes[:, entry.position[0]].mean()
            level = problem.utility.agents.demographics[:, entry.position[1]].mean()
            theta[k] = -np.sign(slope * level) * 8 * typical_scale(problem, entry)


def random_start(problem: Problem, start: Floats, bounds: Floats, rng: np.random.Generator) -> Floats:
    """Another start: typically within a factor of two of this one, and moved by about half a unit of utility."""
    lower, upper = bounds
    theta = start * rng.lognormal(0, 0.7, len(start))
    for k, entry in enumerate(problem.parameters.free):
        if entry.block == "rho":
            theta[k] = rng.uniform(max(lower[k], min(0, upper[k] - 1)), upper[k])
        elif entry.block == "mu":
            theta[k] = start[k] + rng.normal(0, 0.7)
        elif entry.block in ("sigma", "pi"):
            theta[k] += rng.normal(0, typical_scale(problem, entry))
    reflected = np.where(theta < lower, 2 * lower - theta, theta)
    return np.clip(reflected, lower, upper)


def typical_scale(problem: Problem, entry: Parameter) -> float:
    """The value of an entry of ``sigma`` or ``pi`` that moves utility, or a taste's logarithm, by about a half."""
    utility = problem.utility
    term, column = entry.position
    scale = 0.5
    if not utility.lognormal[term]:
        scale /= _root_mean_square(utility.random.matrix[:, term])
    if entry.block == "pi":
        scale /= _root_mean_square(utility.agents.demographics[:, column])
    return scale


def deviation_scales(problem: Problem) -> Floats:
    """Each deviation's typical scale, and zero for the other parameters."""
    return np.array([typical_scale(problem, entry) if entry.is_deviation else 0.0 for entry in problem.parameters.free])


def deviations_near_zero(problem: Problem, theta: Floats, bounds: Floats) -> Flags:
    """Which parameters are deviations that may not be negative, and are nearly zero.

    Shares depend on a deviation through its square, so near zero its derivative is only the error in the mean of the
    draws. That noise can hold a search at zero, or stop it just short.
    """
    scales = deviation_scales(problem)
    return (scales > 0) & (bounds[0] >= 0) & (theta < NEAR_ZERO * scales)


def _root_mean_square(column: Floats) -> float:
    return float(np.sqrt(np.mean(column**2)))
