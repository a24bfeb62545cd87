"""A model joined to data, with the checks that it can be estimated at all."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np
import pandas as pd

from pcdemand.data.markets import MarketData, Markets, MarketTable
from pcdemand.data.plausibility import data_warnings, refuse_missing_prices
from pcdemand.errors import InputError, suggest
from pcdemand.model.collinearity import Closeness, Dependence, NetColumns
from pcdemand.model.formulas import INTERCEPT, DesignMatrix, evaluate, find, from_columns
from pcdemand.model.micro_arrays import MicroDesign, design_micro_moments
from pcdemand.model.model import Model
from pcdemand.model.parameters import Parameters
from pcdemand.model.supply import Supply
from pcdemand.model.utility import Utility
from pcdemand.runtime.arrays import Flags, Floats

REPORTED = 10  # collinear columns, at most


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

    @cached_property
    def endogenous(self) -> tuple[str, ...]:
        """The linear and random terms that vary and are not exogenous."""
        terms = self.utility.linear.join(self.utility.random)
        return terms.without(self.exogenous).varying().names

    def check_prices(self) -> None:
        """Refuse, before any time is spent on a fit, prices that the model uses and that are missing for the zeros."""
        for name in sorted(self.products.table.aliases("prices") & set(self._variables)):
            refuse_missing_prices(MarketData.of(self.markets), name)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """Doubts about the data and the specification, whatever the estimator."""
        prices = self.products.table.aliases("prices") | set(self.model.endogenous or ())
        return (
            *self._unused_instrument_warnings(),
            *self._unused_nest_warnings(),
            *data_warnings(MarketData.of(self.markets), self._variables, prices),
            *self._collinearity_warnings(),
        )

    @property
    def unused_columns(self) -> tuple[str, ...]:
        """Standard columns that the products have, and that this model rightly or wrongly leaves out."""
        table = self.products.table
        unused = []
        if "nesting_ids" in table and self.model.nests is None and not self._uses("nesting_ids"):
            unused.append("nesting_ids")
        for stem, is_read in (
            ("demand_instruments", self.model.instruments is None),
            ("supply_instruments", self.model.costs is not None),
        ):
            has_some = any(name.startswith(stem) for name in table.frame.columns)
            if has_some and not is_read and not any(name.startswith(stem) for name in self._variables):
                unused.append(f"{stem}*")
        return tuple(unused)

    def fix(self, values: Mapping[str, float]) -> "Problem":
        """The same problem with more parameters held."""
        return replace(self, utility=replace(self.utility, parameters=self.parameters.fix(values, "fixed")))

    def select(self, rows: Flags) -> "Problem":
        """Some rows, for the sampler alone. Micro moments keep their meaning if every positive share is among them."""

        def part(design: DesignMatrix) -> DesignMatrix:
            return replace(design, matrix=design.matrix[rows])

        return replace(
            self,
            products=self.products.select(rows),
            shares=self.shares[rows],
            share_limits=self.share_limits[rows],
            utility=replace(self.utility, linear=part(self.utility.linear), random=part(self.utility.random)),
            exogenous=part(self.exogenous),
            instruments=part(self.instruments),
        )

    def project_on_instruments(self, columns: Floats) -> Floats:
        """The least-squares projection of columns on the intercept and the exogenous variables."""
        centred = self.exogenous.matrix - self.exogenous.matrix.mean(axis=0)
        basis = np.column_stack([np.ones(len(centred)), centred / centred.std(axis=0)])
        return basis @ np.linalg.lstsq(basis, columns)[0]

    @classmethod
    def of(
        cls,
        model: Model,
        markets: Markets,
        sampling_zeros: bool = False,
        estimating: bool = True,
        full_markets: bool = False,
    ) -> "Problem":
        """Evaluate a model on the data.

        ``sampling_zeros`` is for estimators that explain a zero under a logit shock by there being few consumers.
        ``estimating`` also checks that the free parameters could be identified. ``full_markets`` is for an estimator
        that takes a market in which every buyer bought something.
        """
        data = MarketData.of(markets)
        if not full_markets:
            data.refuse_full_markets()
        products = data.products
        utility = Utility.of(model, products, data.agents)
        prices = products.table.aliases("prices")
        parameters, normalisation = _normalise(utility, prices)
        utility = replace(utility, parameters=parameters)
        exogenous, exogenous_random, instruments = _find_exogenous(model, products, utility, prices)
        if model.shock == "logit" and not sampling_zeros:
            products.table.refuse(
                products.to_input_order((data.shares == 0) & (data.share_limits == 0)),
                "shares",
                "A logit shock gives every product a positive share. Choose shock='none', 'triangular' or 'uniform', "
                "which allow zeros, or add a share_limit column if a zero means 'below this share'. To keep logit and "
                "the zeros, fit with pcd.CountMLE(), pcd.PPML() or pcd.GandhiLuShi(). "
                "pcd.treat_zeros(markets, method) with 'drop', "
                "'constant', 'laplace' or 'empirical_bayes' also lets a logit model run, but biases it.",
                products.to_input_order(data.shares),
            )
        if not data.shares.any():
            raise InputError("Every share is zero, which bounds utilities only from above. Check the shares column.")
        micro = design_micro_moments(model.micro_moments, data)
        problem = cls(
            model=model,
            market_ids=data.ids,
            products=products,
            shares=data.shares,
            share_limits=data.share_limits,
            utility=utility,
            exogenous=exogenous,
            exogenous_random=exogenous_random,
            instruments=instruments,
            supply=None if model.costs is None else Supply.of(model, products, utility),
            micro=micro,
            normalisation=normalisation,
            treatment=data.treatment,
            markets=markets,
        )
        if estimating:
            problem._check_identified()
        return problem

    @cached_property
    def _variables(self) -> frozenset[str]:
        """The products' columns that the model names. Crossed ones are named as they were given."""
        model = self.model
        designs = self.utility.linear, self.utility.random, self.utility.costs, self.instruments
        in_terms = {name for design in designs for variables in design.variables for name in variables}
        nests = [] if model.nests is None else [model.nests]
        return frozenset([*in_terms, *model.absorb, *model.absorb_costs, *nests])

    def _uses(self, standard: str) -> bool:
        table = self.products.table
        return any(part in table.aliases(standard) for name in self._variables for part in table.crossed(name))

    @cached_property
    def _demand_columns(self) -> NetColumns:
        """The intercept, the regressors and the exogenous variables, net of the absorbed effects."""
        intercept = DesignMatrix((INTERCEPT,), np.ones((len(self.shares), 1)), (frozenset(),))
        design = self.regressors.join(self.exogenous)
        if not self.model.absorb:
            design = design.join(intercept)
        return NetColumns(design, self.model.absorb, self.products)

    @cached_property
    def _linear_dependences(self) -> list[tuple[str, Dependence]]:
        """The terms with free coefficients that are combinations of others, each with the name of its formula."""
        found = [("linear", each) for each in islice(self._demand_columns.dependences(self.regressors.names), REPORTED)]
        is_gamma = np.array([entry.block == "gamma" for entry in self.parameters.entries], dtype=bool)
        costs = self.utility.costs.select(self.parameters.is_free[is_gamma])
        if len(costs):
            net = NetColumns(costs, self.model.absorb_costs, self.products)
            found += [("costs", each) for each in islice(net.dependences(costs.names), REPORTED)]
        return found

    def _check_identified(self) -> None:
        if not self.parameters.free:
            raise InputError("Every parameter is fixed, so there is nothing to estimate. Remove one from fixed.")
        linear = self.utility.linear
        if empty := linear.select(np.count_nonzero(linear.matrix, axis=0) == 0).names:
            raise InputError(f"The term {empty[0]!r} of linear is zero in every row. Remove it from the formula.")
        for argument, found in self._linear_dependences:
            if found.closeness is not Closeness.NEAR:
                raise InputError(f"The term {found.name!r} of {argument} {found}. Remove it from the formula.")
        random = self.utility.random
        for found in NetColumns(random, (), self.products).dependences(random.names):
            # Tastes for collinear terms are distinct random variables, so only copies of one term are refused.
            if found.closeness is not Closeness.NEAR and len(found.others) < 2:
                raise InputError(f"The term {found.name!r} of random {found}. Remove it from the formula.")
        self._check_instruments()

    def _check_instruments(self) -> None:
        """The rank condition for the linear terms."""
        endogenous = set(self.endogenous)
        regressors = sorted(self.regressors.names, key=endogenous.__contains__)  # so that an endogenous one is blamed
        if endogenous.isdisjoint(regressors):
            return
        name = self._demand_columns.first_without_instrument(regressors, self._instrument_names)
        if name is not None:
            absorbed = " or with the absorbed fixed effects" if self.model.absorb else ""
            raise InputError(
                f"No instrument is left for the endogenous term {name!r}. Each needs one that is not in linear, nor "
                f"collinear with its terms{absorbed}: pass instruments, add demand_instruments columns, or say what is "
                "endogenous with endogenous=[...]."
            )

    @property
    def _instrument_names(self) -> list[str]:
        """The exogenous variables, after the intercept unless absorbed effects take its place."""
        intercept = [] if self.model.absorb else [INTERCEPT]
        return [*intercept, *self.exogenous.names]

    def _collinearity_warnings(self) -> Iterator[str]:
        if not self.parameters.free:
            return
        for argument, found in self._linear_dependences:
            yield (
                f"The term {found.name!r} of {argument} {found}. If it differs from them only by the rounding of the "
                "data, its coefficient means nothing: remove it from the formula."
            )
        regressors = self.regressors.names
        for found in islice(self._demand_columns.dependences(self._instrument_names), REPORTED):
            if found.closeness is Closeness.ROUNDING and found.name not in regressors:
                yield f"The instrument {found.name!r} {found}, so it adds only noise. Remove it."

    def _unused_instrument_warnings(self) -> Iterator[str]:
        if self.model.endogenous is not None or self.model.nests or self.endogenous:
            return
        excluded = self.exogenous.without(self.utility.linear).without(self.utility.random).names
        if excluded:
            yield (
                f"There are instruments, such as {excluded[0]!r}, but no term involves prices, so every term was taken "
                "as exogenous. Name what they are for with endogenous=[...], or confirm this with endogenous=[]."
            )

    def _unused_nest_warnings(self) -> Iterator[str]:
        if "nesting_ids" in self.unused_columns:
            yield (
                "The products have nesting_ids, with which PyBLP would fit nested logit, but this model has no nests. "
                "Pass nests='nesting_ids' with shock='logit', or rename the column to confirm that it is not meant."
            )


