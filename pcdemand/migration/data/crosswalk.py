"""Counties to commuting zones."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pcdemand import InputError
from pcdemand.migration.data.ledger import Ledger
from pcdemand.migration.data.raw_files import load
from pcdemand.migration.data.raw_table import REPAIR, read_table
from pcdemand.storage.atomic import FilePath

COLUMNS = {"county": ("cty_fips", "cty", "County FIPS Code"), "zone": ("czone", "cz", "CZ90")}

#: Each county of 1990, and the later codes that were cut from it or replaced it.
SUCCESSORS = {
    2201: (2198,),  # Prince of Wales-Hyder
    2231: (2105, 2230, 2232, 2282),  # Hoonah-Angoon, Skagway, the two together, Yakutat
    2261: (2063, 2066),  # Chugach, Copper River
    2270: (2158,),  # Kusilvak
    2280: (2195, 2275),  # Petersburg, Wrangell
    2290: (2068,),  # Denali
    8013: (8014,),  # Broomfield
    9003: tuple(range(9110, 9200, 10)),  # Connecticut's planning regions; the whole state is one zone
    12025: (12086,),  # Miami-Dade
    46113: (46102,),  # Oglala Lakota
}
PARENTS = {code: parent for parent, codes in SUCCESSORS.items() for code in codes}

#: Tiny counties of 1990 that the Health Inequality Project's file lacks, each with a neighbour in the same zone.
NEIGHBOURS = {
    15005: 15009,  # Kalawao, with Maui
    30113: 30067,  # Yellowstone National Park, with Park County
    51780: 51083,  # South Boston, with Halifax County
}


@dataclass(frozen=True)
class Crosswalk:
    """Each county's commuting zone."""

    label: str  #: how a message names the file
    name: str  #: the file's, without folders
    zones: pd.Series  #: by county, the added codes included
    added: pd.Index  #: the codes that the file lacks, and that follow a parent or a neighbour

    def zones_of(self, counties: Iterable[int], label: str) -> np.ndarray:
        """The zones of some counties from the file ``label``. One without a zone is an error."""
        codes = pd.Index(counties)
        zones = self.zones.reindex(codes)
        if zones.isna().any():
            unknown = codes[zones.isna()].unique()
            raise InputError(
                f"{label} has {len(unknown)} county code(s) that {self.label} lacks: "
                f"{', '.join(f'{code:05d}' for code in unknown[:10])}. Add a row for each to the crosswalk, or correct "
                "the code."
            )
        return zones.to_numpy("int64")


def read_crosswalk(path: FilePath, ledger: Ledger) -> Crosswalk:
    """Dorn's file, the USDA's or the Health Inequality Project's, with the codes that it is known to lack."""
    file = load(path)
    raw = read_table(file, COLUMNS)
    step = raw.account(ledger, "Crosswalk", file.name)
    zones = pd.Series(raw.whole("zone").to_numpy(), index=raw.key("county"))
    raw.refuse((zones.index < 1001) | (zones.index > 99999), "county", f"It must be a FIPS code like 01001. {REPAIR}")
    raw.refuse(zones <= 0, "zone", f"A zone's code is positive. {REPAIR}")
    step.close(len(zones), f"counties in {zones.nunique()} zones")
    guides = PARENTS | NEIGHBOURS
    added = {code: zones[guide] for code, guide in guides.items() if code not in zones and guide in zones}
    return Crosswalk(file.label, file.name, pd.Series(zones.to_dict() | added), pd.Index(list(added)))
