"""Fitting the migration model."""

from typing import Any

from pcdemand import SMC, Fit, fit
from pcdemand.migration.data.brackets import BINS
from pcdemand.migration.data.country import Country
from pcdemand.migration.model import ALPHA, BASE_BIN, build_markets, build_model

PARTICLES = 64
DRAWS = 32 * len(BINS)  # a power of two for each bin, as Sobol points like

#: In half-widths of the shock. The default box reaches tastes that drown the shock, where only ratios matter.
BOUNDS = {
    ALPHA: (0, 3),
    "sigma[distance]": (0, 2),
    "sigma[college]": (0, 10),
    **{f"sigma[1|bin{b}]": (0, 4) for b in BINS},
    **{f"pi[1,bin{b}]": (-3, 3) for b in BINS if b != BASE_BIN},
}


def fit_country(country: Country, **settings: Any) -> Fit:
    """Fit the model with the sampler. ``settings`` are ``pcd.SMC``'s, and any ``bounds`` are added to the defaults."""
    bounds = BOUNDS | dict(settings.pop("bounds", None) or {})
    estimator = SMC(**{"particles": PARTICLES, "draws": DRAWS, "bounds": bounds, "omit": "pooled", **settings})
    return fit(build_model(country), build_markets(country), estimator)
