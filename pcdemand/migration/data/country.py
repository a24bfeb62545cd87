"""``Country``: every table that the migration model needs, from a folder of raw files."""

import numbers
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from pcdemand import InputError
from pcdemand.migration.data import geography, micro_targets, opportunity_insights, pairs, sources
from pcdemand.migration.data.crosswalk import read_crosswalk
from pcdemand.migration.data.downloads import RawFolder
from pcdemand.migration.data.incomes import distribute_incomes
from pcdemand.migration.data.irs_counties import CountyFlows, read_counties
from pcdemand.migration.data.irs_income_brackets import read_brackets
from pcdemand.migration.data.ledger import Ledger
from pcdemand.migration.data.place_effects import shrink
from pcdemand.migration.data.raw_files import PathLike, as_path
from pcdemand.migration.data.zone_flows import describe_join, sum_by_zone

if TYPE_CHECKING:
    from geopandas import GeoDataFrame


@dataclass(frozen=True, eq=False, repr=False)
class Country:
    """One year of migration between a sample of commuting zones. docs/migration-data.md defines the columns."""

    zones: pd.DataFrame  #: indexed by zone: market sizes, centres, covariates, rents and place effects
    pairs: pd.DataFrame  #: every ordered pair of different zones, zeros included
    incomes: pd.DataFrame  #: each zone's distribution over the seven income bins
    mover_incomes: pd.DataFrame  #: movers' mean income, by origin and destination state
    mover_rates: pd.DataFrame  #: rates of leaving, by state and income bin
    shapes: "GeoDataFrame"  #: indexed by zone, those outside the sample included
    join: pd.Series  #: figures on how the files fit together
    ledger: Ledger  #: what became of every row

    def __repr__(self) -> str:
        zeros = (self.pairs["returns"] == 0).mean()
        return f"<Country: {len(self.zones):,} zones, {len(self.pairs):,} pairs, {zeros:.1%} zeros>"

    def save(self, folder: PathLike, *, overwrite: bool = False) -> None:
        """Write each table as CSV and the shapes as GeoJSON. No file is put in place until all are written."""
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
        names = [*tables, "shapes.geojson"]
        for name in names:
            if (folder / name).exists() and not overwrite:
                raise InputError(
                    f"{folder / name} exists. Choose another folder, or replace it (overwrite=True, or --overwrite)."
                )
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as scratch:
                for name, table in tables.items():
                    table.to_csv(Path(scratch, name), index=False)
                Path(scratch, names[-1]).write_text(self.shapes.reset_index().to_json(drop_id=True), encoding="utf-8")
                for name in names:
                    Path(scratch, name).replace(folder / name)
        except OSError as error:
            raise InputError(f"Could not write the tables to {folder}: {error}. Choose another folder.") from error


def read_country(folder: PathLike, year: int, *, largest: int | None = None, download: bool = False) -> Country:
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
    """
    if not _is_whole(year) or not sources.FIRST_YEAR <= year < sources.FIRST_YEAR + 99:
        raise InputError(
            f"year is {year!r}. Give the first of the two years, from {sources.FIRST_YEAR} on, as in 2014."
        )
    if largest is not None and (not _is_whole(largest) or largest < 2):
        raise InputError(f"largest is {largest!r}. It must be a whole number, 2 or more.")
    geography.load_geopandas()
    raw = RawFolder(as_path(folder), download)
    ledger = Ledger()

    crosswalk = raw.read(sources.CROSSWALK, read_crosswalk, ledger)
    counties = raw.read(sources.county_flows(year), _read_outflows, ledger)
    flows = sum_by_zone(counties, crosswalk, ledger)
    returns = pairs.returns_by_state(counties, crosswalk)
    centres = raw.read(sources.CENTRES, geography.read_centres, crosswalk, ledger)
    shapes = raw.read(sources.SHAPES, geography.read_shapes, crosswalk, ledger)
    states = centres.pop("state_fips")
    needed = {*states, *returns.index.get_level_values("state_fips")}
    brackets = raw.read(sources.income_brackets(year), _read_brackets_of, needed, ledger)
    covariates = raw.read(sources.COVARIATES, opportunity_insights.read_covariates, states, ledger)
    percentiles = raw.read(sources.PERCENTILES, opportunity_insights.read_percentiles, states, ledger)
    effects = raw.read(sources.PLACE_EFFECTS, opportunity_insights.read_place_effects, states.index, ledger)

    labels = effects[["name"]].assign(state=states.map(brackets["state"].groupby("state_fips").first()))
    origins = pairs.describe_origins(counties, crosswalk, flows)
    shrunk = shrink(effects["raw_effect"], effects["raw_effect_error"], effects["resident_rank"])
    zones = pd.concat([labels, centres, origins, effects.drop(columns="name"), shrunk, covariates], axis=1)
    zones = _select(zones, largest, ledger).astype(origins.dtypes.to_dict())

    hidden = pairs.hidden_returns(counties, crosswalk, year)
    table = pairs.build_pairs(flows, zones["market_size"], hidden, geography.distances(zones), ledger)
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


def _is_whole(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def _read_outflows(path: Path, ledger: Ledger) -> CountyFlows:
    counties = read_counties(path, ledger)
    pairs.check_whole_country(counties)
    return counties


def _read_brackets_of(path: Path, states: set[int], ledger: Ledger) -> pd.DataFrame:
    brackets = read_brackets(path, ledger)
    for state in sorted(states - set(brackets.index.get_level_values("state_fips"))):
        raise InputError(f"{path} has no rows for state {state:02d}, which has zones. Fetch it again.")
    return brackets


def _select(zones: pd.DataFrame, largest: int | None, ledger: Ledger) -> pd.DataFrame:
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
