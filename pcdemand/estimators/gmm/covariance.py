"""The moments' covariance, scaled by N: from the sampling of products, from surveys, and from simulation."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from pcdemand.engines.logit.engine import LogitEngine
from pcdemand.errors import InputError
from pcdemand.estimators.gmm.micro_covariance import survey_covariance
from pcdemand.estimators.gmm.moments import Moments, StructuralErrors, evaluate
from pcdemand.model.integration import Consumers
from pcdemand.runtime.arrays import Floats, Integers
from pcdemand.solvers.trust_region import least_squares

REPLICATES = 64  # sets of draws that measure simulation error
SIGNS = 1, 1, -1  # two-way clusters add the two and subtract their intersection

Redraw = Callable[[np.random.Generator], Consumers]


class Covariance:
    def __init__(self, moments: Moments, redraw: Redraw) -> None:
        self.moments = moments
        self._redraw = redraw
        self.clusters = _read_clusters(moments)
        rows = np.arange(moments.n)
        self._sums = [sparse.csr_array((np.ones(moments.n), (codes, rows))) for codes in self.clusters]
        self.sides = np.repeat(np.arange(len(moments.instruments)), [z.shape[1] for z in moments.instruments])
        self.instruments = np.hstack(moments.instruments)
        self.gram = self.instruments.T @ self.instruments / moments.n
        self._known: dict[bytes, Floats] = {}

    def at(self, point: StructuralErrors) -> Floats:
        residuals = self.moments.residuals(point.errors)
        return self.sampling(residuals, residuals) + self.beyond_sampling(point)

    def influence(self, point: StructuralErrors, weighting: Floats) -> Floats:
        """``inverse(G' W G) G' W``. The estimate's error is minus this matrix times the moments at the truth."""
        return least_squares(weighting @ self.moments.slopes(point), weighting)

    def sandwich(self, point: StructuralErrors, weighting: Floats) -> Floats:
        """The covariance of the estimate. It holds under any weighting, and needs no inverse of ``S``."""
        influence = self.influence(point, weighting)
        return influence @ self.at(point) @ influence.T / self.moments.n

    def two_stage_weighting(self) -> Floats:
        """The whitener of two-stage least squares, side by side. It ignores micro moments."""
        matrix = weighting_root(self.gram * (self.sides[:, None] == self.sides), self.moments.n)
        return np.pad(matrix, [(0, 0), (0, self.moments.size - len(matrix))])

    def sampling(self, left: Floats, right: Floats) -> Floats:
        """Between the moments of two sets of residuals."""
        if self.moments.settings.covariance == "unadjusted":
            between = np.cov(left, right, bias=True)[: len(left), len(left) :]
            matrix = self.gram * between[np.ix_(self.sides, self.sides)]
        else:
            scores = self.scores(left)
            matrix = self.between(scores, scores if right is left else self.scores(right)) / self.moments.n
        return np.pad(matrix, (0, self.moments.size - len(matrix)))

    def scores(self, residuals: Floats) -> Floats:
        """Each row's contribution to the moments, centred."""
        scores = self.instruments * residuals[self.sides].T
        return scores - scores.mean(axis=0)

    def between(self, left: Any, right: Any) -> Any:
        """The products of rows in the same cluster, summed. The arrays may be sparse."""
        if not self.clusters:
            return left.T @ right
        return sum(sign * (sums @ left).T @ (sums @ right) for sign, sums in zip(SIGNS, self._sums, strict=False))

    def beyond_sampling(self, point: StructuralErrors) -> Floats:
        """The part from surveys and simulation, which does not depend on the linear parameters."""
        moments = self.moments
        key = point.theta[moments.engine.searched].tobytes()
        if key not in self._known:
            matrix = np.zeros((moments.size, moments.size))
            matrix[moments.n_aggregate :, moments.n_aggregate :] = survey_covariance(moments.engine, point)
            self._known[key] = moments.n * (matrix + self._simulation(point))
        return self._known[key]

    def _simulation(self, point: StructuralErrors) -> Floats | float:
        moments = self.moments
        settings = self.moments.settings
        if not settings.simulation_error:
            return 0.0
        rng = np.random.default_rng([settings.seed, 1])
        means = []
        for _ in range(REPLICATES):
            engine = LogitEngine(moments.problem, moments.engine.searched, self._redraw(rng), settings.inversion)
            means.append(moments.mean(evaluate(engine, point.theta, point.outcome.values[0])))
        if failed := np.count_nonzero(~np.isfinite(means).all(axis=1)):
            raise InputError(
                f"With {failed} of {REPLICATES} other sets of draws the moments could not be computed, so simulation "
                "error cannot be measured. Use more draws, or cost_bounds if costs are in logs."
            )
        return np.cov(means, rowvar=False)


def weighting_root(covariance: Floats, n: int) -> Floats:
    """``A`` such that ``|A g|^2 = N g' inverse(covariance) g``."""
    sizes = np.sqrt(np.abs(np.diag(covariance)))
    try:
        root = linalg.cholesky(covariance / np.outer(sizes, sizes), lower=True) if sizes.all() else np.zeros((1, 1))
    except linalg.LinAlgError:
        root = np.zeros((1, 1))
    if not np.diag(root).min() > 1e-7:
        raise InputError(
            "The moments' covariance is not positive definite, so it cannot weight them. Remove instruments or micro "
            "moments that are nearly collinear or rarely non-zero, cluster one way only, or use GMM(steps=1)."
        )
    return np.sqrt(n) * linalg.solve_triangular(root, np.diag(1 / sizes), lower=True)


def _read_clusters(moments: Moments) -> list[Integers]:
    products = moments.problem.products
    columns = moments.settings.cluster
    codes = [products.codes(name) for name in columns]
    for name, count in zip(columns, (code.max() + 1 for code in codes), strict=True) if codes else [("", moments.n)]:
        if count <= moments.n_aggregate:
            raise InputError(
                f"There are {count} {f'clusters in {name!r}' if name else 'rows'} for {moments.n_aggregate} moments, "
                "too few to estimate their covariance. Use fewer instruments, or more clusters."
            )
    return [*codes, pd.factorize(codes[0] * moments.n + codes[1])[0]] if len(codes) == 2 else codes
