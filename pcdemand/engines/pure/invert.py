"""``pcd.invert``: mean utilities from shares, in one market."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pcdemand.engines.pure.exact.network import Network, allocate
from pcdemand.engines.pure.exact.one_market import consumer_values, measure_gap, solve_market
from pcdemand.engines.pure.exact.open_options import FEW_OPTIONS
from pcdemand.engines.pure.exact.step_size import iterate
from pcdemand.engines.pure.exact.transport import duality_gap, solve
from pcdemand.engines.pure.exact.zero_bounds import bound_zero
from pcdemand.engines.pure.tiles import best_utilities, largest_size, make_tiles, padded
from pcdemand.errors import InputError, check_choice, check_count, is_number
from pcdemand.runtime.arrays import Flags, Floats
from pcdemand.runtime.simd import WIDTH

LARGEST_UTILITY = 1e100


@dataclass(frozen=True)
class StepSize:
    """The step-size iteration of Lima (2024) alone, without the exact finish. It can stop at a wrong answer.

    It starts from zero, multiplies ``step`` by ``rho`` whenever every option's demand has crossed its share, and stops
    when the step is below ``tolerance``. Pass it to ``invert`` as ``method``.

    Parameters
    ----------
    step
        The first step, in units of utility.
    rho
        The factor, between 0 and 1, by which the step shrinks.
    tolerance
        The step at which it stops.
    max_iterations
        The most steps that it takes.

    Examples
    --------
    With two consumers it stops short of the answer, which is ``[0, 5, -5, 5]``, and says so.

    >>> utilities = [[0, 5, -4, 5], [0, -5, 5, -5]]
    >>> result = pcd.invert(utilities, [0.17, 0.26, 0.27, 0.30], method=pcd.StepSize(rho=0.5))
    >>> result.delta.round(3).tolist(), result.converged
    ([0.0, -2.5, -5.0, -2.5], False)
    """

    step: float = 1.0
    rho: float = 0.75
    tolerance: float = 1e-8
    max_iterations: int = 100_000

    def __post_init__(self) -> None:
        for name, upper in (("step", np.inf), ("rho", 1.0), ("tolerance", np.inf)):
            value = getattr(self, name)
            if not is_number(value) or not 0 < value < upper:
                raise InputError(f"StepSize {name} is {value!r}. It must lie strictly between 0 and {upper:g}.")
        check_count("StepSize max_iterations", self.max_iterations, 1)


@dataclass(frozen=True, eq=False)
class Inversion:
    """The result of ``invert``.

    Attributes
    ----------
    delta
        Mean utilities by option, with ``delta[0] == 0``. Where the share is zero it is an upper bound.
    censored
        By option, whether the share is zero.
    converged
        Whether ``delta`` reproduces the shares.
    gap
        The duality gap, in units of utility: by how much the consumers' mean best utility, less ``shares @ delta``,
        exceeds its minimum. It is zero at a solution.
    iterations
        The number of steps and augmenting paths.

    Examples
    --------
    >>> result = pcd.invert([[0, 1, 2], [0, 3, -1]], [0.6, 0.4, 0])
    >>> result.censored.tolist(), result.converged, result.gap < 1e-12
    ([False, False, True], True, True)
    """

    delta: Floats
    censored: Flags
    converged: bool
    gap: float
    iterations: int


def invert(
    utilities: ArrayLike,
    shares: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    share_limit: ArrayLike = 0.0,
    shock: str = "none",
    method: StepSize | None = None,
) -> Inversion:
    """Find the ``delta`` at which consumers who maximise ``utilities + delta`` produce ``shares``.

    Where a range of values fits, the answer is halfway between the least and the greatest solution. If the outside
    share is zero there is no greatest, and it is the least.

    Parameters
    ----------
    utilities
        Shape (consumers, options), with the outside option in column 0.
    shares
        One per option, summing to one. A zero share gets the largest ``delta`` that keeps it zero.
    weights
        One per consumer, equal by default. Only their proportions matter.
    share_limit
        One number, or one per option: a zero share of an inside option means "at most this".
    shock
        ``"logit"`` adds a logit shock, integrated exactly. Draws of any other shock belong in ``utilities``.
    method
        By default the exact inversion; ``StepSize()`` for the published iteration.

    Returns
    -------
    Inversion
        ``delta``, which of its entries are only upper bounds, and whether it was found.

    Examples
    --------
    Two consumers value a product at 1 and 3. It takes 40% of the market when the keener one is indifferent. Nobody buys
    the last product, which the first consumer would if its ``delta`` were above -2.

    >>> pcd.invert([[0, 1, 2], [0, 3, -1]], [0.6, 0.4, 0]).delta.round(9).tolist()
    [0.0, -3.0, -2.0]
    """
    check_choice("shock", shock, ("none", "logit"))
    if method is not None and not isinstance(method, StepSize):
        raise InputError(f"method is {method!r}. Leave it out for the exact inversion, or pass pcd.StepSize().")
    logit = shock == "logit"
    matrix, masses = _check_consumers(utilities, weights)
    targets, limits = _check_shares(shares, share_limit, matrix.shape[1], logit)
    censored = targets == 0
    bounded = np.append(False, censored[1:])  # the outside option is solved for even if nobody takes it
    solved = np.flatnonzero(~bounded)
    positive = targets[solved]

    net = _on_huge_pages(allocate(len(masses), len(solved)))
    found = net.delta[: len(solved)]
    values = np.empty(len(masses))
    if len(solved) > FEW_OPTIONS and not logit and method is None:  # then the matrix is read where it is
        tiles = matrix.take(solved, axis=1) if bounded.any() else matrix
        largest_utility = _check_sizes(tiles, utilities)
        converged, iterations = solve(net, tiles, masses, positive, False)
        best_utilities(tiles, found, values)
        gap = duality_gap(net, tiles, masses, positive, found, values)
    else:
        tiles = _tile(matrix, solved)
        largest_utility = _check_sizes(tiles, utilities)
        converged, iterations = solve_market(net, tiles, masses, positive, False, logit)
        consumer_values(tiles, found, logit, values)
        gap = measure_gap(net, tiles, masses, positive, values, logit)
    shock_size = 1.0 if logit else 0.0
    allowed_gap = 1e-10 * (largest_utility + shock_size)
    if method is not None:
        # The exact answer is kept as the yardstick: the gap grows by the difference in the dual objective.
        exact = found
        exact_values = values
        found = np.zeros(len(solved))
        values = np.empty(len(masses))
        schedule = float(method.step), float(method.rho), float(method.tolerance)
        iterations = iterate(tiles, masses, positive, found, logit, schedule, method.max_iterations)
        found -= found[0]
        consumer_values(tiles, found, logit, values)
        gap += max(float(masses @ (values - exact_values) - positive @ (found - exact)), 0.0)
        allowed_gap += 10 * method.tolerance
        converged &= iterations < method.max_iterations

    delta = np.empty(len(targets))
    delta[solved] = found
    if bounded.any():
        tiles = _tile(matrix, np.flatnonzero(bounded))
        _check_sizes(tiles, utilities)
        delta[bounded] = [bound_zero(tiles, j, values, masses, limit, logit) for j, limit in enumerate(limits[bounded])]
    delta.flags.writeable = False
    censored.flags.writeable = False
    return Inversion(
        delta=delta,
        censored=censored,
        converged=bool(converged and gap <= allowed_gap),
        gap=float(gap),
        iterations=int(iterations),
    )


def _as_floats(name: str, values: ArrayLike) -> Floats:
    """An argument as the one kind of array that the kernels are compiled for."""
    try:
        return np.require(np.asarray(values, dtype=np.float64), requirements=["C", "W"])
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers ({error}).") from None


def _aligned_on_huge_pages(size: int) -> Floats:
    """As ``tiles.aligned``. NumPy asks the system for huge pages, which are far quicker to fill, and numba does not."""
    block = np.empty(size + WIDTH + WIDTH * WIDTH)
    start = -block.ctypes.data % 64 // 8  # the first element on a cache line
    return block[start : start + size]


def _on_huge_pages(net: Network) -> Network:
    """The same work space, with its large matrices in one such block."""
    n_edges = len(net.cost)
    block = _aligned_on_huge_pages(len(net.utilities) + 2 * n_edges)
    cost, cheapest_piece, utilities = np.split(block, [n_edges, 2 * n_edges])
    return net._replace(cost=cost, cheapest_piece=cheapest_piece, utilities=utilities)


def _tile(matrix: Floats, options: np.ndarray) -> Floats:
    """These columns, as tiles."""
    tiles = _aligned_on_huge_pages(padded(len(matrix)) * len(options)).reshape(-1, len(options), WIDTH)
    make_tiles(matrix, options, tiles)
    return tiles


def _check_sizes(tiles: Floats, original: ArrayLike) -> float:
    """The largest absolute utility, having checked that all are numbers."""
    size = largest_size(tiles)
    if not size <= LARGEST_UTILITY:
        given = _as_floats("utilities", original)
        i, j = np.argwhere(~(np.abs(given) <= LARGEST_UTILITY))[0]
        raise InputError(
            f"utilities[{i}, {j}] is {given[i, j]}. Utilities must be finite and under {LARGEST_UTILITY:g} in size; "
            "leave out the column of an option that is not on offer."
        )
    return size


def _check_consumers(utilities: ArrayLike, weights: ArrayLike | None) -> tuple[Floats, Floats]:
    """The utilities of the consumers who have weight, and their weights, normalised and padded to whole tiles."""
    matrix = _as_floats("utilities", utilities)
    if matrix.ndim != 2 or matrix.size == 0:
        raise InputError(f"utilities has shape {matrix.shape}. It needs a row per consumer and a column per option.")
    given = np.ones(len(matrix)) if weights is None else _as_floats("weights", weights)
    if given.shape != (len(matrix),):
        raise InputError(f"weights has shape {given.shape}. Give one for each of the {len(matrix)} rows of utilities.")
    valid = np.isfinite(given) & (given >= 0)
    if not valid.all():
        i = np.argmin(valid)
        raise InputError(f"weights[{i}] is {given[i]}. Weights must be finite and not negative.")
    if not given.any():
        raise InputError("All weights are zero. At least one consumer needs a positive weight.")
    if not given.all():
        matrix = matrix[given > 0]
        given = given[given > 0]
    masses = np.zeros(padded(len(given)))
    masses[: len(given)] = given / given.max()
    return matrix, masses / masses.sum()


def _check_shares(shares: ArrayLike, share_limit: ArrayLike, n_options: int, logit: bool) -> tuple[Floats, Floats]:
    """The shares, summing exactly to one, and a limit for each option."""
    targets = _as_floats("shares", shares)
    limits = _as_floats("share_limit", share_limit)
    if targets.shape != (n_options,):
        raise InputError(
            f"shares has shape {targets.shape}, but utilities has {n_options} columns. Give one share per column, "
            "with the outside option first."
        )
    valid = np.isfinite(targets) & (targets >= 0)
    if not valid.all():
        j = np.argmin(valid)
        raise InputError(f"shares[{j}] is {targets[j]}. Shares must be finite and not negative.")
    if abs(targets.sum() - 1) > 1e-6:
        raise InputError(
            f"shares sum to {targets.sum():.9g}. With the outside option's share first, they must sum to 1."
        )
    if limits.shape not in ((), (n_options,)):
        raise InputError(
            f"share_limit has shape {limits.shape}. Give one number, or one for each of {n_options} options."
        )
    limits = np.broadcast_to(limits, n_options)
    valid = (limits >= 0) & (limits < 1)
    if not valid.all():
        j = np.argmin(valid)
        raise InputError(f"share_limit is {limits[j]} for option {j}. It must be at least 0 and below 1.")
    if logit and targets[0] == 0:
        raise InputError("shares[0] is zero, which no finite utilities give under a logit shock. Use shock='none'.")
    impossible = np.flatnonzero((targets == 0) & (limits == 0))
    if logit and impossible.size:
        raise InputError(
            f"shares[{impossible[0]}] is zero, which no finite utilities give under a logit shock. Use shock='none', "
            "or give share_limit if a zero means 'below this share'."
        )
    return targets / targets.sum(), limits
