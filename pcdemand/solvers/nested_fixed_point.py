"""Solving a program by the nested fixed point: Newton's method in the parameters, with the constraints always met."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pcdemand.runtime.arrays import Floats
from pcdemand.solvers.program import Term
from pcdemand.solvers.trust_region import ACCEPTED, active_bounds, resize, step_towards_bounds, step_within

EVALUATIONS = 200
MET = 1e-11  # constraints this near zero get one more step, which leaves little but rounding

#: Gives the same parameters with unknowns that meet the constraints, or None. It starts from the given unknowns.
SolveUnknowns = Callable[[Floats], Floats | None]


class Reduced(NamedTuple):
    """The objective at a point that meets the constraints, as a function of the parameters alone."""

    x: Floats  #: all the variables
    value: float
    gradient: Floats
    hessian: Floats
    tangents: Floats  #: the derivatives of ``x`` in the parameters


def eliminate(program: Term, x: Floats | None, with_hessian: bool = True) -> Reduced | None:
    """Eliminate the unknowns by the implicit function theorem. None if ``x`` is, or if the derivatives do not exist.

    The reduced Hessian is that of the Lagrangian, along the tangents. It is left at zero unless ``with_hessian``.
    """
    if x is None:
        return None
    jacobian = program.jacobian(x)
    n_constraints = jacobian.shape[0] - 1
    n_parameters = len(x) - n_constraints
    factors = _factorise(jacobian[1:, n_parameters:])
    if factors is None:
        return None
    tangents = np.vstack([np.eye(n_parameters), -factors.solve(jacobian[1:, :n_parameters].toarray())])
    gradient = jacobian[[0]].toarray()[0]
    hessian = np.zeros((n_parameters, n_parameters))
    if with_hessian:
        multipliers = np.append(1.0, -factors.solve(gradient[n_parameters:], "T"))
        hessian = tangents.T @ (program.hessian(x, multipliers) @ tangents)
    reduced = Reduced(
        x=x,
        value=float(program.values(x)[0]),
        gradient=gradient @ tangents,
        hessian=(hessian + hessian.T) / 2,
        tangents=tangents,
    )
    return reduced if all(np.isfinite(field).all() for field in reduced) else None


def find_root(term: Term, x: Floats | None, unknowns: slice, rows: slice) -> Floats | None:
    """Move some unknowns until as many rows vanish, shortening each Newton step until their error falls.

    A Jacobian is reused for as long as it cuts the error to a fifth, since it costs many evaluations.
    """
    if x is None:
        return None
    errors = term.values(x)[rows]
    factors = None
    step = np.zeros(len(x))
    for _ in range(100):
        is_fresh = factors is None
        if is_fresh:
            factors = _factorise(term.jacobian(x)[rows, unknowns])
        if factors is None:
            return None
        step[unknowns] = factors.solve(errors)
        if np.abs(errors).max() < MET:
            return x - step

        last_error = np.abs(errors).sum()
        n_lengths = 10 if is_fresh else 1  # an old Jacobian's step is not worth shortening
        for length in 0.25 ** np.arange(n_lengths):
            trial_errors = term.values(x - length * step)[rows]
            if np.abs(trial_errors).sum() < last_error:
                x = x - length * step
                errors = trial_errors
                break
        else:
            if is_fresh:
                return None
        if not np.abs(errors).sum() < last_error / 5:
            factors = None
    return None


def solve_nested(program: Term, solve_unknowns: SolveUnknowns, at: Reduced, bounds: Floats) -> tuple[Reduced, int]:
    """A trust-region Newton search from ``at``. It gives the best point and the evaluations spent.

    The tolerances suit an objective whose curvature is about the parameters' precision, as a log likelihood's is.
    """
    n_parameters = len(at.gradient)
    scale = np.zeros(n_parameters)  # each parameter's step is measured in the largest curvature seen so far
    radius = np.sqrt(len(at.x)) / 4
    crossed = np.zeros(n_parameters, bool)
    for evaluations in range(1, EVALUATIONS):
        theta = at.x[:n_parameters]
        scale = np.maximum(scale, np.sqrt(np.abs(np.diag(at.hessian))))
        free = ~active_bounds(theta, at.gradient, bounds) & (scale > 0)
        gradient = at.gradient[free] / scale[free]
        hessian = at.hessian[np.ix_(free, free)] / np.outer(scale[free], scale[free])
        if np.abs(gradient).max(initial=0) < 1e-8 or radius < 1e-9:
            return at, evaluations

        proposal = np.zeros(n_parameters)
        proposal[free] = step_within(gradient, hessian, radius) / scale[free]
        length = float(np.linalg.norm(proposal * scale))
        trial, crossed = step_towards_bounds(theta, proposal, bounds, crossed)
        step = trial - theta
        expected = -float(step @ at.gradient + step @ at.hessian @ step / 2)
        extrapolated = (at.x + at.tangents @ step)[n_parameters:]
        x = solve_unknowns(np.append(trial, extrapolated))
        fall = -np.inf if x is None else np.nan_to_num(at.value - program.values(x)[0], nan=-np.inf)

        # A change this small is lost in the rounding of the objective, so the model is trusted for a last step.
        if 0 < expected < 1e-8 and abs(fall) < 1e-7 and length < 0.9 * radius and not crossed.any():
            return eliminate(program, x) or at, evaluations + 1
        ratio = fall / expected if expected > 0 else -1.0
        moved = eliminate(program, x) if ratio > ACCEPTED else None
        if moved is None:
            ratio = -1.0
        else:
            at = moved
        radius = resize(radius, length, ratio)
    return at, EVALUATIONS


def _factorise(matrix: sparse.csr_array) -> Any:
    """The sparse LU factors, or None if the matrix is singular or not finite."""
    if not np.isfinite(matrix.data).all():
        return None
    try:
        return splu(sparse.csc_array(matrix))
    except RuntimeError:
        return None
