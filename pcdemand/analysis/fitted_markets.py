"""Markets at known parameters, with the mean utilities that reproduce their shares."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from pcdemand.analysis.censored_ranges import range_over_censored
from pcdemand.analysis.characteristics import Characteristics
from pcdemand.engines.protocol import Demand
from pcdemand.engines.pure.demand import IdiosyncraticShockDemand, PureCharacteristicsDemand
from pcdemand.errors import InputError, suggest
from pcdemand.model.integration import Consumers, integrate
from pcdemand.model.parameters import Coefficients
from pcdemand.model.problem import Problem
from pcdemand.model.utility import Agents, Utility
from pcdemand.runtime.arrays import Floats
from pcdemand.runtime.threads import run_batches

Result = TypeVar("Result")

DRAWS = 8192
LOGIT_DRAWS = 2048


class Population:
    """Each market's consumers: the estimator's own if given, and otherwise drawn afresh, the same every time."""

    def __init__(self, utility: Utility, draws: int | None = None, consumers: Consumers | None = None) -> None:
        self.utility = utility
        self._consumers = consumers
        self.draws = draws or (LOGIT_DRAWS if utility.shock == "logit" else DRAWS)

    def people(self, m: int) -> tuple[Floats, Floats, Floats]:
        """Nodes, demographics and weights."""
        agents = self.utility.agents
        consumers = self._consumers
        if consumers is not None:
            own = slice(*consumers.offsets[m : m + 2])
            return consumers.nodes[own], agents.demographics[consumers.agents[own]], consumers.weights[own]
        own = slice(*agents.offsets[m : m + 2])
        logit = self.utility.shock == "logit"
        # Exact integration needs each taste's whole distribution, so only logit demand keeps the agents' nodes.
        nodes = agents.nodes[own] if logit else agents.nodes[own, :0]
        local = Agents(np.array([0, len(nodes)]), agents.weights[own], agents.demographics[own], nodes)
        drawn = integrate(replace(self.utility, agents=local), "sobol", self.draws, np.random.default_rng(m))
        copies = 1 if logit else -(-self.draws // len(drawn.weights))  # the shock may be all that is random
        who = np.repeat(np.arange(len(drawn.weights)), copies)
        return drawn.nodes[who], local.demographics[drawn.agents[who]], drawn.weights[who] / copies

    def demand(self, m: int, coefficients: Coefficients) -> Demand:
        nodes, demographics, weights = self.people(m)
        shock = self.utility.shock
        laws = self.utility.tastes
        if shock == "none":
            return PureCharacteristicsDemand(laws, coefficients, nodes, demographics, weights)
        tastes = coefficients.tastes(laws, nodes, demographics)
        if shock != "logit":
            return IdiosyncraticShockDemand(shock, m, tastes, weights)
        from pcdemand.engines.logit.demand import LogitDemand  # loads JAX

        return LogitDemand(coefficients.rho, tastes, weights)


class FittedMarkets:
    def __init__(self, problem: Problem, theta: Floats, population: Population, delta: Floats | None = None) -> None:
        """``delta`` may be given if it already reproduces the shares for this population."""
        self.problem = problem
        self.population = population
        self.coefficients = problem.parameters.at(theta)
        self._delta = np.full(len(problem.shares), np.nan) if delta is None else delta.copy()

    @cached_property
    def characteristics(self) -> Characteristics:
        return Characteristics(self.problem, self.coefficients.beta)

    def number(self, market: Hashable) -> int:
        ids = self.problem.market_ids
        if not isinstance(market, Hashable) or market not in ids:
            hint = suggest(market, ids) if isinstance(market, str) else f"Ids look like {ids.tolist()[0]!r}."
            raise InputError(f"There is no market {market!r}. {hint}")
        return int(ids.get_loc(market))  # type: ignore[arg-type]

    def market(self, m: int) -> "FittedMarket":
        """Its positive shares are inverted the first time."""
        part = self.characteristics.part(m)
        return FittedMarket(
            self, m, self.population.demand(m, self.coefficients), self.problem.shares[part], self._delta[part]
        )

    def each(self, task: Callable[["FittedMarket"], Result]) -> list[Result]:
        return in_threads(lambda m: task(self.market(m)), self.problem.n_markets)


class FittedMarket:
    """One fitted market. In ``offer``, a product with a zero share has a ``delta`` of minus infinity."""

    def __init__(self, fitted: FittedMarkets, number: int, demand: Demand, shares: Floats, delta: Floats) -> None:
        """If ``delta`` is NaN it is filled in."""
        self.fitted = fitted
        self.number = number
        self.part = fitted.characteristics.part(number)
        self.demand = demand
        self.shares = shares
        self.sold = shares > 0
        offer = fitted.characteristics.offer(self.part, np.full(len(shares), np.nan))._replace(tie_weights=shares)
        if np.isnan(delta[self.sold]).any():
            delta[self.sold] = demand.invert(offer.select(self.sold), shares[self.sold])
        if np.isnan(delta[self.sold]).any():
            raise InputError(
                f"The shares of market {fitted.problem.market_ids.tolist()[number]!r} could not be reproduced at these "
                "parameters. Check that they are the estimates, and that the agents' weights sum to about 1."
            )
        self.offer = offer._replace(delta=np.where(self.sold, delta, -np.inf))
        self._derivatives: dict[str, Floats] = {}

    def over_limits(self, ends: Callable[["FittedMarket"], Floats], cheap: bool) -> Floats:
        """Widen some lower and upper ``ends`` to cover every share that a zero with a ``share_limit`` may hide."""
        limits = self.fitted.problem.share_limits[self.part]
        hiding = np.flatnonzero(limits > 0)

        def at(levels: Floats) -> Floats:
            hidden = np.zeros(len(limits))
            hidden[hiding] = levels * limits[hiding]
            return ends(self._with_hidden(hidden) if hidden.any() else self).ravel()

        lower, upper = range_over_censored(at, len(hiding), cheap).reshape(2, 2, -1)
        return np.array([lower[0], upper[1]])

    def _with_hidden(self, hidden: Floats) -> "FittedMarket":
        hidden = hidden * min(1, 0.999 * (1 - self.shares.sum()) / hidden.sum())  # they come out of the outside share
        return FittedMarket(self.fitted, self.number, self.demand, self.shares + hidden, np.full(len(hidden), np.nan))

    def derivatives(self, variable: str) -> Floats:
        """Of share j in product k's variable, at (j, k). Rows and columns of zero shares are NaN."""
        if variable not in self._derivatives:
            self._derivatives[variable] = self._differentiate(variable)
        return self._derivatives[variable]

    def _differentiate(self, variable: str) -> Floats:
        slopes = self.fitted.characteristics.slopes(variable).select(np.flatnonzero(self.sold) + self.part.start)
        shares, found = self.demand.shares_and_jacobian(self.offer.select(self.sold), slopes)
        matrix = np.full((len(self.sold), len(self.sold)), np.nan)
        matrix[np.ix_(self.sold, self.sold)] = (
            found * (self.shares[self.sold] / np.where(shares > 0, shares, np.nan))[:, None]
        )
        return matrix

    @cached_property
    def delta_upper_bounds(self) -> Floats:
        """``delta``, with the most that it can be for each share of exactly zero."""
        delta = self.offer.delta.copy()
        sold = self.sold
        if not sold.all():
            delta[~sold] = self.demand.entry_thresholds(self.offer.select(sold), self.offer.select(~sold))
        return delta

    def upper_bounds(self) -> Floats:
        """``ceilings``, except that a zero with a ``share_limit`` has its utility when all are at their limits."""
        limits = self.fitted.problem.share_limits[self.part]
        return (
            np.where(limits > 0, self._with_hidden(limits).delta_upper_bounds, self.delta_upper_bounds)
            if limits.any()
            else self.delta_upper_bounds
        )


def in_threads(task: Callable[[int], Result], n: int) -> list[Result]:
    """The first runs alone, so that whatever is compiled or cached on first use is made once."""
    results: list[Any] = [task(0), *[None] * (n - 1)]

    def run(numbers: slice) -> None:
        for number in range(1, n)[numbers]:
            results[number] = task(number)

    run_batches(run, n - 1, np.inf)
    return results
