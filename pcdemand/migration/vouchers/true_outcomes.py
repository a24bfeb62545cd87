"""What a policy really does in a simulated country, by quadrature at the true utilities and with no inversion."""

import numpy as np
import pandas as pd

from pcdemand.migration.choice_probabilities import choose, split_origins
from pcdemand.migration.simulation import SimulatedCountry
from pcdemand.migration.vouchers.national_bounds import MEASURES
from pcdemand.migration.vouchers.policies import YEARS, Policy


def true_outcomes(simulated: SimulatedCountry, policy: Policy) -> pd.Series:
    """By measure."""
    country, preferences, truth = simulated
    totals = np.zeros(4)
    zones = country.zones
    pairs = country.pairs
    rents = 12 * pairs["destination"].map(zones["rent"]).to_numpy()
    gains = YEARS * (pairs["destination"].map(zones["effect"]) - pairs["origin"].map(zones["effect"])).to_numpy()
    offered = np.broadcast_to(np.array(policy.offered, dtype=float), len(pairs))
    for origin, size in zip(
        split_origins(zones, pairs, country.incomes, preferences), zones["market_size"], strict=True
    ):
        rows = origin.rows
        incomes = origin.incomes[:, None]
        utilities = truth["utility"].to_numpy()[rows]
        chances = np.unique(offered[rows][offered[rows] > 0])
        before = choose(origin, preferences, utilities)
        for chance, fraction in zip(chances, np.diff(chances, prepend=0), strict=True):
            valid = (offered[rows] >= chance) & (incomes < policy.income_limit)
            paid = valid * np.maximum(rents[rows] - policy.rent_share * incomes, 0)
            after = choose(origin, preferences, utilities - preferences.alpha / incomes * np.log1p(-paid / rents[rows]))
            parts = after - before, after * paid, (after - before) * gains[rows], after * (paid > 0)
            totals += size * fraction * np.sum(parts, axis=2) @ origin.weights
    return pd.Series([*totals[:3], totals[2] / totals[3]], MEASURES)
