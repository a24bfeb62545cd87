"""A model joined to data, with the checks that it can be estimated at all."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pcdemand.data.markets import MarketData, Markets, MarketTable
from pcdemand.errors import InputError, suggest
from pcdemand.model.formulas import DesignMatrix, evaluate, find, from_columns
from pcdemand.model.micro_arrays import MicroDesign, design_micro_moments
from pcdemand.model.model import Model
from pcdemand.model.parameters import Parameters
from pcdemand.model.supply import Supply
from pcdemand.model.utility import Utility
from pcdemand.runtime.arrays import Flags, Floats


@dataclass(frozen=True, eq=False)
class Problem:
    """Arrays for an estimator, with rows arranged by market."""

    model: Model
    market_ids: pd.Index
    products: MarketTable
    shares: Floats
    share_limits: Floats  #: the most that each zero share could be
    utility: Utility  #: with the normalisation fixed
    exogenous: DesignMatrix  #: the exogenous terms and the instruments, without the intercept
    exogenous_random: Flags  #: which random terms are among them
    instruments: DesignMatrix  #: the exogenous linear terms and the excluded instruments
    supply: Supply | None
    micro: MicroDesign
    normalisation: str  #: what sets the scale of utility, in words
    treatment: str  #: what was done to the zero shares beforehand, in words; empty if nothing
    markets: Markets  #: as given

    @property
    def parameters(self) -> Parameters:
        return self.utility.parameters

    @property
    def censored(self) -> Flags:
        return self.shares == 0

    @property
    def n_markets(self) -> int:
        return len(self.market_ids)

    @property
    def regressors(self) -> DesignMatrix:
        """The linear terms whose coefficients are free."""
        linear = self.utility.linear
        return linear.select(self.parameters.is_free[: len(linear)])

    @property
    def endogenous(self) -> tuple[str, ...]:
        terms = self.utility.linear.join(self.utility.random)
        varying = terms.select(np.ptp(terms.matrix, axis=0) > 0)
        return tuple(name for name in varying.names if find(name, self.exogenous.names) is None)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Doubts about the specification, whatever the estimator."""
        terms = self.utility.linear.join(self.utility.random)
        excluded = [name for name in self.exogenous.names if find(name, terms.names) is None]
        if self.model.endogenous is not None or self.model.nests or self.endogenous or not excluded:
            return ()
        return (
            f"There are instruments, such as {excluded[0]!r}, but no term involves prices, so every term was taken as "
            "exogenous. Name what they are for with endogenous=[...], or confirm this with endogenous=[].",
        )

    def fix(self, values: Mapping[str, float]) -> "Problem":
        """The same problem with more parameters held."""
        return replace(self, utility=replace(self.utility, parameters=self.parameters.fix(values, "fixed")))

    def select(self, rows: Flags) -> "Problem":
        """Some rows, for the sampler alone. Micro moments keep their meaning if every positive share is among them."""
        linear, random, exogenous, instruments = (
            replace(design, matrix=design.matrix[rows])
            for design in (self.utility.linear, self.utility.random, self.exogenous, self.instruments)
        )
        return replace(
            self,
            products=self.products.select(rows),
            shares=self.shares[rows],
            share_limits=self.share_limits[rows],
            utility=replace(self.utility, linear=linear, random=random),
            exogenous=exogenous,
            instruments=instruments,
        )

    def project_on_instruments(self, columns: Floats) -> Floats:
        """The least-squares projection of columns on the intercept and the exogenous variables."""
        centred = self.exogenous.matrix - self.exogenous.matrix.mean(axis=0)
        basis = np.column_stack([np.ones(len(centred)), centred / centred.std(axis=0)])
        return basis @ np.linalg.lstsq(basis, columns)[0]

    @classmethod
    def of(cls, model: Model, markets: Markets, sampling_zeros: bool = False, estimating: bool = True) -> "Problem":
        """``sampling_zeros`` is for estimators that explain a zero under a logit shock by there being few consumers."""
        products = MarketData.of(markets).products
        shares = MarketData.of(markets).shares
        utility = Utility.of(model, products, MarketData.of(markets).agents)
        prices = products.table.aliases("prices")
        parameters, normalisation = _normalise(utility, prices)
        exogenous, exogenous_random, instruments = _find_exogenous(model, products, utility, prices)
        if model.shock == "logit" and not sampling_zeros:
            products.table.refuse(
                products.to_input_order((shares == 0) & (MarketData.of(markets).share_limits == 0)),
                "shares",
                "A logit shock gives every product a positive share. Choose shock='none', 'triangular' or 'uniform', "
                "which allow zeros, or add a share_limit column if a zero means 'below this share'. To keep logit and "
                "the zeros, fit with pcd.PPML() or pcd.GandhiLuShi(). pcd.treat_zeros(markets, method) with 'drop', "
                "'constant', 'laplace' or 'empirical_bayes' also lets a logit model run, but biases it.",
                products.to_input_order(shares),
            )
        if not shares.any():
            raise InputError("Every share is zero, which bounds utilities only from above. Check the shares column.")
        micro = design_micro_moments(model.micro_moments, markets)
        utility = replace(utility, parameters=parameters)
        problem = cls(
            model,
            markets.ids,
            products,
            shares,
            MarketData.of(markets).share_limits,
            utility,
            exogenous,
            exogenous_random,
            instruments,
            None if model.costs is None else Supply.of(model, products, utility),
            micro,
            normalisation,
            MarketData.of(markets).treatment,
            markets,
        )
        if estimating:
            _check_identified(problem)
        return problem


