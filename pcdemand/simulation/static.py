"""``pcd.simulate``: data with a known truth.

Choices are counted by plain Monte Carlo in NumPy, which makes them a check on the numba engine. Logit shares are
integrated by the JAX engine, which also finds equilibrium prices.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pcdemand.data.markets import Markets, MarketTable, arrange
from pcdemand.data.readers.tables import Source, read_frame
from pcdemand.errors import InputError, check_count, is_number
from pcdemand.model.distributions import DISTRIBUTIONS
from pcdemand.model.integration import drawn_terms, integrate
from pcdemand.model.model import Model
from pcdemand.model.parameters import Coefficients
from pcdemand.model.supply import Supply
from pcdemand.model.utility import Utility
from pcdemand.runtime import size_limits
from pcdemand.runtime.arrays import Floats

COUNTED_CONSUMERS = 100_000  # in a market, by default
INTEGRATED_CONSUMERS = 2048
MOST_CONSUMERS = 100_000_000  # in a market
MOST_UTILITIES = 10**12  # consumers times rows, which would take most of a day
BATCH_UTILITIES = 200_000  # that are held at once
STAND_IN_SHARE = 0.001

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
    """Simulated data, with the model and parameters that made them.

    Attributes
    ----------
    model
        The model that was simulated.
    truth
        Every parameter's value, by name.
    products
        With ``shares``, and the true ``delta`` and ``xi``.
    agents
        As they were given, or None.
    markets
        The two tables as ``Markets``, ready to fit.

    Examples
    --------
    >>> simulation = pcd.simulate(n_markets=2, n_products=3, n_consumers=100)
    >>> float(simulation.truth["beta[prices]"])
    -1.0
    >>> len(simulation.markets.ids)
    2
    """

    model: Model
    truth: pd.Series
    products: pd.DataFrame
    agents: pd.DataFrame | None

    @property
    def markets(self) -> Markets:
        """The data, ready to fit."""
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
    n_markets, n_products
        The size of the default ``products``.
    n_consumers
        How many consumers choose in each market: by default 100,000, or with a logit shock and no spreads 2,048
        quasi-random ones. A logit model uses the agents' nodes, if they have any, as given.
    seed
        For the default products and the consumers.

    Returns
    -------
    Simulation
        The data, with the model and the truth.

    Examples
    --------
    >>> model = pcd.Model("1 + x1 + prices", shock="uniform", instruments="w")
    >>> truth = {"beta[1]": 0, "beta[x1]": 1, "beta[prices]": -1}
    >>> simulation = pcd.simulate(model, truth, n_markets=5, n_products=4, n_consumers=1000)
    >>> simulation.products.shape
    (20, 10)
    >>> bool((simulation.products["shares"] == 0).any())
    True
    """
    check_count("n_markets", n_markets, 1)
    check_count("n_products", n_products, 1)
    if n_consumers is not None:
        check_count("n_consumers", n_consumers, 1)
    check_count("seed", seed, 0)
    values = {} if truth is None else dict(truth)
    if model is None:
        model = ZEROS_MODEL
        values = ZEROS_TRUTH | values
    _check_model_and_truth(model, values)
    is_integrated = model.shock == "logit" and not model.spreads  # the JAX engine has no spreads
    n_consumers = int(n_consumers or (INTEGRATED_CONSUMERS if is_integrated else COUNTED_CONSUMERS))

    rng = np.random.default_rng(seed)
    if products is None:
        _check_table_size(int(n_markets), int(n_products))
        _check_work(int(n_markets) * int(n_products), n_consumers)
        products = _default_products(model, n_markets, n_products, rng)
    if model.costs is not None:
        products = _with_stand_ins(read_frame(products, "products", []))
    _, rows, agent_rows = arrange(products, agents, None)
    _check_work(len(rows), n_consumers)
    utility = Utility.of(model, rows, agent_rows)
    parameters = utility.parameters.fix(values, "truth")
    if parameters.free:
        raise InputError(f"truth has no value for {', '.join(entry.name for entry in parameters.free)}. Add them.")
    coefficients = parameters.at(np.empty(0))
    if (coefficients.rho >= 1).any():
        raise InputError(f"truth puts rho at {coefficients.rho.max():g}. It must be below 1.")

    if is_integrated:
        columns = _integrate(model, rows, utility, coefficients, n_consumers, rng)
    else:
        columns = _count(rows, utility, coefficients, n_consumers, rng)
    frame = rows.table.frame.assign(**{name: rows.to_input_order(column) for name, column in columns.items()})
    if model.costs is not None:
        _check_terms(model, frame, agents, coefficients)
    return Simulation(
        model=model,
        truth=pd.Series(parameters.values, parameters.names),
        products=frame,
        agents=None if agent_rows is None else agent_rows.table.frame,
    )


