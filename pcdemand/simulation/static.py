"""``pcd.simulate``: data with a known truth.

Choices are counted by plain Monte Carlo in NumPy, which makes them a check on the numba engine. Logit shares are
integrated by the JAX engine, which also finds equilibrium prices.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pcdemand.data.markets import Markets, MarketTable, arrange
from pcdemand.data.readers.tables import Source, read_frame
from pcdemand.errors import InputError, check_count, is_number
from pcdemand.model.distributions import DISTRIBUTIONS
from pcdemand.model.integration import integrate
from pcdemand.model.model import Model
from pcdemand.model.parameters import Coefficients
from pcdemand.model.supply import Supply
from pcdemand.model.utility import Utility
from pcdemand.runtime.arrays import Floats

ZEROS_MODEL = Model("1 + x1 + prices", "1 + x1 + x2 + x3", tastes="triangular", shock="none", instruments="w + x2 + x3")
ZEROS_TRUTH = {
    "beta[1]": 0.0,
    "beta[x1]": 0.5,
    "beta[prices]": -1.0,
    "sigma[1]": 1.5,
    "sigma[x1]": 2.0,
    "sigma[x2]": 2.0,
    "sigma[x3]": 2.0,
}


@dataclass(frozen=True, eq=False)
class Simulation:
    """Simulated data, with the model and parameters that made them."""

    model: Model
    truth: pd.Series
    products: pd.DataFrame  #: with ``shares``, and the true ``delta`` and ``xi``
    agents: pd.DataFrame | None

    @property
    def markets(self) -> Markets:
        return Markets(self.products, self.agents)


def simulate(
    model: Model | None = None,
    truth: Mapping[str, float] | None = None,
    products: Source | None = None,
    agents: Source | None = None,
    *,
    n_markets: int = 200,
    n_products: int = 12,
    n_consumers: int | None = None,
    seed: int = 0,
) -> Simulation:
    """Simulate market shares. With no arguments, the zeros design, in which about 23% of shares are zero.

    Parameters
    ----------
    model
        By default the zeros design's: no shock, and triangular tastes for a constant and three characteristics.
    truth
        A value for every parameter that the model does not fix. With the default model, only those to change.
    products
        A table with ``market_ids``, ``xi`` and the model's columns. By default ``n_markets`` markets of ``n_products``
        with ``x1``, ``x2`` and ``x3`` uniform on [-1, 1], a cost shifter ``w`` and endogenous ``prices``. If the
        model has costs, it needs ``firm_ids`` and ``omega`` too, and prices are found as a Bertrand equilibrium.
    agents
        As for ``Markets``.
    n_consumers
        How many consumers choose in each market: by default 100,000, or with a logit shock and no spreads 2,048
        quasi-random ones. A logit model uses the agents' nodes, if they have any, as given.
    """
    check_count("n_markets", n_markets, 1)
    check_count("n_products", n_products, 1)
    if n_consumers is not None:
        check_count("n_consumers", n_consumers, 1)
    check_count("seed", seed, 0)
    values = dict(ZEROS_TRUTH if model is None else {}) | dict({} if truth is None else truth)
    model = ZEROS_MODEL if model is None else model
    if not isinstance(model, Model):
        raise InputError(f"model is {model!r}. Give a pcd.Model, or leave it out for the zeros design.")
    if model.costs is not None and model.shock != "logit":
        raise InputError(f"Equilibrium prices need shock='logit', and it is {model.shock!r}. Remove costs.")
    for name, value in values.items():
        if not is_number(value):
            raise InputError(f"truth[{name!r}] is {value!r}. It must be a finite number.")
    rng = np.random.default_rng(seed)
    products = _default_products(model, n_markets, n_products, rng) if products is None else products
    if model.costs is not None:  # stand-ins from which to search for the equilibrium
        products = read_frame(products, "products", []).assign(shares=0.001)
        products = products if "prices" in products else products.assign(prices=1.0)
        products = (
            products.assign(quantities=0.001 * products["market_size"]) if "market_size" in products else products
        )
    _, rows, people = arrange(products, agents, None)
    utility = Utility.of(model, rows, people)
    parameters = utility.parameters.fix(values, "truth")
    if parameters.free:
        raise InputError(f"truth has no value for {', '.join(entry.name for entry in parameters.free)}. Add them.")
    coefficients = parameters.at(np.empty(0))
    if (coefficients.rho >= 1).any():
        raise InputError(f"truth puts rho at {coefficients.rho.max():g}. It must be below 1.")

    if model.shock == "logit" and not model.spreads:  # the JAX engine has no spreads
        columns = _integrate(model, rows, utility, coefficients, n_consumers or 2048, rng)
    else:
        columns = _count(rows, utility, coefficients, n_consumers or 100_000, rng)
    frame = rows.table.frame.assign(**{name: rows.to_input_order(column) for name, column in columns.items()})
    if model.costs is not None:
        _check_terms(model, frame, agents, coefficients)
    return Simulation(
        model, pd.Series(parameters.values, parameters.names), frame, people.table.frame if people else None
    )


def _default_products(model: Model, n_markets: int, n_products: int, rng: np.random.Generator) -> pd.DataFrame:
    n = n_markets * n_products
    frame = pd.DataFrame({"market_ids": np.arange(n) // n_products, "product_ids": np.arange(n) % n_products})
    frame[["x1", "x2", "x3"]] = rng.uniform(-1, 1, (n, 3))
    frame["w"], frame["xi"] = rng.random(n), rng.normal(0, 0.3, n)
    frame["prices"] = 1 + frame["w"] + 0.5 * frame["xi"] + rng.normal(0, 0.1, n)
    if model.nests is not None:
        frame["nesting_ids"] = rng.integers(3, size=n)
    if model.costs is not None:
        frame["firm_ids"], frame["omega"] = rng.integers(4, size=n), 0.25 * frame["xi"] + rng.normal(0, 0.1, n)
    return frame


def _integrate(
    model: Model, rows: MarketTable, utility: Utility, coefficients: Coefficients, n: int, rng: np.random.Generator
) -> dict[str, Floats]:
    from pcdemand.engines.logit.equilibrium import Economy  # loads JAX

    supply = None if model.costs is None else Supply.of(model, rows, utility)
    economy = Economy(model, rows, utility, supply, integrate(utility, "sobol", n, rng), coefficients)
    if supply is None:
        delta = utility.linear.matrix @ coefficients.beta + rows.numbers("xi")
        return {"shares": economy.shares(utility, delta), "delta": delta}
    found = economy.equilibrium(supply, rows.numbers("xi"), rows.numbers("omega"), supply.prices)
    columns = {"prices": found.prices, "shares": found.shares, "delta": found.delta, "costs": found.costs}
    return columns | ({"quantities": found.shares * rows.numbers("market_size")} if "market_size" in rows.table else {})


def _check_terms(model: Model, frame: pd.DataFrame, agents: Source | None, coefficients: Coefficients) -> None:
    """A term such as ``center(prices)`` was centred on the stand-ins, so it would not mean the same in a fit."""
    _, rows, people = arrange(frame, agents, None)
    utility = Utility.of(model, rows, people)
    costs = utility.costs.matrix @ coefficients.gamma + rows.numbers("omega")
    again = utility.linear.matrix @ coefficients.beta + rows.numbers("xi"), np.exp(costs) if model.log_costs else costs
    if not np.allclose(again, [rows.numbers("delta"), rows.numbers("costs")]):
        raise InputError("A term depends on other rows' prices or shares, as center(prices) does. Write it without.")


def _count(
    rows: MarketTable, utility: Utility, coefficients: Coefficients, n: int, rng: np.random.Generator
) -> dict[str, Floats]:
    if (utility.agents.weights < 0).any():
        raise InputError("Some agents have negative weights, so consumers cannot be sampled. Use weights of 0 or more.")
    delta = utility.linear.matrix @ coefficients.beta + rows.numbers("xi")
    counts = np.zeros(len(delta))
    batches = np.array_split(np.arange(n), -(-n * int(np.diff(rows.offsets).max()) // 200_000))
    for m, (start, end) in enumerate(zip(rows.offsets[:-1], rows.offsets[1:], strict=True)):
        for batch in filter(len, batches):
            tastes = _draw_tastes(utility, coefficients, m, len(batch), rng)
            utilities = np.pad(tastes @ utility.random.matrix[start:end].T + delta[start:end], [(0, 0), (1, 0)])
            if utility.shock == "logit":
                utilities += rng.gumbel(size=utilities.shape)
            elif utility.shock != "none":
                utilities += DISTRIBUTIONS[utility.shock].quantile(rng.random(utilities.shape))
            counts[start:end] += np.bincount(utilities.argmax(axis=1), minlength=utilities.shape[1])[1:]
    return {"shares": counts / n, "delta": delta}


def _draw_tastes(utility: Utility, coefficients: Coefficients, m: int, n: int, rng: np.random.Generator) -> Floats:
    agents = utility.agents
    who = np.arange(agents.offsets[m], agents.offsets[m + 1])
    who = rng.choice(who, n, p=agents.weights[who] / agents.weights[who].sum()) if len(who) > 1 else who
    nodes = np.empty((n, len(utility.tastes)))
    for k, taste in enumerate(utility.tastes):
        nodes[:, k] = agents.nodes[who, k] if agents.nodes.size else DISTRIBUTIONS[taste].quantile(rng.random(n))
    return coefficients.tastes(utility.tastes, nodes, agents.demographics[who])
