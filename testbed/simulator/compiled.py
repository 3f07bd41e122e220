"""How the inner loops are compiled.

Numba compiles a kernel again only when the kernel's own file has changed. After editing a step that another file's
kernel calls, delete this package's `__pycache__`. Numba cannot type every assignment expression, so kernels use none.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import cgutils
from numba.extending import intrinsic

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile a function that Python calls. It may not allocate, which spares it counting references to arrays."""
    return _compile_once(function, _nrt=False)


def allocating_kernel(function: F) -> F:
    return _compile_once(function)


def step(function: F) -> F:
    """Compile a function that only kernels call. It may not allocate either."""
    return cast(F, numba.njit(_nrt=False, forceinline=True, no_cpython_wrapper=True, error_model="numpy")(function))


def _compile_once(function: F, **options: bool) -> F:
    """Numba keeps the machine code beside the source, or else in the user's cache folder."""
    try:
        return cast(F, numba.njit(cache=True, error_model="numpy", **options)(function))
    except RuntimeError:
        # Neither place is writable, so every process compiles for itself.
        return cast(F, numba.njit(error_model="numpy", **options)(function))


def _prefetch(_typing: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        position = context.cast(builder, arguments[1], index, numba.intp)
        address = builder.bitcast(builder.gep(data, [position]), cgutils.voidptr_t)
        for_writing, into_all_levels, as_data = (cgutils.int32_t(flag) for flag in (1, 3, 1))
        kind = cgutils.ir.FunctionType(cgutils.ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        builder.call(function, [address, for_writing, into_all_levels, as_data])

    return numba.void(array, index), generate


# `prefetch(array, index)` has the processor fetch an item that is needed soon. Waiting for main memory would otherwise
# take most of the simulator's time.
prefetch: Callable[[Any, Any], None] = intrinsic(_prefetch)
