"""Minus the log density of ``xi`` and the price equation's error ``eta``, which are jointly normal in each row.

With ``e`` a row's errors and ``L`` the Cholesky root of their covariance, that is
``e' inverse(L L') e / 2 + sum(log(sqrt(2 pi) diag(L)))``, summed over rows. The errors are linear in the variables:
``xi = delta - X beta``, and ``eta`` is the price less the *shifters* times their coefficients.
"""

from itertools import product

import numpy as np
from scipy import sparse

from pcdemand.model.formulas import DesignMatrix
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Floats, Integers
from pcdemand.solvers.trust_region import least_squares

ROOT_NAMES = "cholesky[xi]", "cholesky[eta,xi]", "cholesky[eta]"


class ErrorDensity:
    """The likelihood's ``solvers.program.Term`` for the errors, and the layout of the program's variables.

    Those are ``theta``, the price equation's coefficients (at ``price_equation``), the entries of ``L`` (at ``root``),
    ``delta`` (at ``delta``), and then any other unknowns. The first three are the ``n_parameters`` parameters.
    """

    def __init__(self, problem: Problem, rows: Integers, shifters: DesignMatrix | None, n_others: int = 0) -> None:
        """Only ``rows`` count, and ``shifters`` has those. Without shifters, prices are exogenous and have no error."""
        parameters = problem.parameters
        n = len(problem.shares)
        self.rows = rows
        self.shifters = shifters
        self._n_errors = 1 if shifters is None else 2
        theta_names = [entry.name for entry in parameters.free]
        price_names = [] if shifters is None else [f"price[{name}]" for name in shifters.names]
        root_names = ROOT_NAMES[:1] if shifters is None else ROOT_NAMES
        self.names = [*theta_names, *price_names, *root_names]
        self.n_parameters = len(self.names)
        self.price_equation = len(theta_names) + np.arange(len(price_names))
        self.root = np.arange(self.n_parameters - len(root_names), self.n_parameters)
        self.delta = slice(self.n_parameters, self.n_parameters + n)
        self.shape = 1 + n + n_others, self.n_parameters + n + n_others

        # Each error is an offset plus a matrix times the variables.
        fixed_part = problem.utility.linear.matrix[rows] @ parameters.at(np.zeros(len(theta_names))).beta
        x_beta = sparse.csr_array(problem.regressors.matrix[rows]) @ self._select(np.flatnonzero(parameters.is_linear))
        self._offsets = [-fixed_part]
        self._matrices = [self._select(self.delta.start + rows) - x_beta]
        if shifters is not None:
            self._offsets.append(problem.products.numbers("prices")[rows])
            self._matrices.append(-sparse.csr_array(shifters.matrix) @ self._select(self.price_equation))
        self._lower_triangle = np.tril_indices(self._n_errors)
        self._root_units = np.zeros((len(self.root), self._n_errors, self._n_errors))  # L's derivative in each entry
        self._root_units[np.arange(len(self.root)), *self._lower_triangle] = 1

    @property
    def diagonal(self) -> Integers:
        """Where the diagonal of ``L`` is among the variables."""
        return self.root[::2]

    def errors(self, x: Floats) -> Floats:
        """A column of ``xi`` and, with shifters, one of ``eta``."""
        pairs = zip(self._offsets, self._matrices, strict=True)
        return np.column_stack([offset + matrix @ x for offset, matrix in pairs])

    def fit_price_equation(self) -> Floats:
        """The price equation's coefficients by least squares."""
        return np.empty(0) if self.shifters is None else least_squares(self.shifters.matrix, self._offsets[1])

    def fit_root(self, x: Floats) -> Floats:
        """The entries of ``L`` that suit the errors at ``x``, kept short of singular."""
        errors = self.errors(x)
        covariance = errors.T @ errors / len(errors)
        root = np.linalg.cholesky(covariance + np.diag(1e-8 * np.diag(covariance) + 1e-30))
        return np.asarray(root[self._lower_triangle], float)

    def values(self, x: Floats) -> Floats:
        if not (x[self.diagonal] > 0).all():
            return np.full(self.shape[0], np.nan)
        errors = self.errors(x)
        precision, _, _ = self._precision(x)
        normalisation = np.log(np.sqrt(2 * np.pi) * x[self.diagonal]).sum()
        values = np.zeros(self.shape[0])
        values[0] = np.sum(errors @ precision * errors) / 2 + len(errors) * normalisation
        return values

    def jacobian(self, x: Floats) -> sparse.csr_array:
        errors = self.errors(x)
        precision, first_derivatives, _ = self._precision(x)
        gradient = self._chain_rule(errors @ precision)
        gradient[self.root] = np.tensordot(first_derivatives, errors.T @ errors) / 2
        gradient[self.diagonal] += len(errors) / x[self.diagonal]
        return self._as_first_row(gradient)

    def hessian(self, x: Floats, multipliers: Floats) -> sparse.csr_array:
        errors = self.errors(x)
        precision, first_derivatives, second_derivatives = self._precision(x)
        root_by_root = np.tensordot(second_derivatives, errors.T @ errors) / 2
        root_by_root[::2, ::2] -= np.diag(len(errors) / x[self.diagonal] ** 2)
        root_rows = np.array([self._chain_rule(errors @ derivative) for derivative in first_derivatives])
        root_rows[:, self.root] = root_by_root / 2
        return multipliers[0] * self._assemble_hessian(self._matrices, precision, root_rows)

    def pattern(self, order: int) -> sparse.csr_array:
        if order == 1:
            return self._as_first_row(np.ones(self.shape[1]))
        root_rows = np.ones((len(self.root), self.shape[1]))
        return self._assemble_hessian([abs(matrix) for matrix in self._matrices], np.ones((2, 2)), root_rows)

    def _precision(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """``inverse(L L')``, and its first and second derivatives in the entries of ``L``."""
        units = self._root_units
        transposed_units = units.swapaxes(1, 2)
        root = np.tensordot(x[self.root], units, 1)
        inverse = np.linalg.inv(root) if np.diag(root).all() else np.full_like(root, np.nan)
        precision = inverse.T @ inverse
        covariance_derivatives = units @ root.T + root @ transposed_units
        first = -precision @ covariance_derivatives @ precision
        half = -(first[:, None] @ covariance_derivatives + precision @ units[:, None] @ transposed_units) @ precision
        return precision, first, half + half.swapaxes(0, 1)

    def _chain_rule(self, by_error: Floats) -> Floats:
        """A gradient in the variables, from one in the (rows, errors)."""
        return np.sum([matrix.T @ column for matrix, column in zip(self._matrices, by_error.T, strict=True)], axis=0)

    def _assemble_hessian(
        self, matrices: list[sparse.csr_array], precision: Floats, root_rows: Floats
    ) -> sparse.csr_array:
        """``root_rows`` is added as rows and as columns, so it holds only half of the block where those cross."""
        border = self._select(self.root).T @ sparse.csr_array(root_rows)
        total = border + border.T
        for a, b in product(range(self._n_errors), repeat=2):
            total = total + precision[a, b] * (matrices[a].T @ matrices[b])
        return sparse.csr_array(total)

    def _select(self, variables: Integers) -> sparse.csr_array:
        """The matrix that picks these out of all the variables."""
        n = len(variables)
        return sparse.csr_array((np.ones(n), (np.arange(n), variables)), shape=(n, self.shape[1]))

    def _as_first_row(self, values: Floats) -> sparse.csr_array:
        return sparse.csr_array((values, (np.zeros(len(values), int), np.arange(len(values)))), shape=self.shape)
