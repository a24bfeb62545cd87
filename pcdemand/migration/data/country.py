"""``Country``: every table that the migration model needs, from a folder of raw files."""

import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pcdemand import InputError
from pcdemand.data.ids import positions
from pcdemand.errors import check_count
from pcdemand.migration.data import geography, micro_targets, opportunity_insights, pairs, sources
from pcdemand.migration.data.county_suppression import add_hidden_parts
from pcdemand.migration.data.crosswalk import Crosswalk, read_crosswalk
from pcdemand.migration.data.downloads import RawFolder
from pcdemand.migration.data.incomes import distribute_incomes
from pcdemand.migration.data.irs_counties import CountyFlows, read_counties
from pcdemand.migration.data.irs_coverage import check_coverage
from pcdemand.migration.data.irs_income_brackets import read_brackets
from pcdemand.migration.data.ledger import Ledger
from pcdemand.migration.data.place_effects import shrink
from pcdemand.migration.data.zone_flows import describe_join, sum_by_zone
from pcdemand.storage.atomic import FilePath, as_path

if TYPE_CHECKING:
    from geopandas import GeoDataFrame


@dataclass(frozen=True, eq=False, repr=False)
class Country:
    """One year of migration between a sample of commuting zones, from ``read_country`` or ``simulate_country``.

    The manual's page on migration data defines the columns.

    Attributes
    ----------
    zones
        Indexed by zone: market sizes, centres, covariates, rents and place effects.
    pairs
        Every ordered pair of different zones, zeros included.
    incomes
        Each zone's distribution over the seven income bins.
    mover_incomes
        Movers' mean income, by origin and destination state.
    mover_rates
        Rates of leaving, by state and income bin.
    shapes
        Outlines, indexed by zone, those outside the sample included.
    join
        Figures on how the files fit together.
    ledger
        What became of every row. Print it, or take its ``to_frame()``.

    Examples
    --------
    >>> from pcdemand import migration
    >>> country = migration.simulate_country(8).country
    >>> len(country.zones), len(country.pairs)
    (8, 56)
    """

    zones: pd.DataFrame
    pairs: pd.DataFrame
    incomes: pd.DataFrame
    mover_incomes: pd.DataFrame
    mover_rates: pd.DataFrame
    shapes: "GeoDataFrame"
    join: pd.Series
    ledger: Ledger

    def __repr__(self) -> str:
        zeros = (self.pairs["returns"] == 0).mean()
        return f"<Country: {len(self.zones):,} zones, {len(self.pairs):,} pairs, {zeros:.1%} zeros>"

    def save(self, folder: FilePath, *, overwrite: bool = False) -> None:
        """Write each table as CSV and the shapes as GeoJSON. No file is put in place until all are written.

        Parameters
        ----------
        folder
            It is made if it does not exist.
        overwrite
            Whether files of the same names may be replaced.

        Examples
        --------
        >>> from pcdemand import migration
        >>> migration.simulate_country(8).country.save("tables")
        >>> len(pd.read_csv("tables/pairs.csv"))
        56
        """
        folder = as_path(folder)
        tables = {
            "zones.csv": self.zones.reset_index(),
            "pairs.csv": self.pairs,
            "incomes.csv": self.incomes,
            "mover_incomes.csv": self.mover_incomes,
            "mover_rates.csv": self.mover_rates,
            "join.csv": self.join.reset_index(),
            "ledger.csv": self.ledger.to_frame(),
        }
        texts = {name: table.to_csv(index=False) for name, table in tables.items()}
        if self.shapes is not None:  # as in a simulated country, without geopandas
            texts["shapes.geojson"] = self.shapes.reset_index().to_json(drop_id=True)
        for name in texts:
            if (folder / name).exists() and not overwrite:
                raise InputError(
                    f"{folder / name} exists. Choose another folder, or replace it (overwrite=True, or --overwrite)."
                )
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as scratch:
                for name, text in texts.items():
                    Path(scratch, name).write_bytes(text.encode())
                for name in texts:
                    Path(scratch, name).replace(folder / name)
        except OSError as error:
            raise InputError(f"Could not write the tables to {folder}: {error}. Choose another folder.") from error


def check_country(country: Country) -> None:
    """Refuse a country whose tables, perhaps after editing, name zones or states that ``country.zones`` does not."""
    if not isinstance(country, Country):
        raise InputError(
            f"country is a {type(country).__name__}. Give the result of read_country, or simulate_country(...).country."
        )
    zones = country.zones.index
    states = pd.Index(country.zones["state"].unique())
    _check_ids(country.pairs["origin"], zones, "pairs['origin']")
    _check_ids(country.pairs["destination"], zones, "pairs['destination']")
    _check_ids(country.incomes["zone"], zones, "incomes['zone']")
    _check_ids(country.mover_incomes["origin"], zones, "mover_incomes['origin']", others_allowed=True)
    _check_ids(country.mover_incomes["state"], states, "mover_incomes['state']", others_allowed=True)
    _check_ids(country.mover_rates["state"], states, "mover_rates['state']", others_allowed=True)
    if country.shapes is not None:
        _check_ids(country.shapes.index.to_series(), zones, "shapes", others_allowed=True)


def _check_ids(ids: pd.Series, known: pd.Index, place: str, *, others_allowed: bool = False) -> None:
    """Refuse another spelling of a known id, and unless others are allowed, any id that is not known."""
    strangers = ids[~ids.isin(known)].drop_duplicates()
    if strangers.empty:
        return
    spellings = known.tolist()
    for stranger, position in zip(strangers.tolist(), positions(strangers, known), strict=True):
        if position >= 0:
            raise InputError(
                f"country.{place} has {stranger!r} where country.zones has {spellings[position]!r}. Spell them alike."
            )
        if not others_allowed:
            raise InputError(f"country.{place} has {stranger!r}, which is not in country.zones. Remove its rows.")


