"""Predicting a row's share, or whether it is zero, from exogenous variables and from other markets' rows alone."""

import numpy as np
from scipy import special, stats

from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Floats

FOLDS = 5
NEWTON_STEPS = 50


def rank_basis(variables: list[Floats], n: int) -> Floats:
    """An intercept, and each variable's normal score and squared rank, which no outlier or units can upset."""
    ranks = [(stats.rankdata(values) - (n + 1) / 2) / n * 12**0.5 for values in variables]  # mean 0, variance 1
    scores = [special.ndtri(rank / 12**0.5 + 0.5) for rank in ranks]
    squares = [rank**2 - 1 for rank in ranks]
    return np.column_stack([np.ones(n), *scores, *squares])


def cross_fit(problem: Problem, basis: Floats, outcome: Floats) -> Floats:
    """Logistic predictions for each fold of markets from the other folds, so that no row's ``xi`` enters its own."""
    units = problem.products.market if problem.n_markets >= FOLDS else np.arange(len(outcome))
    fold = units % FOLDS
    predictions = np.empty(len(outcome))
    for k in np.unique(fold):
        slopes = _logistic_regression(basis[fold != k], outcome[fold != k], outcome.mean())
        predictions[fold == k] = special.expit(basis[fold == k] @ slopes)
    return predictions


def _logistic_regression(x: Floats, y: Floats, mean: float) -> Floats:
    """By damped Newton steps. A ridge worth one row with the outcome's ``mean`` keeps the slopes finite."""
    ridge = np.diag([1e-6] + [mean * (1 - mean)] * (x.shape[1] - 1))
    slopes = np.zeros(x.shape[1])
    slopes[0] = special.logit(mean)
    for _ in range(NEWTON_STEPS):
        fitted = special.expit(x @ slopes)
        hessian = (x.T * fitted * (1 - fitted)) @ x + ridge
        gradient = x.T @ (y - fitted) - ridge @ slopes
        step = np.linalg.solve(hessian, gradient)
        size = np.abs(step).max()
        slopes += step / max(size, 1)
        if size < 1e-8:
            break
    return slopes
