"""The continuously updated objective as one JAX function of the searched parameters, for reverse-mode gradients.

The linear parameters are concentrated out by two rounds of linear GMM (Chia 2021, algorithm 1), the first weighted as
at a reference point.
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
from pcdemand.engines.logit.engine import solve_market
from pcdemand.estimators.gmm.covariance import SIGNS, Covariance
from pcdemand.estimators.gmm.objective import WeightedMoments
from pcdemand.model.micro_arrays import MicroDesign
from pcdemand.model.parameters import Coefficients
from pcdemand.runtime.arrays import Floats


class StaticArguments(NamedTuple):
    """What decides the code, and is not an array."""

    lognormal: tuple[bool, ...]
    inversion: str | None
    log_costs: bool
    unadjusted: bool
    cluster_counts: tuple[int, ...]
    absorbers: tuple[Callable[[Floats], Floats] | None, ...]
    micro: MicroDesign | None
    n_markets: int


class ArrayArguments(NamedTuple):
    stacks: list[Batch]  #: batches of one shape, with a further leading axis
    centre: Any  #: the searched parameters at the reference point
    coefficients: Coefficients
    directions: Coefficients
    delta: Any  #: at the reference point, followed by its derivatives
    terms: list[Any]  #: linear and, with supply, of costs
    prices: Any
    cost_bounds: Any
    linear: Any  #: (sides, rows, k): a basis for what the concentrated parameters do to the residuals
    instruments: Any
    sides: Any
    gram: Any
    clusters: list[Any]
    held: Any  #: the covariance from surveys and simulation
    weighting: Any
    tally: tuple[Any, Any, Any]  #: a sparse matrix's rows, columns and values


def describe_objective(covariance: Covariance, reference: WeightedMoments) -> tuple[ArrayArguments, StaticArguments]:
    moments = covariance.moments
    point = reference.point
    problem = moments.problem
    engine = moments.engine
    model = moments.problem.model
    sides = len(moments.instruments)
    shapes: dict[tuple[int, ...], list[Batch]] = {}
    for batch in engine.batches:
        shapes.setdefault((*batch.rows.shape, batch.markets.weights.shape[1]), []).append(batch)
    triangle = np.linalg.qr((reference.weighting @ moments.slopes(point))[:, ~engine.searched], mode="r")
    tally = engine.tally.tocoo()
    data = ArrayArguments(
        [jax.tree.map(lambda *fields: np.stack(fields), *batches) for batches in shapes.values()],
        point.theta[engine.searched],
        problem.parameters.at(point.theta),
        engine.directions,
        np.column_stack([point.outcome.values[0], point.outcome.jacobian[0]]),
        [problem.utility.linear.matrix, problem.utility.costs.matrix][:sides],
        None if problem.supply is None else problem.supply.prices,
        np.array(model.cost_bounds),
        moments.residuals(point.jacobian)[:, :, ~engine.searched] @ np.linalg.inv(triangle),
        covariance.instruments,
        covariance.sides,
        covariance.gram,
        covariance.clusters,
        covariance.beyond_sampling(point),
        reference.weighting,
        (tally.row, tally.col, tally.data),
    )
    absorbed = zip(moments.absorbers, (model.absorb, model.absorb_costs)[:sides], strict=False)
    return data, StaticArguments(
        problem.utility.lognormal,
        engine.method,
        model.log_costs,
        moments.settings.covariance == "unadjusted",
        tuple(int(codes.max()) + 1 for codes in covariance.clusters),
        tuple(absorb if columns else None for absorb, columns in absorbed),
        problem.micro if problem.micro.moments else None,
        problem.n_markets,
    )


def objective(values: Array, data: ArrayArguments, form: StaticArguments) -> Array:
    """NaN where an inversion fails."""
    errors, micro = _errors(values, data, form)
    n = errors.shape[1]

    def means(errors: Array) -> Array:
        return jnp.concatenate([(data.instruments * errors[data.sides].T).mean(axis=0), micro])

    slopes = jnp.pad(jnp.einsum("nm,mnk->mk", data.instruments, data.linear[data.sides]) / n, [(0, len(micro)), (0, 0)])

    def update(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        errors, weighting = state
        matrix = weighting @ slopes
        errors -= data.linear @ jnp.linalg.solve(matrix.T @ matrix, matrix.T @ weighting @ means(errors))
        root = jnp.linalg.cholesky(data.held + jnp.pad(_sampling(errors, data, form), (0, len(micro))))
        return (errors, np.sqrt(n) * solve_triangular(root, jnp.eye(len(root)), lower=True)), None

    (errors, weighting), _ = jax.lax.scan(update, (errors, data.weighting), length=2)
    return jnp.sum((weighting @ means(errors)) ** 2)


def _errors(values: Array, data: ArrayArguments, form: StaticArguments) -> tuple[Array, Array]:
    """The structural errors net of fixed effects, and the micro moments' gaps."""
    change = values - data.centre
    n = len(data.delta)
    at = jax.tree.map(lambda level, moves: level + jnp.tensordot(change, moves, 1), data.coefficients, data.directions)
    start = data.delta[:, 0] + data.delta[:, 1:] @ change
    width = 0 if form.micro is None else form.micro.terms.features.shape[1]
    solved = jnp.zeros((len(data.terms), n))
    tallies = jnp.zeros((n + form.n_markets, width))

    def solve(market: Any, rows: Array) -> tuple[Array, Array]:
        method = form.inversion or ("anderson" if market.is_large else "newton")
        (own, tallied), (matched, _, _) = solve_market(market, at, start[rows], form.lognormal, method)
        return own + jnp.where(matched, 0.0, jnp.nan), tallied

    for markets, ids, rows in data.stacks:
        own, tallied = jax.lax.map(lambda batch: jax.vmap(solve)(*batch), (markets, rows))
        # Padding is written past the end, and dropped. So are repeats of a market, whose gradient would count twice.
        first = jnp.zeros(ids.size, bool).at[jnp.unique(ids, return_index=True, size=ids.size)[1]].set(True)
        kept = first.reshape(ids.shape)[..., None]
        nowhere = n + form.n_markets
        places = jnp.where(kept & (rows >= 0), rows, nowhere)
        solved = solved.at[:, places].add(jnp.moveaxis(own, 2, 0), mode="drop")
        places = jnp.concatenate([jnp.where(kept, n + ids[..., None], nowhere), places], axis=-1)
        tallies = tallies.at[places].add(tallied, mode="drop")

    errors = [solved[0] - data.terms[0] @ at.beta]
    if data.prices is not None:
        costs = jnp.clip(data.prices - solved[1], *data.cost_bounds)
        errors.append((jnp.log(costs) if form.log_costs else costs) - data.terms[1] @ at.gamma)
    net = jnp.stack([side if f is None else _absorb(f, side) for f, side in zip(form.absorbers, errors, strict=True)])
    if form.micro is None:
        return net, jnp.zeros(0)
    part, cell, factor = data.tally
    parts = jax.ops.segment_sum(factor * tallies.ravel()[cell], part, len(form.micro.typical))
    return net, form.micro.observed - form.micro.combine(parts[None], jnp)[0]


