"""Counterfactuals: the fitted markets with edited, added or removed products."""

import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pcdemand.analysis import bertrand, welfare
from pcdemand.analysis.counterfactuals.edits import Changes, PerRow, read_changes, read_setting
from pcdemand.analysis.counterfactuals.one_market import TOTALS, CounterfactualOptions, Scenario
from pcdemand.analysis.fitted_markets import FittedMarket, FittedMarkets, in_threads
from pcdemand.analysis.prediction import fixed_effects
from pcdemand.data.readers.tables import Source
from pcdemand.errors import InputError
from pcdemand.runtime.arrays import Floats


@dataclass(frozen=True, eq=False, repr=False)
class Counterfactual:
    """Outcomes per consumer in the market.

    Each outcome ``x`` has the columns ``x_before``, ``x_lower``, ``x_upper`` and ``x``. The last is missing where the
    two before it differ, which they do where the utility of a product with a zero share matters.
    """

    products: pd.DataFrame  #: shares, prices and profits, in the edited table's row order
    firms: pd.DataFrame  #: profits, by market and firm
    markets: pd.DataFrame
    surplus_unit: str  #: ``"money"`` or ``"utility"``
    warnings: tuple[str, ...]

    def summary(self) -> str:
        """Each of the markets' outcomes, averaged over them."""
        lines = [f"Means over the {len(self.markets):,} markets in the table; surplus is in {self.surplus_unit}.", ""]
        lines += [self._means().to_string(float_format="{:.5g}".format, col_space=12), ""]
        lines += [textwrap.fill(f"Warning: {warning}", 100, subsequent_indent="  ") for warning in self.warnings]
        return "\n".join(lines).rstrip()

    def __repr__(self) -> str:
        return self.summary()

    def _means(self) -> pd.DataFrame:
        means = self.markets.mean(skipna=False)
        sides = ("before", "lower", "upper")
        rows = {name: [means[f"{name}_{side}"] for side in sides] for name in TOTALS if name in means}
        return pd.DataFrame.from_dict(rows, orient="index", columns=["before", "after, least", "after, most"])


def counterfactual(
    fitted: FittedMarkets, products: Source, known_xi: Floats, equilibrium: bool, **settings: PerRow
) -> Counterfactual:
    changes = read_changes(fitted, products, known_xi)
    rows = changes.characteristics.products
    changes = changes._replace(qualities=changes.qualities + fixed_effects(fitted, rows, changes.source < 0))
    policy = _read_policy(fitted, changes, equilibrium, settings)

    def run(m: int) -> tuple[list[pd.DataFrame], bool, float]:
        market = fitted.market(changes.markets[m])
        scenarios = []

        def ends(version: FittedMarket) -> Floats:
            scenarios.append(Scenario(version, changes, m, policy))
            return scenarios[-1].run()

        found = market.over_limits(ends, market.demand.smooth and not equilibrium)
        observed = next(scenario for scenario in scenarios if scenario.market is market)
        tables = _tabulate(observed, changes, found)
        tables[2]["residual"] = max(scenario.residual for scenario in scenarios)
        tables[2]["converged"] = all(scenario.converged for scenario in scenarios)
        liking = market.demand.weights @ (observed.money_values <= 0)
        return tables, any(scenario.uncosted for scenario in scenarios), float(liking)

    tables, uncosted, liking = zip(*in_threads(run, len(changes.markets)), strict=True)
    by_product, by_firm, by_market = (pd.concat(frames) for frames in zip(*tables, strict=True))
    by_product = by_product.iloc[np.argsort(rows.order)].set_axis(rows.table.frame.index.copy())
    by_product = pd.concat([rows.table.frame.filter(["market_ids", "product_ids"]), by_product], axis=1)

    notes = list(changes.notes)
    sizes = np.diff(fitted.problem.products.offsets)
    lost = np.setdiff1d(np.arange(len(sizes)), changes.markets)
    if lost.size and len(changes.markets) > 1 and len(changes.same) < sizes[changes.markets].sum():
        notes.append(
            f"{lost.size:,} fitted markets have no row in the table, so they are left out. If all their products were "
            "withdrawn, they lose their whole surplus."
        )
    if failed := by_market.index[~by_market["converged"]].tolist():
        notes.append(
            f"No prices met the first-order conditions in {len(failed):,} markets, such as {failed[0]!r}, so their "
            "outcomes are missing. There may be no equilibrium, as when products are identical; hold some prices."
        )
    if policy.priced and any(uncosted):
        notes.append(
            f"In {sum(uncosted):,} markets a product of unknown cost may sell, so some profits are missing."
            + (" Its price was held, and its owner taken to earn nothing on it." if equilibrium else "")
            + " Give costs for added products and those with zero shares."
        )
    notes += welfare.doubts(float(np.mean(liking)))
    named = (
        ("prices", "prices" in rows.table),
        ("profits", policy.priced),
        ("taxes", policy.tax.any() or policy.tax_rate.any()),
    )
    absent = [name for name, there in (*named, ("concentration", "firm_ids" in rows.table)) if not there]
    unwanted = [f"{name}{end}" for name in absent for end in ("", "_before", "_lower", "_upper")]
    unwanted += [] if equilibrium else ["residual", "converged"]
    by_product, by_firm, by_market = (
        table.drop(columns=unwanted, errors="ignore") for table in (by_product, by_firm, by_market)
    )
    return Counterfactual(by_product, by_firm, by_market, "money" if policy.money else "utility", tuple(notes))


