"""The kernels of this folder as the sampler sees them."""

import numpy as np

from pcdemand.engines.pure.exact.all_markets import Inversions
from pcdemand.engines.pure.sensitivity.engine import make_engine
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Flags, Floats, Integers


class QuadratureEngine:
    """Does the work of a ``PureEngine``, with the shock integrated on a grid and each taste at ``n_nodes`` Gauss nodes.

    A row stands for as many like products as ``sizes`` says. Each zero is bounded at its positive share in ``limits``.
    """

    is_random = False

    def __init__(self, problem: Problem, n_nodes: int, sizes: Floats, limits: Floats) -> None:
        self.problem = problem
        self.n_nodes = 1 << (n_nodes - 1).bit_length()  #: for each taste: always a power of two
        self._sizes = sizes
        self._limits = limits
        # The generator only orders the consumers, which changes their sums by rounding.
        self._with_slopes = make_engine(problem, n_nodes, np.random.default_rng(0), sizes, n_nodes)
        self._without_slopes = self._with_slopes.without_slopes()
        self.draws = self._with_slopes.draws

    def with_nodes(self, n_nodes: int) -> "QuadratureEngine":
        return QuadratureEngine(self.problem, n_nodes, self._sizes, self._limits)

    def empty_solution(self, n: int, start: Floats | None = None) -> Inversions:
        return Inversions.empty(self.problem, n, start)

    def invert(self, theta: Floats, seeds: Integers, solution: Inversions, where: Flags | bool = True) -> None:
        """As ``PureEngine.invert``. Only the shape of ``seeds`` matters."""
        problem = self.problem
        wanted = np.broadcast_to(where, seeds.shape)
        for k in np.flatnonzero(wanted.any(axis=1)):
            start = self._of_positive_shares(solution.delta[k])
            tastes = theta[k, ~problem.parameters.is_linear]
            found = self._without_slopes.invert(tastes, self._limits, start, markets=wanted[k])
            solved = found.solved & wanted[k]
            np.copyto(solution.solved[k], solved, where=wanted[k])
            np.copyto(solution.delta[k], found.outcomes, where=solved[problem.products.market])
            np.copyto(solution.micro_sums[k], found.micro_sums, where=solved[problem.micro.slot_market])

    def invert_nearby(self, theta: Floats, start: Floats) -> Inversions:
        """Invert at the first row of ``theta``, and reach the other rows along the derivatives there."""
        tastes = theta[:, ~self.problem.parameters.is_linear]
        found = self._with_slopes.invert(tastes[0], self._limits, self._of_positive_shares(start))
        changes = tastes - tastes[0]
        return Inversions(
            delta=found.outcomes + changes @ found.slopes.T,
            micro_sums=found.micro_sums + changes @ found.micro_slopes,
            solved=np.tile(found.solved, (len(theta), 1)),
        )

    def _of_positive_shares(self, start: Floats) -> Floats:
        """Zeros are bounded afresh, as a cluster's workers would have to."""
        return np.where(self.problem.censored, np.nan, start)