def _check_model_and_truth(model: Model, truth: Mapping[str, float]) -> None:
    if not isinstance(model, Model):
        raise InputError(f"model is {model!r}. Give a pcd.Model, or leave it out for the zeros design.")
    if model.costs is not None and model.shock != "logit":
        raise InputError(f"Equilibrium prices need shock='logit', and it is {model.shock!r}. Remove costs.")
    for name, value in truth.items():
        if not is_number(value):
            raise InputError(f"truth[{name!r}] is {value!r}. It must be a finite number.")


def _check_table_size(n_markets: int, n_products: int) -> None:
    n_rows = n_markets * n_products
    fact = f"{n_markets:,} markets of {n_products:,} products make {n_rows:,} rows"
    remedy = "Lower n_markets or n_products."
    size_limits.check_setting("n_products", n_products, size_limits.MOST_PRODUCTS)
    size_limits.check_limit(n_rows, size_limits.MOST_ROWS, fact, remedy)
    size_limits.check_memory(50 * size_limits.FLOAT_BYTES * n_rows, f"{fact}, which", remedy)  # ten columns, copied


def _check_work(n_rows: int, n_consumers: int) -> None:
    size_limits.check_setting("n_consumers", n_consumers, MOST_CONSUMERS)
    n_utilities = n_rows * n_consumers
    fact = f"{n_rows:,} rows with {n_consumers:,} consumers make {n_utilities:,} utilities to compute"
    size_limits.check_limit(n_utilities, MOST_UTILITIES, fact, "Lower n_consumers, or simulate fewer markets.")


def _with_stand_ins(products: pd.DataFrame) -> pd.DataFrame:
    """Shares, prices and quantities from which to search for the equilibrium."""
    products = products.assign(shares=STAND_IN_SHARE)
    if "prices" not in products:
        products["prices"] = 1.0
    if "market_size" in products:
        products["quantities"] = STAND_IN_SHARE * products["market_size"]
    return products


