"""Trade with a bounded shock and with a logit one, fitted to one year of the panel and predicting another.

The data are those of applications/trade/fit_trade.py. Distance takes the place of a price.
Usage: python applications/comparison/trade_panel.py REPORT.html FOLDER [--year 1986] [--later 1990]
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from common import make_parser, publish, sampler

import pcdemand as pcd

sys.path.append(str(Path(__file__).parent.parent / "trade"))
from fit_trade import MODEL, read_markets


def in_levels(folder: Path, year: int) -> pcd.Markets:
    """Elasticities are taken in a column, so relative distance must be one, and its logarithm a term."""
    products = read_markets(folder, year).products
    return pcd.Markets(products.assign(distance=np.exp(products["distance"])))


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("folder", type=Path, help="the folder that holds Chapter1Application1.dta")
    parser.add_argument("--year", type=int, default=1986)
    parser.add_argument("--later", type=int, default=1990)
    arguments = parser.parse_args()
    markets, later = (in_levels(arguments.folder, year) for year in (arguments.year, arguments.later))
    bounded = replace(MODEL, linear=MODEL.linear.replace(" distance", " log(distance)"), random="0 + log(distance)")
    plain = replace(bounded, shock="logit", random=None)
    clustered = {"cluster": "market_ids"}
    mixed = replace(bounded, shock="logit", instruments="I(log(distance)**2) + I(log(distance)**3)", endogenous=[])
    fits = {
        "triangular shock": pcd.fit(bounded, markets, sampler(arguments)),
        "mixed logit, dropped": pcd.fit(mixed, pcd.treat_zeros(markets, "drop"), pcd.GMM(**clustered)),
        "logit, dropped": pcd.fit(plain, pcd.treat_zeros(markets, "drop"), pcd.GMM(**clustered)),
        "logit, constant": pcd.fit(plain, pcd.treat_zeros(markets, "constant"), pcd.GMM(**clustered)),
        "Poisson": pcd.fit(plain, markets, pcd.PPML(**clustered)),
    }
    publish(pcd.compare(fits, variable="distance", held_out=later), arguments)


if __name__ == "__main__":
    main()
