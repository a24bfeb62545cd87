"""A Student t distribution around the quasi-posterior's mode, from which tempering can start."""

from typing import NamedTuple

import numpy as np

from pcdemand.runtime.arrays import Floats

DEGREES_OF_FREEDOM = 10.0
BATCH = 20_000  # points drawn at once, in search of those within the bounds
MOST_BATCHES = 50


class StudentT(NamedTuple):
    """A multivariate t in the sampler's coordinates."""

    centre: Floats
    root: Floats  #: the Cholesky factor of the scale matrix
    #: Rows of parameters, at the centre and at other minima that fit as well. A search from a given start lists none.
    minima: Floats

    def log_density(self, coordinates: Floats) -> Floats:
        """Up to a constant."""
        standardised = np.linalg.solve(self.root, (coordinates - self.centre).T)
        squared_distance = (standardised**2).sum(axis=0)
        return -(DEGREES_OF_FREEDOM + len(self.centre)) / 2 * np.log1p(squared_distance / DEGREES_OF_FREEDOM)

    def draw(self, n: int, bounds: Floats, rng: np.random.Generator) -> Floats:
        """``n`` points between the lower and upper ``bounds``, or fewer if such points are very rare."""
        lower, upper = bounds
        found = np.empty((0, len(self.centre)))
        for _ in range(MOST_BATCHES):
            normal = rng.standard_normal((BATCH, len(self.centre))) @ self.root.T
            divisor = np.sqrt(rng.chisquare(DEGREES_OF_FREEDOM, (BATCH, 1)) / DEGREES_OF_FREEDOM)
            points = self.centre + normal / divisor
            inside = ((points > lower) & (points < upper)).all(axis=1)
            found = np.vstack([found, points[inside]])
            if len(found) >= n:
                break
        return found[:n]
