"""What an allocation policy sees and what it answers. A policy does no I/O and reads no clock."""

import math
from collections.abc import Mapping, Sequence
from typing import ClassVar

from msgspec import Struct, field

from robinhood._wire.reports import Traffic

DEFAULT_TAX = 0.01


class PartitionState(Struct, frozen=True):
    """One partition of one app server. The figures of backends that share it are added together."""

    name: str
    # The policy's own last answer, not rounded to pages, so that small steps add up.
    limit_bytes: float
    # The part of the limit that new entries cannot have without an eviction, the store's overhead included.
    used_bytes: float
    min_bytes: float = 0.0
    max_bytes: float = math.inf
    blocking: int = 0
    # Over the last interval: on this app server, and on all of them.
    local: Traffic = field(default_factory=Traffic)
    fleet: Traffic = field(default_factory=Traffic)
    # It has a memcached server to itself, and may give that up for a place in another's.
    may_share: bool = False

    @property
    def unused_bytes(self) -> float:
        return self.limit_bytes - self.used_bytes


class Round(Struct, frozen=True):
    """All that a controller knows when it decides."""

    partitions: Sequence[PartitionState]
    interval_s: float
    requests: int = 0
    window_s: float = 0.0
    p50_ms: float = 0.0
    p99_ms: float = 0.0
    slo_ms: float | None = None
    tax: float = DEFAULT_TAX


class Decision(Struct, frozen=True):
    """Every partition's new limit, within its floor and ceiling and with an unchanged sum, and why in a few words."""

    limits: Mapping[str, float]
    reason: str
    # Partitions that block slow requests although more memory does not help them.
    futile: frozenset[str] = frozenset()
    # Partitions that become one, with the name and the server of the first and the sum of their limits.
    sharing: tuple[str, ...] = ()


class Policy:
    """One instance serves one app server, and may remember its earlier rounds."""

    # All backends live in a single partition.
    single_partition: ClassVar[bool] = False
    # The controller has to fill in `Traffic.shadow_hits`.
    needs_shadow_hits: ClassVar[bool] = False

    def decide(self, state: Round) -> Decision:
        raise NotImplementedError


def hold(state: Round, reason: str) -> Decision:
    return Decision({p.name: p.limit_bytes for p in state.partitions}, reason)