def _default_products(model: Model, n_markets: int, n_products: int, rng: np.random.Generator) -> pd.DataFrame:
    """The products of the zeros design. Prices rise with ``xi``, so they are endogenous."""
    n = n_markets * n_products
    frame = pd.DataFrame({"market_ids": np.arange(n) // n_products, "product_ids": np.arange(n) % n_products})
    frame[["x1", "x2", "x3"]] = rng.uniform(-1, 1, (n, 3))
    frame["w"] = rng.random(n)
    frame["xi"] = rng.normal(0, 0.3, n)
    frame["prices"] = 1 + frame["w"] + 0.5 * frame["xi"] + rng.normal(0, 0.1, n)
    if model.nests is not None:
        frame["nesting_ids"] = rng.integers(3, size=n)
    if model.costs is not None:
        frame["firm_ids"] = rng.integers(4, size=n)
        frame["omega"] = 0.25 * frame["xi"] + rng.normal(0, 0.1, n)
    return frame


def _integrate(
    model: Model, rows: MarketTable, utility: Utility, coefficients: Coefficients, n: int, rng: np.random.Generator
) -> dict[str, Floats]:
    """Logit shares, averaged over ``n`` consumers a market, at equilibrium prices if the model has costs."""
    from pcdemand.engines.logit.equilibrium import Economy  # loads JAX

    if len(drawn_terms(utility)):
        largest = int(np.diff(rows.offsets).max())
        size_limits.check_limit(n, size_limits.MOST_DRAWS, f"n_consumers is {n:,} under a logit shock", "Lower it.")
        size_limits.check_memory(
            4 * size_limits.FLOAT_BYTES * n * largest,
            f"{n:,} consumers choosing among {largest:,} products",
            "Lower n_consumers.",
        )
    supply = None if model.costs is None else Supply.of(model, rows, utility)
    economy = Economy(model, rows, utility, supply, integrate(utility, "sobol", n, rng), coefficients)
    if supply is None:
        delta = utility.linear.matrix @ coefficients.beta + rows.numbers("xi")
        return {"shares": economy.shares(utility, delta), "delta": delta}
    found = economy.equilibrium(supply, rows.numbers("xi"), rows.numbers("omega"), supply.prices)
    columns = {"prices": found.prices, "shares": found.shares, "delta": found.delta, "costs": found.costs}
    if "market_size" in rows.table:
        columns["quantities"] = found.shares * rows.numbers("market_size")
    return columns


def _check_terms(model: Model, frame: pd.DataFrame, agents: Source | None, coefficients: Coefficients) -> None:
    """A term such as ``center(prices)`` was centred on the stand-ins, so it would not mean the same in a fit."""
    _, rows, agent_rows = arrange(frame, agents, None)
    utility = Utility.of(model, rows, agent_rows)
    costs = utility.costs.matrix @ coefficients.gamma + rows.numbers("omega")
    if model.log_costs:
        costs = np.exp(costs)
    delta = utility.linear.matrix @ coefficients.beta + rows.numbers("xi")
    if not np.allclose([delta, costs], [rows.numbers("delta"), rows.numbers("costs")]):
        raise InputError("A term depends on other rows' prices or shares, as center(prices) does. Write it without.")


def _count(
    rows: MarketTable, utility: Utility, coefficients: Coefficients, n: int, rng: np.random.Generator
) -> dict[str, Floats]:
    """Shares as the fractions of ``n`` random consumers in each market who like a product best."""
    if (utility.agents.weights < 0).any():
        raise InputError("Some agents have negative weights, so consumers cannot be sampled. Use weights of 0 or more.")
    delta = utility.linear.matrix @ coefficients.beta + rows.numbers("xi")
    counts = np.zeros(len(delta))
    batch_sizes = _batch_sizes(n, int(np.diff(rows.offsets).max()))
    for m, (start, end) in enumerate(zip(rows.offsets[:-1], rows.offsets[1:], strict=True)):
        for size in batch_sizes:
            tastes = _draw_tastes(utility, coefficients, m, size, rng)
            inside = tastes @ utility.random.matrix[start:end].T + delta[start:end]
            utilities = np.pad(inside, [(0, 0), (1, 0)])  # the outside option comes first
            if utility.shock == "logit":
                utilities += rng.gumbel(size=utilities.shape)
            elif utility.shock != "none":
                utilities += DISTRIBUTIONS[utility.shock].quantile(rng.random(utilities.shape))
            counts[start:end] += np.bincount(utilities.argmax(axis=1), minlength=utilities.shape[1])[1:]
    return {"shares": counts / n, "delta": delta}


def _batch_sizes(n_consumers: int, n_products: int) -> list[int]:
    """Consumers in batches of nearly equal size, so that memory does not grow with their number."""
    n_batches = min(math.ceil(n_consumers * n_products / BATCH_UTILITIES), n_consumers)
    size, n_larger = divmod(n_consumers, n_batches)
    return [size + 1] * n_larger + [size] * (n_batches - n_larger)


def _draw_tastes(utility: Utility, coefficients: Coefficients, m: int, n: int, rng: np.random.Generator) -> Floats:
    """The random coefficients of ``n`` consumers, drawn from market ``m``'s agents."""
    agents = utility.agents
    who = np.arange(agents.offsets[m], agents.offsets[m + 1])
    if len(who) > 1:
        who = rng.choice(who, n, p=agents.weights[who] / agents.weights[who].sum())
    nodes = np.empty((n, len(utility.tastes)))
    for k, taste in enumerate(utility.tastes):
        nodes[:, k] = agents.nodes[who, k] if agents.nodes.size else DISTRIBUTIONS[taste].quantile(rng.random(n))
    return coefficients.tastes(utility.tastes, nodes, agents.demographics[who])
