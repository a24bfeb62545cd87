"""See how far the default model's estimates move with the seed, as a part of the width of their 95% intervals.

The quick fit draws nothing, so here a seed draws its starting values. The sampler starts from the usual quick fit.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pcdemand as pcd
from pcdemand import migration
from pcdemand.migration.default_model import DISTANCE_TASTE, SPREADS
from pcdemand.migration.model import ALPHA

#: The ranges from which starts are drawn.
STARTS = {DISTANCE_TASTE: (0.1, 0.8), **dict.fromkeys(SPREADS, (0.2, 2.5)), ALPHA: (0.01, 0.3)}


def agreement(country: migration.Country, fits: list[pcd.Fit], quick: pcd.Fit) -> pd.DataFrame:
    """By parameter, the least and greatest estimate, and their gap over the narrowest interval's width.

    Where every fit's interval is unbounded, that would be zero. So the width is then the ``quick`` fit's.
    """
    print(f"{sum(fit.converged for fit in fits)} of {len(fits)} fits converged.")
    tables = pd.concat([migration.estimates_of(country, fit).tidy() for fit in fits if fit.converged])
    tables = tables[tables["basis"] != "fixed"]
    estimates = tables["estimate"].groupby("parameter", sort=False)
    widths = tables["upper"] - tables["lower"]
    table = pd.DataFrame({"least": estimates.min(), "greatest": estimates.max()})
    table["unbounded"] = np.isinf(widths).groupby("parameter").sum()
    narrowest = widths.groupby("parameter").min().replace(np.inf, np.nan)
    table["width"] = narrowest.fillna(migration.estimates_of(country, quick).tidy().eval("upper - lower"))
    return table.assign(part=(table["greatest"] - table["least"]) / table["width"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("raw", type=Path, help="the folder of public files")
    parser.add_argument("--largest", type=int)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--sampler", action="store_true", help="test the sampler, in place of the quick fit")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pcd.FitWarning)
    country = migration.read_country(arguments.raw, 2010, largest=arguments.largest)

    fits = []
    quick = migration.quick_fit(country) if arguments.sampler else None
    for seed in range(arguments.seeds):
        if quick is None:
            rng = np.random.default_rng(seed)
            start = {name: rng.uniform(*ends) for name, ends in STARTS.items()}
            fits.append(migration.quick_fit(country, start=start, seed=seed))
        else:
            fits.append(migration.sampler_fit(country, quick, seed=seed, progress=False))
        print(f"Seed {seed}: criterion {fits[-1].objective:.1f}, {fits[-1].params[list(STARTS)].round(3).to_dict()}")
        for warning in fits[-1].warnings:
            if warning.startswith(("The start matters", "The estimate did not settle", "Some 95% intervals")):
                print(f"  {warning}")
    print(agreement(country, fits, quick or fits[0]).round(3).to_string())
