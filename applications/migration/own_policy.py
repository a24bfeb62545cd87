"""Value a voucher of your own: for moves within the state, to a zone where children do better.

Usage: python applications/migration/own_policy.py RAW FIT [LARGEST], after `pcdemand migration` has written FIT.
"""

import sys

import pcdemand as pcd
from pcdemand import migration

if __name__ == "__main__":
    if len(sys.argv) not in (3, 4):
        sys.exit(__doc__)
    largest = int(sys.argv[3]) if len(sys.argv) == 4 else None
    country = migration.read_country(sys.argv[1], 2010, largest=largest)
    here = country.zones.loc[country.pairs["origin"]].reset_index()
    there = country.zones.loc[country.pairs["destination"]].reset_index()
    policy = migration.Policy((there["state"] == here["state"]) & (there["effect"] > here["effect"]))
    print(migration.study_vouchers(country, pcd.load(sys.argv[2]), {"up within the state": policy}))
