"""How small counts must be to bias an estimator that inverts them, which sets the threshold of the warning.

Each case is a shock and an intercept, with 1,000 buyers a market and no random taste.
"""

import pandas as pd
from count_designs import Design
from runner import Study, by_case, markdown, with_error

import pcdemand as pcd
from pcdemand.data.markets import MarketData
from pcdemand.estimators.counts.buyers import SMALL_COUNT, small_count_part

N_MARKETS = 300
INTERCEPTS = {"logit": (-2, -2.5, -3, -3.5, -4, -5, -6), "triangular": (0, -1, -1.5, -2, -2.5, -3, -3.5)}


def replicate(case: str, seed: int) -> pd.DataFrame:
    shock, intercept = case.split("_")
    design = Design(shock, 1000, float(intercept), sigma=0, n_markets=N_MARKETS)
    markets = pcd.Markets(design.simulate(seed))
    fits = {"Tobit": pcd.fit(design.model, markets, pcd.Tobit())}
    fits["CensoredQuantile"] = pcd.fit(design.model, markets, pcd.CensoredQuantile())
    if shock == "logit":
        fits["GMM, zeros dropped"] = pcd.fit(design.model, pcd.treat_zeros(markets, "drop"), pcd.GMM())
    fits["CountMLE"] = pcd.fit(design.model, markets, pcd.CountMLE())
    errors = {name: fit.params["beta[prices]"] / design.price_coefficient - 1 for name, fit in fits.items()}
    return pd.DataFrame([{"small": small_count_part(MarketData.of(markets)), **errors}])


def report(rows: pd.DataFrame) -> str:
    """The bias of the price coefficient, in percent and positive away from zero."""
    table = []
    for case, fits in by_case(rows).items():
        errors = fits.drop(columns=["small", "case", "seed"]).dropna(axis=1)
        row = {"Shock": case.split("_")[0], f"Positive counts up to {SMALL_COUNT}": f"{fits['small'].mean():.0%}"}
        table.append(row | {name: with_error(100 * errors[name], 1) for name in errors})
    return markdown(table)


CASES = [f"{shock}_{intercept}" for shock, intercepts in INTERCEPTS.items() for intercept in intercepts]
STUDY = Study("count_warning", CASES, 10, replicate, report)

if __name__ == "__main__":
    STUDY.main()
