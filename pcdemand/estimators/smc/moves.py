"""Metropolis moves that leave the tempered target unchanged. Each updates a cloud in place."""

from collections.abc import Sequence

import numpy as np

from pcdemand.engines.pure.exact.all_markets import Inversions
from pcdemand.estimators.smc.quasi_posterior import Particles, ParticleValues, QuasiPosterior
from pcdemand.runtime.arrays import Flags, Floats

OPTIMAL = 2.38  # a random walk on a normal target mixes best with steps of this over the root of the dimension
FREEDOM = 5.0  # of the Student t that proposals are drawn around
ACCEPTANCE = 0.2  # below this rate, steps are shortened
REDRAWN = 0.2  # of the markets, in one proposal


def propose(points: Floats, scale: float, rng: np.random.Generator) -> tuple[Floats, Floats, Floats]:
    """New points, the log Hastings ratio, and each squared jump per dimension, in variances of the cloud.

    The step is autoregressive and reversible for a Student t fitted to the cloud (a t-preconditioned Crank-Nicolson
    step). A short one is the random walk with covariance ``2.38^2 / d`` times the particles'; the longest is an
    independent draw. Each half of the cloud is fitted mostly to the other, so that a point does not attract itself.
    """
    n, size = points.shape
    length = min(scale * OPTIMAL / np.sqrt(size), 1.0)
    proposed = np.empty_like(points)
    log_ratio = np.empty(n)
    jumps = np.empty(n)
    for half in (np.arange(n) < n // 2, np.arange(n) >= n // 2):
        weights = np.where(half, 0.1, 1.0)
        centre = np.average(points, axis=0, weights=weights)
        covariance = np.atleast_2d(np.cov(points.T, aweights=weights, bias=True))
        root = np.linalg.cholesky(covariance + np.diag(1e-8 * np.diag(covariance) + 1e-14))  # even if collapsed
        here = np.linalg.solve(root, (points[half] - centre).T).T
        radius = FREEDOM + (here**2).sum(axis=1)
        noise = np.sqrt(radius / rng.chisquare(FREEDOM + size, len(here)))[:, None] * rng.standard_normal(here.shape)
        there = np.sqrt(1 - length**2) * here + length * noise
        proposed[half], jumps[half] = centre + there @ root.T, ((there - here) ** 2).mean(axis=1)
        log_ratio[half] = (FREEDOM + size) / 2 * np.log((FREEDOM + (there**2).sum(axis=1)) / radius)
    return proposed, log_ratio, jumps


def adapt(scale: float, accepted: float) -> float:
    return float(np.clip(scale * np.exp(2 * (accepted - ACCEPTANCE)), 0.05, 1.0))


def _accept(
    old: ParticleValues, new: ParticleValues, exponent: float, log_ratio: Floats | float, rng: np.random.Generator
) -> Flags:
    return old.log_target(exponent) - new.log_target(exponent) - log_ratio < rng.exponential(size=len(old.value))


def _adopt(old: Sequence[np.ndarray], new: Sequence[np.ndarray], taken: Flags) -> float:
    for mine, theirs in zip(old, new, strict=True):
        mine[taken] = theirs[taken]
    return float(taken.mean())


def _slopes(inputs: Floats, outputs: Floats) -> Floats:
    """Of a regression across the particles."""
    return np.linalg.pinv(inputs - inputs.mean(axis=0), 1e-8) @ (outputs - outputs.mean(axis=0))


def move_linear(
    target: QuasiPosterior, cloud: Particles, exponent: float, scale: float, rng: np.random.Generator
) -> tuple[float, float]:
    """Many steps in ``beta``, which needs no inversion. Returns the acceptance rate and the adapted scale."""
    linear = target.chart.linear
    position = cloud.position
    rates = []
    locate = target.given(cloud.delta, cloud.slots)
    tastes = position.coordinates[:, ~linear]
    explained = tastes @ _slopes(tastes, position.coordinates[:, linear])
    for _ in range(4 + 2 * linear.sum()):
        coordinates = position.coordinates.copy()
        coordinates[:, linear], log_ratio, _ = propose(coordinates[:, linear] - explained, scale, rng)
        coordinates[:, linear] += explained
        proposal = locate(coordinates)
        rates.append(_adopt(position, proposal, _accept(position, proposal, exponent, log_ratio, rng)))
        scale = adapt(scale, rates[-1])
    return float(np.mean(rates)), scale


def move_tastes(
    target: QuasiPosterior, cloud: Particles, exponent: float, scale: float, rng: np.random.Generator
) -> tuple[float, float]:
    """One step in the nonlinear parameters. Returns the acceptance rate and the mean squared jump per dimension.

    The linear coordinates follow along their regression on the others, a shear that keeps volumes. The regression of
    ``delta`` on the parameters gives the inversion its start.
    """
    linear = target.chart.linear
    position = cloud.position
    coordinates = position.coordinates.copy()
    tastes = position.coordinates[:, ~linear]
    coordinates[:, ~linear], log_ratio, jumps = propose(tastes, scale, rng)
    coordinates[:, linear] += (coordinates[:, ~linear] - tastes) @ _slopes(tastes, coordinates[:, linear])
    old = position.theta[:, ~linear]
    new = target.chart.tastes(coordinates)[:, ~linear]
    start = target.engine.empty_solution(len(old), cloud.delta + (new - old) @ _slopes(old, cloud.delta))
    proposal = target.evaluate(coordinates, cloud.seeds, start)
    taken = _accept(position, proposal.position, exponent, log_ratio, rng)
    return _adopt(cloud.arrays, proposal.arrays, taken), float(np.mean(taken * np.minimum(jumps, 10)))


def redraw(target: QuasiPosterior, cloud: Particles, exponent: float, tested: bool, rng: np.random.Generator) -> float:
    """Propose new simulation draws for a fifth of the markets. Returns the acceptance rate.

    If not ``tested``, redraw every market and accept regardless, as Lima (2024) does. That changes the target.
    """
    n, n_markets = cloud.seeds.shape
    count = max(round(REDRAWN * n_markets), 1) if tested else n_markets
    chosen = rng.permuted(np.tile(np.arange(n_markets) < count, (n, 1)), axis=1)
    seeds = np.where(chosen, target.fresh_seeds(n, rng), cloud.seeds)
    start = Inversions(cloud.delta.copy(), cloud.slots.copy(), ~chosen)
    proposal = target.evaluate(cloud.position.coordinates, seeds, start, chosen)
    new = proposal.position
    taken = _accept(cloud.position, new, exponent, 0.0, rng) if tested else np.isfinite(new.value)
    return _adopt(cloud.arrays, proposal.arrays, taken)
