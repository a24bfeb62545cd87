"""Importance sampling towards likely buyers, after Berry, Levinsohn and Pakes (1995)."""

import numpy as np

from pcdemand.engines.logit.engine import LogitEngine
from pcdemand.errors import InputError
from pcdemand.model.integration import Consumers, integrate
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Floats

CANDIDATES = 16  # for each consumer kept
PLAIN = 0.2  # the part of the sample that follows the population, which bounds the weights


def sample_buyers(problem: Problem, theta: Floats, delta: Floats, size: int, rng: np.random.Generator) -> Consumers:
    """Pick from Sobol candidates, mostly in proportion to their chance of buying at ``theta``, and weight them back."""
    candidates = integrate(problem.utility, "sobol", CANDIDATES * size, rng)
    if (candidates.weights < 0).any():
        raise InputError("Some agents have negative weights, so they cannot be sampled. Choose another integration.")
    engine = LogitEngine(problem, np.zeros(len(theta), bool), candidates)
    picked = np.empty((problem.n_markets, size), int)
    weights = np.empty((problem.n_markets, size))
    for m, probabilities in engine.probabilities(theta, delta):
        population = candidates.weights[candidates.offsets[m] : candidates.offsets[m + 1]]
        buying = probabilities[1:].sum(axis=0)
        favourite = probabilities[1:].argmax(axis=0)
        # The sampling density relative to the population's. A pick's weight is its inverse.
        density = PLAIN / population.sum() + (1 - PLAIN) * buying / (population @ buying)
        # Evenly spaced picks, in order of favourite product and chance of buying, keep the sample balanced in both.
        order = np.lexsort((buying, favourite))
        cumulative = np.cumsum((population * density)[order])
        quantiles = (np.arange(size) + 1 - rng.random()) / size
        chosen = order[np.searchsorted(cumulative / cumulative[-1], quantiles)]
        picked[m] = candidates.offsets[m] + chosen
        weights[m] = 1 / (size * density[chosen])
    offsets = np.arange(problem.n_markets + 1) * size
    return Consumers(offsets, candidates.agents[picked.ravel()], weights.ravel(), candidates.nodes[picked.ravel()])
