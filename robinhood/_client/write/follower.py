"""Reads the stream, and deletes from this app server's partitions what the others have invalidated.

If the last notice that a partition has had is still in the stream, none after it has been trimmed. If it is not, the
partition's entries are dropped.
"""

import logging
import math
import os
import re
import threading
from collections.abc import Callable, Iterable, Sequence
from time import monotonic

from robinhood._client.backend.context import Context
from robinhood._client.backend.partitions import Partitions
from robinhood._client.backend.state import BackendState
from robinhood._client.write import notices
from robinhood._client.write.notices import Notice, PartitionKeys
from robinhood._client.write.stream import RETRY_S, Fate, Mark, Stream
from robinhood._clock import now
from robinhood._daemon import start_daemon
from robinhood._stores.base import Partition, Write, fetch, run_sync
from robinhood._stores.central.redis_url import describe

# The backends that a cache has at this moment.
Backends = Callable[[], Iterable[BackendState]]

_Records = Sequence[tuple[Mark, Notice]]

_BATCH, _COMPARED_AT_ONCE = 1000, 50
# Partitions that no notice concerns have their checkpoints moved on this often.
_SWEEP_S = 1.0

_match_id = re.compile(rb"(\d{1,19})-(\d{1,19})").fullmatch

_log = logging.getLogger("robinhood.client")


