"""Wald, distance and score tests of linear restrictions ``R theta = r`` (Newey and West 1987).

The Wald test needs only the estimate and its covariance. The distance test is the rise in the efficiently weighted
objective when the restrictions are imposed, and the score test is the fall that a Gauss-Newton step from the
restricted estimate would predict. All three are chi-squared, with a degree of freedom for each restriction.
"""

import re
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, stats

from pcdemand.errors import FitWarning, InputError
from pcdemand.estimators.estimate import Estimate, GMMOutput
from pcdemand.estimators.gmm.covariance import Covariance, weighting_root
from pcdemand.estimators.gmm.estimator import prepare
from pcdemand.estimators.gmm.moments import Moments
from pcdemand.estimators.gmm.objective import WeightedMoments, concentrated, minimise, weight_moments
from pcdemand.model.expressions import parse_expression
from pcdemand.model.parameters import Parameters
from pcdemand.runtime.arrays import Floats
from pcdemand.solvers.trust_region import active_bounds, minimise_trust_region, predicted_reduction


class _Restrictions(NamedTuple):
    matrix: Floats  #: ``R``
    target: Floats  #: ``r``


class _RefitTests(NamedTuple):
    """The two tests that refit. If they could not be made, ``obstacle`` says why."""

    distance: float = np.nan
    score: float = np.nan
    theta: Floats | None = None  #: the restricted estimate
    obstacle: str | None = None


def test(estimate: Estimate, weighted: GMMOutput, restrictions: tuple[str, ...]) -> pd.DataFrame:
    """The statistic, degrees of freedom and p-value of each test that all the restrictions hold."""
    parameters = weighted.setup.problem.parameters
    parsed = _parse(restrictions, parameters)
    matrix, target = parsed
    covariance, bounds = prepare(weighted.setup)

    gaps = matrix @ estimate.theta - target
    variance = matrix @ estimate.covariance @ matrix.T
    _check_testable(restrictions, variance)
    scaled_gaps = np.linalg.solve(variance, gaps)
    nearest = estimate.theta - estimate.covariance @ matrix.T @ scaled_gaps  # of the points that meet the restrictions
    refit = _refit_tests(covariance, parsed, estimate.theta, nearest, bounds)
    if refit.obstacle:
        warnings.warn(f"{refit.obstacle}, so only the Wald test is given.", FitWarning, stacklevel=3)

    restricted = nearest if refit.theta is None else refit.theta
    on_bound = np.isclose(restricted, bounds, rtol=0, atol=1e-9).any(axis=0)
    pushed_past = ((nearest <= bounds[0]) | (nearest >= bounds[1])) & matrix.any(axis=0)
    if (on_bound | pushed_past).any():
        name = parameters.free[(on_bound | pushed_past).argmax()].name
        message = f"Under the restrictions {name} is at a bound, so the p-values are not exact."
        warnings.warn(message, FitWarning, stacklevel=3)

    statistics = np.array([gaps @ scaled_gaps, refit.distance, refit.score])
    return pd.DataFrame(
        {"statistic": statistics, "df": len(target), "p_value": stats.chi2.sf(statistics, len(target))},
        pd.Index(["wald", "distance", "score"], name="test"),
    )


def _check_testable(restrictions: tuple[str, ...], variance: Floats) -> None:
    """Refuse restrictions whose covariance has no inverse, for which the Wald statistic would be rounding error."""
    if not np.isfinite(variance).all():
        raise InputError("This fit has no standard errors, so nothing can be tested. See its warnings.")
    sizes = np.sqrt(np.abs(np.diag(variance)))
    if not sizes.all() or np.linalg.eigvalsh(variance / np.outer(sizes, sizes))[0] < 1e-12:
        raise InputError(
            f"The restrictions {restrictions} have a covariance that is not positive definite, as when there are no "
            "more clusters than restrictions. Test fewer at once, or use more clusters."
        )


def _refit_tests(
    covariance: Covariance, restrictions: _Restrictions, theta: Floats, nearest: Floats, bounds: Floats
) -> _RefitTests:
    """Refit with and without the restrictions, under the efficient weights at the estimate ``theta``."""
    moments = covariance.moments
    point = moments.at(theta)
    if covariance.is_singular(point):
        return _RefitTests(
            obstacle="The moments' covariance has no inverse, as with few clusters or a dummy for a single row"
        )
    weighting = weighting_root(covariance.at(point), moments.n)
    unrestricted = minimise(concentrated(moments, weighting), theta, bounds, "gauss-newton").best
    restricted = _fit_restricted(moments, weighting, restrictions, np.array([nearest, theta]), bounds)
    if restricted is None:
        return _RefitTests(obstacle="The restricted fit did not converge")
    if restricted.objective < unrestricted.objective - 1e-6:
        return _RefitTests(
            theta=restricted.point.theta,
            obstacle="The restricted fit is better than this one, which is only a local minimum",
        )
    return _RefitTests(
        distance=max(restricted.objective - unrestricted.objective, 0),
        score=predicted_reduction(restricted.residuals, restricted.jacobian) ** 2,
        theta=restricted.point.theta,
    )


