"""Monte Carlo studies of maximum likelihood, in both forms, after the supplement to Dubé, Fox and Su (2012)."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from runner import Study, by_case, markdown, timed

import pcdemand as pcd

STATIC = pcd.Model("1 + x1 + prices", "0 + x1 + x2", shock="logit", instruments="w")
TASTES = {"beta[1]": 0, "beta[x1]": 1, "beta[prices]": -2, "sigma[x1]": 2, "sigma[x2]": 1}
PRICING = [1, 0, 0, 1, 0.3, 0.15, 0.1]  # pcd.simulate's price equation, and the root of its errors' covariance
DURABLE = pcd.Model("0 + C(product_ids) + prices", shock="logit")
PROCESS = [0.2, 0.8, 0, 0.2, 0, 0.8, 1, 0.5, 0.75**0.5]
PUBLISHED = {  # the root mean squared errors of MPEC in tables S.III and S.IV, in our order
    "0.96": [0.1780, 0.2015, 0.0101, 0.0345, 0.0136, 0.0098, 0.0378, 0.0168, 0.0156, 0.0173, 0.0215, 0.0152],
    "0.99": [0.7235, 0.7316, 0.0380, 0.0682, 0.0532, 0.0295, 0.1102, 0.0557, 0.0860, 0.0468, 0.0255, 0.0152],
}
FORMS = "nested", "mpec"


class Design(NamedTuple):
    model: pcd.Model
    simulate: Callable[[int], pcd.Markets]
    estimator: pcd.MLE | pcd.DynamicMLE
    truth: list[float]


def static(seed: int) -> pcd.Markets:
    return pcd.simulate(STATIC, TASTES, n_markets=50, n_products=10, seed=seed).markets


def two_types(seed: int) -> pcd.Markets:
    products = pcd.simulate_durables(0.96, {-1: 0.7, -0.5: 0.3}, n_regions=40, n_periods=15, seed=seed)
    types = pd.DataFrame({"weights": [0.7, 0.3], "nodes0": [0, 1]})
    return pcd.Markets(products, products[["market_ids"]].drop_duplicates().merge(types, how="cross"))


def one_type(discount: float) -> Design:
    def simulate(seed: int) -> pcd.Markets:
        return pcd.Markets(pcd.simulate_durables(discount, seed=seed))

    return Design(DURABLE, simulate, pcd.DynamicMLE(discount, "period", "region"), [4, 3, -1, *PROCESS])


DESIGNS = {
    "static": Design(STATIC, static, pcd.MLE(), [*TASTES.values(), *PRICING]),
    "0.96": one_type(0.96),
    "0.99": one_type(0.99),
    "types": Design(
        replace(DURABLE, random="0 + prices"), two_types, one_type(0.96).estimator, [4, 3, -1, 0.5, *PROCESS]
    ),
}


def replicate(case: str, seed: int) -> pd.DataFrame:
    """A row for each form and parameter."""
    design = DESIGNS[case]
    markets = design.simulate(seed)

    def measure(form: str) -> pd.DataFrame:
        fit, seconds = timed(lambda: pcd.fit(design.model, markets, replace(design.estimator, form=form)))
        table = pd.concat([fit.tidy()[["estimate", "std_error"]], fit.auxiliary]).reset_index(names="name")
        outcome = {"seconds": seconds, "converged": fit.converged, "warned": bool(fit.warnings)}
        return table.assign(truth=design.truth, form=form, **outcome)

    return pd.concat(map(measure, FORMS))


def describe(case: str, rows: pd.DataFrame) -> str:
    lines = [
        f"`{case}`, {form}: {own['converged'].sum()} of {len(own)} converged and {own['warned'].sum()} warned, in a "
        f"median of {own['seconds'].median():.1f} seconds of CPU."
        for form, own in by_case(rows.drop_duplicates(["seed", "form"]), "form").items()
    ]
    nested, joint = (rows[rows["form"] == form].set_index(["seed", "name"]) for form in FORMS)
    gap = ((nested["estimate"] - joint["estimate"]).abs() / nested["std_error"]).max(skipna=False)
    lines.append(f"The forms differ by at most {gap:.1e} standard errors.\n")
    table = []
    for number, (name, own) in enumerate(by_case(nested.reset_index(), "name").items()):
        error = own["estimate"] - own["truth"]
        table.append(
            {
                "Parameter": f"`{name}`",
                "Truth": f"{own['truth'].iloc[0]:.3g}",
                "Mean": f"{own['estimate'].mean():.3f}",
                "Root mean squared error": f"{np.sqrt(np.mean(error**2)):.3f}",
                **({"Published": f"{PUBLISHED[case][number]:.3f}"} if case in PUBLISHED else {}),
                "Mean standard error": f"{own['std_error'].mean():.3f}",
                "95% intervals that cover": (error.abs() < 1.96 * own["std_error"]).sum(),
            }
        )
    return "\n".join([*lines, markdown(table)])


def report(rows: pd.DataFrame) -> str:
    return "\n\n".join(describe(*item) for item in by_case(rows).items())


STUDY = Study("likelihood", list(DESIGNS), 20, replicate, report)

if __name__ == "__main__":
    STUDY.main()
