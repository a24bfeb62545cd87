"""``Tobit`` and ``CensoredQuantile``, from a problem to an ``Estimate``. docs/censored.md has the method."""

from itertools import count
from typing import NamedTuple

import numpy as np
import pandas as pd

from pcdemand.estimators.censored import diagnostics
from pcdemand.estimators.censored.equations import predict_micro
from pcdemand.estimators.censored.inference import Inference, infer, unidentified
from pcdemand.estimators.censored.regression import Unknowns, regress
from pcdemand.estimators.censored.rounds import Search, TobitFit, independent_columns
from pcdemand.estimators.censored.sample import Sample
from pcdemand.estimators.censored.search import Solution
from pcdemand.estimators.censored.settings import CensoredQuantile, RegressionSettings
from pcdemand.estimators.censored.space import ParameterSpace, ScaledSearch
from pcdemand.estimators.estimate import Estimate, NormalErrors
from pcdemand.estimators.pure_refusals import check_pure_model
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Floats
from pcdemand.runtime.progress import Progress

USUAL_INVERSIONS = 14  # of a fit with tastes, for the estimate of the time that is left
NORMAL_95 = 1.959964
MATERIAL_BIAS = 0.3  # standard errors; a smaller one costs a 95% interval about one point of coverage


class Result(NamedTuple):
    """The model's parameters, then the controls' coefficients, then the errors' standard deviation."""

    values: Floats
    covariance: Floats
    simulation_variances: Floats


def estimate(settings: RegressionSettings, problem: Problem) -> Estimate:
    check_pure_model(type(settings).__name__, problem)
    quantile = settings.quantile if isinstance(settings, CensoredQuantile) else None
    search = Search(problem, settings)
    steps = Progress(type(settings).__name__, USUAL_INVERSIONS, show=settings.progress)
    n_inversions = count(1)
    search.engine.on_inversion = lambda: steps.advance(total=max(USUAL_INVERSIONS, next(n_inversions) + 2))
    with steps, np.errstate(all="ignore"):  # a trial point may overflow, which rejects it
        solution, tobit = _solve(search, quantile)
        report = diagnostics.Report()
        report.judge_search(search, solution, unidentified(solution))

        specification = solution.moments.specification
        point = solution.point
        deviation = 1 / point.regression.unknowns.precision
        values = np.concatenate([point.values, specification.control_coefficients(point), [deviation]])
        inference = None if report.failures else infer(solution, *search.simulation_errors(point))
        corrected = values if inference is None else _correct_bias(search, solution, values, inference, report)
        # The deviation is always corrected, but alone that is no reason to fit the effects again.
        columns = _columns(search, solution, tobit, values if (corrected == values)[:-1].all() else corrected)
        if inference is not None:
            inference = _errors_at(search.space, inference, values, corrected)
        result = on_the_models_scale(search, corrected, inference)

        report.describe_censoring(search)
        if inference is not None:
            report.judge_instruments(search, solution, inference.strengths)
            report.judge_hidden_shares(search, tobit or TobitFit(specification, point))
            if quantile is None:
                report.judge_tobit(search, solution)
            else:
                report.judge_quantile(solution, quantile)
        result = settle_near_zero(search, corrected[: len(point.values)], result, report)
        if inference is not None:
            report.judge_start(search, solution, np.sqrt(np.diag(result.covariance)))
        report.judge_bounds(search, result.values)
        report.judge_errors(search, solution, np.diag(result.covariance), result.simulation_variances)

    factor = abs(search.scale_factor(corrected))
    free = np.flatnonzero(search.space.is_free)
    is_tobit = quantile is None
    control = np.zeros(len(problem.shares))
    control[specification.sample.rows] = specification.controls @ result.values[len(point.values) : -1]
    residuals = solution.linearisation.residuals
    threshold = search.censoring.least_recorded if (problem.censored & (problem.share_limits == 0)).any() else 0.0
    objective = solution.linearisation.criterion if len(residuals) else point.regression.loss
    meaning = "the squared error of the equations that were searched" if len(residuals) else "the regression's loss"
    report.facts["Criterion"] = f"{objective:,.4g}, {meaning}"
    return Estimate(
        method="Tobit" if is_tobit else f"censored quantile regression at {quantile:g}",
        theta=result.values[free],
        covariance=result.covariance[np.ix_(free, free)],
        columns={name: factor * column for name, column in columns.items()} | {"censored": search.censoring.censored},
        objective=objective,
        converged=not report.failures,
        warnings=(*report.failures, *report.warnings),
        facts=report.facts,
        micro=problem.micro.table(predict_micro(problem.micro, point.inversion)[0], solution.moments.micro_errors),
        auxiliary=auxiliary_table(search.sample, result) if is_tobit else None,
        normal_errors=NormalErrors(control, float(result.values[-1]), threshold) if is_tobit else None,
        normalises_weights=True,
        n_clusters=specification.sample.clusters.fewest,
    )


