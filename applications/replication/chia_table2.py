"""Chia (2021), table 2: the diagnostics of the chains behind table 1, whose results it shares."""

from dataclasses import replace

import chia_table1
import pandas as pd
from runner import markdown, with_error


def report(rows: pd.DataFrame) -> str:
    chains = rows[rows["name"] == "sigma[x]"]
    figures = {
        "Mean R-hat": (with_error(chains["r_hat"], 3), "1.007"),
        "Fits with R-hat above 1.05": (f"{(chains['r_hat'] > 1.05).sum()} of {len(chains)}", "0%"),
        "Mean effective sample size": (with_error(chains["effective_size"], 0), "670"),
        "Fits with a divergent move": (f"{(chains['divergent'] > 0).sum()} of {len(chains)}", "0% of chains"),
    }
    return markdown([{"": name, "Ours": ours, "Published": theirs} for name, (ours, theirs) in figures.items()])


STUDY = replace(chia_table1.STUDY, cases=["demand_nuts"], report=report)

if __name__ == "__main__":
    STUDY.main()
