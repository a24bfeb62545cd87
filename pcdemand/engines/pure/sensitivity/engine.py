"""The kernels of this folder as the censored regressions see them."""

from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np

from pcdemand.engines.pure.sensitivity import counted_markets, grid_markets, triangular_markets
from pcdemand.engines.pure.sensitivity.consumers import ABSENT, TasteParameters, make_taste_draws, on_gauss_nodes
from pcdemand.engines.pure.sensitivity.packing import Sensitivity, Task
from pcdemand.engines.pure.sensitivity.shock_grid import make_grid
from pcdemand.errors import InputError
from pcdemand.model.distributions import DISTRIBUTIONS
from pcdemand.model.formulas import INTERCEPT, find
from pcdemand.model.integration import drawn_terms
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Flags, Floats
from pcdemand.runtime.threads import run_batches

CELLS = 32  # of the shock's grid, for each consumer
CELLS_WITHOUT_TASTES = 96
NODES = 8  # of a product rule, for each taste


def default_draws(problem: Problem) -> int:
    """Consumers in a market. A shock smooths their choices, so it needs far fewer."""
    n_drawn = len(drawn_terms(problem.utility))
    if problem.model.shock == "none":
        most_sold = int(problem.products.totals((problem.shares > 0).astype(float)).max())
        return int(np.clip(2 ** np.ceil(np.log2(64 * max(most_sold, 1))), 1024, 16384))
    return min(32 * 2 ** max(n_drawn - 1, 0), 512) * (4 if problem.model.shock == "logit" else 1)


def count_cells(problem: Problem) -> int:
    """Of the shock's grid, for each consumer. An unbounded shock has a wider range to cover."""
    shock = problem.model.shock
    if shock not in DISTRIBUTIONS:
        return 1
    n_cells = CELLS if len(problem.utility.random) else CELLS_WITHOUT_TASTES
    return n_cells if DISTRIBUTIONS[shock].bounded else 2 * n_cells


def has_closed_form(problem: Problem) -> bool:
    """Whether the model is plain logit, whose inverse needs no kernel."""
    return problem.model.shock == "logit" and not len(problem.utility.random) and not problem.micro.moments


class SensitivityEngine:
    """Inverts shares on one set of simulated consumers, in parallel over markets.

    ``tastes`` always means the values of the problem's free parameters other than ``beta``.
    """

    def __init__(self, problem: Problem, n_draws: int, rng: np.random.Generator) -> None:
        self.problem = problem
        self.draws = make_taste_draws(problem.utility, n_draws, rng)
        self._is_on_nodes = False
        #: Called after each inversion.
        self.on_inversion: Callable[[], None] | None = None
        self._seeds = rng.integers(2**63, size=problem.n_markets)
        self._terms = np.array(problem.utility.random.matrix, float, order="C")
        self._free = [entry for entry in problem.parameters.free if entry.block != "beta"]
        shock = problem.model.shock
        self._is_plain_logit = has_closed_form(problem)
        self._kernels = counted_markets if shock in ("none", "logit") else grid_markets
        n_cells = count_cells(problem)
        self._shock: Any = shock == "logit" if self._kernels is counted_markets else make_grid(shock, n_cells)
        cells = self.draws.counts * n_cells
        self._work = float(np.mean(4 * (cells + 100) * np.diff(problem.products.offsets)))

    @property
    def is_simulated(self) -> bool:
        """Whether another seed would give other results."""
        return len(self.draws.drawn) > 0 and not self._is_on_nodes

    def use_gauss_nodes(self, n_nodes: int) -> None:
        """Integrate the tastes that would be drawn by a product rule, with at least so many nodes for each."""
        utility = self.problem.utility
        if not len(self.draws.drawn):
            return
        if len({utility.tastes[term] for term in self.draws.drawn}) > 1:
            raise InputError("integration='product' needs all tastes to have one distribution. Use 'sobol'.")
        nodes = on_gauss_nodes(self.draws, utility, n_nodes)
        self._work *= nodes.counts.mean() / self.draws.counts.mean()
        self.draws = nodes
        self._is_on_nodes = True

    def with_terms(self, terms: Floats) -> "SensitivityEngine":
        """The same consumers, facing other values of the random terms."""
        other = copy(self)
        other._terms = np.array(terms, float, order="C")
        return other

    def without_slopes(self) -> "SensitivityEngine":
        """The same consumers, for inversions that differentiate in nothing and so are quicker."""
        other = copy(self)
        other._free = []
        return other

    def invert(
        self,
        tastes: Floats,
        limits: Floats,
        start: Floats | None = None,
        shares: Floats | None = None,
        markets: Flags | bool = True,
    ) -> Sensitivity:
        """Mean utilities, and bounds for the rows with positive ``limits``, which every zero share must have.

        A bound is the ``delta`` at which the row would take its limit, with the others' as they are. ``shares`` are
        the problem's unless given, and then micro moments are left out. Only the results for ``markets`` may be read.
        """
        problem = self.problem
        task = self._task(tastes, problem.shares if shares is None else shares, limits, shares is None)
        n_rows = len(limits)
        n_sums = len(problem.micro.slot_market) if shares is None else 0
        out = Sensitivity(
            delta=np.full(n_rows, np.nan) if start is None else start.copy(),
            outcomes=np.full(n_rows, np.nan),
            slopes=np.zeros((n_rows, len(self._free))),
            micro_sums=np.zeros(n_sums),
            micro_slopes=np.zeros((len(self._free), n_sums)),
            solved=np.zeros(problem.n_markets, bool),
        )
        if self._is_plain_logit:
            self._invert_plain_logit(task, out)
        else:
            self._run(lambda batch: self._kernels.invert_markets(task, self._shock, batch, out), markets)
        if self.on_inversion is not None:
            self.on_inversion()
        return out

    def shares(self, tastes: Floats, delta: Floats) -> Floats:
        """The shares that finite mean utilities give."""
        products = self.problem.products
        if self._is_plain_logit:
            highest = np.maximum(np.maximum.reduceat(delta, products.offsets[:-1]), 0)
            odds = np.exp(delta - highest[products.market])
            return odds / (np.exp(-highest) + products.totals(odds))[products.market]
        shares = np.zeros(len(delta))
        task = self._task(tastes, shares, shares, False)
        self._run(lambda markets: self._kernels.market_shares(task, self._shock, markets, delta, shares))
        return shares

    def _task(self, tastes: Floats, shares: Floats, limits: Floats, with_micro: bool) -> Task:
        problem = self.problem
        theta = np.zeros((1, len(problem.parameters.free)))
        theta[0, ~problem.parameters.is_linear] = tastes
        micro = problem.micro.terms if problem.micro.moments else None
        if micro is not None and not with_micro:
            micro = micro._replace(offsets=np.zeros_like(micro.offsets))
        return Task(
            offsets=problem.products.offsets,
            terms=self._terms,
            shares=np.array(shares, float),
            limits=np.array(limits, float),
            draws=self.draws,
            agents=problem.utility.agents,
            theta=problem.parameters.unpack(theta),
            free=TasteParameters.of(self._free),
            micro=micro,
            seeds=self._seeds,
        )

    def _run(self, kernel: Callable[[np.ndarray], None], wanted: Flags | bool = True) -> None:
        markets = np.flatnonzero(np.broadcast_to(wanted, self.problem.n_markets))
        run_batches(lambda batch: kernel(markets[batch]), len(markets), self._work)

    def _invert_plain_logit(self, task: Task, out: Sensitivity) -> None:
        """The closed form, which spares the compilation."""
        products = self.problem.products
        outside = (1 - products.totals(task.shares))[products.market]
        with np.errstate(divide="ignore"):
            out.delta[:] = np.log(task.shares / outside)
            bounds = np.log(task.limits / (1 - task.limits) * (1 - task.shares) / outside)
        out.outcomes[:] = np.where(task.limits > 0, bounds, out.delta)
        out.solved[:] = True


