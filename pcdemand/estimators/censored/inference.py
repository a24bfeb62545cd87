"""The covariance of the estimates, and their bias from the noise in many absorbed effects.

Both come from one linear system. Its unknowns are the regression's and the searched parameters, with the effects
profiled out. If there are more moments than searched parameters, they are combined as the search combines them.
"""

from typing import NamedTuple

import numpy as np

from pcdemand.estimators.censored.search import Solution
from pcdemand.estimators.clusters import group_sums, is_nested
from pcdemand.model.fixed_effects import WeightedEffects
from pcdemand.model.problem import first_collinear_column
from pcdemand.runtime.arrays import Floats, Integers

MOST_LEVERAGE = 0.9
MOST_QUANTILE_LEVERAGE = 0.5


class Inference(NamedTuple):
    """Each is for all the model's parameters, then the controls' coefficients, then the errors' standard deviation."""

    covariance: Floats
    simulation_covariance: Floats  #: the part of it that is due to the draws
    bias: Floats
    strengths: Floats  #: by searched parameter, an F statistic for how well the moments pin it down


def unidentified(solution: Solution) -> int | None:
    """A searched parameter, by its place among them, that moves no moment once the others have adjusted."""
    jacobian = solution.linearisation.jacobian
    if not jacobian.shape[1]:
        return None
    if not len(jacobian) or not np.isfinite(jacobian).all():
        return 0
    specification = solution.moments.specification
    typical = np.maximum(specification.space.typical, np.abs(solution.point.values))[specification.searched]
    is_flat = np.linalg.norm(jacobian, axis=0) * typical < 1e-5
    found = first_collinear_column(np.where(is_flat, 0.0, jacobian), 1e-6)
    return None if found is None else found[0]


def infer(solution: Solution, outcome_errors: Floats, micro_errors: Floats) -> Inference:
    """The errors are one draw of the simulation's, by row in the outcomes and by market in the micro moments."""
    specification = solution.moments.specification
    sample = specification.sample
    regression = solution.point.regression
    absorber = regression.absorber
    weights = absorber.weights
    precision = regression.unknowns.precision
    n_inner = regression.net_columns.shape[1]

    instruments, micro_jacobian, inverse = _square_system(solution)
    net_slopes = absorber.residuals(specification.outcome_slopes(solution.point), 1e-9)
    columns = np.column_stack([regression.net_columns, -precision * net_slopes])
    scores = instruments * regression.scores[:, None]
    if specification.free_precision:
        scores[:, n_inner - 1] += ~sample.censored / precision
    scores += _first_stage_scores(solution, instruments * weights[:, None])

    def influence_by(codes: Integers) -> Floats:
        """Each cluster's part in the estimate's error, as it would be had the cluster not been fitted."""
        shrinkage = _score_shrinkage(solution, codes)
        influence = group_sums(codes, scores / shrinkage[:, None]) @ inverse.T
        pull = weights * np.einsum("nk,nk->n", columns, influence[codes])
        return influence + group_sums(codes, instruments * pull[:, None]) @ inverse.T

    covariance = sample.clusters.combine(influence_by)

    # Markets have independent draws, so errors clustered by market already hold the outcomes' simulation error.
    problem = specification.space.problem
    markets = problem.products.market[sample.rows]
    noise = instruments * (weights * precision * outcome_errors[sample.rows])[:, None]
    by_outcomes = np.zeros((problem.n_markets, len(inverse)))
    by_outcomes[: markets.max() + 1] = group_sums(markets, noise) @ inverse.T
    if not any(is_nested(markets, codes) for codes in sample.clusters.ways):
        covariance += by_outcomes.T @ by_outcomes
    micro_influence = micro_jacobian @ inverse[:, n_inner:].T / solution.moments.micro_errors[:, None]
    survey_errors = np.array([moment.std_error or 0.0 for moment in problem.micro.moments])
    by_micro = micro_errors @ micro_influence
    covariance += by_micro.T @ by_micro + micro_influence.T @ (survey_errors[:, None] ** 2 * micro_influence)

    to_parameters = _to_parameters(solution)
    simulation = np.vstack([by_outcomes, by_micro]) @ to_parameters.T
    return Inference(
        covariance=to_parameters @ covariance @ to_parameters.T,
        simulation_covariance=simulation.T @ simulation,
        bias=to_parameters @ inverse @ _equation_bias(solution, instruments),
        strengths=_strengths(solution, instruments @ inverse[n_inner:].T, columns[:, n_inner:]),
    )


def effect_variances(absorber: WeightedEffects, counted: list[bool] | None = None) -> Floats:
    """By row, the variance of its fitted effects if the scores have the variance of their weights.

    Times the row's weight, it is its leverage. The sets are treated as orthogonal, and only the ``counted`` enter.
    """
    variances = np.zeros(len(absorber.weights))
    for k, (codes, inverse) in enumerate(zip(absorber.effects.codes, absorber.inverse_totals, strict=True)):
        if counted is None or counted[k]:
            variances += (1 - absorber.weights * variances) * inverse[codes]
    return variances


