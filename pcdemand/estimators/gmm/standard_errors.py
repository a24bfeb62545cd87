"""Standard errors, and what else is reported about a point, however it was found."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from pcdemand.engines.logit.engine import LogitEngine
from pcdemand.estimators.estimate import Estimate, GMMOutput, GMMSetup
from pcdemand.estimators.gmm.convergence import ConvergenceReport
from pcdemand.estimators.gmm.covariance import Covariance
from pcdemand.estimators.gmm.moments import Moments, StructuralErrors
from pcdemand.estimators.gmm.objective import WeightedMoments
from pcdemand.estimators.gmm.settings import CUE, MPEC, NUTS
from pcdemand.model.fixed_effects import count_effects
from pcdemand.model.formulas import find
from pcdemand.model.integration import drawn_terms
from pcdemand.model.problem import first_collinear_column
from pcdemand.runtime.arrays import Flags, Floats
from pcdemand.solvers.trust_region import least_squares

WEAK = 10.0  # a first-stage F statistic


def build_estimate(setup: GMMSetup, covariance: Covariance, best: WeightedMoments) -> Estimate:
    moments = covariance.moments
    point = best.point
    settings = setup.settings
    problem = moments.problem
    variance = covariance.sandwich(point, best.weighting)
    report = check_inference(covariance, best.weighting @ moments.slopes(point), variance)
    if report.failures:
        variance = np.full_like(variance, np.nan)
    residuals = moments.residuals(point.errors)
    columns = {"delta": point.outcome.values[0], "xi": residuals[0], "censored": problem.censored}
    if problem.supply is not None:
        columns |= {"costs": problem.supply.prices - point.outcome.values[1], "omega": residuals[1]}
    errors = np.sqrt(np.diag(covariance.beyond_sampling(point))[moments.n_aggregate :] / moments.n)
    steps = f"{settings.steps}-step GMM{' (MPEC)' if isinstance(settings, MPEC) else ''}"
    return Estimate(
        type(settings).__name__ if isinstance(settings, CUE) else steps,
        point.theta,
        variance,
        columns,
        best.objective,
        not report.failures,
        (*report.failures, *_doubts(moments, point), *report.warnings),
        _facts(moments, best) | report.summary_rows,
        problem.micro.table(point.predicted, errors),
        weighted=GMMOutput(setup, best.weighting),
    )


def check_inference(covariance: Covariance, jacobian: Floats, variance: Floats) -> ConvergenceReport:
    """Whether the standard errors of an instrumented estimator can be trusted.

    ``jacobian`` is that of the equations that determine the parameters, and ``variance`` is the estimate's. The report
    has a failure if a parameter is not identified, in which case the caller must give no standard errors. It warns of
    negative variances and of weak instruments.
    """
    names = [entry.name for entry in covariance.moments.problem.parameters.free]
    report = ConvergenceReport([], [], {})
    if collinear := first_collinear_column(jacobian):
        column, earlier = collinear
        others = f" apart from {', '.join(names[k] for k in earlier)}" if earlier else ""
        report.failures.append(
            f"{names[column]} is not identified{others} at the estimate, so there are no standard errors. Add "
            "instruments, fix it, or try another start."
        )
    else:
        for k in np.flatnonzero(np.diag(variance) < 0):
            report.warnings.append(
                f"The variance of {names[k]} came out negative, as it can with two-way clusters. Use one way."
            )

    strengths = dict(first_stage(covariance.moments))
    if strengths:
        report.summary_rows["First stage"] = ", ".join(f"F = {f:.1f} for {name}" for name, f in strengths.items())
    for name, f in strengths.items():
        if f < WEAK:
            report.warnings.append(
                f"The instruments are weak for {name} (F = {f:.1f}), so the standard errors may mislead."
            )
    return report


def _facts(moments: Moments, best: WeightedMoments) -> dict[str, str]:
    settings = moments.settings
    n_micro = moments.size - moments.n_aggregate
    errors = (
        f"errors clustered by {' and '.join(settings.cluster)}" if settings.cluster else f"{settings.covariance} errors"
    )
    facts = {
        "Moments": f"{moments.size}{f' ({n_micro} micro)' if n_micro else ''} for {len(best.point.theta)} parameters; "
        f"{errors}{', with simulation error' if settings.simulation_error else ''}"
    }
    if settings.optimal_instruments:
        facts["Instruments"] = f"optimal, in the {settings.optimal_instruments} form"
    facts |= describe_consumers(moments.engine, settings.integration)
    excess = moments.size - len(best.point.theta)
    if excess and (settings.steps > 1 or isinstance(settings, CUE)) and not isinstance(settings, NUTS):
        chance = stats.chi2.sf(best.objective, excess)
        facts["Hansen's J"] = f"{best.objective:.4g} on {excess} degrees of freedom, p = {chance:.3f}"
    return facts


def describe_consumers(engine: LogitEngine, integration: str) -> dict[str, str]:
    utility = engine.problem.utility
    counts = np.diff(engine.consumers.offsets)
    source = integration if drawn_terms(utility).size else "the agents"
    span = " to ".join(f"{count:,}" for count in sorted({counts.min(), counts.max()}))
    return {"Consumers": f"{span} in each market, from {source}"} if len(utility.random) else {}


def first_stage(moments: Moments) -> Iterator[tuple[str, float]]:
    """The classical F statistic of the excluded instruments, for each endogenous linear term."""
    problem = moments.problem
    instruments = moments.instruments[0]
    included = np.array([find(name, problem.utility.linear.names) is not None for name in problem.instruments.names])
    endogenous = problem.regressors.select(
        find(name, problem.instruments.names) is None for name in problem.regressors.names
    )
    effects = count_effects(problem.model.absorb, problem.products)
    for name, column in zip(endogenous.names, moments.absorbers[0](endogenous.matrix).T, strict=True):
        yield name, f_statistic(column, instruments, included, effects)


def f_statistic(column: Floats, instruments: Floats, included: Flags, effects: int) -> float:
    """Of the instruments that are not ``included``, after this many ``effects`` were absorbed."""
    full, short = (
        np.sum((column - z @ least_squares(z, column)) ** 2) for z in (instruments, instruments[:, included])
    )
    return float(
        (short - full) / max((~included).sum(), 1) / max(full, 1e-300) * (len(column) - len(included) - effects)
    )


def _doubts(moments: Moments, point: StructuralErrors) -> Iterator[str]:
    problem = moments.problem
    if problem.supply is None:
        return
    costs = problem.supply.prices - point.outcome.values[1]
    if (costs < 0).any():
        yield f"{(costs < 0).sum():,} of {moments.n:,} implied marginal costs are negative: demand is too inelastic."
    if clipped := np.count_nonzero(np.clip(costs, *problem.model.cost_bounds) != costs):
        yield f"{clipped:,} implied marginal costs lie outside cost_bounds, and entered the moments at the bound."
    if (upward := point.outcome.upward @ problem.shares / problem.shares.sum()) > 1e-3:
        yield f"{upward:.1%} of purchases are by consumers who like higher prices. Consider a lognormal price taste."
