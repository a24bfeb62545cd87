"""The quasi-posterior: a density proportional to ``exp(-criterion)``, over the parameters and the simulation draws.

The prior is flat between bounds. Tempering, as in Lima (2024, section 2.3), reaches the quasi-posterior through

    reference^(1 - a) exp(-a criterion)  =  reference exp(-a potential),

as the exponent ``a`` rises from 0 to 1. The *reference* is a distribution that is easy to draw from, and a particle's
*potential* is its criterion plus the reference's log density.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pcdemand.engines.pure.exact.all_markets import Inversions
from pcdemand.errors import InputError
from pcdemand.estimators.smc.coordinates import CANDIDATES, BetaCentre, Reparameterisation
from pcdemand.estimators.smc.criterion import Criterion
from pcdemand.estimators.smc.effects import ProfiledEffects
from pcdemand.estimators.smc.engines import Engine, local_engine
from pcdemand.estimators.smc.prior_bounds import PriorBounds
from pcdemand.estimators.smc.resampling import resample
from pcdemand.estimators.smc.screening import FullSample
from pcdemand.estimators.smc.student_t import StudentT
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Flags, Floats, Integers

FEWEST_VALID = 4  # starting particles at which the shares must be invertible
NOT_INVERTIBLE = "Shares could be inverted for almost no particle. Narrow the bounds on the tastes."


class ParticleValues(NamedTuple):
    """The part of each particle that changes with ``beta``, and so can change without an inversion."""

    coordinates: Floats  #: the parameters as the sampler moves them; see ``Reparameterisation``
    theta: Floats  #: the free parameters themselves
    criterion: Floats
    potential: Floats  #: infinite outside the prior's bounds, or where an inversion failed
    log_reference: Floats  #: the reference's log density in the coordinates

    def log_density(self, exponent: float) -> Floats:
        """That of the tempered distribution in the coordinates, up to a constant."""
        return self.log_reference - exponent * self.potential


class Particles(NamedTuple):
    """Particles, along the first axis of every array."""

    values: ParticleValues
    seeds: Integers  #: one for each market, which determines its simulated consumers
    delta: Floats  #: by row, the mean utility; for a zero share, its upper bound
    micro_sums: Floats  #: the sums over consumers from which the micro moments are predicted

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        """Every array, in the order that ``from_arrays`` and checkpoints expect."""
        return *self.values, self.seeds, self.delta, self.micro_sums

    @classmethod
    def from_arrays(cls, arrays: Sequence[np.ndarray]) -> "Particles":
        *values, seeds, delta, micro_sums = arrays
        return cls(ParticleValues(*values), seeds, delta, micro_sums)

    def take(self, indices: Integers) -> "Particles":
        """Copies of the particles at these indices."""
        return Particles.from_arrays([array[indices] for array in self.arrays])


@dataclass
class InversionCounts:
    """How many markets have been inverted so far, and how many of those inversions failed."""

    inversions: int = 0
    failures: int = 0

    def add(self, solved: Flags) -> None:
        """Count some inversions, given whether each succeeded."""
        self.inversions += solved.size
        self.failures += int((~solved).sum())


@dataclass(frozen=True, eq=False, kw_only=True)
class QuasiPosterior:
    """The distribution that is sampled. Evaluating it changes nothing in it but the ``counts``."""

    problem: Problem  #: without the zeros that were screened out, and with its terms net of any absorbed effects
    engine: Engine
    criterion: Criterion
    reparameterisation: Reparameterisation
    full_sample: FullSample | None = None  #: all the rows, if some were screened out
    effects: ProfiledEffects | None = None  #: if any are absorbed
    mode: StudentT | None = None  #: from ``find_mode``; if there is one, it is the reference
    counts: InversionCounts = field(default_factory=InversionCounts)

    @property
    def bounds(self) -> PriorBounds:
        return self.reparameterisation.bounds

    @property
    def is_random(self) -> bool:
        """Whether the seeds matter."""
        return local_engine(self.engine).is_random

    def fresh_seeds(self, n: int, rng: np.random.Generator) -> Integers:
        """``n`` new sets of simulation draws, as a seed for each market."""
        return rng.integers(2**63, size=(n, self.problem.n_markets))

    def draw(self, n: int, rng: np.random.Generator) -> Particles:
        """``n`` equally weighted particles from the reference."""
        if self.mode is None:
            return self._draw_widely(n, rng)
        points = self.mode.draw(n, self.reparameterisation.coordinate_bounds, rng)
        seeds = self.fresh_seeds(len(points), rng)
        particles = self.evaluate(points, seeds, self.engine.empty_solution(len(points)))
        valid = np.isfinite(particles.values.potential)
        check_enough(valid)
        return particles.take(resample(valid.astype(float), n, rng))

    def evaluate(
        self, coordinates: Floats, seeds: Integers, start: Inversions, markets: Flags | bool = True
    ) -> Particles:
        """Particles at the given points, after inverting some or all markets. ``start`` is overwritten."""
        valid = self.invert(self.reparameterisation.theta_for_inversion(coordinates), seeds, start, markets)
        values = self.values_given_delta(start.delta, start.micro_sums)(coordinates)
        values.potential[~valid] = np.inf
        return Particles(values, seeds, start.delta, start.micro_sums)

    def values_given_delta(self, delta: Floats, micro_sums: Floats) -> Callable[[Floats], ParticleValues]:
        """A quick function of the coordinates, valid while their nonlinear part stays the one that gave ``delta``."""
        moments = self.criterion.moments_given_delta(delta)
        beta_centre = self.reparameterisation.beta_centre(delta)
        micro_penalty = self.criterion.micro_penalty(micro_sums)

        def criterion_at(beta: Floats) -> Floats:
            return self.criterion.violations(moments(beta)) + micro_penalty

        return lambda coordinates: self.values(coordinates, beta_centre, criterion_at)

    def values_at(self, theta: Floats, delta: Floats, micro_sums: Floats) -> ParticleValues:
        """The values of particles that are given by their parameters, and not by their coordinates."""
        coordinates = self.reparameterisation.coordinates(theta, self.reparameterisation.beta_centre(delta))
        return self.values_given_delta(delta, micro_sums)(coordinates)

    def values(
        self, coordinates: Floats, beta_centre: BetaCentre, criterion_at: Callable[[Floats], Floats]
    ) -> ParticleValues:
        """The values at some coordinates, given the criterion as a function of ``beta``."""
        reparameterisation = self.reparameterisation
        theta = reparameterisation.theta(coordinates, beta_centre)
        beta = self.problem.parameters.unpack(np.clip(theta, self.bounds.lower, self.bounds.upper)).beta
        criterion = criterion_at(beta)
        log_reference = reparameterisation.log_reference(coordinates)
        log_reference_in_theta = reparameterisation.log_reference_in_theta(coordinates, beta_centre)
        if self.mode is not None:
            log_jacobian = log_reference_in_theta - log_reference
            log_reference = self.mode.log_density(coordinates)
            log_reference_in_theta = log_jacobian + log_reference
        return ParticleValues(
            coordinates=coordinates,
            theta=theta,
            criterion=criterion,
            potential=np.where(self.bounds.contains(theta), criterion + log_reference_in_theta, np.inf),
            log_reference=log_reference,
        )

    def invert(self, theta: Floats, seeds: Integers, solution: Inversions, markets: Flags | bool = True) -> Flags:
        """Invert in place for the particles within the bounds, and say which of them succeeded in every market.

        A market that failed is given a ``delta`` of zero, so that nothing computed from it overflows.
        """
        where = np.broadcast_to(self.bounds.contains(theta)[:, None] & markets, seeds.shape)
        self.engine.invert(theta, seeds, solution, where)
        self.counts.add(solution.solved[where])
        valid = np.asarray(solution.solved.all(axis=1))
        for particle in np.flatnonzero(~valid):
            solution.delta[particle, ~solution.solved[particle, self.problem.products.market]] = 0.0
        return valid

    def _draw_widely(self, n: int, rng: np.random.Generator) -> Particles:
        """From the reparameterisation's own reference: first the tastes, and then ``beta`` given their ``delta``."""
        reparameterisation = self.reparameterisation
        coordinates = reparameterisation.draw_tastes(n, rng)
        seeds = self.fresh_seeds(n, rng)
        solution = self.engine.empty_solution(n)
        valid = self.invert(reparameterisation.theta_for_inversion(coordinates), seeds, solution)
        check_enough(valid)

        beta_centre = reparameterisation.beta_centre(solution.delta)
        candidates, log_weights = reparameterisation.draw_beta(coordinates, beta_centre, rng)
        log_weights[~np.repeat(valid, CANDIDATES)] = -np.inf
        chosen = resample(np.exp(log_weights - log_weights.max()), n, rng)
        parents = chosen // CANDIDATES
        delta = solution.delta[parents]
        micro_sums = solution.micro_sums[parents]
        values = self.values_given_delta(delta, micro_sums)(candidates[chosen])
        return Particles(values, seeds[parents], delta, micro_sums)


def check_enough(valid: Flags) -> None:
    if valid.sum() < FEWEST_VALID:
        raise InputError(NOT_INVERTIBLE)
