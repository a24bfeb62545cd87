"""A model's utility function, evaluated on particular products and agents."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pcdemand.data.markets import MarketTable, agent_weights, sorted_codes
from pcdemand.errors import InputError
from pcdemand.model.formulas import DesignMatrix, evaluate, find, from_columns, locate
from pcdemand.model.model import Model
from pcdemand.model.parameters import Parameters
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
        offsets, weights = self.agents[:2]
        totals = np.repeat(np.add.reduceat(weights, offsets[:-1]), np.diff(offsets))
        return replace(self, agents=self.agents._replace(weights=weights / totals))

    @classmethod
    def of(cls, model: Model, products: MarketTable, agents: MarketTable | None) -> "Utility":
        linear = evaluate(model.linear, products, "linear")
        random = evaluate(model.random, products, "random")
        tastes = [model.tastes if isinstance(model.tastes, str) else "normal"] * len(random)
        if isinstance(model.tastes, Mapping):
            for term, taste in model.tastes.items():
                tastes[locate(term, random.names, "tastes", "a random term")] = taste
        if agents is None and (model.demographics or model.spreads):
            raise InputError("The model has demographics, but there are no agents. Pass them to Markets.")

        linear = linear.without_intercept() if model.absorb else linear
        costs = evaluate(model.costs, products, "costs")
        nests, rho = _read_nests(model, products)
        costs = costs.without_intercept() if model.absorb_costs else costs
        demographics, shifts, spreads = read_demographics(model, random, agents or products)
        parameters = Parameters.of(
            linear.names, random.names, tastes, model.correlated, demographics.names, shifts, rho, costs.names, spreads
        ).fix(model.fixed, "fixed")
        for entry, value in zip(parameters.entries, parameters.values, strict=True):
            if entry.block == "rho" and value >= 1:
                raise InputError(f"fixed puts {entry.name} at {value:g}. It must be below 1.")
        people = read_agents(products, agents, demographics, random, parameters)
        return cls(linear, random, tuple(tastes), model.shock, nests, costs, people, parameters)


def read_agents(
    products: MarketTable,
    agents: MarketTable | None,
    demographics: DesignMatrix,
    random: DesignMatrix,
    parameters: Parameters,
) -> Agents:
    if agents is None:
        none = np.empty((len(products.offsets) - 1, 0))
        return Agents(np.arange(len(none) + 1), np.ones(len(none)), none, none)
    return Agents(agents.offsets, agent_weights(agents), demographics.matrix, _read_nodes(agents, random, parameters))


def _read_nests(model: Model, products: MarketTable) -> tuple[Integers | None, list[str]]:
    if model.nests is None:
        return None, []
    codes, labels = sorted_codes(products.table.column(model.nests))
    return codes[products.order], [f"rho[{label}]" for label in labels] if model.rho_by_nest else ["rho"]


def read_demographics(model: Model, random: DesignMatrix, agents: MarketTable) -> tuple[DesignMatrix, Pairs, Pairs]:
    """The demographics, and which of them shift each taste's mean, and its spread."""
    demographics = from_columns([], agents)
    designs: dict[str, DesignMatrix] = {}
    pairs: dict[str, Pairs] = {"demographics": [], "spreads": []}
    for argument, found in pairs.items():
        for term, formula in getattr(model, argument).items():
            k = locate(term, random.names, argument, "a random term")
            if formula not in designs:
                designs[formula] = evaluate(formula, agents, f"{argument}[{term!r}]").without_intercept()
            design = designs[formula]
            for name in design.select(not column.any() for column in design.matrix.T).names[:1]:
                raise InputError(f"The demographic {name!r} is zero for every agent. Correct it, or remove it.")
            demographics = demographics.join(design)
            found += [(k, find(name, demographics.names) or 0) for name in design.names]
    return demographics, sorted(set(pairs["demographics"])), list(dict.fromkeys(pairs["spreads"]))


def _read_nodes(agents: MarketTable, random: DesignMatrix, parameters: Parameters) -> Floats:
    """Nodes go to the random terms in order. As in PyBLP, a term whose ``sigma`` is fixed at zero may have none."""
    names = agents.table.numbered("nodes")
    if not names:
        return np.empty((len(agents), 0))
    takers = np.arange(len(random)) if len(names) >= len(random) else np.flatnonzero(parameters.has_taste)
    if len(names) < len(takers):
        raise InputError(
            f"The agents have {len(names)} nodes columns for {len(takers)} random terms "
            f"({', '.join(random.names[k] for k in takers)}). Give one for each, or none to have tastes drawn. A "
            "formula has an intercept unless it starts with '0 +'."
        )
    nodes = np.zeros((len(agents), len(random)))
    nodes[:, takers] = from_columns(names[: len(takers)], agents).matrix
    return nodes
