"""The covariance ``S`` of ``sqrt(N) g``, and the weights and standard errors that follow from it.

``S`` has three parts: from the sampling of products, from the surveys behind micro moments, and from simulation.

A weighting matrix ``W`` is always held as its root: a ``weighting`` is the matrix ``A`` with ``|A g|^2 = N g' W g``.
That makes every objective a sum of squares.
"""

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
SINGULAR = 1e-10  # a moment's variance, as a part of what it would be with independent and homoskedastic errors

#: Gives another set of simulated consumers.
Redraw = Callable[[np.random.Generator], Consumers]


class Covariance:
    """``S`` at any point, under the covariance type and the clusters of the moments' settings."""

    def __init__(self, moments: Moments, redraw: Redraw) -> None:
        self.moments = moments
        self.clusters = _read_clusters(moments)
        self.instruments = np.hstack(moments.instruments)
        self.gram = self.instruments.T @ self.instruments / moments.n
        widths = [z.shape[1] for z in moments.instruments]
        self.sides = np.repeat(np.arange(len(widths)), widths)  # by instrument
        self._redraw = redraw
        rows = np.arange(moments.n)
        self._cluster_sums = [sparse.csr_array((np.ones(moments.n), (codes, rows))) for codes in self.clusters]
        self._beyond_sampling: dict[bytes, Floats] = {}

    def at(self, point: StructuralErrors) -> Floats:
        """``S``."""
        residuals = self.moments.residuals(point.errors)
        return self.sampling(residuals, residuals) + self.beyond_sampling(point)

    def sampling(self, left: Floats, right: Floats) -> Floats:
        """The part from sampling products, as a covariance between the moments of two sets of residuals."""
        if self.moments.settings.covariance == "unadjusted":
            between_sides = np.cov(left, right, bias=True)[: len(left), len(left) :]
            matrix = self.gram * between_sides[np.ix_(self.sides, self.sides)]
        else:
            left_scores = self.scores(left)
            right_scores = left_scores if right is left else self.scores(right)
            matrix = self.between(left_scores, right_scores) / self.moments.n
        return np.pad(matrix, (0, self.moments.size - len(matrix)))

    def scores(self, residuals: Floats) -> Floats:
        """Each row's contribution to the moments, centred."""
        scores = self.instruments * residuals[self.sides].T
        return scores - scores.mean(axis=0)

    def between(self, left: Any, right: Any) -> Any:
        """The outer products of all pairs of rows in the same cluster, summed. The arrays may be sparse."""
        if not self.clusters:
            return left.T @ right
        ways = zip(SIGNS, self._cluster_sums, strict=False)
        return sum(sign * (sums @ left).T @ (sums @ right) for sign, sums in ways)

    def beyond_sampling(self, point: StructuralErrors) -> Floats:
        """The parts from surveys and simulation, which do not depend on the linear parameters."""
        moments = self.moments
        key = point.theta[moments.engine.searched].tobytes()
        if key not in self._beyond_sampling:
            matrix = np.zeros((moments.size, moments.size))
            matrix[moments.n_aggregate :, moments.n_aggregate :] = survey_covariance(moments.engine, point)
            if moments.settings.simulation_error:
                matrix += self._simulation(point)
            self._beyond_sampling[key] = moments.n * matrix
        return self._beyond_sampling[key]

    def influence(self, point: StructuralErrors, weighting: Floats) -> Floats:
        """``inverse(G' W G) G' W``. The estimate's error is minus this matrix times the moments at the truth."""
        return least_squares(weighting @ self.moments.jacobian(point), weighting)

    def sandwich(self, point: StructuralErrors, weighting: Floats) -> Floats:
        """The covariance of the estimate. It holds under any weighting, and needs no inverse of ``S``."""
        influence = self.influence(point, weighting)
        return influence @ self.at(point) @ influence.T / self.moments.n

    def two_stage_weighting(self) -> Floats:
        """The weighting of two-stage least squares on each side. It gives micro moments no weight."""
        matrix = weighting_root(self._gram_by_side(), self.moments.n)
        return np.pad(matrix, [(0, 0), (0, self.moments.size - len(matrix))])

    def efficient_weighting(self, point: StructuralErrors) -> Floats:
        """The weighting for ``W = inverse(S)``, or one with the same minimum where ``S`` is harmlessly singular.

        A dummy for a single row or cluster fits it exactly, so its moment has no variance. Adding ``X U X'`` to ``S``,
        where ``X`` is the linear parameters' part of ``G`` and ``U`` is positive definite, changes neither the
        estimate nor the minimised objective (Rao 1971), and makes ``S`` invertible in that case. With no more moments
        than parameters any weights give the same estimate, so every direction may be filled.
        """
        moments = self.moments
        matrix = self.at(point)
        if self.is_singular(point):
            aggregate = slice(moments.n_aggregate)
            directions = self._homoskedastic_root(point)
            if moments.n_overidentifying:
                linear = moments.aggregate(point.jacobian)[:, ~moments.engine.searched]
                directions = directions @ np.linalg.qr(np.linalg.solve(directions, linear))[0]
            matrix[aggregate, aggregate] += directions @ directions.T
        return weighting_root(matrix, moments.n)

    def is_singular(self, point: StructuralErrors) -> bool:
        """Whether some combination of the aggregate moments has no variance, or with two-way clusters less."""
        aggregate = slice(self.moments.n_aggregate)
        root = self._homoskedastic_root(point)
        half = np.linalg.solve(root, self.at(point)[aggregate, aggregate])
        return bool(np.linalg.eigvalsh(np.linalg.solve(root, half.T)).min(initial=np.inf) < SINGULAR)

    def fewest_clusters(self) -> tuple[str, int] | None:
        """The clustering column with the fewest clusters and their number, if they are too few to invert ``S``.

        The centred scores of ``C`` clusters span at most ``C - 1`` dimensions.
        """
        columns = zip(self.moments.settings.cluster, self.clusters, strict=False)
        counts = {name: int(codes.max()) + 1 for name, codes in columns}
        if not counts or min(counts.values()) > self.moments.n_aggregate:
            return None
        return min(counts.items(), key=lambda item: item[1])

    def _gram_by_side(self) -> Floats:
        return self.gram * (self.sides[:, None] == self.sides)

    def _homoskedastic_root(self, point: StructuralErrors) -> Floats:
        """A root of what the aggregate moments' covariance would be with independent errors of one variance a side."""
        sizes = np.sqrt(np.mean(self.moments.residuals(point.errors) ** 2, axis=1))
        sizes[sizes == 0] = 1  # an exact fit
        return sizes[self.sides, None] * np.linalg.cholesky(self._gram_by_side())

    def _simulation(self, point: StructuralErrors) -> Floats:
        """The covariance of ``g`` over other sets of simulated consumers."""
        moments = self.moments
        settings = moments.settings
        rng = np.random.default_rng([settings.seed, 1])
        means = []
        for _ in range(REPLICATES):
            engine = LogitEngine(moments.problem, moments.engine.searched, self._redraw(rng), settings.inversion)
            means.append(moments.mean(evaluate(engine, point.theta, point.outcome.delta)))
        if n_failed := np.count_nonzero(~np.isfinite(means).all(axis=1)):
            raise InputError(
                f"With {n_failed} of {REPLICATES} other sets of draws the moments could not be computed, so simulation "
                "error cannot be measured. Use more draws, or cost_bounds if costs are in logs."
            )
        return np.cov(means, rowvar=False)


