"""The Laplace-type estimator (Chernozhukov and Hong 2003), sampled by blackjax's NUTS as in Chia (2021)."""

from dataclasses import replace
from functools import partial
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
from pcdemand.estimators.gmm.cue_jax import ArrayArguments, StaticArguments, describe_objective, objective
from pcdemand.estimators.gmm.objective import WeightedMoments, concentrated, whiten
from pcdemand.estimators.gmm.settings import NUTS
from pcdemand.estimators.gmm.standard_errors import build_estimate
from pcdemand.runtime.arrays import Floats
from pcdemand.runtime.progress import Progress

CHAINS = 4
MIXED = 1.05  # the largest R-hat of chains that agree
ROUND = 20  # draws between chances to interrupt


class BoundsTransform(NamedTuple):
    """From unbounded coordinates to parameters: linear well inside the bounds, and bent within a unit of them."""

    origin: Any
    unit: Any
    lower: Any  #: in coordinates, as is ``upper``
    upper: Any

    def place(self, position: Array) -> tuple[Array, Array]:
        """The parameters, and the log of the map's Jacobian up to a constant."""
        below = self.lower - position
        above = position - self.upper
        bent = position + jax.nn.softplus(below) - jax.nn.softplus(above)
        return self.origin + self.unit * bent, -(jax.nn.softplus(below) + jax.nn.softplus(above)).sum()


def _log_density(position: Array, chart: BoundsTransform, data: ArrayArguments, form: StaticArguments) -> Array:
    values, stretch = chart.place(position)
    return stretch - objective(values, data, form) / 2


@partial(jax.jit, static_argnames="form")
def _begin(position: Array, chart: BoundsTransform, data: ArrayArguments, form: StaticArguments) -> Any:
    return blackjax.nuts.init(position, partial(_log_density, chart=chart, data=data, form=form))


@partial(jax.jit, static_argnames="form")
def _step(
    key: Array,
    state: Any,
    tuning: Any,
    adapt: bool,
    metric: Array,
    chart: BoundsTransform,
    data: ArrayArguments,
    form: StaticArguments,
) -> Any:
    """One draw. While adapting, the step size moves towards an acceptance rate of 0.8."""
    key, own = jax.random.split(key)
    density = partial(_log_density, chart=chart, data=data, form=form)
    size = jnp.exp(jnp.where(adapt, tuning.log_step_size, tuning.log_step_size_avg))
    state, info = blackjax.nuts(density, size, metric, max_num_doublings=8).step(own, state)
    tuned = dual_averaging_adaptation(0.8)[1](tuning, info.acceptance_rate)
    return key, state, jax.tree.map(partial(jnp.where, adapt), tuned, tuning), info.is_divergent


def estimate(
    settings: NUTS,
    setup: GMMSetup,
    covariance: Covariance,
    best: WeightedMoments,
    bounds: Floats,
    doubts: tuple[str, ...],
) -> Estimate:
    """Sample around ``best``, and evaluate the linear parameters and their analytic errors at the draws' mean."""
    moments = covariance.moments
    sampled = covariance.moments.engine.searched
    variance = covariance.sandwich(best.point, best.weighting)[np.ix_(sampled, sampled)]
    origin = best.point.theta[sampled]
    errors = np.sqrt(np.abs(np.diag(variance)))
    unit = np.minimum(errors, np.minimum(np.diff(bounds[:, sampled], axis=0)[0] / 4, np.abs(origin) + 1))
    chart = BoundsTransform(origin, unit, *((bounds[:, sampled] - origin) / unit))
    with using_jax():
        data, form = describe_objective(covariance, best)
        positions, divergent = _sample(settings, variance / np.outer(errors, errors), chart, jax.device_put(data), form)
        draws = np.asarray(chart.place(jnp.asarray(positions))[0])
        chains = Chains(
            sampled,
            draws,
            *(np.asarray(f(draws)).reshape(-1) for f in (blackjax.diagnostics.rhat, blackjax.diagnostics.ess_bulk)),
        )

    theta = best.point.theta.copy()
    weighting = best.weighting
    theta[sampled] = draws.mean(axis=(0, 1))
    for _ in range(2):
        point = concentrated(moments, weighting).evaluate(theta).point
        if not np.isfinite(point.errors).all():
            raise InputError("The moments cannot be computed at the draws' mean. Narrow the bounds, or use CUE.")
        weighting = weighting_root(covariance.at(point), moments.n)
    result = build_estimate(setup, covariance, whiten(moments, point, weighting))
    # The analytic correlations are kept, with the draws' own standard deviations.
    scale = np.ones(len(theta))
    scale[sampled] = draws.std(axis=(0, 1), ddof=1) / np.sqrt(np.abs(np.diag(result.covariance)))[sampled]
    names = [entry.name for entry, own in zip(moments.problem.parameters.free, sampled, strict=True) if own]
    failed, more = _judge(chains, names, divergent)
    facts = {
        "Sampler": f"{CHAINS} chains of {settings.samples:,} draws, {divergent} divergent; R-hat at most "
        f"{chains.r_hat.max():.3f}, effective size at least {chains.effective_sizes.min():,.0f}"
    }
    return replace(
        result,
        covariance=result.covariance * np.outer(scale, scale),
        converged=result.converged and not failed,
        warnings=(*failed, *result.warnings, *more, *doubts),
        facts=result.facts | facts,
        chains=chains,
    )


