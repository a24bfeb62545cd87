"""``ConfidenceBounds``: all that is kept for confidence sets, and their ends at any level."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from pcdemand.estimators.smc.inference.linearised import Linearisation, support_bound
from pcdemand.runtime.arrays import Flags, Floats

SIGNS = np.array([[-1.0], [1.0]])  # of the lower and upper ends
JOINT_DRAWS = 4000
MATERIAL = 0.02  # of a direction's move; if more comes from an unbounded parameter, the direction is unbounded


class Endpoint(NamedTuple):
    """How far the truth may lie from the estimate in one direction."""

    distance: float  #: to the edge of the estimated identified set; not negative, since that set holds the estimate
    errors: Floats  #: independent parts of that edge's sampling error
    ray: Floats  #: the parameters' move for one unit in the direction
    most: float = np.inf  #: what no level can exceed

    def reach(self, critical: float) -> float:
        return min(self.distance + critical * float(np.linalg.norm(self.errors)), self.most)

    def stretched(self, factor: float) -> "Endpoint":
        return Endpoint(factor * self.distance, factor * self.errors, self.ray)


def critical_value(level: float, freedom: float) -> float:
    """Student's, for both ends at once."""
    return float(special.stdtrit(max(freedom, 1), (1 + level) / 2))


@dataclass(frozen=True, eq=False)
class ConfidenceBounds:
    """Arrays by end have the lower ends and then the upper on their first axis, and the parameters on their second."""

    linear: Linearisation  #: at the estimate
    distances: Floats  #: by end, like the next two, which are also ``Endpoint``'s fields
    errors: Floats
    rays: Floats
    stretches: Floats  #: by end: how much further it lies than ``linear`` alone would put it
    stops_at_zero: Flags  #: the parameters whose lower bound is the zero that a standard deviation cannot pass
    correlation: Floats  #: of the particles
    monte_carlo: Floats  #: the sampler's own standard error
    statistic: float  #: of the specification test
    p_value: float

    def critical(self, level: float) -> float:
        return critical_value(level, len(self.linear.scores) - 1)

    def intervals(self, critical: float) -> Floats:
        """Lower and upper ends, so many standard errors beyond the identified set. Infinite if they reach the box."""
        reach = self.distances + critical * np.linalg.norm(self.errors, axis=2)
        beyond = np.array([np.where(self.stops_at_zero, 0, -np.inf), np.full(reach.shape[1], np.inf)])
        return np.where(reach < (1 - 1e-9) * self.linear.room, self.linear.theta + SIGNS * reach, beyond)

    @property
    def covariance(self) -> Floats:
        """Of the middle of each parameter's two edges. An unbounded parameter has an infinite variance."""
        middles = (self.errors[1] - self.errors[0]) / 2
        lengths = np.linalg.norm(middles, axis=1)
        below, above = np.linalg.norm(self.errors, axis=2)
        # An edge that stops at zero cannot be very far off, however flat the moments are there.
        wanted = (
            np.where(self.stops_at_zero, np.minimum(below, np.maximum(above, self.linear.theta)), below) + above
        ) / 2
        middles *= (wanted / np.where(lengths > 0, lengths, 1))[:, None]
        unbounded = np.isinf(self.intervals(self.critical(0.95))).any(axis=0)
        return middles @ middles.T + np.diag(np.where(unbounded, np.inf, 0))

    def end(self, direction: Floats) -> Endpoint:
        """Along a parameter's axis, its own end. Elsewhere, the linear one, stretched like the parameters it moves."""
        parts = np.abs(direction) * self.linear.spread
        k = int(parts.argmax())
        if parts.sum() - parts[k] <= 1e-9 * parts[k]:
            at = (int(direction[k] > 0), k)
            size = abs(direction[k])
            most = self.linear.theta[k] if self.stops_at_zero[k] and direction[k] < 0 else np.inf
            return Endpoint(size * self.distances[at], size * self.errors[at], self.rays[at] / size, size * most)
        found = support_bound(self.linear, direction)
        stretch = np.average(
            np.where(found.ray > 0, *self.stretches[::-1]), weights=np.abs(direction * found.ray) + 1e-300
        )
        return Endpoint(max(found.distance, 0), found.errors, found.ray).stretched(stretch)

    def is_open(self, direction: Floats, end: Endpoint, critical: float) -> bool:
        """Whether an end owes its place to the box."""
        unbounded = np.where(direction > 0, *np.isinf(self.intervals(critical))[::-1])
        parts = np.abs(direction * end.ray)
        return bool(parts[unbounded].sum() > MATERIAL * parts.sum())

    def point(self, end: Endpoint, critical: float) -> Floats:
        """The parameters at an end, kept within the box."""
        model = self.linear
        move = end.reach(critical) * end.ray
        # An unbounded end may lie very far out, and must not drag the other parameters along once it meets the box.
        shrink = min(1.0, 1 / max(np.max(np.abs(move) / (model.upper - model.lower)), 1e-300))
        return np.clip(model.theta + shrink * move, model.lower, model.upper)

    def joint_critical(self, ends: Sequence[Endpoint], level: float) -> float:
        """The value at which all of some ends hold at once, by a multiplier bootstrap over markets."""
        errors = np.array([end.errors / (np.linalg.norm(end.errors) or 1) for end in ends])
        largest = (np.random.default_rng(0).standard_normal((JOINT_DRAWS, errors.shape[1])) @ errors.T).max(axis=1)
        return self.critical(max(special.erf(np.quantile(largest, level) / np.sqrt(2)), level))

    @property
    def oblique(self) -> Floats:
        """Both ways along as many directions as there are parameters, in which the errors are about uncorrelated."""
        errors = self.errors / np.maximum(np.linalg.norm(self.errors, axis=2, keepdims=True), 1e-300)
        variances, axes = np.linalg.eigh(np.einsum("sim,sjm->ij", errors, errors) / 2 + self.correlation)
        reach = self.distances + self.critical(0.95) * np.linalg.norm(self.errors, axis=2)
        widths = np.maximum(np.minimum(reach, self.linear.room).sum(axis=0), self.linear.spread)
        whitener = axes / np.sqrt(np.maximum(variances, 1e-8)) @ axes.T / widths
        return np.vstack([-whitener, whitener])
