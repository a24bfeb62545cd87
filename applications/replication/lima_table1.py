"""Lima (2024), table 1: the step-size iteration against the contraction, as the logit shock shrinks."""

import numpy as np
import pandas as pd
from runner import Study, benchmark, by_case, markdown, with_error
from scipy.special import softmax
from transport import simplex

import pcdemand as pcd

dgp1 = benchmark("inversion").dgp1
N_GOODS = 50
N_CONSUMERS = 1000
TOLERANCE = 1e-8
MOST_ITERATIONS = 100_000
GAMMAS = {"logit": [1.0], "pure": [1.0, 0.1, 0.01]}
PUBLISHED = {  # iterations, and error in per cent
    ("logit", "Step size"): (118, 0),
    ("logit", "Contraction, gamma 1"): (72, 0),
    ("pure", "Step size"): (150, 0),
    ("pure", "Contraction, gamma 1"): (72, 21.4),
    ("pure", "Contraction, gamma 0.1"): (2496, 3.2),
    ("pure", "Contraction, gamma 0.01"): (4737, 0.5),
}


def contract(utilities: np.ndarray, shares: np.ndarray, gamma: float) -> tuple[np.ndarray, int]:
    """The contraction of Berry, Levinsohn and Pakes under ``gamma`` times a logit shock, and its iterations.

    It starts where every option's average utility is its logit log odds.
    """
    delta = gamma * np.log(shares / shares[0]) - utilities.mean(axis=0)
    base = np.full_like(delta, np.inf)
    for iteration in range(1, MOST_ITERATIONS + 1):  # noqa: B007
        if np.abs(delta - base).max() > 20 * gamma:  # exponentials are reused until they might lose precision
            base = delta
            chances = softmax((utilities + delta) / gamma, axis=1)
        odds = np.exp((delta - base) / gamma)
        step = gamma * np.log(shares * len(utilities) / (odds * (1 / (chances @ odds) @ chances)))
        delta = delta + np.append(0, step[1:])
        if np.abs(step[1:]).max() < TOLERANCE:
            break
    return delta, iteration


def replicate(case: str, seed: int) -> pd.DataFrame:
    utilities, shares = dgp1(N_GOODS, N_CONSUMERS, seed)
    truth = simplex(utilities, shares)
    shock = "logit" if case == "logit" else "none"
    if case == "logit":
        shares = softmax(utilities + truth, axis=1).mean(axis=0)
    answers = {}
    for name, method in (("`pcd.invert`", None), ("Step size", pcd.StepSize(max_iterations=MOST_ITERATIONS))):
        result = pcd.invert(utilities, shares, shock=shock, method=method)
        answers[name] = result.delta, result.iterations
    answers |= {f"Contraction, gamma {gamma:g}": contract(utilities, shares, gamma) for gamma in GAMMAS[case]}
    deviation = np.sqrt((utilities + truth)[:, 1:].var() + (case == "logit") * np.pi**2 / 6)
    return pd.DataFrame(
        {"method": name, "iterations": iterations, "error": 100 * np.abs(delta - truth)[1:].mean() / deviation}
        for name, (delta, iterations) in answers.items()
    )


def line(case: str, method: str, rows: pd.DataFrame) -> dict[str, object]:
    iterations, error = PUBLISHED.get((case, method), ("", ""))
    return {
        "Data": case,
        "Method": method,
        "Stopped by itself": f"{(rows['iterations'] < MOST_ITERATIONS).sum()} of {len(rows)}",
        "Median iterations": with_error(rows["iterations"], 0, np.median),
        "Published iterations": iterations,
        "Error, %": with_error(rows["error"], 2),
        "Published error": error,
    }


def report(rows: pd.DataFrame) -> str:
    cases = by_case(rows)
    return markdown([line(case, *item) for case in cases for item in by_case(cases[case], "method").items()])


STUDY = Study("lima_table1", list(GAMMAS), 20, replicate, report)

if __name__ == "__main__":
    STUDY.main()
