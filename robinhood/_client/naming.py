"""The names of functions and classes, as every process of an application spells them."""

import os
import sys
from typing import Any


def qualified_name(thing: Any) -> str:
    module = getattr(thing, "__module__", None) or ""
    if module in ("__main__", "__mp_main__"):
        # A script goes by the name that it has when a worker imports it.
        main = sys.modules.get(module)
        file_stem = os.path.splitext(os.path.basename(getattr(main, "__file__", None) or "__main__"))[0]
        module = getattr(getattr(main, "__spec__", None), "name", file_stem)
    return f"{module}.{thing.__qualname__}"
