"""The same quasi-posterior, run through the adaptive tempering of the ``particles`` package, as an independent check.

That package chooses the exponents, resamples, and makes its own random walk on all parameters at once. Only the move
that redraws the simulations, which it has no notion of, is ours.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from pcdemand.errors import InputError
from pcdemand.estimators.smc.moves import redraw
from pcdemand.estimators.smc.quasi_posterior import Particles, QuasiPosterior
from pcdemand.estimators.smc.tempering import SMCState, Stage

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


class PackageSampler:
    """The package's sampler, begun at the given particles. It keeps its own state, and so cannot be resumed."""

    def __init__(
        self, posterior: QuasiPosterior, start: Particles, metropolis_redraw: bool, rng: np.random.Generator
    ) -> None:
        package = load_package()
        self._rng = rng
        self._move = _Move(package.smc_samplers, posterior, metropolis_redraw, rng)
        model = package.smc_samplers.AdaptiveTempering(wastefree=False, move=self._move)
        model.M0 = lambda _: self._move.pack(start, 0.0, {"exponents": [0.0], "path_sampling": [0.0]})
        self._sampler = package.SMC(fk=model, N=len(start.seeds))
        with _seeded_globally(rng):
            next(self._sampler)  # takes the particles, and weights them for the first exponent

    def step(self, state: SMCState) -> SMCState:
        """As ``tempering.step``. Of the state, only the path is read."""
        sampler = self._sampler
        exponent = sampler.X.shared["exponents"][-1]
        ess = float(sampler.wgts.ESS)
        with _seeded_globally(self._rng):
            if exponent < 1:
                next(sampler)
            else:  # the package would stop here, with weighted particles; one more move makes their weights equal
                sampler.setup_auxiliary_weights()
                sampler.resample_move()
        particles = self._move.unpack(sampler.X)
        stage = Stage(
            exponent=exponent,
            criterion=float(particles.values.criterion.mean()),
            ess=ess,
            sweeps=SWEEPS,
            accepted_tastes=self._move.walk_rate,
            accepted_linear=self._move.walk_rate,
            accepted_draws=self._move.draw_rate,
        )
        return SMCState(particles, (*state.path, stage))


@contextmanager
def _seeded_globally(rng: np.random.Generator) -> Iterator[None]:
    """The package draws from NumPy's global generator, so seed that for the block, and then put it back."""
    with _GLOBAL_GENERATOR:
        state = np.random.get_state()  # noqa: NPY002
        np.random.seed(rng.integers(2**32))  # noqa: NPY002
        try:
            yield
        except np.linalg.LinAlgError:
            raise InputError("The particles collapsed onto too few points for engine='particles'. Use more.") from None
        finally:
            np.random.set_state(state)  # noqa: NPY002


class _Move:
    """What the package calls to move its particles. Their ``theta`` holds our coordinates, and our arrays go along."""

    def __init__(
        self, samplers: Any, posterior: QuasiPosterior, metropolis_redraw: bool, rng: np.random.Generator
    ) -> None:
        self._samplers = samplers
        self._posterior = posterior
        self._metropolis_redraw = metropolis_redraw
        self._rng = rng
        self._walk = samplers.ArrayRandomWalk()
        self.calibrate = self._walk.calibrate
        self.walk_rate = np.nan  #: this and the next are the rates of acceptance in the last stage
        self.draw_rate = np.nan

    def pack(self, particles: Particles, exponent: float, shared: dict[str, Any]) -> Any:
        """Our particles as the package's."""
        values = particles.values
        log_density = values.log_density(exponent) if exponent else values.log_reference.copy()
        ours = {f"ours{k}": array for k, array in enumerate(particles.arrays)}
        return self._samplers.ThetaParticles(
            shared, theta=values.coordinates, llik=-values.potential, lpost=log_density, **ours
        )

    def unpack(self, packed: Any) -> Particles:
        """The package's particles as ours."""
        return Particles.from_arrays([array for name, array in packed.dict_fields.items() if name.startswith("ours")])

    def __call__(self, packed: Any, _: Callable[[Any], None]) -> Any:
        posterior = self._posterior
        exponent = packed.shared["exponents"][-1]
        packed = packed.copy()

        def evaluate(proposal: Any) -> None:
            """The package expects the densities to be filled in on the proposal itself."""
            old = self.unpack(packed)
            start = posterior.engine.empty_solution(packed.N, old.delta.copy())
            new = posterior.evaluate(proposal.theta, old.seeds, start)
            for name, array in self.pack(new, exponent, {}).dict_fields.items():
                setattr(proposal, name, array)

        rates = []
        draw_rate = np.nan
        for sweep in range(SWEEPS):
            if posterior.is_random and (self._metropolis_redraw or sweep == 0):
                particles = self.unpack(packed)
                draw_rate = redraw(posterior, particles, exponent, self._metropolis_redraw, self._rng)
                packed = self.pack(particles, exponent, packed.shared)
            rates.append((self._walk.step(packed, evaluate), draw_rate))
        self.walk_rate, self.draw_rate = np.mean(rates, axis=0)
        return packed
