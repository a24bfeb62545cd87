"""One market of a counterfactual."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pcdemand.analysis import bertrand, welfare
from pcdemand.analysis.censored_ranges import range_over_censored
from pcdemand.analysis.counterfactuals.edits import Changes
from pcdemand.analysis.counterfactuals.equilibrium import DemandAtPrices, EquilibriumPrices, find_prices
from pcdemand.analysis.fitted_markets import FittedMarket
from pcdemand.engines.protocol import ChoiceSet
from pcdemand.model.repricing import market_sizes
from pcdemand.runtime.arrays import Flags, Floats

#: The market's outcomes, which follow the products' shares, prices and profits, and the firms' profits.
TOTALS = ("inside_share", "surplus", "surplus_change", "profits", "taxes", "concentration")


class CounterfactualOptions(NamedTuple):
    """Arrays are by arranged row of the edited table."""

    equilibrium: bool
    held: Flags
    costs: Floats  #: NaN for those that the fit implies
    tax: Floats
    tax_rate: Floats
    money: bool  #: whether surplus is in money
    priced: bool  #: whether there are prices and owners, and so costs and profits


class Scenario:
    def __init__(self, market: FittedMarket, changes: Changes, m: int, policy: CounterfactualOptions) -> None:
        self.market = market
        self.characteristics = changes.characteristics
        self.part = changes.characteristics.part(m)
        self.policy = policy
        part = self.part
        before = market.fitted.characteristics
        n = self.part.stop - self.part.start
        same = changes.same[part]
        source = changes.source[part]
        inherits = source >= 0
        self.source = np.where(source >= 0, source - market.part.start, 0)
        self.censored = inherits & ~market.sold[self.source]
        delta = market.delta_upper_bounds if self.censored.any() else market.offer.delta
        # Adding the change, and not the whole, leaves an unedited product's utility exactly as it was.
        change = self.characteristics.linear.design.matrix[part] - before.linear.design.matrix[source]
        inherited = delta[self.source] + change @ market.fitted.coefficients.beta
        slots = np.where(same >= 0, same - market.part.start, len(market.sold) + np.cumsum(same < 0))
        offer = self.characteristics.offer(part, changes.qualities[part], slots)
        self.offer = offer._replace(
            delta=np.where(inherits, inherited, offer.delta), tie_weights=market.shares[self.source] * inherits
        )
        self.prices = (
            self.characteristics.prices[part] if "prices" in self.characteristics.products.table else np.full(n, np.nan)
        )
        self.money_values = welfare.money_values(self.characteristics, part, market.demand, policy.money)
        self.surplus = welfare.surplus(market.demand, market.offer, self.money_values)
        self.implied = bertrand.costs(market) if policy.priced else np.full(len(market.sold), np.nan)
        self.costs = np.where(inherits, self.implied[self.source], np.nan)
        self._given = policy.costs[part]
        self.free = ~policy.held[part] & (np.isfinite(self.costs) | np.isfinite(self._given))
        self.firm_codes = np.zeros(n, np.intp)
        self.firms = np.empty(0, object)
        if "firm_ids" in self.characteristics.products.table:
            self.firm_codes, self.firms = pd.factorize(self.characteristics.firms[part])
        self.residual, self.converged, self.uncosted, self._start = 0.0, True, False, self.prices

    def run(self) -> Floats:
        """The least and greatest of each outcome, over the censored utilities that could matter."""
        offer = self.offer
        known = ~self.censored
        if self.policy.equilibrium:
            self._start = self._solve(offer._replace(delta=np.where(known, offer.delta, -np.inf))).prices
            offer = self.characteristics.reprice(self.part, offer, self._start)[0]
        room = np.zeros(len(known))  # how far each utility can fall before its product stops selling
        possible = self.censored & np.isfinite(offer.delta)
        if possible.any():
            room[possible] = offer.delta[possible] - self.market.demand.entry_thresholds(
                offer.select(known), offer.select(possible)
            )
        scale = float(
            np.abs(self.offer.delta[known]).max(initial=0)
            + self.market.demand.expected_utilities(offer.select(known)).std()
        )
        room = np.where(np.isinf(room) | (possible & self.free & self.policy.equilibrium), np.inf, room)
        active = room > 1e-9 * scale
        # Copies of one censored product share its unknown utility.
        sources, group = np.unique(self.source[active], return_inverse=True)
        spans = np.array([room[active][group == g].max() for g in range(len(sources))])

        def outcomes(levels: Floats) -> Floats:
            with np.errstate(divide="ignore", invalid="ignore"):
                falls = np.where(
                    np.isinf(spans),
                    -np.log(levels) * (1 if self.market.demand.smooth else scale / 4),
                    (1 - levels) * spans,
                )
            shifts = np.where(known, 0.0, np.inf)
            shifts[active] = np.where(levels > 0, falls, np.inf)[group]
            return self.outcomes(self.offer._replace(delta=self.offer.delta - shifts))

        return range_over_censored(outcomes, len(sources), self.market.demand.smooth or not self.policy.equilibrium)

    def outcomes(self, offer: ChoiceSet) -> Floats:
        """For an offer at the table's prices, in which minus infinity marks a product that is absent."""
        prices = self.prices
        present = np.isfinite(offer.delta)
        converged = True
        if self.policy.equilibrium:
            prices, residual, converged = self._solve(offer)
            self.residual, self.converged = max(self.residual, residual), self.converged and converged
            offer = self.characteristics.reprice(self.part, offer, prices)[0]
        shares = np.zeros(len(prices))
        shares[present] = self.market.demand.shares(offer.select(present))
        kept = prices / (1 + self.policy.tax_rate[self.part]) - self.policy.tax[self.part]
        profits = np.where(shares > 0, (kept - self._costs(prices, shares)) * shares, 0.0)
        self.uncosted |= bool(np.isnan(profits).any())
        surplus = welfare.surplus(self.market.demand, offer, self.money_values)
        totals = (
            shares.sum(),
            surplus,
            surplus - self.surplus,
            profits.sum(),
            (prices - kept) @ shares,
            bertrand.concentration(shares, self.firm_codes),
        )
        found = np.concatenate(
            [shares, prices, profits, np.bincount(self.firm_codes, profits)[: len(self.firms)], totals]
        )
        return found if converged else found * np.nan

    def _solve(self, offer: ChoiceSet) -> EquilibriumPrices:
        present = np.isfinite(offer.delta)
        gross = 1 + self.policy.tax_rate[self.part]
        n = len(offer.delta)

        def evaluate(prices: Floats) -> DemandAtPrices:
            moved, slopes = self.characteristics.reprice(self.part, offer, prices)
            shares = np.zeros(n)
            derivatives = np.zeros((n, n))
            if not np.isfinite(moved.delta[present].sum() + moved.terms.sum()):
                return DemandAtPrices(shares * np.nan, derivatives, prices)
            shares[present], derivatives[np.ix_(present, present)] = self.market.demand.shares_and_jacobian(
                moved.select(present), slopes.select(present)
            )
            return DemandAtPrices(
                shares, derivatives, (self._costs(prices, shares) + self.policy.tax[self.part]) * gross
            )

        weights = self.characteristics.ownership(self.part) * gross[:, None] / gross
        start = np.where(present, self._start, self.prices)
        return find_prices(evaluate, start, self.free & present, weights, self.market.demand.smooth)

    def _costs(self, prices: Floats, shares: Floats) -> Floats:
        """The user's; or the implied ones, moved by whatever changed in the model's cost terms."""
        costs = self.costs
        fitted = self.market.fitted
        if fitted.problem.model.costs is not None:
            terms = self.characteristics.cost_terms
            columns = {"prices": prices, "shares": shares}
            if terms.involves("quantities"):
                columns["quantities"] = shares * market_sizes(fitted.problem.products)[self.market.part.start]
            old = fitted.problem.utility.costs.matrix[self.market.part][self.source]
            change = (terms.at(self.part, **columns).matrix - old) @ fitted.coefficients.gamma
            costs = costs * np.exp(change) if fitted.problem.model.log_costs else costs + change
        return np.where(np.isnan(self._given), costs, self._given)