class Follower:
    def __init__(
        self, context: Context, partitions: Partitions, backends: Backends, publish: Callable[[Notice], object]
    ) -> None:
        self._config, self._codec, self._stream = context.config, context.codec, Stream(context.config)
        self._partitions, self._backends, self._publish = partitions, backends, publish
        self._position: Mark | None = None
        # Whether the fleet has been told of a rollback since this follower last had its place.
        self._has_told = False
        self._swept_s = -math.inf
        self._stopping = threading.Event()
        # Set once the partitions have first caught up, or Redis has turned out to be out of reach.
        self.settled = threading.Event()
        self._thread = start_daemon("robinhood-follow", self._run)

    def stop(self) -> None:
        self._stopping.set()
        self._thread.join()

    def _run(self) -> None:
        pid, connected = os.getpid(), True
        while not self._stopping.is_set() and os.getpid() == pid:
            try:
                run_sync(self._step())
                connected = True
            except Exception as error:
                if connected:
                    reason = describe(error)
                    _log.warning("other app servers' invalidations are late until Redis can be reached: %s", reason)
                connected = False
                self._stream.reconnect()
                self.settled.set()
                run_sync(self._keep_bookkeeping_in_use())
                self._stopping.wait(RETRY_S)
        if os.getpid() == pid:
            self._stream.reconnect()

    async def _step(self) -> None:
        if self._position is None:
            self._position = await self._find_position()
        records, fate = self._stream.read(self._position, _BATCH, wait=self.settled.is_set())
        if not self._is_kept(fate):
            self._position = None
            return
        position = records[-1][0] if records else self._position
        await self._apply(records, position.id)
        self._position, self._has_told = position, False
        if len(records) < _BATCH:
            self.settled.set()

    async def _find_position(self) -> Mark:
        """Drop each partition that cannot catch up, and return the earliest checkpoint."""
        positions = [head := self._stream.head()]
        for name, partition in self._partitions.blocking.copy().items():
            keys = PartitionKeys(self._config.app, name)
            found = await fetch(partition, keys.all) or {}
            checkpoint = found.get(keys.checkpoint, b"")
            if _match_id(checkpoint) and self._is_kept(self._stream.fate(Mark(checkpoint))):
                positions.append(Mark(checkpoint))
                continue
            if checkpoint:
                _log.warning("dropping the entries of partition %r, which has missed invalidations", name)
            if keys.unsent in found:
                # Emptying a pool takes the mark with it.
                self._publish(notices.EVERYTHING)
            if await partition.delete([*self._keys_to_empty(name), *found.keys() & {keys.unsent}]):
                await partition.set([Write(keys.checkpoint, head.id, math.inf, pinned=True)])
        return min(positions, key=lambda mark: _order(mark.id))

    def _is_kept(self, fate: Fate) -> bool:
        if fate is Fate.ROLLED_BACK and not self._has_told:
            # An app server that had yet to read the lost notices cannot know of them.
            self._publish(notices.EVERYTHING)
            self._has_told = True
        return fate is Fate.KEPT

    async def _keep_bookkeeping_in_use(self) -> None:
        """Or a server that evicts the least recently used key would lose it in a long outage."""
        if monotonic() - self._swept_s > _SWEEP_S:
            self._swept_s = monotonic()
            for name, partition in self._partitions.blocking.copy().items():
                await fetch(partition, PartitionKeys(self._config.app, name).all)

    async def _apply(self, records: _Records, position: bytes) -> None:
        partitions = self._partitions.blocking.copy()
        concerned: dict[str, list[tuple[Mark, Notice]]] = {}
        if monotonic() - self._swept_s > _SWEEP_S:
            self._swept_s, concerned = monotonic(), {name: [] for name in partitions}
        for mark, notice in records:
            if self._partitions.central is not None:
                self._partitions.central.rewrites.note(notice.keys)
            for name in partitions if notice.backend is None else [self._partitions.name_for(notice.backend)]:
                concerned.setdefault(name, []).append((mark, notice))
        for backend in self._backends():
            for _, notice in concerned.get(backend.partition_name, ()):
                backend.forget_loads(backend.generation_keys if notice.everything else notice.keys)
        for name in concerned.keys() & partitions.keys():
            await self._apply_to(name, partitions[name], concerned[name], position)

    async def _apply_to(self, name: str, partition: Partition, records: _Records, position: bytes) -> None:
        keys = PartitionKeys(self._config.app, name)
        answer = await fetch(partition, keys.all)
        found = answer or {}
        # Another worker of this app server may have been here first.
        checkpoint = _order(found.get(keys.checkpoint, b""))
        new = [n for at, n in records if _order(at.id) > checkpoint and found.get(keys.identity) not in n.done_in]
        stale = await self._stale_keys(name, partition, new)
        if keys.unsent in found:
            self._publish(notices.EVERYTHING)
            stale.add(keys.unsent)
        deleted = not stale or await partition.delete(list(stale))
        if deleted and answer is not None and _order(position) > checkpoint:
            await partition.set([Write(keys.checkpoint, position, math.inf, pinned=True)])

    async def _stale_keys(self, name: str, partition: Partition, new: Sequence[Notice]) -> set[bytes]:
        stale: set[bytes] = set()
        for notice in new:
            stale.update(self._keys_to_empty(name) if notice.everything else set(notice.keys) - notice.values.keys())
        values = [(key, notice.values[key]) for notice in new for key in notice.keys if key in notice.values]
        for start in range(0, len(values), _COMPARED_AT_ONCE):
            some = [(key, value) for key, value in values[start : start + _COMPARED_AT_ONCE] if key not in stale]
            found = await fetch(partition, list(dict(some))) if some else None
            stale.update(key for key, value in some if not self._is_same(key, (found or {}).get(key, b""), *value))
        return stale

    def _is_same(self, key: bytes, data: bytes, fingerprint: bytes, ttl_s: float) -> bool:
        entry = self._codec.decode(key, data)
        # A load that is under way may have read the old value.
        if entry is None or entry.lease is not None or not entry.fresh_until_s <= now() + ttl_s:
            return False
        return self._codec.fingerprint(key, entry) == fingerprint

    def _keys_to_empty(self, partition: str) -> list[bytes]:
        return self._partitions.keys_to_empty(
            [b.generation_key for b in self._backends() if b.partition_name == partition]
        )


def _order(id_: bytes) -> tuple[int, ...]:
    return tuple(map(int, match.groups())) if (match := _match_id(id_)) else ()
