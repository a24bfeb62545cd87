"""Reporting how far a long job has got: a bar for someone who is watching, and a few plain lines for a log."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from time import monotonic

from tqdm import tqdm

LAYOUT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed} spent, about {remaining} left{postfix}"
NOTEBOOKS = ("ipykernel", "marimo")  # packages whose streams are no terminal, but do redraw a line
LEAST_PAUSE = 30.0  # seconds between two lines of a log
PAUSE_FRACTION = 0.25  # of the time spent so far, so that even a job of a day writes under 40 lines
MINOR_SILENCE = 5.0  # seconds
SLOW_COMPILATION = 2.0  # seconds, after which the wait is explained
COMPILING = "Compiling code for this kind of model. That takes some seconds, and later runs reuse it."


class _Bar(tqdm):
    """tqdm's bar, without a monitoring thread."""

    monitor_interval = 0


# tqdm's own lock is one of multiprocessing's, and making it would fix the start method of the user's process.
_Bar.set_lock(threading.RLock())


class Progress:
    """A job of ``total`` steps, ``done`` of them already made. Within the block it reports on standard error.

    A bar redraws itself with control characters, which would litter a file. So anywhere but on a terminal or in a
    notebook there is a line after the first step, then lines at growing intervals, and a line at the end. A job
    that ``is_minor`` writes none of them if it is soon over.
    """

    def __init__(self, label: str, total: int, *, show: bool, done: int = 0, is_minor: bool = False) -> None:
        self._label = label
        self._total = total
        self._done = done
        self._done_at_start = done
        self._start = monotonic()
        self._silence = MINOR_SILENCE if is_minor else 0.0
        self._next_line = self._silence  # in seconds from the start
        self._writes_lines = show and sys.stderr is not None
        self._bar = None
        if show and _can_redraw():
            self._writes_lines = False
            self._bar = _Bar(desc=label, total=total, initial=done, bar_format=LAYOUT, leave=False, smoothing=0.2)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
        elif self._writes_lines and error is None and monotonic() - self._start >= self._silence:
            self._write(f"finished in {tqdm.format_interval(monotonic() - self._start)}")

    def advance(self, steps: int = 1, *, total: int | None = None, note: str = "") -> None:
        """Count some more steps. ``total`` revises the number of steps in all, and ``note`` is shown at the end."""
        self._done += steps
        if total is not None:
            self._total = total
        if self._bar is not None:
            self._bar.total = self._total
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.update(steps)
        elif self._writes_lines:
            self._write_if_due(note)

    def _write_if_due(self, note: str) -> None:
        spent = monotonic() - self._start
        if spent < self._next_line or not self._done_at_start < self._done < self._total:
            return
        self._next_line = spent + max(LEAST_PAUSE, PAUSE_FRACTION * spent)
        left = spent / (self._done - self._done_at_start) * (self._total - self._done)
        parts = [
            f"{self._done / self._total:.0%}",
            f"{tqdm.format_interval(spent)} spent",
            f"about {tqdm.format_interval(left)} left",
        ]
        if note:
            parts.append(note)
        self._write(", ".join(parts))

    def _write(self, text: str) -> None:
        with suppress(OSError, ValueError):  # a log that is full or closed must not end the job
            print(f"{self._label}: {text}", file=sys.stderr, flush=True)


_announced_at = -float("inf")


@contextmanager
def announcing_compilation() -> Iterator[None]:
    """Say so on standard error if the block is still compiling after a while. A run of compilations shares a line."""
    timer = threading.Timer(SLOW_COMPILATION, _announce_compilation)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()


def _announce_compilation() -> None:
    global _announced_at
    if sys.stderr is None or monotonic() - _announced_at < 2 * LEAST_PAUSE:
        return
    _announced_at = monotonic()
    with suppress(OSError, ValueError):
        _Bar.write(COMPILING, file=sys.stderr)  # above any bar


def _can_redraw() -> bool:
    """Whether standard error is a terminal or a notebook's cell."""
    if type(sys.stderr).__module__.startswith(NOTEBOOKS):
        return True
    try:
        return sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
    except (AttributeError, ValueError):  # there is no stream, or it is closed
        return False
