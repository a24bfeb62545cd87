"""The surrogate: the quasi-posterior with the emulator in the place of the inversion.

The emulator predicts ``delta`` up to an error. So the sign of ``xi`` gives way to the chance that it is negative, were
that error uniform. This makes the surrogate a smooth function of the parameters alone, through which particles move
easily.
"""

import numpy as np
from scipy import sparse

from pcdemand.estimators.smc.criterion import Criterion, Moments
from pcdemand.estimators.smc.emulated.emulator import Emulator
from pcdemand.estimators.smc.quasi_posterior import ParticleValues, QuasiPosterior
from pcdemand.runtime.arrays import Floats

BLOCK = 2048  # rows whose chances are held at once, for all the particles


class RowBlocks:
    """The instrument functions, cut into blocks of rows and in single precision, which is twice as fast."""

    def __init__(self, criterion: Criterion) -> None:
        matrix = criterion.functions.matrix
        self.rows = np.flatnonzero(np.diff(matrix.indptr))  #: those that some function covers
        censored = criterion.problem.censored[self.rows, None]
        covered = matrix[self.rows]
        by_kind = sparse.csr_array(sparse.hstack([covered * ~censored, covered * censored]), dtype=np.float32)
        by_kind.eliminate_zeros()
        self.slices = [slice(start, start + BLOCK) for start in range(0, len(self.rows), BLOCK)]
        #: For each block, (functions on its positive shares and then on its zeros, rows).
        self.functions = [by_kind[rows].T for rows in self.slices]


class Surrogate:
    """``theta`` is a sample of the particles, near which it must be accurate."""

    def __init__(self, posterior: QuasiPosterior, blocks: RowBlocks, emulator: Emulator, theta: Floats) -> None:
        self._posterior = posterior
        self._blocks = blocks
        problem = posterior.problem
        self._is_taste = ~problem.parameters.is_linear
        self._beta = problem.parameters.at(theta.mean(axis=0)).beta
        index = problem.utility.linear.matrix @ self._beta
        if posterior.effects is not None:
            emulator = emulator._replace(delta=posterior.effects.net_prediction(emulator.delta, index))
        self.emulator = emulator  #: net of any absorbed effects
        self._beta_centre = posterior.reparameterisation.beta_centre_of_features(emulator.delta)

        # Minus xi, in half-widths of the error, is these terms times the change in beta and the features.
        rows = blocks.rows
        xi = emulator.delta[0] - index
        terms = np.column_stack([problem.utility.linear.matrix, -emulator.delta.T])
        if posterior.effects is not None:
            terms = posterior.effects.net_of_median_fit(xi, terms)
        terms[:, len(self._beta)] = -xi  # the first feature is 1
        unit = self._beta_centre(np.eye(1, len(emulator.delta))).unit.item()
        least_error = unit * len(rows) ** (-1 / 3)  # the usual rate for the bandwidth of a smoothed median
        half_widths = np.sqrt(3 * emulator.deviations[rows] ** 2 + least_error**2)
        self._terms = (terms[rows] / half_widths[:, None]).astype(np.float32)

    def coordinates(self, theta: Floats) -> Floats:
        return self._posterior.reparameterisation.coordinates(theta, self._beta_centre(self._features(theta)))

    def values(self, coordinates: Floats) -> ParticleValues:
        """As ``QuasiPosterior.values_given_delta`` gives them."""
        posterior = self._posterior
        features = self._features(posterior.reparameterisation.theta_for_inversion(coordinates))
        micro_penalty = posterior.criterion.penalise_gaps(features @ self.emulator.micro_gaps)

        def criterion_at(beta: Floats) -> Floats:
            return posterior.criterion.violations(self._moments(features, beta)) + micro_penalty

        return posterior.values(coordinates, self._beta_centre(features), criterion_at)

    def _features(self, theta: Floats) -> Floats:
        bounds = self._posterior.bounds
        return self.emulator.neighbourhood.features(np.clip(theta, bounds.lower, bounds.upper)[:, self._is_taste])

    def _moments(self, features: Floats, beta: Floats) -> Moments:
        criterion = self._posterior.criterion
        if not criterion.is_median:
            return criterion.moments_given_delta(features @ self.emulator.delta)(beta)
        factors = np.vstack([(beta - self._beta).T, features.T]).astype(np.float32)
        sums = np.zeros((2 * len(criterion.functions.names), len(beta)), np.float32)
        for rows, functions in zip(self._blocks.slices, self._blocks.functions, strict=True):
            signs = self._terms[rows] @ factors  # of minus xi, in expectation
            sums += functions @ np.clip(signs, -1, 1, out=signs)
        return criterion.moments_of_signs(sums.T.reshape(len(beta), 2, -1).astype(float))