def read_country(folder: FilePath, year: int, *, largest: int | None = None, download: bool = False) -> Country:
    """Read the publishers' raw files into tidy tables.

    Parameters
    ----------
    folder
        Holds ``irs_county``, ``irs_state``, ``crosswalk``, ``opportunity_insights`` and ``geography``.
    year
        The first of the flows' two years: 2014 for 2014-15.
    largest
        Keep only so many zones, those with the most returns.
    download
        Fetch the files that the folder lacks from their publishers, and keep them there.

    Returns
    -------
    Country
        The zones that have both stayers and children's outcomes, and every pair of them.

    Examples
    --------
    >>> read_country("raw", 2010, download=True)  # doctest: +SKIP
    <Country: 718 zones, 514,806 pairs, 95.7% zeros>
    """
    years = range(sources.FIRST_YEAR, sources.FIRST_YEAR + 99)  # the files' names give a year in two digits
    if not isinstance(year, int | np.integer) or year not in years:
        raise InputError(f"year is {year!r}. Give the first of the two years, from {years[0]} on, as in 2014.")
    if largest is not None:
        check_count("largest", largest, 2)
    geography.load_geopandas()
    raw = RawFolder(as_path(folder), download)
    ledger = Ledger()

    crosswalk = raw.read(sources.CROSSWALK, read_crosswalk, ledger)
    counties = raw.read(sources.county_flows(year), _read_outflows, crosswalk, ledger)
    flows = sum_by_zone(counties, crosswalk, ledger)
    county_sizes = pairs.returns_by_county(counties, crosswalk)
    returns = county_sizes.groupby(["zone", "state_fips"]).sum()
    centres = raw.read(sources.CENTRES, geography.read_centres, crosswalk, ledger)
    shapes = raw.read(sources.SHAPES, geography.read_shapes, crosswalk, ledger)
    states = centres.pop("state_fips")
    needed = {*states, *returns.index.get_level_values("state_fips")}
    brackets = raw.read(sources.income_brackets(year), _read_brackets_of, needed, ledger)
    covariates = raw.read(sources.COVARIATES, opportunity_insights.read_covariates, states, ledger)
    percentiles = raw.read(sources.PERCENTILES, opportunity_insights.read_percentiles, states, ledger)
    effects = raw.read(sources.PLACE_EFFECTS, opportunity_insights.read_place_effects, states.index, ledger)

    abbreviations = brackets["state"].groupby("state_fips").first()
    labels = effects[["name"]].assign(state=states.map(abbreviations))
    origins = pairs.describe_origins(counties, crosswalk, flows)
    shrunk = shrink(effects["raw_effect"], effects["raw_effect_error"], effects["resident_rank"])
    zones = pd.concat([labels, centres, origins, effects.drop(columns="name"), shrunk, covariates], axis=1)
    zones = _select(zones, largest, ledger).astype(origins.dtypes.to_dict())

    hidden = pairs.hidden_returns(counties, crosswalk, year)
    table = pairs.build_pairs(flows, zones["market_size"], hidden, geography.distances(zones), ledger)
    table = add_hidden_parts(table, county_sizes.droplevel("state_fips"), pairs.least_listed(counties, year))
    incomes = distribute_incomes(percentiles, returns, brackets)
    incomes = incomes[incomes["zone"].isin(zones.index)].reset_index(drop=True)
    return Country(
        zones=zones,
        pairs=table,
        incomes=incomes,
        mover_incomes=micro_targets.mover_incomes(table, zones, incomes, ledger),
        mover_rates=micro_targets.mover_rates(brackets, zones, incomes, ledger),
        shapes=shapes,
        join=describe_join(counties, crosswalk, flows, zones.index),
        ledger=ledger,
    )


def _read_outflows(path: Path, crosswalk: Crosswalk, ledger: Ledger) -> CountyFlows:
    """The whole country's outflows."""
    counties = read_counties(path, crosswalk, ledger)
    if not counties.outflow:
        raise InputError(f"{counties.label} holds inflows, which do not count an origin's movers. Give the outflows.")
    check_coverage(counties, crosswalk, ledger, whole_country=True)
    return counties


def _read_brackets_of(path: Path, states: set[int], ledger: Ledger) -> pd.DataFrame:
    """The income brackets, which must cover these states."""
    brackets = read_brackets(path, ledger)
    missing = states - set(brackets.index.get_level_values("state_fips"))
    if missing:
        raise InputError(f"{path} has no rows for state {min(missing):02d}, which has zones. Fetch it again.")
    return brackets


def _select(zones: pd.DataFrame, largest: int | None, ledger: Ledger) -> pd.DataFrame:
    """The sample of zones."""
    step = ledger.step("Sample", len(zones), "zones")
    zones = step.drop(zones, zones["resident_rank"].isna(), "no outcome for permanent residents' children")
    zones = step.drop(zones, ~(zones["stayers"] > 0), "no stayers in the IRS file")
    if len(zones) < (largest or 2):
        raise InputError(
            f"Only {len(zones)} zones have both stayers and children's outcomes, but {largest or 2} are needed. Lower "
            "largest, or check the files."
        )
    if largest is not None:
        rank = zones["market_size"].rank(method="first", ascending=False)
        zones = step.drop(zones, rank > largest, f"not among the {largest} largest")
    step.close(len(zones), "zones")
    return zones
