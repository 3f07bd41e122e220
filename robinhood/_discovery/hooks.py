"""Sets each library's hook once the application has imported that library."""

import sys
from importlib import import_module
from time import monotonic

from robinhood._discovery.observers import complain
from robinhood._interruptions import raise_if_interruption

_RETRY_S = 1.0

# A library's module, and ours. That one's `install` returns False if it is too early.
_waiting = {
    "aiohttp": "aiohttp",
    "django.db": "django",
    "httpx": "httpx",
    "opentelemetry.sdk.trace": "opentelemetry",
    "redis": "redis",
    "requests": "requests",
    "sqlalchemy": "sqlalchemy",
}
# How many modules there were at the last look, and when the next is due in any case.
_modules, _due_s = 0, 0.0


def install() -> None:
    global _modules, _due_s
    if len(sys.modules) == _modules and monotonic() < _due_s:
        return
    _modules, _due_s = len(sys.modules), monotonic() + _RETRY_S
    for library in list(_waiting):
        module = sys.modules.get(library)
        is_ready = module is not None and not getattr(getattr(module, "__spec__", None), "_initializing", False)
        # Whichever thread takes it out installs it.
        if is_ready and (ours := _waiting.pop(library, None)):
            try:
                if not import_module(f"robinhood._discovery.libraries.{ours}").install():
                    _waiting[library] = ours
            except Exception as error:
                raise_if_interruption(error)
                complain(f"the hook for {library}", error)