def _sample(
    settings: NUTS, metric: Floats, chart: BoundsTransform, data: ArrayArguments, form: StaticArguments
) -> tuple[Floats, int]:
    """The kept positions by chain, and how many of their moves diverged. Halfway through warmup the metric is reset."""
    rng = np.random.default_rng([settings.seed, 4])
    total = settings.warmup + settings.samples
    eigenvalues, axes = np.linalg.eigh(metric)
    metric = (axes * np.maximum(eigenvalues, 1e-6)) @ axes.T
    states = [_disperse(rng.multivariate_normal(0 * chart.unit, 4 * metric), chart, data, form) for _ in range(CHAINS)]
    keys = [jax.random.key(int(seed)) for seed in rng.integers(2**31, size=CHAINS)]
    # Arrays of settled types, so that a step's own output does not make it compile again.
    fresh = jax.tree.map(np.asarray, dual_averaging_adaptation(0.8)[0](0.5))
    positions = np.empty((CHAINS, total, len(metric)))
    divergent = np.empty((CHAINS, total), bool)
    tunings = [fresh] * CHAINS

    def advance(chain: int, span: range) -> None:
        for i in span:
            keys[chain], states[chain], tunings[chain], divergent[chain, i] = _step(
                keys[chain], states[chain], tunings[chain], i < settings.warmup, metric, chart, data, form
            )
            positions[chain, i] = states[chain].position

    half = settings.warmup // 2
    edges = sorted({1, *range(0, total, ROUND), half, total})
    with Progress("Sampling", total, show=settings.progress) as progress:
        for span in map(range, edges[:-1], edges[1:]):
            if span.start == half:
                recent = positions[:, half // 2 : half].reshape(-1, len(metric))
                metric = 0.8 * np.atleast_2d(np.cov(recent.T)) + 0.2 * metric
                tunings[:] = [fresh] * CHAINS
            run_each(partial(advance, span=span), CHAINS)
            progress.advance(len(span))
    return positions[:, settings.warmup :], int(divergent[:, settings.warmup :].sum())


def _disperse(position: Floats, chart: BoundsTransform, data: ArrayArguments, form: StaticArguments) -> Any:
    """A chain's first state: at ``position``, or nearer the estimate if the density cannot be computed there."""
    for shrink in 0.5 ** np.arange(12):
        state = _begin(shrink * position, chart, data, form)
        if np.isfinite(state.logdensity) and np.isfinite(state.logdensity_grad).all():
            return state
    raise InputError("The objective cannot be computed near the CUE estimate, so no chain can start. Use CUE.")


def _judge(chains: Chains, names: list[str], divergent: int) -> tuple[list[str], list[str]]:
    """What makes the draws unusable, and what only casts doubt on them."""
    failed = []
    total = chains.draws[..., 0].size
    doubts: list[str] = []
    if apart := [name for name, value in zip(names, chains.r_hat, strict=True) if not value <= MIXED]:
        failed.append(
            f"The chains disagree about {', '.join(apart)} (R-hat above {MIXED}). Raise samples; if they still do, the "
            "objective has several minima or flattens out, so give bounds."
        )
    if divergent:
        (failed if divergent > 0.01 * total else doubts).append(
            f"{divergent} of {total:,} moves diverged, so a region may be missed. Raise warmup, or narrow the bounds."
        )
    if few := [name for name, value in zip(names, chains.effective_sizes, strict=True) if value < 100 * CHAINS]:
        doubts.append(f"The effective sample size is under {100 * CHAINS} for {', '.join(few)}. Raise samples.")
    return failed, doubts