def _sampling(errors: Array, data: ArrayArguments, form: StaticArguments) -> Array:
    if form.unadjusted:
        return data.gram * jnp.atleast_2d(jnp.cov(errors, bias=True))[data.sides[:, None], data.sides]
    scores = data.instruments * errors[data.sides].T
    scores -= scores.mean(axis=0)
    sums = [jax.ops.segment_sum(scores, *pair) for pair in zip(data.clusters, form.cluster_counts, strict=True)]
    return sum(sign * each.T @ each for sign, each in zip(SIGNS, sums or [scores], strict=False)) / jnp.array(
        len(scores)
    )


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _absorb(absorb: Callable[[Floats], Floats], column: Array) -> Array:
    """Take out fixed effects, outside JAX. That is a projection, so it is its own transpose."""

    def call(words: Any) -> np.ndarray:
        values = np.ascontiguousarray(words).view(np.float64)
        return np.ascontiguousarray(absorb(values) if np.isfinite(values).all() else values * np.nan).view(np.uint32)

    # The call may run on a thread where JAX would round 64-bit numbers, so they cross as pairs of 32-bit words.
    words = jax.lax.bitcast_convert_type(column, jnp.uint32)
    return jax.lax.bitcast_convert_type(
        jax.pure_callback(call, jax.ShapeDtypeStruct(words.shape, words.dtype), words), jnp.float64
    )


_absorb.defvjp(lambda absorb, column: (_absorb(absorb, column), None), lambda absorb, _, back: (_absorb(absorb, back),))
