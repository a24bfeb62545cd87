"""What the sampler may invert with: an engine of this process, the same on a cluster, or either net of effects."""

from collections.abc import Callable
from typing import TypeAlias

from pcdemand.engines.pure.exact.all_markets import Inversions
from pcdemand.estimators.smc.distributed import RemoteEngine
from pcdemand.estimators.smc.local_engines import LocalEngine
from pcdemand.runtime.arrays import Flags, Floats, Integers


class NetEngine:
    """Stands in for an engine, and gives ``delta`` net of effects that are linear in the tastes.

    ``coefficients`` has a column for each row of the data: an intercept, and then a slope in each taste. If there is a
    ``refit``, it then takes from each ``delta`` the effects that this straight line missed.
    """

    def __init__(
        self, gross: "Engine", coefficients: Floats, is_taste: Flags, refit: Callable[[Floats], Floats] | None = None
    ) -> None:
        self.gross = gross
        self.coefficients = coefficients
        self._is_taste = is_taste
        self._refit = refit

    def around(self, gross: "Engine") -> "NetEngine":
        """The same effects, taken from another engine's ``delta``."""
        return NetEngine(gross, self.coefficients, self._is_taste, self._refit)

    def effects(self, theta: Floats) -> Floats:
        """What is taken from ``delta``, for each row of parameters."""
        return self.coefficients[0] + theta[:, self._is_taste] @ self.coefficients[1:]

    def empty_solution(self, n: int, start: Floats | None = None) -> Inversions:
        return self.gross.empty_solution(n, start)

    def invert(self, theta: Floats, seeds: Integers, solution: Inversions, where: Flags | bool = True) -> None:
        """As ``PureEngine.invert``."""
        effects = self.effects(theta)
        solution.delta[:] += effects
        self.gross.invert(theta, seeds, solution, where)
        solution.delta[:] -= effects
        solved = solution.solved.all(axis=1)
        if self._refit is not None and solved.any():
            solution.delta[solved] = self._refit(solution.delta[solved])


Engine: TypeAlias = LocalEngine | RemoteEngine | NetEngine


def gross_engine(engine: Engine) -> LocalEngine | RemoteEngine:
    """The engine whose ``delta`` includes the effects."""
    return gross_engine(engine.gross) if isinstance(engine, NetEngine) else engine


def local_engine(engine: Engine) -> LocalEngine:
    """The engine of this process, which holds the draws."""
    gross = gross_engine(engine)
    return gross.local if isinstance(gross, RemoteEngine) else gross
