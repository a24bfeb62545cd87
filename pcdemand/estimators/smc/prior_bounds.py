"""The bounds between which the prior is flat: the user's, and elsewhere defaults that are scaled to the data.

The manual and the warnings call them the box.
"""

from typing import NamedTuple

import numpy as np

from pcdemand.engines.pure.exact.all_markets import Inversions
from pcdemand.engines.pure.sensitivity.quadrature_engine import QuadratureEngine
from pcdemand.errors import InputError
from pcdemand.estimators.smc.local_engines import LocalEngine
from pcdemand.model.distributions import DISTRIBUTIONS, shock_deviation
from pcdemand.model.parameters import Bounds, Parameter
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Flags, Floats, Integers

TASTE_REACH = 3.0  # the largest standard deviation of utility that one taste may cause, in units of utility
LOG_REACH = 3.0  # the largest that anything may cause in the logarithm of a lognormal taste
BETA_REACH = 4.0  # how far beta may stray from its trial estimates, in standard deviations of utility
NARROW = 0.25  # units of utility; bounds on a beta that leave it less room are narrow
TRIALS = 16  # points at which the shares are inverted, to place the bounds on beta
ROUGH_TRIALS = 3  # of those, under quadrature
ASINH_SCALE = 0.05  # of a taste's default upper bound
PILED = 0.04  # of the particles, within half their standard deviation of a bound
TASTE_STEP = 0.02  # of a taste's default range


class PriorBounds(NamedTuple):
    """Arrays have an entry for each free parameter."""

    lower: Floats
    upper: Floats
    asinh_scales: Floats  #: for each taste parameter, a size below which it is as good as zero
    utility_unit: float  #: a typical difference in utility
    narrow: Flags  #: the entries of ``beta`` that the user has all but fixed

    @property
    def middle(self) -> Floats:
        return (self.lower + self.upper) / 2

    def contains(self, theta: Floats) -> Flags:
        """Whether each row of ``theta`` is within the bounds."""
        return np.asarray(((theta >= self.lower) & (theta <= self.upper)).all(axis=1))

    def is_piled(self, particles: Floats) -> Flags:
        """Whether the particles press on each lower bound, in the first row, and on each upper, in the second."""
        distances = np.abs(particles - np.array([self.lower, self.upper])[:, None])
        near = distances <= particles.std(axis=0) / 2
        return np.asarray(near.sum(axis=1) >= max(PILED * len(particles), 2))


class TwoStageLeastSquares:
    """The regression of mean utilities on the free linear terms, as a function of the mean utilities.

    It treats a zero share's bound as if it were the value, so it is only a cheap guess at ``beta``.
    """

    def __init__(self, problem: Problem) -> None:
        linear = problem.utility.linear.matrix
        fitted = problem.project_on_instruments(problem.regressors.matrix)
        norms = np.linalg.norm(fitted, axis=0)
        fixed_beta = np.nan_to_num(problem.parameters.values[: linear.shape[1]])
        self.weights = np.linalg.pinv(fitted / norms).T / norms  #: (rows, free linear terms)
        self.fixed_utility = linear @ fixed_beta  #: by row, the part of ``X beta`` whose coefficients are fixed
        self._shift = self.fixed_utility @ self.weights

    def __call__(self, delta: Floats) -> Floats:
        return delta @ self.weights - self._shift


def default_bounds(engine: LocalEngine, user_bounds: Bounds, rng: np.random.Generator) -> PriorBounds:
    """Set the nonlinear bounds, invert at a few points between them, and let that place the linear ones."""
    problem = engine.problem
    free = problem.parameters.free
    is_linear = problem.parameters.is_linear
    unit = _utility_unit(problem)
    lower, upper = np.array([_taste_range(problem, entry, unit) for entry in free]).T
    # A lognormal taste's parameters are logarithms already, so their coordinates are left nearly linear.
    in_logs = [entry.block != "beta" and problem.utility.tastes[entry.position[0]] == "lognormal" for entry in free]
    asinh_scales = np.where(in_logs, upper - lower, ASINH_SCALE * upper)
    lower, upper = _apply_user_bounds(problem, lower, upper, user_bounds, ~is_linear)

    delta = _trial_inversions(engine, lower, upper, rng)
    two_stage = TwoStageLeastSquares(problem)
    betas = two_stage(delta)
    delta_deviation = (delta - two_stage.fixed_utility).std(axis=1).max()
    # The most that each estimate can change when delta changes by a root mean square of 1.
    beta_per_utility = np.sqrt(len(problem.shares)) * np.linalg.norm(two_stage.weights, axis=0)
    reach = BETA_REACH * (delta_deviation + unit) * beta_per_utility
    lower[is_linear] = betas.min(axis=0) - reach
    upper[is_linear] = betas.max(axis=0) + reach
    lower, upper = _apply_user_bounds(problem, lower, upper, user_bounds, is_linear)

    narrow = is_linear.copy()
    narrow[is_linear] = (upper - lower)[is_linear] < NARROW * unit * beta_per_utility
    return PriorBounds(
        lower=lower,
        upper=upper,
        asinh_scales=np.where(narrow, upper - lower, asinh_scales),
        utility_unit=unit,
        narrow=narrow,
    )


def taste_steps(problem: Problem) -> Floats:
    """Changes in the tastes that are small beside utility but stand clear of simulation noise. Zero for ``beta``."""
    unit = _utility_unit(problem)
    return TASTE_STEP * np.ptp([_taste_range(problem, entry, unit) for entry in problem.parameters.free], axis=1)


