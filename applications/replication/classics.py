"""What the tables on the cereal and car data share. Their cases are the columns of the published table."""

from collections.abc import Mapping

import pandas as pd
from runner import by_case, markdown

import pcdemand as pcd

#: By row, an estimate and its standard error for each case.
Published = Mapping[str, tuple[tuple[float, float | None], ...]]
ELASTICITY = "Mean own-price elasticity"
MARKUP = "Mean markup"
OBJECTIVE = "Objective"


def describe(fit: pcd.Fit) -> pd.DataFrame:
    """The sign of a ``sigma`` is dropped, as in the paper."""
    table = fit.tidy()[["estimate", "std_error"]]
    table["estimate"] = table["estimate"].mask(table.index.str.startswith("sigma"), table["estimate"].abs())
    for name, value in (
        (ELASTICITY, fit.own_elasticities().mean()),
        (MARKUP, fit.markups().mean()),
        (OBJECTIVE, fit.objective),
    ):
        table.loc[name, "estimate"] = value
    return table.assign(converged=fit.converged).reset_index(names="name")


def compare(rows: pd.DataFrame, cases: list[str], published: Published) -> str:
    """Standard errors are in square brackets."""
    lines = {name: {"": f"`{name}`" if "[" in name else name} for name in published}
    for case, part in by_case(rows).items():
        for name, line in lines.items():
            own = part[part["name"] == name]
            theirs, error = published[name][cases.index(case)]
            line[f"`{case}`"] = f"{own['estimate'].mean():.3f}" + (f" [{own['std_error'].mean():.3f}]" if error else "")
            line[f"Published `{case}`"] = f"{theirs:.3f}" + (f" [{error:.3f}]" if error else "")
    fits = {case: part[part["name"] == OBJECTIVE]["converged"] for case, part in by_case(rows).items()}
    converged = {"": "Converged"} | {f"`{case}`": f"{each.sum()} of {len(each)}" for case, each in fits.items()}
    return markdown([*lines.values(), converged])