def _fit_restricted(
    moments: Moments, weighting: Floats, restrictions: _Restrictions, starts: Floats, bounds: Floats
) -> WeightedMoments | None:
    """Solve the restrictions for some parameters and search over the others. None if no start converges."""
    matrix, target = restrictions
    size = matrix.shape[1]
    tied = linalg.qr(matrix, mode="r", pivoting=True)[1][: len(target)]
    loose = np.setdiff1d(np.arange(size), tied)
    # The points that meet the restrictions are origin + basis @ values, where values are the loose parameters.
    origin = np.zeros(size)
    origin[tied] = np.linalg.solve(matrix[:, tied], target)
    basis = np.eye(size)[:, loose]
    basis[tied] = -np.linalg.solve(matrix[:, tied], matrix[:, loose])
    loose_bounds = bounds[:, loose]

    def evaluate(values: Floats) -> WeightedMoments:
        return weight_moments(moments, moments.at(origin + basis @ values), weighting)

    def residuals_and_jacobian(values: Floats) -> tuple[Floats, Floats]:
        at = evaluate(values)
        return at.residuals, at.jacobian @ basis

    results = []
    for start in np.clip(starts[:, loose], loose_bounds[0], loose_bounds[1]):
        if not np.isfinite(evaluate(start).objective):
            continue
        values = minimise_trust_region(residuals_and_jacobian, start, loose_bounds)[0]
        residuals, jacobian = residuals_and_jacobian(values)
        moving = ~active_bounds(values, residuals @ jacobian, loose_bounds)
        if predicted_reduction(residuals, jacobian[:, moving]) < 1e-3:
            results.append(evaluate(values))
    return min(results, key=lambda at: at.objective, default=None)


def _parse(restrictions: tuple[str, ...], parameters: Parameters) -> _Restrictions:
    """Read equations such as ``"beta[x1] = 2 * beta[x2]"``."""
    if not restrictions:
        raise InputError("There is nothing to test. Give restrictions such as 'beta[x1] = 0'.")
    size = len(parameters.free)
    # The origin and the unit vectors give the coefficients, and one more point shows whether they are all there is.
    probes = np.vstack([np.zeros(size), np.eye(size), np.sqrt(np.arange(2.0, size + 2))])
    rows = []
    targets = []
    for restriction in restrictions:
        gaps = _left_less_right(restriction, parameters, probes)
        slopes = gaps[1:-1] - gaps[0] if np.isfinite(gaps).all() else np.zeros(size)
        is_linear = np.isclose(gaps[-1], gaps[0] + probes[-1] @ slopes, rtol=1e-9, atol=1e-12)
        if not slopes.any() or not is_linear:
            raise InputError(
                f"The restriction {restriction!r} is not one linear equation in free parameters. Write it like "
                "'beta[x1] = 2 * beta[x2]', and give several as separate arguments."
            )
        rows.append(slopes)
        targets.append(-gaps[0])
    if np.linalg.matrix_rank(np.array(rows)) < len(rows):
        raise InputError(f"The restrictions {restrictions} repeat or contradict one another. Remove one.")
    return _Restrictions(np.array(rows), np.array(targets))


def _left_less_right(restriction: str, parameters: Parameters, thetas: Floats) -> Floats:
    """An equation's left side less its right at each row of ``thetas``, or NaN if it is not an equation."""
    symbols = [f"_{k}" for k in range(len(parameters.names))]
    values = dict(zip(symbols, parameters.complete(thetas).T, strict=True))
    text = "".join(restriction.split()) if isinstance(restriction, str) else ""
    # Longer names go first, since one name can be part of another.
    for name, symbol in sorted(zip(parameters.names, symbols, strict=True), key=lambda pair: -len(pair[0])):
        text = text.replace("".join(name.split()), f"({symbol})")
    if unknown := re.search(r"\w+\[.*?\]", text):
        parameters.fix({unknown[0]: 0}, "A restriction")  # raises the error that suggests the nearest name
    try:
        left, right = re.split("==?", text)
        with np.errstate(all="ignore"):
            return parse_expression(f"({left}) - ({right})", symbols, "")(values, np) + np.zeros(len(thetas))
    except (ValueError, ArithmeticError):
        return np.full(len(thetas), np.nan)
