"""The whole search: rounds in which the instruments are renewed and the equations solved again.

The estimate is a fixed point: it solves the equations whose instruments and weights are built at that same estimate.
So it does not depend on the way there. There can be several fixed points, above all if the moments cannot all be met.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pcdemand.engines.pure.sensitivity.engine import NODES, default_draws, make_engine
from pcdemand.engines.pure.sensitivity.packing import Sensitivity
from pcdemand.errors import InputError
from pcdemand.estimators.censored import censoring as floors
from pcdemand.estimators.censored.equations import Moments, Point, Specification
from pcdemand.estimators.censored.instruments import Prediction, predict, standardise
from pcdemand.estimators.censored.losses import NormalLoss
from pcdemand.estimators.censored.regression import Unknowns
from pcdemand.estimators.censored.renewals import Renewals
from pcdemand.estimators.censored.sample import Sample, full_sample, orthonormal_basis
from pcdemand.estimators.censored.search import Solution, solve
from pcdemand.estimators.censored.selection import quantile_loss, select_rows
from pcdemand.estimators.censored.settings import RegressionSettings
from pcdemand.estimators.censored.space import ParameterSpace
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Flags, Floats

MAX_ROUNDS = 20
QUANTILE_ROUNDS = 2
STEADY = 0.2  # standard errors; the rounds end when further ones would move the estimate by less
STEADY_WITHOUT_SHOCK = 0.5  # there the instruments jump with the simulated consumers' choices
BETTER = 0.25  # a criterion must be lower by this much for the default start to overrule the user's
BOLDNESS = (0.7, 3.0, 0.15)  # of the starts, which are tried until one converges


class TobitFit(NamedTuple):
    specification: Specification
    point: Point


class Rival(NamedTuple):
    """Tobit's solutions from two starts, the better first."""

    values: Floats  #: (2, parameters), on the model's scale
    criteria: Floats