def _solve(search: Search, quantile: float | None) -> tuple[Solution, TobitFit | None]:
    """The solution, and for a quantile regression the Tobit fit that chose its rows."""

    def finish(solution: Solution) -> tuple[Solution, TobitFit | None]:
        return (solution, None) if quantile is None else search.quantile(solution, quantile)

    solution, tobit = finish(search.tobit())
    factor = search.scale_factor(solution.point.values)
    if search.scale_coefficient is not None and factor > 0:
        space = search.space
        values = space.rescale(solution.point.values, factor)
        if (np.clip(values, *space.bounds) != values)[space.is_bounded].any():
            return finish(search.within_bounds(values))
    return solution, tobit


def _correct_bias(
    search: Search, solution: Solution, values: Floats, inference: Inference, report: diagnostics.Report
) -> Floats:
    """Take out the bias from many small groups. The parameters' is left if it is negligible beside their errors."""
    space = search.space
    n = len(space.is_free)
    if not search.problem.model.absorb:
        return values
    corrected = values - inference.bias
    # Utilities are nearly linear in a variance, even where they are flat in its root.
    for k in np.flatnonzero(space.is_deviation & (values[:n] > 0)):
        rest = space.rest_of_spread(int(k), values)
        whole = values[k] + rest
        corrected[k] = np.sqrt(max(whole * (whole - 2 * inference.bias[k]), 0.0)) - rest
    # The correction is a linear one, which holds neither at a bound nor past it.
    specification = solution.moments.specification
    corrected[:n] = np.clip(corrected[:n], *specification.bounds)
    on_bound = (values[:n] == specification.bounds).any(axis=0)
    corrected[:n][on_bound] = values[:n][on_bound]

    before = on_the_models_scale(search, values, inference)
    after = on_the_models_scale(search, corrected, inference)
    shifts = (np.abs(after.values - before.values) / np.sqrt(np.diag(before.covariance)))[:n][space.is_free]
    if not shifts.max() > MATERIAL_BIAS or not search.scale_factor(corrected) > 0:
        return np.append(values[:-1], corrected[-1])
    report.describe_bias(np.array(space.names)[space.is_free][shifts.argmax()], shifts.max())
    return corrected


def _errors_at(space: ParameterSpace, inference: Inference, values: Floats, corrected: Floats) -> Inference:
    """The errors of the corrected values. A correction keeps a variance's error, and so changes that of its root."""
    factors = np.ones(len(values))
    for k in np.flatnonzero(space.is_deviation & (values[: len(space.is_deviation)] > 0)):
        before, after = (own[k] + space.rest_of_spread(int(k), own) for own in (values, corrected))
        factors[k] = before / after
    scales = np.outer(factors, factors)
    return inference._replace(
        covariance=scales * inference.covariance, simulation_covariance=scales * inference.simulation_covariance
    )


def on_the_models_scale(search: ScaledSearch, values: Floats, inference: Inference | None) -> Result:
    """Rescale utility so that the coefficient that sets its scale has its fixed value, by the delta method."""
    space = search.space
    n = len(space.is_free)
    covariance = np.full((len(values), len(values)), np.nan) if inference is None else inference.covariance
    simulation = np.zeros_like(covariance) if inference is None else inference.simulation_covariance
    if search.scale_coefficient is not None:
        factor = abs(search.scale_factor(values))
        rescaled = np.append(space.rescale(values[:n], factor), factor * values[n:])
        jacobian = np.diag(np.append(np.where(space.is_proportional, factor, 1.0), np.full(len(values) - n, factor)))
        direction = np.append(space.scale_direction(rescaled[:n]), rescaled[n:])
        jacobian[:, search.scale_coefficient] -= direction / values[search.scale_coefficient]
        values = rescaled
        covariance = jacobian @ covariance @ jacobian.T
        simulation = jacobian @ simulation @ jacobian.T
    return Result(values, covariance, np.diag(simulation))


