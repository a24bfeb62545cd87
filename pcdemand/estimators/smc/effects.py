"""Absorbed effects in the sampler: they are *profiled*, which means fitted by a median regression at given parameters.

A zero only bounds its ``xi``, so that regression needs rows that mostly sell. The moments therefore use only the rows
whose chance of a zero is low, as predicted from the exogenous variables and the effects. Among those, nearly every
zero's bound lies below the median, and so its sign is known (Chernozhukov and Hong 2002).

The effects are fitted exactly at the particles' mean. In tempering they follow the parameters from there along the
median regression's own slopes, and in the exact sweeps as least squares would. So no particle needs that regression.
"""

from dataclasses import replace

import numpy as np
from scipy import special, stats

from pcdemand.errors import InputError
from pcdemand.estimators.censored.losses import QuantileLoss
from pcdemand.estimators.censored.regression import Unknowns, regress, solve_scaled
from pcdemand.estimators.smc.criterion import robust_deviation
from pcdemand.model.fixed_effects import FixedEffects
from pcdemand.model.formulas import DesignMatrix
from pcdemand.model.problem import Problem, first_collinear_column
from pcdemand.runtime.arrays import Flags, Floats, Integers

MOST_RISK = 0.35  # a row's predicted chance of a zero
SOFTENING = 0.01  # zeros and ones are moved this far inwards, so that a group without a zero has a finite effect
NEWTON_STEPS = 30
ACCURACY = 1e-8  # of least squares on the effects
ROUGH_ACCURACY = 1e-5  # of weighted least squares, which gives only slopes
VANISHED = 1e-6  # a column that shrinks by this factor is a combination of the effects
FEW_VALUES = 4  # a variable with no more is boxed only as it stands
GAPS = 8  # values below its bound that stand for a zero's xi
TRIMMED = 0.45  # of the rows at each end, which leaves the middle ones
NEAR = 0.4  # standard deviations of xi, from its median
LEAST_DEVIATION = 1e-12  # of xi, since it is divided by
LEAST_WEIGHT = 0.01  # of the largest, so that every group has some
FAINT = 1e-4  # the most weight that rows without moments have beside the others, when every group needs an effect


def select_rows(problem: Problem, allowed: Flags) -> Flags:
    """Those of the ``allowed`` rows that are unlikely to be zeros, and are not alone in a group."""
    selected = allowed.copy()
    if problem.censored[allowed].any():
        selected[allowed] = _chance_of_zero(problem, allowed) < MOST_RISK
    groups = [problem.products.codes(name) for name in problem.model.absorb]
    while True:
        sold = selected & ~problem.censored
        unusable = [(np.bincount(codes, selected) < 2) | (np.bincount(codes, sold) == 0) for codes in groups]
        dropped = selected & np.any([flags[codes] for flags, codes in zip(unusable, groups, strict=True)], axis=0)
        if not dropped.any():
            break
        selected &= ~dropped
    n_effects = FixedEffects(problem.model.absorb, problem.products, selected).count
    if selected.sum() < n_effects + len(problem.parameters.free) + 2:
        raise InputError(
            f"The sampler fits absorbed effects on the rows that are unlikely to be zeros. There are only "
            f"{selected.sum():,} of those, for {n_effects:,} effects and {len(problem.parameters.free)} parameters. "
            "Absorb fewer effects, or use pcd.Tobit(), which assumes more and uses every row."
        )
    return selected


def _chance_of_zero(problem: Problem, rows: Flags) -> Floats:
    """By a logistic regression on the exogenous variables and the effects, with damped Newton steps."""
    effects = FixedEffects(problem.model.absorb, problem.products, rows)
    outcomes = np.where(problem.censored[rows], 1 - SOFTENING, SOFTENING)
    raw = problem.exogenous.matrix[rows]
    regressors = raw[:, _survives(effects.unweighted.residuals(raw, ACCURACY), raw)]
    index = np.full(len(outcomes), special.logit(outcomes.mean()))
    for _ in range(NEWTON_STEPS):
        chances = special.expit(index)
        weights = np.maximum(chances * (1 - chances), SOFTENING / 2)
        absorber = effects.weighted(weights)
        net = absorber.residuals(regressors, 1e-4)
        slopes = solve_scaled(net.T @ (weights[:, None] * net), net.T @ (outcomes - chances))
        step = net @ slopes + absorber.fitted(outcomes - chances, 1e-4)
        index += step / max(np.abs(step).max() / 5, 1)
        if np.sqrt(weights @ step**2 / weights.sum()) < 1e-3:
            break
    return special.expit(index)