def _trial_inversions(engine: LocalEngine, lower: Floats, upper: Floats, rng: np.random.Generator) -> Floats:
    """``delta`` at those of ``TRIALS`` random points where every market can be inverted."""
    theta = rng.uniform(lower, upper, size=(TRIALS, len(lower)))
    solution = engine.empty_solution(TRIALS)
    seeds = rng.integers(2**63, size=solution.solved.shape)
    if isinstance(engine, QuadratureEngine):
        _invert_roughly(engine, theta, seeds, solution)
    else:
        engine.invert(theta, seeds, solution)
    solved = solution.solved.all(axis=1)
    if not solved.any():
        market = engine.problem.market_ids.tolist()[int(solution.solved.sum(axis=0).argmin())]
        raise InputError(
            f"Shares could not be inverted at any of {TRIALS} points within the bounds, most often in market "
            f"{market!r}. Utilities are probably overflowing: narrow the bounds, or rescale the random terms."
        )
    return solution.delta[solved]


def _invert_roughly(engine: QuadratureEngine, theta: Floats, seeds: Integers, solution: Inversions) -> None:
    """Quadrature is slow at extreme tastes. So use the fewest nodes, and stop once a few points have been inverted."""
    rough = engine.with_nodes(2)
    for trial in np.eye(len(theta), dtype=bool):
        rough.invert(theta, seeds, solution, trial[:, None])
        if solution.solved.all(axis=1).sum() >= ROUGH_TRIALS:
            return


def _column_scale(values: Floats) -> float:
    """A column's standard deviation, or its size if it is constant, or 1 if it is zero."""
    scale = values.std() if np.ptp(values) > 0 else abs(values[0])
    return float(scale) or 1.0


def _utility_unit(problem: Problem) -> float:
    """A typical difference in utility, from whatever sets the scale: the shock, or the fixed coefficients."""
    utility = problem.utility
    sizes = [2 * shock_deviation(utility.shock)]
    for entry, value in zip(problem.parameters.entries, problem.parameters.values, strict=True):
        k = entry.position[0]
        if np.isnan(value):  # it is free
            continue
        if entry.block == "mu":
            coefficient = np.exp(value)
        elif entry.block == "beta" or utility.tastes[k] != "lognormal":
            coefficient = abs(value) * _consumer_deviation(problem, entry)
        else:  # it acts on a logarithm, and so sets no scale
            continue
        design = utility.linear if entry.block == "beta" else utility.random
        sizes.append(coefficient * np.sqrt(np.mean(design.matrix[:, k] ** 2)))
    return float(max(sizes))


def _consumer_deviation(problem: Problem, entry: Parameter) -> float:
    """The standard deviation over consumers of what a parameter multiplies, or 1 if that is the same for all."""
    utility = problem.utility
    if entry.block == "sigma":
        return DISTRIBUTIONS[utility.tastes[entry.position[1]]].deviation
    if entry.block == "spread":
        largest = np.abs(utility.agents.demographics[:, entry.position[1]]).max()
        return float(DISTRIBUTIONS[utility.tastes[entry.position[0]]].deviation * largest)
    if entry.block == "pi":
        return _column_scale(utility.agents.demographics[:, entry.position[1]])
    return 1.0


def _taste_range(problem: Problem, entry: Parameter, unit: float) -> tuple[float, float]:
    """A nonlinear parameter's default bounds, given the unit of utility. Both are zero for ``beta``."""
    if entry.block == "beta":
        return 0.0, 0.0
    k = entry.position[0]
    typical = unit / _column_scale(problem.utility.random.matrix[:, k])  # a taste that matters by one unit
    if entry.block == "mu":
        shift = _largest_mean_shift(problem, k)
        return np.log(typical) - 2 * LOG_REACH - shift, np.log(typical) + LOG_REACH + shift
    largest_deviation = LOG_REACH if problem.utility.tastes[k] == "lognormal" else TASTE_REACH * typical
    upper = largest_deviation / _consumer_deviation(problem, entry)
    lower = 0.0 if entry.is_deviation else -upper
    return lower, upper


def _largest_mean_shift(problem: Problem, k: int) -> float:
    """How far demographics whose mean is not zero can shift the logarithm of taste ``k``, which ``mu`` must undo."""
    shifts = []
    for entry in problem.parameters.entries:
        if entry.block == "pi" and entry.position[0] == k:
            mean = problem.utility.agents.demographics[:, entry.position[1]].mean()
            shifts.append(LOG_REACH * abs(mean) / _consumer_deviation(problem, entry))
    return sum(shifts)


def _apply_user_bounds(
    problem: Problem, lower: Floats, upper: Floats, user_bounds: Bounds, which: Flags
) -> tuple[Floats, Floats]:
    """Replace the defaults of some parameters. An open side keeps its default, moved if the other side passes it."""
    lower = lower.copy()
    upper = upper.copy()
    for k, (low, high) in problem.parameters.place_bounds(user_bounds).items():
        if not which[k]:
            continue
        width = upper[k] - lower[k]
        if low > -np.inf:
            lower[k] = low
        elif lower[k] >= high:
            lower[k] = high - width
        if high < np.inf:
            upper[k] = high
        elif upper[k] <= low:
            upper[k] = low + width
    return lower, upper
