"""The parameters as the search sees them: their typical sizes, starts and bounds, and the scale of utility.

``values`` always means every parameter of the model, fixed ones included, with ``beta`` first.

Without a shock, multiplying all utilities changes no choice, and one coefficient is fixed to set the scale. If that is
a linear one, such as the price's, the search would have to find the scale through the tastes, and it often diverges.
So it holds the largest taste instead, lets the regression find that coefficient, and rescales at the end.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from pcdemand.errors import InputError
from pcdemand.estimators.censored.settings import CensoredSettings
from pcdemand.model.distributions import DISTRIBUTIONS, shock_deviation
from pcdemand.model.formulas import find, locate
from pcdemand.model.parameters import Parameter
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Flags, Floats

NEAR_ZERO = 0.02  # of its typical size: the least that a deviation is tried at, since at zero it has no derivative


class ParameterSpace:
    def __init__(self, problem: Problem, settings: CensoredSettings, micro_only: Sequence[str] = ()) -> None:
        parameters = problem.parameters
        entries = parameters.entries
        self.problem = problem
        self.names = parameters.names
        self.is_free = parameters.is_free
        self.is_beta = np.array([entry.block == "beta" for entry in entries], bool)
        self.is_taste = self.is_free & ~self.is_beta
        tastes = [name for name, is_taste in zip(self.names, self.is_taste, strict=True) if is_taste]
        places = [locate(name, tastes, "micro_only", "a free taste parameter") for name in micro_only]
        self.is_micro_only = np.isin(np.arange(len(entries)), np.flatnonzero(self.is_taste)[places])
        endogenous = problem.endogenous
        self.is_endogenous = np.zeros(len(entries), bool)  #: of the linear coefficients
        self.is_endogenous[self.is_beta] = [find(name, endogenous) is not None for name in problem.utility.linear.names]
        self.is_mu = np.array([entry.block == "mu" for entry in entries], bool)
        in_logs = np.array([entry.block != "beta" and _is_lognormal(problem, entry) for entry in entries], bool)
        #: The parameters that are multiplied when all utilities are. A lognormal taste's ``mu`` shifts instead.
        self.is_proportional = ~in_logs
        drawn = not problem.utility.agents.nodes.shape[1]
        self.is_deviation = self.is_taste & np.array([drawn and entry.is_deviation for entry in entries], bool)

        #: A typical spread of utility.
        self.unit = self._utility_unit()
        #: A change in each parameter that moves utilities appreciably.
        self.typical = np.where(in_logs, 1.0, self.unit) / [_size(problem, entry) for entry in entries]
        self.is_bounded = np.zeros(len(entries), bool)
        self.default_bounds = np.array([np.full(len(entries), -np.inf), np.full(len(entries), np.inf)])
        self.default_bounds[0, self.is_deviation] = NEAR_ZERO * self.typical[self.is_deviation]
        self.bounds = self.default_bounds.copy()
        for position, (lower, upper) in parameters.place_bounds(settings.bounds).items():
            k = np.flatnonzero(self.is_free)[position]
            self.is_bounded[k] = True
            self.bounds[:, k] = (lower, upper)
            if self.is_deviation[k] and lower <= 0 < upper:
                self.bounds[0, k] = min(self.default_bounds[0, k], upper / 100)
        self._given_start = {
            locate(name, self.names, "start", "a parameter of this model"): value
            for name, value in settings.start.items()
        }
        for k, value in self._given_start.items():
            lower, upper = self.bounds[:, k]
            if self.is_bounded[k] and not (lower <= value <= upper or (value == 0 and self.is_deviation[k])):
                raise InputError(f"start puts {self.names[k]} at {value:g}, outside its bounds. Change one of the two.")

    @property
    def scale_coefficient(self) -> int | None:
        """The linear coefficient that alone sets the scale of utility, if there is one."""
        values = self.problem.parameters.values
        setters = np.flatnonzero(~self.is_free & (self.is_mu | (self.is_proportional & (values != 0))))
        can_rescale = (self.is_taste & (self.is_proportional | self.is_mu)).any()
        if self.problem.model.shock == "none" and len(setters) == 1 and self.is_beta[setters[0]] and can_rescale:
            return int(setters[0])
        return None

    def start(self, boldness: float) -> Floats:
        """The user's start, and elsewhere the default. The user's is ignored if it leaves all consumers alike."""
        values = self.default_start(boldness)
        for k, value in self._given_start.items():
            if self.is_free[k]:
                values[k] = np.clip(value, *self.bounds[:, k])
        if self.problem.model.shock == "none" and not values[self.is_taste].any() and not self.is_mu.any():
            return self.default_start(boldness)
        return values

    def starts(self, boldnesses: Sequence[float]) -> list[Floats]:
        """The values to try in turn: first the user's, and then the defaults."""
        first = self.start(boldnesses[0])
        defaults = [self.default_start(boldness) for boldness in boldnesses if self.is_taste.any()]
        return [first, *(values for values in defaults if (values != first).any())]

    def default_start(self, boldness: float) -> Floats:
        """Tastes that spread utility by ``boldness`` times a typical amount."""
        parameters = self.problem.parameters
        values = np.where(self.is_free, 0.0, parameters.values)
        has_taste = parameters.has_taste
        in_use = [entry for entry, used in zip(parameters.entries, self.is_free | (values != 0), strict=True) if used]
        terms_with_sigma = {entry.position[0] for entry in in_use if entry.block == "sigma"}
        # A micro moment has a slope at zero, where the shares may have none. Without a shock, tastes must vary.
        starts_at_zero = self.is_micro_only & (self.problem.model.shock != "none")
        for k in np.flatnonzero(self.is_taste):
            entry = parameters.entries[k]
            term = entry.position[0]
            if entry.block == "mu":
                values[k] = np.log(
                    boldness * self.unit / _root_mean_square(self.problem.utility.random.matrix[:, term])
                )
            elif not self.is_proportional[k]:
                values[k] = 0.5 * self.typical[k] * entry.is_deviation
            elif entry.block == "spread" and term in terms_with_sigma:
                values[k] = 0.2 * boldness * self.typical[k]
            elif entry.is_deviation or (entry.block == "pi" and not has_taste[term] and not starts_at_zero[k]):
                values[k] = boldness * self.typical[k]
        return np.clip(values, *self.bounds)

    def away_from_zero(self, values: Floats) -> Floats:
        """The values, with each deviation large enough to have a clear derivative."""
        return np.where(self.is_deviation, np.copysign(np.maximum(np.abs(values), 0.2 * self.typical), values), values)

    def largest_taste(self, values: Floats) -> tuple[int, float]:
        """The taste parameter that moves utilities most, and the factor that would bring it to its typical size."""
        sizes = np.where(self.is_taste & self.is_proportional, np.abs(values) / self.typical, 0.0)
        for k in np.flatnonzero(self.is_taste & self.is_mu):
            term = self.problem.utility.random.matrix[:, self.problem.parameters.entries[k].position[0]]
            sizes[k] = np.exp(values[k]) * _root_mean_square(term) / self.unit
        return int(sizes.argmax()), 1 / float(sizes.max())

    def rescale(self, values: Floats, factor: float) -> Floats:
        """The values at which all utilities are ``factor`` times as large."""
        return np.where(self.is_proportional, factor * values, values + np.log(factor) * self.is_mu)

    def scale_direction(self, values: Floats) -> Floats:
        """The derivative of ``rescale`` in the log of its factor."""
        return np.where(self.is_proportional, values, self.is_mu.astype(float))

    def without_scale(self, slopes: Floats, values: Floats) -> Floats:
        """Derivatives in the tastes, less their part in the direction that only rescales utility.

        As instruments they then span the same space, whichever taste is held.
        """
        direction = self.scale_direction(self.away_from_zero(values))[self.is_taste]
        weights = direction / self.typical[self.is_taste] ** 2
        return slopes - np.outer(slopes @ direction, weights / (weights @ direction))

    def rest_of_spread(self, k: int, values: Floats) -> float:
        """The mean of what else scales the same taste, over the agents whose taste the deviation ``k`` scales."""
        agents = self.problem.utility.agents
        entries = self.problem.parameters.entries

        def multiplier(entry: Parameter) -> Floats:
            return (
                agents.demographics[:, entry.position[1]] if entry.block == "spread" else np.ones(len(agents.weights))
            )

        rest = np.zeros(len(agents.weights))
        for other, entry in enumerate(entries):
            if other != k and entry.is_deviation and entry.position[0] == entries[k].position[0]:
                rest += values[other] * multiplier(entry)
        return float(np.average(np.abs(rest), weights=agents.weights * np.abs(multiplier(entries[k])) + 1e-300))

    def is_tiny(self, values: Floats) -> Flags:
        """The deviations that are about as small as the search lets them be, unless the user keeps them from zero."""
        return self.is_deviation & (values <= 3 * self.default_bounds[0]) & (self.bounds[0] <= self.default_bounds[0])

    def _utility_unit(self) -> float:
        """A typical spread of utility, from whatever sets the scale: the shock, or the fixed coefficients."""
        problem = self.problem
        if problem.model.shock != "none":
            return shock_deviation(problem.model.shock)
        sizes = []
        for k in np.flatnonzero(~self.is_free):
            entry = problem.parameters.entries[k]
            value = problem.parameters.values[k]
            if entry.block == "mu":
                sizes.append(np.exp(value) * _root_mean_square(problem.utility.random.matrix[:, entry.position[0]]))
            elif self.is_proportional[k]:
                sizes.append(abs(value) * _size(problem, entry))
        return float(max(sizes))


