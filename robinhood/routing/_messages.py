"""What routers and their coordinator tell each other. To everything in between these are opaque bytes.

A new field needs a default, and readers skip fields that they do not know. Any other change raises `VERSION`.
"""

from typing import Annotated, TypeVar

import msgspec
from msgspec import Meta, Struct

from robinhood._config.names import MAX_NAME_CHARS
from robinhood._config.routing import MAX_COMPONENTS, MAX_REPLICAS, MAX_WINDOW_S, MIN_WINDOW_S

VERSION = 1
MAX_PAYLOAD_BYTES = 2**20
# A longer call is counted as this long.
MAX_DELAY_S = 3600.0

# The bounds also keep out NaN and infinity, either of which would poison every later plan.
_Name = Annotated[str, Meta(max_length=MAX_NAME_CHARS)]
_Count = Annotated[int, Meta(ge=0, le=10**9)]
_Sum = Annotated[float, Meta(ge=0, le=1e17)]
_Share = Annotated[float, Meta(ge=0, le=1.001)]

# A caller (empty for a service that no router calls), its site, and the component that it calls.
Hop = tuple[str, str, str]


class ReplicaTally(Struct, array_like=True):
    """One router's dealings with one replica over one window."""

    replica: _Name
    site: _Name
    # Everything that was sent: calls, retries, hedges and probes.
    sent: _Count = 0
    # Calls that had to go here, because it is the primary.
    writes: _Count = 0
    # Calls that came here because the replica that the plan gave them was stalled.
    spilled: _Count = 0
    finished: _Count = 0
    total_s: _Sum = 0.0
    squares_s2: _Sum = 0.0
    down: bool = False


class Measurement(Struct, array_like=True):
    """One router's calls to one component over one window, with a tally for every replica, used or not."""

    caller: _Name
    site: _Name
    component: _Name
    span_s: Annotated[float, Meta(ge=MIN_WINDOW_S / 2, le=1e9)]
    tallies: Annotated[list[ReplicaTally], Meta(min_length=1, max_length=MAX_REPLICAS)]
    calls: _Count = 0
    # The attempts that the caller waited for, which leaves out probes, and their total time.
    waits: _Count = 0
    waited_s: _Sum = 0.0

    @property
    def hop(self) -> Hop:
        return self.caller, self.site, self.component


class Report(Struct):
    router_id: int
    window_s: Annotated[float, Meta(ge=MIN_WINDOW_S, le=MAX_WINDOW_S)]
    measurements: Annotated[list[Measurement], Meta(max_length=4 * MAX_COMPONENTS)]


class Route(Struct, frozen=True, array_like=True):
    """Where the calls of one hop should go."""

    shares: dict[str, _Share]
    # Replicas with nothing to spare, which must not get more than their share merely because another one is slow.
    full: frozenset[str] = frozenset()


class RoutePlan(Struct, frozen=True):
    # Differs from one plan to the next, so that a router can tell a live coordinator from an old copy.
    serial: int
    routes: list[tuple[Hop, Route]]


M = TypeVar("M", Report, RoutePlan)


def encode(message: Report | RoutePlan) -> bytes:
    return bytes([VERSION]) + msgspec.msgpack.encode(message)


def decode(payload: bytes, kind: type[M]) -> M:
    """Raises `ValueError` if `payload` is anything but a `kind` of this version."""
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise ValueError(f"a routing message of {len(payload):,} bytes is over the limit of {MAX_PAYLOAD_BYTES:,}")
    if payload and payload[0] != VERSION:
        raise ValueError(f"this release reads routing messages of version {VERSION}, not {payload[0]}")
    try:
        return msgspec.msgpack.decode(payload[1:], type=kind)
    except (msgspec.DecodeError, RecursionError) as error:
        raise ValueError(f"malformed routing message: {error}") from None


def lifetime_s(window_s: float) -> float:
    """How long a plan or a measurement stands when no newer one arrives."""
    return 2.0 + 2 * window_s
