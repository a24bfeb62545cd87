"""The coordinates in which particles start and move, and the wide reference distribution that tempering starts from.

The criterion sees only the signs of ``xi``, so it levels off as tastes or ``beta`` grow. Between generous bounds those
plateaus hold nearly all the volume: particles spread evenly over it settle there and never find the minimum. In these
coordinates each order of magnitude gets similar weight. The reference fades as the exponent rises, and at 1 the prior
is flat between the bounds.

* A taste parameter has the coordinate ``asinh(theta / scale)``, linear up to that scale and logarithmic beyond, and the
  reference is uniform in that. So has a ``beta`` with narrow bounds, which could not follow a centre that moves.
* The rest of ``beta`` is *centred*: it is measured from the two-stage least-squares fit of the particle's own
  ``delta``. The displacement ``z`` is scaled so that ``|z|`` is the size of the change in ``X beta`` over the size of
  the residuals. The reference is a Cauchy distribution in ``z``, and the coordinates are ``z`` shortened to the length
  ``asinh |z|``, which is called their radius.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from pcdemand.estimators.smc.prior_bounds import PriorBounds, TwoStageLeastSquares
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Floats

CANDIDATES = 200  # values of beta tried for each starting particle
LARGEST = 100  # of a coordinate; sinh would soon overflow beyond it
SMALLEST = 1e-100  # of a length that is divided by
LEAST_RESIDUAL = 0.01  # units of utility; so that beta can still move where delta is fitted perfectly


class BetaCentre(NamedTuple):
    """Where each particle's ``beta`` is measured from, and in what unit."""

    centre: Floats  #: (particles, centred parameters)
    unit: Floats  #: (particles, 1): the root mean square of the residuals there


