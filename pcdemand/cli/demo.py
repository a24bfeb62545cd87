"""``pcdemand demo``: the zeros design, fitted with its zeros and as logit users would."""

import itertools
from dataclasses import replace
from pathlib import Path

import pandas as pd

from pcdemand.data.zero_treatments import treat_zeros
from pcdemand.estimators.gmm.settings import GMM
from pcdemand.fitting import calibrate, fit
from pcdemand.results.comparing import compare
from pcdemand.results.fit import Fit
from pcdemand.simulation.static import simulate

INSTRUMENTS = "w + x2 + x3 + I(x1**2) + I(x2**2) + I(x3**2) + I(w**2) + I(w * x1)"


def run() -> Fit:
    print("Simulating the zeros design and fitting it. The first run also compiles, for about a minute.\n", flush=True)
    simulation = simulate()
    model = simulation.model
    markets = simulation.markets
    pure = fit(model, markets)
    table = pd.DataFrame({"truth": simulation.truth, "estimate": pure.params, "error": pure.params - simulation.truth})
    print(f"{pure.summary()}\n\n{table.to_string(float_format='{:.3f}'.format, col_space=12)}\n", flush=True)

    logit = replace(model, shock="logit", instruments=INSTRUMENTS)
    fits = {"truth": calibrate(model, markets, simulation.truth), "pure characteristics": pure}
    fits["logit, zeros dropped"] = fit(logit, treat_zeros(markets, "drop"), GMM())
    comparison = compare(fits)
    names = (Path(f"pcdemand-demo{f'-{n}' if n > 1 else ''}.html") for n in itertools.count(1))
    path = next(name for name in names if not name.exists())
    print(comparison.summary())
    comparison.report(path)
    print(f"\nThe report is in {path}.")
    return pure
