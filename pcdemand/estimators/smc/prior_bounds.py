"""The box that the sampler explores: the user's bounds, and elsewhere defaults scaled to the data."""

from typing import NamedTuple

import numpy as np

from pcdemand.engines.pure.engine import PureEngine
from pcdemand.errors import InputError
from pcdemand.model.distributions import DISTRIBUTIONS, shock_deviation
from pcdemand.model.parameters import Bounds, Parameter
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Flags, Floats

TASTE_REACH = 3.0  # the most that one taste may spread utilities, in units of `_utility_unit`
LOG_REACH = 3.0  # the most that anything may spread the logarithm of a lognormal taste
SLOPE_REACH = 4.0  # how far beta may stray from its pilot estimates, in standard deviations of utility
NARROW = 0.25  # units of utility; bounds on a beta that leave it less room are narrow
PILOTS = 16
KNEE = 0.05  # of the default upper bound
PILED = 0.04  # of the particles, within half their standard deviation of a bound
STEP = 0.02  # of the default range


class PriorBounds(NamedTuple):
    lower: Floats
    upper: Floats
    knees: Floats  #: for each taste parameter, a size below which it is as good as zero
    unit: float  #: a typical difference in utility
    narrow: Flags  #: the entries of ``beta`` that the user has all but fixed

    def contains(self, theta: Floats) -> Flags:
        return np.asarray(((theta >= self.lower) & (theta <= self.upper)).all(axis=1))

    def is_piled(self, particles: Floats) -> Flags:
        """Whether the particles press on each lower bound, and on each upper."""
        near = np.abs(particles - np.array([self.lower, self.upper])[:, None]) <= particles.std(axis=0) / 2
        return np.asarray(near.sum(axis=1) >= max(PILED * len(particles), 2))


class TwoStageLeastSquares:
    """Two-stage least squares of mean utilities, bounds included: a cheap guess at ``beta`` that moves with them."""

    def __init__(self, problem: Problem) -> None:
        regressors = problem.regressors.matrix
        linear = problem.utility.linear.matrix
        fitted = problem.project_on_instruments(regressors)
        norms = np.linalg.norm(fitted, axis=0)
        self.weights = np.linalg.pinv(fitted / norms).T / norms  #: (rows, free linear terms)
        self.offset = linear @ np.nan_to_num(problem.parameters.values[: linear.shape[1]])
        self._shift = self.offset @ self.weights

    def __call__(self, delta: Floats) -> Floats:
        return delta @ self.weights - self._shift


def default_bounds(engine: PureEngine, bounds: Bounds, rng: np.random.Generator) -> PriorBounds:
    """Set the nonlinear bounds, invert at a few points between them, and let that place the linear ones."""
    problem = engine.problem
    projection = TwoStageLeastSquares(engine.problem)
    free = problem.parameters.free
    linear = problem.parameters.is_linear
    unit = _utility_unit(problem)
    lower, upper = np.array([_taste_range(problem, entry, unit) for entry in free]).T
    # A lognormal taste's parameters are logarithms already.
    in_logs = [entry.block != "beta" and problem.utility.tastes[entry.position[0]] == "lognormal" for entry in free]
    box = _override(
        problem,
        PriorBounds(lower, upper, np.where(in_logs, upper - lower, KNEE * upper), unit, linear),
        bounds,
        ~linear,
    )

    theta = rng.uniform(box.lower, box.upper, size=(PILOTS, len(linear)))
    pilot = engine.empty_solution(PILOTS)
    engine.invert(theta, rng.integers(2**63, size=pilot.solved.shape), pilot)
    solved = pilot.solved.all(axis=1)
    if not solved.any():
        market = problem.market_ids.tolist()[int(pilot.solved.sum(axis=0).argmin())]
        raise InputError(
            f"Shares could not be inverted at any of {PILOTS} points within the bounds, most often in market "
            f"{market!r}. Utilities are probably overflowing: narrow the bounds, or rescale the random terms."
        )
    slopes = projection(pilot.delta[solved])
    spread = (pilot.delta[solved] - projection.offset).std(axis=1).max()
    per_utility = np.sqrt(len(problem.shares)) * np.linalg.norm(projection.weights, axis=0)
    reach = SLOPE_REACH * (spread + unit) * per_utility
    box.lower[linear], box.upper[linear] = slopes.min(axis=0) - reach, slopes.max(axis=0) + reach
    box = _override(problem, box, bounds, linear)
    narrow = linear.copy()
    narrow[linear] = (box.upper - box.lower)[linear] < NARROW * unit * per_utility
    return box._replace(narrow=narrow, knees=np.where(narrow, box.upper - box.lower, box.knees))


