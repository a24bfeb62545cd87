"""Wald, distance and score tests of linear restrictions (Newey and West 1987)."""

import re
import warnings

import numpy as np
import pandas as pd
from scipy import linalg, stats

from pcdemand.errors import FitWarning, InputError
from pcdemand.estimators.estimate import Estimate, GMMOutput
from pcdemand.estimators.gmm.covariance import weighting_root
from pcdemand.estimators.gmm.estimator import prepare
from pcdemand.estimators.gmm.moments import Moments
from pcdemand.estimators.gmm.objective import WeightedMoments, concentrated, minimise, whiten
from pcdemand.model.expressions import parse_expression
from pcdemand.model.parameters import Parameters
from pcdemand.runtime.arrays import Floats
from pcdemand.solvers.trust_region import active_bounds, minimise_trust_region, predicted_reduction


def test(estimate: Estimate, weighted: GMMOutput, restrictions: tuple[str, ...]) -> pd.DataFrame:
    """The last two refit with and without the restrictions, under the efficient weights at the estimate."""
    parameters = weighted.setup.problem.parameters
    matrix, target = _read(restrictions, parameters)
    covariance, bounds = prepare(weighted.setup)
    moments = covariance.moments
    miss = matrix @ estimate.theta - target
    weighting = weighting_root(covariance.at(moments.at(estimate.theta)), moments.n)
    wide = minimise(concentrated(moments, weighting), estimate.theta, bounds, "gauss-newton").best
    scaled = np.linalg.solve(matrix @ estimate.covariance @ matrix.T, miss)
    guess = estimate.theta - estimate.covariance @ matrix.T @ scaled
    narrow = _restrict(moments, weighting, matrix, target, np.array([guess, estimate.theta]), bounds)
    statistics = np.array([miss @ scaled, np.nan, np.nan])
    if narrow is None or narrow.objective < wide.objective - 1e-6:
        fault = "did not converge" if narrow is None else "is better than this one, which is only a local minimum"
        warnings.warn(f"The restricted fit {fault}, so only the Wald test is given.", FitWarning, stacklevel=3)
    else:
        statistics[1:] = (
            max(narrow.objective - wide.objective, 0),
            predicted_reduction(narrow.residuals, narrow.jacobian) ** 2,
        )
    on_bound = np.isclose(guess if narrow is None else narrow.point.theta, bounds, rtol=0, atol=1e-9) | (
        np.array([guess <= bounds[0], guess >= bounds[1]]) & matrix.any(axis=0)
    )
    for k in np.flatnonzero(on_bound.any(axis=0))[:1]:
        message = f"Under the restrictions {parameters.free[k].name} is at a bound, so the p-values are not exact."
        warnings.warn(message, FitWarning, stacklevel=3)
    return pd.DataFrame(
        {"statistic": statistics, "df": len(target), "p_value": stats.chi2.sf(statistics, len(target))},
        pd.Index(["wald", "distance", "score"], name="test"),
    )


def _read(restrictions: tuple[str, ...], parameters: Parameters) -> tuple[Floats, Floats]:
    """``matrix @ theta = target``."""
    if not restrictions:
        raise InputError("There is nothing to test. Give restrictions such as 'beta[x1] = 0'.")
    size = len(parameters.free)
    symbols = [f"_{k}" for k in range(len(parameters.names))]
    rows = []
    # The origin and the unit vectors give the coefficients, and one more point shows whether they are all there is.
    probes = np.vstack([np.zeros(size), np.eye(size), np.sqrt(np.arange(2.0, size + 2))])
    values = dict(zip(symbols, parameters.complete(probes).T, strict=True))
    for restriction in restrictions:
        text = "".join(restriction.split()) if isinstance(restriction, str) else ""
        for name, symbol in sorted(zip(parameters.names, symbols, strict=True), key=lambda pair: -len(pair[0])):
            text = text.replace("".join(name.split()), f"({symbol})")
        for unknown in re.findall(r"\w+\[.*?\]", text)[:1]:
            parameters.fix({unknown: 0}, "A restriction")
        try:
            left, right = re.split("==?", text)
            with np.errstate(all="ignore"):
                gaps = parse_expression(f"({left}) - ({right})", symbols, "")(values, np) + np.zeros(len(probes))
        except (ValueError, ArithmeticError):
            gaps = np.full(len(probes), np.nan)
        slopes = gaps[1:-1] - gaps[0] if np.isfinite(gaps).all() else np.zeros(size)
        if not slopes.any() or not np.isclose(gaps[-1], gaps[0] + probes[-1] @ slopes, rtol=1e-9, atol=1e-12):
            raise InputError(
                f"The restriction {restriction!r} is not one linear equation in free parameters. Write it like "
                "'beta[x1] = 2 * beta[x2]', and give several as separate arguments."
            )
        rows.append([*slopes, -gaps[0]])
    table = np.array(rows)
    if np.linalg.matrix_rank(table[:, :-1]) < len(table):
        raise InputError(f"The restrictions {restrictions} repeat or contradict one another. Remove one.")
    return table[:, :-1], table[:, -1]


def _restrict(
    moments: Moments, weighting: Floats, matrix: Floats, target: Floats, starts: Floats, bounds: Floats
) -> WeightedMoments | None:
    """Solve the restrictions for some parameters and search over the others. None if no start converges."""
    tied = linalg.qr(matrix, mode="r", pivoting=True)[1][: len(target)]
    loose = np.setdiff1d(np.arange(matrix.shape[1]), tied)
    basis = np.eye(matrix.shape[1])[:, loose]
    origin = np.zeros(matrix.shape[1])
    basis[tied] = -np.linalg.solve(matrix[:, tied], matrix[:, loose])
    origin[tied], limits = np.linalg.solve(matrix[:, tied], target), bounds[:, loose]

    def at(values: Floats) -> WeightedMoments:
        return whiten(moments, moments.at(origin + basis @ values), weighting)

    def residuals(values: Floats) -> tuple[Floats, Floats]:
        found = at(values)
        return found.residuals, found.jacobian @ basis

    results = []
    for start in np.clip(starts[:, loose], limits[0], limits[1]):
        if np.isfinite(at(start).objective):
            values = minimise_trust_region(residuals, start, limits)[0]
            left, jacobian = residuals(values)
            if predicted_reduction(left, jacobian[:, ~active_bounds(values, left @ jacobian, limits)]) < 1e-3:
                results.append(at(values))
    return min(results, key=lambda found: found.objective, default=None)