def _read_policy(
    fitted: FittedMarkets, changes: Changes, equilibrium: bool, settings: dict[str, PerRow]
) -> CounterfactualOptions:
    characteristics = changes.characteristics
    rows = changes.characteristics.products
    priced = characteristics.involves("prices") and characteristics.has_owners and fitted.characteristics.has_owners
    if equilibrium not in (True, False):
        raise InputError(f"equilibrium is {equilibrium!r}. It must be true or false.")
    for name, value in {"equilibrium": equilibrium or None, **settings}.items():
        if value is not None and not priced:
            raise InputError(f"{name} needs a model with prices, and firm_ids in both tables. Add them, or remove it.")
    if settings["hold"] is not None and not equilibrium:
        raise InputError("hold is given, but every price is held already. Set equilibrium=True, or remove it.")
    held, tax, rate = (read_setting(settings[name], fitted, changes, name, 0.0) for name in ("hold", "tax", "tax_rate"))
    rows.table.refuse(
        rows.to_input_order(~np.isin(held, (0, 1))), "hold", "It must be true or false.", rows.to_input_order(held)
    )
    rows.table.refuse(
        rows.to_input_order(rate <= -1), "tax_rate", "It is a fraction, above -1.", rows.to_input_order(rate)
    )
    costs = read_setting(settings["costs"], fitted, changes, "costs", np.nan)
    if equilibrium:
        remedy = "An added product needs a cost for its price to be solved. Give costs, or hold its price."
        rows.table.refuse(
            rows.to_input_order((changes.source < 0) & np.isnan(costs) & (held == 0)),
            "costs",
            remedy,
            rows.to_input_order(costs),
        )
    money = welfare.in_money(fitted.characteristics) and welfare.in_money(characteristics)
    return CounterfactualOptions(equilibrium, held == 1, costs, tax, rate, money, priced)


def _tabulate(scenario: Scenario, changes: Changes, ends: Floats) -> list[pd.DataFrame]:
    """The market's rows of the three tables."""
    market = scenario.market
    before = scenario.market.fitted.characteristics
    n = len(scenario.prices)
    label = market.fitted.problem.market_ids[[market.number]].rename("market_ids")
    table = before.products.table
    prices = before.prices[market.part] if "prices" in table else np.full(len(market.sold), np.nan)
    profits = np.where(market.sold, (prices - scenario.implied) * market.shares, 0.0)
    owners = before.firms[market.part] if "firm_ids" in table else np.full(len(prices), None)
    same = changes.same[scenario.part]
    was = np.where(same >= 0, same - market.part.start, 0)
    kept = same >= 0
    earlier = {"shares": (market.shares, 0.0), "prices": (prices, np.nan), "profits": (profits, 0.0)}
    by_product: dict[str, Floats] = {}
    for k, (name, (values, added)) in enumerate(earlier.items()):
        by_product |= _columns(name, np.where(kept, values[was], added), ends[:, k * n : (k + 1) * n])

    # A firm that is gone, as after a merger, earns nothing.
    names = pd.unique(np.concatenate([scenario.firms, owners])) if len(scenario.firms) else scenario.firms
    later = np.pad(ends[:, 3 * n : -len(TOTALS)], [(0, 0), (0, len(names) - len(scenario.firms))])
    by_firm = _columns("profits", np.array([profits[owners == name].sum() for name in names]), later)

    totals = [market.shares.sum(), scenario.surplus, 0.0, profits.sum(), 0.0]
    totals.append(bertrand.concentration(market.shares, owners) if "firm_ids" in table else np.nan)
    by_market: dict[str, object] = {}
    for k, (name, total) in enumerate(zip(TOTALS, totals, strict=True), -len(TOTALS)):
        by_market |= _columns(name, np.array([total]), ends[:, [k]])
    return [
        pd.DataFrame(by_product),
        pd.DataFrame(by_firm, pd.MultiIndex.from_product([label, list(names)], names=["market_ids", "firm_ids"])),
        pd.DataFrame(by_market, label),
    ]


def _columns(name: str, before: Floats, ends: Floats) -> dict[str, Floats]:
    point = np.where(np.isclose(ends[0], ends[1], rtol=1e-9, atol=1e-13), ends[0], np.nan)
    return {f"{name}_before": before, name: point, f"{name}_lower": ends[0], f"{name}_upper": ends[1]}
