"""What a cluster costs the sampler: time and bytes in each stage, and a projection from them to many workers.

The zeros design is fitted in this process, and then through a scheduler and two workers on loopback.
Times are processor seconds, summed over all the processes, so they do not depend on how many cores are free.

Usage: python applications/benchmarks/cluster.py [--markets N ...] [--project SECONDS STAGES ROWS PARTICLES]
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
import warnings
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numba
import numpy as np
import psutil
from distributed import Client
from distributed.comm import tcp

import pcdemand as pcd
from pcdemand.engines.pure.engine import PureEngine
from pcdemand.estimators.smc.distributed import JOB_BYTES, JOBS_PER_THREAD
from pcdemand.runtime.cluster import Workers

PATIENCE = 120  # seconds, for the scheduler and then for the workers
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@contextmanager
def loopback_cluster(n_workers: int) -> Iterator[tuple[Client, list[subprocess.Popen]]]:
    """A client, and the processes of its scheduler and then its workers."""
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        file = Path(folder) / "scheduler.json"
        processes = []
        worker = ["worker", "--nthreads", "1", "--no-nanny", "--local-directory", folder]
        for role in (["scheduler", "--port", "0"], *[worker] * n_workers):
            command = [sys.executable, "-m", "dask", *role, "--scheduler-file", str(file), *LOOPBACK]
            processes.append(stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL)))
            stack.callback(processes[-1].kill)
        deadline = time.monotonic() + PATIENCE
        while not (file.exists() and file.read_text().endswith("}")):
            if processes[0].poll() is not None or time.monotonic() > deadline:
                raise RuntimeError("The scheduler did not start.")
            time.sleep(0.05)
        client = stack.enter_context(Client(json.loads(file.read_text())["address"], set_as_default=False))
        client.wait_for_workers(n_workers, timeout=PATIENCE)
        yield client, processes


@contextmanager
def counting_bytes() -> Iterator[Counter[str]]:
    """All that this process has ``sent`` and ``received`` over Dask's connections."""
    counts = Counter[str]()
    write = tcp.TCP.write
    read = tcp.from_frames

    async def counted_write(*arguments: Any, **options: Any) -> int:
        size = await write(*arguments, **options)
        counts["sent"] += size
        return size

    async def counted_read(frames: list[bytes], **options: Any) -> Any:
        counts["received"] += sum(memoryview(frame).nbytes for frame in frames)
        return await read(frames, **options)

    with patch.object(tcp.TCP, "write", counted_write), patch.object(tcp, "from_frames", counted_read):
        yield counts


class Costs(NamedTuple):
    """Of one stage, on average. A cell is one row of one particle."""

    cells: int
    seconds: float  #: in one process
    staying: float  #: the part of them outside the inversions, which stays on the client
    overhead: float  #: what the cluster adds, in all its processes
    central: float  #: the part of that on the client and the scheduler
    calls: float
    jobs: float
    sent: float  #: bytes, after the data
    received: float
    data: float  #: bytes, once


def clocks(processes: list[subprocess.Popen]) -> np.ndarray:
    """The processor seconds of this process, and then of those."""
    return np.array([time.process_time(), *(sum(psutil.Process(p.pid).cpu_times()[:2]) for p in processes)])


