"""What the replication scripts share: the command line, results kept on disk, a cluster, and Markdown tables."""

import argparse
import importlib
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import pandas as pd

import pcdemand as pcd
from pcdemand.runtime import cluster
from pcdemand.storage.atomic import writing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Replicate = Callable[[str, int], pd.DataFrame]
Job = tuple[str, int]
Result = TypeVar("Result")
RESAMPLES = 1000
HERE = Path(__file__).parent
BENCHMARKS = HERE.parent / "benchmarks"


@dataclass(frozen=True)
class Study:
    """``replicate(case, seed)`` gives some rows. ``report`` gets them all, with ``case`` and ``seed`` as columns.

    So does ``draw``, whose picture is saved beside the results. Studies of one ``name`` share their results.
    """

    name: str
    cases: Sequence[str]
    replications: int
    replicate: Replicate
    report: Callable[[pd.DataFrame], str]
    draw: Callable[[pd.DataFrame], "Figure"] | None = None

    def main(self, argv: Sequence[str] | None = None) -> None:
        parser = argparse.ArgumentParser(description=sys.modules[self.report.__module__].__doc__)
        parser.add_argument("replications", nargs="?", type=int, default=self.replications, help="default: %(default)s")
        parser.add_argument("--cases", nargs="+", choices=self.cases, default=self.cases, help="default: all")
        parser.add_argument("--folder", type=Path, default="results", help="finished replications are kept here")
        parser.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler, whose workers then do the work")
        options = parser.parse_args(argv)
        if options.replications < 1:
            parser.error(f"replications is {options.replications}. It must be at least 1.")
        try:
            rows = self.collect(options.cases, options.replications, options.folder, options.scheduler)
        except pcd.InputError as error:
            sys.exit(str(error))
        print(self.report(rows))
        if self.draw is not None:
            with writing(options.folder / f"{self.name}.png", overwrite=True) as file:
                self.draw(rows).savefig(file, format="png")

    def collect(self, cases: Sequence[str], replications: int, folder: Path, scheduler: str | None) -> pd.DataFrame:
        """Run whatever the folder lacks. Seeds count from 0, so a longer run extends a shorter one."""
        folder = folder / self.name
        folder.mkdir(parents=True, exist_ok=True)
        paths = {(case, seed): folder / f"{case}-{seed}.csv" for seed in range(replications) for case in cases}
        missing = [job for job, path in paths.items() if not path.exists()]
        for rows, job in zip(_results(self.replicate, missing, scheduler), missing, strict=True):
            with writing(paths[job], overwrite=True) as file:
                file.write(rows.to_csv(index=False).encode())
        tables = [pd.read_csv(path).assign(case=case, seed=seed) for (case, seed), path in paths.items()]
        return pd.concat(tables, ignore_index=True)


def _results(replicate: Replicate, missing: list[Job], scheduler: str | None) -> Iterator[pd.DataFrame]:
    if scheduler is None:
        yield from (_replicate(replicate, job) for job in missing)
        return
    with closing(cluster.connect(scheduler)) as client:
        import cloudpickle

        for module in list(sys.modules.values()):  # the workers have the package, but not these scripts
            if Path(getattr(module, "__file__", None) or "").parent in (HERE, BENCHMARKS):
                cloudpickle.register_pickle_by_value(module)
        with cluster.Workers(client, replicate) as workers:
            yield from workers.map(_replicate, missing)


def _replicate(replicate: Replicate, job: Job) -> pd.DataFrame:
    with warnings.catch_warnings(action="ignore", category=pcd.FitWarning):  # the tables count failures instead
        return replicate(*job)


def benchmark(name: str) -> ModuleType:
    """One of the benchmark scripts, for its designs."""
    if str(BENCHMARKS) not in sys.path:
        sys.path.append(str(BENCHMARKS))
    return importlib.import_module(name)


def timed(call: Callable[[], Result]) -> tuple[Result, float]:
    """The result, and the process's CPU seconds."""
    start = time.process_time()
    return call(), time.process_time() - start


def with_error(values: pd.Series, digits: int, statistic: Callable[..., np.ndarray] = np.mean) -> str:
    """A statistic of the replications, with its Monte Carlo standard error, by resampling them, in brackets."""
    sample = values.to_numpy(float)
    if len(sample) < 2:
        return f"{sample[0]:.{digits}f}" if len(sample) else ""
    resampled = statistic(np.random.default_rng(0).choice(sample, (RESAMPLES, len(sample))), axis=1)
    return f"{statistic(sample):.{digits}f} ({resampled.std():.{digits}f})"


def by_case(rows: pd.DataFrame, column: str = "case") -> dict[str, pd.DataFrame]:
    return {str(name): part for name, part in rows.groupby(column, sort=False)}


def markdown(rows: Sequence[Mapping[str, object]]) -> str:
    names = list(dict.fromkeys(name for row in rows for name in row))
    lines = [names, ["---"] * len(names), *([str(row.get(name, "")) for name in names] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
