"""``pcd.treat_zeros``: the ways in which data are altered so that a logit model can be inverted."""

import numpy as np
import pandas as pd

from pcdemand.data.dirichlet import Counts, check_consumers
from pcdemand.data.markets import MarketData, Markets, with_treatment
from pcdemand.errors import InputError, check_choice, is_number
from pcdemand.runtime.arrays import Floats

#: Each method, and the argument that it reads.
METHODS = {"drop": None, "constant": "constant", "laplace": "n_consumers", "empirical_bayes": "n_consumers"}


def treat_zeros(
    markets: Markets, method: str, *, constant: float | None = None, n_consumers: float | None = None
) -> Markets:
    """The same markets with no zero shares. Every method biases the estimates, and a fit's summary names it.

    Parameters
    ----------
    method
        ``"drop"`` removes the rows. ``"constant"`` adds to every product's share. ``"laplace"`` adds one consumer to
        every option, and ``"empirical_bayes"`` as many as a Dirichlet prior fitted to the counts is worth.
    constant
        The share to add. By default, half the smallest positive one.
    n_consumers
        The number of consumers behind each market's shares. By default, its ``market_size``.
    """
    if not isinstance(markets, Markets):
        raise InputError(f"markets is of type {type(markets).__name__}. It must be a pcd.Markets.")
    check_choice("method", method, METHODS)
    for name, value in (("constant", constant), ("n_consumers", n_consumers)):
        if value is not None and name != METHODS[method]:
            raise InputError(f"{name} is {value!r}, but the method {method!r} does not use it. Leave it out.")
    check_consumers(n_consumers)
    if MarketData.of(markets).treatment:
        raise InputError(
            f"These markets are already treated: {MarketData.of(markets).treatment}. Start from the original ones."
        )
    if not MarketData.of(markets).shares.any():
        raise InputError("Every share is zero, so there is nothing to treat them by. Check the shares column.")

    if method == "drop":
        products, agents = _without_zeros(markets)
        words = "dropped"
    else:
        shares, words = _shifted(markets, constant) if method == "constant" else _smoothed(markets, method, n_consumers)
        products = _with_shares(markets, shares)
        agents = markets.agents
    treated = Markets(products, agents, MarketData.of(markets).columns)
    zeros = MarketData.of(markets).shares == 0
    return with_treatment(treated, f"{zeros.sum():,} zero shares ({zeros.mean():.1%}) {words}")


def _without_zeros(markets: Markets) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """A market that loses all its products loses its agents too."""
    products = MarketData.of(markets).products
    agents = MarketData.of(markets).agents
    positive = MarketData.of(markets).shares > 0
    for name in products.table.numbered("ownership")[:1] if not positive.all() else []:
        raise InputError(
            f"Columns such as {name!r} refer to each market's rows by position, which dropping rows would shift. Use "
            "firm_ids, or another method."
        )
    kept = markets.products[products.to_input_order(positive)]
    alive = products.totals(MarketData.of(markets).shares) > 0
    return kept, None if agents is None else agents.table.frame[agents.to_input_order(alive[agents.market])]


def _shifted(markets: Markets, constant: float | None) -> tuple[Floats, str]:
    shares = MarketData.of(markets).shares
    constant = shares[shares > 0].min() / 2 if constant is None else constant
    if not is_number(constant) or constant <= 0:
        raise InputError(f"constant is {constant!r}. It must be a small positive share, such as 1e-6.")
    totals = MarketData.of(markets).products.totals(shares + constant)
    for m in np.flatnonzero(totals > 1 - 1e-12)[:1]:
        raise InputError(
            f"With a constant of {constant:g}, shares in market {markets.ids.tolist()[m]!r} sum to {totals[m]:.6g}. "
            "It is a share, not a count: pass a smaller constant."
        )
    return shares + constant, f"filled by adding {constant:.3g} to every share"


def _smoothed(markets: Markets, method: str, n_consumers: float | None) -> tuple[Floats, str]:
    counts = Counts(
        MarketData.of(markets).products, MarketData.of(markets).shares, n_consumers, f"the method {method!r}"
    )
    if method == "laplace":
        return counts.posterior(1, 1), "filled by Laplace's rule"
    each, outside = counts.fit_prior()
    return counts.posterior(each, outside), f"filled by empirical Bayes (prior {each:.3g} each, {outside:.3g} outside)"


def _with_shares(markets: Markets, shares: Floats) -> pd.DataFrame:
    """The products with new shares under each of their names, and new quantities if those said the same thing."""
    products = MarketData.of(markets).products
    frame = markets.products
    table = products.table
    columns = {"shares": shares}
    if "quantities" in table and "market_size" in table:
        sizes = products.numbers("market_size")
        given = pd.to_numeric(frame["quantities"], errors="coerce").to_numpy(float, na_value=np.nan)[products.order]
        if np.allclose(given, MarketData.of(markets).shares * sizes, rtol=1e-6, atol=0):
            columns["quantities"] = shares * sizes
    for standard, values in columns.items():
        for name in table.aliases(standard) if standard in table else ():
            frame[name] = products.to_input_order(values)
    return frame
