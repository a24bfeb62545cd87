"""Solving a program by the nested fixed point: Newton's method in the parameters, with the constraints always met."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pcdemand.runtime.arrays import Floats
from pcdemand.solvers.program import Term
from pcdemand.solvers.trust_region import active_bounds, resize, step_towards_bounds, step_within

EVALUATIONS = 200
MET = 1e-11  # constraints this near zero get one more step, which leaves little but rounding

#: Gives the same parameters with unknowns that meet the constraints, or None. It starts from the given unknowns.
Settle = Callable[[Floats], Floats | None]


class Reduced(NamedTuple):
    """The objective as a function of the parameters alone."""

    x: Floats
    value: float
    gradient: Floats
    hessian: Floats
    tangents: Floats  #: the derivatives of ``x``


def _factorise(matrix: sparse.csr_array) -> Any:
    try:
        return splu(sparse.csc_array(matrix)) if np.isfinite(matrix.data).all() else None
    except RuntimeError:  # it is singular
        return None


def eliminate(program: Term, x: Floats | None, curved: bool = True) -> Reduced | None:
    """By the implicit function theorem, where the constraints are met. The Hessian is zero unless ``curved``."""
    if x is None:
        return None
    jacobian = program.jacobian(x)
    size = len(x) + 1 - jacobian.shape[0]
    if (factors := _factorise(jacobian[1:, size:])) is None:
        return None
    tangents = np.vstack([np.eye(size), -factors.solve(jacobian[1:, :size].toarray())])
    gradient = jacobian[[0]].toarray()[0]
    hessian = np.zeros((size, size))
    if curved:
        hessian = tangents.T @ (program.hessian(x, np.append(1.0, -factors.solve(gradient[size:], "T"))) @ tangents)
    reduced = Reduced(x, float(program.values(x)[0]), gradient @ tangents, (hessian + hessian.T) / 2, tangents)
    return reduced if all(np.isfinite(field).all() for field in reduced) else None


def find_root(term: Term, x: Floats | None, unknowns: slice, rows: slice) -> Floats | None:
    """Move some unknowns until as many rows vanish, shortening each Newton step until their error falls.

    A Jacobian is kept for as long as it cuts the error to a fifth, since it costs many evaluations.
    """
    if x is None:
        return None
    errors = term.values(x)[rows]
    factors = None
    step = np.zeros(len(x))
    for _ in range(100):
        kept = factors is not None
        if (factors := factors or _factorise(term.jacobian(x)[rows, unknowns])) is None:
            return None
        step[unknowns], size = factors.solve(errors), np.abs(errors).sum()
        if np.abs(errors).max() < MET:
            return x - step
        for length in 0.25 ** np.arange(1 if kept else 10):
            trial = term.values(x - length * step)[rows]
            if np.abs(trial).sum() < size:
                x = x - length * step
                errors = trial
                break
        else:
            if not kept:
                return None
        factors = factors if np.abs(errors).sum() < size / 5 else None
    return None


def solve_nested(program: Term, settle: Settle, at: Reduced, bounds: Floats) -> tuple[Reduced, int]:
    """A trust-region search for an objective whose curvature is about the parameters' precision, as a log
    likelihood's is. It gives the best point and the evaluations spent."""
    size = len(at.gradient)
    scale = np.zeros(size)
    radius = np.sqrt(len(at.x)) / 4
    crossed = np.zeros(size, bool)
    for evaluations in range(1, EVALUATIONS):
        theta = at.x[:size]
        scale = np.maximum(scale, np.sqrt(np.abs(np.diag(at.hessian))))
        free = ~active_bounds(theta, at.gradient, bounds) & (scale > 0)
        step = np.zeros(size)
        gradient = at.gradient[free] / scale[free]
        hessian = (at.hessian / np.outer(*[scale + ~free] * 2))[free][:, free]
        if np.abs(gradient).max(initial=0) < 1e-8 or radius < 1e-9:
            return at, evaluations
        step[free] = step_within(gradient, hessian, radius) / scale[free]
        trial, crossed = step_towards_bounds(theta, step, bounds, crossed)
        length = float(np.linalg.norm(step * scale))
        step = trial - theta
        expected = -float(step @ at.gradient + step @ at.hessian @ step / 2)
        x = settle(np.append(trial, (at.x + at.tangents @ step)[size:]))
        fall = -np.inf if x is None else np.nan_to_num(at.value - program.values(x)[0], nan=-np.inf)
        # A change this small is lost in the rounding of the objective, so the model is trusted for a last step.
        last = 0 < expected < 1e-8 and abs(fall) < 1e-7 and length < 0.9 * radius and not crossed.any()
        ratio = 1.0 if last else fall / expected if expected > 0 else -1.0
        new = eliminate(program, x) if ratio > 1e-4 else None
        at = new or at
        radius = resize(radius, length, ratio if new else -1.0)
        if last:
            return at, evaluations + 1
    return at, EVALUATIONS
