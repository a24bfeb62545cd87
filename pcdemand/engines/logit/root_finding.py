"""Three ways to find a root. Each gives its best point and the evaluations spent; the caller checks the point."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from pcdemand.engines.logit.linear_solves import Factors, Map, solve

CLOSE = 1e-10  # Newton's method stops here and takes one more step, which leaves only rounding
LONGEST_STEP = 50.0  # in any coordinate
SHORTEST_PART = 1e-10  # of a step, at which Newton's method gives up
MOST_NEWTON_STEPS = 200
MEMORY = 8  # past steps that Anderson's method extrapolates from


class _NewtonState(NamedTuple):
    point: Array  #: the best so far
    error: Array  #: the Euclidean norm of the equations there
    step: Array  #: the full Newton step, to be subtracted
    factors: Factors | None  #: of the Jacobian at the last trial; a search that succeeds ends on its best point
    length: Array  #: the part of the step to try next
    evaluations: Array


def newton(
    linearise: Callable[[Array], tuple[Array, Array, Factors | None]], start: Array, dense: bool
) -> tuple[Array, Array, Factors | None]:
    """Newton's method, shortening each step until the error falls.

    ``linearise`` gives the errors, the step and, if ``dense``, the Jacobian's factors, which are also returned.
    """

    def iterate(state: _NewtonState) -> _NewtonState:
        point = state.point - state.length * state.step
        errors, step, factors = linearise(point)
        error = jnp.linalg.norm(errors)
        better = (error < state.error) & jnp.isfinite(step).all()
        return _NewtonState(
            point=jnp.where(better, point, state.point),
            error=jnp.where(better, error, state.error),
            step=jnp.where(better, step, state.step),
            factors=factors,
            length=jnp.where(better, _allowed_part(step), state.length / 4),
            evaluations=state.evaluations + 1,
        )

    def unfinished(state: _NewtonState) -> Array:
        return (state.error > CLOSE) & (state.length > SHORTEST_PART) & (state.evaluations < MOST_NEWTON_STEPS)

    initial = _NewtonState(
        point=start,
        error=jnp.array(jnp.inf),
        step=jnp.zeros_like(start),
        factors=Factors(jnp.eye(len(start)), jnp.arange(len(start), dtype=jnp.int32)) if dense else None,
        length=jnp.array(1e-9),  # so that a start which cannot be evaluated is soon given up
        evaluations=jnp.array(0),
    )
    state = lax.while_loop(unfinished, iterate, initial)
    return state.point - state.step, state.evaluations, state.factors


class _ContractionState(NamedTuple):
    point: Array
    last_change: Array  #: the largest in any coordinate
    evaluations: Array


def contract(change: Map, start: Array) -> tuple[Array, Array]:
    """Iterate ``x + change(x)`` until the change vanishes."""

    def iterate(state: _ContractionState) -> _ContractionState:
        step = change(state.point)
        return _ContractionState(state.point + step, jnp.abs(step).max(), state.evaluations + 1)

    def unfinished(state: _ContractionState) -> Array:
        return (state.last_change > _tolerance(state.point)) & (state.evaluations < 100_000)

    state = lax.while_loop(unfinished, iterate, _ContractionState(start, jnp.array(jnp.inf), jnp.array(0)))
    return state.point, state.evaluations


class _AndersonState(NamedTuple):
    trial: Array
    point: Array  #: the last that was accepted
    step: Array  #: the change there
    image_differences: Array  #: (MEMORY, size): recent differences of point plus step
    step_differences: Array  #: and of step
    damping: Array
    evaluations: Array


def anderson(change: Map, start: Array) -> tuple[Array, Array]:
    """Anderson's acceleration of ``x + change(x)``: move to the mix of recent points whose changes best cancel.

    A trial that doubles the change is dropped, with the memory, for a shorter plain step.
    """

    def iterate(state: _AndersonState) -> _AndersonState:
        trial_step = change(state.trial)
        accepted = jnp.linalg.norm(trial_step) < 2 * jnp.linalg.norm(state.step)
        point = jnp.where(accepted, state.trial, state.point)
        step = jnp.where(accepted, trial_step, state.step)

        keeps_memory = accepted & (state.evaluations > 0)
        difference = step - state.step
        size = jnp.linalg.norm(difference) + 1e-300
        oldest = state.evaluations % MEMORY
        images = state.image_differences.at[oldest].set((point - state.point + difference) / size)
        images = jnp.where(keeps_memory, images, 0.0)
        steps = jnp.where(keeps_memory, state.step_differences.at[oldest].set(difference / size), 0.0)

        mixture = solve(steps @ steps.T + 1e-10 * jnp.eye(MEMORY), steps @ step)[0]
        damping = jnp.where(accepted, 1.0, state.damping / 2)
        accelerated = damping * (step - mixture @ images)
        return _AndersonState(
            trial=point + accelerated * _allowed_part(accelerated),
            point=point,
            step=step,
            image_differences=images,
            step_differences=steps,
            damping=damping,
            evaluations=state.evaluations + 1,
        )

    def unfinished(state: _AndersonState) -> Array:
        is_moving = jnp.abs(state.step).max() > _tolerance(state.point)
        return is_moving & (state.damping > 1e-9) & (state.evaluations < 500)

    initial = _AndersonState(
        trial=start,
        point=start,
        step=jnp.full(len(start), 1e100),
        image_differences=jnp.zeros((MEMORY, len(start))),
        step_differences=jnp.zeros((MEMORY, len(start))),
        damping=jnp.array(1.0),
        evaluations=jnp.array(0),
    )
    state = lax.while_loop(unfinished, iterate, initial)
    return state.point, state.evaluations


def _allowed_part(step: Array) -> Array:
    return jnp.minimum(1.0, LONGEST_STEP / jnp.abs(step).max())


def _tolerance(point: Array) -> Array:
    """A change that is little more than the rounding of the point."""
    return 2e-14 + 4e-16 * jnp.abs(point).max()
