"""A small country whose true flows are known, written out as its publishers would."""

import csv
import json
import zipfile
from collections import Counter

import numpy as np
import openpyxl
import pandas as pd

# County: zone, population, latitude, longitude. Zone 200 straddles a border, and counties 057, 059 and 097 have the
# codes that mark summary rows among states.
COUNTIES = {
    1001: (100, 30_000, 32.0, -87.0),
    1057: (100, 10_000, 33.0, -87.0),
    1059: (200, 20_000, 31.0, -86.0),
    1097: (300, 15_000, 34.0, -87.0),
    1101: (400, 12_000, 34.0, -86.0),
    12001: (200, 50_000, 30.0, -85.0),
    12003: (500, 25_000, 29.0, -82.0),
    12086: (600, 90_000, 26.0, -80.0),
    13001: (700, 18_000, 33.0, -84.0),
    13003: (700, 9_000, 33.0, -83.0),
    13005: (800, 5_000, 32.0, -82.0),
}
ZONE = {county: values[0] for county, values in COUNTIES.items()}
ZONES = sorted(set(ZONE.values()))
STATES = {1: "AL", 12: "FL", 13: "GA"}
BIN_INCOMES = (5, 17, 36, 61, 86, 133, 400)
HEADER = "y1_statefips,y1_countyfips,y2_statefips,y2_countyfips,y2_state,y2_countyname,n1,n2,agi"
INFLOW_HEADER = "y2_statefips,y2_countyfips,y1_statefips,y1_countyfips,y1_state,y1_countyname,n1,n2,agi"


def true_flows(seed=0):
    """Returns and income by county pair, before anything is suppressed."""
    rng = np.random.default_rng(seed)
    flows = {}
    for origin, (_, population, _, _) in COUNTIES.items():
        for destination in COUNTIES:
            returns = population // 3 if origin == destination else int(rng.exponential(14))
            flows[origin, destination] = returns, returns * int(rng.integers(30, 70))
    flows[1001, 12086] = 40, -75
    return flows


def by_zone(flows, threshold=1):
    """Returns and income by zone pair, from the county pairs with at least so many returns."""
    returns, agi = Counter(), Counter()
    for (origin, destination), (count, income) in flows.items():
        if count >= threshold:
            returns[ZONE[origin], ZONE[destination]] += count
            agi[ZONE[origin], ZONE[destination]] += income
    return {pair: (returns[pair], agi[pair]) for pair in returns}


