"""The searched parameters' equations, ``H' scores = 0``, and their derivatives as the regression follows.

As in Tobit, the instruments ``H`` are the derivatives of mean utilities at the shares that the fit predicts.
"""

from typing import NamedTuple

import numpy as np

from pcdemand.estimators.censored.instruments import UNSOLD, Prediction
from pcdemand.estimators.censored.regression import solve_scaled
from pcdemand.estimators.counts.derivatives import Derivatives
from pcdemand.estimators.counts.regression import Likelihood, is_at_floor, profile_effects
from pcdemand.estimators.counts.specification import Point, Specification
from pcdemand.runtime.arrays import Floats

FINE_EFFECTS = 1e-4  # the relative error in absorbing them


class System(NamedTuple):
    """All the equations at a point: the coefficients', ``log s``'s, and then the searched parameters'."""

    instruments: Floats  #: as in ``Equations``. The searched parameters' have unit variance, once the others adjust.
    derivative: Floats  #: minus that of the equations, in the same unknowns
    residuals: Floats  #: the searched parameters' equations
    jacobian: Floats  #: their derivative, as the regression follows
    following: Floats  #: (coefficients and ``log s``, searched): how far the regression falls in following
    by_searched: Derivatives

    @property
    def errors(self) -> Floats:
        """The searched parameters' standard errors, if the model is right."""
        return np.linalg.norm(np.linalg.pinv(np.nan_to_num(self.jacobian), 1e-30), axis=1)


def build_instruments(specification: Specification, point: Point) -> Floats:
    """A column for each searched parameter, standardised at this point."""
    columns = specification.sample.terms[:, specification.searched[specification.space.is_beta]]
    if specification.searches_tastes:
        columns = np.column_stack([columns, -_predicted_slopes(specification, point)])
    return _standardise(point.likelihood, columns)


def linearise(likelihood: Likelihood, instruments: Floats, by_searched: Derivatives) -> System:
    """The searched parameters' equations are put in units of the scores' spread at this point.

    Otherwise they could be brought near zero merely by enlarging all utilities.
    """
    own_weights = likelihood.absorber.weights
    inner = profile_effects(likelihood, FINE_EFFECTS)
    net = likelihood.net(instruments, FINE_EFFECTS) / np.sqrt(own_weights.mean())
    inner_by_searched = inner.instruments.T @ by_searched.score_falls
    inner_by_searched[-1] += by_searched.deviation_score_falls
    weighted_regressors = likelihood.weights @ likelihood.design.regressors
    outer_by_inner = net.T @ np.column_stack([weighted_regressors, likelihood.deviation_column])
    outer_by_searched = net.T @ by_searched.score_falls

    # How far the regression's unknowns fall with each searched parameter, and then the step that they still need.
    right = np.column_stack([inner_by_searched, inner.gradient])
    moving = slice(-1 if is_at_floor(likelihood) else None)
    following = np.zeros_like(right)
    following[moving] = solve_scaled(inner.hessian[moving, moving], right[moving])
    residuals = net.T @ likelihood.scores - outer_by_inner @ following[:, -1]
    unit_slope = likelihood.variance * np.sum(own_weights**2) / own_weights.sum()  # of its log, in log s
    change_of_units = -unit_slope * np.outer(residuals, following[-1, :-1])
    return System(
        instruments=np.column_stack([inner.instruments, net]),
        derivative=np.block([[inner.hessian, inner_by_searched], [outer_by_inner, outer_by_searched]]),
        residuals=residuals,
        jacobian=outer_by_inner @ following[:, :-1] - outer_by_searched + change_of_units,
        following=following[:, :-1],
        by_searched=by_searched,
    )


def _predicted_slopes(specification: Specification, point: Point) -> Floats:
    """Of ``delta`` in the searched tastes, with ``xi`` at its mean. A share under half a buyer is taken as censored."""
    space = specification.space
    products = specification.problem.products
    rows = specification.sample.rows
    engine = specification.second_engine
    delta = np.full(len(rows), UNSOLD * (1 + np.abs(point.likelihood.means).max()))
    delta[rows] = point.likelihood.means
    tastes = space.away_from_zero(point.values)[space.is_taste]
    least = 0.5 / (specification.engine.counts.buyers + 1)
    shares = np.nan_to_num(engine.shares(tastes, delta))
    shares[shares < least[products.market]] = 0.0
    shares *= ((1 - least) / np.maximum(products.totals(shares), 1 - least))[products.market]
    slopes = Prediction(engine, tastes, delta, shares).taste_slopes(least[products.market], delta)
    if specification.scale_coefficient is not None:
        slopes = space.without_scale(slopes, point.values)
    return slopes[rows][:, specification.searched[space.is_taste]]


def _standardise(likelihood: Likelihood, instruments: Floats) -> Floats:
    """Combinations of the instruments whose equations are uncorrelated, with unit variance, if the model is right.

    One that the terms and the effects explain becomes zero.
    """
    regressors = likelihood.net(likelihood.design.regressors, FINE_EFFECTS)
    net = likelihood.net(instruments, FINE_EFFECTS)
    weighted = likelihood.weights @ regressors
    net = net - regressors @ solve_scaled(regressors.T @ weighted, weighted.T @ net)
    net = net / (np.sqrt(likelihood.absorber.weights @ instruments**2) + 1e-300)
    variances, axes = np.linalg.eigh(np.nan_to_num(net.T @ (likelihood.weights @ net)))
    standard = net @ (axes * np.where(variances > 1e-10, np.abs(variances) ** -0.5, 0.0))
    return standard * np.sqrt(likelihood.absorber.weights.mean())  # which ``linearise`` takes out again
