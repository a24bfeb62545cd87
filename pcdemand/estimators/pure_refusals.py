"""What no estimator on the numba engine can fit."""

import numpy as np

from pcdemand.errors import InputError
from pcdemand.model.problem import Problem


def check_pure_model(name: str, problem: Problem) -> None:
    """``name`` is the estimator's, as it starts a sentence."""
    for argument in ("nests", "costs"):
        if getattr(problem.model, argument):
            raise InputError(
                f"{name} cannot fit a model with {argument}. With a logit shock and no zeros use pcd.GMM(); "
                "otherwise remove it."
            )
    agents = problem.utility.agents
    if (agents.weights < 0).any():
        row = int(np.argmax(agents.weights < 0))
        market = problem.market_ids.tolist()[np.searchsorted(agents.offsets, row, side="right") - 1]
        raise InputError(
            f"An agent in market {market!r} has weight {agents.weights[row]:g}. {name} treats agents as consumers, so "
            "give weights of 0 or more, not a sparse grid's."
        )
    for moment in problem.micro.moments:
        if moment.std_error is None:
            raise InputError(f"{name} weights the micro moment {moment.name!r} by its std_error. Give one.")
