"""The decorators that compile kernels, the functions that numba turns into machine code.

Each releases the interpreter's lock, divides by zero as NumPy does, and is kept on disk by ``kernel_cache.py``.
Nothing uses ``fastmath``: the kernels rely on infinities and NaN, and vectorise explicitly (see ``simd.py``).
"""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from pcdemand.runtime.kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])


def _compiler(**options: bool) -> Callable[[Function], Function]:
    """A decorator that compiles a function at its first call, with these further options of ``numba.njit``."""

    def compile_lazily(function: Function) -> Function:
        # No kernel is called from C, and leaving out that entry point saves a tenth of the compilation.
        kernel = numba.njit(function, error_model="numpy", nogil=True, no_cfunc_wrapper=True, **options)
        # Where no folder can be written to, or the source cannot be read, each process compiles for itself.
        with contextlib.suppress(RuntimeError, OSError):
            kernel._cache = KernelCache(function, kernel)  # where cache=True would put numba's own
        return cast(Function, kernel)

    return compile_lazily


#: An ordinary kernel, which may allocate arrays.
jit = _compiler()

#: A kernel that allocates nothing, and so skips the atomic reference counts that would dominate a small market.
jit_no_alloc = _compiler(_nrt=False)

#: A kernel that allocates nothing and is merged into its callers.
jit_inline = _compiler(_nrt=False, forceinline=True)
