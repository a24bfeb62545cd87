"""Turn the publishers' raw files on US migration into tidy tables. See docs/migration-data.md."""

import argparse
import sys
from pathlib import Path

import pcdemand as pcd
from pcdemand.migration import read_country


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("raw", type=Path, help="the folder of raw files")
    parser.add_argument("out", type=Path, help="the folder for the tables")
    parser.add_argument("--year", type=int, required=True, help="the first of the two years: 2014 for 2014-15")
    parser.add_argument("--largest", type=int, metavar="N", help="keep only the N zones with the most returns")
    parser.add_argument("--download", action="store_true", help="fetch missing files from their publishers into raw")
    parser.add_argument("--overwrite", action="store_true", help="replace tables that are already in out")
    arguments = parser.parse_args()
    try:
        country = read_country(arguments.raw, arguments.year, largest=arguments.largest, download=arguments.download)
        country.save(arguments.out, overwrite=arguments.overwrite)
    except pcd.InputError as error:
        sys.exit(f"error: {error}")
    print(country.ledger, end="\n\n")
    for figure, value in country.join.items():
        decimals = 0 if value.is_integer() else 2
        print(f"{figure:<40}{value:>14,.{decimals}f}")
    print(f"\nWrote {country} to {arguments.out}.")


if __name__ == "__main__":
    main()
