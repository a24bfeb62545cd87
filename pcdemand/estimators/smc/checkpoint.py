"""The sampler's checkpoint: its state after the latest stage, and in the end its result.

``docs/saved-format.md`` lists what the file holds. Any release resumes the files of earlier ones, so a change to those
entries, or to what a particle's coordinates mean, needs the next version of ``FORMAT`` and a migration.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from pcdemand.data.markets import MarketData, MarketTable
from pcdemand.errors import InputError
from pcdemand.estimators.estimate import Estimate
from pcdemand.estimators.smc.emulated.emulator import Design
from pcdemand.estimators.smc.emulated.exact_moves import Slopes
from pcdemand.estimators.smc.emulated.sweeps import SweepState
from pcdemand.estimators.smc.emulated.tempering import EmulatedState, Island
from pcdemand.estimators.smc.quasi_posterior import InversionCounts, Particles, QuasiPosterior
from pcdemand.estimators.smc.settings import SMC
from pcdemand.estimators.smc.student_t import StudentT
from pcdemand.estimators.smc.tempering import SMCState, Stage
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Floats
from pcdemand.storage.archive import Archive, Format, Manifest, pack, unpacking
from pcdemand.storage.atomic import FilePath, as_path, check_writable, remove_drafts, writing
from pcdemand.storage.digests import digest
from pcdemand.storage.records import fields_of
from pcdemand.storage.serialise import Decoder, Encoder

START_AGAIN = "To start again, delete it or choose another checkpoint."
ROUNDING = 1e-6  # of a parameter's range; another processor may move its default bounds by less than this


def _from_version_1(manifest: Manifest) -> Manifest:
    """Version 1, of pcdemand 0.1.0, counted the release as part of the run, and named its entries differently."""
    run = {name: value for name, value in manifest["run"].items() if name != "the release"}
    if "estimate" in manifest:
        return manifest | {"run": run}
    state = dict(manifest["state"]["items"])
    counts = dict(manifest["counts"]["items"])
    return manifest | {
        "run": run,
        "particles": manifest["cloud"],
        "scales": [state["taste_scale"], state["linear_scale"]],
        "counts": [counts["inversions"], counts["failures"]],
        "mode": manifest["focus"],
        "bounds": manifest["box"],
    }


def _from_version_2(manifest: Manifest) -> Manifest:
    """Version 2 knew only exact tempering, and no ``start``."""
    return manifest | {"run": manifest["run"] | {"the sampler's start": digest({})}, "phase": "exact tempering"}


def _from_version_3(manifest: Manifest) -> Manifest:
    """Up to version 3, the default boxes took each dummy by itself. A run must keep the boxes that it began with."""
    return manifest | {"has_categories": False}


def _from_version_4(manifest: Manifest) -> Manifest:
    """Version 4 always drew its consumers, knew no pools, and never refitted its effects."""
    added = {"the sampler's integration": digest("sobol"), "the sampler's pools": digest(None)}
    return manifest | {"run": manifest["run"] | added, "median_gaps": []}


MIGRATIONS = {1: _from_version_1, 2: _from_version_2, 3: _from_version_3, 4: _from_version_4}
FORMAT = Format("pcdemand checkpoint", 5, START_AGAIN, MIGRATIONS)

State: TypeAlias = SMCState | EmulatedState | SweepState


class Checkpoint:
    """The file in which one run is kept. With no path there is none, and nothing is kept."""

    def __init__(self, path: FilePath | None, settings: SMC, problem: Problem) -> None:
        self._path = None if path is None else as_path(path)
        self._problem = problem
        self._run = {} if path is None else _identify_run(settings, problem)
        self.exists = self._path is not None and self._path.exists()
        self.has_categories = True  #: as for ``make_boxes``; ``result`` reads it from an existing file

    def result(self) -> Estimate | None:
        """That of a finished run. For any other, make sure that the file can be written before the work begins."""
        if self._path is None:
            return None
        if self.exists:
            with self._reading() as (manifest, decode):
                if "estimate" in manifest:
                    return decode(manifest["estimate"])
                self.has_categories = manifest["has_categories"]
        remove_drafts(self._path)
        check_writable(self._path, overwrite=True)
        return None

    def resume(self, posterior: QuasiPosterior, rng: np.random.Generator) -> tuple[QuasiPosterior, State]:
        """The posterior and the state as they were kept. ``rng`` is moved on to where it then stood.

        Both arguments must be fresh from ``make_posterior``, with the settings of the run that was kept.
        """
        with self._reading() as (manifest, decode):
            state = _read_state(manifest, decode)
            if not _is_same_setup(posterior, decode(manifest["bounds"]), state):
                raise InputError(
                    f"{self._path} was written by a sampler that works differently. To resume it, use pcdemand "
                    f"{manifest['release']}. {START_AGAIN}"
                )
            mode = decode(manifest["mode"])
            counts = InversionCounts(*decode(manifest["counts"]))
            rng.bit_generator.state = decode(manifest["generator"])
            rng.spawn(manifest["spawned"] - _count_spawned(rng))
            posterior = replace(posterior, mode=StudentT(*mode) if mode else None, counts=counts)
            return posterior, state

    def keep(self, posterior: QuasiPosterior, state: State, rng: np.random.Generator) -> None:
        """Write all that ``resume`` needs."""
        self._write(
            **_state_entries(state),
            path=[list(stage) for stage in state.path],
            counts=[posterior.counts.inversions, posterior.counts.failures],
            mode=list(posterior.mode or ()),
            bounds=np.array([posterior.bounds.lower, posterior.bounds.upper]),
            has_categories=self.has_categories,
            generator=rng.bit_generator.state,
            spawned=_count_spawned(rng),
        )

    def finish(self, result: Estimate) -> None:
        """Replace the state by the result."""
        self._write(estimate=result)

    def _write(self, **entries: object) -> None:
        """Once there is a good file, a failure to replace it is no reason to give up the run."""
        if self._path is None:
            return

        def fill(archive: Archive) -> Manifest:
            encode = Encoder(archive, self._problem)
            return {"run": self._run} | {name: encode(entry) for name, entry in entries.items()}

        try:
            with writing(self._path, overwrite=self.exists) as file:
                pack(file, FORMAT, fill)
        except InputError as error:
            if not self.exists:
                raise
            warnings.warn(f"{error} The fit goes on, and the checkpoint stays at an earlier stage.", stacklevel=2)
        self.exists = True

    @contextmanager
    def _reading(self) -> Iterator[tuple[Manifest, Decoder]]:
        """Open the file, and refuse it if it is another run's."""
        assert self._path is not None
        with unpacking(self._path, FORMAT, self._path) as (manifest, archive):
            saved = manifest["run"]
            differences = [name for name in self._run | saved if saved.get(name) != self._run.get(name)]
            if differences:
                raise InputError(
                    f"{self._path} is the checkpoint of another run, which differs in {', '.join(differences)}. To "
                    f"resume it, repeat the call that wrote it, in pcdemand {manifest['release']} or later. "
                    f"{START_AGAIN}"
                )
            yield manifest, Decoder(archive, self._path, self._problem)


