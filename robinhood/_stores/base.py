"""What the client asks of a partition.

The operations are coroutines, so that one body of code serves both clients. The asyncio client's really suspend. The
blocking client's never do, and `run_sync` runs them without an event loop.

A partition raises nothing: a failure is an answer. A deletion that fails is not lost, though: the partition makes it
before it serves anything again.
"""

import logging
from collections.abc import Callable, Coroutine, Sequence
from enum import Enum
from os import urandom
from typing import Any, Protocol, TypeVar

from msgspec import Struct

from robinhood._units import format_size

T = TypeVar("T")

# The keys that a lookup found, with their bytes.
Found = dict[bytes, bytes]
# Sees the first bytes of a server's reply, and returns True if they are all of it and it needs nothing more.
Skim = Callable[[bytes], bool]


# No entry or token begins like this.
PLACEHOLDER_MARK = b"\0placeholder"

_log = logging.getLogger("robinhood.client")


class Write(Struct, frozen=True):
    key: bytes
    # None removes the entry.
    data: bytes | None
    # A store may keep an entry longer than this, but lets it expire no sooner.
    ttl_s: float
    # For `swap`: how the present entry must begin, or None if there must be none. A store may compare only the first
    # 512 bytes, which hold the lease and the time of the write.
    expected: bytes | None = None
    # Bookkeeping of which there is only ever a little. A store that can do so keeps it out of the eviction order.
    pinned: bool = False
    # It carries a value, so it must have no effect if it is held up on its way and arrives after a later delete.
    fenced: bool = False
    # In a pool: the owner of the memory that it takes, if that is not the partition that it is written through.
    owner: int = 0


class Outcome(Enum):
    STORED = "stored"
    # The entry was not the expected one.
    CONFLICT = "conflict"
    # The store has no room for the entry, or is out of reach.
    FAILED = "failed"


class Partition(Protocol):
    def ask(self, keys: Sequence[bytes]) -> Any:
        """Start a lookup without waiting for it. The ticket goes to `answer`, or to `answer_async`, exactly once."""

    def answer(self, ticket: Any, skim: Skim | None = None) -> Found | None:
        """The blocking client's end of a lookup. None if it failed, and empty if `skim` took the reply."""

    async def answer_async(self, ticket: Any) -> Found | None: ...

    async def set(self, writes: Sequence[Write]) -> list[Outcome]:
        """Make each write, fenced. One that fails may leave the old entry, which is then the caller's to delete."""

    async def swap(self, writes: Sequence[Write]) -> list[Outcome]:
        """Make each write, atomically, if its key holds what it expects."""

    async def delete(self, keys: Sequence[bytes]) -> bool:
        """False if the deletion has to wait for the server's return."""

    def discard(self, keys: Sequence[bytes]) -> None:
        """Delete, for a caller that cannot wait: this process reads nothing more until it is done."""


class NoRoomLog:
    """Says once that a partition took no entry. It would otherwise show only as a poor hit ratio."""

    def __init__(self, place: str) -> None:
        self._place, self._said = place, False

    def note(self, writes: Sequence[Write], outcomes: list[Outcome]) -> list[Outcome]:
        if not self._said and Outcome.FAILED in outcomes:
            self._said = True
            size = format_size(len(writes[outcomes.index(Outcome.FAILED)].data or b""))
            _log.warning("a value was not stored: %s is full, or takes no entry of %s", self._place, size)
        return outcomes


def placeholder() -> bytes:
    """Stands in a key's place for a moment, for a write that needs something there to depend on. Readers ignore it.

    It is as long as a lease, which keeps it out of memcached's smallest size class, where generations are.
    """
    return PLACEHOLDER_MARK + urandom(52)


async def fetch(partition: Partition, keys: Sequence[bytes]) -> Found | None:
    return await partition.answer_async(partition.ask(keys))


def run_sync(steps: Coroutine[Any, Any, T]) -> T:
    """Run a coroutine that never suspends."""
    try:
        steps.send(None)
    except StopIteration as done:
        result: T = done.value
        return result
    raise AssertionError("a blocking operation tried to suspend")
