"""Shares as counts of consumers, and their posterior means under a Dirichlet prior."""

import numpy as np
from scipy import optimize, special

from pcdemand.data.markets import MarketTable
from pcdemand.errors import InputError, is_number
from pcdemand.runtime.arrays import Floats

HEAVIEST_PRIOR = 100  # times the largest market's consumers; beyond it the data no longer move the shares


def check_consumers(n_consumers: object) -> None:
    """Refuse an ``n_consumers`` that is neither None nor a number of at least 1."""
    if n_consumers is not None and not (is_number(n_consumers) and n_consumers >= 1):  # type: ignore[operator]
        raise InputError(
            f"n_consumers is {n_consumers!r}. Give one number, 1 or more; if markets differ, use a market_size column."
        )


class Counts:
    """How many consumers chose each option: ``n_consumers`` in every market, or else its ``market_size``.

    ``user`` names the method that needs the counts, for messages.
    """

    def __init__(self, products: MarketTable, shares: Floats, n_consumers: float | None, user: str) -> None:
        table = products.table
        if n_consumers is not None:
            sizes = np.full(len(shares), float(n_consumers))
        elif "market_size" in table:
            sizes = products.numbers("market_size")
            table.refuse(
                products.to_input_order((shares > 0) & (shares * sizes < 0.5)),
                "market_size",
                f"That row's share is then under half a consumer, and {user} needs a count of consumers. Give the "
                "size in consumers, or pass n_consumers.",
            )
        else:
            raise InputError(
                f"The products have no market_size, and {user} needs the number of consumers behind the shares. Add "
                "that column, or pass n_consumers."
            )
        self.market = products.market
        self.n_products = np.diff(products.offsets)
        self.total = sizes[products.offsets[:-1]]
        self.inside = shares * sizes
        self.outside = self.total * (1 - products.totals(shares))

    def posterior(self, each: float, outside: float) -> Floats:
        """Mean shares under a prior worth ``each`` consumers for every product, and ``outside`` for that option."""
        return (self.inside + each) / (self.total + each * self.n_products + outside)[self.market]

    def fit_prior(self) -> tuple[float, float]:
        """The arguments of ``posterior`` that maximise the Dirichlet-multinomial likelihood of all markets."""
        chosen = self.inside[self.inside > 0]

        def loss(logs: Floats) -> float:
            """Minus the log likelihood, up to a constant. An option that nobody chose adds nothing."""
            each, outside = np.exp(logs)
            of_options = special.betaln(each, chosen).sum() + special.betaln(outside, self.outside).sum()
            of_markets = special.betaln(each * self.n_products + outside, self.total).sum()
            return of_options - of_markets

        heaviest = HEAVIEST_PRIOR * self.total.max()
        start = np.log([0.5, 0.5 * self.outside.mean() / self.inside.mean()])
        highest = np.log(100 * heaviest)
        bounds = [(-30.0, highest)] * 2
        start = np.minimum(start, highest - 2)
        # The loss carries a large constant, so only the simplex's size can say when to stop.
        options = {"xatol": 1e-7, "fatol": np.inf, "initial_simplex": start + np.eye(3, 2), "maxiter": 2_000}
        found = optimize.minimize(loss, start, method="Nelder-Mead", bounds=bounds, options=options)  # type: ignore[call-overload]
        each, outside = np.exp(found.x)
        if not found.success or each * self.n_products.mean() + outside > heaviest:
            raise InputError(
                f"No prior fits the counts: the search reached {each:.3g} consumers a product, as it does when they "
                "vary no more than if all products were alike. Check the number of consumers, or use 'laplace'."
            )
        return float(each), float(outside)