def unit_costs(client: Client, processes: list[subprocess.Popen]) -> tuple[float, float]:
    """What client and scheduler spend on a job that returns nothing, and on each byte of a full one."""
    spent = []
    with Workers(client, None) as workers:
        for n_jobs, size in ((200, 0), (32, JOB_BYTES)):
            start = clocks(processes)
            deque(workers.map(lambda _, size: np.random.default_rng(0).random(size // 8), [size] * n_jobs), 0)
            spent.append((clocks(processes) - start)[:2].sum() / n_jobs)
    return spent[0], (spent[1] - spent[0]) / JOB_BYTES


def measure(n_markets: int, client: Client, processes: list[subprocess.Popen], particles: int = 64) -> Costs:
    simulation = pcd.simulate(n_markets=n_markets, n_consumers=10_000)
    tally = Counter[str]()

    def watching(owner: type, method: str, clock: Any) -> Any:
        original = getattr(owner, method)

        def watched(*arguments: Any, **options: Any) -> Any:
            start = clock()
            result = original(*arguments, **options)
            tally.update({method: clock() - start, f"{method} calls": 1})
            return result

        return patch.object(owner, method, watched)

    def fit(client: Client | None) -> tuple[pcd.Fit, np.ndarray]:
        start = clocks(processes)
        result = pcd.fit(simulation.model, simulation.markets, pcd.SMC(particles, 256, client=client, progress=False))
        return result, clocks(processes) - start

    with watching(PureEngine, "invert", time.process_time):
        local, (seconds, *_) = fit(None)
    staying = seconds - tally["invert"]
    calls = tally["invert calls"]
    with (
        counting_bytes() as traffic,
        watching(Workers, "__enter__", lambda: traffic["sent"]),
        watching(Client, "submit", int),
    ):
        remote, spent = fit(client)
    if not remote.particles.equals(local.particles):
        raise RuntimeError("The cluster gave other particles.")
    data = tally["__enter__"]
    overhead = spent.sum() - seconds
    central = spent[:2].sum() - staying
    totals = seconds, staying, overhead, central, calls, tally["submit calls"], traffic["sent"] - data
    per_stage = np.array([*totals, traffic["received"]]) / len(local.path)
    return Costs(particles * len(local.products), *per_stage, data)


def project(
    costs: Costs,
    units: tuple[float, float],
    seconds: float,
    stages: int,
    rows: int,
    particles: int,
    *,
    workers: int = 100,
    staying: float | None = None,
    bandwidth: float = 1.25e9,
) -> dict[str, float]:
    """Seconds for a whole fit on workers of one thread each, if one thread takes ``seconds`` for a stage.

    It assumes as many calls in a stage as were measured, that the inversions divide evenly, that nothing overlaps, and
    a link of ``bandwidth`` bytes a second to the client. ``staying`` is the fit's own time in a stage outside the
    inversions; by default it is the measured time for each cell, which overstates it for a larger fit.
    """
    scale = rows * particles / costs.cells
    staying = min(costs.staying * scale if staying is None else staying, seconds)
    per_job, per_byte = units
    jobs = costs.calls * max(JOBS_PER_THREAD * workers, 8 * rows * particles / JOB_BYTES)
    traffic = (costs.sent + costs.received) * scale
    stage = {
        "inversions": (seconds - staying) / workers,
        "on the client": staying,
        "scheduling": jobs * per_job,
        "transfer": traffic * (per_byte + 1 / bandwidth),
    }
    return {name: stages * part for name, part in (stage | {"total": sum(stage.values())}).items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--markets", type=int, nargs="+", default=(10, 100), help="the last is projected from")
    parser.add_argument("--project", type=float, nargs=4, metavar=("SECONDS", "STAGES", "ROWS", "PARTICLES"))
    parser.add_argument("--staying", type=float, metavar="SECONDS", help="of those, the part outside the inversions")
    arguments = parser.parse_args()
    measured = []
    numba.set_num_threads(1)
    with loopback_cluster(2) as (client, processes):
        measure(10, client, processes, 16)  # loads the kernels everywhere
        units = unit_costs(client, processes)
        print(f"Client and scheduler spend {1e3 * units[0]:.1f} ms on a job, and {1e9 * units[1]:.1f} s on a gigabyte")
        for n_markets in arguments.markets:
            measured.append(costs := measure(n_markets, client, processes))
            print(
                f"{n_markets} markets: data {costs.data / 1e6:.2f} MB once. In a stage: {costs.seconds:.2f} s in one "
                f"process, {costs.staying:.2f} s of it outside inversions; overhead {costs.overhead:.2f} s, "
                f"{costs.central:.2f} s of it on client and scheduler; {costs.calls:.1f} calls, {costs.jobs:.0f} jobs; "
                f"{costs.sent / 1e6:.2f} MB sent, {costs.received / 1e6:.2f} MB received",
                flush=True,
            )
    if arguments.project:
        parts = project(measured[-1], units, *arguments.project, staying=arguments.staying)
        print("Projection to 100 workers:", ", ".join(f"{name} {part / 60:,.1f} min" for name, part in parts.items()))


if __name__ == "__main__":
    warnings.simplefilter("ignore", pcd.FitWarning)
    main()
