"""What the two estimators share: the models that they refuse, and the checks of a solution."""

from typing import NamedTuple

import numpy as np

from pcdemand.errors import InputError
from pcdemand.estimators.clusters import Clusters
from pcdemand.estimators.estimate import Estimate
from pcdemand.model.fixed_effects import FixedEffects, count_effects
from pcdemand.model.formulas import find
from pcdemand.model.problem import Problem, first_collinear_column
from pcdemand.runtime.arrays import Floats
from pcdemand.solvers.trust_region import least_squares

TREAT = "Remove it, or use pcd.GMM() after pcd.treat_zeros."
SETTLED = 1e-3  # standard errors; an estimate that the next step would move further has not converged
WEAK = 10.0  # a first-stage F statistic below this is warned of


class ConvergenceReport(NamedTuple):
    """What the checks of a fit found, in the words that its summary prints."""

    failures: list[str]  #: any of these means that the fit has not converged
    warnings: list[str]  #: these cast doubt on the fit, but leave it usable
    summary_rows: dict[str, str]


class EstimatingEquations(NamedTuple):
    """An estimator's equations, at the point where its search ended."""

    theta: Floats
    covariance: Floats
    objective: float
    step: Floats  #: the next Gauss-Newton step
    jacobian: Floats  #: of the conditions that determine ``theta``
    delta: Floats
    xi: Floats


def check_model(name: str, problem: Problem, refused: dict[str, str]) -> None:
    """Refuse all but logit demand. ``refused`` maps further arguments of ``Model`` to the way out."""
    model = problem.model
    if model.shock != "logit":
        raise InputError(
            f"{name} fits logit demand, and shock is {model.shock!r}. Use shock='logit', or pcd.Tobit() or pcd.SMC(), "
            "which fit any shock."
        )
    for argument, remedy in (refused | {"nests": TREAT, "costs": TREAT}).items():
        if value := getattr(model, argument):
            raise InputError(f"{name} cannot fit a model with {argument}={value!r}. {remedy}")
    if model.micro_moments:
        raise InputError(
            f"{name} cannot use the micro moment {model.micro_moments[0].name!r}. Remove it, or use pcd.Tobit() or "
            "pcd.SMC() with a bounded shock or a share_limit."
        )
    agents = problem.utility.agents
    weights = np.add.reduceat(agents.weights, agents.offsets[:-1])
    shares = problem.products.totals(problem.shares)
    if (too_light := weights <= shares).any():
        m = too_light.argmax()
        raise InputError(
            f"In market {problem.market_ids.tolist()[m]!r} the agents' weights sum to {weights[m]:.4g} and the shares "
            f"to {shares[m]:.4g}. {name} uses weights as given, so rescale them to sum to about 1."
        )


def net_of_effects(effects: FixedEffects, matrix: Floats) -> Floats:
    """The columns less their effects, with zeros for those of which only rounding is left."""
    net = effects.residuals(matrix)
    return np.where(np.linalg.norm(net, axis=0) <= 1e-9 * np.linalg.norm(matrix, axis=0), 0.0, net)


def build_estimate(
    method: str, problem: Problem, clusters: Clusters, solution: EstimatingEquations, report: ConvergenceReport
) -> Estimate:
    """Add the checks that both estimators need to one's own ``report``. Nothing is claimed of a zero's utility."""
    failures = report.failures or _failures(problem, solution)
    covariance = np.full_like(solution.covariance, np.nan) if failures else solution.covariance
    first_stage = _check_first_stage(problem)
    warnings = [*report.warnings, *first_stage.warnings, *clusters.warnings]
    for entry, variance in zip(problem.parameters.free, np.diag(covariance), strict=True):
        if variance < 0:
            warnings.append(
                f"The variance of {entry.name} came out negative, as it can with two-way clusters. Use one way."
            )
    if n_limits := np.count_nonzero(problem.share_limits):
        warnings.append(
            f"{n_limits:,} zeros have a share_limit, but were taken to mean that nobody chose the product. "
            "pcd.Tobit() and pcd.SMC() use the limits."
        )
    errors = f"clustered by {' and '.join(clusters.columns)}" if clusters.columns else "robust"
    return Estimate(
        method=method,
        theta=solution.theta,
        covariance=covariance,
        columns={
            "delta": np.where(problem.censored, np.nan, solution.delta),
            "xi": np.where(problem.censored, np.nan, solution.xi),
            "censored": problem.censored,
        },
        objective=solution.objective,
        converged=not failures,
        warnings=(*failures, *warnings),
        facts=report.summary_rows | {"Errors": errors} | first_stage.summary_rows,
        micro=problem.micro.table(np.empty(0), np.empty(0)),
    )


def _failures(problem: Problem, solution: EstimatingEquations) -> list[str]:
    """Why the solution is no estimate, if a parameter is not identified there or the search stopped short."""
    names = [entry.name for entry in problem.parameters.free]
    if collinear := first_collinear_column(solution.jacobian):
        column, earlier = collinear
        others = f" apart from {', '.join(names[k] for k in earlier)}" if earlier else ""
        return [
            f"{names[column]} is not identified{others} at the estimate, so there are no standard errors. Add "
            "instruments, fix it, or try another start."
        ]
    errors = np.sqrt(np.abs(np.diag(solution.covariance))) + 1e-4 * np.abs(solution.theta) + 1e-6
    distance = (np.abs(solution.step) / errors).max()
    if not distance <= SETTLED:
        return [
            f"The search stopped {distance:.2g} standard errors from where its gradient points. Check the "
            "instruments, or fix some parameters."
        ]
    return []


def _check_first_stage(problem: Problem) -> ConvergenceReport:
    """The classical F statistic of the excluded instruments for each endogenous linear term, and whether it is weak."""
    report = ConvergenceReport([], [], {})
    names = problem.instruments.names
    endogenous = problem.regressors.select(find(name, names) is None for name in problem.regressors.names)
    if not len(endogenous):
        return report
    effects = FixedEffects(problem.model.absorb, problem.products)
    instruments = effects.residuals(problem.instruments.matrix)
    included = np.array([find(name, problem.utility.linear.names) is not None for name in names])
    degrees_of_freedom = len(instruments) - len(names) - count_effects(problem.model.absorb, problem.products)
    rows = []
    for name, column in zip(endogenous.names, effects.residuals(endogenous.matrix).T, strict=True):
        full, short = (
            np.sum((column - z @ least_squares(z, column)) ** 2) for z in (instruments, instruments[:, included])
        )
        f = (short - full) / max((~included).sum(), 1) / max(full, 1e-300) * degrees_of_freedom
        rows.append(f"F = {f:.1f} for {name}")
        if f < WEAK:
            report.warnings.append(
                f"The instruments are weak for {name} (F = {f:.1f}), so the standard errors may mislead."
            )
    report.summary_rows["First stage"] = ", ".join(rows)
    return report
