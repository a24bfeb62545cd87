"""``SMC``: the settings of the sampler."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pcdemand.errors import InputError, check_choice, check_count
from pcdemand.estimators.logit_common.settings import check_start_values
from pcdemand.model.parameters import Bounds, check_bounds
from pcdemand.model.problem import Problem
from pcdemand.runtime.cluster import Client, check_client
from pcdemand.storage.atomic import FilePath, as_path
from pcdemand.storage.records import INCIDENTAL

PARTICLES_PER_PARAMETER = 4
FEWEST_PARTICLES = 128  # by default


@dataclass(frozen=True)
class SMC:
    """Settings of the quasi-Bayes estimator of Lima (2024), which allows shares to be exactly zero.

    A zero share only bounds a product's unobserved quality ``xi``. If the median of ``xi`` is zero given the
    instruments, those bounds give moment inequalities, and a *criterion* measures how far they are violated. The
    estimate is the mean of the density proportional to ``exp(-criterion)``, over the parameters and the simulation
    draws together. It is computed by sequential Monte Carlo. Pass the settings to ``pcd.fit``.

    Parameters
    ----------
    particles
        How many parameter vectors make up the sample. By default 4 for each free parameter, and at least 128.
    draws
        Simulated consumers in each market. By default from 256 up, according to the markets' size and thinnest shares.
    bounds
        ``{name: (lower, upper)}``, between which the prior is flat. Whatever is left out, or ``None``, gets a default
        scaled to the data.
    seed
        One seed gives one result, whatever the number of threads.
    checkpoint
        A file that is rewritten after each stage. The same call resumes from it, with an unbroken run's result.
    client
        A ``dask.distributed.Client``, whose workers then invert the shares. The result is the same.
    start
        ``{name: value}``, such as a quick fit's ``params``. The pilot search for the minimum begins there. With eight
        or more tastes it replaces 16 other starts, which saves much time but may miss a better minimum far away.
    moments
        ``"median"`` for the two median inequalities, or ``"mean"`` if no share is zero.
    criterion
        ``"squared"`` for half the sum of squared, studentised violations; ``"paper"`` for the sum of violations.
    instrument_functions
        The weights on the rows, each set of which gives two inequalities: ``"boxes"`` in the exogenous variables, the
        paper's ``"kernels"``, or your own non-negative functions, as a formula or a table.
    omit
        A column that is true for rows that compete for consumers but give no moments.
    integration
        ``"sobol"`` draws consumers. ``"product"`` integrates the shock, and puts each taste at ``draws`` Gauss nodes,
        by default 8. That suits one or two tastes with a shock. An inversion takes longer, but has no noise.
    pools
        As for ``Tobit``: a column that counts the like products in each pool, which gives no moments. It needs
        ``integration="product"``.
    redraw
        ``"metropolis"`` proposes new draws and tests them; ``"paper"`` replaces them untested.
    engine
        ``"native"``, or ``"particles"`` to sample the same density with that package.
    progress
        Whether to report progress: by a bar on a terminal or in a notebook, and otherwise by a few plain lines.

    Attributes
    ----------
    particles, draws, bounds, seed, ...
        Each parameter, under its own name. They cannot be changed.

    Examples
    --------
    >>> estimator = pcd.SMC(particles=64, bounds={"sigma[x1]": (0, 5)}, checkpoint="run.checkpoint")
    >>> estimator.particles, estimator.moments
    (64, 'median')

    A mistake is refused at once, and not after hours of sampling.

    >>> pcd.SMC(checkpoint="run.checkpoint", engine="particles")
    Traceback (most recent call last):
    pcdemand.errors.InputError: engine='particles' cannot resume. Remove checkpoint, or use engine='native'.
    """

    particles: int | None = None
    draws: int | None = None
    bounds: Bounds = field(default_factory=dict)
    seed: int = 0
    checkpoint: FilePath | None = field(default=None, metadata=INCIDENTAL)
    client: Client | None = field(default=None, metadata=INCIDENTAL)
    start: Mapping[str, float] = field(default_factory=dict, kw_only=True)
    moments: str = field(default="median", kw_only=True)
    criterion: str = field(default="squared", kw_only=True)
    instrument_functions: str | pd.DataFrame | np.ndarray = field(default="boxes", kw_only=True)
    omit: str | None = field(default=None, kw_only=True)
    integration: str = field(default="sobol", kw_only=True)
    pools: str | None = field(default=None, kw_only=True)
    redraw: str = field(default="metropolis", kw_only=True)
    engine: str = field(default="native", kw_only=True)
    progress: bool = field(default=True, kw_only=True, metadata=INCIDENTAL)

    def __post_init__(self) -> None:
        if self.particles is not None:
            check_count("particles", self.particles, 8)
        if self.draws is not None:
            check_count("draws", self.draws, 2)
        check_count("seed", self.seed, 0)
        check_choice("moments", self.moments, ("median", "mean"))
        check_choice("criterion", self.criterion, ("squared", "paper"))
        check_choice("integration", self.integration, ("sobol", "product"))
        check_choice("redraw", self.redraw, ("metropolis", "paper"))
        check_choice("engine", self.engine, ("native", "particles"))
        object.__setattr__(self, "bounds", check_bounds(self.bounds))
        object.__setattr__(self, "start", check_start_values(self.start))
        check_client(self.client)
        for argument, column in (("omit", self.omit), ("pools", self.pools)):
            if not isinstance(column, str | None):
                kind = type(column).__name__
                raise InputError(f"{argument} is of type {kind}. Give the name of a column of the products.")
        if self.pools is not None and self.integration != "product":
            raise InputError(
                f"pools is {self.pools!r}, but drawn consumers see each row as one product. Add integration='product', "
                "or mark the pools with omit."
            )
        if self.checkpoint is not None:
            as_path(self.checkpoint, "checkpoint")
            if self.engine != "native":
                raise InputError(f"engine={self.engine!r} cannot resume. Remove checkpoint, or use engine='native'.")


def count_particles(settings: SMC, problem: Problem) -> int:
    """The number that was asked for, or else the default for the problem's free parameters."""
    if settings.particles is not None:
        return int(settings.particles)
    return max(FEWEST_PARTICLES, PARTICLES_PER_PARAMETER * len(problem.parameters.free))
