"""A model's utility function, evaluated on particular products and agents."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pcdemand.data.markets import MarketTable, agent_weights, sorted_codes
from pcdemand.errors import InputError
from pcdemand.model.formulas import DesignMatrix, FormulaEvaluator, evaluate, from_columns, locate
from pcdemand.model.model import Model
from pcdemand.model.parameters import Parameters
from pcdemand.runtime import size_limits
from pcdemand.runtime.arrays import Floats, Integers

Pairs = list[tuple[int, int]]  #: of a random term and a demographic


class Agents(NamedTuple):
    """Types of consumer, arranged by market. Without agent data each market has one."""

    offsets: Integers
    weights: Floats  #: as given
    demographics: Floats  #: (agents, demographics)
    nodes: Floats  #: (agents, random terms), or no columns if tastes are to be drawn


@dataclass(frozen=True, eq=False)
class Utility:
    """Everything that determines choices, given ``xi`` and the parameters' values."""

    linear: DesignMatrix
    random: DesignMatrix
    tastes: tuple[str, ...]  #: by random term
    shock: str
    nests: Integers | None  #: by row, numbered from 0
    costs: DesignMatrix
    agents: Agents
    parameters: Parameters  #: with the user's fixed values

    @property
    def lognormal(self) -> tuple[bool, ...]:
        return tuple(taste == "lognormal" for taste in self.tastes)

    def normalised(self) -> "Utility":
        """With each market's weights summing to one, as the sampler takes them."""
        offsets = self.agents.offsets
        weights = self.agents.weights
        totals = np.repeat(np.add.reduceat(weights, offsets[:-1]), np.diff(offsets))
        return replace(self, agents=self.agents._replace(weights=weights / totals))

    @classmethod
    def of(cls, model: Model, products: MarketTable, agents: MarketTable | None) -> "Utility":
        """Evaluate a model's formulas, and name its parameters. Absorbed effects take the place of an intercept."""
        linear = evaluate(model.linear, products, "linear")
        if model.absorb:
            linear = linear.without_intercept()
        random = evaluate(model.random, products, "random")
        tastes = _read_tastes(model, random)
        if agents is None and (model.demographics or model.spreads):
            raise InputError("The model has demographics, but there are no agents. Pass them to Markets.")
        costs = evaluate(model.costs, products, "costs")
        if model.absorb_costs:
            costs = costs.without_intercept()
        nests, rho = _read_nests(model, products)
        demographics, interactions, spreads = read_demographics(model, random, agents or products)
        parameters = Parameters.of(
            linear=linear.names,
            random=random.names,
            tastes=tastes,
            correlated=model.correlated,
            demographics=demographics.names,
            interactions=interactions,
            rho=rho,
            costs=costs.names,
            spreads=spreads,
        ).fix(model.fixed, "fixed")
        for entry, value in zip(parameters.entries, parameters.values, strict=True):
            if entry.block == "rho" and value >= 1:
                raise InputError(f"fixed puts {entry.name} at {value:g}. It must be below 1.")
        return cls(
            linear=linear,
            random=random,
            tastes=tastes,
            shock=model.shock,
            nests=nests,
            costs=costs,
            agents=read_agents(products, agents, demographics, random, parameters),
            parameters=parameters,
        )


def _read_tastes(model: Model, random: DesignMatrix) -> tuple[str, ...]:
    """Each random term's distribution."""
    if isinstance(model.tastes, str):
        return (model.tastes,) * len(random)
    tastes = ["normal"] * len(random)
    for term, taste in model.tastes.items():
        tastes[locate(term, random.names, "tastes", "a random term")] = taste
    return tuple(tastes)


def read_agents(
    products: MarketTable,
    agents: MarketTable | None,
    demographics: DesignMatrix,
    random: DesignMatrix,
    parameters: Parameters,
) -> Agents:
    """The agents' arrays, or without agents one type of consumer in each market."""
    if agents is None:
        n_markets = len(products.offsets) - 1
        no_columns = np.empty((n_markets, 0))
        return Agents(np.arange(n_markets + 1), np.ones(n_markets), no_columns, no_columns)
    return Agents(agents.offsets, agent_weights(agents), demographics.matrix, _read_nodes(agents, random, parameters))


def _read_nests(model: Model, products: MarketTable) -> tuple[Integers | None, list[str]]:
    """Each arranged row's nest, and the names of the nesting parameters."""
    if model.nests is None:
        return None, []
    codes, labels = sorted_codes(products.table.column(model.nests))
    if not model.rho_by_nest:
        return codes[products.order], ["rho"]
    fact = f"rho_by_nest gives a rho to each of {len(labels):,} nests in {model.nests!r}"
    size_limits.check_limit(len(labels), size_limits.MOST_COLUMNS, fact, "Check that column, or use one rho for all.")
    return codes[products.order], [f"rho[{label}]" for label in labels]


def read_demographics(
    model: Model, random: DesignMatrix, agents: MarketTable, new_agents: MarketTable | None = None
) -> tuple[DesignMatrix, Pairs, Pairs]:
    """The demographics, and which of them shift each taste's mean, and its spread.

    With ``new_agents`` the values are theirs, computed with the constants and categories of the fitted ``agents``.
    """
    demographics = from_columns([], new_agents or agents)
    designs: dict[str, DesignMatrix] = {}
    pairs: dict[str, Pairs] = {"demographics": [], "spreads": []}
    for argument, found in pairs.items():
        for term, formula in getattr(model, argument).items():
            k = locate(term, random.names, argument, "a random term")
            if formula not in designs:
                designs[formula] = _demographic_terms(formula, f"{argument}[{term!r}]", agents, new_agents)
            design = designs[formula]
            demographics = demographics.join(design)
            found += [(k, locate(name, demographics.names, argument, "a demographic")) for name in design.names]
    return demographics, sorted(set(pairs["demographics"])), list(dict.fromkeys(pairs["spreads"]))


def _demographic_terms(
    formula: str, argument: str, agents: MarketTable, new_agents: MarketTable | None
) -> DesignMatrix:
    design = evaluate(formula, agents, argument).without_intercept()
    if empty := design.select(not column.any() for column in design.matrix.T).names:
        raise InputError(f"The demographic {empty[0]!r} is zero for every agent. Correct it, or remove it.")
    if new_agents is None:
        return design
    return FormulaEvaluator(formula, design, agents).on(new_agents).design


def _read_nodes(agents: MarketTable, random: DesignMatrix, parameters: Parameters) -> Floats:
    """Nodes go to the random terms in order. As in PyBLP, a term whose ``sigma`` is fixed at zero may have none."""
    names = agents.table.numbered("nodes")
    if not names:
        return np.empty((len(agents), 0))
    with_nodes = np.arange(len(random)) if len(names) >= len(random) else np.flatnonzero(parameters.has_taste)
    if len(names) < len(with_nodes):
        raise InputError(
            f"The agents have {len(names)} nodes columns for {len(with_nodes)} random terms "
            f"({', '.join(random.names[k] for k in with_nodes)}). Give one for each, or none to have tastes drawn. A "
            "formula has an intercept unless it starts with '0 +'."
        )
    nodes = np.zeros((len(agents), len(random)))
    nodes[:, with_nodes] = from_columns(names[: len(with_nodes)], agents).matrix
    return nodes