def _state_entries(state: State) -> dict[str, object]:
    """All of a state but its path."""
    if isinstance(state, EmulatedState):
        islands = [list(island) for island in state.islands]
        return {"phase": "emulated tempering", "islands": islands, "design": list(state.design)}
    entries: dict[str, object] = {
        "phase": "exact tempering",
        "particles": list(state.particles.arrays),
        "scales": [state.taste_scale, state.linear_scale],
    }
    if isinstance(state, SweepState):
        entries |= {
            "phase": "exact sweeps",
            "slopes": list(state.slopes),
            "effects": state.effects,
            "history": state.history,
            "island_gaps": state.island_gaps,
            "median_gaps": state.median_gaps,
        }
    return entries


def _read_state(manifest: Manifest, decode: Decoder) -> State:
    path = tuple(Stage(*stage) for stage in decode(manifest["path"]))
    if manifest["phase"] == "emulated tempering":
        islands = tuple(Island(*island) for island in decode(manifest["islands"]))
        return EmulatedState(islands, Design(*decode(manifest["design"])), path)
    particles = Particles.from_arrays(decode(manifest["particles"]))
    taste_scale, linear_scale = decode(manifest["scales"])
    if manifest["phase"] == "exact tempering":
        return SMCState(particles, path, taste_scale, linear_scale)
    return SweepState(
        particles=particles,
        path=path,
        slopes=Slopes(*decode(manifest["slopes"])),
        effects=decode(manifest["effects"]),
        history=decode(manifest["history"]),
        island_gaps=decode(manifest["island_gaps"]),
        median_gaps=np.asarray(decode(manifest["median_gaps"]), float),
        taste_scale=taste_scale,
        linear_scale=linear_scale,
    )


def _identify_run(settings: SMC, problem: Problem) -> dict[str, str]:
    """A digest of each thing that the result depends on, by the name that a user knows it by."""
    data = MarketData.of(problem.markets)
    digests = {"the products": _digest_table(data.products), "the agents": _digest_table(data.agents)}
    for name, value in fields_of(problem.model).items():
        digests[f"the model's {name}"] = digest(value)
    for name, value in fields_of(settings).items():
        digests[f"the sampler's {name}"] = digest(value)
    return digests


def _digest_table(rows: MarketTable | None) -> str:
    if rows is None:
        return digest(None)
    return digest((rows.table.frame, sorted(rows.table.given_names.items())))


def _is_same_setup(posterior: QuasiPosterior, saved_bounds: Floats, state: State) -> bool:
    """Whether this release has set the run up as the one that wrote the file did.

    The default bounds come from trial inversions, so they show any change in the draws or the engine. The rows of
    the saved ``delta`` show a change in the rows that are screened out.
    """
    bounds = np.array([posterior.bounds.lower, posterior.bounds.upper])
    delta = state.design.delta if isinstance(state, EmulatedState) else state.particles.delta
    return (
        saved_bounds.shape == bounds.shape
        and bool((np.abs(bounds - saved_bounds) <= ROUNDING * np.ptp(bounds, axis=0)).all())
        and delta.shape[1] == len(posterior.problem.shares)
    )


def _count_spawned(rng: Any) -> int:
    """How many child generators it has made, which its state leaves out."""
    return int(rng.bit_generator.seed_seq.n_children_spawned)
