"""Reads the stream, and deletes from this app server's partitions what the others have invalidated.

The stream only ever loses its oldest notices, or all of them. So if the last notice that a partition has had is still
in the stream, none after it is missing. If it is not, the partition's entries are dropped.
"""

import logging
import math
import os
import re
import threading
from collections.abc import Callable, Iterable, Sequence
from time import monotonic
from typing import Any

from redis import Redis, RedisError

from robinhood._client.backend.partitions import Partitions
from robinhood._client.backend.state import BackendState
from robinhood._client.write import notices
from robinhood._client.write.notices import Notice, PartitionKeys
from robinhood._client.write.publisher import RETRY_S
from robinhood._config import Config, layout
from robinhood._daemon import start_daemon
from robinhood._stores.base import Partition, Write, fetch, run_sync

BLOCK_S = 0.2

# The backends that a cache has at this moment.
Backends = Callable[[], Iterable[BackendState]]

_BATCH = 1000
# Partitions that no notice concerns have their checkpoints moved on this often.
_SWEEP_S = 1.0

_match_id = re.compile(rb"(\d{1,19})-(\d{1,19})").fullmatch

_log = logging.getLogger("robinhood.client")


class Follower:
    def __init__(
        self,
        config: Config,
        partitions: Partitions,
        backends: Backends,
        client: Redis,
        stream: str,
        publish: Callable[[Notice], object],
    ) -> None:
        self._config, self._partitions, self._backends = config, partitions, backends
        self._client, self._stream, self._publish = client, stream, publish
        self._position: bytes | None = None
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
            except (RedisError, OSError) as error:
                if connected:
                    _log.warning("other app servers' invalidations are late until Redis can be reached: %s", error)
                connected = False
                self.settled.set()
                self._stopping.wait(RETRY_S)

    async def _step(self) -> None:
        if self._position is None:
            self._position = await self._find_position()
        block_ms = round(BLOCK_S * 1000) if self.settled.is_set() else None
        pipeline = self._client.pipeline(transaction=False)
        pipeline.xread({self._stream: self._position}, count=_BATCH, block=block_ms)
        pipeline.xrange(self._stream, self._position, self._position)
        streams, last_read = pipeline.execute()
        if not last_read:
            self._position = None
            return
        records = streams[0][1] if streams else []
        self._position = records[-1][0] if records else self._position
        await self._apply([(id_, notices.decode(fields.get(notices.FIELD, b""))) for id_, fields in records])
        if len(records) < _BATCH:
            self.settled.set()

    async def _find_position(self) -> bytes:
        """Drop each partition that cannot catch up, and return the earliest checkpoint."""
        newest: Any = self._client.xrevrange(self._stream, count=1)
        # An empty stream gets a notice about nothing, by whose loss a later restart of Redis shows.
        head: Any = (
            newest[0][0] if newest else self._client.xadd(self._stream, {notices.FIELD: notices.encode(Notice())})
        )
        positions: list[bytes] = [head]
        for name, partition in self._partitions.blocking.copy().items():
            keys = PartitionKeys(self._config.app, name)
            checkpoint = (await fetch(partition, [keys.checkpoint]) or {}).get(keys.checkpoint, b"")
            if _match_id(checkpoint) and self._client.xrange(self._stream, checkpoint, checkpoint):
                positions.append(checkpoint)
                continue
            if checkpoint:
                _log.warning("dropping the entries of partition %r, which has missed invalidations", name)
            if await partition.delete(self._generation_keys(name)):
                await partition.set([Write(keys.checkpoint, head, math.inf, pinned=True)])
        return min(positions, key=_order)

    async def _apply(self, records: Sequence[tuple[bytes, Notice]]) -> None:
        partitions = self._partitions.blocking.copy()
        concerned: dict[str, list[tuple[bytes, Notice]]] = {}
        if monotonic() - self._swept_s > _SWEEP_S:
            self._swept_s, concerned = monotonic(), {name: [] for name in partitions}
        for id_, notice in records:
            for name in partitions if notice.backend is None else [layout.partition_name(self._config, notice.backend)]:
                concerned.setdefault(name, []).append((id_, notice))
        for backend in self._backends():
            for _, notice in concerned.get(backend.partition_name, ()):
                backend.forget_loads(backend.generation_keys if notice.everything else notice.keys)
        for name in concerned.keys() & partitions.keys():
            await self._apply_to(name, partitions[name], concerned[name])

    async def _apply_to(self, name: str, partition: Partition, records: Sequence[tuple[bytes, Notice]]) -> None:
        keys = PartitionKeys(self._config.app, name)
        answer = await fetch(partition, [keys.identity, keys.checkpoint, keys.unsent])
        found = answer or {}
        # Another worker of this app server may have been here first.
        checkpoint = _order(found.get(keys.checkpoint, b""))
        stale: set[bytes] = set()
        for id_, notice in records:
            if _order(id_) > checkpoint and found.get(keys.identity) not in notice.done_in:
                stale.update(self._generation_keys(name) if notice.everything else notice.keys)
        if keys.unsent in found:
            self._publish(notices.EVERYTHING)
            stale.add(keys.unsent)
        deleted = not stale or await partition.delete(list(stale))
        if deleted and answer is not None and self._position and _order(self._position) > checkpoint:
            await partition.set([Write(keys.checkpoint, self._position, math.inf, pinned=True)])

    def _generation_keys(self, partition: str) -> list[bytes]:
        return [b.generation_key for b in self._backends() if b.partition_name == partition]


def _order(id_: bytes) -> tuple[int, ...]:
    return tuple(map(int, match.groups())) if (match := _match_id(id_)) else ()
