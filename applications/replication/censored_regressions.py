"""How close Tobit and CensoredQuantile come to the truth, how often their 95% intervals cover it, and when they warn.

``censored_designs.py`` has the designs. A fit that is refused or does not converge counts as not covering.
Usage: python applications/replication/censored_regressions.py [replications] [--cases ...]
"""

import numpy as np
import pandas as pd
from censored_designs import DESIGNS
from runner import Study, by_case, markdown, timed

import pcdemand as pcd

NOT_NORMAL = "The errors are far from"


def replicate(design: str, seed: int) -> pd.DataFrame:
    case = DESIGNS[design](seed)
    tables = []
    for estimator in (pcd.Tobit(seed=seed), pcd.CensoredQuantile(case.quantile, seed=seed)):
        truth = case.truth.copy()
        if isinstance(estimator, pcd.CensoredQuantile) and "beta[1]" in truth:
            truth["beta[1]"] += case.xi_quantile
        table = pd.DataFrame({"estimator": type(estimator).__name__, "name": truth.index, "covered": False})
        try:
            fit, seconds = timed(lambda estimator=estimator: pcd.fit(case.model, case.markets, estimator))
        except pcd.InputError:
            tables.append(table.assign(converged=False))
            continue
        found = fit.tidy().loc[truth.index]
        table = table.assign(
            error=(found["estimate"] - truth).to_numpy(),
            covered=((found["lower"] <= truth) & (truth <= found["upper"])).to_numpy(),
            converged=fit.converged,
            warned=any(warning.startswith(NOT_NORMAL) for warning in fit.warnings),
            seconds=seconds,
        )
        tables.append(table[(found["basis"] != "fixed").to_numpy()])
    return pd.concat(tables)


def report(rows: pd.DataFrame) -> str:
    summaries = []
    details = []
    for design, of_design in by_case(rows).items():
        for estimator, part in by_case(of_design, "estimator").items():
            fits = part.drop_duplicates("seed")
            by_name = part.groupby("name", sort=False)
            coverage = by_name["covered"].mean()
            errors = part[part["converged"]].groupby("name", sort=False)["error"]
            rmse = errors.agg(lambda values: np.sqrt(np.mean(values**2)))
            labels = {"Design": design, "Estimator": estimator}
            summary = {
                "Converged": f"{fits['converged'].sum()} of {len(fits)}",
                "Coverage": f"{coverage.min():.1%} to {coverage.max():.1%}",
                "Largest bias over RMSE": f"{(errors.mean().abs() / rmse).max():.2f}",
                "Warned of the errors": f"{fits['warned'].mean():.0%}" if estimator == "Tobit" else "",
                "CPU seconds": f"{fits['seconds'].median():.2f}",
            }
            summaries.append(labels | summary)
            for name, bias in errors.mean().items():
                figures = {"Bias": f"{bias:.3f}", "RMSE": f"{rmse[name]:.3f}", "Coverage": f"{coverage[name]:.1%}"}
                details.append(labels | {"Parameter": f"`{name}`"} | figures)
    return f"{markdown(summaries)}\n\n{markdown(details)}"


STUDY = Study("censored_regressions", list(DESIGNS), 200, replicate, report)

if __name__ == "__main__":
    STUDY.main()
