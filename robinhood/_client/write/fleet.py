"""Invalidation across app servers, on a Redis stream."""

import logging
import math
from collections.abc import Mapping, Sequence

from redis import Redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from robinhood._client.backend.context import Context
from robinhood._client.backend.partitions import Partitions
from robinhood._client.entries.tokens import ensure_tokens
from robinhood._client.runtime.base import Runtime, Signal
from robinhood._client.write import notices
from robinhood._client.write.follower import BLOCK_S, Backends, Follower
from robinhood._client.write.notices import Notice, PartitionKeys
from robinhood._client.write.publisher import Publisher
from robinhood._errors import ConfigError
from robinhood._stores.base import Partition, Write, run_sync

_log = logging.getLogger("robinhood.client")


class Fleet:
    def __init__(self, context: Context, partitions: Partitions, backends: Backends, runtime: Runtime) -> None:
        self._context, self._partitions, self._backends, self._runtime = context, partitions, backends, runtime
        self._timeout_s = context.config.client.timeout_s
        self._running: tuple[Redis, Publisher, Follower] | None = None
        try:
            pool = self._new_client().connection_pool
            pool.make_connection()
            if pool.connection_kwargs.get("decode_responses") or int(pool.connection_kwargs["protocol"]) != 2:
                raise ValueError("leave decode_responses and protocol out of the URL")
        except (TypeError, ValueError) as error:
            raise ConfigError(f"invalidation.redis: {error}") from None

    def start(self) -> None:
        """Returns once the partitions have caught up, so that a new worker does not serve what it has yet to delete."""
        client, stream = self._new_client(), notices.stream_name(self._context.config.app)
        publisher = Publisher(client, stream, self._context.config.invalidation.backlog)
        follower = Follower(self._context.config, self._partitions, self._backends, client, stream, publisher.publish)
        self._running = client, publisher, follower
        follower.settled.wait(2 * self._timeout_s)

    def stop(self) -> None:
        if self._running is None:
            return
        (client, publisher, follower), self._running = self._running, None
        follower.stop()
        if not publisher.stop():
            _log.warning("closing with invalidations that Redis has not taken")
            # The next worker to find the mark tells the fleet to drop everything.
            for name, partition in self._partitions.blocking.items():
                unsent = PartitionKeys(self._context.config.app, name).unsent
                run_sync(partition.set([Write(unsent, b"1", math.inf, pinned=True)]))
        client.close()

    def after_fork(self) -> None:
        self._running = None

    def publish(self, backend: str | None, keys: Sequence[bytes], done_in: Sequence[bytes] = ()) -> Signal | None:
        """Returns what to wait for, unless Redis is known to be out of reach."""
        self._context.running()
        if self._running is None:
            return None
        publisher, sent = self._running[1], None
        for start in range(0, len(keys), notices.MAX_KEYS):
            some = tuple(keys[start : start + notices.MAX_KEYS])
            sent = publisher.publish(Notice(backend=backend, keys=some, done_in=tuple(done_in)))
        return sent if publisher.connected else None

    async def announce(self, backend: str | None, keys: Sequence[bytes], applied: Mapping[str, Partition]) -> None:
        done_in: list[bytes] = []
        try:
            for name, partition in applied.items():
                identity = PartitionKeys(self._context.config.app, name).identity
                done_in += (await ensure_tokens(partition, [identity]) or {}).values()
        finally:
            sent = self.publish(backend, keys, done_in)
        if sent is not None:
            await self._runtime.wait(sent, self._timeout_s)

    def _new_client(self) -> Redis:
        return Redis.from_url(
            self._context.config.invalidation.redis or "",
            protocol=2,
            socket_connect_timeout=self._timeout_s,
            # Redis checks blocked readers only ten times a second.
            socket_timeout=self._timeout_s + 2 * BLOCK_S,
            retry=Retry(NoBackoff(), 0),
        )
