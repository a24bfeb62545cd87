"""One market's demand without a logit shock, for analysis.

Counted choices are a step function, so one dimension is integrated exactly: an option's own shock, or without a shock
each taste in turn.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy.stats import qmc

from pcdemand.engines.protocol import ChoiceSet, MarginalUtilities
from pcdemand.engines.pure.invert import invert
from pcdemand.engines.pure.share_derivatives import LAWS, sweep_lines, sweep_shocks
from pcdemand.errors import InputError
from pcdemand.model.distributions import DISTRIBUTIONS
from pcdemand.model.parameters import Coefficients
from pcdemand.runtime.arrays import Floats


@functools.lru_cache(16)
def _sobol_block(block: int, n: int) -> np.ndarray:
    """Sixty-four dimensions, as whole numbers."""
    points = qmc.Sobol(64 * (block + 1), bits=30, rng=0).random_base2((n - 1).bit_length())
    return (points[:n, -64:] * 2**30).astype(np.int32)


def _with_outside(values: Floats) -> Floats:
    return np.concatenate([np.zeros((1, *values.shape[1:])), values])


def _turn(laws: Sequence[str], sigma: Floats, nodes: Floats) -> tuple[Floats, Floats]:
    """The same tastes, with the normal ones on slanted axes, along which products are hardly ever tied."""
    logs = [law == "lognormal" for law in laws]
    normal = [d for d, law in enumerate(laws) if law == "normal" and sigma[:, d].any() and not sigma[logs, d].any()]
    rotation = np.eye(len(laws))
    rotation[np.ix_(normal, normal)] = np.linalg.qr(np.random.default_rng(0).normal(size=(len(normal),) * 2))[0]
    return sigma @ rotation, nodes @ rotation


def _unit_slopes(offer: ChoiceSet) -> MarginalUtilities:
    return MarginalUtilities(np.ones(len(offer.delta)), np.zeros_like(offer.terms))


def _parts(offer: ChoiceSet, group: np.ndarray) -> Floats:
    """Each product's part of the buyers of those identical to it. ``group`` starts with the outside option's."""
    pulls = np.append(max(1 - offer.pulls.sum(), 0), offer.pulls) + 1e-300
    return (pulls / np.bincount(group, pulls)[group])[1:]


def _blend(fluxes: Floats, gaps: Floats) -> Floats:
    total = (gaps**2).sum(axis=0)
    return (gaps**2 * fluxes).sum(axis=0) / np.where(total > 0, total, 1)


def _derivatives(flux: Floats) -> Floats:
    return (np.diag(flux.sum(axis=0)) - flux)[1:, 1:]


class _Simulated(ABC):
    smooth = False

    def __init__(self, tastes: Floats, weights: Floats) -> None:
        self.tastes = tastes
        self.weights = weights / weights.sum()

    @abstractmethod
    def shares_and_jacobian(self, offer: ChoiceSet, slopes: MarginalUtilities) -> tuple[Floats, Floats]: ...

    def shares(self, offer: ChoiceSet) -> Floats:
        return self._linearise(offer)[0]

    def expected_utilities(self, offer: ChoiceSet) -> Floats:
        return self._utilities(offer).max(axis=1)

    def invert(self, offer: ChoiceSet, shares: Floats) -> Floats:
        """From the exact inverse for counted choices, by Levenberg and Marquardt's method on the convex dual."""
        utilities = self._utilities(offer._replace(delta=np.zeros(len(shares))))
        delta = invert(utilities, np.append(1 - shares.sum(), shares), self.weights).delta[1:]
        found, jacobian = self._linearise(offer._replace(delta=delta))
        damping = 0.1
        typical = shares * max(np.median(np.diag(jacobian) / shares), 1 / utilities.std())
        best = (delta, found)
        errors = [np.sum((found - shares) ** 2 / shares)]
        # Near-ties make shares move in small steps, so the search ends when it stops gaining.
        while np.abs(best[1] / shares - 1).max() > 1e-8 and (len(errors) < 16 or errors[-1] < errors[-10] / 2):
            # A product that hardly sells yet has hardly any slope, and would be thrown far.
            floor = np.maximum(typical - np.diag(jacobian), 0) * (found < shares / 2)
            step = np.linalg.solve(jacobian + np.diag(floor + damping * typical), shares - found)
            trial = self._linearise(offer._replace(delta=delta + step))
            # The trapezoid rule for the change in the dual, whose gradient is the excess demand.
            if (found + trial[0] - 2 * shares) @ step < 0:
                delta = delta + step
                found, jacobian = trial
                damping = max(damping / 4, 1e-9)
            else:
                damping = max(8 * damping, 0.01)
            errors.append(min(errors[-1], np.sum((found - shares) ** 2 / shares)))
            best = (delta, found) if errors[-1] < errors[-2] else best
        # What is left must be within the simulation's own error.
        grain = self.weights.max()
        return np.where((np.abs(best[1] - shares) <= 2 * (grain + np.sqrt(grain * shares))).all(), best[0], np.nan)

    def _linearise(self, offer: ChoiceSet) -> tuple[Floats, Floats]:
        return self.shares_and_jacobian(offer, _unit_slopes(offer))

    def _utilities(self, offer: ChoiceSet) -> Floats:
        return self.tastes @ _with_outside(offer.terms).T + _with_outside(offer.delta)


