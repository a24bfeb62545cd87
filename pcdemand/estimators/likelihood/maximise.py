"""The search for a likelihood's maximum, in either form."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pcdemand.errors import InputError
from pcdemand.estimators.gmm.sigma_near_zero import TINY, deviation_units
from pcdemand.estimators.gmm.starting_values import random_start
from pcdemand.estimators.likelihood.error_density import ErrorDensity
from pcdemand.estimators.likelihood.settings import LikelihoodSettings
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Floats
from pcdemand.solvers.mpec import solve_jointly
from pcdemand.solvers.nested_fixed_point import Reduced, Settle, eliminate, solve_nested
from pcdemand.solvers.program import Program, default_solver


class Likelihood(NamedTuple):
    """The program's objective is minus the log likelihood, but for a term in the data alone."""

    program: Program
    normal: ErrorDensity
    settle: Settle
    begin: Callable[[Floats], Floats | None]  #: all the variables, from a start for ``theta``


class Maximum(NamedTuple):
    at: Reduced
    bounds: Floats  #: of every parameter
    facts: dict[str, str]


def maximise(
    settings: LikelihoodSettings, problem: Problem, likelihood: Likelihood, theta: Floats, bounds: Floats
) -> Maximum:
    program, normal, settle, begin = likelihood
    if (first := eliminate(program, begin(theta))) is None:
        raise InputError(
            "The likelihood cannot be computed at the start, since shares or values could not be solved for there. "
            "Start from smaller tastes, and check that the shares and prices are in the right units."
        )
    limits = np.hstack([bounds, np.tile([[-np.inf], [np.inf]], normal.size - len(theta))])
    limits[0, normal.diagonal] = 1e-6 * first.x[normal.diagonal]
    solver = "newton" if settings.form == "nested" else default_solver()
    evaluations = 0

    def climb(at: Reduced) -> Reduced:
        nonlocal evaluations
        if settings.form == "nested":
            found, spent = solve_nested(program, settle, at, limits)
        else:
            sizes = np.sqrt(np.abs(np.diag(at.hessian)))
            x, spent = solve_jointly(program, at.x, limits, 1 / np.where(sizes > 0, sizes, 1), solver)
            found = eliminate(program, settle(x)) or at
        evaluations += spent
        return found

    def search(at: Reduced) -> Reduced:
        """A deviation that ends near zero is tried again from further out, as in GMM."""
        found = climb(at)
        units = deviation_units(problem)
        ended = found.x[: len(theta)]
        tiny = (bounds[0] >= 0) & (ended < TINY * units) & (units > 0)
        again = eliminate(program, begin(np.clip(np.where(tiny, 2 * units, ended), *bounds))) if tiny.any() else None
        return found if again is None else min(found, climb(again), key=lambda end: end.value)

    rng = np.random.default_rng([settings.seed, 2])
    results = [search(first)]
    for _ in range(settings.starts - 1):
        if other := eliminate(program, begin(random_start(problem, theta, bounds, rng))):
            results.append(search(other))
    best = min(results, key=lambda end: end.value)
    facts = {"Search": f"{evaluations} evaluations by {solver}, in the {settings.form} form"}
    if settings.starts > 1:
        reached = sum(end.value < best.value + 1e-5 for end in results)
        facts["Starts"] = f"{reached} of {settings.starts} reached this maximum"
    return Maximum(best, limits, facts)
