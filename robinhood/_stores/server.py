"""A partition on a memcached or Redis server: a dialect, over a channel, behind a breaker.

A request that timed out can still be carried out, at any later time: it may wait in a retransmission queue, a proxy or
a frozen server. So a value is only ever written in exchange for what the key held a moment before, which a delete in
between takes away. Where the key holds nothing, a placeholder goes first, and a late placeholder does no harm.
"""

import socket
from collections.abc import Awaitable, Callable, Iterator, Sequence
from itertools import count
from time import monotonic
from typing import TYPE_CHECKING, Any, Generic, TypeVar
from weakref import WeakValueDictionary

from msgspec.structs import replace

from robinhood._interruptions import raise_if_interruption
from robinhood._stores.base import Found, NoRoomLog, Outcome, Skim, Write, placeholder, run_sync
from robinhood._stores.breaker import Breaker
from robinhood._stores.protocol import BATCH_WRITES, PLACEHOLDER_S, Channel, Dialect, Reply, Writes
from robinhood._stores.sockets import SocketPool, readable

if TYPE_CHECKING:
    from robinhood._stores.loop_sockets import LoopChannel, Ticket

T = TypeVar("T")
C = TypeVar("C")

# The connection, unless it was dead; the request; its reply; and when it was sent.
Asked = tuple[socket.socket | None, bytes, Reply[Found], float]
_Store = Callable[[Sequence[Write]], Awaitable[list[Outcome]]]

# A `set` starts again when another write to its key gets in between its two steps, up to this often.
_MAX_CONFLICTS = 1000

_moments = count()


class _Race:
    """The sets of one key that are under way."""

    # The moment at which an attempt began that has succeeded.
    won = -1


class ServerPartition(Generic[C]):
    def __init__(self, dialect: Writes[C], channel: C, breaker: Breaker) -> None:
        self._dialect, self._channel, self.breaker = dialect, channel, breaker
        self._races: WeakValueDictionary[bytes, _Race] = WeakValueDictionary()
        self._no_room = NoRoomLog(f"the cache server at {breaker.address}")

    async def set(self, writes: Sequence[Write]) -> list[Outcome]:
        return await self._write(self._replace, writes)

    async def swap(self, writes: Sequence[Write]) -> list[Outcome]:
        return await self._write(self._swap, writes)

    async def delete(self, keys: Sequence[bytes]) -> bool:
        if not self.breaker.reachable:
            self.discard(keys)
            return False
        try:
            await delete_all(self._dialect, self._channel, keys)
        except OSError as error:
            raise_if_interruption(error)
            self.breaker.trip(error, keys)
            return False
        self.breaker.note_deleted(keys)
        return True

    def discard(self, keys: Sequence[bytes]) -> None:
        self.breaker.trip(None, keys)

    async def _replace(self, writes: Sequence[Write]) -> list[Outcome]:
        """A set that loses to a later attempt of this process need not try again: it counts as just before that one."""
        outcomes: dict[bytes, Outcome] = {}
        races = {write.key: self._races.setdefault(write.key, _Race()) for write in writes}
        left, start = writes, next(_moments)
        for _ in range(_MAX_CONFLICTS):
            attempt = next(_moments)
            for write, outcome in zip(left, await self._dialect.replace(self._channel, left), strict=True):
                race = races[write.key]
                if outcome is Outcome.STORED:
                    race.won = attempt
                if outcome is not Outcome.CONFLICT:
                    outcomes[write.key] = outcome
                elif race.won > start:
                    outcomes[write.key] = Outcome.STORED
            if not (left := [write for write in left if write.key not in outcomes]):
                break
        return [outcomes.get(write.key, Outcome.FAILED) for write in writes]

    async def _swap(self, writes: Sequence[Write]) -> list[Outcome]:
        holds = {w.key: Write(w.key, placeholder(), PLACEHOLDER_S) for w in writes if w.fenced and w.expected is None}
        if not holds:
            return await self._dialect.swap(self._channel, writes)
        held = dict(zip(holds, await self._dialect.swap(self._channel, list(holds.values())), strict=True))
        writes = [replace(write, expected=holds[write.key].data) if write.key in holds else write for write in writes]
        outcomes = zip(writes, await self._dialect.swap(self._channel, writes), strict=True)
        return [Outcome.FAILED if held.get(write.key) is Outcome.FAILED else outcome for write, outcome in outcomes]

    async def _write(self, store: _Store, writes: Sequence[Write]) -> list[Outcome]:
        outcomes: list[Outcome] = []
        try:
            for batch in _batches(writes):
                if not self.breaker.up:
                    self.discard([write.key for write in writes if write.expected is not None])
                    break
                outcomes += self._no_room.note(batch, await store(batch))
        except OSError as error:
            raise_if_interruption(error)
            self.breaker.trip(error, [write.key for write in writes])
        return outcomes + [Outcome.FAILED] * (len(writes) - len(outcomes))


