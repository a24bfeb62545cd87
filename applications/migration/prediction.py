"""Fit the flows of 2005-06, and predict those of 2010-11: how large they are, and which pairs are listed.

Each model predicts from its coefficients and effects, with the later year's numbers of households. It is the listed
flows that are predicted, so all fit those as they stand. The fits are saved in the folder, so the same command resumes.
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import pcdemand as pcd
from pcdemand import migration
from pcdemand.migration import default_model
from pcdemand.migration.choice_probabilities import Origin, rent_utilities, split_origins, taste_nodes
from pcdemand.migration.data.whole_flows import as_listed, reporting_threshold
from pcdemand.migration.income_bins import smooth_preferences
from pcdemand.migration.vouchers import grid_shares

DRAWS = 16  # of xi, for each pair: one from each sixteenth of its distribution


def explained(fit: pcd.Fit, country: migration.Country) -> np.ndarray:
    """``X beta`` plus the effects, for each pair. A zone that had no listed flow is given none."""
    pairs = default_model.pair_table(country).query("not pooled")
    total = sum(fit.params[f"beta[{term}]"] * pairs[term] for term in default_model.PAIR_TERMS)
    for column, effects in fit.effects.items():
        total += pairs[column].map(effects).fillna(-np.inf)
    return total.to_numpy()


def shares(shock: str, origin: Origin, preferences: migration.Preferences, utilities: np.ndarray) -> np.ndarray:
    """An origin's shares, for each row of its destinations' utilities."""
    by_bin = rent_utilities(origin, preferences) - preferences.costs[:, None]
    if shock == "logit":
        odds = np.exp(utilities[:, None] + by_bin)
        return origin.weights @ (odds / (1 + odds.sum(axis=2, keepdims=True)))
    steps = grid_shares.STEPS
    tastes, masses = taste_nodes(origin, preferences, density=4, most=default_model.NODES)
    moving = grid_shares.tabulate_move_probabilities(preferences.spreads)
    types = grid_shares.HouseholdTypes(steps * by_bin, np.arange(len(by_bin)), steps * tastes, masses, *moving)
    return np.array([origin.weights @ grid_shares.integrate(steps * row, types)[0] for row in utilities])


def predict_by_tobit(fit: pcd.Fit, country: migration.Country) -> pd.DataFrame:
    """For each pair, the ``mean`` of its listed flow over draws of ``xi``, and the ``median`` of its whole flow."""
    rng = np.random.default_rng(0)
    quantiles = special.ndtri((np.arange(DRAWS) + 0.5) / DRAWS)
    quantiles *= fit.auxiliary["estimate"]["deviation[xi]"] / quantiles.std()
    preferences = smooth_preferences(country, fit.params)
    means = explained(fit, country)
    flows = np.empty((DRAWS, len(means)))
    origins = split_origins(country.zones, country.pairs, country.incomes)
    for origin, size in zip(origins, country.zones["market_size"], strict=True):
        xi = rng.permuted(np.tile(quantiles[:, None], len(origin.rows)), axis=0)
        flows[:, origin.rows] = size * shares(fit.model.shock, origin, preferences, means[origin.rows] + xi)
    listed = flows * (flows > reporting_threshold(country))
    return pd.DataFrame({"mean": listed.mean(axis=0), "median": np.median(flows, axis=0)})


def fit_gravity(country: migration.Country) -> pcd.Fit:
    """PPML on the listed counts, with the default model's pair terms and effects."""
    pairs = default_model.pair_table(country).query("not pooled").drop(columns=["shares", "share_limit"])
    linear = " + ".join(["0", *default_model.PAIR_TERMS])
    model = pcd.Model(linear, shock="logit", absorb=["market_ids", "product_ids"])
    return pcd.fit(
        model, pcd.Markets(pairs.assign(quantities=country.pairs["returns"])), pcd.PPML(outcome="quantities")
    )


def fit_without_tastes(logit: pcd.Fit) -> pcd.Fit:
    """The logit fit's model, with only its shock changed."""
    tastes = [name for name in logit.covariance.index if name.startswith("pi")]
    tobit = pcd.Tobit(pools=default_model.POOL_SIZE, micro_only=tastes)
    return pcd.fit(replace(logit.model, shock="triangular"), logit.markets, tobit)


def score(predicted: pd.DataFrame, earlier: pd.Series, later: pd.Series) -> dict[str, float]:
    """Flows are first scaled to the later total. As many pairs are named as were listed, the likeliest first."""
    is_listed = later > 0
    least = later[is_listed].min()
    means = predicted["mean"] * later.sum() / predicted["mean"].sum()
    medians = predicted["median"].where(predicted["median"] > least - 0.5, 0)
    medians *= later.sum() / medians.sum()

    def named_rightly(among: pd.Series) -> float:
        named = predicted["median"][among].nlargest(is_listed[among].sum()).index
        return is_listed[named].mean()

    errors = np.log(medians.clip(lower=least)[is_listed] / later[is_listed])
    return {
        "misplaced by means": (means - later).abs().sum() / (2 * later.sum()),
        "misplaced by medians": (medians - later).abs().sum() / (2 * later.sum()),
        "error of log flows": np.sqrt(np.mean(errors**2)),
        "listed pairs named": named_rightly(later >= 0),
        "newly listed pairs named": named_rightly(earlier == 0),
    }


def compare(earlier: migration.Country, later: migration.Country, folder: Path) -> pd.DataFrame:
    """Each model's scores."""
    ids = ["origin", "destination"]
    before = later.pairs[ids].merge(earlier.pairs, how="left", on=ids)["returns"].fillna(0)
    growth = later.pairs["origin"].map(later.zones["market_size"] / earlier.zones["market_size"]).fillna(0)

    def saved(name: str, estimate: Callable[[], pcd.Fit]) -> pcd.Fit:
        path = folder / f"{name}-{len(earlier.zones)}.pcd"
        if not path.exists():
            estimate().save(path)
        fit = pcd.load(path)
        print(f"{name}: {'converged' if fit.converged else 'did NOT converge'}", flush=True)
        return fit

    logit = saved("logit", lambda: migration.quick_fit(earlier, "logit"))
    predictions = {
        "Triangular": predict_by_tobit(saved("triangular", lambda: migration.quick_fit(earlier)), later),
        "Triangular, no random tastes": predict_by_tobit(saved("plain", lambda: fit_without_tastes(logit)), later),
        "Logit, no random tastes": predict_by_tobit(logit, later),
    }
    odds = pd.Series(np.exp(explained(saved("ppml", lambda: fit_gravity(earlier)), later)))
    gravity = later.pairs["market_size"] * odds / (1 + odds.groupby(later.pairs["origin"]).transform("sum"))
    for name, flows in (("PPML", gravity), ("The earlier flows", before * growth)):
        predictions[name] = pd.DataFrame({"mean": flows, "median": flows})
    table = pd.DataFrame({name: score(found, before, later.pairs["returns"]) for name, found in predictions.items()}).T
    table.loc["The earlier flows", "newly listed pairs named"] = np.nan  # they name none
    return table


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("raw", type=Path, help="the folder of public files")
    parser.add_argument("--largest", type=int)
    parser.add_argument("--folder", type=Path, default="results/migration-prediction")
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", pcd.FitWarning)
    years = [migration.read_country(arguments.raw, year, largest=arguments.largest) for year in (2005, 2010)]
    print(compare(*map(as_listed, years), arguments.folder).round(3).to_string())
