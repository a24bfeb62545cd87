"""Minus the log density of ``xi`` and the price equation's error ``eta``, which are jointly normal in each row."""

from itertools import product

import numpy as np
from scipy import sparse

from pcdemand.model.formulas import DesignMatrix
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Floats, Integers
from pcdemand.solvers.trust_region import least_squares

ROOT_NAMES = "cholesky[xi]", "cholesky[eta,xi]", "cholesky[eta]"


class ErrorDensity:
    """A program's term. The variables are ``theta``, the price equation's coefficients, the Cholesky root of the
    errors' covariance, ``delta``, and then any others."""

    def __init__(self, problem: Problem, rows: Integers, shifters: DesignMatrix | None, others: int = 0) -> None:
        """Only ``rows`` count, and ``shifters`` has those. Without shifters, prices are exogenous."""
        parameters = problem.parameters
        n = len(problem.shares)
        self.rows = rows
        self.shifters = shifters
        self.sides = 1 if shifters is None else 2
        self.names = [entry.name for entry in parameters.free]
        self.names += [f"price[{name}]" for name in shifters.names] if shifters is not None else []
        self.pricing = np.arange(len(parameters.free), len(self.names))
        self.names += ROOT_NAMES[: 2 * self.sides - 1]
        self.size = len(self.names)
        self.roots, self.delta = np.arange(self.size + 1 - 2 * self.sides, self.size), slice(self.size, self.size + n)
        self.shape = 1 + n + others, self.size + n + others

        # Each error is an offset plus a matrix times the variables.
        fixed = problem.utility.linear.matrix[rows] @ parameters.at(np.zeros(len(parameters.free))).beta
        linear = sparse.csr_array(problem.regressors.matrix[rows]) @ self._pick(np.flatnonzero(parameters.is_linear))
        self._offsets, self._matrices = [-fixed], [self._pick(self.size + rows) - linear]
        if shifters is not None:
            self._offsets.append(problem.products.numbers("prices")[rows])
            self._matrices.append(-sparse.csr_array(shifters.matrix) @ self._pick(self.pricing))
        self._places = np.tril_indices(self.sides)
        self._units = np.zeros((len(self.roots), self.sides, self.sides))
        self._units[np.arange(len(self.roots)), *self._places] = 1

    @property
    def diagonal(self) -> Integers:
        return self.roots[::2]

    def errors(self, x: Floats) -> Floats:
        """(rows, sides)."""
        return np.column_stack([b + matrix @ x for b, matrix in zip(self._offsets, self._matrices, strict=True)])

    def fit_prices(self) -> Floats:
        """The price equation's coefficients by least squares."""
        return np.empty(0) if self.shifters is None else least_squares(self.shifters.matrix, self._offsets[1])

    def fit_root(self, x: Floats) -> Floats:
        """The root's entries that suit the errors, kept short of singular."""
        errors = self.errors(x)
        covariance = errors.T @ errors / len(errors)
        root = np.linalg.cholesky(covariance + np.diag(1e-8 * np.diag(covariance) + 1e-30))
        return np.asarray(root[self._places], float)

    def values(self, x: Floats) -> Floats:
        errors = self.errors(x)
        values = np.zeros(self.shape[0])
        if not (x[self.diagonal] > 0).all():
            return values + np.nan
        volume = np.log(np.sqrt(2 * np.pi) * x[self.diagonal]).sum()
        values[0] = np.sum(errors @ self._precision(x)[0] * errors) / 2 + len(errors) * volume
        return values

    def jacobian(self, x: Floats) -> sparse.csr_array:
        errors = self.errors(x)
        precision, slopes, _ = self._precision(x)
        gradient = self._pull(errors @ precision)
        gradient[self.roots] = np.tensordot(slopes, errors.T @ errors) / 2
        gradient[self.diagonal] += len(errors) / x[self.diagonal]
        return self._first_row(gradient)

    def hessian(self, x: Floats, multipliers: Floats) -> sparse.csr_array:
        errors = self.errors(x)
        precision, slopes, curves = self._precision(x)
        corner = np.tensordot(curves, errors.T @ errors) / 2
        corner[::2, ::2] -= np.diag(len(errors) / x[self.diagonal] ** 2)
        edge = np.array([self._pull(errors @ slope) for slope in slopes])
        edge[:, self.roots] = corner / 2
        return multipliers[0] * self._join(self._matrices, precision, edge)

    def pattern(self, order: int) -> sparse.csr_array:
        if order == 1:
            return self._first_row(np.ones(self.shape[1]))
        edge = np.ones((len(self.roots), self.shape[1]))
        return self._join([abs(matrix) for matrix in self._matrices], np.ones((2, 2)), edge)

    def _precision(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """The inverse of the covariance, and its first and second derivatives in the root's entries."""
        root = np.tensordot(x[self.roots], self._units, 1)
        inverse = np.linalg.inv(root) if np.diag(root).all() else root * np.nan
        precision = inverse.T @ inverse
        turned = self._units.swapaxes(1, 2)
        changes = self._units @ root.T + root @ turned
        slopes = -precision @ changes @ precision
        half = -(slopes[:, None] @ changes + precision @ self._units[:, None] @ turned) @ precision
        return precision, slopes, half + half.swapaxes(0, 1)

    def _pull(self, weights: Floats) -> Floats:
        return np.sum([matrix.T @ own for matrix, own in zip(self._matrices, weights.T, strict=True)], axis=0)

    def _join(self, matrices: list[sparse.csr_array], precision: Floats, edge: Floats) -> sparse.csr_array:
        """``edge`` has the root's rows, with half of what they share with its columns."""
        border = self._pick(self.roots).T @ sparse.csr_array(edge)
        blocks = (precision[a, b] * (matrices[a].T @ matrices[b]) for a, b in product(range(self.sides), repeat=2))
        return sparse.csr_array(sum(blocks, border + border.T))

    def _pick(self, variables: Integers) -> sparse.csr_array:
        n = len(variables)
        return sparse.csr_array((np.ones(n), (np.arange(n), variables)), shape=(n, self.shape[1]))

    def _first_row(self, values: Floats) -> sparse.csr_array:
        return sparse.csr_array((values, (np.zeros(len(values), int), np.arange(len(values)))), shape=self.shape)
