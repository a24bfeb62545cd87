"""The sampler's checkpoint: its state after the latest stage, and in the end its result."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from typing import Any

import numpy as np

from pcdemand.data.markets import MarketData
from pcdemand.errors import InputError
from pcdemand.estimators.estimate import Estimate
from pcdemand.estimators.smc.quasi_posterior import Particles, QuasiPosterior
from pcdemand.estimators.smc.student_t import StudentT
from pcdemand.estimators.smc.tempering import SMCState, Stage
from pcdemand.model.problem import Problem
from pcdemand.storage.archive import Archive, Format, Manifest, pack, unpacking
from pcdemand.storage.atomic import FilePath, as_path, check_writable, remove_drafts, writing
from pcdemand.storage.digests import digest
from pcdemand.storage.records import fields_of
from pcdemand.storage.serialise import Decoder, Encoder

START_AGAIN = "To start again, delete it or choose another checkpoint."
FORMAT = Format("pcdemand checkpoint", 1, START_AGAIN)


class Checkpoint:
    """With no path it has nothing, and keeps nothing."""

    def __init__(self, path: FilePath | None, settings: object, problem: Problem) -> None:
        self._path = None if path is None else as_path(path)
        self._problem = problem
        self._run = {} if path is None else _identify(settings, problem)
        self._exists = self._path is not None and self._path.exists()

    def result(self) -> Estimate | None:
        """That of a finished run. Any other must be able to write here."""
        if self._path is None:
            return None
        if self._exists:
            with self._reading() as (manifest, decode):
                if "estimate" in manifest:
                    return decode(manifest["estimate"])
        remove_drafts(self._path)
        check_writable(self._path, True)
        return None

    def resume(self, target: QuasiPosterior, path: list[Stage], rng: np.random.Generator) -> SMCState | None:
        """The saved state. The arguments, fresh from the same settings, are brought up to it."""
        if not self._exists:
            return None
        with self._reading() as (manifest, decode):
            box = _box(target)
            saved = decode(manifest["box"])
            same = box.shape == saved.shape and (np.abs(box - saved) <= 1e-6 * np.ptp(box, axis=0)).all()
            if not same or decode(manifest["layout"]) != _layout(target):
                raise InputError(f"{self._path} was written by a sampler that works differently. {START_AGAIN}")
            path += [Stage(*stage) for stage in decode(manifest["path"])]
            vars(target).update(decode(manifest["counts"]))
            target.focus = StudentT(*focus) if (focus := decode(manifest["focus"])) else None
            rng.bit_generator.state = decode(manifest["generator"])
            rng.spawn(manifest["spawned"] - _spawned(rng))
            state: dict[str, Any] = decode(manifest["state"]) | {"cloud": Particles.of(decode(manifest["cloud"]))}
            return SMCState(**state)

    def keep(self, target: QuasiPosterior, state: SMCState, path: list[Stage], rng: np.random.Generator) -> None:
        self._write(
            cloud=list(state.cloud.arrays),
            state={name: getattr(state, name) for name in SMCState._fields if name != "cloud"},
            path=[list(stage) for stage in path],
            counts={name: value for name, value in vars(target).items() if isinstance(value, int | float | np.number)},
            focus=list(target.focus or ()),
            generator=rng.bit_generator.state,
            spawned=_spawned(rng),
            box=_box(target),
            layout=_layout(target),
        )

    def finish(self, result: Estimate) -> None:
        self._write(estimate=result)

    def _write(self, **parts: object) -> None:
        """Once there is a good file, a failure to replace it is no reason to give up the run."""

        def fill(archive: Archive) -> Manifest:
            encode = Encoder(archive, self._problem)
            return {"run": self._run} | {name: encode(part) for name, part in parts.items()}

        if self._path is None:
            return
        try:
            with writing(self._path, self._exists) as file:
                pack(file, FORMAT, fill)
        except InputError as error:
            if not self._exists:
                raise
            warnings.warn(f"{error} The fit goes on, and the checkpoint stays at an earlier stage.", stacklevel=2)
        self._exists = True

    @contextmanager
    def _reading(self) -> Iterator[tuple[Manifest, Decoder]]:
        assert self._path is not None
        with unpacking(self._path, FORMAT, self._path) as (manifest, archive):
            saved = manifest["run"]
            if other := [name for name in self._run | saved if saved.get(name) != self._run.get(name)]:
                raise InputError(
                    f"{self._path} is the checkpoint of another run, which differs in {', '.join(other)}. To resume "
                    f"it, repeat that call with pcdemand {manifest['release']}. {START_AGAIN}"
                )
            yield manifest, Decoder(archive, self._path, self._problem)


def _identify(settings: object, problem: Problem) -> dict[str, str]:
    """A digest of each thing that the result depends on, by the name that a user knows it by."""
    parts = {"the release": version("pcdemand")}
    data = MarketData.of(problem.markets)
    for name, rows in (("products", data.products), ("agents", data.agents)):
        parts[f"the {name}"] = digest(rows and (rows.table.frame, sorted(rows.table.given_names.items())))
    parts |= {f"the model's {name}": digest(value) for name, value in fields_of(problem.model).items()}
    return parts | {f"the sampler's {name}": digest(value) for name, value in fields_of(settings).items()}


def _box(target: QuasiPosterior) -> np.ndarray:
    """It comes from trial inversions, so it changes with the draws and the engine."""
    return np.array([target.box.lower, target.box.upper])


def _layout(target: QuasiPosterior) -> list[object]:
    solution = [[array.dtype.name, *array.shape] for array in target.engine.empty_solution(0)]
    return [list(SMCState._fields), list(Stage._fields), list(Particles._fields), solution]


def _spawned(rng: Any) -> int:
    """How many child generators it has made, which its state leaves out."""
    return int(rng.bit_generator.seed_seq.n_children_spawned)
