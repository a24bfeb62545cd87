"""The sampling covariance of observed micro moments."""

import numpy as np

from pcdemand.data.ids import positions
from pcdemand.engines.logit.engine import LogitEngine
from pcdemand.errors import InputError
from pcdemand.estimators.gmm.moments import StructuralErrors
from pcdemand.model.micro_moments import averages_of
from pcdemand.runtime.arrays import Floats


def survey_covariance(engine: LogitEngine, point: StructuralErrors) -> Floats:
    """Squared standard errors where given. For a survey, what the model implies for a random sample of consumers.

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
    slopes = micro.slopes(point.outcome.parts, np.eye(len(micro.typical)))
    second = _second_moments(engine, point)
    people = micro.sizes * np.add.reduceat(consumers.weights, consumers.offsets[:-1])
    for name, numbers in surveys.items():
        counts = {micro.moments[number].observations or 0 for number in numbers}
        if len(counts) > 1:
            raise InputError(
                f"The micro moments of survey {name!r} give {sorted(counts)} observations. Give them all the size of "
                "the whole survey, or name separate surveys."
            )
        own = slopes[:, numbers]
        places = [average.markets for number in numbers for average in averages_of(micro.moments[number]).values()]
        covered = np.any(
            [
                np.isin(range(len(people)), positions(ids, engine.problem.market_ids)) if ids else people > 0
                for ids in places
            ],
            axis=0,
        )
        covariance[np.ix_(numbers, numbers)] = own.T @ second @ own * people[covered].sum() / counts.pop()
    return covariance


def _second_moments(engine: LogitEngine, point: StructuralErrors) -> Floats:
    """For each pair of parts, the sum of their product over markets, consumers and options."""
    micro = engine.problem.micro
    consumers = engine.consumers
    terms = micro.terms
    total = np.zeros((len(micro.typical), len(micro.typical)))
    for m, chances in engine.probabilities(point.theta, point.outcome.values[0]):
        own = slice(*terms.offsets[m : m + 2])
        people = slice(*consumers.offsets[m : m + 2])
        parts, first, column = np.unique(micro.slot_part[terms.slot[own]], return_index=True, return_inverse=True)
        factors = np.zeros((len(chances), len(parts)))
        factors[terms.option[own], column] = terms.factor[own]
        features = terms.features[consumers.agents[people]]
        used = terms.feature[own][first]
        tallies = np.tensordot(chances * consumers.weights[people], features[:, :, None] * features[:, None], 1)
        products = np.einsum("jp,jq,jpq->pq", factors, factors, tallies[:, used][:, :, used])
        total[np.ix_(parts, parts)] += products / micro.sizes[m]
    return total
