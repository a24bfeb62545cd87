"""IPOPT through casadi, which only passes our values and derivatives along."""

from collections.abc import Callable, Sequence
from typing import Any

import casadi
import numpy as np
from scipy import sparse

from pcdemand.runtime.arrays import Floats
from pcdemand.solvers.program import Term


class _Function(casadi.Callback):
    """A Python function as casadi calls it. Arguments and results are the nonzeros of their sparsity patterns.

    casadi would swallow an error or an interrupt, so it is put in ``errors``, for the caller to raise.
    """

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


def solve(program: Term, start: Floats, bounds: Floats, hessian: bool, iterations: int, tolerance: float) -> Floats:
    """IPOPT's last point, whether or not it is a solution. Without ``hessian`` it approximates that from gradients."""
    jacobian, read_jacobian = _layout(program.pattern(1)[1:])
    variables = casadi.Sparsity.dense(len(start), 1)
    constraints = casadi.Sparsity.dense(jacobian.size1(), 1)
    scalar = casadi.Sparsity.dense(1, 1)
    inputs = [variables, casadi.Sparsity.dense(0, 1)]  # casadi also passes parameters, of which there are none
    errors: list[BaseException] = []

    def values(z: Floats, _: Floats) -> tuple[float, Floats]:
        return program.values(z)[0], program.values(z)[1:]

    def objective_gradient(z: Floats, _: Floats) -> tuple[float, Floats]:
        return program.values(z)[0], program.jacobian(z)[[0]].toarray()[0]

    def constraint_jacobian(z: Floats, _: Floats) -> tuple[Floats, Floats]:
        return program.values(z)[1:], read_jacobian(program.jacobian(z)[1:])

    evaluate = _Function(values, inputs, [scalar, constraints], errors)
    options: dict[str, Any] = {
        "grad_f": _Function(objective_gradient, inputs, [scalar, variables], errors),
        "jac_g": _Function(constraint_jacobian, inputs, [constraints, jacobian], errors),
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
        upper, read_hessian = _layout(sparse.triu(program.pattern(2)))

        def lagrangian_hessian(z: Floats, _: Floats, weight: Floats, multipliers: Floats) -> list[Floats]:
            return [read_hessian(program.hessian(z, np.append(weight, multipliers)))]

        options["hess_lag"] = _Function(lagrangian_hessian, [*inputs, scalar, constraints], [upper], errors)
    else:
        options["ipopt"] |= {"hessian_approximation": "limited-memory", "limited_memory_max_history": 30}
    symbol = casadi.MX.sym("x", len(start))
    objective, constraint_values = evaluate(symbol, casadi.MX(0, 1))
    solver = casadi.nlpsol("program", "ipopt", {"x": symbol, "f": objective, "g": constraint_values}, options)
    result = solver(x0=start, lbx=bounds[0], ubx=bounds[1], lbg=0, ubg=0)
    if errors:
        raise errors[0]
    return result["x"].full()[:, 0]
