"""One round's move towards the fixed point, at which the estimate solves the equations that are built at it.

If the moments cannot all be met, each renewal of the instruments may move the estimate nearly as far as the last. So
close to the fixed point a round takes one Gauss-Newton step, and extrapolates from earlier ones by Anderson's method.
Lengths are in standard errors.
"""

import numpy as np

from pcdemand.estimators.censored.equations import Linearisation, Moments, Point
from pcdemand.estimators.censored.search import (
    Solution,
    best_step,
    distance_left,
    place_of,
    reach_of,
    solve,
    try_step,
)
from pcdemand.runtime.arrays import Flags, Floats

CLOSE = 4.0  # from further away, a round searches and does not extrapolate
ROUGH = 0.2  # of the distance at its start: what such a search may leave, if that is also close
MEMORY = 3  # earlier steps
FURTHEST = 6.0  # times its own step: how far a round may extrapolate
FURTHER = 4.0  # times a round's move: how far later rounds are taken to go, if no earlier step tells
SLACK = 2.0  # a rise in the criterion this small is an overshoot, which the next extrapolation takes back


class Renewals:
    """The steps of the latest rounds. A solution whose ``drift`` is under ``steady`` needs no further round."""

    def __init__(self, steady: float) -> None:
        self._steady = steady
        self._searched: Flags = np.empty(0, bool)
        self._places: list[Floats] = []
        self._steps: list[Floats] = []

    def forget(self) -> None:
        self._places.clear()
        self._steps.clear()

    def advance(self, moments: Moments, point: Point) -> Solution:
        """Move on from ``point``, at which the ``moments`` were built."""
        specification = moments.specification
        if not np.array_equal(specification.searched, self._searched):
            self._searched = specification.searched
            self.forget()
        current = moments.linearise(point)
        distance = distance_left(specification, point, current)
        if distance < CLOSE and (solution := self._step(moments, point, current, distance)) is not None:
            return solution
        self.forget()
        solution = solve(moments, point, min(ROUGH * distance, CLOSE))
        return solution._replace(drift=FURTHER * solution.travelled)

    def _step(self, moments: Moments, point: Point, current: Linearisation, distance: float) -> Solution | None:
        """None if the step goes wrong."""
        specification = moments.specification
        lower, upper = reach_of(specification, point, 1.0)
        self._places = [*self._places[-MEMORY:], place_of(specification, point)]
        self._steps = [*self._steps[-MEMORY:], best_step(current, lower, upper)]
        step = np.clip(self._extrapolate(current), lower, upper)
        length = current.length(step)
        # The latest steps may not yet show the slowest direction.
        drift = max(length, 2 * distance) if len(self._steps) > 1 else FURTHER * distance
        if drift < self._steady:
            return Solution(moments, point, current, distance, 0.0, drift)
        trial = try_step(moments, point, step)
        # Going past this round's own solution raises its criterion, by no more than the square of the step.
        if trial is None or not trial[1].criterion < current.criterion + 2 * length**2 + SLACK:
            return None
        return Solution(moments, *trial, distance_left(specification, *trial), length, drift)

    def _extrapolate(self, current: Linearisation) -> Floats:
        """The step to where the latest steps' trend says that there would be none."""
        plain = self._steps[-1]
        if len(self._steps) == 1:
            return plain
        jacobian = current.step_jacobian
        moves = np.diff(self._places, axis=0).T
        changes = np.diff(self._steps, axis=0).T
        weights = np.linalg.lstsq(jacobian @ changes, jacobian @ plain, rcond=0.01)[0]
        step = plain - (moves + changes) @ weights
        # A step backwards would lead to a fixed point that repels plain rounds, and lies between two solutions.
        if not (jacobian @ step) @ (jacobian @ plain) > 0:
            return plain
        return step * min(1.0, FURTHEST * current.length(plain) / current.length(step))
