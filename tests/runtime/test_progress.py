"""Progress on a terminal, in a notebook and in a log."""

import io
import sys
from pathlib import Path

import pytest
from numba.core.caching import NullCache

import pcdemand as pcd
from pcdemand.runtime import jit as decorators
from pcdemand.runtime import progress
from pcdemand.runtime.progress import Progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


def run_job(monkeypatch, stream, n_steps=4, seconds_a_step=20, show=True, terminal="xterm"):
    """On a clock that only the job's steps move."""
    clock = [0.0]
    monkeypatch.setattr(progress, "monotonic", lambda: clock[0])
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setenv("TERM", terminal)
    with Progress("Job", n_steps, show=show) as report:
        for step in range(1, n_steps + 1):
            clock[0] += seconds_a_step
            report.advance(note=f"step {step}")


@pytest.mark.parametrize("kind, terminal", [(io.StringIO, "xterm"), (Terminal, "dumb")])
def test_a_log_gets_plain_lines(kind, terminal, monkeypatch):
    stream = kind()
    run_job(monkeypatch, stream, terminal=terminal)
    assert stream.getvalue() == (
        "Job: 25%, 00:20 spent, about 01:00 left, step 1\n"
        "Job: 75%, 01:00 spent, about 00:20 left, step 3\n"
        "Job: finished in 01:20\n"
    )


def test_a_job_of_a_day_writes_few_lines(monkeypatch):
    stream = io.StringIO()
    run_job(monkeypatch, stream, n_steps=8640, seconds_a_step=10)
    assert 10 < stream.getvalue().count("\n") < 40


@pytest.mark.parametrize("kind", [Terminal, Notebook])
def test_a_watcher_gets_a_bar(kind, monkeypatch):
    stream = kind()
    run_job(monkeypatch, stream)
    assert "\rJob:   0%|" in stream.getvalue()
    assert "\n" not in stream.getvalue()


@pytest.mark.parametrize("kind", [Terminal, io.StringIO])
def test_progress_can_be_switched_off(kind, monkeypatch):
    stream = kind()
    run_job(monkeypatch, stream, show=False)
    assert stream.getvalue() == ""


def test_a_job_needs_no_standard_error(monkeypatch, capsys):
    closed = io.StringIO()
    closed.close()
    for stream in (None, closed):
        run_job(monkeypatch, stream)
    assert capsys.readouterr().out == ""


def test_no_other_module_draws_a_bar():
    sources = Path(pcd.__file__).parent.glob("**/*.py")
    assert [path.name for path in sources if "tqdm" in path.read_text(encoding="utf-8")] == ["progress.py"]


def test_a_slow_compilation_is_announced_once_and_a_quick_one_never(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_announced_at", -float("inf"))
    monkeypatch.setattr(decorators, "KernelCache", lambda *_: NullCache())
    assert decorators.jit(lambda x: x + 1)(1) == 2
    assert not capsys.readouterr().err
    monkeypatch.setattr(progress, "SLOW_COMPILATION", 0.0)
    assert [decorators.jit(lambda x: x + 2)(1), decorators.jit(lambda x: x + 3)(1)] == [3, 4]
    assert capsys.readouterr() == ("", progress.COMPILING + "\n")


@pytest.mark.parametrize("seconds, n_lines", [(1, 0), (20, 2)])
def test_a_minor_job_is_logged_only_if_it_lasts(seconds, n_lines, monkeypatch, capsys):
    now = [0.0]
    monkeypatch.setattr("pcdemand.runtime.progress.monotonic", lambda: now[0])
    with Progress("Intervals", 2, show=True, is_minor=True) as progress:
        for _ in range(2):
            now[0] += seconds
            progress.advance()
    assert len(capsys.readouterr().err.splitlines()) == n_lines
