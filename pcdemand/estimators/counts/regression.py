"""The inner problem: the maximum over the coefficients, the effects and ``xi``'s deviation, at given tastes.

Mean utilities are normal around ``m = X coefficients + effects``, with standard deviation ``s``. The likelihood's
derivative in ``m`` is the *score*, which is the posterior mean of ``xi`` over ``s^2``, and plays the part of Tobit's
generalised residual. Minus its second derivative is a matrix of *weights*, with a block for each market. So each Newton
step is generalised least squares, and the effects are absorbed under those weights.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pcdemand.engines.pure.counts.engine import CountEngine
from pcdemand.engines.pure.counts.packing import Expansion, Posterior, Sites
from pcdemand.estimators.censored.inference import effect_variances
from pcdemand.estimators.censored.regression import solve_scaled
from pcdemand.model.fixed_effects import FixedEffects, WeightedEffects
from pcdemand.runtime.arrays import Floats

MAX_STEPS = 100
MAX_GRADIENT_STEPS = 200
LINEAR = 0.003  # a step that moves no mean by this part of s, nor s by this part of itself, is the last
RIDGE = 1e-4  # holds still the effect of a market in which everyone bought, where the likelihood is flat
ROUGH_EFFECTS = 0.02  # the relative error in absorbing them that a Newton step can bear


class Unknowns(NamedTuple):
    coefficients: Floats
    log_deviation: float
    effects: Floats  #: their sum, by row

    def moved(self, step: "Unknowns", length: float) -> "Unknowns":
        return Unknowns(
            self.coefficients + length * step.coefficients,
            self.log_deviation + length * step.log_deviation,
            self.effects + length * step.effects,
        )


@dataclass(frozen=True, eq=False)
class Design:
    """What stays the same throughout a regression."""

    engine: CountEngine
    effects: FixedEffects
    covers_markets: list[bool]  #: by set of effects, whether each market lies within one of its groups
    regressors: Floats
    least_deviation: float
    expansion: Expansion
    offsets: Floats  #: by row, the part of ``m`` whose coefficients are given

    def at(self, unknowns: Unknowns, sites: Sites | None) -> "Likelihood":
        means = self.offsets + self.regressors @ unknowns.coefficients + unknowns.effects
        posterior = self.engine.integrate(self.expansion, means, np.exp(unknowns.log_deviation), sites)
        return Likelihood(self, unknowns, means, posterior)


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The log likelihood's derivatives at one point."""

    design: Design
    unknowns: Unknowns
    means: Floats
    posterior: Posterior

    @property
    def scores(self) -> Floats:
        return self.posterior.scores

    @property
    def variance(self) -> float:
        return float(np.exp(2 * self.unknowns.log_deviation))

    @cached_property
    def weights(self) -> sparse.csr_array:
        return self.design.engine.weight_matrix(self.posterior)

    @cached_property
    def absorber(self) -> WeightedEffects:
        """Under the diagonal of the weights."""
        return self.design.effects.weighted(self.design.engine.own_weights(self.posterior))

    @cached_property
    def deviation_scores(self) -> Floats:
        """By row, the derivative in ``log s``, with the scores' variance that fitting the effects removes put back.

        An effect that covers whole markets moves all their products together, which has the rows' total weights.
        """
        weights = self.absorber.weights
        covers_markets = self.design.covers_markets
        removed = weights**2 * effect_variances(self.absorber, [not covers for covers in covers_markets])
        if any(covers_markets):
            totals = np.maximum(self.weights @ np.ones(len(weights)), 0.0)
            for codes in compress(self.design.effects.codes, covers_markets):
                removed += totals**2 / (np.bincount(codes, totals)[codes] + 1e-300)
        return self.variance * (self.scores**2 - weights + removed)

    @cached_property
    def deviation_column(self) -> Floats:
        """Minus the derivative of the scores in ``log s``."""
        return self.variance * (2 * (self.weights @ self.scores) - self.posterior.third)

    @cached_property
    def deviation_curvature(self) -> float:
        """Minus the second derivative in ``log s``, less the part that vanishes with the first.

        The likelihood obeys the heat equation in ``m`` and ``s^2``, which gives this from derivatives in ``m``.
        """
        posterior = self.posterior
        rising = posterior.weights @ posterior.weights / 2 + self.scores @ posterior.third + posterior.fourth.sum() / 4
        return float(4 * self.variance**2 * (self.scores @ (self.weights @ self.scores) - rising))

    @cached_property
    def newton_step(self) -> tuple[Unknowns, float]:
        return _newton_step(self)

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.scores).all() and np.isfinite(self.posterior.weights).all())

    def effects_for(self, scores: Floats, tolerance: float) -> Floats:
        """By row, the effects ``D a`` with ``D' W D a = D' scores``, by preconditioned conjugate gradients."""
        solution = np.zeros(len(scores))
        if not self.design.effects.codes:
            return solution
        residual = scores.copy()
        direction = self.absorber.fitted(residual, tolerance / 100)
        length = first_length = residual @ direction
        for _ in range(MAX_GRADIENT_STEPS):
            change = self.weights @ direction + RIDGE * self.absorber.weights * direction
            curvature = direction @ change
            if not (length > tolerance**2 * first_length and curvature > 1e-9 * length):
                break
            solution += length / curvature * direction
            residual -= length / curvature * change
            correction = self.absorber.fitted(residual, tolerance / 100)
            previous = length
            length = residual @ correction
            direction = correction + length / previous * direction
        return solution

    def net(self, columns: Floats, tolerance: float) -> Floats:
        """Each column, less its generalised least-squares fit on the effects."""
        net = np.array(columns, order="F")
        for column in net.T:
            column -= self.effects_for(self.weights @ column, tolerance)
        return net


