"""``SMC``: the settings of the sampler."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pcdemand.errors import InputError, check_choice, check_count
from pcdemand.model.parameters import Bounds, check_bounds
from pcdemand.runtime.cluster import Client, check_client
from pcdemand.storage.atomic import FilePath, as_path
from pcdemand.storage.records import INCIDENTAL


@dataclass(frozen=True)
class SMC:
    """The mean of ``exp(-criterion)`` over parameters and simulation draws, by sequential Monte Carlo.

    Parameters
    ----------
    particles
        By default 16 for each free parameter, and at least 128.
    draws
        Simulated consumers in each market. By default from 256 up, according to the markets' size and thinnest shares.
    bounds
        ``{name: (lower, upper)}``. Whatever is left out, or ``None``, gets a default scaled to the data.
    seed
        One seed gives one result, whatever the number of threads.
    checkpoint
        A file that is rewritten after each stage. The same call resumes from it, with an unbroken run's result.
    client
        A ``dask.distributed.Client``, whose workers then invert the shares. The result is the same.
    moments
        ``"median"`` for the two median inequalities, or ``"mean"`` if no share is zero.
    criterion
        ``"squared"`` for half the sum of squared, studentised violations; ``"paper"`` for the sum of violations.
    instrument_functions
        ``"boxes"``, the paper's ``"kernels"``, or your own non-negative functions, as a formula or a table.
    omit
        A column that is true for rows that compete for consumers but give no moments, such as a pool of small products.
    redraw
        ``"metropolis"`` proposes new draws and tests them; ``"paper"`` replaces them untested.
    engine
        ``"native"``, or ``"particles"`` to sample the same target with that package.
    progress
        Whether to show a progress bar.
    """

    particles: int | None = None
    draws: int | None = None
    bounds: Bounds = field(default_factory=dict)
    seed: int = 0
    checkpoint: FilePath | None = field(default=None, metadata=INCIDENTAL)
    client: Client | None = field(default=None, metadata=INCIDENTAL)
    moments: str = field(default="median", kw_only=True)
    criterion: str = field(default="squared", kw_only=True)
    instrument_functions: str | pd.DataFrame | np.ndarray = field(default="boxes", kw_only=True)
    omit: str | None = field(default=None, kw_only=True)
    redraw: str = field(default="metropolis", kw_only=True)
    engine: str = field(default="native", kw_only=True)
    progress: bool = field(default=True, kw_only=True, metadata=INCIDENTAL)

    def __post_init__(self) -> None:
        for argument, least in (("particles", 8), ("draws", 2)):
            if getattr(self, argument) is not None:
                check_count(argument, getattr(self, argument), least)
        check_count("seed", self.seed, 0)
        check_choice("moments", self.moments, ("median", "mean"))
        check_choice("criterion", self.criterion, ("squared", "paper"))
        check_choice("redraw", self.redraw, ("metropolis", "paper"))
        check_choice("engine", self.engine, ("native", "particles"))
        object.__setattr__(self, "bounds", check_bounds(self.bounds))
        check_client(self.client)
        if not isinstance(self.omit, str | None):
            raise InputError(f"omit is of type {type(self.omit).__name__}. Give the name of a column of the products.")
        if self.checkpoint is not None:
            as_path(self.checkpoint, "checkpoint")
            if self.engine != "native":
                raise InputError(f"engine={self.engine!r} cannot resume. Remove checkpoint, or use engine='native'.")
