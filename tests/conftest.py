import hashlib
import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent

# Numba's cache misses a change to a function in another file, so each state of the kernels gets its own folder.
KERNELS = b"".join(
    path.read_bytes() for path in sorted(ROOT.glob("pcdemand/**/*.py")) if b"runtime.jit" in path.read_bytes()
)
assert KERNELS, "No file imports pcdemand.runtime.jit, so stale kernels could be tested."
KERNELS += (ROOT / "pcdemand/engines/pure/simd.py").read_bytes() + (ROOT / "pcdemand/runtime/jit.py").read_bytes()
os.environ.setdefault("NUMBA_CACHE_DIR", str(ROOT / ".numba_cache" / hashlib.sha256(KERNELS).hexdigest()[:16]))
os.environ["XDG_CACHE_HOME"] = str(ROOT / ".numba_cache" / "others")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # idle threads would spin against the other test process
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1")  # most tests compile for longer than they run
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session")
def shared():
    folder = ROOT.parent / "shared"
    if not folder.is_dir():
        pytest.skip("needs the public data in ../shared")
    return folder
