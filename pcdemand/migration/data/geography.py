"""Zones' population centres, distances and shapes, from the Census Bureau's counties."""

import io
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pcdemand import InputError
from pcdemand.migration.data import raw_files
from pcdemand.migration.data.crosswalk import Crosswalk
from pcdemand.migration.data.extras import require
from pcdemand.migration.data.ledger import Ledger, Step
from pcdemand.migration.data.raw_table import REPAIR, RawTable, read_table
from pcdemand.migration.data.states import LAST_STATE
from pcdemand.storage.atomic import FilePath

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

CENTRE_COLUMNS = ("STATEFP", "COUNTYFP", "POPULATION", "LATITUDE", "LONGITUDE")
DEGREES = "EPSG:4326"


def load_geopandas() -> Any:
    return require("geopandas", "The geography of zones")


def read_centres(path: FilePath, crosswalk: Crosswalk, ledger: Ledger) -> pd.DataFrame:
    """By zone: ``population``, its mean ``latitude`` and ``longitude``, and the ``state_fips`` of most of it."""
    file = raw_files.load(path)
    raw = read_table(file, {name: (name,) for name in CENTRE_COLUMNS})
    step = raw.account(ledger, "Population centres", file.name)
    people = raw.whole("POPULATION")
    raw.refuse(people <= 0, "POPULATION", f"It must be positive. {REPAIR}")
    latitude = np.radians(raw.numbers("LATITUDE", -90, 90))
    longitude = np.radians(raw.numbers("LONGITUDE", -180, 180))
    # Averaging directions from the Earth's centre, not degrees, holds across the 180th meridian.
    counties = pd.DataFrame(
        {
            "county": _county_codes(raw, "STATEFP", "COUNTYFP"),
            "population": people,
            "x": people * np.cos(latitude) * np.cos(longitude),
            "y": people * np.cos(latitude) * np.sin(longitude),
            "z": people * np.sin(latitude),
        }
    )
    counties = _with_zones(counties, crosswalk, file.label, step)
    sums = counties.groupby("zone").sum()
    by_state = counties.groupby(["zone", counties["county"] // 1000])["population"].sum().unstack(fill_value=0)
    return sums[["population"]].assign(
        latitude=np.degrees(np.arctan2(sums["z"], np.hypot(sums["x"], sums["y"]))),
        longitude=np.degrees(np.arctan2(sums["y"], sums["x"])),
        state_fips=by_state.idxmax(axis=1),
    )


def distances(centres: pd.DataFrame) -> np.ndarray:
    """Kilometres between all the centres, along the ellipsoid."""
    points = load_geopandas().GeoSeries.from_xy(centres["longitude"], centres["latitude"], crs=DEGREES)
    x = points.x.to_numpy()
    y = points.y.to_numpy()
    one, other = np.triu_indices(len(points), 1)
    metres = np.zeros((len(points), len(points)))
    metres[one, other] = points.crs.get_geod().inv(x[one], y[one], x[other], y[other])[2]
    return (metres + metres.T) / 1000


def read_shapes(path: FilePath, crosswalk: Crosswalk, ledger: Ledger) -> "GeoDataFrame":
    """Every zone's outline in degrees, from the counties' in GeoJSON or a zipped shapefile."""
    geopandas = load_geopandas()
    file = raw_files.load(path)
    data = file.data if file.suffix == ".zip" else "\n".join(raw_files.lines(file)).encode()
    try:
        counties = geopandas.read_file(io.BytesIO(data), columns=["STATE", "COUNTY"]).to_crs(DEGREES)
    except (RuntimeError, ValueError, AttributeError) as error:
        raise InputError(f"{file.label} is not a whole GeoJSON file or zipped shapefile. Fetch it again.") from error
    if not {"STATE", "COUNTY"} <= set(counties.columns):
        raise InputError(f"{file.label} lacks the fields STATE and COUNTY. Give the Census Bureau's counties of 2010.")
    codes = dict(enumerate(counties[["STATE", "COUNTY"]].map(str).to_numpy().tolist(), 1))
    raw = RawTable.of(file.label, codes, ["STATE", "COUNTY"], len(counties))
    step = raw.account(ledger, "Shapes", file.name)
    raw.refuse(counties.geometry.isna() | counties.is_empty, "COUNTY", "It has no outline. Fetch the file again.")
    step.changed((~counties.is_valid).sum(), "outline that crosses itself repaired")
    counties = counties.assign(county=_county_codes(raw, "STATE", "COUNTY").to_numpy(), geometry=counties.make_valid())
    return _with_zones(counties, crosswalk, file.label, step)[["zone", "geometry"]].dissolve("zone")


def _county_codes(raw: RawTable, state: str, county: str) -> pd.Series:
    """Five-digit FIPS codes, from a column of states and one of the counties within them."""
    codes = 1000 * raw.whole(state) + raw.whole(county)
    raw.refuse(codes.duplicated(), county, "An earlier row has the same state and county. Keep one of them.")
    return codes


def _with_zones(counties: pd.DataFrame, crosswalk: Crosswalk, label: str, step: Step) -> Any:
    """The states' counties, each with its ``zone``. Every zone must have one."""
    counties = step.drop(counties, counties["county"] // 1000 > LAST_STATE, "Puerto Rico and the territories")
    counties = counties.assign(zone=crosswalk.zones_of(counties["county"], label))
    empty = set(crosswalk.zones) - set(counties["zone"])
    if empty:
        raise InputError(f"{label} has no county of zone {min(empty)}, which is in {crosswalk.label}. Fetch it again.")
    step.close(len(counties), f"counties in {counties['zone'].nunique()} zones")
    return counties