class ScaledSearch(Protocol):
    """A search that may hold a taste in place of the coefficient that sets the scale of utility."""

    space: ParameterSpace
    scale_coefficient: int | None

    def scale_factor(self, values: Floats) -> float: ...


def _is_lognormal(problem: Problem, entry: Parameter) -> bool:
    return problem.utility.lognormal[entry.position[0]]


def _size(problem: Problem, entry: Parameter) -> float:
    """The typical size of what a parameter multiplies: in utility, or in the logarithm of a lognormal taste."""
    utility = problem.utility
    term = entry.position[0]
    if entry.block == "beta":
        return _root_mean_square(utility.linear.matrix[:, term])
    size = 1.0 if _is_lognormal(problem, entry) else _root_mean_square(utility.random.matrix[:, term])
    if entry.block == "sigma":
        size *= DISTRIBUTIONS[utility.tastes[entry.position[1]]].deviation
    if entry.block == "spread":
        size *= DISTRIBUTIONS[utility.tastes[term]].deviation
    if entry.block in ("pi", "spread"):
        demographic = utility.agents.demographics[:, entry.position[1]]
        varies = entry.block == "pi" and np.ptp(demographic) > 0
        size *= float(demographic.std()) if varies else _root_mean_square(demographic)
    return size


def _root_mean_square(column: Floats) -> float:
    return float(np.sqrt(np.mean(column**2))) or 1.0
