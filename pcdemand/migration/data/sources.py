"""Where each raw file lies in a data folder, and where its publisher offers it."""

from typing import NamedTuple

PUBLISHERS = {
    "irs": "https://www.irs.gov/pub/irs-soi",
    "dorn": "https://www.ddorn.net/data",
    "opportunity insights": "https://opportunityinsights.org/wp-content/uploads",
    "equality of opportunity": "http://www.equality-of-opportunity.org/data",
    "census": "https://www2.census.gov/geo",
}
FIRST_YEAR = 1995
FIRST_CSV_YEAR = 2011


class Source(NamedTuple):
    """One raw file."""

    folder: str
    names: tuple[str, ...]  #: those it may have there, gzipped or not; a download takes the first
    publisher: str
    address: str  #: under the publisher's
    member: str | None = None  #: the end of its path, if it comes inside a zip archive

    @property
    def url(self) -> str:
        return f"{PUBLISHERS[self.publisher]}/{self.address}"


CROSSWALK = Source(
    folder="crosswalk",
    names=("cw_cty_czone.dta", "czlma903.xls", "cty_cz_st_crosswalk.csv"),
    publisher="dorn",
    address="cw_cty_czone.zip",
    member="cw_cty_czone.dta",
)
COVARIATES = Source(
    folder="opportunity_insights",
    names=("cz_covariates.csv", "cz_covariates.dta"),
    publisher="opportunity insights",
    address="2018/12/cz_covariates.csv",
)
PLACE_EFFECTS = Source(
    folder="opportunity_insights",
    names=("online_table_3.dta",),
    publisher="opportunity insights",
    address="2018/04/replicate-4.zip",
    member="data/online_table_3.dta",
)
PERCENTILES = Source(
    folder="opportunity_insights",
    names=("online_data_tables.xls", "online_data_tables.xlsx"),
    publisher="equality of opportunity",
    address="descriptive/table1/online_data_tables.xls",
)
CENTRES = Source(
    folder="geography",
    names=("CenPop2010_Mean_CO.txt", "county_population_centers_2010.csv"),
    publisher="census",
    address="docs/reference/cenpop2010/county/CenPop2010_Mean_CO.txt",
)
SHAPES = Source(
    folder="geography",
    names=("gz_2010_us_050_00_20m.zip", "gz_2010_us_050_00_20m.json"),
    publisher="census",
    address="tiger/GENZ2010/gz_2010_us_050_00_20m.zip",
)


def county_flows(year: int) -> Source:
    """The outflows from ``year`` to the next."""
    years = _years(year)
    if year >= FIRST_CSV_YEAR:
        published = f"countyoutflow{years}.csv"
    elif year >= 2004:
        published = f"county{years}.zip"
    else:
        published = f"{year}to{year + 1}countymigration.zip"
    others = (
        f"countymigration{years}.zip",
        f"county{years}_outflow_xls.zip",
        f"countyout{years}.dat",
        f"countyoutflow{years}.csv",
        f"county{years}",
        f"co{years}us.dat",
        f"{year}to{year + 1}countymigration",
    )
    return Source("irs_county", tuple(dict.fromkeys((published, *others))), "irs", published)


def income_brackets(year: int) -> Source:
    """The series starts in 2011-12, which stands in for earlier years."""
    name = f"{_years(max(year, FIRST_CSV_YEAR))}inmigall.csv"
    return Source("irs_state", (name,), "irs", name)


def _years(year: int) -> str:
    """As the IRS writes them: ``1415`` for 2014-15."""
    return f"{year % 100:02d}{(year + 1) % 100:02d}"
