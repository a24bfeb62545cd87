"""The sampling covariance of observed micro moments."""

import numpy as np

from pcdemand.data.ids import positions
from pcdemand.engines.logit.engine import LogitEngine
from pcdemand.errors import InputError
from pcdemand.estimators.gmm.moments import StructuralErrors
from pcdemand.model.micro_moments import averages_of
from pcdemand.runtime.arrays import Floats


def survey_covariance(engine: LogitEngine, point: StructuralErrors) -> Floats:
    """The observed micro moments' covariance.

    It is the squared standard error where one is given. For a survey, it is what the model implies for a random sample
    of consumers.

    A surveyed average is a ratio of two parts, so scaling all parts changes no moment, and their second moments can
    stand in for their covariance.
    """
    micro = engine.problem.micro
    consumers = engine.consumers
    covariance = np.diag([(moment.std_error or 0.0) ** 2 for moment in micro.moments])
    surveys: dict[str, list[int]] = {}
    for number, moment in enumerate(micro.moments):
        if moment.observations is not None:
            surveys.setdefault(moment.survey, []).append(number)
    if not surveys:
        return covariance
    slopes = micro.slopes(point.outcome.parts, np.eye(len(micro.typical)))  # (parts, moments), for the delta method
    second_moments = _second_moments(engine, point)
    populations = micro.sizes * np.add.reduceat(consumers.weights, consumers.offsets[:-1])
    for name, numbers in surveys.items():
        counts = {micro.moments[number].observations or 0 for number in numbers}
        if len(counts) > 1:
            raise InputError(
                f"The micro moments of survey {name!r} give {sorted(counts)} observations. Give them all the size of "
                "the whole survey, or name separate surveys."
            )
        covered = np.zeros(len(populations), bool)
        for number in numbers:
            for average in averages_of(micro.moments[number]).values():
                if average.markets:
                    covered |= np.isin(range(len(covered)), positions(average.markets, engine.problem.market_ids))
                else:
                    covered[:] = True
        sampling_fraction = counts.pop() / populations[covered].sum()
        own_slopes = slopes[:, numbers]
        covariance[np.ix_(numbers, numbers)] = own_slopes.T @ second_moments @ own_slopes / sampling_fraction
    return covariance


def _second_moments(engine: LogitEngine, point: StructuralErrors) -> Floats:
    """For each pair of parts, the sum of their product over markets, consumers and options."""
    micro = engine.problem.micro
    consumers = engine.consumers
    terms = micro.terms
    total = np.zeros((len(micro.typical), len(micro.typical)))
    for m, probabilities in engine.probabilities(point.theta, point.outcome.delta):
        in_market = slice(*terms.offsets[m : m + 2])
        people = slice(*consumers.offsets[m : m + 2])
        parts, first, column = np.unique(micro.slot_part[terms.slot[in_market]], return_index=True, return_inverse=True)
        factors = np.zeros((len(probabilities), len(parts)))
        factors[terms.option[in_market], column] = terms.factor[in_market]
        features = terms.features[consumers.agents[people]]
        used = terms.feature[in_market][first]
        feature_pairs = features[:, :, None] * features[:, None]
        by_option = np.tensordot(probabilities * consumers.weights[people], feature_pairs, 1)
        products = np.einsum("jp,jq,jpq->pq", factors, factors, by_option[:, used][:, :, used])
        total[np.ix_(parts, parts)] += products / micro.sizes[m]
    return total