class BlockingPartition(ServerPartition[Channel]):
    def __init__(
        self,
        dialect: Dialect,
        pool: SocketPool,
        generation_keys: Sequence[bytes],
        new_breaker: Callable[..., Breaker] = Breaker,
    ) -> None:
        breaker = new_breaker(pool.address, lambda keys: run_sync(delete_all(dialect, pool, keys)), generation_keys)
        super().__init__(dialect, pool, breaker)
        self._pool, self._lookup = pool, dialect.lookup

    def ask(self, keys: Sequence[bytes]) -> Asked | None:
        if not self.breaker.up:
            self.breaker.skip()
            return None
        request, reply = self._lookup(keys)
        try:
            return self._pool.send(request), request, reply, monotonic()
        except ConnectionError as error:
            raise_if_interruption(error)
            return None, request, reply, 0.0
        except OSError as error:
            raise_if_interruption(error)
            self.breaker.trip(error)
            return None

    def answer(self, ticket: Asked | None, skim: Skim | None = None) -> Found | None:
        if ticket is None:
            return None
        connection, request, reply, sent_s = ticket
        try:
            if connection is not None:
                # Servers that were asked together share one timeout.
                if monotonic() - sent_s > self._pool.timeout_s and not readable(connection):
                    connection.close()
                    raise TimeoutError("timed out")
                try:
                    return self._pool.receive(connection, reply, skim)
                except ConnectionError as error:
                    raise_if_interruption(error)
            # The connection may only have outlived a server that has been started again since.
            return run_sync(self._pool.exchange(request, reply))
        except OSError as error:
            raise_if_interruption(error)
            self.breaker.trip(error)
            return None

    async def answer_async(self, ticket: Any) -> Found | None:
        return self.answer(ticket)

    def close(self) -> None:
        self.breaker.close()
        self._pool.close()

    def after_fork(self) -> None:
        self.breaker.after_fork()
        self._pool.close()


class LoopPartition(ServerPartition[Channel]):
    """It shares its breaker with the `BlockingPartition` that background threads use."""

    def __init__(self, dialect: Dialect, channel: "LoopChannel", breaker: Breaker) -> None:
        super().__init__(dialect, channel, breaker)
        self._send, self._lookup = channel.send, dialect.lookup
        self.close, self.after_fork = channel.close, channel.after_fork

    def ask(self, keys: Sequence[bytes]) -> "Ticket | None":
        if not self.breaker.up:
            self.breaker.skip()
            return None
        return self._send(*self._lookup(keys))

    def answer(self, ticket: "Ticket | None", skim: Skim | None = None) -> Found | None:
        raise NotImplementedError("a lookup on an event loop cannot block")

    async def answer_async(self, ticket: "Ticket | None") -> Found | None:
        result = None if ticket is None else await ticket
        return None if isinstance(result, OSError) else result


def _batches(items: Sequence[T]) -> Iterator[Sequence[T]]:
    return (items[start : start + BATCH_WRITES] for start in range(0, len(items), BATCH_WRITES))


async def delete_all(dialect: Writes[C], channel: C, keys: Sequence[bytes]) -> None:
    for batch in _batches(keys):
        await dialect.delete(channel, batch)
