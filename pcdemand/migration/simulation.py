"""A simulated country, whose true preferences and utilities are known."""

import importlib.util
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pcdemand.errors import check_count
from pcdemand.migration.choice_probabilities import choose, explained_utilities, split_origins
from pcdemand.migration.data import geography, micro_targets
from pcdemand.migration.data.country import Country
from pcdemand.migration.data.county_suppression import add_hidden_parts
from pcdemand.migration.data.irs_income_brackets import BINS
from pcdemand.migration.data.ledger import Ledger
from pcdemand.migration.data.place_effects import shrink
from pcdemand.migration.model import LINEAR, RANDOM, Preferences
from pcdemand.runtime.size_limits import check_setting

THRESHOLD = 10  # returns, below which a flow is suppressed
SIDE = 150.0  # kilometres, of a zone's square
DEGREE = 111.2  # kilometres, at the equator, where the country lies
STATE_SIDE = 3  # zones
INCOMES = np.array([5_900.0, 17_400, 36_200, 61_600, 86_400, 132_000, 490_000])
BIN_SHARES = np.array([0.11, 0.27, 0.28, 0.15, 0.08, 0.085, 0.025])
MEAN_COUNTIES = 4.3  # in a zone, as in the United States
MOST_ZONES = 4_000  # more than the US has counties
PAIR_XI = 0.10  # the standard deviation of each pair's own part of xi
DESTINATION_XI = 0.03  # and of its destination's part


class SimulatedCountry(NamedTuple):
    """What ``simulate_country`` returns.

    Attributes
    ----------
    country
        The tables, as the publishers would print them.
    preferences
        The true parameters.
    truth
        Indexed like ``country.pairs``: ``utility`` (``X beta + xi``, with no moving cost or rent term), ``xi``, and the
        ``share`` before rounding and suppression.

    Examples
    --------
    >>> from pcdemand import migration
    >>> country, preferences, truth = migration.simulate_country(8)
    >>> preferences.alpha, truth.columns.tolist()
    (3000.0, ['utility', 'xi', 'share'])
    """

    country: Country
    preferences: Preferences
    truth: pd.DataFrame


class Listing(NamedTuple):
    """By pair of zones, what is published and what is not."""

    returns: np.ndarray
    hidden: np.ndarray
    limits: np.ndarray  #: the most returns that a zero can hide
    county_sizes: pd.Series | None = None  #: indexed by zone, if pairs of counties were suppressed


def simulate_country(n_zones: int = 150, seed: int = 0, counties: bool = False) -> SimulatedCountry:
    """Draw zones on a grid, and their flows from the migration model.

    A flow is its expected number of returns, rounded, and is suppressed below 10. The targets of the micro moments
    have sampling noise.

    Parameters
    ----------
    n_zones
        At least 8. With 150, about nine pairs in ten are zeros.
    seed
        For every random draw.
    counties
        Whether to suppress as the IRS does. Each zone then has several counties, the flow between two counties is a
        Poisson count, and a flow between zones is the sum of those that reach 10.

    Returns
    -------
    SimulatedCountry
        The country, with the truth behind it. Its ``shapes`` is None if geopandas is not installed.

    Examples
    --------
    >>> from pcdemand import migration
    >>> migration.simulate_country(8).country
    <Country: 8 zones, 56 pairs, ...% zeros>
    """
    check_count("n_zones", n_zones, 8)
    check_setting("n_zones", n_zones, MOST_ZONES)
    check_count("seed", seed, 0)
    rng = np.random.default_rng(seed)
    ledger = Ledger()
    preferences = _true_preferences()
    appeal = rng.normal(size=n_zones)
    zones = _draw_zones(appeal, rng)
    incomes = _draw_incomes(zones, rng)
    zones["mean_agi"] = (incomes["share"] * incomes["income"]).groupby(incomes["zone"]).sum()
    pairs = _pair_up(zones)

    xi = rng.normal(0, PAIR_XI, len(pairs))
    xi += DESTINATION_XI * pairs["destination"].map(pd.Series(appeal, zones.index)).to_numpy()
    utilities = explained_utilities(zones, pairs, preferences) + xi
    flows = np.empty((len(pairs), len(BINS)))  # expected returns, by pair and bin
    for origin, size in zip(split_origins(zones, pairs, incomes), zones["market_size"], strict=True):
        flows[origin.rows] = size * origin.weights * choose(origin, preferences, utilities[origin.rows]).T
    truth = pd.DataFrame({"utility": utilities, "xi": xi, "share": flows.sum(axis=1) / pairs["market_size"]})

    listing = (_list_by_county if counties else _list_by_zone)(zones, pairs, flows.sum(axis=1), rng)
    zones, pairs = _publish(zones, pairs, flows, listing, rng)
    ledger.step("Simulation", len(pairs), "pairs").close(len(pairs), f"{(pairs['returns'] == 0).sum():,} of them zeros")
    leavers = _count_leavers(zones, pairs, incomes, flows, rng)
    join = pd.Series({"zones": n_zones, "zone pairs with a flow": (pairs["returns"] > 0).sum()})
    country = Country(
        zones=zones,
        pairs=pairs,
        incomes=incomes,
        mover_incomes=micro_targets.mover_incomes(pairs, zones, incomes, ledger),
        mover_rates=micro_targets.mover_rates(leavers, zones, incomes, ledger),
        shapes=_squares(zones),
        join=join.rename_axis("figure"),
        ledger=ledger,
    )
    return SimulatedCountry(country, preferences, truth)