class Search:
    """The engines and rows that the rounds share. The rows change once if thin shares turn out to need censoring."""

    def __init__(self, problem: Problem, settings: RegressionSettings) -> None:
        rng = np.random.default_rng(settings.seed)
        n_draws = int(settings.draws or default_draws(problem))
        self.problem = problem
        self.cluster = settings.cluster or ()
        self.space = ParameterSpace(problem, settings, settings.micro_only)
        pool_sizes = floors.pool_sizes(problem, settings.pools)
        self._pooled = pool_sizes > 0
        n_nodes = int(settings.draws or NODES) if settings.integration == "product" else None
        self.engine = make_engine(problem, n_draws, rng, np.maximum(pool_sizes, 1), n_nodes)
        self.second_engine = make_engine(problem, n_draws, rng, np.maximum(pool_sizes, 1), n_nodes)
        #: The linear coefficient that the regression finds, though it is fixed, while a taste is held in its place.
        self.scale_coefficient = self.space.scale_coefficient
        # Without a shock the moments are rough, and with more moments than tastes the last digits come slowly.
        self.tolerance = 0.05 if problem.model.shock == "none" or problem.micro.moments else 0.002
        self.steady = STEADY_WITHOUT_SHOCK if problem.model.shock == "none" else STEADY
        self.rival: Rival | None = None
        # A linear coefficient is searched for only once the regression has taken it out of its bounds.
        self._held_by_bounds = np.zeros(len(self.space.names), bool)
        self._measured_floor = problem.model.shock == "none" or not self.engine.is_simulated
        self._censor(floors.floor_without_shock(problem, float(np.median(self.engine.draws.counts))))

    def tobit(self) -> Solution:
        """Tobit's solution from the first start that gives one. A start of the user's is checked by the default."""
        starts = self.space.starts(BOLDNESS if self.scale_coefficient is None else BOLDNESS[:1])
        solutions: list[Solution] = []
        for values in starts:
            solution = self._tobit_from(values)
            if solution.converged:
                return solution if solutions else self._better_with_default(solution, values)
            solutions.append(solution)
        return min(solutions, key=lambda tried: (tried.ran_off, np.nan_to_num(tried.distance, nan=np.inf)))

    def _better_with_default(self, solution: Solution, start: Floats) -> Solution:
        """The solution from this start, unless the default start gives a clearly better one."""
        default = self.space.default_start(BOLDNESS[0])
        if (start == default)[self.space.is_taste].all():
            return solution
        both = [solution]
        with suppress(InputError):  # the user may have given a start because the default cannot be inverted
            both.append(self._tobit_from(default))
        if len(both) == 1 or not both[1].converged or not self.scale_factor(both[1].point.values) > 0:
            return solution
        if both[1].linearisation.criterion < solution.linearisation.criterion - BETTER:
            both.reverse()
        values = [self.space.rescale(own.point.values, abs(self.scale_factor(own.point.values))) for own in both]
        self.rival = Rival(np.array(values), np.array([own.linearisation.criterion for own in both]))
        return both[0]

    def _tobit_from(self, values: Floats) -> Solution:
        inversion = self._first_inversion(values)
        renewals = Renewals(self.steady)
        start = None
        for _ in range(MAX_ROUNDS):
            tobit, point = self.regress(values, inversion, start)
            moments = self._tobit_moments(tobit, point)
            if self.space.is_taste.any():
                solution = renewals.advance(moments, point)
            else:
                solution = solve(moments, point, self.tolerance)
            values, inversion, regression = solution.point
            start = regression.unknowns
            if solution.ran_off and self.scale_coefficient is None:
                return solution
            if self._raise_floor(solution.point):
                inversion = self.engine.invert(values[self.space.is_taste], self.censoring.limits, inversion.delta)
                start = None
                renewals.forget()
            elif solution.drift < self.steady:
                break
        if solution.distance <= self.tolerance:
            return solution
        return solve(solution.moments, solution.point, self.tolerance)._replace(drift=solution.drift)

    def _tobit_moments(self, tobit: Specification, point: Point) -> Moments:
        instruments = np.empty((len(self.sample.censored), 0))
        if tobit.searched.any():
            slopes = self._taste_instruments(predict(tobit, point, self.second_engine, False), point)
            instruments = tobit.by_searched(self.sample.terms, slopes[self.sample.rows])
        return self._moments(tobit, point, instruments)

    def quantile(self, solution: Solution, quantile: float) -> tuple[Solution, TobitFit]:
        """The quantile regression's solution from Tobit's, and the Tobit fit that chose its rows."""
        values, inversion, _ = solution.point
        drift = solution.drift
        # Without tastes, the regression below is the one that was just solved.
        known = None if self.space.is_taste.any() else solution.point.regression.unknowns
        n_rounds = QUANTILE_ROUNDS if self.space.is_taste.any() else 1
        for _ in range(n_rounds):
            tobit, point = self.regress(values, inversion, known)
            prediction = predict(tobit, point, self.second_engine, True)
            kept = select_rows(tobit, point, prediction.margins(self.censoring.thresholds), quantile)
            sample = self._quantile_sample(kept, quantile)
            newly_searched = tobit.regressed & (self.space.is_endogenous | np.isfinite(tobit.bounds).any(axis=0))
            regressed = tobit.regressed & ~newly_searched
            loss, start = quantile_loss(tobit, point, sample, regressed, quantile)
            specification = replace(
                tobit,
                sample=sample,
                loss=loss,
                controls=np.empty((len(sample.censored), 0)),
                regressed=regressed,
                searched=tobit.searched | newly_searched,
            )
            fitted_terms = sample.terms - sample.first_stage.unexplained(self.problem.utility.linear.names)
            slopes = self._taste_instruments(prediction, point)[sample.rows]
            first = specification.fit(point.values, point.inversion, start)
            moments = self._moments(specification, first, specification.by_searched(fitted_terms, slopes))
            solution = solve(moments, first, self.tolerance)
            values, inversion, _ = solution.point
        return solution._replace(drift=drift), TobitFit(tobit, point)

    def regress(self, values: Floats, inversion: Sensitivity, start: Unknowns | None) -> TobitFit:
        """Tobit's regression at these tastes, which are first brought to a typical size if the scale is free."""
        space = self.space
        unknown = self._unknown()
        regressed = unknown & space.is_beta & ~self._held_by_bounds
        bounds = space.bounds
        if self.scale_coefficient is not None:
            held, factor = space.largest_taste(values)
            values, inversion, start = self._rescale(values, inversion, start, factor)
            unknown[held] = False
            regressed = unknown & space.is_beta
            bounds = space.default_bounds
            lifted = np.clip(values, *bounds)
            if (lifted != values).any():
                values = lifted
                inversion = self.engine.invert(values[space.is_taste], self.censoring.limits, inversion.delta)
        residuals = self.sample.first_stage.residuals
        specification = Specification(
            space=space,
            engine=self.engine,
            censoring=self.censoring,
            sample=self.sample,
            loss=NormalLoss(np.flatnonzero(self.sample.censored), self.sample.n_observed),
            controls=residuals[:, independent_columns(residuals)],
            regressed=regressed,
            searched=unknown & ~regressed,
            bounds=bounds,
        )
        if start is not None and len(start.coefficients) != regressed.sum() + specification.controls.shape[1]:
            start = None
        point = specification.fit(values, inversion, start)
        inside = np.clip(point.values, *bounds)
        if (escaped := regressed & ((point.values < bounds[0]) | (point.values > bounds[1]))).any():
            self._held_by_bounds |= escaped
            return self.regress(inside, inversion, None)
        return TobitFit(specification, point)

    def scale_factor(self, values: Floats) -> float:
        """What brings the coefficient that sets the scale to its fixed value. It is negative if the signs differ."""
        if self.scale_coefficient is None:
            return 1.0
        return float(self.problem.parameters.values[self.scale_coefficient] / values[self.scale_coefficient])

    def within_bounds(self, values: Floats) -> Solution:
        """Tobit's solution from these rescaled values, with the scale fixed as the model says, so that bounds apply."""
        self.scale_coefficient = None
        return self._tobit_from(np.clip(values, *self.space.bounds))

    def simulation_errors(self, point: Point) -> tuple[Floats, Floats]:
        """One draw of the simulation error: in each row's outcome, and by market in the micro moments."""
        micro = self.problem.micro
        inversion = point.inversion
        by_market = np.zeros((self.problem.n_markets, len(micro.moments)))
        if not self.engine.is_simulated:
            return np.zeros(len(inversion.outcomes)), by_market
        other = self.second_engine.invert(point.values[self.space.is_taste], self.censoring.limits, inversion.delta)
        if micro.moments:
            differences = np.where(other.solved[micro.slot_market], inversion.micro_sums - other.micro_sums, 0.0)
            parts = np.zeros((self.problem.n_markets, len(micro.typical)))
            parts[micro.slot_market, micro.slot_part] = differences
            by_market = micro.slopes(np.bincount(micro.slot_part, inversion.micro_sums).astype(float), parts)
        return np.nan_to_num(inversion.outcomes - other.outcomes) / np.sqrt(2), by_market / np.sqrt(2)

    def _unknown(self) -> Flags:
        unknown = self.space.is_free.copy()
        if self.scale_coefficient is not None:
            unknown[self.scale_coefficient] = True
        return unknown

    def _censor(self, floor: float) -> None:
        self.censoring = floors.censor(self.problem, floor, self._pooled)
        is_estimated = self._unknown()[self.space.is_beta]
        self.sample = full_sample(self.problem, self.cluster, self.censoring.censored, is_estimated, self._pooled)

    def _raise_floor(self, point: Point) -> bool:
        """The first time, censor the shares that a shock does not smooth enough. Returns whether there are any."""
        if self._measured_floor:
            return False
        self._measured_floor = True
        sold = ~self.censoring.censored & ~self._pooled
        noise = self.simulation_errors(point)[0][sold]
        deviation = 1 / point.regression.unknowns.precision
        floor = floors.measure_floor(self.problem.shares[sold], np.sqrt(2) * noise, deviation)
        if floor:
            self._censor(floor)
        return floor > 0

    def _first_inversion(self, values: Floats) -> Sensitivity:
        inversion = self.engine.invert(values[self.space.is_taste], self.censoring.limits)
        if not inversion.solved.all():
            market = self.problem.market_ids.tolist()[int(inversion.solved.argmin())]
            raise InputError(
                f"The shares of market {market!r} could not be inverted at the start. Utilities are probably "
                "overflowing: give smaller tastes in start, or rescale the random terms."
            )
        return inversion

    def _taste_instruments(self, prediction: Prediction, point: Point) -> Floats:
        slopes = prediction.taste_slopes(self.censoring.thresholds, point.inversion.outcomes)
        slopes[:, self.space.is_micro_only[self.space.is_taste]] = 0.0
        return slopes if self.scale_coefficient is None else self.space.without_scale(slopes, point.values)

    def _moments(self, specification: Specification, point: Point, instruments: Floats) -> Moments:
        micro = self.problem.micro
        errors = np.array([moment.std_error or 0.0 for moment in micro.moments])
        if micro.moments:
            simulation = np.sum(self.simulation_errors(point)[1] ** 2, axis=0)
            errors = np.maximum(np.sqrt(errors**2 + simulation), 1e-6 * np.abs(micro.observed) + 1e-12)
        return Moments(specification, standardise(specification, point, instruments), errors)

    def _quantile_sample(self, kept: Flags, quantile: float) -> Sample:
        sample = Sample(self.problem, self.cluster, self.censoring.censored, kept)
        remedy = f"Raise quantile above {quantile:g} to keep more rows, or use pcd.Tobit(), which uses them all."
        if sample.degrees_of_freedom < 10 or len(np.unique(self.problem.products.market[sample.rows])) < 2:
            raise InputError(
                f"Only {np.count_nonzero(kept):,} of {len(kept):,} rows are sure enough to sell, which is too few for "
                f"{len(self.problem.parameters.free)} parameters and {sample.n_effects:,} effects. {remedy}"
            )
        sample.prepare()
        if found := sample.unidentified_term(self._unknown()[self.space.is_beta]):
            raise InputError(
                f"The {len(sample.censored):,} rows that are sure enough to sell cannot tell the term {found[0]!r} "
                f"from the others. {remedy}"
            )
        return sample

    def _rescale(
        self, values: Floats, inversion: Sensitivity, start: Unknowns | None, factor: float
    ) -> tuple[Floats, Sensitivity, Unknowns | None]:
        """The same fit with all utilities multiplied, which needs no new inversion."""
        taste_factors = np.where(self.space.is_proportional[self.space.is_taste], factor, 1.0)
        inversion = inversion._replace(
            delta=factor * inversion.delta,
            outcomes=factor * inversion.outcomes,
            slopes=factor / taste_factors * inversion.slopes,
            micro_slopes=inversion.micro_slopes / taste_factors[:, None],
        )
        if start is not None:
            start = start._replace(precision=start.precision / factor)
        return self.space.rescale(values, factor), inversion, start


def independent_columns(matrix: Floats) -> Flags:
    """Each column that is no combination of earlier ones."""
    chosen = np.zeros(matrix.shape[1], bool)
    for k in range(matrix.shape[1]):
        chosen[k] = True
        chosen[k] = orthonormal_basis(matrix[:, chosen], matrix[:, chosen]).shape[1] == chosen.sum()
    return chosen
