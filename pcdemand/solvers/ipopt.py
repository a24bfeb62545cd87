"""IPOPT through casadi, which only passes our values and derivatives along."""

from collections.abc import Callable, Sequence
from typing import Any

import casadi
import numpy as np
from scipy import sparse

from pcdemand.runtime.arrays import Floats
from pcdemand.solvers.program import Term


class _Function(casadi.Callback):
    """Arguments and results are the nonzeros of their patterns. casadi would swallow an error, so it is kept."""

    def __init__(self, compute: Callable[..., Sequence[Any]], inputs: list, outputs: list, errors: list) -> None:
        super().__init__()
        self.compute = compute
        self.inputs = inputs
        self.outputs = outputs
        self.errors = errors
        self.construct("function", {})

    def get_n_in(self) -> int:
        return len(self.inputs)

    def get_n_out(self) -> int:
        return len(self.outputs)

    def get_sparsity_in(self, k: int) -> Any:
        return self.inputs[k]

    def get_sparsity_out(self, k: int) -> Any:
        return self.outputs[k]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Sequence[Any], results: Sequence[Any]) -> int:
        values: Sequence[Any] = [np.nan] * len(results)  # which ends the search
        try:
            if not self.errors:
                values = self.compute(*(np.frombuffer(argument or b"").copy() for argument in arguments))
        except BaseException as error:
            self.errors.append(error)
        for result, value in zip(results, values, strict=True):
            if result is not None:
                np.frombuffer(result)[:] = value
        return 0


def _layout(pattern: Any) -> tuple[Any, Callable[[sparse.csr_array], Floats]]:
    """A pattern as casadi has it, and a function that reads a matrix's entries in that order."""
    pattern = sparse.csc_array(pattern).sorted_indices()
    rows = pattern.indices
    columns = np.repeat(np.arange(pattern.shape[1]), np.diff(pattern.indptr))
    layout = casadi.Sparsity(pattern.shape[0], pattern.shape[1], pattern.indptr.tolist(), rows.tolist())

    def read(matrix: sparse.csr_array) -> Floats:
        matrix.sum_duplicates()  # sorted rows are searched by bisection
        return np.asarray(matrix[rows, columns])

    return layout, read


def solve(program: Term, start: Floats, limits: Floats, hessian: bool, iterations: int, tolerance: float) -> Floats:
    jacobian, read_jacobian = _layout(program.pattern(1)[1:])
    x, none, one, rows = (casadi.Sparsity.dense(size, 1) for size in (len(start), 0, 1, jacobian.size1()))
    errors: list[BaseException] = []

    def level(z: Floats, _: Floats) -> tuple[float, Floats]:
        return program.values(z)[0], program.values(z)[1:]

    def gradient(z: Floats, _: Floats) -> tuple[float, Floats]:
        return program.values(z)[0], program.jacobian(z)[[0]].toarray()[0]

    def slopes(z: Floats, _: Floats) -> tuple[Floats, Floats]:
        return program.values(z)[1:], read_jacobian(program.jacobian(z)[1:])

    whole = _Function(level, [x, none], [one, rows], errors)
    options: dict[str, Any] = {
        "grad_f": _Function(gradient, [x, none], [one, x], errors),
        "jac_g": _Function(slopes, [x, none], [rows, jacobian], errors),
        "no_nlp_grad": True,
        "calc_lam_p": False,
        "print_time": False,
        "show_eval_warnings": False,
        "ipopt": {
            "print_level": 0,
            "sb": "yes",
            "option_file_name": "",  # or a file in the working directory would change the fit
            "max_iter": iterations,
            "tol": tolerance,
            "bound_relax_factor": 0,
            "nlp_scaling_method": "none",
            "mumps_pivot_order": 6,  # the ordering that sets dense rows aside, as the moments' are
            "mumps_permuting_scaling": 0,
            "mumps_mem_percent": 100,
        },
    }
    if hessian:
        upper, read = _layout(sparse.triu(program.pattern(2)))

        def curvature(z: Floats, _: Floats, weight: Floats, multipliers: Floats) -> list[Floats]:
            return [read(program.hessian(z, np.append(weight, multipliers)))]

        options["hess_lag"] = _Function(curvature, [x, none, one, rows], [upper], errors)
    else:
        options["ipopt"] |= {"hessian_approximation": "limited-memory", "limited_memory_max_history": 30}
    symbol = casadi.MX.sym("x", len(start))
    problem = dict(zip(("x", "f", "g"), (symbol, *whole(symbol, casadi.MX(0, 1))), strict=True))
    found = casadi.nlpsol("program", "ipopt", problem, options)(x0=start, lbx=limits[0], ubx=limits[1], lbg=0, ubg=0)
    for error in errors:
        raise error
    return found["x"].full()[:, 0]
