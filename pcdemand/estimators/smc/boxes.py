"""Boxes, the default instrument functions: indicators of intervals of one or two exogenous variables.

The inequality ``P(xi <= 0 or share = 0 | Z) >= 1/2`` can bind only under a function whose rows are mostly uncensored.
So the boxes are formed within *bands* of rows that have a similar predicted chance of a zero share.

A *category* is a run of dummies of which at most one is 1 in any row, as ``C(product_ids)`` gives. Each of its levels
has boxes of its own, and so has the base level, which has no dummy. It then makes no difference which level that is.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy import sparse, spatial

from pcdemand.estimators.smc.cross_fitting import cross_fit, rank_basis
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Flags, Floats, Integers

SMALLEST_BOX = 10  # rows
SMALLEST_HALVED = 16 * SMALLEST_BOX  # rows; a smaller band is not halved again
RARELY_CENSORED = 0.05  # nor is a band with a lower predicted chance of a zero
MOST_PAIRS = 28  # of variables, which is all the pairs of eight


def make_boxes(problem: Problem, has_categories: bool) -> tuple[tuple[str, ...], sparse.csr_array]:
    """The names and the indicators of the distinct boxes of every band, unless they are very small.

    Without ``has_categories``, each dummy is a variable like any other, as in pcdemand 0.1.0.
    """
    variables = dict(zip(problem.exogenous.names, problem.exogenous.matrix.T, strict=True))
    categories = _categories(variables) if has_categories else []
    levels: dict[str, Flags] = {}
    for dummies in categories:
        levels[f"the base level of {dummies[0]}"] = np.all([variables[name] == 0 for name in dummies], axis=0)
        levels |= {name: variables[name] == 1 for name in dummies}
    variables = {name: values for name, values in variables.items() if name not in levels}
    indicators = [inside.astype(float) for inside in levels.values()]
    variables |= _competition(problem, [*variables.values(), *indicators])

    boxes: dict[bytes, tuple[str, Integers]] = {}  # by their rows, so that each counts once
    for band_label, band_rows in _bands(problem, [*variables.values(), *indicators]):
        for box_label, rows in (*_boxes_in_band(band_rows, variables), *_boxes_of_levels(band_rows, levels, variables)):
            if len(rows) >= min(SMALLEST_BOX, len(band_rows)):
                name = " & ".join(label for label in (band_label, box_label) if label) or "all rows"
                boxes.setdefault(rows.tobytes(), (name, rows))
    names, members = zip(*boxes.values(), strict=True)
    starts = np.cumsum([0, *map(len, members)])
    shape = (len(problem.shares), len(names))
    return names, sparse.csc_array((np.ones(starts[-1]), np.concatenate(members), starts), shape).tocsr()


def _categories(variables: dict[str, Floats]) -> list[list[str]]:
    """The names of each category's dummies. A lone dummy is an ordinary variable."""
    runs: list[list[str]] = []
    is_taken: Flags | bool = True
    for name, values in variables.items():
        if not np.isin(values, (0, 1)).all():
            is_taken = True
        elif np.any(is_taken & (values == 1)):
            runs.append([name])
            is_taken = values == 1
        elif values.any():
            runs[-1].append(name)
            is_taken = is_taken | (values == 1)
    return [run for run in runs if len(run) > 1]


def _boxes_of_levels(
    rows: Integers, levels: dict[str, Flags], variables: dict[str, Floats]
) -> Iterator[tuple[str, Integers]]:
    """Each level, and its halves by each variable. Only variation within a level can reveal another coefficient."""
    for level, is_member in levels.items():
        members = rows[is_member[rows]]
        yield level, members
        if len(members) < 2 * SMALLEST_BOX:
            continue
        for name, values in variables.items():
            for label, inside in _intervals(name, values[members], 2):
                yield f"{level} & {label}", members[inside]


def _boxes_in_band(rows: Integers, variables: dict[str, Floats]) -> Iterator[tuple[str, Integers]]:
    """All the rows; each variable's quarters; and the quadrants of pairs of them, neighbours in the list first."""
    yield "", rows
    for name, values in variables.items():
        for label, inside in _intervals(name, values[rows], 4):
            yield label, rows[inside]
    names = list(variables)
    pairs = [(names[k], names[k + gap]) for gap in range(1, len(names)) for k in range(len(names) - gap)]
    for first, second in pairs[:MOST_PAIRS]:
        for first_label, in_first in _intervals(first, variables[first][rows], 2):
            for second_label, in_second in _intervals(second, variables[second][rows], 2):
                yield f"{first_label} & {second_label}", rows[in_first & in_second]


def _intervals(name: str, values: Floats, n_intervals: int) -> Iterator[tuple[str, Flags]]:
    """Intervals with about equal counts. A variable with few values, such as a rare indicator, gets one for each."""
    distinct = np.unique(values)
    if len(distinct) == 1:
        return
    if len(distinct) <= n_intervals:
        cuts = distinct[:-1]
    else:
        quantiles = np.quantile(values, np.arange(1, n_intervals) / n_intervals, method="lower")
        cuts = np.unique(np.minimum(quantiles, distinct[-2]))  # so that the last interval is not empty
    interval = np.searchsorted(cuts, values)
    for k in range(len(cuts) + 1):
        above = f"{cuts[k - 1]:.3g} < " if k > 0 else ""
        below = f" <= {cuts[k]:.3g}" if k < len(cuts) else ""
        yield f"{above}{name}{below}", interval == k


def _competition(problem: Problem, exogenous: list[Floats]) -> dict[str, Floats]:
    """What rivals' exogenous variables say of the competition that a product faces, which is what reveals ``sigma``."""
    if problem.parameters.is_linear.all():
        return {}
    products = problem.products
    basis = rank_basis(exogenous, len(products))
    predicted_shares = np.clip(cross_fit(problem, basis, problem.shares), 0, 1)
    variables = {"rivals' appeal": products.totals(predicted_shares)[products.market] - predicted_shares}

    random = problem.utility.random.select(problem.exogenous_random)
    locations = random.select(np.ptp(random.matrix, axis=0) > 0).matrix
    if locations.size:
        locations = locations / locations.std(axis=0)
        distances = np.empty(len(locations))
        for start, end in pairwise(products.offsets):
            market = locations[start:end]
            distances[start:end] = np.ravel(spatial.KDTree(market).query(market, k=[2])[0])  # the nearest is itself
        diameter = np.linalg.norm(np.ptp(locations, axis=0))  # for a product with no rival
        variables["distance to nearest rival"] = np.minimum(distances, diameter)
    # Rounding keeps rows that differ only by rounding error in one box.
    return {name: values.round(9) for name, values in variables.items()}


def _bands(problem: Problem, variables: list[Floats]) -> Iterator[tuple[str, Integers]]:
    """Halve the rows again and again, towards those least likely to be zero."""
    n = len(problem.shares)
    rows = np.arange(n)
    if not problem.censored.any() or not variables:
        yield "", rows
        return
    basis = rank_basis(variables, n)
    risk = cross_fit(problem, basis, problem.censored.astype(float)).round(12)
    while len(rows) >= SMALLEST_HALVED and risk[rows].mean() > RARELY_CENSORED:
        safer = risk[rows] <= np.median(risk[rows])
        if safer.all():  # over half the rows tie at the top
            safer = risk[rows] < risk[rows].max()
        if not safer.any():
            break
        yield f"censoring rank {safer.sum() / n:.1%} to {len(rows) / n:.1%}", rows[~safer]
        rows = rows[safer]
    label = f"censoring rank under {len(rows) / n:.1%}" if len(rows) < n else ""
    yield label, rows
