"""The outer problem: rounds in which the reference shares and the instruments are renewed, and the tastes solved for.

As in Tobit, the *searched* parameters are the tastes and any bounded linear coefficient. They solve ``H' scores = 0``,
where ``H`` holds the derivatives of mean utilities at the shares that the fit predicts.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from pcdemand.data.markets import MarketData
from pcdemand.engines.pure.counts.engine import CountEngine
from pcdemand.engines.pure.counts.packing import Expansion
from pcdemand.engines.pure.sensitivity.engine import SensitivityEngine, default_draws
from pcdemand.errors import InputError
from pcdemand.estimators.censored.instruments import UNSOLD, Prediction
from pcdemand.estimators.censored.regression import least_squares_start, solve_scaled
from pcdemand.estimators.censored.rounds import independent_columns
from pcdemand.estimators.censored.sample import full_sample
from pcdemand.estimators.censored.search import LARGE
from pcdemand.estimators.censored.space import ParameterSpace
from pcdemand.estimators.clusters import is_nested
from pcdemand.estimators.counts.regression import (
    Design,
    Likelihood,
    Regression,
    Unknowns,
    is_at_floor,
    profile_effects,
    regress,
)
from pcdemand.estimators.counts.settings import CountMLE
from pcdemand.model.distributions import DISTRIBUTIONS
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Floats

BOLDNESS = (0.3, 1.5)  # of the starts, which are tried until one converges
MAX_ROUNDS = 8
MAX_EVALUATIONS = 25
ROUGH = 1.0  # standard errors, as are the next three: the tolerance of a step that only prepares the next
TOLERANCE = 0.02
RENEW = 1.0  # a renewal that moves the estimates by less is the last
SETTLED = 0.25  # a search that can get no closer has failed
SMOOTHING = 0.02  # of a typical spread of utility: the logit shock that stands in for none
LEAST_DEVIATION = 0.1  # of the buyers' luck in a typical row's utility; less would add under 1% to its variance
DIFFERENCE = 0.02  # of a taste's size, for its finite difference
DIFFERENCE_WITHOUT_SHOCK = 0.15  # since demand is then rough
FINE_EFFECTS = 1e-4


class Point(NamedTuple):
    values: Floats  #: of all the model's parameters
    regression: Regression

    @property
    def likelihood(self) -> Likelihood:
        return self.regression.likelihood


class System(NamedTuple):
    """All the equations at a point: the coefficients', ``log s``'s, and then the searched parameters'."""

    instruments: Floats  #: as in ``Equations``. The searched parameters' have unit variance, once the others adjust.
    derivative: Floats  #: minus that of the equations, in the same unknowns
    residuals: Floats  #: the searched parameters' equations
    jacobian: Floats  #: their derivative, as the regression follows
    following: Floats  #: (coefficients and ``log s``, searched): how far the regression falls in following
    delta_slopes: Floats  #: (options, searched): of the reference ``delta``
    columns: Floats  #: (rows, searched): minus the derivative of the scores


class Differences(NamedTuple):
    """Finite differences, with a column for each searched parameter. They serve for any values within half a step.

    A taste mostly shifts the reference ``delta``, whose effect the weights give. So the means are moved with ``delta``,
    and the scores' differences hold only the small effect of the change in the shape of demand.
    """

    values: Floats  #: at which they were taken
    shares: Floats  #: the reference shares at the time
    delta: Floats  #: by option
    scores: Floats
    deviation_score: Floats


class Solution(NamedTuple):
    point: Point
    system: System
    distance: float  #: of the next step, in standard errors


