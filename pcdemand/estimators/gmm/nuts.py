"""The Laplace-type estimator (Chernozhukov and Hong 2003), sampled by blackjax's NUTS as in Chia (2021).

The quasi-posterior is proportional to ``exp(-objective / 2)`` within the bounds, where the objective is CUE's. The
chains move in unbounded coordinates, called *positions*, whose unit is about a standard error.
"""

from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.step_size import dual_averaging_adaptation
from jax import Array

from pcdemand.engines.logit.jax_setup import run_each, using_jax
from pcdemand.errors import InputError
from pcdemand.estimators.estimate import Chains, Estimate, GMMSetup
from pcdemand.estimators.gmm.covariance import Covariance, weighting_root
from pcdemand.estimators.gmm.cue_jax import ArrayArguments, StaticArguments, make_arguments, objective
from pcdemand.estimators.gmm.objective import WeightedMoments, concentrated, weight_moments
from pcdemand.estimators.gmm.settings import NUTS
from pcdemand.estimators.gmm.standard_errors import build_estimate
from pcdemand.estimators.logit_common.checks import ConvergenceReport
from pcdemand.runtime.arrays import Floats
from pcdemand.runtime.progress import Progress

CHAINS = 4
MIXED = 1.05  # the largest R-hat of chains that agree
ROUND = 20  # draws between chances to interrupt

_begin_tuning, _tune, _ = dual_averaging_adaptation(0.8)  # moves the step size towards this acceptance rate


class BoundsTransform(NamedTuple):
    """From positions to parameters: linear well inside the bounds, and bent within a unit of them."""

    origin: Any
    unit: Any
    lower: Any  #: as a position, as is ``upper``
    upper: Any

    def to_parameters(self, position: Array) -> tuple[Array, Array]:
        """The parameters, and the log of the map's Jacobian up to a constant."""
        below = jax.nn.softplus(self.lower - position)
        above = jax.nn.softplus(position - self.upper)
        return self.origin + self.unit * (position + below - above), -(below + above).sum()


class _Chain(NamedTuple):
    key: Array
    state: Any  #: blackjax's: the position, with its log density and gradient
    tuning: Any  #: of the step size


def estimate(settings: NUTS, setup: GMMSetup, covariance: Covariance, cue: WeightedMoments, bounds: Floats) -> Estimate:
    """Sample around the CUE estimate. The linear parameters and their errors are evaluated at the draws' mean."""
    moments = covariance.moments
    sampled = moments.engine.searched
    chains, n_divergent = _run_chains(settings, covariance, cue, bounds)

    theta = cue.point.theta.copy()
    theta[sampled] = chains.draws.mean(axis=(0, 1))
    weighting = cue.weighting
    for _ in range(2):  # as the sampled objective does
        point = concentrated(moments, weighting).evaluate(theta).point
        if not np.isfinite(point.errors).all():
            raise InputError("The moments cannot be computed at the draws' mean. Narrow the bounds, or use CUE.")
        weighting = weighting_root(covariance.at(point), moments.n)
    result = build_estimate(setup, covariance, weight_moments(moments, point, weighting))

    # The analytic correlations are kept, with the draws' own standard deviations.
    analytic_errors = np.sqrt(np.abs(np.diag(result.covariance)))
    scale = np.ones(len(theta))
    scale[sampled] = chains.draws.std(axis=(0, 1), ddof=1) / analytic_errors[sampled]
    names = [moments.problem.parameters.free[k].name for k in np.flatnonzero(sampled)]
    report = check_chains(chains, names, n_divergent)
    return replace(
        result,
        covariance=result.covariance * np.outer(scale, scale),
        converged=result.converged and not report.failures,
        warnings=(*report.failures, *result.warnings, *report.warnings),
        facts=result.facts | report.summary_rows,
        chains=chains,
    )


def check_chains(chains: Chains, names: list[str], n_divergent: int) -> ConvergenceReport:
    """Whether the chains agree, how many of their moves diverged, and whether they are long enough."""
    n_chains, n_samples, _ = chains.draws.shape
    n_moves = n_chains * n_samples
    report = ConvergenceReport([], [], {})
    report.summary_rows["Sampler"] = (
        f"{n_chains} chains of {n_samples:,} draws, {n_divergent} divergent; R-hat at most "
        f"{chains.r_hat.max():.3f}, effective size at least {chains.effective_sizes.min():,.0f}"
    )
    if unmixed := [name for name, r_hat in zip(names, chains.r_hat, strict=True) if not r_hat <= MIXED]:
        report.failures.append(
            f"The chains disagree about {', '.join(unmixed)} (R-hat above {MIXED}). Raise samples; if they still do, "
            "the objective has several minima or flattens out, so give bounds."
        )
    diverged = (
        f"{n_divergent} of {n_moves:,} moves diverged, so a region may be missed. Raise warmup, or narrow the bounds."
    )
    if n_divergent > 0.01 * n_moves:
        report.failures.append(diverged)
    elif n_divergent:
        report.warnings.append(diverged)
    enough = 100 * n_chains
    if scarce := [name for name, size in zip(names, chains.effective_sizes, strict=True) if size < enough]:
        report.warnings.append(f"The effective sample size is under {enough} for {', '.join(scarce)}. Raise samples.")
    return report