def weighting_root(covariance: Floats, n: int) -> Floats:
    """``A`` such that ``|A g|^2 = n g' inverse(covariance) g``. The moments' units do not affect its accuracy."""
    sizes = np.sqrt(np.abs(np.diag(covariance)))
    root = _cholesky(covariance / np.outer(sizes, sizes)) if sizes.all() else None
    if root is None:
        raise InputError(
            "The moments' covariance is not positive definite, so it cannot weight them. Remove instruments or micro "
            "moments that are nearly collinear or rarely non-zero, centre a variable such as a year before taking its "
            "powers, cluster one way only, or use GMM(steps=1)."
        )
    return np.sqrt(n) * linalg.solve_triangular(root, np.diag(1 / sizes), lower=True)


def _cholesky(correlations: Floats) -> Floats | None:
    """The lower root, or None if the matrix is singular but for rounding."""
    try:
        root = linalg.cholesky(correlations, lower=True)
    except linalg.LinAlgError:
        return None
    return root if np.diag(root).min() > 1e-7 else None


def _read_clusters(moments: Moments) -> list[Integers]:
    """Each row's cluster in each clustering column and, if there are two, in their intersection."""
    n_instruments = max(z.shape[1] for z in moments.instruments)
    if moments.n <= n_instruments:
        raise InputError(
            f"There are {moments.n} rows for {n_instruments} instruments, which would fit them exactly. Use fewer "
            "instruments, or more rows."
        )
    clusters = []
    for name in moments.settings.cluster:
        codes = moments.problem.products.codes(name)
        if not codes.any():
            raise InputError(
                f"Every row has the same {name!r}, and one cluster gives no standard errors. Cluster by another column."
            )
        clusters.append(codes)
    if len(clusters) == 2:
        clusters.append(pd.factorize(clusters[0] * moments.n + clusters[1])[0])
    return clusters