def taste_steps(problem: Problem) -> Floats:
    """Changes in the tastes that are small beside utility but stand clear of simulation noise. Zero for ``beta``."""
    unit = _utility_unit(problem)
    return STEP * np.ptp([_taste_range(problem, entry, unit) for entry in problem.parameters.free], axis=1)


def _spread(values: Floats) -> float:
    """A column's standard deviation, or its size if it is constant."""
    return float(values.std() if np.ptp(values) > 0 else abs(values[0])) or 1.0


def _utility_unit(problem: Problem) -> float:
    """A typical difference in utility, from whatever sets the scale: the shock, or the fixed coefficients."""
    utility = problem.utility
    sizes = [2 * shock_deviation(utility.shock)]
    for entry, value in zip(problem.parameters.entries, problem.parameters.values, strict=True):
        k = entry.position[0]
        if not np.isnan(value) and (entry.block in ("beta", "mu") or utility.tastes[k] != "lognormal"):
            term = (utility.linear if entry.block == "beta" else utility.random).matrix[:, k]
            size = np.exp(value) if entry.block == "mu" else abs(value) * _shifter_spread(problem, entry)
            sizes.append(size * np.sqrt(np.mean(term**2)))
    return float(max(sizes))


def _shifter_spread(problem: Problem, entry: Parameter) -> float:
    """The spread over consumers of what a parameter multiplies."""
    if entry.block == "sigma":
        return DISTRIBUTIONS[problem.utility.tastes[entry.position[1]]].deviation
    if entry.block == "spread":
        largest = np.abs(problem.utility.agents.demographics[:, entry.position[1]]).max()
        return float(DISTRIBUTIONS[problem.utility.tastes[entry.position[0]]].deviation * largest)
    return _spread(problem.utility.agents.demographics[:, entry.position[1]]) if entry.block == "pi" else 1.0


def _taste_range(problem: Problem, entry: Parameter, unit: float) -> tuple[float, float]:
    if entry.block == "beta":
        return 0.0, 0.0
    k = entry.position[0]
    typical = unit / _spread(problem.utility.random.matrix[:, k])
    if entry.block == "mu":
        shifts = [
            LOG_REACH
            * abs(problem.utility.agents.demographics[:, other.position[1]].mean())
            / _shifter_spread(problem, other)
            for other in problem.parameters.entries
            if other.block == "pi" and other.position[0] == k
        ]
        return np.log(typical) - 2 * LOG_REACH - sum(shifts), np.log(typical) + LOG_REACH + sum(shifts)
    reach = (LOG_REACH if problem.utility.tastes[k] == "lognormal" else TASTE_REACH * typical) / _shifter_spread(
        problem, entry
    )
    return 0.0 if entry.is_deviation else -reach, reach


def _override(problem: Problem, box: PriorBounds, bounds: Bounds, which: Flags) -> PriorBounds:
    """Apply the user's bounds to some parameters. An open side keeps its default, moved if it has to be."""
    lower = box.lower.copy()
    upper = box.upper.copy()
    for k, (low, high) in problem.parameters.place_bounds(bounds).items():
        if which[k]:
            width = upper[k] - lower[k]
            lower[k] = low if low > -np.inf else lower[k] if lower[k] < high else high - width
            upper[k] = high if high < np.inf else upper[k] if upper[k] > low else low + width
    return box._replace(lower=lower, upper=upper)
