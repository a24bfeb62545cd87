"""What the two estimators share: the models that they refuse, GMM's checks and clusters, and the final verdict."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pcdemand.errors import InputError
from pcdemand.estimators.estimate import Estimate, GMMSetup
from pcdemand.estimators.gmm.convergence import SETTLED, ConvergenceReport
from pcdemand.estimators.gmm.covariance import Covariance
from pcdemand.estimators.gmm.estimator import check_suitable, prepare
from pcdemand.estimators.gmm.settings import GMM
from pcdemand.estimators.gmm.standard_errors import check_inference
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Floats

TREAT = "Remove it, or use pcd.GMM() after pcd.treat_zeros."


class EstimatingEquations(NamedTuple):
    theta: Floats
    objective: float
    step: Floats  #: the next Gauss-Newton step
    jacobian: Floats  #: of the conditions that determine ``theta``
    influence: Floats  #: (rows, theta): each row's part in the estimate's error
    delta: Floats
    xi: Floats


def check_model(name: str, problem: Problem, refused: dict[str, str]) -> None:
    """``refused`` maps further arguments of ``Model`` to the way out."""
    model = problem.model
    if model.shock != "logit":
        raise InputError(f"{name} fits logit demand, and shock is {model.shock!r}. Use shock='logit', or pcd.SMC().")
    for argument, remedy in (refused | dict.fromkeys(("nests", "costs"), TREAT)).items():
        if value := getattr(model, argument):
            raise InputError(f"{name} cannot fit a model with {argument}={value!r}. {remedy}")
    for moment in model.micro_moments[:1]:
        raise InputError(f"{name} cannot use the micro moment {moment.name!r}. {TREAT}")


def prepare_instruments(problem: Problem, shares: Floats, settings: GMM) -> tuple[Covariance, Floats]:
    """GMM's engine, checked instruments, clusters and bounds, for the problem with these positive shares."""
    positive = replace(problem, shares=shares)
    check_suitable(settings, positive)
    return prepare(GMMSetup(positive, settings, None))


def conclude(
    method: str, problem: Problem, covariance: Covariance, solution: EstimatingEquations, verdict: ConvergenceReport
) -> Estimate:
    """Add the checks that both estimators need to one's own ``verdict``. Nothing is claimed of a zero's utility."""
    cluster = covariance.moments.settings.cluster
    failed = list(verdict.failures)
    doubts = list(verdict.warnings)
    facts = dict(verdict.summary_rows)
    variance = covariance.between(solution.influence, solution.influence)
    errors = np.sqrt(np.abs(np.diag(variance))) + 1e-4 * np.abs(solution.theta) + 1e-6
    inference = check_inference(covariance, solution.jacobian, variance)
    failed = failed or inference.failures
    if not failed and not (distance := (np.abs(solution.step) / errors).max()) <= SETTLED:
        failed.append(
            f"The search stopped {distance:.2g} standard errors from where its gradient points. Check the "
            "instruments, or fix some parameters."
        )
    if failed:
        variance = np.full_like(variance, np.nan)
    doubts += inference.warnings
    facts["Errors"] = f"clustered by {' and '.join(cluster)}" if cluster else "robust"
    facts |= inference.summary_rows
    if hidden := np.count_nonzero(problem.share_limits):
        doubts.append(
            f"{hidden:,} zeros have a share_limit, but were taken to mean that nobody chose the product. pcd.SMC() "
            "uses the limits."
        )
    columns = {name: np.where(problem.censored, np.nan, getattr(solution, name)) for name in ("delta", "xi")}
    return Estimate(
        method,
        solution.theta,
        variance,
        columns | {"censored": problem.censored},
        solution.objective,
        not failed,
        (*failed, *doubts),
        facts,
        problem.micro.table(np.empty(0), np.empty(0)),
    )
