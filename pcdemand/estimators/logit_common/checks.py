"""Checks of an instrumented estimate, and the report that holds what they find. Nothing here loads JAX."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pcdemand.model.fixed_effects import count_effects, make_absorber
from pcdemand.model.formulas import find
from pcdemand.model.problem import Problem, first_collinear_column
from pcdemand.runtime.arrays import Flags, Floats
from pcdemand.solvers.trust_region import least_squares

SETTLED = 1e-3  # standard errors; an estimate that the next step would move further has not converged
WEAK = 10.0  # a first-stage F statistic below this is warned of


class ConvergenceReport(NamedTuple):
    """What the checks of a fit found, in the words that its summary prints."""

    failures: list[str]  #: any of these means that the fit has not converged
    warnings: list[str]  #: these cast doubt on the fit, but leave it usable
    summary_rows: dict[str, str]


def check_identified(problem: Problem, jacobian: Floats, variance: Floats) -> ConvergenceReport:
    """A failure if the equations with this ``jacobian`` do not determine a parameter.

    It also warns of weak instruments, and of negative entries on the diagonal of the estimate's ``variance``.
    """
    names = [entry.name for entry in problem.parameters.free]
    report = check_first_stage(_first_stage(problem))
    if collinear := first_collinear_column(jacobian):
        column, earlier = collinear
        others = f" apart from {', '.join(names[k] for k in earlier)}" if earlier else ""
        report.failures.append(
            f"{names[column]} is not identified{others} at the estimate, so there are no standard errors. Add "
            "instruments, fix it, or try another start."
        )
        return report
    for k in np.flatnonzero(np.diag(variance) < 0):
        report.warnings.append(
            f"The variance of {names[k]} came out negative, as it can with two-way clusters. Use one way."
        )
    return report


def check_first_stage(statistics: Mapping[str, float]) -> ConvergenceReport:
    """The summary's row for these F statistics, by endogenous term, and a warning for each that is weak."""
    report = ConvergenceReport([], [], {})
    if statistics:
        report.summary_rows["First stage"] = ", ".join(f"F = {f:.1f} for {name}" for name, f in statistics.items())
    for name, f in statistics.items():
        if f < WEAK:
            report.warnings.append(
                f"The instruments are weak for {name} (F = {f:.1f}), so the standard errors may mislead."
            )
    return report


def f_statistic(column: Floats, instruments: Floats, included: Flags, n_effects: int) -> float:
    """The classical test that the instruments which are not ``included`` explain nothing of ``column``.

    ``n_effects`` fixed effects have already been taken out of both.
    """

    def unexplained(regressors: Floats) -> float:
        return float(np.sum((column - regressors @ least_squares(regressors, column)) ** 2))

    with_all = unexplained(instruments)
    gain_each = (unexplained(instruments[:, included]) - with_all) / max((~included).sum(), 1)
    degrees_of_freedom = len(column) - len(included) - n_effects
    return float(gain_each / max(with_all, 1e-300) * degrees_of_freedom)


def net_of_effects(absorbed: Floats, original: Floats) -> Floats:
    """The absorbed columns, with zeros for those of which only rounding is left."""
    gone: Flags = np.linalg.norm(absorbed, axis=0) <= 1e-9 * np.linalg.norm(original, axis=0)
    return np.where(gone, 0.0, absorbed)


def _first_stage(problem: Problem) -> dict[str, float]:
    """The F statistic of the excluded instruments, for each endogenous linear term."""
    names = problem.instruments.names
    endogenous = problem.regressors.select(find(name, names) is None for name in problem.regressors.names)
    if not len(endogenous):
        return {}
    absorb = make_absorber(problem.model.absorb, problem.products)
    instruments = absorb(problem.instruments.matrix)
    included = np.array([find(name, problem.utility.linear.names) is not None for name in names])
    n_effects = count_effects(problem.model.absorb, problem.products)
    return {
        name: f_statistic(column, instruments, included, n_effects)
        for name, column in zip(endogenous.names, absorb(endogenous.matrix).T, strict=True)
    }
