"""The economic questions that any fit answers, as labelled tables."""

import warnings
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pcdemand.analysis import bertrand, prediction, substitution, welfare
from pcdemand.analysis.counterfactuals import run as counterfactual
from pcdemand.analysis.counterfactuals.edits import PerRow
from pcdemand.analysis.counterfactuals.run import Counterfactual
from pcdemand.analysis.fitted_markets import FittedMarket, FittedMarkets, Population
from pcdemand.data.markets import MarketData, Markets, arrange
from pcdemand.data.readers.tables import Source
from pcdemand.errors import FitWarning, InputError
from pcdemand.estimators.estimate import Estimate
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Floats

ZERO = "have a zero share, which neither responds to a small change nor reveals a cost"
TIED = "are identical to a rival in every term with a continuous taste, or too thin to resolve, so demand jumps"


@dataclass(frozen=True, eq=False, repr=False)
class PostEstimation:
    """Quantities are per consumer in the market. A missing value comes with a warning that says why."""

    _problem: Problem
    _estimate: Estimate

    def elasticities(self, market: Hashable, variable: str = "prices") -> pd.DataFrame:
        """Row j, column k is the elasticity of share j in product k's variable."""
        return self._square(market, lambda own: substitution.elasticities(own, variable))

    def own_elasticities(self, variable: str = "prices") -> pd.Series:
        """In the input's row order."""
        return self._by_row("own_elasticities", lambda own: np.diag(substitution.elasticities(own, variable)))

    def aggregate_elasticities(self, variable: str = "prices") -> pd.Series:
        """By market: of the inside share, when the variable rises in proportion for every product."""
        return self._by_market("aggregate_elasticities", lambda own: substitution.aggregate_elasticity(own, variable))

    def diversion(self, market: Hashable, variable: str = "prices") -> pd.DataFrame:
        """Row j, column k is the part of j's marginal loss that goes to k. The diagonal is the outside option's."""
        return self._square(market, lambda own: substitution.diversion(own, variable))

    def diversion_on_removal(self, market: Hashable) -> pd.DataFrame:
        """The ``lower`` and ``upper`` part of a withdrawn product's buyers that go to each other option."""
        own = self._markets().market(self._fitted.number(market))
        order = np.argsort(self._problem.products.order[own.part])
        labels = self._fitted.characteristics.labels(own.part)[order].tolist()
        sold = own.sold[order]
        pairs = [(j, "outside" if j is k else k) for j, kept in zip(labels, sold, strict=True) if kept for k in labels]
        lower, upper = (end[np.ix_(order, order)][sold].ravel() for end in substitution.diversion_on_removal(own))
        return pd.DataFrame({"lower": lower, "upper": upper}, pd.MultiIndex.from_tuples(pairs, names=["removed", "to"]))

    def costs(self) -> pd.Series:
        """The marginal costs at which the observed prices are a Bertrand equilibrium."""
        costs = self._by_row("costs", bertrand.costs)
        if negative := (costs < 0).sum():
            _warn(f"{negative:,} of {len(costs):,} implied marginal costs are negative: demand is too inelastic.")
        return costs

    def markups(self) -> pd.Series:
        """Price less cost, over price."""
        return self._by_row(
            "markups", lambda own: 1 - bertrand.costs(own) / own.fitted.characteristics.prices[own.part]
        )

    def profits(self) -> pd.Series:
        """Price less cost, times share."""

        def profits(own: FittedMarket) -> Floats:
            return np.where(
                own.sold, (own.fitted.characteristics.prices[own.part] - bertrand.costs(own)) * own.shares, 0.0
            )

        return self._by_row("profits", profits)

    def concentration(self) -> pd.Series:
        """By market: the Herfindahl-Hirschman index of firms' parts of the inside share, from 0 to 10,000."""
        characteristics = self._fitted.characteristics
        shares = self._problem.shares
        parts = map(characteristics.part, range(self._problem.n_markets))
        return pd.Series(
            [bertrand.concentration(shares[p], characteristics.firms[p]) for p in parts],
            self._ids,
            name="concentration",
        )

    def passthrough(self, market: Hashable) -> pd.DataFrame:
        """Row j, column k is the derivative of equilibrium price j in marginal cost k."""
        return self._square(market, bertrand.passthrough)

    def surplus(self) -> pd.Series:
        """By market: consumer surplus over having only the outside option. The series' name gives the unit."""
        characteristics = self._fitted.characteristics
        liking = []
        money = welfare.in_money(characteristics)

        def surplus(own: FittedMarket) -> float:
            values = welfare.money_values(characteristics, own.part, own.demand, money)
            liking.append(own.demand.weights @ (values <= 0))
            return welfare.surplus(own.demand, own.offer, values)

        result = self._by_market(f"surplus in {'money' if money else 'utility'}", surplus)
        _warn(*welfare.doubts(float(np.mean(liking))))
        return result

    def counterfactual(
        self,
        products: Source,
        *,
        equilibrium: bool = False,
        costs: PerRow = None,
        hold: PerRow = None,
        tax: PerRow = None,
        tax_rate: PerRow = None,
    ) -> Counterfactual:
        """Shares, surplus and profits, before and after a change to the products of some fitted markets.

        Parameters
        ----------
        products
            The table with changed prices, characteristics or owners, or with added or removed rows.
        equilibrium
            Solve for Bertrand prices, starting from the table's.
        costs, hold, tax, tax_rate
            Each is a number, a column's name, or a value for each row: marginal costs in place of the implied ones;
            which prices stay as they are; a tax on each unit; and a tax as a fraction of the price before it. Prices
            are what consumers pay.
        """
        settings = {"costs": costs, "hold": hold, "tax": tax, "tax_rate": tax_rate}
        result = counterfactual.counterfactual(self._markets(), products, self._known_xi, equilibrium, **settings)
        _warn(*result.warnings)
        return result

    def predict(self, products: Source | Markets, agents: Source | None = None) -> pd.Series:
        """Shares in other markets, with ``xi`` at zero. Tables use the fit's column names, and need no shares."""
        if isinstance(products, Markets):
            data = MarketData.of(products)
            return prediction.predict(self._markets(), data.products, data.agents)
        columns: Mapping[str, str] = self._problem.products.table.given_names
        unneeded = ("shares", "quantities", "market_size", "share_limit", "firm_ids", "clustering_ids")
        _, rows, people = arrange(products, agents, {key: name for key, name in columns.items() if key not in unneeded})
        return prediction.predict(self._markets(), rows, people)

    @cached_property
    def _fitted(self) -> FittedMarkets:
        """GMM's own consumers and utilities. For any other estimator, shares are inverted again with more draws."""
        problem = self._problem
        estimate = self._estimate
        if estimate.dynamic:
            raise InputError(
                "This fit is by DynamicMLE, and elasticities, costs, surplus, predictions and comparisons are computed "
                "for static demand only. Use its params, auxiliary and products, or fit a static model."
            )
        if estimate.weighted is None:
            utility = problem.utility if estimate.sample is None else problem.utility.normalised()
            return FittedMarkets(problem, estimate.theta, Population(utility))
        from pcdemand.estimators.gmm.estimator import draw_consumers

        population = Population(problem.utility, consumers=draw_consumers(estimate.weighted.setup))
        return FittedMarkets(problem, estimate.theta, population, estimate.columns["delta"])

    @cached_property
    def _known_xi(self) -> Floats:
        return self._estimate.columns["xi"]

    @property
    def _ids(self) -> pd.Index:
        return self._problem.market_ids.rename("market_ids")

    def _markets(self) -> FittedMarkets:
        if not self._estimate.converged:
            _warn("This fit did not converge, so nothing computed from it can be trusted.")
        return self._fitted

    def _square(self, market: Hashable, compute: Callable[[FittedMarket], Floats]) -> pd.DataFrame:
        own = self._markets().market(self._fitted.number(market))
        matrix = compute(own)
        order = np.argsort(self._problem.products.order[own.part])
        labels = self._fitted.characteristics.labels(own.part)[order]
        table = pd.DataFrame(matrix[np.ix_(order, order)], labels, labels)
        table.attrs["missing"] = self._explain(np.diag(matrix), own.shares)
        return table

    def _by_row(self, name: str, compute: Callable[[FittedMarket], Floats]) -> pd.Series:
        values = np.concatenate(self._markets().each(compute))
        series = self._fitted.characteristics.series(values, name)
        series.attrs["missing"] = self._explain(values, self._problem.shares)
        return series

    def _by_market(self, name: str, compute: Callable[[FittedMarket], float]) -> pd.Series:
        series = pd.Series(self._markets().each(compute), self._ids, name=name)
        self._note_limits()
        if missing := series.isna().sum():
            _warn(f"{missing:,} markets are missing: nothing sells there, or some products {TIED}.")
        return series

    def _note_limits(self) -> None:
        if self._problem.share_limits.any():
            _warn("Zeros with a share_limit are taken here to be exactly zero. A counterfactual allows for the limits.")

    def _explain(self, values: Floats, shares: Floats) -> str:
        """Warn of missing values and of thin shares, and return the reason for the former."""
        missing = np.isnan(values)
        zero = shares == 0
        counts = (missing & zero).sum(), (missing & ~zero).sum()
        reasons = [f"{n:,} products {why}." for n, why in zip(counts, (ZERO, TIED), strict=True) if n]
        reason = " ".join(["Some values are missing.", *reasons]) if reasons else ""
        _warn(*filter(None, [reason]))
        self._note_limits()
        draws = self._fitted.population.draws
        if self._problem.model.shock != "logit" and (thin := np.count_nonzero(~zero & (shares * draws < 1))):
            _warn(f"{thin:,} shares are thinner than one of {draws:,} consumers, so their values are imprecise.")
        return reason


def _warn(*messages: str) -> None:
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=4)
