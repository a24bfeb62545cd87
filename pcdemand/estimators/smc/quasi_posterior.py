"""The distribution that is sampled: ``exp(-criterion)`` on a box of parameters, jointly with the simulation draws.

At exponent ``a`` it is ``reference^(1 - a) exp(-a criterion)``, as in Lima (2024, section 2.3). That is the reference
times ``exp(-a value)``, where a particle's *value* is its criterion plus the reference's log density.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pcdemand.engines.pure.engine import PureEngine
from pcdemand.engines.pure.exact.all_markets import Inversions
from pcdemand.errors import InputError
from pcdemand.estimators.smc.coordinates import CANDIDATES, Reparameterisation
from pcdemand.estimators.smc.criterion import Criterion
from pcdemand.estimators.smc.prior_bounds import PriorBounds
from pcdemand.estimators.smc.resampling import resample
from pcdemand.estimators.smc.screening import FullSample
from pcdemand.estimators.smc.student_t import StudentT
from pcdemand.runtime.arrays import Flags, Floats, Integers


class ParticleValues(NamedTuple):
    """The part of each particle that is cheap to change."""

    coordinates: Floats
    theta: Floats
    criterion: Floats
    value: Floats  #: infinite outside the box, or where an inversion failed
    reference: Floats  #: its log density in the coordinates

    def log_target(self, exponent: float) -> Floats:
        return self.reference - exponent * self.value


class Particles(NamedTuple):
    """Particles, along the first axis of every array."""

    position: ParticleValues
    seeds: Integers  #: by market; they stand for the draws
    delta: Floats
    slots: Floats  #: of the micro moments

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        return *self.position, self.seeds, self.delta, self.slots

    @classmethod
    def of(cls, arrays: list[np.ndarray]) -> "Particles":
        return cls(ParticleValues(*arrays[:-3]), *arrays[-3:])

    def take(self, indices: Integers) -> "Particles":
        return Particles.of([array[indices] for array in self.arrays])


@dataclass(eq=False)
class QuasiPosterior:
    engine: PureEngine
    criterion: Criterion
    chart: Reparameterisation
    whole: FullSample | None = None  #: if the engine and the criterion leave some zeros out
    focus: StudentT | None = None  #: the reference, if not the chart's
    inversions: int = 0  #: markets inverted so far
    failures: int = 0  #: of those, the ones that failed

    @property
    def box(self) -> PriorBounds:
        return self.chart.box

    def fresh_seeds(self, n: int, rng: np.random.Generator) -> Integers:
        return rng.integers(2**63, size=(n, self.engine.problem.n_markets))

    def draw(self, n: int, rng: np.random.Generator) -> Particles:
        """Particles from the reference."""
        if self.focus is not None:
            points = self.focus.draw(n, self.chart.limits, rng)
            cloud = self.evaluate(points, self.fresh_seeds(len(points), rng), self.engine.empty_solution(len(points)))
            valid = np.isfinite(cloud.position.value)
            _check_enough(valid)
            return cloud.take(resample(1.0 * valid, n, rng))
        coordinates = self.chart.draw_tastes(n, rng)
        seeds = self.fresh_seeds(n, rng)
        solution = self.engine.empty_solution(n)
        valid = self._solve(coordinates, seeds, solution, True)
        _check_enough(valid)
        candidates, log_weights = self.chart.draw_slopes(coordinates, self.chart.anchor(solution.delta), rng)
        log_weights[~np.repeat(valid, CANDIDATES)] = -np.inf
        chosen = resample(np.exp(log_weights - log_weights.max()), n, rng)
        parents = chosen // CANDIDATES
        seeds = seeds[parents]
        delta = solution.delta[parents]
        slots = solution.slots[parents]
        return Particles(self.given(delta, slots)(candidates[chosen]), seeds, delta, slots)

    def evaluate(
        self, coordinates: Floats, seeds: Integers, start: Inversions, markets: Flags | bool = True
    ) -> Particles:
        """Particles at the given points, after inverting some or all markets. ``start`` is overwritten."""
        valid = self._solve(coordinates, seeds, start, markets)
        position = self.given(start.delta, start.slots)(coordinates)
        position.value[~valid] = np.inf
        return Particles(position, seeds, start.delta, start.slots)

    def given(self, delta: Floats, slots: Floats) -> Callable[[Floats], ParticleValues]:
        """A quick function of the coordinates, for as long as their nonlinear part stays that of ``delta``."""
        moments = self.criterion.given(delta)
        anchor = self.chart.anchor(delta)
        chart = self.chart
        micro = self.criterion.misfit(slots)

        def locate(coordinates: Floats) -> ParticleValues:
            theta = chart.theta(coordinates, anchor)
            beta = self.engine.problem.parameters.unpack(np.clip(theta, self.box.lower, self.box.upper)).beta
            criterion = self.criterion.violations(moments(beta)) + micro
            reference = chart.log_reference(coordinates)
            density = chart.log_density(coordinates, anchor)
            if self.focus is not None:
                reference, density = (focused := self.focus.log_density(coordinates)), density - reference + focused
            value = np.where(self.box.contains(theta), criterion + density, np.inf)
            return ParticleValues(coordinates, theta, criterion, value, reference)

        return locate

    def _solve(self, coordinates: Floats, seeds: Integers, solution: Inversions, markets: Flags | bool) -> Flags:
        """Invert in place for the particles inside the box, keeping count, and say which succeeded everywhere."""
        theta = self.chart.tastes(coordinates)
        where = np.broadcast_to(self.box.contains(theta)[:, None] & markets, seeds.shape)
        self.engine.invert(theta, seeds, solution, where)
        self.inversions += int(where.sum())
        self.failures += int((where & ~solution.solved).sum())
        valid = np.asarray(solution.solved.all(axis=1))
        solution.delta[~valid] = 0.0
        return valid


def _check_enough(valid: Flags) -> None:
    if valid.sum() < 4:
        raise InputError("Shares could be inverted for almost no particle. Narrow the bounds on the tastes.")
