"""How the inner loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile a function that Python calls. The machine code is kept beside the source, or else in the user's cache."""
    try:
        return cast(F, numba.njit(cache=True, error_model="numpy")(function))
    except RuntimeError:
        # Neither place is writable, so every process compiles for itself.
        return cast(F, numba.njit(error_model="numpy")(function))


def step(function: F) -> F:
    """Compile a function that only kernels call. It may not allocate, which spares it counting references to arrays."""
    return cast(F, numba.njit(_nrt=False, forceinline=True, error_model="numpy")(function))
