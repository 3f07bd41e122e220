"""The C accelerator, where it was built and `ROBINHOOD_PURE_PYTHON` is not set."""

import os
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from typing import Any

# What `_speedups.pyi` describes, or None.
speedups: Any = None
if os.environ.get("ROBINHOOD_PURE_PYTHON", "") in ("", "0"):
    with suppress(ImportError):
        speedups = import_module("robinhood._speedups")

getpid: Callable[[], int] = os.getpid if speedups is None else speedups.getpid