class IdiosyncraticShockDemand(_Simulated):
    """With a triangular, uniform or normal shock."""

    def __init__(self, shock: str, seed: int, tastes: Floats, weights: Floats) -> None:
        super().__init__(tastes, weights)
        self._shock = shock
        self._seed = seed
        self._drawn: dict[int, Floats] = {}
        self._last: tuple[list[int], Floats] = [], np.empty(0)

    def shares_and_jacobian(self, offer: ChoiceSet, slopes: MarginalUtilities) -> tuple[Floats, Floats]:
        if not len(offer.delta):
            return np.empty(0), np.empty((0, 0))
        delta, terms, mean, random = map(_with_outside, (offer.delta, offer.terms, *slopes))
        kind = LAWS.index(self._shock)
        shocks = self._shocks(offer)
        shares, by_gainer, by_loser = sweep_shocks(delta, terms, self.tastes, shocks, kind, self.weights, mean, random)
        # Few consumers sit at a rare option's margin, so of each pair the rarer one's shock is integrated.
        trust = (shares[:, None] + 1e-300) / (shares[:, None] + shares + 2e-300)
        return shares[1:] / shares.sum(), _derivatives(trust * by_gainer + (1 - trust) * by_loser) / shares.sum()

    def entry_thresholds(self, offer: ChoiceSet, others: ChoiceSet) -> Floats:
        if self._shock == "normal":
            return np.full(len(others.delta), -np.inf)
        return (self.expected_utilities(offer)[:, None] - self.tastes @ others.terms.T).min(axis=0) - 1

    def _utilities(self, offer: ChoiceSet) -> Floats:
        return super()._utilities(offer) + self._shocks(offer)

    def _shocks(self, offer: ChoiceSet) -> Floats:
        """Each option takes a further dimension of the Sobol sequence that the tastes began."""
        slots = [0, *(offer.slots + 1).tolist()]
        n, taken = self.tastes.shape
        for slot in set(slots) - set(self._drawn):
            rng = np.random.default_rng([self._seed, slot])
            block, column = divmod(taken + slot, 64)
            points = (
                _sobol_block(block, n)[:, column] ^ rng.integers(2**30) if block < 16 else rng.integers(2**30, size=n)
            )
            self._drawn[slot] = DISTRIBUTIONS[self._shock].quantile(np.asarray(points + 0.5) / 2**30)
        if slots != self._last[0]:
            self._last = slots, np.column_stack([self._drawn[slot] for slot in slots])
        return self._last[1]


