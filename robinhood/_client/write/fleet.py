"""Invalidation across app servers, on a Redis stream."""

import logging
import math
from collections.abc import Mapping, Sequence

from robinhood._client.backend.context import Context, NewValues
from robinhood._client.backend.partitions import Partitions
from robinhood._client.entries.tokens import ensure_tokens
from robinhood._client.runtime.base import Runtime, Signal
from robinhood._client.write import notices
from robinhood._client.write.follower import Backends, Follower
from robinhood._client.write.notices import Notice, PartitionKeys
from robinhood._client.write.publisher import Publisher
from robinhood._client.write.stream import Stream
from robinhood._stores.base import Partition, Write, run_sync

_log = logging.getLogger("robinhood.client")


class Fleet:
    def __init__(self, context: Context, partitions: Partitions, backends: Backends) -> None:
        self._context, self._partitions, self._backends = context, partitions, backends
        self._timeout_s = context.config.client.timeout_s
        self._running: tuple[Publisher, Follower] | None = None
        Stream(context.config)  # Refuses a bad URL now, and not at first use.

    def start(self) -> None:
        """Returns once the partitions have caught up, so that a new worker does not serve what it has yet to delete."""
        # An earlier start may have been interrupted while it waited.
        if self._running is None:
            publisher = Publisher(Stream(self._context.config))
            self._running = publisher, Follower(self._context, self._partitions, self._backends, publisher.publish)
        self._running[1].settled.wait(2 * self._timeout_s)

    def stop(self) -> None:
        if self._running is None:
            return
        (publisher, follower), self._running = self._running, None
        follower.stop()
        if not publisher.stop():
            _log.warning("closing with invalidations that Redis has not taken")
            # The next worker to find the mark tells the fleet to drop everything.
            for name, partition in self._partitions.blocking.items():
                unsent = PartitionKeys(self._context.config.app, name).unsent
                run_sync(partition.set([Write(unsent, b"1", math.inf, pinned=True)]))

    def after_fork(self) -> None:
        self._running = None

    def publish(
        self, backend: str | None, keys: Sequence[bytes], done_in: Sequence[bytes] = (), values: NewValues | None = None
    ) -> Signal | None:
        """Returns what to wait for, unless Redis is known to be out of reach."""
        self._context.running()
        return self.publish_if_running(backend, keys, done_in, values)

    def publish_if_running(
        self, backend: str | None, keys: Sequence[bytes], done_in: Sequence[bytes] = (), values: NewValues | None = None
    ) -> Signal | None:
        if (running := self._running) is None:
            return None
        publisher, sent = running[0], None
        for start in range(0, len(keys), notices.MAX_KEYS):
            some = tuple(keys[start : start + notices.MAX_KEYS])
            theirs = {key: values[key] for key in some if key in values} if values else {}
            sent = publisher.publish(Notice(backend=backend, keys=some, done_in=tuple(done_in), values=theirs))
        return sent if publisher.connected else None

    async def announce(
        self,
        backend: str | None,
        keys: Sequence[bytes],
        applied: Mapping[str, Partition],
        values: NewValues,
        runtime: Runtime,
    ) -> None:
        done_in: list[bytes] = []
        try:
            for name, partition in applied.items():
                identity = PartitionKeys(self._context.config.app, name).identity
                done_in += (await ensure_tokens(partition, [identity]) or {}).values()
        finally:
            sent = self.publish(backend, keys, done_in, values)
        if sent is not None:
            await runtime.wait(sent, self._timeout_s)
