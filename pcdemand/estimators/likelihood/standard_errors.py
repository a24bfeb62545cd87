"""What is reported about a maximum: standard errors, whether it is one, and whether the errors look as assumed."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import stats

from pcdemand.estimators.estimate import Estimate
from pcdemand.estimators.likelihood.error_density import ErrorDensity
from pcdemand.estimators.likelihood.maximise import Maximum
from pcdemand.estimators.logit_common.checks import SETTLED, check_first_stage, f_statistic
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Flags, Floats
from pcdemand.solvers.trust_region import active_bounds

FLAT = 1e-9  # an eigenvalue of the Hessian, scaled to a unit diagonal, below which a direction is not identified
RARE = 1e-3  # the p-value below which an assumption is warned of
ERROR_NAMES = "xi", "the price equation's error"


def build_estimate(
    method: str, problem: Problem, density: ErrorDensity, maximum: Maximum, constant: float, included: Flags
) -> Estimate:
    """The estimate at a maximum.

    ``constant`` is the part of minus the log likelihood that the program leaves out, and ``included`` marks the price
    shifters that are not instruments.
    """
    x = maximum.at.x
    n_theta = len(problem.parameters.free)
    theta = x[:n_theta]
    objective = maximum.at.value + constant
    covariance, failures = covariance_at(maximum, density.names)
    at_bound = active_bounds(x[: density.n_parameters], maximum.at.gradient, maximum.bounds)
    if at_bound[density.diagonal].any():
        failures.append(
            "An error's variance fell to zero, where the likelihood has no maximum. Check the data for noise."
        )
    warnings = [
        f"{density.names[k]} is at its bound, so it has no standard error, and the others take it as fixed."
        for k in np.flatnonzero(at_bound)
    ]
    rows = {"Errors": "from the likelihood's Hessian, for normal and independent rows"}
    if density.shifters is not None:
        prices = problem.products.numbers("prices")[density.rows]
        first_stage = check_first_stage({"prices": f_statistic(prices, density.shifters.matrix, included, 0)})
        warnings += first_stage.warnings
        rows |= first_stage.summary_rows
    if not failures:
        warnings += _assumption_warnings(density.errors(x), problem.products.market[density.rows])

    delta = x[density.delta]
    xi = delta - problem.utility.linear.matrix @ problem.parameters.at(theta).beta
    auxiliary = pd.DataFrame(
        {"estimate": x[n_theta : density.n_parameters], "std_error": np.sqrt(np.diag(covariance))[n_theta:]},
        pd.Index(density.names[n_theta:], name="parameter"),
    )
    return Estimate(
        method=method,
        theta=theta,
        covariance=covariance[:n_theta, :n_theta],
        columns={"delta": delta, "xi": xi, "censored": problem.censored},
        objective=objective,
        converged=not failures,
        warnings=(*failures, *warnings),
        facts=rows | maximum.summary_rows | {"Likelihood": f"{-objective:,.3f} in logs"},
        micro=problem.micro.table(np.empty(0), np.empty(0)),
        auxiliary=auxiliary,
    )


def covariance_at(maximum: Maximum, names: list[str]) -> tuple[Floats, list[str]]:
    """The inverse of the observed information, and why the search failed if it did.

    A parameter that rests on a bound is taken as fixed there, and its own entries are NaN.
    """
    at = maximum.at
    size = len(names)
    free = np.flatnonzero(~active_bounds(at.x[:size], at.gradient, maximum.bounds))
    hessian = at.hessian[np.ix_(free, free)]
    covariance = np.full((size, size), np.nan)
    sizes = np.sqrt(np.abs(np.diag(hessian))) + 1e-100
    eigenvalues, axes = np.linalg.eigh(hessian / np.outer(sizes, sizes))
    if eigenvalues[0] < FLAT:
        loadings = np.abs(axes[:, 0])
        involved = ", ".join(names[k] for k in free[loadings > 0.2 * loadings.max()])
        if eigenvalues[0] > -1e-6:
            fault = f"The likelihood is flat in {involved}, which the data do not identify at the estimate. Fix one"
        else:
            fault = f"The search did not end at a maximum: the likelihood curves up in {involved}. Use the other form"
        return covariance, [f"{fault}, or try another start. There are no standard errors."]
    covariance[np.ix_(free, free)] = (axes / eigenvalues) @ axes.T / np.outer(sizes, sizes)
    distance = newton_distance(covariance, at.gradient)
    if not distance <= SETTLED:
        return covariance, [
            f"The search stopped {distance:.2g} standard errors from where its gradient points. Use the other form, or "
            "try another start."
        ]
    return covariance, []


def newton_distance(covariance: Floats, gradient: Floats) -> float:
    """The most that a Newton step would move any parameter, in its standard errors."""
    step = np.nan_to_num(covariance) @ gradient
    return float(np.nanmax(np.abs(step) / np.sqrt(np.diag(covariance))))


def independence_warnings(name: str, where: str, correlation: float, n_pairs: float) -> Iterator[str]:
    """A warning if a correlation among ``n_pairs`` pairs of errors is significant and large enough to matter."""
    significant = stats.norm.isf(RARE / 2) / np.sqrt(n_pairs)
    if abs(correlation) > max(significant, 0.05):
        yield (
            f"The likelihood takes rows to be independent, but {name} has a correlation of {correlation:.2f} {where}, "
            "so the estimates and their errors may be wrong. For static demand, pcd.GMM(cluster=...) allows it."
        )


def standardise(errors: Floats) -> Floats:
    """Each column over its root mean square."""
    return errors / np.sqrt(np.mean(errors**2, axis=0))


def _assumption_warnings(errors: Floats, market: np.ndarray) -> Iterator[str]:
    """Jarque and Bera's test of normality, and a test of the mean product of two errors in a market."""
    counts = np.bincount(market)
    n_ordered_pairs = max(int(counts @ (counts - 1)), 1)
    for name, column in zip(ERROR_NAMES, standardise(errors).T, strict=False):
        p_value = stats.jarque_bera(column).pvalue
        if p_value < RARE:
            yield (
                f"The likelihood takes {name} to be normal, and it is not (p = {p_value:.1g}), so the estimates and "
                "their errors may be wrong. For static demand, pcd.GMM() does not need this."
            )
        cross_products = np.sum(np.bincount(market, column) ** 2) - len(column)
        yield from independence_warnings(name, "within markets", cross_products / n_ordered_pairs, n_ordered_pairs / 2)
