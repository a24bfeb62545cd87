"""Measuring the moments at given parameters, with fresh simulation draws: their values, errors and slopes."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from pcdemand.engines.pure.draws import is_random
from pcdemand.engines.pure.engine import PureEngine
from pcdemand.engines.pure.exact.all_markets import Inversions
from pcdemand.estimators.smc.inference.linearised import Linearisation, moment_selection_threshold
from pcdemand.estimators.smc.prior_bounds import taste_steps
from pcdemand.estimators.smc.quasi_posterior import QuasiPosterior
from pcdemand.runtime.arrays import Floats

DIFFERENCES = 64  # inversions for the slopes in all the tastes, though each has from two to four pairs
MOST_FACTORS = 64
SETS = 8  # of draws like the sampler's
FINER = 8
FINE_SETS = 4
MOST_DRAWS = 16_384


class MomentDraws(NamedTuple):
    """One parameter vector under several sets of draws. A set whose inversion failed is NaN."""

    theta: Floats
    xi: Floats  #: (sets of draws, rows)
    gaps: Floats  #: (sets of draws, micro moments)


class MomentEvaluator:
    """Every reading uses the first of the same sets of draws, so that differences carry little of their noise."""

    def __init__(self, target: QuasiPosterior, median: bool, particles: Floats, rng: np.random.Generator) -> None:
        self.target = target
        self.problem = target.engine.problem
        self.functions = target.criterion.functions.matrix
        theta = particles.mean(axis=0)
        n = SETS if is_random(self.problem.utility) else 1
        self._median = median
        self._seeds = target.fresh_seeds(n, rng)
        self._solution = target.engine.empty_solution(n)
        target.engine.invert(np.tile(theta, (n, 1)), self._seeds, self._solution)
        self.centre = self._reading(theta, self._solution)
        self._spread = np.maximum(particles.std(axis=0), 1e-9 * (target.box.upper - target.box.lower))
        self._counted = self.functions.sum(axis=1) > 0  # the rows that give moments
        unit = 0.5 if median else max(np.sqrt(np.mean(self.centre.xi**2)), 1e-100)
        self._norms = target.criterion.functions.norms
        self._deviations = unit * self._norms

    def read(self, theta: Floats, n: int) -> MomentDraws:
        solution = self._start(n)
        if (theta != self.centre.theta)[~self.problem.parameters.is_linear].any():
            self.target.engine.invert(np.tile(theta, (len(solution.delta), 1)), self._seeds[:n], solution)
        return self._reading(theta, solution)

    def read_finely(self, rng: np.random.Generator) -> MomentDraws:
        """The centre with more consumers in each set. Few consumers bias thin shares' utilities, however many sets."""
        count = int(self.target.engine.draws.counts.max())
        if len(self._seeds) == 1 or count >= MOST_DRAWS:
            return self.centre
        solution = self._start(FINE_SETS)
        engine = PureEngine(self.problem, min(FINER * count, MOST_DRAWS), rng)
        engine.invert(np.tile(self.centre.theta, (FINE_SETS, 1)), self._seeds[:FINE_SETS], solution)
        return self._reading(self.centre.theta, solution)

    def moments(self, reading: MomentDraws, sets: slice = slice(None)) -> Floats:
        """Averaged over some of the sets of draws."""
        macro = self._terms(reading.xi[sets]) @ self.functions / self._deviations
        gaps = reading.gaps[sets].mean(axis=0)
        return np.concatenate([macro.ravel(), gaps, -gaps])

    def linearise(self, reading: MomentDraws) -> Linearisation:
        problem = self.problem
        box = self.target.box
        n_markets = self.problem.n_markets
        values = self.moments(reading)
        rows = np.arange(len(problem.shares))
        by_market = (sparse.csr_array((terms, rows, problem.products.offsets)) for terms in self._terms(reading.xi))
        scores = np.hstack([(terms @ self.functions).toarray() / self._deviations for terms in by_market])
        scores = (scores - scores.mean(axis=0)) * np.sqrt(n_markets / max(n_markets - 1, 1))

        # The two sides' slacks add up to what censoring hides, which is known well. Its division between them is as
        # noisy as the moments, so it is taken to be even unless one side is clearly slack.
        sides = values[: scores.shape[1]].reshape(2, -1)
        gaps = reading.gaps.mean(axis=0)
        claims = np.maximum(-sides, moment_selection_threshold(scores).reshape(2, -1).max(axis=0))
        slack = np.maximum(-sides.sum(axis=0), 0) * claims / claims.sum(axis=0)

        of_xi, of_gaps = self._derivatives
        macro = [
            self.functions.T @ (rates[:, None] * of_xi) / self._deviations[:, None] for rates in self._rates(reading.xi)
        ]
        return Linearisation(
            reading.theta,
            box.lower,
            box.upper,
            self._spread,
            values,
            np.vstack([*macro, of_gaps, -of_gaps]),
            np.pad(slack.ravel(), (0, 2 * len(gaps))),
            scores,
            np.pad(np.vstack([self._factors, -self._factors]), [(0, 2 * len(gaps)), (0, 0)]),
            float(np.sqrt(max(gaps @ gaps / max(len(gaps), 1), 1))),
        )

    def freedom(self, weights: Floats) -> float:
        """The degrees of freedom in a weighted sum's clustered error: one less than the markets that it rests on.

        They are counted by Satterthwaite's rule, from the weights alone. A market that decides a parameter by itself
        leaves no residual, so its own score cannot show how uncertain it is.
        """
        macro, micro = (np.subtract(*part.reshape(2, -1)) for part in np.split(weights, [2 * len(self._norms)]))
        variances = self.problem.products.totals((self.functions @ (macro / self._norms)) ** 2)
        total = variances.sum() + micro @ micro
        return float(1 / max(np.sum((variances / total) ** 2), 1e-12) - 1) if total > 0 else 0.0

    def _start(self, n: int) -> Inversions:
        return Inversions._make(array[:n].copy() for array in self._solution)

    def _reading(self, theta: Floats, solution: Inversions) -> MomentDraws:
        xi = solution.delta - self.problem.utility.linear.matrix @ self.problem.parameters.at(theta).beta
        gaps = self.target.criterion.micro_gaps(solution.slots)
        failed = ~(solution.solved.all(axis=1) & np.isfinite(gaps).all(axis=1))
        xi[failed], gaps[failed] = np.nan, np.nan
        return MomentDraws(theta, xi, gaps)

    def _terms(self, xi: Floats) -> Floats:
        """Each row's part in the two sides of a function's moment."""
        if not self._median:
            return np.outer([-1, 1], xi.mean(axis=0))
        below = np.where(np.isnan(xi[:, :1]).any(), np.nan, (xi <= 0).mean(axis=0))
        return np.array([below - 0.5, 0.5 - np.maximum(below, self.problem.censored)])

    def _rates(self, xi: Floats) -> Floats:
        """How fast those parts are expected to change with ``xi``: for a median, its density at zero."""
        if not self._median:
            return np.outer([-1, 1], np.ones(xi.shape[1]))
        sold = ~self.problem.censored
        scale = max(np.median(np.abs(xi[:, sold & self._counted])) / special.ndtri(0.75), 1e-100)
        # A kernel as wide as xi itself has little noise. It flattens a normal peak by the root of 2, which is undone.
        density = np.exp(-0.5 * (xi / scale) ** 2).mean(axis=0) / (scale * np.sqrt(np.pi))
        return np.array([-density, density * sold])

    @cached_property
    def _derivatives(self) -> tuple[Floats, Floats]:
        """Of ``xi`` and the micro moments' gaps at the centre, by central differences. Zero where those fail."""
        problem = self.problem
        box = self.target.box
        theta = self.centre.theta
        linear = problem.parameters.is_linear
        of_xi = np.zeros((len(problem.shares), len(theta)))
        of_gaps = np.zeros((len(problem.micro.moments), len(theta)))
        of_xi[:, linear] = -problem.regressors.matrix
        steps = np.diag(np.maximum(2 * self._spread, taste_steps(problem)))
        for k in np.flatnonzero(~linear):
            n = int(np.clip(DIFFERENCES // (2 * (~linear).sum()), 2, 4))
            low, high = (self.read(np.clip(theta + sign * steps[k], box.lower, box.upper), n) for sign in (-1, 1))
            if np.isfinite(high.xi - low.xi).all():
                of_xi[:, k] = (high.xi - low.xi).mean(axis=0) / (high.theta - low.theta)[k]
                of_gaps[:, k] = (high.gaps - low.gaps).mean(axis=0) / (high.theta - low.theta)[k]
        return of_xi, of_gaps

    @cached_property
    def _factors(self) -> Floats:
        norms = self._norms
        variances, axes = np.linalg.eigh((self.functions.T @ self.functions).toarray() / np.outer(norms, norms))
        leading = np.flatnonzero(variances > 1)[-MOST_FACTORS:]
        return axes[:, leading] * np.sqrt(variances[leading] - 1)