def _normalise(utility: Utility, prices: set[str]) -> tuple[Parameters, str]:
    """The parameters with the scale of utility set, and what sets it, in words.

    Without a shock, multiplying all utilities by a constant changes no choice, so one coefficient must be held.
    """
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
    """``Problem``'s fields ``exogenous``, ``exogenous_random`` and ``instruments``."""
    terms = utility.linear.join(utility.random)
    if model.instruments is None:
        excluded = from_columns(products.table.numbered("demand_instruments"), products)
    else:
        excluded = evaluate(model.instruments, products, "instruments").without_intercept()
    if model.endogenous is None:
        named = sorted(prices)
    else:
        named = sorted(model.endogenous)
        _check_endogenous_names(named, terms, prices)

    endogenous_columns = {*named, *products.table.aliases("shares"), *products.table.aliases("quantities")}
    if prices.intersection(named):
        endogenous_columns |= prices
    for name, variables in zip(terms.names, terms.variables, strict=True):
        # If log(rent) is endogenous, so is every other function of rent.
        if find(name, named) is not None and len(variables) == 1:
            endogenous_columns |= variables

    def is_exogenous(design: DesignMatrix) -> Flags:
        pairs = zip(design.names, design.variables, strict=True)
        flags = [find(name, named) is None and not variables & endogenous_columns for name, variables in pairs]
        return np.array(flags, dtype=bool)

    if invalid := excluded.select(~is_exogenous(excluded)).names:
        raise InputError(
            f"The instrument {invalid[0]!r} is itself endogenous. Remove it, or pass endogenous=[] if nothing is "
            "endogenous."
        )
    exogenous = terms.select(is_exogenous(terms)).join(excluded).varying()
    included = utility.linear.select(is_exogenous(utility.linear))
    return exogenous, is_exogenous(utility.random), included.join(excluded)


def _check_endogenous_names(named: list[str], terms: DesignMatrix, prices: set[str]) -> None:
    """Each must be a term, or a column that some term uses."""
    known = set(terms.names).union(*terms.variables)
    for name in named:
        is_used_price = name in prices and bool(prices & known)
        if find(name, terms.names) is None and name not in known and not is_used_price:
            raise InputError(f"endogenous names {name!r}, which no term involves. {suggest(name, sorted(known))}")


def first_collinear_column(matrix: Floats, tolerance: float = 1e-9) -> tuple[int, list[int]] | None:
    """The first column that is a combination of earlier ones, with those it needs."""
    norms = np.linalg.norm(matrix, axis=0)
    triangle = np.asarray(np.linalg.qr(matrix / np.where(norms > 0, norms, 1), mode="r"))
    for k in range(matrix.shape[1]):
        if k >= len(triangle) or abs(triangle[k, k]) < tolerance:
            loadings = np.linalg.solve(triangle[:k, :k], triangle[:k, k])
            return k, np.flatnonzero(np.abs(loadings) > 1e-6).tolist()
    return None