def _true_preferences() -> Preferences:
    """Under these, about 3% of households move in a year, as in the United States."""
    beta = [-0.36, 0.08, -0.10, 0.13, -0.03, 0.4, 0.15, 0.3, -0.1, -0.25]
    return Preferences(
        alpha=3000.0,
        costs=np.array([1.94, 1.80, 1.73, 1.66, 1.58, 1.54, 1.44]),
        spreads=np.array([1.8, 1.5, 1.3, 1.1, 0.9, 0.8, 0.6]),
        beta=pd.Series(beta, list(LINEAR)),
        sigma=pd.Series([0.15, 1.0], list(RANDOM)),
    )


def _draw_zones(appeal: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    """Rents rise with ``appeal``, the destination's part of xi. Nothing else depends on it."""
    count = len(appeal)
    width = int(np.ceil(np.sqrt(1.5 * count)))
    row, column = np.divmod(np.arange(count), width)
    # Independent factors, from which the covariates are mixed.
    size, skill, wealth, work, white, dear, upward = rng.normal(size=(7, count))
    population = np.rint(5.5e4 * np.exp(1.2 * size.clip(-2.5, 3.5))).astype("int64")
    states = pd.factorize(row // STATE_SIDE * width + column // STATE_SIDE)[0]
    zones = pd.DataFrame(
        {
            "name": [f"Zone {number}" for number in range(1, count + 1)],
            "state": [f"S{number + 1:02d}" for number in states],
            "population": population,
            "latitude": (row + rng.uniform(0.2, 0.8, count)) * SIDE / DEGREE,
            "longitude": (column + rng.uniform(0.2, 0.8, count)) * SIDE / DEGREE,
            "market_size": np.rint(0.37 * population).astype("int64"),
            "rent": 690 * np.exp(0.09 * size + 0.07 * skill + 0.08 * wealth + 0.1 * appeal + 0.12 * dear),
            "employment_rate": special.expit(0.3 + 0.2 * work + 0.1 * wealth),
            "median_income": 48_000 * np.exp(0.07 * size + 0.08 * skill + 0.16 * wealth),
            "college_share": special.expit(-1.4 + 0.17 * size + 0.35 * skill),
            "white_share": special.expit(1.3 - 0.2 * size + white),
            "resident_rank": 47 - 2.5 * size + 2.5 * white + 4.5 * upward,
        },
        index=pd.RangeIndex(1, count + 1, name="zone"),
    )
    effects = 0.12 + 0.036 * (zones["resident_rank"] - 47) + 0.08 * rng.normal(size=count)
    zones["raw_effect_error"] = 0.3 * (population / 1e5) ** -0.4
    zones["raw_effect"] = effects + zones["raw_effect_error"] * rng.normal(size=count)
    return zones.join(shrink(zones["raw_effect"], zones["raw_effect_error"], zones["resident_rank"]))


def _draw_incomes(zones: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Each zone's shares in the bins, tilted towards the high ones where its median income is high."""
    tilt = 0.8 * np.log(zones["median_income"].to_numpy() / 48_000)
    noise = 0.1 * rng.normal(size=(len(zones), len(BINS)))
    shares = special.softmax(np.log(BIN_SHARES) + np.outer(tilt, np.log(INCOMES)) + noise, axis=1)
    cells = pd.MultiIndex.from_product([zones.index, BINS], names=["zone", "bin"]).to_frame(index=False)
    return cells.assign(share=shares.ravel(), income=np.tile(INCOMES, len(zones)))


def _pair_up(zones: pd.DataFrame) -> pd.DataFrame:
    """Every ordered pair of different zones."""
    here, there = np.nonzero(~np.eye(len(zones), dtype=bool))
    centres = zones[["latitude", "longitude"]].to_numpy()
    return pd.DataFrame(
        {
            "origin": zones.index[here],
            "destination": zones.index[there],
            "market_size": zones["market_size"].to_numpy()[here],
            "distance": DEGREE * np.linalg.norm(centres[here] - centres[there], axis=1),
        }
    )


def _list_by_zone(zones: pd.DataFrame, pairs: pd.DataFrame, expected: np.ndarray, rng: np.random.Generator) -> Listing:
    is_listed = expected >= THRESHOLD
    return Listing(np.rint(expected * is_listed).astype("int64"), expected * ~is_listed, np.full(len(pairs), THRESHOLD))


def _list_by_county(
    zones: pd.DataFrame, pairs: pd.DataFrame, expected: np.ndarray, rng: np.random.Generator
) -> Listing:
    """Movers leave and enter a zone's counties in proportion to their sizes."""
    n_counties = 1 + rng.poisson(MEAN_COUNTIES - 1, len(zones))
    zone_of = np.repeat(np.arange(len(zones)), n_counties)
    sizes = rng.exponential(size=len(zone_of))
    parts = sizes / np.bincount(zone_of, sizes)[zone_of]
    here = zones.index.get_indexer(pd.Index(pairs["origin"]))
    there = zones.index.get_indexer(pd.Index(pairs["destination"]))
    means = np.zeros((len(zones), len(zones)))
    means[here, there] = expected
    listed = np.zeros_like(means)
    hidden = np.zeros_like(means)
    for zone, part in zip(zone_of, parts, strict=True):
        counts = rng.poisson(part * means[zone, zone_of] * parts)
        listed[zone] += np.bincount(zone_of, counts * (counts >= THRESHOLD))
        hidden[zone] += np.bincount(zone_of, counts * (counts < THRESHOLD))
    limits = (THRESHOLD - 1) * n_counties[here] * n_counties[there]
    county_sizes = pd.Series(sizes, zones.index[zone_of])
    return Listing(listed[here, there].astype("int64"), hidden[here, there], limits, county_sizes)


def _publish(
    zones: pd.DataFrame, pairs: pd.DataFrame, flows: np.ndarray, listing: Listing, rng: np.random.Generator
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Add the counts and incomes that the IRS would print."""
    expected = flows.sum(axis=1)
    origins = pairs["origin"]
    returns = listing.returns
    listed = returns > 0
    agi = np.full(len(pairs), np.nan)
    agi[listed] = rng.multinomial(returns[listed], flows[listed] / expected[listed, None]) @ INCOMES / 1000
    pairs = pairs.assign(returns=returns, agi=agi, share=returns / pairs["market_size"])
    zones = zones.assign(
        movers=pairs["returns"].groupby(origins).sum(),
        unlisted=np.ceil(pd.Series(listing.hidden).groupby(origins).sum()).astype("int64"),
    )
    zones["stayers"] = zones["market_size"] - zones["movers"] - zones["unlisted"]
    most_hidden = origins.map(zones["unlisted"]).clip(upper=listing.limits)
    pairs["share_limit"] = (most_hidden / pairs["market_size"]).mask(listed)
    if listing.county_sizes is not None:
        pairs = add_hidden_parts(pairs, listing.county_sizes, THRESHOLD)
    return zones, pairs


def _count_leavers(
    zones: pd.DataFrame, pairs: pd.DataFrame, incomes: pd.DataFrame, flows: np.ndarray, rng: np.random.Generator
) -> pd.DataFrame:
    """``returns`` and ``movers`` by state and bin. Only listed moves count, as in the model's micro moments."""
    origin_states = pairs["origin"].map(zones["state"])
    destination_states = pairs["destination"].map(zones["state"])
    counted = ((origin_states != destination_states) & (pairs["returns"] > 0)).to_numpy()
    leavers = pd.DataFrame(flows * counted[:, None]).groupby(origin_states).sum().to_numpy().ravel()
    residents = incomes["share"] * incomes["zone"].map(zones["market_size"])
    returns = residents.groupby([incomes["zone"].map(zones["state"]).rename("state"), incomes["bin"]]).sum()
    counts = returns.round().astype("int64").to_frame("returns")
    return counts.assign(movers=rng.binomial(counts["returns"], leavers / returns))


def _squares(zones: pd.DataFrame) -> Any:
    """Each zone's square of the grid, as its shape on a map."""
    if importlib.util.find_spec("geopandas") is None:
        return None
    geopandas = geography.load_geopandas()
    side = SIDE / DEGREE
    x = (zones["longitude"] // side + 0.5) * side
    y = (zones["latitude"] // side + 0.5) * side
    squares = geopandas.GeoSeries.from_xy(x, y).buffer(side / 2, cap_style="square")
    return geopandas.GeoDataFrame(geometry=squares, crs=geography.DEGREES)