def _run_chains(settings: NUTS, covariance: Covariance, cue: WeightedMoments, bounds: Floats) -> tuple[Chains, int]:
    """The draws of the searched parameters with their diagnostics, and how many of their moves diverged."""
    sampled = covariance.moments.engine.searched
    variance = covariance.sandwich(cue.point, cue.weighting)[np.ix_(sampled, sampled)]
    errors = np.sqrt(np.abs(np.diag(variance)))
    origin = cue.point.theta[sampled]
    lower, upper = bounds[:, sampled]
    # A weakly identified parameter's standard error can be far wider than its bounds, or than itself.
    unit = np.min([errors, (upper - lower) / 4, np.abs(origin) + 1], axis=0)
    transform = BoundsTransform(origin, unit, (lower - origin) / unit, (upper - origin) / unit)
    with using_jax():
        arrays, static = make_arguments(covariance, cue)
        correlations = variance / np.outer(errors, errors)
        positions, n_divergent = _sample(settings, correlations, transform, jax.device_put(arrays), static)
        draws = np.asarray(transform.to_parameters(jnp.asarray(positions))[0])
        r_hat = np.asarray(blackjax.diagnostics.rhat(draws)).reshape(-1)
        effective_sizes = np.asarray(blackjax.diagnostics.ess_bulk(draws)).reshape(-1)
    return Chains(sampled, draws, r_hat, effective_sizes), n_divergent


def _sample(
    settings: NUTS, metric: Floats, transform: BoundsTransform, arrays: ArrayArguments, static: StaticArguments
) -> tuple[Floats, int]:
    """The kept positions by chain, and how many of their moves diverged.

    ``metric``, the inverse mass matrix, is a first guess at the positions' covariance. Halfway through warmup it is
    mostly replaced by that of the draws, and the tuning of the step size starts again.
    """
    rng = np.random.default_rng([settings.seed, 4])
    eigenvalues, axes = np.linalg.eigh(metric)
    metric = (axes * np.maximum(eigenvalues, 1e-6)) @ axes.T
    starts = [rng.multivariate_normal(np.zeros(len(metric)), 4 * metric) for _ in range(CHAINS)]
    seeds = rng.integers(2**31, size=CHAINS)
    # Arrays of settled types, so that a step's own output does not make it compile again.
    untuned = jax.tree.map(np.asarray, _begin_tuning(0.5))
    chains = [
        _Chain(jax.random.key(int(seed)), _first_state(start, transform, arrays, static), untuned)
        for seed, start in zip(seeds, starts, strict=True)
    ]
    n_draws = settings.warmup + settings.samples
    positions = np.empty((CHAINS, n_draws, len(metric)))
    divergent = np.empty((CHAINS, n_draws), bool)

    def advance(number: int, first: int, last: int) -> None:
        chain = chains[number]
        for i in range(first, last):
            chain, divergent[number, i] = _step(chain, i < settings.warmup, metric, transform, arrays, static)
            positions[number, i] = chain.state.position
        chains[number] = chain

    halfway = settings.warmup // 2
    pauses = sorted({1, *range(0, n_draws, ROUND), halfway, n_draws})
    with Progress("Sampling", n_draws, show=settings.progress) as progress:
        for first, last in pairwise(pauses):
            if first == halfway:
                recent = positions[:, halfway // 2 : halfway].reshape(-1, len(metric))
                metric = 0.8 * np.atleast_2d(np.cov(recent.T)) + 0.2 * metric
                chains[:] = [chain._replace(tuning=untuned) for chain in chains]
            run_each(partial(advance, first=first, last=last), CHAINS)
            progress.advance(last - first)
    return positions[:, settings.warmup :], int(divergent[:, settings.warmup :].sum())


def _first_state(position: Floats, transform: BoundsTransform, arrays: ArrayArguments, static: StaticArguments) -> Any:
    """A chain's state at ``position``, or nearer the estimate if the density cannot be computed there."""
    for shrink in 0.5 ** np.arange(12):
        state = _state_at(shrink * position, transform, arrays, static)
        if np.isfinite(state.logdensity) and np.isfinite(state.logdensity_grad).all():
            return state
    raise InputError("The objective cannot be computed near the CUE estimate, so no chain can start. Use CUE.")


def _log_density(position: Array, transform: BoundsTransform, arrays: ArrayArguments, static: StaticArguments) -> Array:
    values, log_jacobian = transform.to_parameters(position)
    return log_jacobian - objective(values, arrays, static) / 2


@partial(jax.jit, static_argnames="static")
def _state_at(position: Array, transform: BoundsTransform, arrays: ArrayArguments, static: StaticArguments) -> Any:
    return blackjax.nuts.init(position, partial(_log_density, transform=transform, arrays=arrays, static=static))


@partial(jax.jit, static_argnames="static")
def _step(
    chain: _Chain,
    warming_up: bool,
    metric: Array,
    transform: BoundsTransform,
    arrays: ArrayArguments,
    static: StaticArguments,
) -> tuple[_Chain, Array]:
    """One draw, and whether its trajectory diverged. The step size is tuned only while warming up."""
    next_key, key = jax.random.split(chain.key)
    log_density = partial(_log_density, transform=transform, arrays=arrays, static=static)
    step_size = jnp.exp(jnp.where(warming_up, chain.tuning.log_step_size, chain.tuning.log_step_size_avg))
    state, info = blackjax.nuts(log_density, step_size, metric, max_num_doublings=8).step(key, chain.state)
    tuning = jax.tree.map(partial(jnp.where, warming_up), _tune(chain.tuning, info.acceptance_rate), chain.tuning)
    return _Chain(next_key, state, tuning), info.is_divergent
