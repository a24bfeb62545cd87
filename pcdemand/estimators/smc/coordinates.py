"""The coordinates in which particles start and move, and the reference distribution that tempering starts from.

The criterion sees only the signs of ``xi``, so it levels off as tastes or ``beta`` grow. In a generous box those
plateaus hold nearly all the volume: particles spread evenly over it settle there and never find the minimum. In these
coordinates each order of magnitude gets similar weight. The reference fades as the exponent rises, and at 1 the prior
is flat on the box.

* A taste parameter has the coordinate ``asinh(theta / knee)``, linear up to its knee and logarithmic beyond, and the
  reference is uniform in that. So has a ``beta`` with narrow bounds, which could not follow a moving anchor.
* ``beta`` is measured from the two-stage least-squares fit of the particle's own ``delta``: ``z`` is the displacement,
  scaled so that ``|z|`` is the size of the change in ``X beta`` over the size of the residuals. The reference is a
  Cauchy distribution in ``z``, and the coordinates are ``z`` shortened to length ``asinh |z|``.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from pcdemand.estimators.smc.prior_bounds import PriorBounds, TwoStageLeastSquares
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Floats

CANDIDATES = 200  # values of beta tried for each starting particle


class BetaCentre(NamedTuple):
    """Where each particle's ``beta`` is measured from, and in what unit."""

    centre: Floats
    unit: Floats


class Reparameterisation:
    def __init__(self, problem: Problem, box: PriorBounds) -> None:
        self.box = box
        self.linear = problem.parameters.is_linear
        self._anchored = self.linear & ~box.narrow
        middles = zip(problem.parameters.free, (box.lower + box.upper) / 2, box.narrow, strict=True)
        held = problem.fix({entry.name: middle for entry, middle, narrow in middles if narrow})
        self.projection = TwoStageLeastSquares(held)
        self._regressors = held.regressors.matrix
        self._metric = np.linalg.qr(self._regressors / np.sqrt(len(self._regressors)))[1]
        self._inverse = np.linalg.inv(self._metric)
        self._knees = box.knees[~self._anchored]
        self.limits = np.array([[-np.inf], [np.inf]]).repeat(len(box.lower), axis=1)  #: of the coordinates
        self.limits[:, ~self._anchored] = np.arcsinh(np.array([box.lower, box.upper])[:, ~self._anchored] / self._knees)

    @property
    def middle(self) -> Floats:
        """Of the reference."""
        return np.where(self._anchored, 0, self.limits).mean(axis=0)

    def anchor(self, delta: Floats) -> BetaCentre:
        centre = self.projection(delta)
        residuals = centre @ self._regressors.T
        residuals += self.projection.offset
        residuals -= delta
        variance = np.einsum("pn,pn->p", residuals, residuals) / delta.shape[1]
        return BetaCentre(centre, np.sqrt(variance + (0.01 * self.box.unit) ** 2)[:, None])

    def tastes(self, coordinates: Floats) -> Floats:
        """``theta`` with its nonlinear entries set, which is enough to invert, and ``beta`` mid-box."""
        theta = np.tile((self.box.lower + self.box.upper) / 2, (len(coordinates), 1))
        theta[:, ~self._anchored] = self._knees * np.sinh(np.clip(coordinates[:, ~self._anchored], -100, 100))
        return theta

    def theta(self, coordinates: Floats, anchor: BetaCentre) -> Floats:
        theta = self.tastes(coordinates)
        _, growth = self._radius(coordinates)
        displacement = (growth[:, None] * coordinates[:, self._anchored]) @ self._inverse.T
        theta[:, self._anchored] = anchor.centre + anchor.unit * displacement
        return theta

    def coordinates(self, theta: Floats, anchor: BetaCentre) -> Floats:
        z = (theta[:, self._anchored] - anchor.centre) @ self._metric.T / anchor.unit
        length = np.maximum(np.linalg.norm(z, axis=1, keepdims=True), 1e-100)
        coordinates = np.empty_like(theta)
        coordinates[:, self._anchored] = z * np.arcsinh(length) / length
        coordinates[:, ~self._anchored] = np.arcsinh(theta[:, ~self._anchored] / self._knees)
        return coordinates

    def log_reference(self, coordinates: Floats) -> Floats:
        """The reference's log density in the coordinates, up to a constant, before it is cut to the box."""
        size = self._anchored.sum()
        radius, growth = self._radius(coordinates)
        return (size - 1) * np.log(growth) - size * np.log(np.cosh(radius))

    def log_density(self, coordinates: Floats, anchor: BetaCentre) -> Floats:
        """The same in ``theta``."""
        tastes = np.log(np.cosh(np.clip(coordinates[:, ~self._anchored], -100, 100))).sum(axis=1)
        return self._log_cauchy(coordinates, anchor) - tastes

    def draw_tastes(self, n: int, rng: np.random.Generator) -> Floats:
        coordinates = np.zeros((n, len(self._anchored)))
        lower, upper = self.limits[:, ~self._anchored]
        coordinates[:, ~self._anchored] = rng.uniform(lower, upper, (n, len(self._knees)))
        return coordinates

    def draw_slopes(self, coordinates: Floats, anchor: BetaCentre, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """``CANDIDATES`` completions of each particle in turn, with log weights that lead to the reference.

        Half come from the Cauchy distribution and half evenly from the box, so that narrow bounds still get some.
        """
        anchor = BetaCentre(*(np.repeat(field, CANDIDATES, axis=0) for field in anchor))
        theta = np.repeat(self.tastes(coordinates), CANDIDATES, axis=0)
        lower = self.box.lower[self._anchored]
        upper = self.box.upper[self._anchored]
        z = rng.standard_normal(anchor.centre.shape) / np.abs(rng.standard_normal((len(theta), 1)))
        theta[:, self._anchored] = anchor.centre + anchor.unit * z @ self._inverse.T
        theta[::2, self._anchored] = rng.uniform(lower, upper, theta[::2, self._anchored].shape)
        coordinates = self.coordinates(theta, anchor)
        cauchy = self._log_cauchy(coordinates, anchor)
        log_weights = cauchy - np.logaddexp(cauchy, -np.log(upper - lower).sum())
        return coordinates, np.where(self.box.contains(theta), log_weights, -np.inf)

    def _radius(self, coordinates: Floats) -> tuple[Floats, Floats]:
        """The length of the linear coordinates, and the factor that takes them to ``z``."""
        radius = np.clip(np.linalg.norm(coordinates[:, self._anchored], axis=1), 1e-100, 100)
        return radius, np.sinh(radius) / radius

    def _log_cauchy(self, coordinates: Floats, anchor: BetaCentre) -> Floats:
        """The log density of ``beta``, in which ``1 + |z|^2`` is the squared hyperbolic cosine of the radius."""
        size = self._anchored.sum()
        constant = gammaln((size + 1) / 2) - (size + 1) / 2 * np.log(np.pi) + np.linalg.slogdet(self._metric)[1]
        return constant - size * np.log(anchor.unit[:, 0]) - (size + 1) * np.log(np.cosh(self._radius(coordinates)[0]))