class Reparameterisation:
    """The map between the free parameters and the coordinates. Arrays have a row for each particle."""

    def __init__(self, problem: Problem, bounds: PriorBounds) -> None:
        self.bounds = bounds
        self.is_centred = problem.parameters.is_linear & ~bounds.narrow
        self._asinh_scales = bounds.asinh_scales[~self.is_centred]

        free = problem.parameters.free
        narrow_fixed = problem.fix({free[k].name: bounds.middle[k] for k in np.flatnonzero(bounds.narrow)})
        self._two_stage = TwoStageLeastSquares(narrow_fixed)
        self._regressors = narrow_fixed.regressors.matrix
        # With this R, the length of R b is the root mean square of X b.
        self._root = np.linalg.qr(self._regressors / np.sqrt(len(self._regressors)))[1]
        self._inverse_root = np.linalg.inv(self._root)

        #: The lower and the upper. A centred coordinate has none of its own, since its centre moves.
        self.coordinate_bounds = np.array([[-np.inf], [np.inf]]).repeat(len(free), axis=1)
        others = np.array([bounds.lower, bounds.upper])[:, ~self.is_centred]
        self.coordinate_bounds[:, ~self.is_centred] = np.arcsinh(others / self._asinh_scales)

    @property
    def middle(self) -> Floats:
        """The coordinates at the middle of the reference."""
        return np.where(self.is_centred, 0, self.coordinate_bounds).mean(axis=0)

    def beta_centre(self, delta: Floats) -> BetaCentre:
        """The two-stage least-squares fit of each particle's ``delta``."""
        centre = self._two_stage(delta)
        residuals = centre @ self._regressors.T  # and then in place, as this is as large as all the particles
        residuals += self._two_stage.fixed_utility
        residuals -= delta
        variance = np.einsum("pn,pn->p", residuals, residuals) / delta.shape[1]
        return BetaCentre(centre, self._unit(variance))

    def beta_centre_of_features(self, coefficients: Floats) -> Callable[[Floats], BetaCentre]:
        """The same as a quick function of features, if ``delta`` is ``features @ coefficients``.

        The first feature must be 1.
        """
        utilities = coefficients.copy()
        utilities[0] -= self._two_stage.fixed_utility
        centres = utilities @ self._two_stage.weights
        residuals = utilities - centres @ self._regressors.T
        products = residuals @ residuals.T / residuals.shape[1]

        def beta_centre(features: Floats) -> BetaCentre:
            variance = np.maximum(np.sum(features @ products * features, axis=1), 0)
            return BetaCentre(features @ centres, self._unit(variance))

        return beta_centre

    def theta_for_inversion(self, coordinates: Floats) -> Floats:
        """``theta`` but for the centred ``beta``, which an inversion ignores, and which is put mid-bounds."""
        theta = np.tile(self.bounds.middle, (len(coordinates), 1))
        theta[:, ~self.is_centred] = self._asinh_scales * np.sinh(self._uncentred(coordinates))
        return theta

    def theta(self, coordinates: Floats, beta_centre: BetaCentre) -> Floats:
        """The parameters at these coordinates."""
        theta = self.theta_for_inversion(coordinates)
        radius = self._radius(coordinates)
        z = (np.sinh(radius) / radius)[:, None] * coordinates[:, self.is_centred]
        theta[:, self.is_centred] = beta_centre.centre + beta_centre.unit * (z @ self._inverse_root.T)
        return theta

    def coordinates(self, theta: Floats, beta_centre: BetaCentre) -> Floats:
        """The inverse of ``theta``."""
        z = (theta[:, self.is_centred] - beta_centre.centre) @ self._root.T / beta_centre.unit
        length = np.maximum(np.linalg.norm(z, axis=1, keepdims=True), SMALLEST)
        coordinates = self.taste_coordinates(theta)
        coordinates[:, self.is_centred] = z * np.arcsinh(length) / length
        return coordinates

    def taste_coordinates(self, theta: Floats) -> Floats:
        """The coordinates, with the centred ones left at zero."""
        coordinates = np.zeros_like(theta)
        coordinates[:, ~self.is_centred] = np.arcsinh(theta[:, ~self.is_centred] / self._asinh_scales)
        return coordinates

    def log_reference(self, coordinates: Floats) -> Floats:
        """The reference's log density in the coordinates, up to a constant, before it is cut to the bounds."""
        size = self.is_centred.sum()
        radius = self._radius(coordinates)
        return (size - 1) * np.log(np.sinh(radius) / radius) - size * np.log(np.cosh(radius))

    def log_reference_in_theta(self, coordinates: Floats, beta_centre: BetaCentre) -> Floats:
        """The same distribution's log density in ``theta``, in which the prior is flat."""
        log_jacobian = np.log(np.cosh(self._uncentred(coordinates))).sum(axis=1)
        return self._log_cauchy(coordinates, beta_centre) - log_jacobian

    def draw_tastes(self, n: int, rng: np.random.Generator) -> Floats:
        """Coordinates from the reference, with the centred ones left at zero."""
        coordinates = np.zeros((n, len(self.is_centred)))
        lower, upper = self.coordinate_bounds[:, ~self.is_centred]
        coordinates[:, ~self.is_centred] = rng.uniform(lower, upper, (n, len(lower)))
        return coordinates

    def draw_beta(
        self, coordinates: Floats, beta_centre: BetaCentre, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """``CANDIDATES`` completions of each particle in turn, with log importance weights for the reference.

        Half come from the Cauchy distribution and half evenly from between the bounds, so that some lie within even
        tight bounds.
        """
        beta_centre = BetaCentre._make(np.repeat(array, CANDIDATES, axis=0) for array in beta_centre)
        theta = np.repeat(self.theta_for_inversion(coordinates), CANDIDATES, axis=0)
        lower = self.bounds.lower[self.is_centred]
        upper = self.bounds.upper[self.is_centred]
        z = rng.standard_normal(beta_centre.centre.shape) / np.abs(rng.standard_normal((len(theta), 1)))
        theta[:, self.is_centred] = beta_centre.centre + beta_centre.unit * z @ self._inverse_root.T
        theta[::2, self.is_centred] = rng.uniform(lower, upper, theta[::2, self.is_centred].shape)

        candidates = self.coordinates(theta, beta_centre)
        log_cauchy = self._log_cauchy(candidates, beta_centre)
        log_uniform = -np.log(upper - lower).sum()
        log_weights = log_cauchy - np.logaddexp(log_cauchy, log_uniform)
        return candidates, np.where(self.bounds.contains(theta), log_weights, -np.inf)

    def _unit(self, variance: Floats) -> Floats:
        return np.sqrt(variance + (LEAST_RESIDUAL * self.bounds.utility_unit) ** 2)[:, None]

    def _uncentred(self, coordinates: Floats) -> Floats:
        return np.clip(coordinates[:, ~self.is_centred], -LARGEST, LARGEST)

    def _radius(self, coordinates: Floats) -> Floats:
        return np.clip(np.linalg.norm(coordinates[:, self.is_centred], axis=1), SMALLEST, LARGEST)

    def _log_cauchy(self, coordinates: Floats, beta_centre: BetaCentre) -> Floats:
        """The log density of the centred ``beta``, in which ``1 + |z|^2`` is the square of ``cosh(radius)``."""
        size = self.is_centred.sum()
        constant = gammaln((size + 1) / 2) - (size + 1) / 2 * np.log(np.pi) + np.linalg.slogdet(self._root)[1]
        log_scale = size * np.log(beta_centre.unit[:, 0])
        return constant - log_scale - (size + 1) * np.log(np.cosh(self._radius(coordinates)))