def settle_near_zero(
    search: ScaledSearch, searched_values: Floats, result: Result, report: diagnostics.Report
) -> Result:
    """Mend the error of each deviation that is within one standard error of zero, and round the tiniest down.

    Near zero, utilities are linear in the variance and flat in the deviation, whose usual error grows without limit.
    So the error is chosen to make the interval end at the root of the variance's upper 95% limit. Where several terms
    scale one taste, the deviation in question is their sum.
    """
    space = search.space
    values = result.values.copy()
    scales = np.ones(len(values))
    for k in np.flatnonzero(space.is_deviation):
        error = np.sqrt(result.covariance[k, k])
        rest = space.rest_of_spread(int(k), result.values)
        whole = values[k] + rest
        if not (values[k] > 0 and whole < error):
            continue
        upper = np.sqrt(whole**2 + NORMAL_95 * 2 * whole * error) - rest
        if space.is_tiny(searched_values)[k]:
            values[k] = 0.0
        scales[k] = (upper - values[k]) / NORMAL_95 / error
        report.warn_near_zero(space.names[k], upper)
    return Result(values, result.covariance * np.outer(scales, scales), result.simulation_variances * scales**2)


def _columns(search: Search, solution: Solution, tobit: TobitFit | None, values: Floats) -> dict[str, Floats]:
    """``delta`` and ``xi`` at the final values, on the search's scale. Both are upper bounds in a censored row."""
    space = search.space
    specification = solution.moments.specification
    sample = specification.sample
    point = solution.point
    parameters = values[: len(point.values)]
    outcomes = specification.invert(parameters, point).outcomes
    qualities = outcomes - search.problem.utility.linear.matrix @ parameters[space.is_beta]
    if not search.problem.model.absorb:
        return {"delta": outcomes, "xi": qualities}

    # The effects are fitted again, in case correcting the bias has moved what they were fitted to.
    unknowns = point.regression.unknowns
    precision = 1 / values[-1]
    targets = qualities[sample.rows] - specification.controls @ values[len(parameters) : -1]
    start = Unknowns(np.empty(0), precision, unknowns.effects * precision / unknowns.precision)
    refit = regress(targets, np.empty((len(targets), 0)), sample.effects, specification.loss, start, False)
    effects = np.full(len(outcomes), -np.inf)
    effects[sample.rows] = refit.unknowns.effects / precision
    if tobit is not None:
        effects[search.sample.rows] = _extend_effects(search, solution, tobit, qualities, effects)
    effects[search.censoring.pooled] = np.nan
    return {"delta": outcomes, "xi": qualities - effects}


def _extend_effects(search: Search, solution: Solution, tobit: TobitFit, qualities: Floats, effects: Floats) -> Floats:
    """The quantile regression's effects in all of Tobit's rows.

    A group with no kept row takes Tobit's effect, moved by the mean gap between the two estimators in its set.
    """
    everything = search.sample
    kept = solution.moments.specification.sample
    unknowns = tobit.point.regression.unknowns
    targets = qualities[everything.rows] - tobit.specification.controls @ tobit.specification.control_coefficients(
        tobit.point
    )
    start = unknowns._replace(coefficients=np.empty(0))
    refit = regress(targets, np.empty((len(targets), 0)), everything.effects, tobit.specification.loss, start, False)
    extended = refit.unknowns.effects / unknowns.precision
    is_kept = kept.rows[everything.rows]
    gaps = kept.effects.values(effects[kept.rows] - extended[is_kept])
    for codes, kept_codes, gap in zip(everything.effects.codes, kept.effects.codes, gaps, strict=True):
        by_group = np.full(codes.max() + 1, gap.mean())
        by_group[codes[is_kept]] = gap[kept_codes]
        extended += by_group[codes]
    return extended


def auxiliary_table(sample: Sample, result: Result) -> pd.DataFrame:
    """The coefficient on each first stage's residual, and the standard deviation of what is left of ``xi``."""
    first_stage = sample.first_stage
    controlled = np.array(first_stage.names, object)[independent_columns(first_stage.residuals)]
    names = [*(f"control[{name}]" for name in controlled), "deviation[xi]"]
    own = slice(-len(names), None)
    table = {"estimate": result.values[own], "std_error": np.sqrt(np.diag(result.covariance))[own]}
    return pd.DataFrame(table, pd.Index(names, name="parameter"))
