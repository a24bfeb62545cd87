"""Solving a program for parameters and unknowns at once, by IPOPT or by SciPy's ``trust-constr``."""

import warnings
from typing import Any

import numpy as np
from scipy import optimize, sparse

from pcdemand.errors import InputError
from pcdemand.runtime.arrays import Floats
from pcdemand.solvers.program import Term, default_solver, unbounded

ITERATIONS = 500
TOLERANCE = 1e-9
NEAR = 1e-4  # units; a barrier method never quite reaches a bound, so this close it is taken to be there


class _Scaled:
    """A program in the variables that can move, each in its own unit. Solvers ask twice, so the last answers stay."""

    def __init__(self, program: Term, x: Floats, units: Floats) -> None:
        """A variable whose unit is zero stays as it is in ``x``."""
        self._program = program
        self._held = np.where(units > 0, 0.0, x)
        self._to_variables = sparse.csr_array(sparse.diags_array(units))[:, units > 0]
        self._last_values = b"", np.empty(0)  # the point's bytes, and the answer
        self._last_jacobian = b"", self._to_variables
        self.evaluations = 0

    def variables(self, z: Floats) -> Floats:
        """All the program's variables, in their own units."""
        return self._held + self._to_variables @ z

    def values(self, z: Floats) -> Floats:
        if self._last_values[0] != z.tobytes():
            self._last_values = z.tobytes(), self._program.values(self.variables(z))
            self.evaluations += 1
        return self._last_values[1]

    def jacobian(self, z: Floats) -> sparse.csr_array:
        if self._last_jacobian[0] != z.tobytes():
            self._last_jacobian = z.tobytes(), self._program.jacobian(self.variables(z)) @ self._to_variables
        return self._last_jacobian[1]

    def hessian(self, z: Floats, multipliers: Floats) -> sparse.csr_array:
        hessian = self._program.hessian(self.variables(z), multipliers)
        return sparse.csr_array(self._to_variables.T @ hessian @ self._to_variables)

    def pattern(self, order: int) -> sparse.csr_array:
        matrix = self._program.pattern(order) @ self._to_variables
        return matrix if order == 1 else sparse.csr_array(self._to_variables.T @ matrix)


def solve_jointly(
    program: Term, x: Floats, bounds: Floats, units: Floats, solver: str, hessian: bool = True
) -> tuple[Floats, int]:
    """Solve from ``x``, and give the last point and the evaluations spent. The caller checks the point.

    ``bounds`` and ``units``, which are about a standard error, are the parameters'. Without ``hessian``, IPOPT
    approximates it from gradients.
    """
    n_parameters = len(units)
    n_unknowns = len(x) - n_parameters
    lower, upper = bounds
    scales = np.append(np.where(lower < upper, units, 0.0), np.ones(n_unknowns))
    moving = scales > 0
    scaled = _Scaled(program, x, scales)
    start = x[moving] / scales[moving]
    scaled_bounds = np.hstack([bounds, unbounded(n_unknowns)])[:, moving] / scales[moving]
    if solver == "trust-constr":
        z = _trust_constr(scaled, start, scaled_bounds)
    elif default_solver() == "ipopt":
        with warnings.catch_warnings():  # loading casadi would add a filter to the user's
            from pcdemand.solvers import ipopt

        z = ipopt.solve(scaled, start, scaled_bounds, hessian, ITERATIONS, TOLERANCE)
    else:
        raise InputError(
            "optimizer is 'ipopt', which needs casadi. Install pcdemand[mpec], or use optimizer='trust-constr'."
        )
    x = scaled.variables(z)
    theta = x[:n_parameters]
    x[:n_parameters] = np.select([theta < lower + NEAR * units, theta > upper - NEAR * units], [lower, upper], theta)
    return x, scaled.evaluations


def _trust_constr(program: Term, start: Floats, bounds: Floats) -> Floats:
    """SciPy's trust-region interior-point method, with exact derivatives."""

    def values(z: Floats) -> Floats:
        return np.nan_to_num(program.values(z), nan=1e50, posinf=1e50, neginf=1e50)  # so that the step is rejected

    def is_solved(_: Floats, state: Any) -> bool:
        """In place of SciPy's own test of the gradient, which would stop it before the barrier has gone."""
        return bool(max(state.optimality / 100, state.constr_violation, state.get("barrier_parameter", 0)) < TOLERANCE)

    # SciPy adds the objective's Hessian to the constraints', and asks for each apart.
    objective_only = np.eye(1, len(values(start)))[0]
    solver: Any = optimize  # its annotations know neither sparse arrays nor this callback
    constraints = solver.NonlinearConstraint(
        fun=lambda z: values(z)[1:],
        lb=0,
        ub=0,
        jac=lambda z: program.jacobian(z)[1:],
        hess=lambda z, multipliers: program.hessian(z, np.append(0.0, multipliers)),
    )
    options = {
        "maxiter": ITERATIONS,
        "gtol": 0,
        "xtol": 1e-10,
        "barrier_tol": TOLERANCE,
        "initial_tr_radius": np.sqrt(len(start)),
    }
    lower, upper = bounds
    margin = np.minimum(0.01, (upper - lower) / 4)  # a barrier method must start inside the bounds
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        result = solver.minimize(
            lambda z: values(z)[0],
            np.clip(start, lower + margin, upper - margin),
            method="trust-constr",
            jac=lambda z: program.jacobian(z)[[0]].toarray()[0],
            hess=lambda z: program.hessian(z, objective_only),
            bounds=optimize.Bounds(lower, upper) if np.isfinite(bounds).any() else None,
            constraints=constraints,
            callback=is_solved,
            options=options,
        )
    return result.x
