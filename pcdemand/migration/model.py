"""The migration model of Lima (2024, section 5.1), written in the public interface.

Each origin is a market, and staying is the outside option. A household in income bin ``b`` gets, from moving,

    -(cost_b + spread_b v) - alpha / income * log(rent_d / rent_o) + X beta_i + xi + shock

where ``v``, the random part of ``beta_i`` and the shocks are triangular on [-1, 1]. Staying has a shock too.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pcdemand import SMC, Fit, Markets, MicroMoment, Model, fit
from pcdemand.migration.data.country import Country
from pcdemand.migration.data.irs_income_brackets import BINS

LINEAR = (
    "distance",
    "distance_squared",
    "interstate",
    "size",
    "origin_size",
    "employment",
    "earnings",
    "college",
    "white_rise",
    "white_fall",
)
RANDOM = ("distance", "college")  # the covariates with random coefficients
BASE_BIN = 3  # its mean moving cost is minus the intercept
DISTANCE, POPULATION = 200.0, 1e6  # kilometres and people, in the move whose cost is quoted
DOLLARS = 1e4  # the unit of income in the rent term
ALPHA = "pi[rent,burden]"
POOLS = 4  # of an origin's unlisted moves; counting them as staying would lower every utility by about 0.03
MISMATCH = 0.1  # of a micro moment's value: an allowance for its source and the flows' not covering the same people


class Preferences(NamedTuple):
    """One vector of the model's parameters, in economic terms."""

    alpha: float  #: in dollars
    costs: np.ndarray  #: the mean moving cost, by income bin
    spreads: np.ndarray  #: its half-width, by income bin
    beta: pd.Series  #: by name in ``LINEAR``
    sigma: pd.Series  #: half-widths, by name in ``RANDOM``

    @classmethod
    def of(cls, params: Mapping[str, float] | pd.Series) -> "Preferences":
        """From parameters by name, such as ``fit.params``."""
        shifts = np.array([0.0 if b == BASE_BIN else params[f"pi[1,bin{b}]"] for b in BINS])
        return cls(
            DOLLARS * params[ALPHA],
            -(params["beta[1]"] + shifts),
            np.array([params[f"sigma[1|bin{b}]"] for b in BINS]),
            pd.Series({name: params[f"beta[{name}]"] for name in LINEAR}),
            pd.Series({name: params[f"sigma[{name}]"] for name in RANDOM}),
        )

    @property
    def params(self) -> pd.Series:
        """The inverse of ``of``."""
        base = self.costs[BINS.index(BASE_BIN)]
        values = {"beta[1]": -base, **{f"beta[{name}]": value for name, value in self.beta.items()}}
        values |= {f"sigma[{name}]": value for name, value in self.sigma.items()}
        values |= {f"pi[1,bin{b}]": base - cost for b, cost in zip(BINS, self.costs, strict=True) if b != BASE_BIN}
        values |= {f"sigma[1|bin{b}]": spread for b, spread in zip(BINS, self.spreads, strict=True)}
        return pd.Series(values | {ALPHA: self.alpha / DOLLARS})


def describe_moves(zones: pd.DataFrame, pairs: pd.DataFrame) -> pd.DataFrame:
    """The terms of utility for each of the pairs: ``LINEAR``, and ``rent``, the log of the ratio of rents."""
    here, there = (zones.loc[pairs[side]].set_axis(pairs.index) for side in ("origin", "destination"))
    distance = np.log(pairs["distance"] / DISTANCE)
    white = there["white_share"] - here["white_share"]
    return pd.DataFrame(
        {
            "rent": np.log(there["rent"] / here["rent"]),
            "distance": distance,
            "distance_squared": distance**2,
            "interstate": 1.0 * (there["state"] != here["state"]),
            "size": np.log(there["population"] / POPULATION),
            "origin_size": np.log(here["population"] / POPULATION),
            "employment": there["employment_rate"] - here["employment_rate"],
            "earnings": np.log(there["median_income"] / here["median_income"]),
            "college": there["college_share"] - here["college_share"],
            "white_rise": white.clip(lower=0),
            "white_fall": (-white).clip(lower=0),
        }
    )


def build_markets(country: Country) -> Markets:
    """Every pair of zones as a product, followed by pools of the other moves; each origin's income bins as agents."""
    pairs = country.pairs
    incomes = country.incomes
    products = describe_moves(country.zones, pairs).assign(
        market_ids=pairs["origin"],
        product_ids=pairs["destination"],
        shares=pairs["share"],
        share_limit=pairs["share_limit"],
        market_size=pairs["market_size"],
        state=pairs["destination"].map(
            _state_numbers(country).loc[country.zones["state"]].set_axis(country.zones.index)
        ),
    )
    agents = pd.DataFrame({"market_ids": incomes["zone"], "weights": incomes["share"], "income": incomes["income"]})
    agents["burden"] = -DOLLARS / agents["income"]
    products = pd.concat([products.assign(pooled=False), _pool(products, country)], ignore_index=True)
    return Markets(products, agents.assign(**{f"bin{b}": 1.0 * (incomes["bin"] == b) for b in BINS}))