class TriangularEngine(SensitivityEngine):
    """For a triangular shock. A row stands for as many like products as ``sizes`` says.

    If the constant's taste is triangular too, it is integrated exactly, and only other tastes are drawn.
    """

    def __init__(self, problem: Problem, n_draws: int, rng: np.random.Generator, sizes: Floats) -> None:
        super().__init__(problem, n_draws, rng)
        constant = _triangular_constant(problem)
        self.draws = make_taste_draws(problem.utility, n_draws, rng, constant)
        self._kernels = triangular_markets
        self._shock = triangular_markets.Structure(constant, np.array(sizes, float))
        self._work = float(np.mean(200 * self.draws.counts * np.diff(problem.products.offsets)))


def _triangular_constant(problem: Problem) -> int:
    """The constant's place among the random terms, if its taste is drawn, triangular and independent of the others."""
    utility = problem.utility
    term = find(INTERCEPT, utility.random.names)
    if term is None or term not in drawn_terms(utility) or problem.model.correlated:
        return ABSENT
    return term if utility.tastes[term] == "triangular" else ABSENT


def make_engine(
    problem: Problem, n_draws: int, rng: np.random.Generator, sizes: Floats, n_nodes: int | None = None
) -> SensitivityEngine:
    """The engine for rows that each stand for ``sizes`` like products. With ``n_nodes``, nothing is drawn.

    Under the logit shock, or none, so many like products take from the others just what one with their share would.
    """
    shock = problem.model.shock
    has_pools = bool((sizes > 1).any())
    if n_nodes and shock == "none":
        raise InputError("integration='product' needs a shock to smooth the choices. Use 'sobol'.")
    engine: SensitivityEngine
    if shock == "triangular" and (has_pools or (n_nodes and _triangular_constant(problem) != ABSENT)):
        engine = TriangularEngine(problem, n_draws, rng, sizes)
    elif has_pools and shock in DISTRIBUTIONS:
        raise InputError(
            f"A pool of several products needs a triangular or a logit shock, or none, and this model's is {shock}. "
            "Change the shock, or give each pool a size of 1."
        )
    else:
        engine = SensitivityEngine(problem, n_draws, rng)
    if n_nodes:
        engine.use_gauss_nodes(n_nodes)
    return engine
