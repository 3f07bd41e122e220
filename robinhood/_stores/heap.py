"""Gives the memory of evicted entries back to the system.

glibc has a heap for each thread and keeps what is freed in it. As entries written by one thread are replaced by
another's, every heap would grow to the size of the budget.
"""

import threading
from collections.abc import Callable
from functools import cache

from robinhood._daemon import try_daemon
from robinhood._units import MB

# Python takes smaller objects from an allocator of its own.
_SMALL_BYTES = 512
_LEAST_STEP_BYTES, _STEP_SHARE = 4 * MB, 1 / 8


class HeapTrimmer:
    def __init__(self, budget_bytes: Callable[[], int]) -> None:
        self._budget_bytes = budget_bytes
        self._left_bytes: float = _LEAST_STEP_BYTES
        self._thread: threading.Thread | None = None

    def note_write(self, size_bytes: int) -> None:
        """Each time that a share of the budget has been rewritten, trim on a thread, so that no request waits."""
        if size_bytes <= _SMALL_BYTES:
            return
        self._left_bytes -= size_bytes
        if self._left_bytes < 0 and not (self._thread and self._thread.is_alive()):
            self._left_bytes = max(_LEAST_STEP_BYTES, _STEP_SHARE * self._budget_bytes())
            self._thread = try_daemon("robinhood-trim", lambda: _malloc_trim()(0))


@cache
def _malloc_trim() -> Callable[[int], None]:
    try:
        import ctypes

        return ctypes.CDLL(None).malloc_trim
    except (ImportError, OSError, AttributeError):  # Other allocators give memory back by themselves.
        return lambda _: None
