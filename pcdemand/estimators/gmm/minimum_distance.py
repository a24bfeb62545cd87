"""Tastes for characteristics that fixed effects absorb, by the minimum-distance step of Nevo (2000)."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pcdemand.errors import InputError
from pcdemand.estimators.estimate import Estimate, GMMOutput
from pcdemand.estimators.gmm.covariance import Covariance
from pcdemand.estimators.gmm.estimator import prepare
from pcdemand.estimators.gmm.moments import StructuralErrors, net_of_effects
from pcdemand.model.fixed_effects import make_absorber
from pcdemand.model.formulas import DesignMatrix, evaluate
from pcdemand.model.problem import Problem, first_collinear_column
from pcdemand.runtime.arrays import Floats, Integers

MOST_EFFECTS = 5_000
MOST_CELLS = 100_000_000


def minimum_distance(estimate: Estimate, weighted: GMMOutput, formula: str) -> pd.DataFrame:
    """Generalised least squares of the estimated effects on the terms.

    Nevo's standard errors count only the error in the estimated effects. ``std_error`` adds the variance of the part
    of the true effects that the terms do not explain.
    """
    problem = weighted.setup.problem
    terms = evaluate(formula, problem.products, "formula")
    column, codes = _absorbing_column(problem, terms)
    operator, terms = _effects_operator(problem, column, codes, terms)
    x = operator @ terms.matrix
    if len(x) <= len(terms) or not len(terms):
        raise InputError(f"There are {len(x)} effects for {len(terms)} terms. Give fewer terms, but at least one.")
    if found := first_collinear_column(x):
        raise InputError(
            f"The term {terms.names[found[0]]!r} is collinear with the others across {column!r}. Remove it."
        )
    covariance = prepare(weighted.setup)[0]
    point = covariance.moments.at(estimate.theta)
    effects = operator @ point.errors[0]
    variance = _variance(covariance, point, weighted.weighting, operator)
    eigenvalues = np.linalg.eigvalsh(variance)
    if not eigenvalues[0] > 1e-12 * eigenvalues[-1]:
        raise InputError(
            f"The effects of {column!r} have a singular covariance, as with few clusters, clusters that contain whole "
            "effects, or effects with one row. Fit without cluster, or with covariance='unadjusted'."
        )
    scaled = np.linalg.solve(variance, x)
    known = np.linalg.inv(x.T @ scaled)
    weights = known @ scaled.T
    annihilator = np.eye(len(x)) - x @ np.linalg.pinv(x)
    # Effects measured from a first one all share its unexplained part.
    shape = np.eye(len(x)) + (len(problem.model.absorb) > 1)
    spread = max(effects @ annihilator @ effects - np.sum(annihilator * variance), 0) / np.sum(annihilator * shape)
    return pd.DataFrame(
        {
            "estimate": weights @ effects,
            "std_error": np.sqrt(np.diag(known + spread * weights @ shape @ weights.T)),
            "nevo_std_error": np.sqrt(np.diag(known)),
        },
        pd.Index([f"beta[{name}]" for name in terms.names], name="parameter"),
    )


def _absorbing_column(problem: Problem, terms: DesignMatrix) -> tuple[str, Integers]:
    products = problem.products
    for column in problem.model.absorb:
        if not net_of_effects(make_absorber([column], products)(terms.matrix), terms.matrix).any():
            return column, products.codes(column)
    raise InputError(
        f"The terms {', '.join(terms.names)} are not all constant within one of the absorbed columns "
        f"{list(problem.model.absorb)}. A term that varies within the effects belongs in linear."
    )


def _effects_operator(problem: Problem, column: str, codes: Integers, terms: DesignMatrix) -> tuple[Any, DesignMatrix]:
    """The matrix from rows to effects. Beside other absorbed columns they are relative to the first one."""
    others = [name for name in problem.model.absorb if name != column]
    n = len(codes)
    count = codes.max() + 1
    if count > MOST_EFFECTS or (others and n * count > MOST_CELLS):
        raise InputError(f"{column!r} has {count:,} effects in {n:,} rows, too many for this step. Absorb fewer.")
    if not others:
        return sparse.csr_array((1 / np.bincount(codes)[codes], (codes, np.arange(n)))), terms
    dummies = (codes[:, None] == np.arange(1, count)).astype(float)
    net = net_of_effects(make_absorber(others, problem.products)(dummies), dummies)
    if first_collinear_column(net):
        raise InputError(f"The effects of {column!r} cannot be told apart from those of {others}. Absorb fewer.")
    return np.linalg.solve(net.T @ net, net.T), terms.without_intercept()


def _variance(covariance: Covariance, point: StructuralErrors, weighting: Floats, operator: Any) -> Floats:
    """An effect's error is its own rows' mean ``xi``, plus what the error in ``theta`` does to it."""
    moments = covariance.moments
    residuals = moments.residuals(point.errors)
    through = -operator @ point.jacobian[0] @ covariance.influence(point, weighting)
    if moments.settings.covariance == "unadjusted":
        between = np.atleast_2d(np.cov(residuals, bias=True))[0]
        own = between[0] * operator @ operator.T
        cross = operator @ covariance.instruments * between[covariance.sides]
    else:
        scores = (operator * residuals[0]).T
        own = covariance.between(scores, scores)
        cross = covariance.between(scores, covariance.scores(residuals))
    cross = cross @ through[:, : moments.n_aggregate].T / moments.n
    return own + cross + cross.T + through @ covariance.at(point) @ through.T / moments.n
