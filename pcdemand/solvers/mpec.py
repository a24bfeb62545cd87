"""Solving a program for parameters and unknowns at once, by IPOPT or by SciPy's ``trust-constr``."""

import warnings
from typing import Any

import numpy as np
from scipy import optimize, sparse

from pcdemand.errors import InputError
from pcdemand.runtime.arrays import Floats
from pcdemand.solvers.program import Term, default_solver

ITERATIONS = 500
TOLERANCE = 1e-9
NEAR = 1e-4  # units; a barrier method never quite reaches a bound, so this close it is taken to be there


class _Scaled:
    """A program in the variables that can move, each in its own unit. Solvers ask twice, so the last answers stay."""

    def __init__(self, program: Term, x: Floats, units: Floats) -> None:
        """A variable whose unit is zero stays as it is in ``x``."""
        self.program = program
        self.held = np.where(units > 0, 0.0, x)
        self.evaluations = 0
        self.spread = sparse.csr_array(sparse.diags_array(units))[:, units > 0]
        self._values, self._jacobian = (b"", np.empty(0)), (b"", self.spread)

    def point(self, z: Floats) -> Floats:
        return self.held + self.spread @ z

    def values(self, z: Floats) -> Floats:
        if self._values[0] != z.tobytes():
            self._values, self.evaluations = (z.tobytes(), self.program.values(self.point(z))), self.evaluations + 1
        return self._values[1]

    def jacobian(self, z: Floats) -> sparse.csr_array:
        if self._jacobian[0] != z.tobytes():
            self._jacobian = z.tobytes(), self.program.jacobian(self.point(z)) @ self.spread
        return self._jacobian[1]

    def hessian(self, z: Floats, multipliers: Floats) -> sparse.csr_array:
        return sparse.csr_array(self.spread.T @ self.program.hessian(self.point(z), multipliers) @ self.spread)

    def pattern(self, order: int) -> sparse.csr_array:
        matrix = self.program.pattern(order) @ self.spread
        return matrix if order == 1 else sparse.csr_array(self.spread.T @ matrix)


def solve_jointly(
    program: Term, x: Floats, bounds: Floats, units: Floats, solver: str, hessian: bool = True
) -> tuple[Floats, int]:
    """The last point and the evaluations spent. The caller checks the point.

    ``bounds`` and ``units``, which are about a standard error, are the parameters'. Without ``hessian``, IPOPT
    approximates it from gradients.
    """
    size = len(units)
    unknowns = len(x) - len(units)
    scales = np.append(units * (bounds[0] < bounds[1]), np.ones(unknowns))
    scaled = _Scaled(program, x, scales)
    moving = scales > 0
    limits = np.hstack([bounds, np.tile([[-np.inf], [np.inf]], unknowns)])[:, moving] / scales[moving]
    if solver == "trust-constr":
        z = _trust_constr(scaled, x[moving] / scales[moving], limits)
    elif default_solver() == "ipopt":
        from pcdemand.solvers import ipopt  # loads casadi

        z = ipopt.solve(scaled, x[moving] / scales[moving], limits, hessian, ITERATIONS, TOLERANCE)
    else:
        raise InputError(
            "optimizer is 'ipopt', which needs casadi. Install pcdemand[mpec], or use optimizer='trust-constr'."
        )
    x = scaled.point(z)
    x[:size] = np.select([x[:size] < bounds[0] + NEAR * units, x[:size] > bounds[1] - NEAR * units], bounds, x[:size])
    return x, scaled.evaluations


def _trust_constr(program: Term, start: Floats, limits: Floats) -> Floats:
    def values(z: Floats) -> Floats:
        return np.nan_to_num(program.values(z), nan=1e50, posinf=1e50, neginf=1e50)  # so that the step is rejected

    # SciPy adds the objective's Hessian to the constraints', and asks for each apart.
    alone = np.eye(1, len(values(start)))[0]
    solver: Any = optimize  # its annotations know neither sparse arrays nor this callback
    constraint = solver.NonlinearConstraint(
        lambda z: values(z)[1:],
        0,
        0,
        lambda z: program.jacobian(z)[1:],
        lambda z, multipliers: program.hessian(z, np.append(0.0, multipliers)),
    )
    margin = np.minimum(0.01, (limits[1] - limits[0]) / 4)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        found = solver.minimize(
            lambda z: values(z)[0],
            np.clip(start, limits[0] + margin, limits[1] - margin),
            method="trust-constr",
            jac=lambda z: program.jacobian(z)[[0]].toarray()[0],
            hess=lambda z: program.hessian(z, alone),
            bounds=optimize.Bounds(*limits) if np.isfinite(limits).any() else None,
            constraints=constraint,
            # Its own test of the gradient would stop it before the barrier has gone.
            callback=lambda _, state: bool(
                max(state.optimality / 100, state.constr_violation, state.get("barrier_parameter", 0)) < TOLERANCE
            ),
            options={"maxiter": ITERATIONS, "gtol": 0, "xtol": 1e-10, "barrier_tol": TOLERANCE}
            | {"initial_tr_radius": np.sqrt(len(start))},
        )
    return found.x
