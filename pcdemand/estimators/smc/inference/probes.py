"""Checking an interval's end against the moments' curvature, by inverting the shares out there.

An end's weighted moments are a test: they rule out the parameters at which they exceed their critical value. The linear
moments say where that happens. A *probe* evaluates the real ones there, and further out if they fall short.
"""

from functools import cache

import numpy as np

from pcdemand.estimators.smc.inference.confidence_bounds import SIGNS
from pcdemand.estimators.smc.inference.linearised import Linearisation, SupportBound, least_violation
from pcdemand.estimators.smc.inference.moment_evaluator import SETS, MomentDraws, MomentEvaluator
from pcdemand.runtime.arrays import Flags, Floats

FIRST_PROBE = 1.25  # times the linear margin; further probes go two or four times as far, until one is ruled out
INVERSIONS = 48  # for a first probe of every end, though each has from two to SETS sets of draws
LEVELLED = 0.25  # of the linear slope; moments that slow to less than this have levelled off
LEAST_NEEDED = 0.5  # of the margin; the moments must rise by this much, however badly the estimate itself fits
LEAST_RISE = 1e-3  # of the rise that was needed; keeps an end finite, though far outside the bounds
SLOW = 0.6  # of the linear rise
TASTE_PARTS = (1.0, 0.5, 0.25, 0.0)  # of the other tastes' moves along the ray
REFITS = 3  # Gauss-Newton steps in the rest of beta
RIDGE = 1e-2  # on those steps, in standard deviations of the particles


class Probes:
    """Probes that set out from ``start``, which is where the moments were ``linearised``."""

    def __init__(self, evaluator: MomentEvaluator, linearised: Linearisation, start: MomentDraws) -> None:
        self.evaluator = evaluator
        self.linearised = linearised
        self._start = start
        self._at_start = cache(self._moments_at_start)

    def stretch(self, support: SupportBound, direction: Floats, margin: float, ruled_out: Floats) -> float:
        """The multiple of ``margin`` at which the weighted moments rule the parameter out.

        To first order they rise one for one in the direction and ignore all others, so a rough ray does no harm.
        ``ruled_out`` has, by end, a displacement of each parameter that its own test rejects firmly. No probe takes it
        further than that.
        """
        # An estimate beyond the set's edge has already taken the moments part of the way.
        needed = max(margin + min(support.distance, 0), LEAST_NEEDED * margin)
        n_sets = int(np.clip(INVERSIONS // (2 * len(direction)), 2, SETS))
        side = int(direction.sum() > 0)
        to_bound = float(self.linearised.distance_to_bounds[side] @ np.abs(direction))
        moves = [0.0]
        rises = [0.0]
        steepest = 0.0
        while rises[-1] < needed and moves[-1] < to_bound:
            growth = 2 if steepest > LEVELLED else 4
            move = min(max(FIRST_PROBE * margin, growth * moves[-1]), to_bound)
            rise = self._rise(support, direction, move, n_sets, ruled_out)
            slope = (rise - rises[-1]) / (move - moves[-1])
            has_levelled_off = slope < LEVELLED < steepest or slope < -LEVELLED
            is_pinned = (SIGNS * move * support.ray > ruled_out).any()
            if rise < needed and (has_levelled_off or (is_pinned and slope < LEVELLED)):
                break  # whether and where they would rise enough further out is a matter of chance
            steepest = max(steepest, slope)
            moves.append(move)
            rises.append(rise)
        if rises[-1] < needed:
            return to_bound / max(rises[-1], LEAST_RISE * margin)
        return float(np.interp(needed, rises[-2:], moves[-2:]) / margin)

    def _rise(self, support: SupportBound, direction: Floats, move: float, n_sets: int, ruled_out: Floats) -> float:
        """Of the weighted moments, from the start to the best fit that is found so far out in the direction.

        A slow rise may only mean that the ray has taken the other tastes too far. They are then drawn back, for as
        long as that fits better. The rise is zero if no inversion succeeds.
        """
        linearised = self.linearised
        remainder = direction - support.weights @ linearised.slopes
        has_other_tastes = not (self.evaluator.problem.parameters.is_linear | (direction != 0)).all()
        least_criterion = np.inf
        rise = 0.0
        for part in TASTE_PARTS if has_other_tastes else TASTE_PARTS[:1]:
            ray = support.ray
            if part < 1:
                ray = part * ray + (1 - part) * self._ray_with_tastes_held(direction)
            displacement = np.clip(move * ray, -ruled_out[0], ruled_out[1])
            theta = np.clip(linearised.theta + displacement, linearised.lower, linearised.upper)
            draws = self.evaluator.evaluate(theta, n_sets)
            if np.isnan(draws.xi).any():
                continue
            draws = self._refit(draws, is_held=direction != 0)
            moments = self.evaluator.smoothed_moments(draws)
            criterion = np.sum(np.maximum(moments, 0) ** 2)
            if criterion >= least_criterion:
                break
            least_criterion = criterion
            change = support.weights @ (moments - self._at_start(n_sets))
            rise = float(change + remainder @ (draws.theta - linearised.theta))
            if part == 1 and rise >= SLOW * move:
                break
        return rise

    def _ray_with_tastes_held(self, direction: Floats) -> Floats:
        """The direction, and the change in the rest of ``beta`` that best offsets it in the moments."""
        linearised = self.linearised
        is_free = self.evaluator.problem.parameters.is_linear & (direction == 0)
        scales = linearised.spread[is_free]
        slopes = linearised.slopes[:, is_free] * scales
        products = slopes.T @ slopes + RIDGE * np.eye(len(scales))
        ray = direction.copy()
        ray[is_free] = -scales * np.linalg.solve(products, slopes.T @ (linearised.slopes @ direction))
        return ray

    def _refit(self, draws: MomentDraws, is_held: Flags) -> MomentDraws:
        """Fit any effects again, and the rest of ``beta``, since a straight ray leaves the curved path of best fit."""
        evaluator = self.evaluator
        linearised = self.linearised
        draws = evaluator.with_effects_refitted(draws)
        is_free = evaluator.problem.parameters.is_linear & ~is_held
        if not is_free.any():
            return draws
        scales = linearised.spread[is_free]
        slopes = linearised.slopes[:, is_free] * scales
        zero = np.zeros(len(scales))
        for _ in range(REFITS):
            theta = draws.theta.copy()
            theta[is_free] += scales * least_violation(
                slopes, evaluator.smoothed_moments(draws), zero, zero + RIDGE, zero
            )
            draws = evaluator.with_beta(draws, np.clip(theta, linearised.lower, linearised.upper))
        return evaluator.with_effects_refitted(draws)

    def _moments_at_start(self, n_sets: int) -> Floats:
        return self.evaluator.smoothed_moments(self.evaluator.with_effects_refitted(self._start.first(n_sets)))
