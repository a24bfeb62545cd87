"""The continuously updated objective as one JAX function of the searched parameters, for reverse-mode gradients.

``objective.continuously_updated`` is the NumPy version that a search uses. NUTS needs this one, since it differentiates
inside compiled code. The linear parameters are concentrated out by two rounds of linear GMM (Chia 2021, algorithm 1),
the first weighted as at a *reference point*, which is the CUE estimate.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from pcdemand.engines.logit.batches import Batch
from pcdemand.engines.logit.choice_probabilities import PaddedMarket
from pcdemand.engines.logit.engine import default_method, shift_coefficients, solve_market
from pcdemand.estimators.gmm.covariance import SIGNS, Covariance
from pcdemand.estimators.gmm.moments import DEMAND, SUPPLY
from pcdemand.estimators.gmm.objective import WeightedMoments
from pcdemand.model.micro_arrays import MicroDesign
from pcdemand.model.parameters import Coefficients
from pcdemand.runtime.arrays import Floats

Absorber = Callable[[Floats], Floats]


class StaticArguments(NamedTuple):
    """What decides the code, and is not an array. JAX compiles again for each value."""

    lognormal: tuple[bool, ...]
    inversion: str | None
    log_costs: bool
    unadjusted: bool
    cluster_counts: tuple[int, ...]
    absorbers: tuple[Absorber | None, ...]  #: by side
    micro: MicroDesign | None
    n_markets: int


class ArrayArguments(NamedTuple):
    """The data, and what is known at the reference point."""

    stacks: list[Batch]  #: batches of one shape, with a further leading axis
    reference: Any  #: the searched parameters at the reference point
    coefficients: Coefficients  #: there too
    directions: Coefficients  #: their derivatives in the searched parameters
    delta: Any  #: at the reference point
    delta_jacobian: Any
    terms: list[Any]  #: by side: the linear terms, and those of costs
    prices: Any  #: None without supply
    cost_bounds: Any
    linear_basis: Any  #: (sides, rows, k): spans what the linear parameters do to the residuals
    instruments: Any
    sides: Any  #: of the instruments
    gram: Any  #: ``Z' Z / N``
    clusters: list[Any]
    held_covariance: Any  #: from surveys and simulation
    weighting: Any
    sums_to_parts: tuple[Any, Any, Any]  #: the rows, columns and values of the engine's sparse matrix


def make_arguments(covariance: Covariance, reference: WeightedMoments) -> tuple[ArrayArguments, StaticArguments]:
    """What ``objective`` needs besides the parameters."""
    moments = covariance.moments
    problem = moments.problem
    model = problem.model
    engine = moments.engine
    point = reference.point
    n_sides = len(moments.instruments)
    linear = ~engine.searched

    by_shape: dict[tuple[int, ...], list[Batch]] = {}
    for batch in engine.batches:
        by_shape.setdefault((*batch.rows.shape, batch.markets.weights.shape[1]), []).append(batch)
    # In this basis the normal equations of linear GMM are near the identity, and so safe to solve directly.
    triangle = np.linalg.qr((reference.weighting @ moments.jacobian(point))[:, linear], mode="r")
    sums_to_parts = engine.sums_to_parts.tocoo()
    arrays = ArrayArguments(
        stacks=[jax.tree.map(lambda *fields: np.stack(fields), *batches) for batches in by_shape.values()],
        reference=point.theta[engine.searched],
        coefficients=problem.parameters.at(point.theta),
        directions=engine.directions,
        delta=point.outcome.delta,
        delta_jacobian=point.outcome.jacobian[DEMAND],
        terms=[problem.utility.linear.matrix, problem.utility.costs.matrix][:n_sides],
        prices=None if problem.supply is None else problem.supply.prices,
        cost_bounds=np.array(model.cost_bounds),
        linear_basis=moments.residuals(point.jacobian)[:, :, linear] @ np.linalg.inv(triangle),
        instruments=covariance.instruments,
        sides=covariance.sides,
        gram=covariance.gram,
        clusters=covariance.clusters,
        held_covariance=covariance.beyond_sampling(point),
        weighting=reference.weighting,
        sums_to_parts=(sums_to_parts.row, sums_to_parts.col, sums_to_parts.data),
    )
    absorbed = zip(moments.absorbers, (model.absorb, model.absorb_costs)[:n_sides], strict=False)
    static = StaticArguments(
        lognormal=problem.utility.lognormal,
        inversion=engine.method,
        log_costs=model.log_costs,
        unadjusted=moments.settings.covariance == "unadjusted",
        cluster_counts=tuple(int(codes.max()) + 1 for codes in covariance.clusters),
        absorbers=tuple(absorb if columns else None for absorb, columns in absorbed),
        micro=problem.micro if problem.micro.moments else None,
        n_markets=problem.n_markets,
    )
    return arrays, static


def objective(values: Array, arrays: ArrayArguments, static: StaticArguments) -> Array:
    """``N g' inverse(S) g`` at these values of the searched parameters, or NaN where an inversion fails."""
    residuals, micro_gaps = _residuals(values, arrays, static)
    n = residuals.shape[1]
    n_micro = len(micro_gaps)
    linear_jacobian = jnp.einsum("nm,mnk->mk", arrays.instruments, arrays.linear_basis[arrays.sides]) / n
    linear_jacobian = jnp.pad(linear_jacobian, [(0, n_micro), (0, 0)])

    def moments(residuals: Array) -> Array:
        aggregate = (arrays.instruments * residuals[arrays.sides].T).mean(axis=0)
        return jnp.concatenate([aggregate, micro_gaps])

    def concentrate_and_reweight(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        residuals, weighting = state
        jacobian = weighting @ linear_jacobian
        change = jnp.linalg.solve(jacobian.T @ jacobian, jacobian.T @ weighting @ moments(residuals))
        residuals -= arrays.linear_basis @ change
        covariance = arrays.held_covariance + jnp.pad(_sampling_covariance(residuals, arrays, static), (0, n_micro))
        root = jnp.linalg.cholesky(covariance)
        return (residuals, np.sqrt(n) * solve_triangular(root, jnp.eye(len(root)), lower=True)), None

    (residuals, weighting), _ = jax.lax.scan(concentrate_and_reweight, (residuals, arrays.weighting), length=2)
    return jnp.sum((weighting @ moments(residuals)) ** 2)


def _residuals(values: Array, arrays: ArrayArguments, static: StaticArguments) -> tuple[Array, Array]:
    """The (sides, rows) structural errors net of fixed effects, and the observed less the predicted micro moments."""
    change = values - arrays.reference
    coefficients = shift_coefficients(arrays.coefficients, arrays.directions, change)
    start = arrays.delta + arrays.delta_jacobian @ change
    solved, micro_sums = _solve_markets(coefficients, start, arrays, static)

    errors = [solved[DEMAND] - arrays.terms[DEMAND] @ coefficients.beta]
    if arrays.prices is not None:
        costs = jnp.clip(arrays.prices - solved[SUPPLY], *arrays.cost_bounds)
        if static.log_costs:
            costs = jnp.log(costs)
        errors.append(costs - arrays.terms[SUPPLY] @ coefficients.gamma)
    by_side = zip(static.absorbers, errors, strict=True)
    residuals = jnp.stack([side if absorb is None else _absorb(absorb, side) for absorb, side in by_side])

    if static.micro is None:
        return residuals, jnp.zeros(0)
    part, cell, factor = arrays.sums_to_parts
    parts = jax.ops.segment_sum(factor * micro_sums.ravel()[cell], part, len(static.micro.typical))
    return residuals, static.micro.observed - static.micro.combine(parts[None], jnp)[0]


def _solve_markets(
    coefficients: Coefficients, start: Array, arrays: ArrayArguments, static: StaticArguments
) -> tuple[Array, Array]:
    """``delta`` and any margins by row; and the micro sums by row, followed by those of each outside option."""
    n = len(start)
    n_features = 0 if static.micro is None else static.micro.terms.features.shape[1]
    solved = jnp.zeros((len(arrays.terms), n))
    micro_sums = jnp.zeros((n + static.n_markets, n_features))
    past_the_end = len(micro_sums)

    def solve(market: PaddedMarket, rows: Array) -> tuple[Array, Array]:
        method = static.inversion or default_method(market)
        solution, checks = solve_market(market, coefficients, start[rows], static.lognormal, method)
        return solution.values + jnp.where(checks.matched, 0.0, jnp.nan), solution.micro_sums

    for markets, ids, rows in arrays.stacks:
        values, sums = jax.lax.map(lambda batch: jax.vmap(solve)(*batch), (markets, rows))
        # Padding is written past the end, and dropped. So are repeats of a market, whose gradient would count twice.
        firsts = jnp.unique(ids, return_index=True, size=ids.size)[1]
        is_first = jnp.zeros(ids.size, bool).at[firsts].set(True).reshape(*ids.shape, 1)
        inside = jnp.where(is_first & (rows >= 0), rows, past_the_end)
        outside = jnp.where(is_first, n + ids[..., None], past_the_end)
        solved = solved.at[:, inside].add(jnp.moveaxis(values, 2, 0), mode="drop")
        micro_sums = micro_sums.at[jnp.concatenate([outside, inside], axis=-1)].add(sums, mode="drop")
    return solved, micro_sums


def _sampling_covariance(residuals: Array, arrays: ArrayArguments, static: StaticArguments) -> Array:
    """As ``Covariance.sampling``."""
    if static.unadjusted:
        between_sides = jnp.atleast_2d(jnp.cov(residuals, bias=True))
        return arrays.gram * between_sides[arrays.sides[:, None], arrays.sides]
    scores = arrays.instruments * residuals[arrays.sides].T
    scores -= scores.mean(axis=0)
    total = jnp.zeros_like(arrays.gram) if arrays.clusters else scores.T @ scores
    for sign, codes, count in zip(SIGNS, arrays.clusters, static.cluster_counts, strict=False):
        sums = jax.ops.segment_sum(scores, codes, count)
        total += sign * sums.T @ sums
    return total / len(scores)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _absorb(absorb: Absorber, column: Array) -> Array:
    """Take out fixed effects, outside JAX."""

    def call(words: Any) -> np.ndarray:
        values = np.ascontiguousarray(words).view(np.float64)
        net = absorb(values) if np.isfinite(values).all() else np.full_like(values, np.nan)
        return np.ascontiguousarray(net).view(np.uint32)

    # The call may run on a thread where JAX would round 64-bit numbers, so they cross as pairs of 32-bit words.
    words = jax.lax.bitcast_convert_type(column, jnp.uint32)
    words = jax.pure_callback(call, jax.ShapeDtypeStruct(words.shape, words.dtype), words)
    return jax.lax.bitcast_convert_type(words, jnp.float64)


def _absorb_forward(absorb: Absorber, column: Array) -> tuple[Array, None]:
    return _absorb(absorb, column), None


def _absorb_backward(absorb: Absorber, _: None, cotangent: Array) -> tuple[Array]:
    """Taking out effects is an orthogonal projection, so it is its own transpose."""
    return (_absorb(absorb, cotangent),)


_absorb.defvjp(_absorb_forward, _absorb_backward)
