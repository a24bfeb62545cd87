"""The search for a likelihood's maximum, by the nested fixed point or as MPEC."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pcdemand.errors import InputError
from pcdemand.estimators.likelihood.error_density import ErrorDensity
from pcdemand.estimators.likelihood.settings import LikelihoodSettings
from pcdemand.estimators.logit_common.search_space import deviation_scales, deviations_near_zero, random_start
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Floats
from pcdemand.solvers.mpec import solve_jointly
from pcdemand.solvers.nested_fixed_point import Reduced, SolveUnknowns, eliminate, solve_nested
from pcdemand.solvers.program import Program, default_solver, unbounded


class Likelihood(NamedTuple):
    """The program's objective is minus the log likelihood, but for a term in the data alone."""

    program: Program
    density: ErrorDensity  #: one of its terms, which also knows where each variable is
    solve_unknowns: SolveUnknowns
    complete_start: Callable[[Floats], Floats | None]  #: all the variables, from a start for ``theta``


class Maximum(NamedTuple):
    """Where the best search ended. ``standard_errors.covariance_at`` says whether that is a maximum."""

    at: Reduced
    bounds: Floats  #: of every parameter
    summary_rows: dict[str, str]


def maximise(
    settings: LikelihoodSettings, problem: Problem, likelihood: Likelihood, theta: Floats, bounds: Floats
) -> Maximum:
    """The best result from ``theta`` and any random starts. ``bounds`` are those of ``theta``."""
    program, density, solve_unknowns, complete_start = likelihood
    first = eliminate(program, complete_start(theta))
    if first is None:
        raise InputError(
            "The likelihood cannot be computed at the start, since shares or values could not be solved for there. "
            "Start from smaller tastes, and check that the shares and prices are in the right units."
        )
    all_bounds = np.hstack([bounds, unbounded(density.n_parameters - len(theta))])
    all_bounds[0, density.diagonal] = 1e-6 * first.x[density.diagonal]
    solver = "newton" if settings.form == "nested" else default_solver()
    evaluations = 0

    def search_once(start: Reduced) -> Reduced:
        nonlocal evaluations
        if settings.form == "nested":
            end, spent = solve_nested(program, solve_unknowns, start, all_bounds)
        else:
            curvatures = np.sqrt(np.abs(np.diag(start.hessian)))
            units = 1 / np.where(curvatures > 0, curvatures, 1)
            x, spent = solve_jointly(program, start.x, all_bounds, units, solver)
            end = eliminate(program, solve_unknowns(x)) or start
        evaluations += spent
        return end

    def search(start: Reduced) -> Reduced:
        """A deviation that ends near zero is tried again from further out, as in GMM."""
        end = search_once(start)
        estimate = end.x[: len(theta)]
        stuck = deviations_near_zero(problem, estimate, bounds)
        if not stuck.any():
            return end
        further_out = np.clip(np.where(stuck, 2 * deviation_scales(problem), estimate), *bounds)
        restart = eliminate(program, complete_start(further_out))
        return end if restart is None else min(end, search_once(restart), key=lambda result: result.value)

    rng = np.random.default_rng([settings.seed, 2])
    results = [search(first)]
    for _ in range(settings.starts - 1):
        if start := eliminate(program, complete_start(random_start(problem, theta, bounds, rng))):
            results.append(search(start))
    best = min(results, key=lambda result: result.value)
    rows = {"Search": f"{evaluations} evaluations by {solver}, in the {settings.form} form"}
    if settings.starts > 1:
        n_agreeing = sum(result.value < best.value + 1e-5 for result in results)
        rows["Starts"] = f"{n_agreeing} of {settings.starts} reached this maximum"
    return Maximum(best, all_bounds, rows)