def _score_shrinkage(solution: Solution, clusters: Integers) -> Floats:
    """By row, how much smaller its score is for having helped to fit the effects.

    In Tobit that is as in least squares, where an effect within one cluster takes nothing from the cluster's sum. A
    quantile follows its nearest rows more closely, so there every effect counts, and as if the row had been left out.
    """
    specification = solution.moments.specification
    absorber = solution.point.regression.absorber
    if not specification.free_precision:
        return 1 - np.minimum(absorber.weights * effect_variances(absorber), MOST_QUANTILE_LEVERAGE)
    crossing = [not is_nested(effect, clusters) for effect in absorber.effects.codes]
    return np.sqrt(1 - np.minimum(absorber.weights * effect_variances(absorber, crossing), MOST_LEVERAGE))


def _square_system(solution: Solution) -> tuple[Floats, Floats, Floats]:
    """One instrument for each unknown; the micro moments' Jacobian; and the inverse of the equations' derivative."""
    linearisation = solution.linearisation
    net_columns = solution.point.regression.net_columns
    n_inner = net_columns.shape[1]
    n_moments = linearisation.net_instruments.shape[1]
    jacobian = linearisation.jacobian[:n_moments]
    micro_jacobian = linearisation.jacobian[n_moments:]
    outer = -jacobian.T @ linearisation.system[n_inner:]
    outer[:, n_inner:] += micro_jacobian.T @ micro_jacobian
    system = np.vstack([linearisation.system[:n_inner], outer])
    sizes = np.sqrt(np.abs(np.diag(system)))
    inverse = np.linalg.inv(system / np.outer(sizes, sizes)) / np.outer(sizes, sizes)
    return np.column_stack([net_columns, -linearisation.net_instruments @ jacobian]), micro_jacobian, inverse


def _first_stage_scores(solution: Solution, weighted_instruments: Floats) -> Floats | float:
    """What each row adds to Tobit's equations through the first stage, whose residuals are estimates too."""
    specification = solution.moments.specification
    if not specification.controls.shape[1]:
        return 0.0
    basis = specification.sample.first_stage.basis
    net = specification.sample.effects.residuals(weighted_instruments)
    projection = weighted_instruments - net + basis @ (basis.T @ net)
    control = specification.controls @ specification.control_coefficients(solution.point)
    return projection * (solution.point.regression.unknowns.precision * control)[:, None]


def _equation_bias(solution: Solution, instruments: Floats) -> Floats:
    """The mean of the equations at the true coefficients and the fitted effects (Fernandez-Val and Weidner 2016).

    An effect's error has two consequences. It follows the row's own score, which shrinks that. And it has a variance,
    which moves the score's mean wherever the score is curved.
    """
    specification = solution.moments.specification
    regression = solution.point.regression
    weights = regression.absorber.weights
    variances = effect_variances(regression.absorber)
    leverage = weights * variances
    is_alone = leverage > MOST_LEVERAGE
    shrinkage = np.where(is_alone, 0.0, leverage / (1 - np.minimum(leverage, MOST_LEVERAGE)))
    dispersion = 1.0
    if not specification.free_precision:
        dispersion = float(regression.scores @ regression.scores / np.sum(weights * (1 - leverage)))
    curvature = specification.loss.weight_slopes(regression.residuals)
    bias = instruments.T @ (dispersion * variances * curvature / 2 - shrinkage * regression.scores)
    if specification.free_precision:  # a row that its effects fit exactly says nothing of the scale
        lost = leverage[is_alone & ~specification.sample.censored].sum()
        bias[regression.net_columns.shape[1] - 1] += lost / regression.unknowns.precision
    return bias


def _strengths(solution: Solution, best_instruments: Floats, columns: Floats) -> Floats:
    """For each searched parameter, one over the variance of its best instrument's covariance with its derivative.

    The instruments are scaled so that the covariance is one, unless micro moments share the work.
    """
    regression = solution.point.regression
    if not columns.shape[1]:
        return np.empty(0)
    weights = regression.absorber.weights[:, None]
    known = np.column_stack([regression.net_columns, solution.linearisation.net_instruments])
    root = np.sqrt(weights) / (np.sqrt(weights[:, 0] @ known**2) + 1e-300)
    unexplained = np.sqrt(weights) * columns
    unexplained -= root * known @ np.linalg.lstsq(root * known, unexplained)[0]
    clusters = solution.moments.specification.sample.clusters
    return 1 / np.maximum(np.diag(clusters.covariance(best_instruments * np.sqrt(weights) * unexplained)), 1e-300)


def _to_parameters(solution: Solution) -> Floats:
    """The derivative of what ``Inference`` reports in the system's unknowns."""
    specification = solution.moments.specification
    unknowns = solution.point.regression.unknowns
    n_values = len(solution.point.values)
    n_coefficients = len(unknowns.coefficients)
    n_inner = n_coefficients + specification.free_precision
    n_controls = specification.controls.shape[1]
    matrix = np.zeros((n_values + n_controls + 1, n_inner + specification.searched.sum()))
    regressed = np.append(np.flatnonzero(specification.regressed), n_values + np.arange(n_controls))
    matrix[regressed, np.arange(n_coefficients)] = 1 / unknowns.precision
    if specification.free_precision:
        matrix[regressed, n_coefficients] = -unknowns.coefficients / unknowns.precision**2
        matrix[-1, n_coefficients] = -1 / unknowns.precision**2
    matrix[np.flatnonzero(specification.searched), np.arange(n_inner, matrix.shape[1])] = 1.0
    return matrix
