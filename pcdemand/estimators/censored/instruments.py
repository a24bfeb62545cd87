"""Instruments for the tastes, which the estimators build themselves.

The best instrument for a parameter is the expected derivative of ``delta`` in it (Chamberlain 1987). It is
approximated by the derivative at the shares that the current fit predicts. Those use other simulated consumers than
the inversion does, so that the two simulation errors are independent.
"""

from typing import NamedTuple

import numpy as np

from pcdemand.engines.pure.sensitivity.engine import SensitivityEngine
from pcdemand.estimators.censored.equations import Point, Specification
from pcdemand.estimators.censored.regression import solve_scaled
from pcdemand.estimators.censored.sample import orthonormal_basis
from pcdemand.runtime.arrays import Floats

UNSOLD = -1e4  # typical spreads of utility: stands for an effect of minus infinity


class Prediction(NamedTuple):
    """Markets as they would be if ``xi`` were at its mean."""

    engine: SensitivityEngine
    tastes: Floats
    delta: Floats
    shares: Floats  #: zero where they would be censored

    def taste_slopes(self, thresholds: Floats, bounds: Floats) -> Floats:
        """The derivatives of each row's mean utility, or of its bound. They are zero where the inversion fails.

        ``bounds`` are guesses, from which their search starts.
        """
        if not len(self.tastes):
            return np.empty((len(self.delta), 0))
        limits = np.where(self.shares > 0, 0.0, thresholds)
        start = np.where(self.shares > 0, self.delta, bounds)
        return np.nan_to_num(self.engine.invert(self.tastes, limits, start, self.shares).slopes, copy=False)

    def margins(self, thresholds: Floats) -> Floats:
        """How far each row's mean utility is above the level at which it would be censored."""
        return self.delta - self.engine.invert(self.tastes, thresholds, self.delta, self.shares).outcomes


def expected_utilities(tobit: Specification, point: Point) -> Floats:
    """Tobit's mean of ``delta`` in the rows of its sample, given the first stage's residuals."""
    unknowns = point.regression.unknowns
    x_beta = tobit.sample.terms @ point.values[tobit.space.is_beta]
    return x_beta + unknowns.effects / unknowns.precision + tobit.controls @ tobit.control_coefficients(point)


def predict(tobit: Specification, point: Point, engine: SensitivityEngine, exogenous: bool) -> Prediction:
    """From a Tobit fit. If ``exogenous``, each endogenous term is first replaced by its first stage's fit."""
    sample = tobit.sample
    space = tobit.space
    problem = space.problem
    expected = expected_utilities(tobit, point)
    if exogenous and sample.first_stage.names:
        unexplained = sample.first_stage.unexplained(problem.utility.linear.names)
        expected -= unexplained @ point.values[space.is_beta] + tobit.controls @ tobit.control_coefficients(point)
        random = problem.utility.random.matrix.copy()
        random[sample.rows] -= sample.first_stage.unexplained(problem.utility.random.names)
        engine = engine.with_terms(random)
    unsold = UNSOLD * (1 + np.abs(expected).max())
    delta = np.full(len(sample.rows), unsold)
    delta[sample.rows] = expected
    pooled = tobit.censoring.pooled
    delta[pooled] = point.inversion.delta[pooled]

    tastes = space.away_from_zero(point.values)[space.is_taste]
    shares = np.nan_to_num(engine.shares(tastes, delta))
    is_sold = pooled | (shares >= tobit.censoring.thresholds)
    if pooled.any():  # the pools stand for the rows that would be censored, which must not compete as well
        shares = np.nan_to_num(engine.shares(tastes, np.where(is_sold, delta, unsold)))
    shares[~is_sold] = 0.0
    # The outside option needs a share too.
    most = 1 - max(tobit.censoring.floor, 1e-9)
    shares *= (most / np.maximum(problem.products.totals(shares), most))[problem.products.market]
    return Prediction(engine, tastes, delta, shares)


def hidden_shares(tobit: Specification, point: Point) -> Floats:
    """By row, about how much a zero with a ``share_limit`` sold: its share at its expected utility below the bound."""
    problem = tobit.space.problem
    regression = point.regression
    delta = np.where(problem.censored, point.inversion.outcomes, point.inversion.delta)
    gaps = np.full(len(delta), -UNSOLD * tobit.space.unit)
    gaps[tobit.sample.rows] = (regression.residuals - regression.scores) / regression.unknowns.precision
    delta -= np.where(problem.censored, gaps, 0.0)
    shares = tobit.engine.shares(point.values[tobit.space.is_taste], delta)
    return np.minimum(np.nan_to_num(shares), problem.share_limits)


def standardise(specification: Specification, point: Point, instruments: Floats) -> Floats:
    """Combinations of the instruments whose moments are uncorrelated, with unit variance, at this point.

    Whatever the regressors and the effects explain is taken out, so a redundant instrument is dropped.
    """
    regression = point.regression
    root = np.sqrt(regression.absorber.weights)[:, None]
    n_regressors = len(regression.unknowns.coefficients)
    regressors = regression.net_columns[:, :n_regressors]
    net = regression.absorber.residuals(instruments)
    loadings = solve_scaled(regression.hessian[:n_regressors, :n_regressors], regressors.T @ (root**2 * net))
    net = net - regressors @ loadings
    basis = orthonormal_basis(root * net, root * instruments)
    if not basis.shape[1]:
        return basis
    sizes = np.linalg.norm(root * net, axis=0) + 1e-6 * np.linalg.norm(root * instruments, axis=0) + 1e-300
    net = net / sizes @ np.linalg.pinv(basis.T @ (root * net / sizes))

    # A few clusters cannot estimate the whole covariance, so it is shrunk towards that of independent rows.
    clusters = specification.sample.clusters
    independent = np.eye(net.shape[1]) * (regression.scores @ regression.scores) / np.sum(root**2)
    trust = min(clusters.counts) / (min(clusters.counts) + 2 * net.shape[1])
    covariance = trust * clusters.covariance(net * regression.scores[:, None]) + (1 - trust) * independent
    return net @ np.linalg.inv(np.linalg.cholesky(covariance + 1e-12 * np.eye(len(covariance)))).T
