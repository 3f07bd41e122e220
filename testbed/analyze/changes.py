"""The changes that `--what-if` describes."""

import re
from collections.abc import Iterable

from msgspec import Struct

from robinhood._errors import ConfigError
from robinhood._units import parse_duration
from testbed.analyze.naming import plain_name

MAX_FACTOR = 1e6
MAX_ADDED_S = 86_400

_CHANGE = re.compile(r"([-+]?)\s*(\d+\.?\d*|\.\d+)\s*(\S*)", re.ASCII)


class Change(Struct, frozen=True):
    """Every call to a backend takes `factor` times as long, plus `added_ms`, and never less than no time."""

    factor: float = 1.0
    added_ms: float = 0.0

    def __str__(self) -> str:
        return f"{self.factor:g}x" if self.factor != 1 else f"{self.added_ms:+g}ms"


def parse_changes(texts: Iterable[str]) -> dict[str, Change]:
    changes: dict[str, Change] = {}
    for text in texts:
        backend, _, amount = (plain_name(part.strip()) for part in text.rpartition("="))
        change = _parse(amount) if backend else None
        if change is None:
            raise ConfigError(
                f"--what-if {text!r}: expected a backend and a change, such as catalog=-20ms or catalog=0.5x"
            )
        if change.factor > MAX_FACTOR or abs(change.added_ms) > MAX_ADDED_S * 1000:
            raise ConfigError(f"--what-if {text!r}: the limits are {MAX_FACTOR:,.0f}x and one day")
        if backend in changes:
            raise ConfigError(f"--what-if: {backend!r} is given twice; the changes apply together, so give it once")
        changes[backend] = change
    return changes


def _parse(amount: str) -> Change | None:
    # Text pasted from a document may have a typographic minus sign.
    match = _CHANGE.fullmatch(amount.lower().replace("\N{MINUS SIGN}", "-"))
    if match is None:
        return None
    sign, number, unit = -1 if match[1] == "-" else 1, float(match[2]), match[3]
    if unit == "x":
        return Change(factor=number) if sign > 0 else None
    if not unit:
        return None if number else Change()
    try:
        return Change(added_ms=round(sign * parse_duration(match[2] + unit) * 1000, 6))
    except ValueError:
        return None
