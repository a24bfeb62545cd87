"""An account of every row that is read."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike


class Entry(NamedTuple):
    """One line of the ledger."""

    step: str
    action: str  #: read, dropped, changed, noted or kept
    rows: int
    reason: str


class Ledger:
    """What each step read, dropped, changed and kept. Print it, or take ``to_frame()``."""

    def __init__(self) -> None:
        self._entries: list[Entry] = []

    def step(self, name: str, rows: int, source: str) -> "Step":
        """Open the account of a step that starts from so many rows."""
        self._entries.append(Entry(name, "read", rows, source))
        return Step(self._entries, name, rows)

    def to_frame(self) -> pd.DataFrame:
        """The entries, with columns ``step``, ``action``, ``rows`` and ``reason``."""
        return pd.DataFrame(self._entries, columns=list(Entry._fields))

    def __repr__(self) -> str:
        lines = []
        for name in dict.fromkeys(entry.step for entry in self._entries):
            entries = (entry for entry in self._entries if entry.step == name)
            lines += [name, *(f"  {entry.action:<8}{entry.rows:>9,}  {entry.reason}" for entry in entries)]
        return "\n".join(lines)


class Step:
    """One step's account. It cannot be closed unless the rows read are those dropped and those kept."""

    def __init__(self, entries: list[Entry], name: str, rows: int) -> None:
        self._entries = entries
        self._name = name
        self._left = rows

    def dropped(self, rows: int, reason: str) -> None:
        self._left -= rows
        self._record("dropped", rows, reason)

    def drop(self, frame: pd.DataFrame, unwanted: ArrayLike, reason: str) -> pd.DataFrame:
        """The frame without the unwanted rows."""
        mask = np.asarray(unwanted, dtype=bool)
        self.dropped(int(mask.sum()), reason)
        return frame[~mask]

    def changed(self, rows: int, reason: str) -> None:
        self._record("changed", rows, reason)

    def noted(self, count: int, what: str) -> None:
        """Record things that are not among the rows, such as missing states."""
        self._record("noted", count, what)

    def close(self, rows: int, what: str) -> None:
        """End the account with the rows that are kept."""
        if rows != self._left:
            raise AssertionError(f"The step {self._name!r} kept {rows} rows, but its account leaves {self._left}.")
        self._entries.append(Entry(self._name, "kept", rows, what))

    def _record(self, action: str, rows: int, reason: str) -> None:
        if rows:
            self._entries.append(Entry(self._name, action, int(rows), reason))