def _normalise(utility: Utility, prices: set[str]) -> tuple[Parameters, str]:
    """Without a shock, multiplying all utilities changes no choice, so one coefficient must be held."""
    parameters = utility.parameters
    if utility.shock != "none":
        return parameters, f"the {utility.shock} shock sets the scale"
    lognormal = utility.lognormal
    trial = parameters.unpack(np.ones((1, len(parameters.free))))
    if not trial.sigma.any() and not trial.pi.any():
        raise InputError(
            "With no shock and no random coefficient, all consumers choose alike and shares cannot be explained. "
            "Give random terms, or a shock."
        )
    for entry, value in zip(parameters.entries, parameters.values, strict=True):
        in_utility = entry.block == "beta" or (entry.block in ("sigma", "pi") and not lognormal[entry.position[0]])
        if not np.isnan(value) and (entry.block == "mu" or (value != 0 and in_utility)):
            return parameters, f"{entry.name} = {value:g} sets the scale"
    for pattern, value in (("beta[{}]", -1.0), ("mu[I(-{})]", 0.0)):
        for price in sorted(prices):
            position = find(pattern.format(price), parameters.names)
            if position is not None and parameters.is_free[position]:
                name = parameters.names[position]
                return parameters.fix({name: value}, "fixed"), f"{name} = {value:g} sets the scale (the default)"
    example = next(entry.name for entry in reversed(parameters.free) if entry.block != "beta")
    raise InputError(
        "Without a shock the scale of utility is free, and there is no beta[prices] to set it. Hold one coefficient "
        f"at a value other than zero, as in fixed={{{example!r}: 1}}, or choose a shock."
    )


def _find_exogenous(
    model: Model, products: MarketTable, utility: Utility, prices: set[str]
) -> tuple[DesignMatrix, Flags, DesignMatrix]:
    terms = utility.linear.join(utility.random)
    if model.instruments is None:
        instruments = from_columns(products.table.numbered("demand_instruments"), products)
    else:
        instruments = evaluate(model.instruments, products, "instruments").without_intercept()
    named = set(prices if model.endogenous is None else model.endogenous)
    for name in sorted(named) if model.endogenous is not None else []:
        known = {*terms.names, *(variable for variables in terms.variables for variable in variables)}
        if find(name, terms.names) is None and name not in known and not (name in prices and prices & known):
            raise InputError(f"endogenous names {name!r}, which no term involves. {suggest(name, sorted(known))}")
    columns = named | (prices if named & prices else set())
    columns |= products.table.aliases("shares") | products.table.aliases("quantities")
    for name, variables in zip(terms.names, terms.variables, strict=True):
        # If log(rent) is endogenous, so is every other function of rent.
        if find(name, list(named)) is not None and len(variables) == 1:
            columns |= variables

    def is_exogenous(design: DesignMatrix) -> list[bool]:
        pairs = zip(design.names, design.variables, strict=True)
        return [find(name, list(named)) is None and not variables & columns for name, variables in pairs]

    for name in instruments.select(not valid for valid in is_exogenous(instruments)).names[:1]:
        raise InputError(
            f"The instrument {name!r} is itself endogenous. Remove it, or pass endogenous=[] if nothing is endogenous."
        )
    exogenous = terms.select(is_exogenous(terms)).join(instruments)
    varying = exogenous.select(np.ptp(exogenous.matrix, axis=0) > 0)
    included = utility.linear.select(is_exogenous(utility.linear))
    return varying, np.array(is_exogenous(utility.random), dtype=bool), included.join(instruments)


def first_collinear_column(matrix: Floats, tolerance: float = 1e-9) -> tuple[int, list[int]] | None:
    """The first column that is a combination of earlier ones, with those it needs."""
    norms = np.linalg.norm(matrix, axis=0)
    triangle = np.asarray(np.linalg.qr(matrix / np.where(norms > 0, norms, 1), mode="r"))
    for k in range(matrix.shape[1]):
        if k >= len(triangle) or abs(triangle[k, k]) < tolerance:
            loadings = np.linalg.solve(triangle[:k, :k], triangle[:k, k])
            return k, np.flatnonzero(np.abs(loadings) > 1e-6).tolist()
    return None


def _check_identified(problem: Problem) -> None:
    if not problem.parameters.free:
        raise InputError("Every parameter is fixed, so there is nothing to estimate. Remove one from fixed.")
    regressors = problem.regressors
    linear = problem.utility.linear
    for name in linear.select(not column.any() for column in linear.matrix.T).names[:1]:
        raise InputError(f"The term {name!r} of linear is zero in every row. Remove it from the formula.")
    for argument, design in (("linear", regressors), ("random", problem.utility.random)):
        # Tastes for collinear terms are distinct random variables, so only copies of one term are refused there.
        if (found := first_collinear_column(design.matrix)) and (argument == "linear" or len(found[1]) < 2):
            others = ", ".join(repr(design.names[k]) for k in found[1])
            fault = f"is collinear with {others}" if others else "is zero in every row"
            raise InputError(f"The term {design.names[found[0]]!r} of {argument} {fault}. Remove it from the formula.")
    endogenous = np.isin(regressors.names, problem.endogenous)
    order = np.argsort(endogenous, kind="stable")
    if endogenous.any() and (
        found := first_collinear_column(problem.project_on_instruments(regressors.matrix)[:, order])
    ):
        raise InputError(
            f"No instrument is left for the endogenous term {regressors.names[order[found[0]]]!r}. Each needs one that "
            "is not in linear: pass instruments, add demand_instruments columns, or say what is endogenous with "
            "endogenous=[...]."
        )
