"""Shares at given qualities, and Bertrand prices by the zeta-markup fixed point of Morrow and Skerlos (2011)."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from pcdemand.data.markets import MarketTable
from pcdemand.engines.logit.batches import make_batches, pad
from pcdemand.engines.logit.choice_probabilities import PaddedMarket, choice_probabilities, draw_tastes
from pcdemand.engines.logit.jax_setup import run_each
from pcdemand.engines.logit.markups import price_slopes, zeta_residual
from pcdemand.model.integration import Consumers
from pcdemand.model.model import Model
from pcdemand.model.parameters import Coefficients
from pcdemand.model.repricing import Repricer
from pcdemand.model.supply import Supply
from pcdemand.model.utility import Utility
from pcdemand.runtime.arrays import Floats

MAX_ITERATIONS = 2000
TOLERANCE = 1e-11  # of a price's distance from cost plus zeta-markup, relative to the price


class Equilibrium(NamedTuple):
    prices: Floats
    shares: Floats
    delta: Floats
    costs: Floats
    utility: Utility  #: with its terms at these prices and shares
    supply: Supply


@partial(jax.jit, static_argnames="lognormal")
@partial(jax.vmap, in_axes=(0, None, 0, 0, None))
def _respond(
    market: PaddedMarket, coefficients: Coefficients, delta: Array, margins: Array, lognormal: tuple[bool, ...]
) -> tuple[Array, Array]:
    tastes = draw_tastes(market, coefficients, lognormal)
    choices = choice_probabilities(market, delta[:, None] + market.terms @ tastes.T, coefficients.rho)
    if market.sellers is not None:
        slopes = price_slopes(market.sellers, coefficients.beta, tastes)
        margins = zeta_residual(market, market.sellers, choices, slopes, margins)
    return choices.shares, margins


class Economy:
    """Markets with known parameters."""

    def __init__(
        self,
        model: Model,
        products: MarketTable,
        utility: Utility,
        supply: Supply | None,
        consumers: Consumers,
        coefficients: Coefficients,
    ) -> None:
        self._model = model
        self._products = products
        self._coefficients = coefficients
        self._batches = list(make_batches(products, utility, supply, consumers, np.zeros(len(products))))
        self.repricer = Repricer(model, products, utility)

    def shares(self, utility: Utility, delta: Floats) -> Floats:
        return self._respond(utility, None, delta, delta)[0]

    def equilibrium(self, supply: Supply, xi: Floats, omega: Floats, prices: Floats) -> Equilibrium:
        """Iterate from these prices. A market takes shorter steps if they reverse, or leave the model undefined."""
        products = self._products
        length = np.ones(len(self._products.offsets) - 1)
        before = prices
        last = np.zeros(len(prices))
        for _ in range(MAX_ITERATIONS):
            state, gap = self._at(supply, xi, omega, prices)
            # No step aims below cost. A loss on one product would otherwise drag its siblings' prices down with it.
            step = np.minimum(gap, prices - state.costs)
            allowed = TOLERANCE * (np.abs(prices) + np.abs(state.costs))
            lost = ~np.isfinite(products.totals(step))
            if (np.abs(step) <= allowed).all() or (lost & (length < 1e-3)).any():
                break
            before, step = np.where(lost[products.market], [before, last], [prices, step])
            bouncing = lost | (products.totals(step * last) < -0.5 * products.totals(last**2))
            length = np.where(bouncing, length / 2, np.minimum(1.2 * length, 1))
            prices = before - length[products.market] * step
            last = step
        products.table.refuse(
            products.to_input_order(~(np.abs(gap) <= allowed)),
            "prices",
            "No equilibrium above cost was found. Check that consumers dislike prices, and that demand is elastic.",
            products.to_input_order(prices),
        )
        return state

    def _at(self, supply: Supply, xi: Floats, omega: Floats, prices: Floats) -> tuple[Equilibrium, Floats]:
        """The markets at these prices, and how far each price is above cost plus zeta-markup."""
        with np.errstate(all="ignore"):
            utility = self.repricer.demand(prices)
            supply = self.repricer.supply(supply, prices)
            delta = utility.linear.matrix @ self._coefficients.beta + xi
            if self.repricer.costs_vary:
                utility = self.repricer.costs(utility, prices, self.shares(utility, delta))
            costs = utility.costs.matrix @ self._coefficients.gamma + omega
            costs = np.exp(costs) if self._model.log_costs else costs
            shares, step = self._respond(utility, supply, delta, prices - costs)
        return Equilibrium(prices, shares, delta, costs, utility, supply), np.where(np.abs(step) < 1e100, step, np.nan)

    def _respond(self, utility: Utility, supply: Supply | None, delta: Floats, margins: Floats) -> Floats:
        """The shares, and each margin less its zeta-markup."""
        results = np.empty((2, len(delta)))

        def run(number: int) -> None:
            markets, _, rows = self._batches[number]
            sellers = None
            if supply is not None and markets.sellers is not None:
                sellers = markets.sellers._replace(
                    linear_slopes=pad(supply.linear_slopes, rows), random_slopes=pad(supply.random_slopes, rows)
                )
            markets = markets._replace(terms=pad(utility.random.matrix, rows), sellers=sellers)
            found = _respond(markets, self._coefficients, pad(delta, rows), pad(margins, rows), utility.lognormal)
            results[:, rows[rows >= 0]] = [np.asarray(column)[rows >= 0] for column in found]

        run_each(run, len(self._batches))
        return results
