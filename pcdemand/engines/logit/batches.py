"""Markets padded to a few shapes, so that one compiled function serves many of them, and similar data later."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pcdemand.data.markets import MarketTable
from pcdemand.engines.logit.choice_probabilities import Ownership, PaddedMarket
from pcdemand.model.integration import Consumers
from pcdemand.model.supply import Supply
from pcdemand.model.utility import Utility
from pcdemand.runtime.arrays import Floats, Integers

CELLS = 30_000  # products times consumers in a batch, which keeps its work in cache
WASTE = 3  # a market is padded to at most about this many times its size


class Batch(NamedTuple):
    markets: PaddedMarket  #: with a leading axis over markets
    ids: Integers  #: their numbers; a short batch repeats some
    rows: Integers  #: (markets, products): the problem's row, or -1 for padding


def pad(values: np.ndarray, indices: Integers) -> np.ndarray:
    """Rows of ``values``, and zeros where the index is -1."""
    return np.where((indices >= 0).reshape(indices.shape + (1,) * (values.ndim - 1)), values[indices], 0)


def make_batches(
    products: MarketTable,
    utility: Utility,
    supply: Supply | None,
    consumers: Consumers,
    log_odds: Floats,
    features: Floats | None = None,
) -> Iterator[Batch]:
    """``features`` are the agents' values that micro moments tally."""
    nests = None if utility.nests is None else products.renumber(utility.nests)
    kin = None if nests is None or supply is None else products.renumber(supply.firms * len(products) + nests)
    for ids, n_products, n_consumers in _group(np.diff(products.offsets), np.diff(consumers.offsets)):
        rows = _spread(products.offsets, ids, n_products)
        people = _spread(consumers.offsets, ids, n_consumers)
        who = np.where(people >= 0, consumers.agents[people], -1)
        indicators = None
        rho_of_nest = None
        sellers = None
        if nests is not None and utility.nests is not None:
            indicators = pad(np.eye(round_up(nests.max() + 1)), np.where(rows >= 0, nests[rows], -1))
            rho_of_nest = (indicators * utility.nests[rows][..., None]).max(axis=1).astype(int)
        if supply is not None:
            owners = pad(supply.firms, rows)
            related = None if kin is None else pad(kin, rows)
            if supply.ownership is not None:
                owners = pad(supply.ownership[:, :n_products], rows)
                owners = np.pad(owners, [(0, 0), (0, 0), (0, n_products - owners.shape[2])])
                related = None if related is None else owners * (related[:, :, None] == related[:, None])
            sellers = Ownership(owners, related, pad(supply.linear_slopes, rows), pad(supply.random_slopes, rows))
        fields = (
            rows >= 0,
            pad(log_odds, rows),
            pad(utility.random.matrix, rows),
            pad(consumers.weights, people),
            pad(consumers.nodes, people),
            pad(utility.agents.demographics, who),
            indicators,
            rho_of_nest,
            sellers,
            None if features is None else pad(features, who),
        )
        yield Batch(PaddedMarket._make(fields), ids, rows)


def _group(sizes: Integers, counts: Integers) -> Iterator[tuple[Integers, int, int]]:
    """Each batch's markets, and the numbers of products and consumers that they are padded to."""
    left = np.arange(len(sizes))
    while left.size:
        similar = sizes[left] * WASTE >= sizes[left].max()
        similar |= sizes[left].max() <= 32  # too small to repay a second compilation
        similar &= counts[left] * WASTE >= counts[left][similar].max()
        group = left[similar]
        left = left[~similar]
        n_products = round_up(sizes[group].max())
        n_consumers = round_up(counts[group].max())
        fitting = min(max(CELLS // (n_products * max(n_consumers, n_products)), 1), 32)
        length = min(2 ** (fitting.bit_length() - 1), max(2 ** (len(group) - 1).bit_length(), 8 * (len(group) > 1)))
        for start in range(0, len(group), length):
            yield np.resize(group[start : start + length], length), n_products, n_consumers


def round_up(n: int) -> int:
    """To one of four sizes in each doubling."""
    unit = max(2 ** (int(n).bit_length() - 3), 1)
    return -(-int(n) // unit) * unit


def _spread(offsets: Integers, ids: Integers, size: int) -> Integers:
    indices = offsets[ids, None] + np.arange(size)
    return np.where(indices < offsets[ids + 1, None], indices, -1)