class Search:
    def __init__(self, problem: Problem, settings: CountMLE, quantities: Floats) -> None:
        self.problem = problem
        self.space = space = ParameterSpace(problem, settings)
        #: As in Tobit, the linear coefficient that is estimated, though it is fixed, while a taste is held instead.
        self.scale_coefficient = None if space.is_bounded.any() else space.scale_coefficient
        self._unknown = unknown = space.is_free.copy()
        if self.scale_coefficient is not None:
            unknown[self.scale_coefficient] = True
        self.regressed = unknown & space.is_beta & ~space.is_bounded
        self.searched = unknown & ~self.regressed
        self.sample = full_sample(problem, settings.cluster or (), problem.censored, unknown[space.is_beta])
        markets = problem.products.market[self.sample.rows]
        self._covers_markets = [is_nested(markets, codes) for codes in self.sample.effects.codes]
        residuals = self.sample.first_stage.residuals
        self.controls = residuals[:, independent_columns(residuals)]
        self._regressors = np.column_stack([self.sample.terms[:, self.regressed[space.is_beta]], self.controls])

        rng = np.random.default_rng(settings.seed)
        # A shock on a grid smooths choices much, and the buyers' luck hides what error is left.
        is_on_grid = problem.model.shock in DISTRIBUTIONS
        n_draws = int(settings.draws or default_draws(problem) // (2 if is_on_grid else 1))
        self.engine = CountEngine(
            problem,
            n_draws,
            rng,
            rows=self.sample.rows,
            quantities=quantities,
            buyers=MarketData.of(problem.markets).sizes,
            smoothing=SMOOTHING * space.unit if problem.model.shock == "none" else 1.0,
        )
        self._second_engine = SensitivityEngine(problem, n_draws, rng)

    def run(self) -> Solution:
        """The solution from the first start that gives one, or else the closest."""
        if self.scale_coefficient is not None:
            start = self._hold_largest(self.space.start(1.0))
            if self.searched.any():  # a taste that turns out to be small is a poor one to hold
                start = self._hold_largest(self._run_from(start, 1).point.values)
            return self._run_from(start, MAX_ROUNDS)
        solutions = []
        for values in dict.fromkeys(tuple(self.space.start(boldness)) for boldness in BOLDNESS):
            solutions.append(self._run_from(np.array(values), MAX_ROUNDS))
            if solutions[-1].distance <= SETTLED and not self.ran_off(solutions[-1]):
                return solutions[-1]
        return min(solutions, key=lambda solution: np.nan_to_num(solution.distance, nan=np.inf))

    def ran_off(self, solution: Solution) -> bool:
        """Whether a taste dwarfs whatever sets the scale, and is so large that its size no longer moves the scores."""
        space = self.space
        sizes = np.abs(solution.point.values)
        is_large = (space.is_taste & space.is_proportional & (sizes > LARGE * space.typical))[self.searched]
        if not is_large.any():
            return False
        errors = np.linalg.norm(np.linalg.pinv(np.nan_to_num(solution.system.jacobian), 1e-30), axis=1)
        return bool((is_large & ~((errors > 0) & (errors < sizes[self.searched]))).any())

    def _hold_largest(self, values: Floats) -> Floats:
        """Let the largest taste set the scale of utility, and return the values that give it a typical size."""
        held, factor = self.space.largest_taste(values)
        self.searched = self._unknown & ~self.regressed
        self.searched[held] = False
        return np.clip(self.space.rescale(values, factor), *self.space.bounds)

    def _run_from(self, start: Floats, n_rounds: int) -> Solution:
        self._differences: Differences | None = None
        point = self._first_point(start)
        has_tastes = (self.searched & self.space.is_taste).any()
        rough = ROUGH * max(1.0, np.sqrt(len(self.controls)) / 100)  # since many rows have tiny standard errors
        for round_ in range(n_rounds):
            tolerance = rough if round_ == 0 and has_tastes else TOLERANCE
            point = self._renew(point, tolerance)
            moved = point.regression.travelled
            if self.searched.any():
                solution = self._solve(point, self._instruments(point), tolerance)
                change = (solution.point.values - point.values)[self.searched]
                moved = max(moved, float(np.linalg.norm(solution.system.jacobian @ change)))
                point = solution.point
            if not point.regression.converged or (moved < RENEW and tolerance == TOLERANCE):
                break
        if self.searched.any():
            return solution
        return Solution(point, self._linearise(point, np.empty((len(self.controls), 0))), 0.0)

    def scale_factor(self, values: Floats) -> float:
        """What brings the coefficient that sets the scale to its fixed value. It is negative if the signs differ."""
        if self.scale_coefficient is None:
            return 1.0
        return float(self.problem.parameters.values[self.scale_coefficient] / values[self.scale_coefficient])

    def _design(self, values: Floats, expansion: Expansion) -> Design:
        return Design(
            engine=self.engine,
            effects=self.sample.effects,
            covers_markets=self._covers_markets,
            regressors=self._regressors,
            least_deviation=self._least_deviation,
            expansion=expansion,
            offsets=self.sample.terms @ np.where(self.regressed, 0.0, values)[self.space.is_beta],
        )

    def _point(self, values: Floats, regression: Regression) -> Point:
        values = values.copy()
        values[self.regressed] = regression.likelihood.unknowns.coefficients[: self.regressed.sum()]
        return Point(values, regression)

    def _first_point(self, values: Floats) -> Point:
        """From least squares on the shares with half a buyer added to each option."""
        expansion = self.engine.expand(values[self.space.is_taste], self.engine.first_shares())
        if not expansion.solved.all():
            market = self.problem.market_ids.tolist()[int(expansion.solved.argmin())]
            raise InputError(
                f"The shares of market {market!r} could not be inverted at the start. Utilities are probably "
                "overflowing: give smaller tastes in start, or rescale the random terms."
            )
        # The variance of a row's utility from its buyers' luck is about its squared width over its count.
        luck = (expansion.widths**2 / (self.engine.counts.chosen + 1))[self.engine.places]
        self._least_deviation = LEAST_DEVIATION * float(np.sqrt(np.median(luck)))
        design = self._design(values, expansion)
        outcomes = expansion.delta[self.engine.places] - design.offsets
        coefficients, precision, effects = least_squares_start(outcomes, self._regressors, self.sample.effects)
        variance = max(precision**-2 - luck.mean(), precision**-2 / 2, 4 * self._least_deviation**2)
        start = Unknowns(coefficients / precision, np.log(variance) / 2, effects / precision)
        return self._point(values, regress(design.at(start, None), max(ROUGH, 0.1 * np.sqrt(len(outcomes)))))

    def _renew(self, point: Point, tolerance: float) -> Point:
        """The regression again, with demand expanded around the posterior mean shares."""
        likelihood = point.likelihood
        shares = self.engine.mean_shares(likelihood.posterior)
        if self.engine.holds_at(likelihood.design.expansion, shares):
            return self._point(point.values, regress(likelihood, tolerance)._replace(travelled=0.0))
        expansion = self.engine.expand(point.values[self.space.is_taste], shares, likelihood.design.expansion.delta)
        if not expansion.solved.all():
            expansion = likelihood.design.expansion
        design = self._design(point.values, expansion)
        return self._point(point.values, regress(design.at(likelihood.unknowns, None), tolerance))

    def _instruments(self, point: Point) -> Floats:
        """A column for each searched parameter. Like Tobit's, they use other consumers than the likelihood does."""
        space = self.space
        problem = self.problem
        rows = self.sample.rows
        terms = self.sample.terms[:, self.searched[space.is_beta]]
        if not (self.searched & space.is_taste).any():
            return terms
        delta = np.full(len(rows), UNSOLD * (1 + np.abs(point.likelihood.means).max()))
        delta[rows] = point.likelihood.means
        tastes = space.away_from_zero(point.values)[space.is_taste]
        market = problem.products.market
        least = 0.5 / (self.engine.counts.buyers + 1)
        shares = np.nan_to_num(self._second_engine.shares(tastes, delta))
        shares[shares < least[market]] = 0.0
        shares *= ((1 - least) / np.maximum(problem.products.totals(shares), 1 - least))[market]
        slopes = Prediction(self._second_engine, tastes, delta, shares).taste_slopes(least[market])
        if self.scale_coefficient is not None:
            slopes = space.without_scale(slopes, point.values)
        return np.column_stack([terms, -slopes[rows][:, self.searched[space.is_taste]]])

    def _solve(self, point: Point, instruments: Floats, tolerance: float) -> Solution:
        """Gauss-Newton steps inside a box that shrinks on failure."""
        instruments = self._standardise(point.likelihood, instruments)
        system = self._linearise(point, instruments)
        radius = 1.0
        for _ in range(MAX_EVALUATIONS):
            distance = float(np.linalg.norm(system.jacobian @ self._step(point, system, np.inf)))
            if not distance > tolerance or radius < 0.01:
                return Solution(point, system, distance)
            step = self._step(point, system, radius)
            trial = self._move(point, system, step, max(tolerance, 0.02 * distance))
            if trial is not None:
                trial_system = self._linearise(trial, instruments)
                if np.linalg.norm(trial_system.residuals) < np.linalg.norm(system.residuals):
                    point = trial
                    system = trial_system
                    radius = min(2 * radius, 1.0)
                    continue
            if distance < SETTLED / 2:  # what is left is the roughness of the approximation
                break
            radius = min(radius, np.abs(step / self.sizes(point.values)).max()) / 3
        return Solution(point, system, distance)

    def sizes(self, values: Floats) -> Floats:
        """Of the searched parameters: how far each may move in one step."""
        space = self.space
        sizes = np.where(space.is_proportional, np.maximum(np.abs(values), space.typical), space.typical)
        return np.where(space.is_beta, 100 * sizes, sizes)[self.searched]

    def _is_squared(self, values: Floats) -> Floats:
        """The searched deviations. Utilities are nearly linear in their squares, so steps are taken in those."""
        return (self.space.is_deviation & (self.space.bounds[0] > 0) & (values > 0))[self.searched]

    def _to_step(self, values: Floats, targets: Floats) -> Floats:
        x = values[self.searched]
        return np.where(self._is_squared(values), (targets**2 - x**2) / (2 * x), targets - x)

    def _step(self, point: Point, system: System, radius: float) -> Floats:
        """The step within the bounds and the radius that brings the linearised equations closest to zero."""
        x = point.values[self.searched]
        reach = radius * self.sizes(point.values)
        lower, upper = self.space.bounds[:, self.searched]
        lower = self._to_step(point.values, np.maximum(lower, x - reach))
        upper = self._to_step(point.values, np.minimum(upper, x + reach))
        if not (np.isfinite(system.jacobian).all() and np.isfinite(system.residuals).all()):
            return np.full(len(x), np.nan)
        sizes = np.linalg.norm(system.jacobian, axis=0)
        sizes[sizes == 0] = 1.0
        box = (lower * sizes, np.maximum(upper * sizes, lower * sizes + 1e-12))
        return lsq_linear(system.jacobian / sizes, -system.residuals, box, method="bvls").x / sizes

    def _move(self, point: Point, system: System, step: Floats, tolerance: float) -> Point | None:
        """The regression after a step, started from where the derivatives lead. None if it fails."""
        x = point.values[self.searched]
        values = point.values.copy()
        moved = np.where(self._is_squared(values), np.sqrt(np.abs(x**2 + 2 * x * step)), x + step)
        values[self.searched] = np.clip(moved, *self.space.bounds[:, self.searched])
        likelihood = point.likelihood
        expansion = likelihood.design.expansion
        start = expansion.delta + system.delta_slopes @ step
        expansion = self.engine.expand(values[self.space.is_taste], expansion.shares, start)
        if not expansion.solved.all():
            return None

        inner = -system.following @ step
        n_inner = len(inner)
        effects = -likelihood.effects_for(system.columns @ step, 0.01)
        effects -= (self._regressors - system.instruments[:, : n_inner - 1]) @ inner[:-1]
        room = np.log(likelihood.design.least_deviation) - likelihood.unknowns.log_deviation
        change = float(np.clip(inner[-1], max(room, -0.3), 0.3))
        effects += system.instruments[:, n_inner - 1] * change
        unknowns = likelihood.unknowns.moved(Unknowns(inner[:-1], change, effects), 1.0)
        regression = regress(self._design(values, expansion).at(unknowns, likelihood.posterior.sites), tolerance)
        return self._point(values, regression) if regression.converged else None

    def _standardise(self, likelihood: Likelihood, instruments: Floats) -> Floats:
        """Combinations of the instruments whose equations are uncorrelated, with unit variance, if the model is right.

        One that the terms and the effects explain becomes zero.
        """
        net = likelihood.net(np.column_stack([self._regressors, instruments]), FINE_EFFECTS)
        regressors, net = np.hsplit(net, [self._regressors.shape[1]])
        weighted = likelihood.weights @ regressors
        net = net - regressors @ solve_scaled(regressors.T @ weighted, weighted.T @ net)
        sizes = np.sqrt(likelihood.absorber.weights @ instruments**2) + 1e-300
        variances, axes = np.linalg.eigh(np.nan_to_num((net / sizes).T @ (likelihood.weights @ (net / sizes))))
        standard = net / sizes @ (axes * np.where(variances > 1e-10, np.abs(variances) ** -0.5, 0.0))
        return standard * np.sqrt(likelihood.absorber.weights.mean())  # which ``_linearise`` takes out again

    def _linearise(self, point: Point, instruments: Floats) -> System:
        """The searched parameters' equations are put in units of the scores' spread at this point.

        Otherwise they could be brought near zero merely by enlarging all utilities.
        """
        likelihood = point.likelihood
        own_weights = likelihood.absorber.weights
        inner = profile_effects(likelihood, FINE_EFFECTS)
        net = likelihood.net(instruments, FINE_EFFECTS) / np.sqrt(own_weights.mean())
        columns, deviation_row, delta_slopes = self._derivatives(point)
        inner_by_searched = inner.instruments.T @ columns
        inner_by_searched[-1] += deviation_row
        outer_by_inner = net.T @ np.column_stack([likelihood.weights @ self._regressors, likelihood.deviation_column])
        outer_by_searched = net.T @ columns

        # How far the regression's unknowns fall with each searched parameter, and then the step that they still need.
        right = np.column_stack([inner_by_searched, inner.gradient])
        moving = slice(-1 if is_at_floor(likelihood) else None)
        following = np.zeros_like(right)
        following[moving] = solve_scaled(inner.hessian[moving, moving], right[moving])
        residuals = net.T @ likelihood.scores - outer_by_inner @ following[:, -1]
        unit_slope = likelihood.variance * np.sum(own_weights**2) / own_weights.sum()  # of its log, in log s
        change_of_units = -unit_slope * np.outer(residuals, following[-1, :-1])
        return System(
            instruments=np.column_stack([inner.instruments, net]),
            derivative=np.block([[inner.hessian, inner_by_searched], [outer_by_inner, outer_by_searched]]),
            residuals=residuals,
            jacobian=outer_by_inner @ following[:, :-1] - outer_by_searched + change_of_units,
            following=following[:, :-1],
            delta_slopes=delta_slopes,
            columns=columns,
        )

    def _derivatives(self, point: Point) -> tuple[Floats, Floats, Floats]:
        """In the searched parameters: minus those of the scores and of ``log s``'s score, and those of ``delta``."""
        likelihood = point.likelihood
        steps = self._difference_steps(point.values)
        known = self._differences
        is_current = known is not None and known.shares is likelihood.design.expansion.shares
        if known is None or not is_current or (np.abs(point.values - known.values)[self.searched] > steps / 2).any():
            known = self._differences = self._take_differences(point, steps)
        # A deviation's derivatives are in proportion to it, since they were taken in its square.
        growth = np.where(self._is_squared(point.values), (point.values / known.values)[self.searched], 1.0)
        shifts = -growth * known.delta[self.engine.places]
        is_beta = self.space.is_beta
        shifts[:, is_beta[self.searched]] = self.sample.terms[:, self.searched[is_beta]]
        columns = likelihood.weights @ shifts - growth * known.scores
        return columns, likelihood.deviation_column @ shifts - growth * known.deviation_score, growth * known.delta

    def _difference_steps(self, values: Floats) -> Floats:
        return self.sizes(values) * (DIFFERENCE_WITHOUT_SHOCK if self.problem.model.shock == "none" else DIFFERENCE)

    def _take_differences(self, point: Point, steps: Floats) -> Differences:
        likelihood = point.likelihood
        design = likelihood.design
        expansion = design.expansion
        found = Differences(
            values=point.values,
            shares=expansion.shares,
            delta=np.zeros((len(expansion.delta), len(steps))),
            scores=np.zeros((len(likelihood.scores), len(steps))),
            deviation_score=np.zeros(len(steps)),
        )
        guesses = found.delta if self._differences is None else self._differences.delta
        for k, place in enumerate(np.flatnonzero(self.searched)):
            if self.space.is_beta[place]:
                continue
            values = point.values.copy()
            values[place] += steps[k]
            step = self._to_step(point.values, values[self.searched])[k]
            start = expansion.delta + step * guesses[:, k]
            moved = self.engine.expand(values[self.space.is_taste], expansion.shares, start)
            change = moved.delta - expansion.delta
            other_design = replace(design, expansion=moved, offsets=design.offsets + change[self.engine.places])
            other = other_design.at(likelihood.unknowns, likelihood.posterior.sites)
            found.delta[:, k] = change / step if moved.solved.all() else np.nan
            found.scores[:, k] = (other.scores - likelihood.scores) / step
            found.deviation_score[k] = (other.deviation_scores.sum() - likelihood.deviation_scores.sum()) / step
        return found
