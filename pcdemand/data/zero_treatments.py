"""``pcd.treat_zeros``: the ways in which data are altered so that a logit model can be inverted."""

import numpy as np
import pandas as pd

from pcdemand.data.dirichlet import Counts, check_consumers
from pcdemand.data.markets import MOST_INSIDE_SHARE, MarketData, Markets, with_treatment
from pcdemand.data.readers.numbers import to_floats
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
    markets
        Markets that have not been treated yet.
    method
        ``"drop"`` removes the rows. ``"constant"`` adds to every product's share. ``"laplace"`` adds one consumer to
        every option, and ``"empirical_bayes"`` as many as a Dirichlet prior fitted to the counts is worth.
    constant
        The share to add. By default, half the smallest positive one.
    n_consumers
        The number of consumers behind each market's shares. By default, its ``market_size``.

    Returns
    -------
    Markets
        New markets, which remember the treatment.

    Examples
    --------
    >>> markets = pcd.Markets({"market_ids": 0, "quantities": [0, 3], "market_size": 7})
    >>> pcd.treat_zeros(markets, "laplace").products["quantities"].div(7).round(2).tolist()
    [0.1, 0.4]
    """
    if not isinstance(markets, Markets):
        raise InputError(f"markets is of type {type(markets).__name__}. It must be a pcd.Markets.")
    check_choice("method", method, METHODS)
    for name, value in (("constant", constant), ("n_consumers", n_consumers)):
        if value is not None and name != METHODS[method]:
            raise InputError(f"{name} is {value!r}, but the method {method!r} does not use it. Leave it out.")
    check_consumers(n_consumers)
    data = MarketData.of(markets)
    if data.treatment:
        raise InputError(f"These markets are already treated: {data.treatment}. Start from the original ones.")
    if not data.shares.any():
        raise InputError("Every share is zero, so there is nothing to treat them by. Check the shares column.")

    if method == "drop":
        products, agents = _without_zeros(data)
        words = "dropped"
    else:
        shares, words = _shifted(data, constant) if method == "constant" else _smoothed(data, method, n_consumers)
        products = _with_shares(data, shares)
        agents = markets.agents
    zeros = data.shares == 0
    treatment = f"{zeros.sum():,} zero shares ({zeros.mean():.1%}) {words}"
    return with_treatment(Markets(products, agents, data.columns), treatment)


def _without_zeros(data: MarketData) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """The products and the agents. A market that loses all its products loses its agents too."""
    products = data.products
    positive = data.shares > 0
    if not positive.all() and (ownership := products.table.numbered("ownership")):
        raise InputError(
            f"Columns such as {ownership[0]!r} refer to each market's rows by position, which dropping rows would "
            "shift. Use firm_ids, or another method."
        )
    kept = products.table.frame[products.to_input_order(positive)]
    if data.agents is None:
        return kept, None
    has_sales = products.totals(data.shares) > 0
    return kept, data.agents.table.frame[data.agents.to_input_order(has_sales[data.agents.market])]


def _shifted(data: MarketData, constant: float | None) -> tuple[Floats, str]:
    """The shares plus a constant, and that treatment in words."""
    shares = data.shares
    if constant is None:
        constant = shares[shares > 0].min() / 2
    if not is_number(constant) or constant <= 0:
        raise InputError(f"constant is {constant!r}. It must be a small positive share, such as 1e-6.")
    totals = data.products.totals(shares + constant)
    if (is_full := totals > MOST_INSIDE_SHARE).any():
        m = int(is_full.argmax())
        raise InputError(
            f"With a constant of {constant:g}, shares in market {data.ids.tolist()[m]!r} sum to {totals[m]:.6g}. "
            "It is a share, not a count: pass a smaller constant."
        )
    return shares + constant, f"filled by adding {constant:.3g} to every share"


def _smoothed(data: MarketData, method: str, n_consumers: float | None) -> tuple[Floats, str]:
    """The shares' posterior means under a Dirichlet prior, and that treatment in words."""
    counts = Counts(data.products, data.shares, n_consumers, f"the method {method!r}")
    if method == "laplace":
        return counts.posterior(1, 1), "filled by Laplace's rule"
    each, outside = counts.fit_prior()
    return counts.posterior(each, outside), f"filled by empirical Bayes (prior {each:.3g} each, {outside:.3g} outside)"


def _with_shares(data: MarketData, shares: Floats) -> pd.DataFrame:
    """The products with new shares under each of their names, and new quantities if those said the same thing."""
    products = data.products
    table = products.table
    frame = table.frame.copy()
    columns = {}
    if "shares" in table:
        columns["shares"] = shares
    if "quantities" in table and "market_size" in table:
        sizes = products.numbers("market_size")
        given = to_floats(frame["quantities"])[products.order]
        if np.allclose(given, data.shares * sizes, rtol=1e-6, atol=0):
            columns["quantities"] = shares * sizes
    for standard, values in columns.items():
        for name in table.aliases(standard):
            frame[name] = products.to_input_order(values)
    return frame
