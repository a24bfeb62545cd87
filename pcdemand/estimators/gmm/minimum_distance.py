"""Tastes for characteristics that fixed effects absorb, by the minimum-distance step of Nevo (2000).

The estimated effects are ``d = X beta + quality + error``, with ``V`` the covariance of the estimation error. The
tastes are ``inverse(X' inverse(V) X) X' inverse(V) d``.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pcdemand.errors import InputError
from pcdemand.estimators.estimate import Estimate, GMMOutput
from pcdemand.estimators.gmm.covariance import Covariance
from pcdemand.estimators.gmm.estimator import prepare
from pcdemand.estimators.gmm.moments import DEMAND, StructuralErrors
from pcdemand.estimators.logit_common.checks import net_of_effects
from pcdemand.model.fixed_effects import make_absorber
from pcdemand.model.formulas import DesignMatrix, evaluate
from pcdemand.model.problem import Problem, first_collinear_column
from pcdemand.runtime.arrays import Floats

MOST_EFFECTS = 5_000
MOST_CELLS = 100_000_000  # rows times effects, where the dummies have to be written out


def minimum_distance(estimate: Estimate, weighted: GMMOutput, formula: str) -> pd.DataFrame:
    """Generalised least squares of the estimated effects on the formula's terms.

    Nevo's standard errors count only the error in the estimated effects. ``std_error`` adds the variance of the
    quality that the terms do not explain.
    """
    problem = weighted.setup.problem
    terms = evaluate(formula, problem.products, "formula")
    column = _absorbing_column(problem, terms)
    to_effects = _effects_operator(problem, column)
    is_relative = len(problem.model.absorb) > 1  # then the effects are measured from the first, and have no intercept
    if is_relative:
        terms = terms.without_intercept()
    x = to_effects @ terms.matrix
    if len(x) <= len(terms) or not len(terms):
        raise InputError(f"There are {len(x)} effects for {len(terms)} terms. Give fewer terms, but at least one.")
    if collinear := first_collinear_column(x):
        raise InputError(
            f"The term {terms.names[collinear[0]]!r} is collinear with the others across {column!r}. Remove it."
        )

    covariance = prepare(weighted.setup)[0]
    point = covariance.moments.at(estimate.theta)
    effects = to_effects @ point.errors[DEMAND]
    variance = _effects_variance(covariance, point, weighted.weighting, to_effects)
    eigenvalues = np.linalg.eigvalsh(variance)
    if not eigenvalues[0] > 1e-12 * eigenvalues[-1]:
        raise InputError(
            f"The effects of {column!r} have a singular covariance, as with few clusters, clusters that contain whole "
            "effects, or effects with one row. Fit without cluster, or with covariance='unadjusted'."
        )
    weighted_x = np.linalg.solve(variance, x)
    nevo_covariance = np.linalg.inv(x.T @ weighted_x)
    to_tastes = nevo_covariance @ weighted_x.T

    # The variance of quality is what the least-squares residuals have beyond the estimation error.
    annihilator = np.eye(len(x)) - x @ np.linalg.pinv(x)
    quality_pattern = np.eye(len(x))
    if is_relative:
        quality_pattern += 1  # every effect holds the first one's quality
    excess = max(effects @ annihilator @ effects - np.sum(annihilator * variance), 0)
    quality_variance = excess / np.sum(annihilator * quality_pattern)
    full_covariance = nevo_covariance + quality_variance * to_tastes @ quality_pattern @ to_tastes.T
    return pd.DataFrame(
        {
            "estimate": to_tastes @ effects,
            "std_error": np.sqrt(np.diag(full_covariance)),
            "nevo_std_error": np.sqrt(np.diag(nevo_covariance)),
        },
        pd.Index([f"beta[{name}]" for name in terms.names], name="parameter"),
    )


def _absorbing_column(problem: Problem, terms: DesignMatrix) -> str:
    """The absorbed column within whose groups every term is constant."""
    for column in problem.model.absorb:
        within = make_absorber([column], problem.products)(terms.matrix)
        if not net_of_effects(within, terms.matrix).any():
            return column
    raise InputError(
        f"The terms {', '.join(terms.names)} are not all constant within one of the absorbed columns "
        f"{list(problem.model.absorb)}. A term that varies within the effects belongs in linear."
    )


def _effects_operator(problem: Problem, column: str) -> Any:
    """The matrix from values by row to the column's effects. Beside other columns they are relative to the first."""
    others = [name for name in problem.model.absorb if name != column]
    codes = problem.products.codes(column)
    n = len(codes)
    n_effects = codes.max() + 1
    if n_effects > MOST_EFFECTS or (others and n * n_effects > MOST_CELLS):
        raise InputError(f"{column!r} has {n_effects:,} effects in {n:,} rows, too many for this step. Absorb fewer.")
    if not others:
        return sparse.csr_array((1 / np.bincount(codes)[codes], (codes, np.arange(n))))
    dummies = (codes[:, None] == np.arange(1, n_effects)).astype(float)
    net = net_of_effects(make_absorber(others, problem.products)(dummies), dummies)
    if first_collinear_column(net):
        raise InputError(f"The effects of {column!r} cannot be told apart from those of {others}. Absorb fewer.")
    return np.linalg.solve(net.T @ net, net.T)


def _effects_variance(covariance: Covariance, point: StructuralErrors, weighting: Floats, to_effects: Any) -> Floats:
    """``V``. An effect's error is its own rows' mean ``xi``, plus what the error in ``theta`` does to it."""
    moments = covariance.moments
    residuals = moments.residuals(point.errors)
    by_moment = -to_effects @ point.jacobian[DEMAND] @ covariance.influence(point, weighting)
    if moments.settings.covariance == "unadjusted":
        with_xi = np.atleast_2d(np.cov(residuals, bias=True))[DEMAND]
        own_rows = with_xi[DEMAND] * to_effects @ to_effects.T
        with_moments = to_effects @ covariance.instruments * with_xi[covariance.sides]
    else:
        scores = (to_effects * residuals[DEMAND]).T
        own_rows = covariance.between(scores, scores)
        with_moments = covariance.between(scores, covariance.scores(residuals))
    cross = with_moments @ by_moment[:, : moments.n_aggregate].T / moments.n
    through_theta = by_moment @ covariance.at(point) @ by_moment.T / moments.n
    return own_rows + cross + cross.T + through_theta