def irs_rows(flows, threshold=10, outflow=True):
    """Own place, other place, returns and income. Where either pool is small, both are left out, as before 2011."""
    rows = [(1000 * state, 96000, 9999, 99999) for state in STATES]
    for own in COUNTIES:
        ends = {other: flows[(own, other) if outflow else (other, own)] for other in COUNTIES}
        stayers = ends.pop(own)
        total = [sum(values) for values in zip(*ends.values(), strict=True)]
        rows += [
            (own, 96000, total[0] + 25, total[1]),
            (own, 97000, *total),
            (own, 98000, -1, -1),
            (own, own, *stayers),
        ]
        rows += [(own, other, *values) for other, values in ends.items() if values[0] >= threshold]
        pools = Counter()
        for other, (returns, _) in ends.items():
            pools[other // 1000 == own // 1000] += returns * (returns < threshold)
        if min(pools[True], pools[False]) >= threshold:
            rows += [(own, 58000, pools[True], 1), (own, 59000, pools[False], 1), (own, 59005, pools[False], 1)]
        rows.append((own, 57009, 25, 900))
    return rows


def nine_fields(row):
    own, other, returns, agi = row
    return [*divmod(own, 1000), *divmod(other, 1000), "XX", "Doña Ana, County", returns, returns * 2, agi]


def write_csv(path, rows, header=HEADER):
    with open(path, "w", encoding="latin-1", newline="") as file:
        csv.writer(file).writerows([header.split(","), *map(nine_fields, rows)])
    return path


def write_dat(path, rows):
    record = "{:02d} {:03d} {:02d} {:03d} {} {:<32} {:9d}{:11d}{:12d}    25000\r\n"
    path.write_bytes("".join(record.format(*nine_fields(row)) for row in rows).encode("latin-1"))
    return path


def write_sheets(path, sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def write_workbook(path, rows, title="OUTFLOW"):
    heading = [
        [f"A STATE {title}"],
        ["Tax returns"],
        [],
        ["From", None, "To"],
        ["State Code"],
        [None] * 6 + ["d", -2, -3],
    ]
    body = [nine_fields(row)[:6] + ["d"] * 3 if row[2] == -1 else nine_fields(row) for row in rows]
    return write_sheets(
        path, {"notes": [["Read me"]], "flows": [*heading, *body, ["d - Data has been suppressed"], ["Source: IRS"]]}
    )


def write_workbooks(folder, rows, title="OUTFLOW"):
    folder.mkdir(exist_ok=True)
    for state, name in STATES.items():
        own = [row for row in rows if row[0] // 1000 == state]
        write_workbook(folder / f"co1011{title[0].lower()}{name.lower()}.xlsx", own, title)
    return folder


def write_zip(path, members):
    with zipfile.ZipFile(path, "w") as archive:
        for name, file in members.items():
            archive.write(file, name)
    return path


def crosswalk():
    """With the codes of 1990, when Miami-Dade was 12025."""
    counties = [12025 if county == 12086 else county for county in ZONE]
    return pd.DataFrame({"cty_fips": counties, "czone": ZONE.values()}, dtype="float32")


def brackets():
    rows = []
    for state, name in STATES.items():
        for stub, income in enumerate((50, *BIN_INCOMES)):
            counts = {"nonmig": 9000 - 100 * state * abs(stub - 3) // 2, "samest": 300, "outflow": 250 - 20 * stub}
            row = {"statefips": f"{state:02d}", "state": name, "agi_stub": stub, "total_n1_0": 1}
            for group, count in counts.items():
                row |= {f"{group}_n1_0": count, f"{group}_y1_agi_0": 1, f"{group}_y2_agi_0": count * income}
            rows.append(row)
    return pd.DataFrame(rows)


def covariates():
    shares = "emp2000 ann_avg_job_growth_2004_2013 poor_share2010 frac_coll_plus2010 share_white2010 share_black2010"
    shares += " share_hisp2010 foreign_share2010 singleparent_share2010"
    table = pd.DataFrame(
        {"cz": np.array(ZONES, float), "rent_twobed2015": [500, 650, 700, np.nan, 900, 1400, 750, 600]}
    )
    table = table.assign(**{name: (table["cz"] + at) / 1000 for at, name in enumerate(shares.split())})
    return table.assign(med_hhinc2016=45_000.0, mean_commutetime2000=20.0, popdensity2010=80.0)


def place_effects():
    return pd.DataFrame(
        {
            "cz": ZONES,
            "czname": [f"Town {zone}" for zone in ZONES],
            "e_rank_b_kr26_p25": [40, 42, 44, 46, 48, 50, 52, np.nan],
            "Bj_p25_czkr26_cc2": [-0.5, 0.4, -0.3, np.nan, 0.9, -0.1, 0.8, np.nan],
            "Bj_p25_czkr26_cc2_se": [0.2, 0.1, 0.4, np.nan, 0.3, 0.1, 0.3, np.nan],
        }
    )


def write_percentiles(path, changes=()):
    """Zone 300 is richer than the rest, and zone 800 is blank."""
    names = ["Median Parent Income", *(f"Parent Income P{p}" for p in (10, 25, 75, 90, 99))]
    usual = (50_000, 15_000, 28_000, 80_000, 120_000, 350_000)
    values = dict.fromkeys(ZONES, usual) | {300: [1.5 * value for value in usual], 800: [None] * 6} | dict(changes)
    heading = [["Online Data Table VII"], [], ["CZ", "CZ Name", *names], [f"({n})" for n in range(1, 9)], []]
    rows = [[zone, "Town", *row] for zone, row in values.items()]
    return write_sheets(path, {"Contents": [["CZ", "Other"], [1, 2]], "Online Data Table 7": heading + rows})


def centres():
    places = COUNTIES | {72001: (None, 100, 18.0, -66.0)}
    rows = [(*divmod(county, 1000), *values[1:]) for county, values in places.items()]
    return pd.DataFrame(rows, columns=["STATEFP", "COUNTYFP", "POPULATION", "LATITUDE", "LONGITUDE"])


def shapes():
    """Each county is the square degree about its centre."""
    features = []
    for state, county, _, y, x in centres().itertuples(index=False):
        ring = [[x + dx / 2, y + dy / 2] for dx, dy in ((-1, -1), (1, -1), (1, 1), (-1, 1), (-1, -1))]
        properties = {"STATE": f"{state:02d}", "COUNTY": f"{county:03d}", "NAME": "Doña Ana"}
        geometry = {"type": "Polygon", "coordinates": [ring]}
        features.append({"type": "Feature", "properties": properties, "geometry": geometry})
    return json.dumps({"type": "FeatureCollection", "features": features}, ensure_ascii=False)


def write_folder(root):
    """Every raw file for 2011-12."""
    for name in ("irs_county", "irs_state", "crosswalk", "opportunity_insights", "geography"):
        (root / name).mkdir(parents=True)
    write_csv(root / "irs_county/countyoutflow1112.csv", irs_rows(true_flows()))
    brackets().to_csv(root / "irs_state/1112inmigall.csv", index=False)
    crosswalk().to_stata(root / "crosswalk/cw_cty_czone.dta", write_index=False)
    covariates().to_csv(root / "opportunity_insights/cz_covariates.csv", index=False)
    place_effects().to_stata(root / "opportunity_insights/online_table_3.dta", write_index=False)
    write_percentiles(root / "opportunity_insights/online_data_tables.xlsx")
    centres().to_csv(root / "geography/county_population_centers_2010.csv", index=False)
    (root / "geography/gz_2010_us_050_00_20m.json").write_text(shapes(), encoding="latin-1")
    return root
