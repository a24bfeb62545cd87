"""The inner problem: a censored regression with absorbed effects, at given tastes.

With outcomes ``y``, which are mean utilities or bounds, a row's standardised residual is

    z = precision * y - X coefficients - effects.

The coefficients and effects are thus in units of the errors' standard deviation, which is one over the precision. In
those units Tobit's likelihood is concave (Olsen 1978). Each Newton step is a weighted least-squares problem.
"""

from typing import NamedTuple

import numpy as np

from pcdemand.estimators.censored.losses import Loss, LossTerms
from pcdemand.model.fixed_effects import FixedEffects, WeightedEffects
from pcdemand.runtime.arrays import Floats

MAX_STEPS = 200
TOLERANCE = 1e-8  # on the squared length of the next step, in standard errors
LEAST_DAMPING = 1e-5


class Unknowns(NamedTuple):
    """The unknowns of the regression."""

    coefficients: Floats
    precision: float
    effects: Floats  #: their sum, by row

    def residuals(self, outcomes: Floats, regressors: Floats) -> Floats:
        return self.precision * outcomes - regressors @ self.coefficients - self.effects

    def moved(self, step: "Unknowns", length: float) -> "Unknowns":
        return Unknowns(
            self.coefficients + length * step.coefficients,
            self.precision + length * step.precision,
            self.effects + length * step.effects,
        )


class Regression(NamedTuple):
    """A solution. Its *columns* are the regressors and, if the precision is estimated, minus the outcomes."""

    unknowns: Unknowns
    loss: float
    residuals: Floats
    scores: Floats
    absorber: WeightedEffects  #: with the rows' weights
    net_columns: Floats  #: net of the effects
    hessian: Floats  #: of the loss in the columns' coefficients, with the effects profiled out
    converged: bool


def least_squares_start(outcomes: Floats, regressors: Floats, effects: FixedEffects) -> Unknowns:
    """Ordinary least squares, with each censored row at its bound."""
    absorber = effects.unweighted
    net = absorber.residuals(np.column_stack([regressors, outcomes]), 1e-4)
    coefficients = solve_scaled(net[:, :-1].T @ net[:, :-1], net[:, :-1].T @ net[:, -1])
    errors = net[:, -1] - net[:, :-1] @ coefficients
    precision = 1 / max(float(errors.std()), 1e-9 * float(np.abs(outcomes).max()), 1e-100)
    row_effects = absorber.fitted(outcomes - regressors @ coefficients, 1e-4)
    return Unknowns(precision * coefficients, precision, precision * row_effects)


def regress(
    outcomes: Floats, regressors: Floats, effects: FixedEffects, loss: Loss, unknowns: Unknowns, free_precision: bool
) -> Regression:
    """Minimise the loss by Newton's method from ``unknowns``."""
    n_observed = loss.n_observed if free_precision else 0
    columns = np.asfortranarray(np.column_stack([regressors, -outcomes]) if free_precision else regressors)

    def evaluate(trial: Unknowns) -> tuple[Floats, LossTerms]:
        z = trial.residuals(outcomes, regressors)
        terms = loss.terms(z)
        return z, terms._replace(value=terms.value - n_observed * np.log(trial.precision))

    z, terms = evaluate(unknowns)
    # A quantile's loss is flat in an effect whose rows are all far from the fit, so every row gets a little weight.
    damping = 0.0 if loss.n_observed else 0.01
    decrement = np.inf
    for _ in range(MAX_STEPS):
        weights = terms.weights + damping / (1 + np.abs(z)) if damping else terms.weights
        absorber = effects.weighted(weights)
        accuracy = 1e-3 if decrement > 10 else 1e-9  # of the effects; early steps need little
        net = absorber.residuals(columns, accuracy)
        hessian = net.T @ (weights[:, None] * net)
        gradient = net.T @ terms.scores
        if free_precision:
            hessian[-1, -1] += n_observed / unknowns.precision**2
            gradient[-1] += n_observed / unknowns.precision
        change = solve_scaled(hessian, gradient)
        effects_alone = absorber.fitted(terms.scores, accuracy)
        decrement = float(change @ gradient + effects_alone @ terms.scores)
        step = Unknowns(
            change[: regressors.shape[1]],
            change[-1] if free_precision else 0.0,
            effects_alone - (columns - net) @ change,
        )
        settled = decrement < TOLERANCE * max(1.0, 1e-4 * abs(terms.value))
        if settled and damping <= LEAST_DAMPING and (accuracy < 1e-3 or not effects.codes):
            return Regression(unknowns.moved(step, 1.0), terms.value, z, terms.scores, absorber, net, hessian, True)

        length = 1.0 if step.precision > -0.9 * unknowns.precision else -0.9 * unknowns.precision / step.precision
        slack = 1e-12 * abs(terms.value)  # a fall this small is lost in rounding
        while length > 1e-10:
            trial_z, trial_terms = evaluate(unknowns.moved(step, length))
            if trial_terms.value <= terms.value - 1e-4 * length * decrement + slack:
                break
            length /= 3
        else:
            break
        unknowns = unknowns.moved(step, length)
        z = trial_z
        terms = trial_terms
        if damping:
            damping = max(damping / 30, LEAST_DAMPING) if length == 1 else min(damping * 10, 0.3)
    return Regression(unknowns, terms.value, z, terms.scores, absorber, net, hessian, False)


def solve_scaled(matrix: Floats, right: Floats) -> Floats:
    """Solve a square system whose rows and columns have their own units. If it is singular, the least solution."""
    if not matrix.size:
        return np.zeros(right.shape)
    if not (np.isfinite(matrix).all() and np.isfinite(right).all()):
        return np.full(right.shape, np.nan)
    sizes = np.sqrt(np.abs(np.diag(matrix)))
    sizes[sizes == 0] = 1.0
    scaled = np.linalg.lstsq(matrix / np.outer(sizes, sizes), (right.T / sizes).T, rcond=1e-15)[0]
    return (scaled.T / sizes).T
