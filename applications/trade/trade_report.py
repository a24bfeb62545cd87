"""Three shocks beside PPML: their coefficients, and how well each predicts pairs of countries that it has not seen."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize, special, stats
from trade_table import MODEL

import pcdemand as pcd
from pcdemand.results import formatting, plots

HELD_OUT = 0.2  # of the pairs
MODELS = {
    **{
        shock: (replace(MODEL, shock=shock), pcd.Tobit(cluster="importer"))
        for shock in ("triangular", "normal", "logit")
    },
    "PPML": (replace(MODEL, shock="logit", random=None), pcd.PPML(outcome="quantities", cluster="importer")),
}
METHOD = (
    "A fifth of the pairs, drawn at random, were left out of each fit and then predicted. Tobit predicts the flow "
    "with xi at zero, which is about its median, and PPML predicts its mean. PPML's own chance of a zero would depend "
    "on the unit of the flows, so it gets a logistic curve in its log prediction, fitted to the other pairs. Lower is "
    "better. In brackets is the standard error of the gap to the best model, clustered by importer."
)


def predict(fit: pcd.Fit, flows: pd.DataFrame, held_out: pd.Series) -> pd.DataFrame:
    """The held-out flows, and the chance that each is a zero."""
    predicted = fit.predict(flows) * flows["market_size"]
    if fit.model.random is not None:
        chances = fit.predict_zeros(flows)
    else:
        index = np.log(np.maximum(predicted, 1e-300))
        sign = np.where(flows["quantities"] == 0, 1, -1)
        curve = optimize.minimize(lambda b: -special.log_expit(sign * (b[0] + b[1] * index))[~held_out].mean(), [0, 0])
        chances = special.expit(curve.x[0] + curve.x[1] * index)
    return pd.DataFrame({"flow": predicted, "zero_chance": chances})[held_out]


def losses(actual: pd.DataFrame, predicted: pd.DataFrame) -> pd.DataFrame:
    """By held-out row. In logs, a flow under the smallest that is recorded counts as that."""
    smallest = actual["share_limit"] * actual["market_size"]
    is_zero = actual["quantities"] == 0
    error = predicted["flow"] - actual["quantities"]
    log_error = np.log(np.maximum(predicted["flow"], smallest) / np.maximum(actual["quantities"], smallest))
    # A zero is misranked against each positive flow that was given a higher chance of being zero.
    below = stats.rankdata(predicted["zero_chance"])[is_zero] - stats.rankdata(predicted["zero_chance"][is_zero])
    misranked = pd.Series(1 - below / (~is_zero).sum(), actual.index[is_zero])
    by_measure = {
        "Flows: mean absolute error, $ million": error.abs(),
        "Shares: mean absolute error, points": 100 * error.abs() / actual["market_size"],
        "Log flows: mean absolute error": log_error.abs(),
        "Zeros: Brier score": (predicted["zero_chance"] - is_zero) ** 2,
        "Zeros: one less the area under the ROC curve": misranked,
    }
    return pd.DataFrame(by_measure)


def score_table(actual: pd.DataFrame, predictions: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Each measure's mean by model, as text, and its winner."""
    by_model = {label: losses(actual, predicted) for label, predicted in predictions.items()}
    rows = {}
    for measure in next(iter(by_model.values())):
        table = pd.DataFrame({label: own[measure] for label, own in by_model.items()}).dropna()
        best = table.mean().idxmin()
        gaps = table.sub(table[best], axis=0)
        errors = np.sqrt(((gaps - gaps.mean()).groupby(actual["importer"]).sum() ** 2).sum()) / len(gaps)
        digits = 0 if table[best].mean() > 10 else 3
        cells = {label: f"{table[label].mean():.{digits}f} ({errors[label]:.{digits}f})" for label in table}
        rows[measure] = cells | {best: f"{table[best].mean():.{digits}f}", "best": best}
    return pd.DataFrame(rows).T


def picture(actual: pd.DataFrame, predictions: dict[str, pd.DataFrame]) -> str:
    figure = plots.new_figure("Held-out flows, $ million. Zeros are drawn at the smallest recorded flow.", 11, 3.4)
    smallest = actual["share_limit"] * actual["market_size"]
    panels = figure.subplots(1, len(predictions), sharex=True, sharey=True)
    for axes, (label, predicted) in zip(panels, predictions.items(), strict=True):
        axes.scatter(np.maximum(predicted["flow"], smallest), np.maximum(actual["quantities"], smallest), 4, alpha=0.4)
        axes.set(title=label, xscale="log", yscale="log", xlabel="predicted")
        axes.axline((1, 1), (10, 10), color="black", linewidth=0.8)
    panels[0].set_ylabel("actual")
    return formatting.html_image(figure)


def write_report(flows: pd.DataFrame, path: Path) -> None:
    """Print the two tables, and write them to a page."""
    pair = flows.groupby(["importer", "exporter"]).ngroup()
    held_out = pd.Series(np.random.default_rng(0).random(pair.max() + 1)[pair] < HELD_OUT, flows.index)
    # The importer is taken to spend only on what remains, so that a held-out flow does not pass for a domestic one.
    hidden = flows["quantities"].where(held_out, 0).groupby(flows["market_ids"]).transform("sum")
    remaining = flows["market_size"] - hidden
    seen = flows.assign(market_size=remaining, share_limit=flows["share_limit"] * flows["market_size"] / remaining)

    fits = {}
    predictions = {}
    for label, (model, estimator) in MODELS.items():
        print(f"Fitting and predicting: {label}", flush=True)
        unused = ["share_limit"] if isinstance(estimator, pcd.PPML) else []
        fits[label] = pcd.fit(model, pcd.Markets(flows.drop(columns=unused)), estimator)
        without = pcd.fit(model, pcd.Markets(seen[~held_out].drop(columns=unused)), estimator)
        if not without.converged:
            raise SystemExit(f"Without the held-out pairs, {label} did not converge. {without.warnings[0]}")
        predictions[label] = predict(without, flows, held_out)
    coefficients = pcd.compare(fits, coefficients_only=True)
    scores = score_table(flows[held_out], predictions)
    print(f"\n{coefficients.summary()}\n\n{scores.to_string()}")

    body = [
        formatting.element("h2", f"Predicting {held_out.sum():,} held-out flows"),
        formatting.html_table(scores),
        formatting.element("p", METHOD),
        picture(flows[held_out], predictions),
        coefficients._repr_html_(),
    ]
    formatting.write(path, formatting.html_page("Gravity with zeros", "".join(body)), overwrite=False)
    print(f"\nThe report is in {path}.")
