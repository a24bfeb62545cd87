"""Three ways to find a root. Each gives its best point and the evaluations spent; the caller checks the point."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from pcdemand.engines.logit.linear_solves import Factors, Map, solve

CLOSE = 1e-10  # Newton's method stops here and takes one more step, which leaves only rounding
LONGEST = 50.0  # step in any coordinate
MEMORY = 8  # of Anderson's method


class _Newton(NamedTuple):
    point: Array
    error: Array  #: the Euclidean norm of the equations
    step: Array
    factors: Factors | None  #: of the Jacobian
    length: Array
    evaluations: Array


def newton(
    linearise: Callable[[Array], tuple[Array, Array, Factors | None]], start: Array, dense: bool
) -> tuple[Array, Array, Factors | None]:
    """Shorten each step until the error falls.

    ``linearise`` gives the errors, the step and, if ``dense``, the Jacobian's factors, which are also returned.
    """

    def iterate(state: _Newton) -> _Newton:
        point = state.point - state.length * state.step
        errors, step, factors = linearise(point)
        error = jnp.linalg.norm(errors)
        better = (error < state.error) & jnp.isfinite(step).all()
        return _Newton(
            jnp.where(better, point, state.point),
            jnp.where(better, error, state.error),
            jnp.where(better, step, state.step),
            factors,  # a search that succeeds ends on a better point
            jnp.where(better, jnp.minimum(1.0, LONGEST / jnp.abs(step).max()), state.length / 4),
            state.evaluations + 1,
        )

    def unfinished(state: _Newton) -> Array:
        return (state.error > CLOSE) & (state.length > 1e-10) & (state.evaluations < 200)

    blank = Factors(jnp.eye(len(start)), jnp.arange(len(start), dtype=jnp.int32)) if dense else None
    initial = _Newton(start, jnp.array(jnp.inf), jnp.zeros_like(start), blank, jnp.array(1e-9), jnp.array(0))
    state = lax.while_loop(unfinished, iterate, initial)
    return state.point - state.step, state.evaluations, state.factors


def _tolerance(point: Array) -> Array:
    return 2e-14 + 4e-16 * jnp.abs(point).max()


def contract(change: Map, start: Array) -> tuple[Array, Array]:
    """Add ``change`` until it vanishes."""

    def iterate(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step = change(state[0])
        return state[0] + step, jnp.abs(step).max(), state[2] + 1

    initial = start, jnp.array(jnp.inf), jnp.array(0)
    point, _, count = lax.while_loop(lambda at: (at[1] > _tolerance(at[0])) & (at[2] < 100_000), iterate, initial)
    return point, count


class _Anderson(NamedTuple):
    trial: Array
    point: Array  #: the last that was accepted
    step: Array  #: the change there
    moves: Array  #: (MEMORY, size): recent differences of point plus step
    turns: Array  #: and of step
    damping: Array
    evaluations: Array


def anderson(change: Map, start: Array) -> tuple[Array, Array]:
    """Extrapolate from recent changes. A trial that doubles the change is dropped for a plain step."""

    def iterate(state: _Anderson) -> _Anderson:
        new = change(state.trial)
        accepted = jnp.linalg.norm(new) < 2 * jnp.linalg.norm(state.step)
        point = jnp.where(accepted, state.trial, state.point)
        step = jnp.where(accepted, new, state.step)
        kept = accepted & (state.evaluations > 0)
        turn = step - state.step
        size = jnp.linalg.norm(turn) + 1e-300
        slot = state.evaluations % MEMORY
        moves = jnp.where(kept, state.moves.at[slot].set((point - state.point + turn) / size), 0.0)
        turns = jnp.where(kept, state.turns.at[slot].set(turn / size), 0.0)
        mixture = solve(turns @ turns.T + 1e-10 * jnp.eye(MEMORY), turns @ step)[0]
        damping = jnp.where(accepted, 1.0, state.damping / 2)
        leap = damping * (step - mixture @ moves)
        trial = point + leap * jnp.minimum(1.0, LONGEST / jnp.abs(leap).max())
        return _Anderson(trial, point, step, moves, turns, damping, state.evaluations + 1)

    def unfinished(state: _Anderson) -> Array:
        return (
            (jnp.abs(state.step).max() > _tolerance(state.point)) & (state.damping > 1e-9) & (state.evaluations < 500)
        )

    memory = jnp.zeros((MEMORY, len(start)))
    initial = _Anderson(start, start, jnp.full(len(start), 1e100), memory, memory, jnp.array(1.0), jnp.array(0))
    state = lax.while_loop(unfinished, iterate, initial)
    return state.point, state.evaluations