def _pool(products: pd.DataFrame, country: Country) -> pd.DataFrame:
    """Moves that are unlisted, or leave the sample, compete with the listed ones. They are taken to resemble the
    origin's zeros, or if those are few all its pairs, weighted by population over distance, in bands of distance."""
    zones = country.zones
    origins = products["market_ids"]
    zero = products["shares"] == 0
    pull = products["product_ids"].map(zones["population"]) / country.pairs["distance"]
    pull = pull[zero | (zero.groupby(origins).transform("sum") < POOLS)]
    pull = pull[products.loc[pull.index, "distance"].sort_values(kind="stable").index]
    weights = pull / pull.groupby(origins).transform("sum")
    bands = (POOLS * (weights.groupby(origins).cumsum() - weights / 2)).astype(int)
    keys = [origins, (-1 - bands).rename("product_ids")]
    terms = products.loc[pull.index, ["rent", *LINEAR]]
    parts = weights.groupby(keys).sum()
    pools = terms.mul(weights, axis=0).groupby(keys).sum().div(parts, axis=0).reset_index()
    rest = zones["market_size"] - zones["stayers"] - country.pairs["returns"].groupby(origins).sum()
    sizes = pools["market_ids"].map(zones["market_size"])
    shares = parts.to_numpy() * pools["market_ids"].map(rest) / sizes
    # No micro moment counts them.
    return pools.assign(shares=shares, market_size=sizes, interstate=0.0, state=-1, pooled=True)[shares > 0]


def build_model(country: Country) -> Model:
    """The model, with the country's two sets of micro moments."""
    return Model(
        linear=" + ".join(["1", *LINEAR]),
        random=" + ".join(["1", "rent", *RANDOM]),
        tastes="triangular",
        shock="triangular",
        demographics={"1": " + ".join(f"bin{b}" for b in BINS if b != BASE_BIN), "rent": "burden"},
        spreads={"1": " + ".join(f"bin{b}" for b in BINS)},
        endogenous=["rent"],
        fixed={"sigma[1]": 0, "sigma[rent]": 0},
        micro_moments=[*_mover_incomes(country), *_mover_shares(country)],
    )


def _state_numbers(country: Country) -> pd.Series:
    states = np.unique(country.zones["state"])
    return pd.Series(np.arange(len(states)), states)


def _mover_incomes(country: Country) -> list[MicroMoment]:
    cells = country.mover_incomes
    numbers = _state_numbers(country)
    errors = np.hypot(cells["income_error"], MISMATCH * cells["income"])
    return [
        MicroMoment("income", income, error, chosen=f"state == {numbers[state]}", markets=[origin])
        for origin, state, income, error in zip(cells["origin"], cells["state"], cells["income"], errors, strict=True)
    ]


def _mover_shares(country: Country) -> list[MicroMoment]:
    """For the states with a listed move to another state in the sample."""
    states = country.zones["state"]
    moves = country.pairs[country.pairs["returns"] > 0]
    sources = moves["origin"].map(states)
    cells = country.mover_rates
    cells = cells[cells["state"].isin(sources[sources != moves["destination"].map(states)])]
    errors = np.hypot(cells["mover_share_error"], MISMATCH * cells["mover_share"])
    return [
        MicroMoment(f"bin{b}", share, error, chosen="interstate", markets=states.index[states == state].tolist())
        for state, b, share, error in zip(cells["state"], cells["bin"], cells["mover_share"], errors, strict=True)
    ]


PARTICLES = 64
DRAWS = 32 * len(BINS)  # a power of two for each bin, as Sobol points like

#: In half-widths of the shock. The default box reaches tastes that drown the shock, where only ratios matter.
BOUNDS = {
    ALPHA: (0, 3),
    "sigma[distance]": (0, 2),
    "sigma[college]": (0, 10),
    **{f"sigma[1|bin{b}]": (0, 4) for b in BINS},
    **{f"pi[1,bin{b}]": (-3, 3) for b in BINS if b != BASE_BIN},
}


def fit_country(country: Country, **settings: Any) -> Fit:
    """Fit the model with the sampler. ``settings`` are ``pcd.SMC``'s, and any ``bounds`` are added to the defaults."""
    bounds = BOUNDS | dict(settings.pop("bounds", None) or {})
    estimator = SMC(**{"particles": PARTICLES, "draws": DRAWS, "bounds": bounds, "omit": "pooled", **settings})
    return fit(build_model(country), build_markets(country), estimator)
