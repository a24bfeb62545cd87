"""What is reported about a maximum: standard errors, whether it is one, and whether the errors look as assumed."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import stats

from pcdemand.estimators.estimate import Estimate
from pcdemand.estimators.gmm.convergence import SETTLED
from pcdemand.estimators.gmm.standard_errors import WEAK, f_statistic
from pcdemand.estimators.likelihood.error_density import ErrorDensity
from pcdemand.estimators.likelihood.maximise import Maximum
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Flags, Floats
from pcdemand.solvers.trust_region import active_bounds

FLAT = 1e-9  # an eigenvalue of the Hessian, scaled to a unit diagonal
RARE = 1e-3  # the p-value below which an assumption is doubted
ERRORS = "xi", "the price equation's error"


def covariance_at(maximum: Maximum, names: list[str]) -> tuple[Floats, list[str]]:
    """The inverse of the observed information, and why the search failed if it did. A parameter that rests on a bound
    is taken as fixed there, and its own entries are NaN."""
    at = maximum.at
    size = len(names)
    free = np.flatnonzero(~active_bounds(at.x[:size], at.gradient, maximum.bounds))
    hessian = at.hessian[np.ix_(free, free)]
    covariance = np.full((size, size), np.nan)
    sizes = np.sqrt(np.abs(np.diag(hessian))) + 1e-100
    eigenvalues, axes = np.linalg.eigh(hessian / np.outer(sizes, sizes))
    if eigenvalues[0] < FLAT:
        involved = ", ".join(names[k] for k in free[np.abs(axes[:, 0]) > 0.2 * np.abs(axes[:, 0]).max()])
        fault = (
            f"The likelihood is flat in {involved}, which the data do not identify at the estimate. Fix one"
            if eigenvalues[0] > -1e-6
            else f"The search did not end at a maximum: the likelihood curves up in {involved}. Use the other form"
        )
        return covariance, [f"{fault}, or try another start. There are no standard errors."]
    covariance[np.ix_(free, free)] = (axes / eigenvalues) @ axes.T / np.outer(sizes, sizes)
    if not (distance := newton_distance(covariance, at.gradient)) <= SETTLED:
        return covariance, [
            f"The search stopped {distance:.2g} standard errors from where its gradient points. Use the other form, or "
            "try another start."
        ]
    return covariance, []


def newton_distance(covariance: Floats, gradient: Floats) -> float:
    """The longest part of a Newton step, in standard errors."""
    return float(np.nanmax(np.abs(np.nan_to_num(covariance) @ gradient) / np.sqrt(np.diag(covariance))))


def describe(
    method: str, problem: Problem, normal: ErrorDensity, maximum: Maximum, constant: float, included: Flags
) -> Estimate:
    """``constant`` completes the objective, and ``included`` marks the price shifters that are not instruments."""
    x = maximum.at.x
    size = len(problem.parameters.free)
    names = normal.names
    covariance, failed = covariance_at(maximum, names)
    errors = normal.errors(x)
    pressed = active_bounds(x[: normal.size], maximum.at.gradient, maximum.bounds)
    if pressed[normal.diagonal].any():
        failed.append(
            "An error's variance fell to zero, where the likelihood has no maximum. Check the data for noise."
        )
    doubts = [
        f"{names[k]} is at its bound, so it has no standard error, and the others take it as fixed."
        for k in np.flatnonzero(pressed)
    ]
    facts = {"Errors": "from the likelihood's Hessian, for normal and independent rows"}
    if normal.shifters is not None:
        prices = problem.products.numbers("prices")[normal.rows]
        strength = f_statistic(prices, normal.shifters.matrix, included, 0)
        facts["First stage"] = f"F = {strength:.1f} for prices"
        if strength < WEAK:
            doubts.append(f"The instruments are weak for prices (F = {strength:.1f}), so the errors may mislead.")
    columns: dict[str, np.ndarray] = {"delta": x[normal.delta], "censored": problem.censored}
    columns["xi"] = columns["delta"] - problem.utility.linear.matrix @ problem.parameters.at(x[:size]).beta
    auxiliary = {"estimate": x[size : normal.size], "std_error": np.sqrt(np.diag(covariance))[size:]}
    return Estimate(
        method,
        x[:size],
        covariance[:size, :size],
        {name: columns[name] for name in ("delta", "xi", "censored")},
        maximum.at.value + constant,
        not failed,
        (*failed, *doubts, *(() if failed else _doubt_errors(errors, problem.products.market[normal.rows]))),
        facts | maximum.facts | {"Likelihood": f"{-maximum.at.value - constant:,.3f} in logs"},
        problem.micro.table(np.empty(0), np.empty(0)),
        auxiliary=pd.DataFrame(auxiliary, pd.Index(names[size:], name="parameter")),
    )


def _doubt_errors(errors: Floats, market: np.ndarray) -> Iterator[str]:
    """Jarque and Bera's test of normality, and a test of the mean product of two errors in a market."""
    counts = np.bincount(market)
    pairs = max(int(counts @ (counts - 1)), 1)
    for name, own in zip(ERRORS, errors.T / np.sqrt(np.mean(errors**2, axis=0))[:, None], strict=False):
        if (chance := stats.jarque_bera(own).pvalue) < RARE:
            yield (
                f"The likelihood takes {name} to be normal, and it is not (p = {chance:.1g}), so the estimates and "
                "their errors may be wrong. For static demand, pcd.GMM() does not need this."
            )
        correlation = (np.sum(np.bincount(market, own) ** 2) - len(own)) / pairs
        yield from doubt_independence(name, "within markets", correlation, pairs / 2)


def doubt_independence(name: str, where: str, correlation: float, pairs: float) -> Iterator[str]:
    """A correlation must be both significant and large enough to matter."""
    if abs(correlation) > max(stats.norm.isf(RARE / 2) / np.sqrt(pairs), 0.05):
        yield (
            f"The likelihood takes rows to be independent, but {name} has a correlation of {correlation:.2f} {where}, "
            "so the estimates and their errors may be wrong. For static demand, pcd.GMM(cluster=...) allows it."
        )
