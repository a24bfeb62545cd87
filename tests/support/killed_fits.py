"""Kill a running fit again and again, and print the stage at which each death left its checkpoint.

Usage: python tests/support/killed_fits.py FOLDER

The victims are forks of this process, which spares each the imports. A victim counts its own function calls, and sends
itself the signal at a random one: of all of them, or of those made while it writes.
"""

import json
import os
import signal
import sys
import zipfile
from pathlib import Path

import numpy as np
from helpers import SMALL_MODEL, quick_fit, small_simulation

MARKETS = small_simulation(12).markets
ROUNDS = 6


def fit(checkpoint=None, **settings):
    return quick_fit(SMALL_MODEL, MARKETS, **{"particles": 16, "checkpoint": checkpoint, **settings})


def manifest(path):
    with zipfile.ZipFile(path) as members:
        return json.loads(members.read("manifest.json"))


def count_calls(path, fatal=None, how=None, writing=False):
    """From the start of the sampler. ``writing`` starts with the second checkpoint that this process writes."""
    calls, started = 0, -1 if writing else 0

    def count(frame, event, _):
        nonlocal calls, started
        if event == "call":
            started += frame.f_code.co_name == ("pack" if writing else "_temper")
            calls += started > 0
            if calls == fatal:
                os.kill(os.getpid(), how)

    sys.setprofile(count)
    try:
        fit(path)
    finally:
        sys.setprofile(None)
    return calls


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)
    folder, rng = Path(sys.argv[1]), np.random.default_rng(0)
    n_stages = len(fit().path)
    per_stage = count_calls(folder / "unbroken") // n_stages
    for turn in range(ROUNDS):
        how, writing = (signal.SIGKILL, signal.SIGINT, signal.SIGKILL)[turn % 3], turn % 3 == 2
        fatal = rng.integers(1, 100 if writing else per_stage)
        if not (child := os.fork()):
            try:
                count_calls(folder / "broken", fatal, how, writing)
            finally:
                os._exit(0 if sys.exc_info()[0] is None else 1)
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        stage = len(manifest(folder / "broken").get("path", ())) if (folder / "broken").exists() else None
        print(json.dumps({"status": status, "stage": stage, "drafts": len(list(folder.glob(".*.part")))}), flush=True)