class PureCharacteristicsDemand(_Simulated):
    """Without a shock. Identical products, which real data have, count as one."""

    def __init__(
        self, laws: Sequence[str], coefficients: Coefficients, nodes: Floats, demographics: Floats, weights: Floats
    ) -> None:
        super().__init__(coefficients.tastes(laws, nodes, demographics), weights)
        self._lines = []
        self._deviations = []
        sigma, nodes = _turn(laws, coefficients.sigma, nodes)
        for d, loadings in enumerate(sigma.T):
            moved = np.flatnonzero(loadings)
            direction = np.ascontiguousarray(loadings)
            if moved.size and all(laws[k] != "lognormal" for k in moved.tolist()):
                bases = self.tastes - np.outer(nodes[:, d], direction)
                kind = LAWS.index(laws[d]) % 3
                self._lines.append((kind, bases, direction, np.zeros(len(nodes)), 1.0))
                self._deviations.append(DISTRIBUTIONS[laws[d]].deviation)
            elif moved.size == 1 and laws[d] in ("normal", "lognormal"):
                direction = 1.0 * (loadings != 0)
                spread = loadings[moved[0]]
                centres = np.log(self.tastes[:, moved[0]]) - spread * nodes[:, d]
                self._lines.append((3, self.tastes * (1 - direction), direction, centres, abs(float(spread))))
                self._deviations.append(abs(spread) * float(np.median(self.tastes[:, moved[0]])))
        if not self._lines:
            raise InputError(
                "With no shock and no continuous taste, demand is a step function and cannot be analysed. Leave some "
                "sigma above zero, or choose a shock."
            )

    def shares_and_jacobian(self, offer: ChoiceSet, slopes: MarginalUtilities) -> tuple[Floats, Floats]:
        """Each pair's margin is measured along every taste, with weight on those in which the two differ most."""
        shares, fluxes, gaps, _, group = self._sweep(offer, slopes)
        total = (gaps**2).sum(axis=0)
        matrix = _derivatives(_blend(fluxes, gaps))
        matrix = np.pad(matrix, (1, 0))[np.ix_(group[1:], group[1:])] * _parts(offer, group)[:, None]
        # Between two that sell and differ in no continuous taste, buyers switch in jumps.
        selling = np.append(1 - shares.sum(), shares) > 0
        tied = (total[np.ix_(group, group)] == 0) & selling & selling[:, None] & ~np.eye(len(group), dtype=bool)
        matrix[:, tied.any(axis=1)[1:]] = np.nan
        return shares, matrix

    def invert(self, offer: ChoiceSet, shares: Floats) -> Floats:
        _, first, group = np.unique(offer.terms, axis=0, return_index=True, return_inverse=True)
        return super().invert(offer.select(first), np.bincount(group.ravel(), shares).astype(float))[group.ravel()]

    def entry_thresholds(self, offer: ChoiceSet, others: ChoiceSet) -> Floats:
        return self._sweep(offer, _unit_slopes(offer), others)[3]

    def _linearise(self, offer: ChoiceSet) -> tuple[Floats, Floats]:
        shares, fluxes, gaps, _, group = self._sweep(offer, _unit_slopes(offer))
        # Where shares are continuous this is their own derivative, and otherwise its expectation.
        finest = self._finest(gaps)
        flux = (
            _blend(fluxes, gaps)
            if (gaps[finest] == 0).sum() > finest.sum() * gaps.shape[1]
            else fluxes[finest].mean(axis=0)
        )
        return shares, np.pad(_derivatives(flux), (1, 0))[np.ix_(group[1:], group[1:])]

    @staticmethod
    def _finest(gaps: Floats) -> np.ndarray:
        """The tastes that leave no pair tied, along which shares are continuous; or else all."""
        untied = (gaps == 0).sum(axis=(1, 2)) == gaps.shape[1]
        return untied | ~untied.any()

    def _sweep(
        self, offer: ChoiceSet, slopes: MarginalUtilities, others: ChoiceSet | None = None
    ) -> tuple[np.ndarray, ...]:
        """The shares; by taste, the flux and the gaps in slope between distinct options; the others' thresholds; and
        which distinct option each one is."""
        table = _with_outside(np.column_stack([offer.delta, offer.terms])) + 0.0
        seen: dict[bytes, int] = {}
        group = np.array([seen.setdefault(row.tobytes(), len(seen)) for row in table])
        first = np.unique(group, return_index=True)[1]
        table = table[first]
        mean, random = (_with_outside(values)[first] for values in slopes)
        table = table if others is None else np.vstack([table, np.pad(others.terms, [(0, 0), (1, 0)])])
        delta = np.ascontiguousarray(table[:, 0])
        terms = np.ascontiguousarray(table[:, 1:])
        rises = np.array([(terms[: len(first)] * line[2]).sum(axis=1) for line in self._lines])
        sweeps = [
            sweep_lines(delta, terms, np.argsort(rise), line, self.weights, mean, random)
            for line, rise in zip(self._lines, rises, strict=True)
        ]
        shares, fluxes, thresholds = map(np.array, zip(*sweeps, strict=True))
        gaps = (rises[:, :, None] - rises[:, None]) * np.array(self._deviations)[:, None, None]
        shares = shares[self._finest(gaps)].mean(axis=0)
        return shares[group[1:]] * _parts(offer, group), fluxes, gaps, thresholds.min(axis=0), group
