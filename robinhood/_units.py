"""Sizes, durations and shares as people write them. Each parser raises `ValueError` with the form it expects."""

import math
import re
from collections.abc import Mapping
from datetime import timedelta
from typing import Annotated

KB, MB, GB, TB = 2**10, 2**20, 2**30, 2**40

_SIZES = {"": 1, "b": 1} | {
    prefix + suffix: factor
    for prefix, factor in {"k": KB, "m": MB, "g": GB, "t": TB}.items()
    for suffix in ("", "b", "i", "ib")
}
_DURATIONS = {"": 1, "us": 1e-6, "µs": 1e-6, "ms": 1e-3, "s": 1, "sec": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_LARGEST = 2**62
# Atomic, since going back over a long run of digits or spaces would take cubic time.
_QUANTITY = re.compile(r"(?>\s*(\d+\.?\d*(?:e[-+]?\d+)?|\.\d+)\s*(\S*)\s*)", re.ASCII)


def parse_size(value: object) -> int:
    """Bytes. Units are powers of 1024, as in memcached."""
    return round(_quantity(value, _SIZES, 'a size such as "512MB" or "1.5GB"'))


def parse_duration(value: object) -> float:
    """Seconds."""
    if isinstance(value, timedelta):
        value = value.total_seconds()
    return _quantity(value, _DURATIONS, 'a duration such as "150ms", "5s" or "2h"')


def parse_share(value: object) -> float:
    """A fraction from 0 to 1."""
    expected = 'a share from 0 to 1, or from "0%" to "100%"'
    share = _quantity(value, {"": 1, "%": 0.01}, expected)
    if share > 1:
        raise ValueError(f"expected {expected}, got {value!r}")
    return share


def format_size(size_bytes: float) -> str:
    """A size for people to read, in a form that `parse_size` accepts."""
    for unit, factor in (("TB", TB), ("GB", GB), ("MB", MB), ("KB", KB)):
        if abs(size_bytes) >= factor:
            return f"{round(size_bytes / factor, 1):g}{unit}"
    return f"{size_bytes:.0f}B"


def _quantity(value: object, units: Mapping[str, float], expected: str) -> float:
    amount = math.nan
    if isinstance(value, int | float) and not isinstance(value, bool):
        amount = value
    elif isinstance(value, str) and (match := _QUANTITY.fullmatch(value.lower())) and match[2] in units:
        amount = float(match[1]) * units[match[2]]
    if not 0 <= amount <= _LARGEST:
        raise ValueError(f"expected {expected}, got {value!r}")
    return float(amount)


# Field types for `robinhood._config.parsing`.
Size = Annotated[int, parse_size]
Duration = Annotated[float, parse_duration]
Share = Annotated[float, parse_share]