def _survives(net: Floats, raw: Floats) -> Flags:
    """Whether each column has any variation that the effects leave."""
    return np.linalg.norm(net, axis=0) > VANISHED * np.linalg.norm(raw, axis=0)


class ProfiledEffects:
    """The effects of a problem, as its ``selected`` rows determine them. In other rows, ``xi`` means nothing."""

    def __init__(self, problem: Problem, selected: Flags) -> None:
        self.selected = selected
        self.effects = FixedEffects(problem.model.absorb, problem.products, selected)
        self._problem = problem
        self._censored = problem.censored[selected]

    @property
    def rows_per_effect(self) -> float:
        return len(self._censored) / self.effects.count

    def net(self, utilities: Floats) -> Floats:
        """Each row of ``utilities``, less its least-squares fit on the effects. It is zero in unselected rows."""
        net = np.zeros(utilities.shape)
        net[:, self.selected] = self.effects.unweighted.residuals(utilities[:, self.selected].T, ACCURACY).T
        return net

    def refit(self, utilities: Floats, median_gaps: Floats) -> Floats:
        """As ``net``, but unselected rows stay as they are, and the effects lie ``median_gaps`` above least squares."""
        return np.where(self.selected, self.net(utilities) - median_gaps, utilities)

    def net_problem(self) -> Problem:
        """The problem with its linear terms and exogenous variables net of the effects."""
        problem = self._problem
        linear = self._net_design(problem.utility.linear)
        exogenous = self._net_design(problem.exogenous)
        exogenous = exogenous.select(_survives(exogenous.matrix, problem.exogenous.matrix[self.selected]))
        net = replace(problem, utility=replace(problem.utility, linear=linear), exogenous=exogenous)

        regressors = net.regressors
        usable = _survives(regressors.matrix, problem.regressors.matrix[self.selected])
        instrumented = net.project_on_instruments(regressors.matrix) * usable
        if found := first_collinear_column(instrumented):
            raise InputError(
                f"In the {self.selected.sum():,} rows that are unlikely to be zeros, the term "
                f"{regressors.names[found[0]]!r} is collinear with the other terms and the absorbed effects, or has no "
                "instrument. Remove it, or use pcd.Tobit(), which assumes more and uses every row."
            )
        return net

    def problem_for_boxes(self) -> Problem:
        """The problem whose exogenous variables are those that vary within groups, as they stand and also net."""
        raw = self._problem.exogenous
        net = self._net_design(raw)
        varies = _survives(net.matrix, raw.matrix[self.selected])
        is_continuous = np.array([len(np.unique(column)) > FEW_VALUES for column in raw.matrix.T], bool)
        net = replace(net, names=tuple(f"{name} net of effects" for name in net.names), matrix=net.matrix.round(9))
        return replace(self._problem, exogenous=net.select(varies & is_continuous).join(raw.select(varies)))

    def net_prediction(self, coefficients: Floats, index: Floats) -> Floats:
        """An emulator's coefficients net of the effects, where ``X beta`` is ``index`` at the particles' mean."""
        net = self.net(coefficients)
        net[0] -= self.median_fit(net[0] - index)
        return net

    def median_fit(self, xi: Floats, for_differences: bool = False) -> Floats:
        """The effects that are left in ``xi``, by a median regression with smoothed signs (Kaplan and Sun 2017).

        Their common level is a median, whose slope in the parameters is that of a single row. ``for_differences``, it
        is the mean of the middle rows instead.
        """
        values = xi[self.selected]
        start = self.effects.unweighted.fitted(values, ACCURACY)
        loss, bandwidth = self._loss(values - start)
        unknowns = Unknowns(np.empty(0), 1 / bandwidth, start / bandwidth)
        no_regressors = np.empty((len(values), 0))
        fitted = bandwidth * regress(values, no_regressors, self.effects, loss, unknowns, False).unknowns.effects

        # Smoothing draws the effects towards the mean of skewed errors, and there is no intercept to undo that.
        residuals = values - fitted
        residuals[loss.censored] -= bandwidth * loss.gaps[np.arange(len(loss.gaps)), np.arange(len(loss.gaps)) % GAPS]
        effects = np.zeros(len(xi))
        level = stats.trim_mean(residuals, TRIMMED) if for_differences else np.median(residuals)
        effects[self.selected] = fitted + level
        return effects

    def net_of_median_fit(self, xi: Floats, changes: Floats) -> Floats:
        """Columns of small changes in ``xi``, less the changes in ``median_fit`` that they cause.

        A row counts as much as its smoothed sign moves. The common level follows the rows near the median.
        """
        weights = self.smoothed_signs(xi)[1]
        absorber = self.effects.weighted(np.maximum(weights, LEAST_WEIGHT * weights.max()))
        residuals = absorber.residuals(changes[self.selected], ROUGH_ACCURACY)
        values = xi[self.selected]
        nearness = np.exp(-0.5 * (values / (NEAR * robust_deviation(values, LEAST_DEVIATION))) ** 2)
        net = np.zeros(changes.shape)
        net[self.selected] = residuals - np.average(residuals, axis=0, weights=nearness)
        return net

    def smoothed_signs(self, xi: Floats) -> tuple[Floats, Floats]:
        """By selected row, the term that ``median_fit`` sums to zero in each group, and its slope in ``xi``."""
        values = xi[self.selected]
        loss, bandwidth = self._loss(values)
        terms = loss.terms(values / bandwidth)
        return terms.scores, terms.weights / bandwidth

    def _loss(self, residuals: Floats) -> tuple[QuantileLoss, float]:
        """The smoothed loss, and its bandwidth. Below its bound, a zero's ``xi`` is taken to be normal."""
        deviation = robust_deviation(residuals, LEAST_DEVIATION)
        bandwidth = deviation * max(1.2 * self.rows_per_effect ** (-1 / 3), 2.5 * self.rows_per_effect**-0.5)
        bounds = np.clip(residuals[self._censored, None] / deviation, -8, None)
        below = special.ndtri_exp(special.log_ndtr(bounds) + np.log((np.arange(GAPS) + 0.5) / GAPS))
        return QuantileLoss(0.5, np.flatnonzero(self._censored), (bounds - below) * deviation / bandwidth), bandwidth

    def _net_design(self, design: DesignMatrix) -> DesignMatrix:
        return replace(design, matrix=self.net(design.matrix.T).T)


def effects_in_every_row(problem: Problem, selected: Flags, qualities: Floats) -> Floats:
    """The effects in ``delta - X beta``, for ``Fit.effects``.

    A group with no selected row gets the mean of its rows, with each zero at its bound. One with no positive share
    gets minus infinity.
    """
    groups: list[Integers] = [problem.products.codes(name) for name in problem.model.absorb]
    rows = np.all([np.bincount(codes, ~problem.censored)[codes] > 0 for codes in groups], axis=0)
    targets = np.where(selected, ProfiledEffects(problem, selected).median_fit(qualities), qualities)[rows]
    faint = FAINT * min(selected.sum() / max((rows & ~selected).sum(), 1), 1.0)
    weights = np.where(selected, 1.0, faint)[rows]
    effects = np.full(len(qualities), -np.inf)
    absorber = FixedEffects(problem.model.absorb, problem.products, rows).weighted(weights)
    effects[rows] = absorber.fitted(weights * targets, ACCURACY)
    return effects
