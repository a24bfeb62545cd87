"""Shares at given qualities, and Bertrand prices by the zeta-markup fixed point of Morrow and Skerlos (2011).

This solves all the markets of a logit model at once, for simulation and optimal instruments. A counterfactual uses
``analysis.counterfactuals.equilibrium.find_prices`` instead, which takes one market of any engine, and allows taxes,
held prices and products that sell nothing.
"""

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
    """All markets at some prices, by row."""

    prices: Floats
    shares: Floats
    delta: Floats
    costs: Floats
    utility: Utility  #: with its terms at these prices and shares
    supply: Supply


@partial(jax.jit, static_argnames="lognormal")
@partial(jax.vmap, in_axes=(0, None, 0, 0, None))
def _evaluate_batch(
    market: PaddedMarket, coefficients: Coefficients, delta: Array, margins: Array, lognormal: tuple[bool, ...]
) -> tuple[Array, Array]:
    tastes = draw_tastes(market, coefficients, lognormal)
    choices = choice_probabilities(market, delta[:, None] + market.terms @ tastes.T, coefficients.rho)
    if market.ownership is None:
        return choices.shares, margins
    slopes = price_slopes(market.ownership, coefficients.beta, tastes)
    return choices.shares, zeta_residual(market, market.ownership, choices, slopes, margins)


class Economy:
    """Markets with known parameters, whose shares and prices follow from ``xi`` and ``omega``."""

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
        """The shares at these mean utilities, with the random terms of ``utility``."""
        return self._shares_and_gaps(utility, None, delta, np.zeros(len(delta)))[0]

    def equilibrium(self, supply: Supply, xi: Floats, omega: Floats, prices: Floats) -> Equilibrium:
        """Iterate ``price = cost + zeta`` from these prices.

        A market takes shorter steps if they reverse, and goes back if one leaves the model undefined.
        """
        products = self._products
        lengths = np.ones(len(products.offsets) - 1)  # by market, the part of a full step that is taken
        origin = prices  # of the last step
        last_step = np.zeros(len(prices))
        for _ in range(MAX_ITERATIONS):
            state, gaps = self._at(supply, xi, omega, prices)
            # No step aims below cost. A loss on one product would otherwise drag its siblings' prices down with it.
            step = np.minimum(gaps, prices - state.costs)
            tolerances = TOLERANCE * (np.abs(prices) + np.abs(state.costs))
            undefined = ~np.isfinite(products.totals(step))
            if (np.abs(step) <= tolerances).all() or (undefined & (lengths < 1e-3)).any():
                break
            origin = np.where(undefined[products.market], origin, prices)
            step = np.where(undefined[products.market], last_step, step)
            reverses = products.totals(step * last_step) < -0.5 * products.totals(last_step**2)
            lengths = np.where(undefined | reverses, lengths / 2, np.minimum(1.2 * lengths, 1))
            prices = origin - lengths[products.market] * step
            last_step = step
        products.table.refuse(
            products.to_input_order(~(np.abs(gaps) <= tolerances)),
            "prices",
            "No equilibrium above cost was found. Check that consumers dislike prices, and that demand is elastic.",
            products.to_input_order(prices),
        )
        return state

    def _at(self, supply: Supply, xi: Floats, omega: Floats, prices: Floats) -> tuple[Equilibrium, Floats]:
        """The markets at these prices, and how far each price is above cost plus zeta-markup; NaN if undefined."""
        with np.errstate(all="ignore"):
            utility = self.repricer.demand(prices)
            supply = self.repricer.supply(supply, prices)
            delta = utility.linear.matrix @ self._coefficients.beta + xi
            if self.repricer.costs_vary:
                utility = self.repricer.costs(utility, prices, self.shares(utility, delta))
            costs = utility.costs.matrix @ self._coefficients.gamma + omega
            if self._model.log_costs:
                costs = np.exp(costs)
            shares, gaps = self._shares_and_gaps(utility, supply, delta, prices - costs)
        state = Equilibrium(prices=prices, shares=shares, delta=delta, costs=costs, utility=utility, supply=supply)
        return state, np.where(np.abs(gaps) < 1e100, gaps, np.nan)

    def _shares_and_gaps(
        self, utility: Utility, supply: Supply | None, delta: Floats, margins: Floats
    ) -> tuple[Floats, Floats]:
        """The shares and, with ``supply``, each margin less its zeta-markup."""
        shares = np.empty(len(delta))
        gaps = np.empty(len(delta))

        def run(number: int) -> None:
            markets, _, rows = self._batches[number]
            ownership = None
            if supply is not None and markets.ownership is not None:
                ownership = markets.ownership._replace(
                    linear_slopes=pad(supply.linear_slopes, rows), random_slopes=pad(supply.random_slopes, rows)
                )
            markets = markets._replace(terms=pad(utility.random.matrix, rows), ownership=ownership)
            padded_shares, padded_gaps = _evaluate_batch(
                markets, self._coefficients, pad(delta, rows), pad(margins, rows), utility.lognormal
            )
            present = rows >= 0
            shares[rows[present]] = np.asarray(padded_shares)[present]
            gaps[rows[present]] = np.asarray(padded_gaps)[present]

        run_each(run, len(self._batches))
        return shares, gaps