class Equations(NamedTuple):
    """The coefficients' equations and then ``log s``'s, with the effects profiled out."""

    instruments: Floats  #: by row, what each equation multiplies the scores by, beside ``deviation_scores``
    gradient: Floats
    hessian: Floats  #: minus their derivative


def profile_effects(likelihood: Likelihood, tolerance: float) -> Equations:
    net = likelihood.net(likelihood.design.regressors, tolerance)
    deviation_column = likelihood.deviation_column
    instruments = np.column_stack([net, -likelihood.effects_for(deviation_column, tolerance)])
    hessian = instruments.T @ np.column_stack([likelihood.weights @ net, deviation_column])
    hessian[-1, :-1] = hessian[:-1, -1]
    hessian[-1, -1] += likelihood.deviation_curvature
    gradient = instruments.T @ likelihood.scores
    gradient[-1] += likelihood.deviation_scores.sum()
    return Equations(instruments, gradient, hessian)


class Regression(NamedTuple):
    likelihood: Likelihood
    converged: bool
    travelled: float  #: the length of the first step in the coefficients and ``log s``, in standard errors


def regress(current: Likelihood, tolerance: float) -> Regression:
    """Newton's method from this point, until the next step is under ``tolerance`` standard errors."""
    design = current.design
    travelled = np.nan
    for iteration in range(MAX_STEPS):
        if not current.is_finite:
            break
        step, own_length = current.newton_step
        slope = _slope(current, step)
        if iteration == 0:
            travelled = own_length
        if slope < tolerance**2:
            return Regression(current, True, travelled)

        move = design.regressors @ step.coefficients + step.effects
        if max(np.abs(move).max() / np.sqrt(current.variance), abs(step.log_deviation)) < LINEAR:
            return Regression(_extrapolate(current, step, move), True, travelled)

        # The likelihood's value is less accurate than its slope, so a step is judged by the slope at its end.
        typical_move = np.sqrt(np.mean(move**2)) / (np.sqrt(current.variance) + np.median(design.expansion.widths))
        length = 1 / max(1.0, typical_move / 2, abs(step.log_deviation) / 0.7)
        for _ in range(12):
            trial = design.at(current.unknowns.moved(step, length), current.posterior.sites)
            end_slope = _slope(trial, step) if trial.is_finite else -np.inf
            if end_slope > -0.6 * slope:
                break
            length *= max(slope / (slope - end_slope), 0.2)
        else:
            break
        current = trial
    return Regression(current, False, travelled)


def is_at_floor(likelihood: Likelihood) -> bool:
    """Whether ``s`` is as small as it may be: the counts vary no more than buyers' luck explains."""
    return likelihood.variance <= 1.001 * likelihood.design.least_deviation**2


def _extrapolate(current: Likelihood, step: Unknowns, move: Floats) -> Likelihood:
    """After a step so short that the scores are linear along it, which spares integrating again."""
    scores = current.scores - current.weights @ move - current.deviation_column * step.log_deviation
    values = current.posterior.log_likelihoods + _slope(current, step) / 2 / len(current.posterior.log_likelihoods)
    posterior = current.posterior._replace(scores=scores, log_likelihoods=values)
    return Likelihood(current.design, current.unknowns.moved(step, 1.0), current.means + move, posterior)


def _newton_step(current: Likelihood) -> tuple[Unknowns, float]:
    """The step, and the length of its part in the coefficients and ``log s``."""
    instruments, gradient, hessian = profile_effects(current, ROUGH_EFFECTS)
    alone = solve_scaled(hessian[:-1, :-1], gradient[:-1])
    following = solve_scaled(hessian[:-1, :-1], hessian[:-1, -1])
    slope = gradient[-1] - following @ gradient[:-1]
    curvature = hessian[-1, -1] - following @ hessian[:-1, -1] - 2 * current.deviation_scores.sum()
    # Far from its maximum the likelihood need not be concave in log s.
    normal_curvature = 2 * current.variance**2 * np.sum(current.absorber.weights**2)
    curvature = max(curvature, 0.3 * normal_curvature, abs(slope), 1e-300)
    change = max(slope / curvature, np.log(current.design.least_deviation) - current.unknowns.log_deviation)
    coefficients = alone - change * following

    effects = current.effects_for(current.scores, ROUGH_EFFECTS) + instruments[:, -1] * change
    effects -= (current.design.regressors - instruments[:, :-1]) @ coefficients
    return Unknowns(coefficients, change, effects), float(np.sqrt(abs(alone @ gradient[:-1] + change * slope)))


def _slope(likelihood: Likelihood, step: Unknowns) -> float:
    move = likelihood.design.regressors @ step.coefficients + step.effects
    return float(likelihood.scores @ move + likelihood.deviation_scores.sum() * step.log_deviation)
