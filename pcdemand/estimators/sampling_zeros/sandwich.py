"""Sandwich covariances, robust or clustered, and the small-sample correction that gravity papers apply to them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pcdemand.errors import InputError
from pcdemand.estimators.clusters import Clusters, group_sums, is_nested
from pcdemand.model.fixed_effects import FixedEffects
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Flags, Floats, Integers


def sandwich(clusters: Clusters, influence: Floats) -> Floats:
    """The covariance of an estimate, from each row's part in its error.

    Two ways of clustering add, less their intersection. Unlike ``Clusters.covariance``, this leaves the difference as
    it is, negative or not, so that it agrees with published tables.
    """

    def one_way(codes: Integers) -> Floats:
        sums = group_sums(codes, influence)
        return sums.T @ sums

    if len(clusters.ways) == 1:
        return one_way(clusters.ways[0])
    first, second = clusters.ways
    intersection = pd.factorize(first * clusters.counts[1] + second)[0]
    return one_way(first) + one_way(second) - one_way(intersection)


class Correction(NamedTuple):
    """What a covariance is multiplied by, and the number of rows that count as observations."""

    factor: float
    n_rows: int


def fixest_correction(problem: Problem, cluster: Sequence[str]) -> Correction:
    """PyFixest's default: ``N / (N - K)`` for robust errors, and ``(N - 1) / (N - K) * G / (G - 1)`` for clustered.

    ``N`` counts the rows, and ``G`` the clusters of the column that has fewest. ``K`` counts the free coefficients and
    effects, except that a set of effects that is nested in the clusters counts as one effect.
    """
    rows = _counted_rows(problem)
    n_rows = int(rows.sum())
    effects = FixedEffects(problem.model.absorb, problem.products, rows)
    clusters = Clusters(cluster, problem.products, rows)
    n_parameters = len(problem.parameters.free) + bool(effects.codes)  # the level, which the sets share
    for codes, size in zip(effects.codes, effects.sizes, strict=True):
        if not cluster or not any(is_nested(codes, way) for way in clusters.ways):
            n_parameters += size - 1
    if n_rows <= n_parameters:
        raise InputError(
            f"There are {n_rows:,} informative rows for {n_parameters:,} coefficients and effects, which leaves "
            "nothing to estimate standard errors from. Absorb fewer effects, or add data."
        )
    if not cluster:
        return Correction(n_rows / (n_rows - n_parameters), n_rows)
    n_clusters = min(clusters.counts)
    return Correction((n_rows - 1) / (n_rows - n_parameters) * n_clusters / (n_clusters - 1), n_rows)


def _counted_rows(problem: Problem) -> Flags:
    """The rows left after dropping singletons until there are none, and then the groups that never sold.

    A singleton is alone in one of its groups, whose effect fits it exactly. The order of the two steps is PyFixest's.
    """
    sets = [problem.products.codes(name) for name in problem.model.absorb]
    rows = np.ones(len(problem.shares), bool)
    n_before = 0
    while int(rows.sum()) != n_before:
        n_before = int(rows.sum())
        for codes in sets:
            rows &= (np.bincount(codes, rows) > 1)[codes]
    sold = rows & ~problem.censored
    for codes in sets:
        rows &= (np.bincount(codes, sold) > 0)[codes]
    return rows
