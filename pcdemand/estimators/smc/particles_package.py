"""The same target, run through the adaptive tempering of the ``particles`` package, as an independent check.

That package chooses the exponents, resamples, and makes its own random walk on all parameters at once. Only the move
that redraws the simulations, which it has no notion of, is ours.
"""

import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from pcdemand.engines.pure.draws import is_random
from pcdemand.errors import InputError
from pcdemand.estimators.smc.moves import redraw
from pcdemand.estimators.smc.quasi_posterior import Particles, QuasiPosterior
from pcdemand.estimators.smc.tempering import Stage

SWEEPS = 20  # in a stage; its walk is less efficient than our moves
_GLOBAL_GENERATOR = threading.Lock()


def load_package() -> Any:
    """The ``particles`` package, with its samplers."""
    try:
        import particles
        import particles.smc_samplers
    except ImportError as error:
        raise InputError(
            f"engine='particles' needs that package ({error}). It pins an old NumPy that it does not need, so install "
            "it with: pip install joblib && pip install --no-deps particles==0.4"
        ) from None
    return particles


class _Move:
    """What the package calls to move its particles, whose ``theta`` holds the chart's coordinates."""

    def __init__(self, samplers: Any, target: QuasiPosterior, tested: bool, rng: np.random.Generator) -> None:
        self.samplers = samplers
        self.target = target
        self.tested = tested
        self.rng = rng
        self.walk = samplers.ArrayRandomWalk()
        self.calibrate = self.walk.calibrate
        self.rates = np.full(3, np.nan)

    def pack(self, cloud: Particles, exponent: float, shared: dict[str, Any]) -> Any:
        position = cloud.position
        posterior = position.log_target(exponent) if exponent else position.reference.copy()
        ours = {f"ours{k}": array for k, array in enumerate(cloud.arrays)}
        return self.samplers.ThetaParticles(
            shared, theta=position.coordinates, llik=-position.value, lpost=posterior, **ours
        )

    def unpack(self, x: Any) -> Particles:
        return Particles.of([array for name, array in x.dict_fields.items() if name.startswith("ours")])

    def __call__(self, x: Any, _: Callable[[Any], None]) -> Any:
        exponent = x.shared["exponents"][-1]
        x = x.copy()

        def evaluate(proposal: Any) -> None:
            old = self.unpack(x)
            cloud = self.target.evaluate(
                proposal.theta, old.seeds, self.target.engine.empty_solution(x.N, old.delta.copy())
            )
            vars(proposal).update(self.pack(cloud, exponent, {}).dict_fields)

        rates = []
        draws = np.nan
        for sweep in range(SWEEPS):
            if is_random(self.target.engine.problem.utility) and (self.tested or not sweep):
                cloud = self.unpack(x)
                draws = redraw(self.target, cloud, exponent, self.tested, self.rng)
                x = self.pack(cloud, exponent, x.shared)
            rates.append((self.walk.step(x, evaluate),) * 2 + (draws,))
        self.rates = np.mean(rates, axis=0)
        return x


def temper_externally(
    target: QuasiPosterior, cloud: Particles, tested: bool, rng: np.random.Generator
) -> Iterator[tuple[Particles, Stage]]:
    """As ``tempering.temper``."""
    package = load_package()
    move = _Move(package.smc_samplers, target, tested, rng)
    model = package.smc_samplers.AdaptiveTempering(wastefree=False, move=move)
    model.M0 = lambda _: move.pack(cloud, 0.0, {"exponents": [0.0], "path_sampling": [0.0]})
    sampler = package.SMC(fk=model, N=len(cloud.seeds))

    def seeded(step: Callable[[], None]) -> None:
        """The package draws from NumPy's global generator, which is left as it was found."""
        with _GLOBAL_GENERATOR:
            state = np.random.get_state()  # noqa: NPY002
            np.random.seed(rng.integers(2**32))  # noqa: NPY002
            try:
                step()
            except np.linalg.LinAlgError:
                raise InputError(
                    "The particles collapsed onto too few points for engine='particles'. Use more."
                ) from None
            finally:
                np.random.set_state(state)  # noqa: NPY002

    def finish() -> None:
        """It would stop on reaching 1, with weighted particles; one more move leaves them equally weighted."""
        sampler.setup_auxiliary_weights()
        sampler.resample_move()

    seeded(sampler.__next__)
    exponent = 0.0
    while exponent < 1:
        exponent = sampler.X.shared["exponents"][-1]
        ess = float(sampler.wgts.ESS)
        seeded(sampler.__next__ if exponent < 1 else finish)
        moved = move.unpack(sampler.X)
        yield moved, Stage(exponent, float(moved.position.criterion.mean()), ess, SWEEPS, *move.rates)
