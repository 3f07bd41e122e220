"""The C accelerator, where it was built and `ROBINHOOD_PURE_PYTHON` is not set."""

import os
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from robinhood import _speedups as speedups

    IS_ACCELERATED = True
else:
    try:
        if os.environ.get("ROBINHOOD_PURE_PYTHON"):
            raise ImportError
        import robinhood._speedups as speedups
    except ImportError:
        speedups = None
    IS_ACCELERATED = speedups is not None

getpid = speedups.getpid if IS_ACCELERATED else os.getpid

__all__ = ["IS_ACCELERATED", "getpid", "speedups"]
