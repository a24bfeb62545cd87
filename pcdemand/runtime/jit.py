"""How the engine's functions are compiled.

Nothing uses ``fastmath``: the kernels rely on infinities and NaN, and vectorise explicitly (see ``simd.py``).
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def _compiler(**options: bool) -> Callable[[Function], Function]:
    def compile_lazily(function: Function) -> Function:
        njit = partial(numba.njit, function, error_model="numpy", nogil=True, **options)
        try:
            return cast(Function, njit(cache=True))
        except RuntimeError:  # neither the install nor the home directory can be written to
            return cast(Function, njit())

    return compile_lazily


#: An ordinary compiled function, which may allocate.
jit = _compiler()

#: A function that allocates nothing, and so skips the atomic reference counts that would dominate a small market.
jit_no_alloc = _compiler(_nrt=False)

#: A routine that is merged into its callers.
jit_inline = _compiler(_nrt=False, forceinline=True)
