"""A Student t distribution in the chart's coordinates, from which tempering can start in place of the chart's own."""

from typing import NamedTuple

import numpy as np

from pcdemand.runtime.arrays import Floats

FREEDOM = 10.0
TRIALS, MOST_ROUNDS = 20_000, 50  # draws at once, and how often, in search of those within the limits


class StudentT(NamedTuple):
    centre: Floats
    root: Floats  #: of the scale matrix
    minima: Floats  #: rows of parameters, at the centre and at other local minima that fit as well

    def log_density(self, coordinates: Floats) -> Floats:
        """Up to a constant."""
        scores = np.linalg.solve(self.root, (coordinates - self.centre).T)
        return -(FREEDOM + len(self.centre)) / 2 * np.log1p((scores**2).sum(axis=0) / FREEDOM)

    def draw(self, n: int, limits: Floats, rng: np.random.Generator) -> Floats:
        """``n`` points between the lower and upper ``limits``, or fewer if such points are very rare."""
        found = np.empty((0, len(self.centre)))
        for _ in range(MOST_ROUNDS):
            scores = rng.standard_normal((TRIALS, len(self.centre)))
            points = self.centre + scores @ self.root.T / np.sqrt(rng.chisquare(FREEDOM, (TRIALS, 1)) / FREEDOM)
            found = np.vstack([found, points[((points > limits[0]) & (points < limits[1])).all(axis=1)]])
            if len(found) >= n:
                break
        return found[:n]
