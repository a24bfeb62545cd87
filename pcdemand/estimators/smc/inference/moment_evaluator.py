"""Evaluating the moments at given parameters, under fresh simulation draws: their values, errors and slopes.

The moments are stacked as in ``Linearisation``. The instrument functions' are called *macro* moments here, to tell them
from the micro moments.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from pcdemand.engines.pure.engine import PureEngine
from pcdemand.engines.pure.exact.all_markets import Inversions
from pcdemand.estimators.smc.criterion import robust_deviation
from pcdemand.estimators.smc.engines import Engine, NetEngine, local_engine
from pcdemand.estimators.smc.inference.linearised import Linearisation
from pcdemand.estimators.smc.inference.profile_influence import ProfileInfluence, explained_products
from pcdemand.estimators.smc.inference.slack import Correlation, expected_slack
from pcdemand.estimators.smc.prior_bounds import taste_steps
from pcdemand.estimators.smc.quasi_posterior import Particles, QuasiPosterior
from pcdemand.runtime.arrays import Flags, Floats

SETS = 8  # of draws, each as large as one of the sampler's
LARGER_SETS = 4  # of draws, for the moments' values at the estimate
ENLARGEMENT = 8  # how many times as many consumers those have
MOST_DRAWS = 16_384  # though no more than this in a market
DIFFERENCES = 64  # inversions for the slopes in all the tastes, though each taste has from two to SETS pairs
SMOOTHING = 0.4  # standard deviations of xi, over which its sign is smoothed in a probe
RIDGE = 1.5  # see ``Linearisation``; less gives shorter intervals, but lets the weights fit the noise in the slopes
MOST_FACTORS = 64  # of the moments' covariance


class MomentDraws(NamedTuple):
    """One parameter vector under several sets of draws. A set whose inversion failed is NaN."""

    theta: Floats
    xi: Floats  #: (sets of draws, rows)
    micro_gaps: Floats  #: (sets of draws, micro moments)

    def first(self, n_sets: int) -> "MomentDraws":
        return MomentDraws(self.theta, self.xi[:n_sets], self.micro_gaps[:n_sets])


class MomentEvaluator:
    """Every evaluation uses the first few of the same sets of draws, so that differences carry little of their noise.

    ``centre`` is the evaluation at the estimate, which is the mean of ``particles``.
    """

    def __init__(self, posterior: QuasiPosterior, particles: Particles, rng: np.random.Generator) -> None:
        self.problem = posterior.problem
        self.bounds = posterior.bounds
        self._engine = posterior.engine
        self._criterion = posterior.criterion
        self._functions = posterior.criterion.functions.matrix
        self._norms = posterior.criterion.functions.norms
        self._effects = posterior.effects
        spread = particles.values.theta.std(axis=0)
        self._theta_scales = np.maximum(spread, 1e-9 * (self.bounds.upper - self.bounds.lower))

        theta = particles.values.theta.mean(axis=0)
        n_sets = SETS if posterior.is_random else 1
        self._seeds = posterior.fresh_seeds(n_sets, rng)
        self._solution = self._engine.empty_solution(n_sets, np.tile(particles.delta.mean(axis=0), (n_sets, 1)))
        self._engine.invert(np.tile(theta, (n_sets, 1)), self._seeds, self._solution)
        self.centre = self._from_solution(theta, self._solution)

        # A row's term is a fair coin flip under median moments, and xi itself under mean moments.
        row_deviation = 0.5 if self._criterion.is_median else max(np.sqrt(np.mean(self.centre.xi**2)), 1e-100)
        self._deviations = row_deviation * self._norms

    def evaluate(self, theta: Floats, n_sets: int) -> MomentDraws:
        """Under the first ``n_sets`` sets of draws. A change in ``beta`` alone needs no inversion."""
        solution = self._start(n_sets)
        moved = theta != self.centre.theta
        if moved[~self.problem.parameters.is_linear].any():
            self._engine.invert(np.tile(theta, (len(solution.delta), 1)), self._seeds[:n_sets], solution)
        return self._from_solution(theta, solution)

    def evaluate_with_more_draws(self, rng: np.random.Generator) -> MomentDraws:
        """The centre with more consumers in each set. Few consumers bias thin shares' utilities, however many sets."""
        n_consumers = int(local_engine(self._engine).draws.counts.max())
        if len(self._seeds) == 1 or n_consumers >= MOST_DRAWS:
            return self.centre
        solution = self._start(LARGER_SETS)
        engine: Engine = PureEngine(self.problem, min(ENLARGEMENT * n_consumers, MOST_DRAWS), rng)
        if isinstance(self._engine, NetEngine):
            engine = self._engine.around(engine)
        engine.invert(np.tile(self.centre.theta, (LARGER_SETS, 1)), self._seeds[:LARGER_SETS], solution)
        return self._from_solution(self.centre.theta, solution)

    def moments(self, draws: MomentDraws, sets: slice = slice(None)) -> Floats:
        """The studentised moments, averaged over some of the sets of draws."""
        macro = self._row_terms(draws.xi[sets]) @ self._functions / self._deviations
        micro = draws.micro_gaps[sets].mean(axis=0)
        return np.concatenate([macro.ravel(), micro, -micro])

    def smoothed_moments(self, draws: MomentDraws) -> Floats:
        """The moments with the signs of ``xi`` smoothed, so that their changes show a trend and not single rows.

        They are scaled to rise as fast as the moments themselves would if ``xi`` were normal. Its spread is taken
        around its median, which is far from zero deep inside an identified set.
        """
        if not self._criterion.is_median:
            return self.moments(draws)
        below = special.ndtr(-draws.xi / (SMOOTHING * self.spread_of_xi(draws))).mean(axis=0)
        terms = np.hypot(1, SMOOTHING) * np.array([below - 0.5, 0.5 - np.maximum(below, self.problem.censored)])
        micro = draws.micro_gaps.mean(axis=0)
        return np.concatenate([(terms @ self._functions / self._deviations).ravel(), micro, -micro])

    def spread_of_xi(self, draws: MomentDraws) -> float:
        """Its standard deviation around its median, were it normal."""
        return self._xi_deviation(draws.xi - np.median(draws.xi[:, self._revealing_rows]))

    def with_effects_refitted(self, draws: MomentDraws) -> MomentDraws:
        """The engine's effects are exact only at the particles' mean, and under the sampler's own draws."""
        if self._effects is None or np.isnan(draws.xi).any():
            return draws
        return draws._replace(xi=draws.xi - self._effects.median_fit(draws.xi.mean(axis=0)))

    def with_beta(self, draws: MomentDraws, theta: Floats) -> MomentDraws:
        """The same inversions, at parameters that differ only in ``beta``."""
        change = (theta - draws.theta)[self.problem.parameters.is_linear]
        return MomentDraws(theta, draws.xi - self.problem.regressors.matrix @ change, draws.micro_gaps)

    def linearise(self, draws: MomentDraws) -> Linearisation:
        """The moments at ``draws.theta``, with the slopes that ``xi`` has at the centre."""
        xi_slopes, micro_slopes = self._derivatives
        profile = None
        if self._effects is not None:
            draws = self.with_effects_refitted(draws)
            profile = ProfileInfluence(self._effects, draws.xi.mean(axis=0), self._row_rates(draws.xi))
            xi_slopes = profile.net(xi_slopes)
        values = self.moments(draws)
        scores = self._market_scores(draws.xi, profile)
        slack = expected_slack(values[: scores.shape[1]], scores, self._correlation)
        micro_gaps = draws.micro_gaps.mean(axis=0)
        n_micro = len(micro_gaps)

        macro_slopes = [
            self._functions.T @ (rates[:, None] * xi_slopes) / self._deviations[:, None]
            for rates in self._row_rates(draws.xi)
        ]
        micro_variance = micro_gaps @ micro_gaps / max(n_micro, 1)
        return Linearisation(
            theta=draws.theta,
            lower=self.bounds.lower,
            upper=self.bounds.upper,
            spread=self._theta_scales,
            values=values,
            slopes=np.vstack([*macro_slopes, micro_slopes, -micro_slopes]),
            slack=np.pad(slack, (0, 2 * n_micro)),
            scores=scores,
            factors=np.pad(np.vstack([self._factors, -self._factors]), [(0, 2 * n_micro), (0, 0)]),
            micro_scale=float(np.sqrt(max(micro_variance, 1))),
            ridge=RIDGE,
        )

    def degrees_of_freedom(self, weights: Floats) -> float:
        """Those of the clustered error in a weighted sum of moments: one less than the markets that it rests on.

        They are counted by Satterthwaite's rule, from the weights alone. A market that decides a parameter by itself
        leaves no residual, so its own score cannot show how uncertain it is.
        """
        macro_weights, micro_weights = np.split(weights, [2 * len(self._norms)])
        macro = np.subtract(*macro_weights.reshape(2, -1))  # the two sides have opposite signs
        micro = np.subtract(*micro_weights.reshape(2, -1))
        market_variances = self.problem.products.totals((self._functions @ (macro / self._norms)) ** 2)
        total = market_variances.sum() + micro @ micro
        if not total > 0:
            return 0.0
        concentration = np.sum((market_variances / total) ** 2)
        return float(1 / max(concentration, 1e-12) - 1)

    def _start(self, n_sets: int) -> Inversions:
        """A copy of the centre's solution."""
        return Inversions._make(array[:n_sets].copy() for array in self._solution)

    def _from_solution(self, theta: Floats, solution: Inversions) -> MomentDraws:
        xi = solution.delta - self.problem.utility.linear.matrix @ self.problem.parameters.at(theta).beta
        micro_gaps = self._criterion.micro_gaps(solution.micro_sums)
        failed = ~(solution.solved.all(axis=1) & np.isfinite(micro_gaps).all(axis=1))
        xi[failed] = np.nan
        micro_gaps[failed] = np.nan
        return MomentDraws(theta, xi, micro_gaps)

    def _row_terms(self, xi: Floats) -> Floats:
        """(2 sides, rows): what an instrument function multiplies, averaged over the sets of draws."""
        if not self._criterion.is_median:
            return np.outer([-1, 1], xi.mean(axis=0))
        any_set_failed = np.isnan(xi[:, 0]).any()
        below = np.where(any_set_failed, np.nan, (xi <= 0).mean(axis=0))
        return np.array([below - 0.5, 0.5 - np.maximum(below, self.problem.censored)])

    def _row_rates(self, xi: Floats) -> Floats:
        """How fast those terms are expected to change with ``xi``. For a median, that is its density at zero."""
        if not self._criterion.is_median:
            return np.outer([-1, 1], np.ones(xi.shape[1]))
        deviation = self._xi_deviation(xi)
        # A kernel as wide as xi itself has little noise. It flattens a normal peak by the root of 2, which is undone.
        density = np.exp(-0.5 * (xi / deviation) ** 2).mean(axis=0) / (deviation * np.sqrt(np.pi))
        return np.array([-density, density * ~self.problem.censored])

    def _xi_deviation(self, xi: Floats) -> float:
        """Its standard deviation, were it normal around zero."""
        return robust_deviation(xi[:, self._revealing_rows], 1e-100)

    @cached_property
    def _revealing_rows(self) -> Flags:
        """The positive shares that give moments."""
        return ~self.problem.censored & (np.diff(self._functions.indptr) > 0)

    def _market_scores(self, xi: Floats, profile: ProfileInfluence | None) -> Floats:
        """(markets, macro moments): each market's part in each moment, less the mean over markets."""
        problem = self.problem
        rows = np.arange(len(problem.shares))
        sides = []
        for terms in self._row_terms(xi):
            by_market = sparse.csr_array((terms, rows, problem.products.offsets))
            sides.append((by_market @ self._functions).toarray() / self._deviations)
        scores = np.hstack(sides)
        if profile is not None:
            scores = profile.adjust(scores, self._functions, self._row_terms(xi)[0], problem.products, self._deviations)
        return (scores - scores.mean(axis=0)) * np.sqrt(problem.n_markets / max(problem.n_markets - 1, 1))

    @cached_property
    def _derivatives(self) -> tuple[Floats, Floats]:
        """Of ``xi`` and the micro moments' gaps at the centre, by central differences. Zero where those fail."""
        problem = self.problem
        theta = self.centre.theta
        is_linear = problem.parameters.is_linear
        xi_slopes = np.zeros((len(problem.shares), len(theta)))
        micro_slopes = np.zeros((len(problem.micro.moments), len(theta)))
        xi_slopes[:, is_linear] = -problem.regressors.matrix
        steps = np.diag(np.maximum(2 * self._theta_scales, taste_steps(problem)))
        tastes = np.flatnonzero(~is_linear)
        for k in tastes:
            n_sets = int(np.clip(DIFFERENCES // (2 * len(tastes)), 2, SETS))
            low = self.evaluate(np.clip(theta - steps[k], self.bounds.lower, self.bounds.upper), n_sets)
            high = self.evaluate(np.clip(theta + steps[k], self.bounds.lower, self.bounds.upper), n_sets)
            if np.isfinite(high.xi - low.xi).all():
                width = high.theta[k] - low.theta[k]
                xi_slopes[:, k] = (high.xi - low.xi).mean(axis=0) / width
                micro_slopes[:, k] = (high.micro_gaps - low.micro_gaps).mean(axis=0) / width
        return xi_slopes, micro_slopes

    @cached_property
    def _correlation(self) -> Correlation:
        products = (self._functions.T @ self._functions).toarray()
        if self._effects is not None:
            products -= explained_products(self._effects, self._functions)
        return Correlation(*np.linalg.eigh(products / np.outer(self._norms, self._norms)))

    @cached_property
    def _factors(self) -> Floats:
        """``F`` such that ``I + F F'`` has the large eigenvalues of one side's correlation, were rows independent."""
        variances, axes = self._correlation
        leading = np.flatnonzero(variances > 1)[-MOST_FACTORS:]
        return axes[:, leading] * np.sqrt(variances[leading] - 1)
