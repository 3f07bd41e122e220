"""One thread's connection to the Redis stream of notices.

A stream loses its oldest notices to trimming, or all of them in a restart, and every app server sees that for itself.
But when Redis goes back to a snapshot or fails over to a replica that lags, it loses its newest. Only those who had
written or read one of them can tell, so they have to tell the others.
"""

import contextlib
import logging
import os
from collections.abc import Sequence
from enum import Enum
from itertools import chain
from time import monotonic
from typing import Any, NamedTuple

from redis import OutOfMemoryError, Redis, RedisError

from robinhood._client.write import notices
from robinhood._client.write.notices import Notice
from robinhood._config import Config
from robinhood._daemon import try_daemon
from robinhood._stores.central.redis_nodes import Nodes
from robinhood._stores.central.redis_url import Node, RedisUrl

BLOCK_S = 0.2
RETRY_S = 0.05

_FIELD, _NONCE = b"notice", b"nonce"
# A full Redis refuses XADD, but not once a script has made another write. The stream is then kept this short.
_FEWEST_NOTICES = 16
_ADD_WHEN_FULL = """
redis.call('XTRIM', KEYS[1], 'MAXLEN', ARGV[1] - 1)
return redis.call('XADD', KEYS[1], '*', unpack(ARGV, 2))
"""

_log = logging.getLogger("robinhood.client")


class Mark(NamedTuple):
    """A notice's place in the stream. Ids are times, so two servers can give the same id to different notices."""

    id: bytes
    # None if it is not known.
    nonce: bytes | None = None


class Fate(Enum):
    """What has become of a notice."""

    KEPT = "kept"
    # Together with all before it.
    GONE = "gone"
    ROLLED_BACK = "rolled back"


class Stream:
    """Its methods raise `RedisError` or `OSError`, after which `reconnect` must be called."""

    def __init__(self, config: Config) -> None:
        timeout_s, self._backlog = config.client.timeout_s, config.invalidation.backlog
        setting = "invalidation.redis" if config.invalidation.redis else "central.redis"
        # Redis checks blocked readers only ten times a second.
        self._nodes = Nodes(RedisUrl(config.notices_url or "", setting, timeout_s, timeout_s + 2 * BLOCK_S))
        self._name = notices.stream_name(config.app)
        self._is_located = False
        self._connected: tuple[Node, Redis] | None = None
        self._connected_s = monotonic()
        self._was_full = False

    def reconnect(self) -> None:
        """Close the connections. The next command looks up the primary, and opens another."""
        self._disconnect()
        self._nodes.close()
        self._is_located = False

    def _disconnect(self) -> None:
        if self._connected is not None:
            self._connected[1].connection_pool.disconnect()
        self._connected = None

    @property
    def _client(self) -> Redis:
        if not self._is_located:
            self._nodes.refresh()
            self._is_located = True
        node = self._nodes.of(self._name.encode())
        if self._connected is None or self._connected[0] != node:
            self._disconnect()
            self._connected, self._connected_s = (node, Redis(connection_pool=self._nodes.url.pool(node))), monotonic()
        return self._connected[1]

    def _ask_sentinels(self) -> None:
        """In a thread of its own, since Sentinels that hang must not hold up the notices."""
        with contextlib.suppress(RedisError):
            self._nodes.refresh()
        self._nodes.close()

    def add(self, batch: Sequence[Notice], after: Mark | None = None) -> tuple[Mark | None, Fate]:
        """Returns the place of the last of `batch`, and the fate of the notice `after`."""
        messages: list[Any] = [{_FIELD: notices.encode(notice), _NONCE: os.urandom(8)} for notice in batch]
        pipeline = self._pipeline()
        pipeline.xrevrange(self._name, after.id if after else "0-1", count=1)
        for message in messages:
            pipeline.xadd(self._name, message, maxlen=self._backlog, approximate=False)
        newest, *ids = pipeline.execute(raise_on_error=False)
        for answer in (newest, *ids):
            if isinstance(answer, RedisError) and not isinstance(answer, OutOfMemoryError):
                raise answer
        marks = [Mark(id_, each[_NONCE]) for each, id_ in zip(messages, ids, strict=True) if isinstance(id_, bytes)]
        for message, answer in zip(messages, ids, strict=True):
            if isinstance(answer, OutOfMemoryError):
                marks.append(Mark(self._add_when_full(message), message[_NONCE]))
        return marks[-1] if marks else None, _fate(after, newest)

    def read(self, after: Mark, count: int, wait: bool) -> tuple[list[tuple[Mark, Notice]], Fate]:
        """The notices that follow `after`, with their places, and its own fate."""
        pipeline = self._pipeline()
        pipeline.xread({self._name: after.id}, count=count, block=round(BLOCK_S * 1000) if wait else None)
        pipeline.xrevrange(self._name, after.id, count=1)
        streams, newest = pipeline.execute()
        records = streams[0][1] if streams else []
        return [(_mark(each), notices.decode(each[1].get(_FIELD, b""))) for each in records], _fate(after, newest)

    def fate(self, mark: Mark) -> Fate:
        return self.add([], mark)[1]

    def head(self) -> Mark:
        """The newest. An empty stream gets a notice about nothing, by whose loss a later restart of Redis shows."""
        newest: Any = self._client.xrevrange(self._name, count=1)
        head = _mark(newest[0]) if newest else self.add([Notice()])[0]
        assert head is not None
        return head

    def _pipeline(self) -> Any:
        if monotonic() - self._connected_s > self._nodes.url.lifetime_s:
            self._disconnect()
            if self._nodes.url.service and self._is_located:
                try_daemon("robinhood-sentinel", self._ask_sentinels)
        return self._client.pipeline(transaction=False)

    def _add_when_full(self, message: Any) -> Any:
        if not self._was_full:
            self._was_full = True
            _log.warning("the invalidation Redis is full, so its stream is cut short; raise its maxmemory")
        while True:
            try:
                return self._client.xadd(self._name, message, maxlen=self._backlog, approximate=False)
            except OutOfMemoryError:
                length: Any = self._client.xlen(self._name)
            if length <= _FEWEST_NOTICES:
                return self._client.eval(_ADD_WHEN_FULL, 1, self._name, _FEWEST_NOTICES, *chain(*message.items()))
            self._client.xtrim(self._name, max(length // 2, _FEWEST_NOTICES), approximate=False)


def _mark(record: Any) -> Mark:
    return Mark(record[0], record[1].get(_NONCE, b""))


def _fate(mark: Mark | None, newest_up_to_it: Sequence[Any]) -> Fate:
    if not newest_up_to_it or mark is None:
        return Fate.GONE
    found = _mark(newest_up_to_it[0])
    return Fate.KEPT if found.id == mark.id and mark.nonce in (None, found.nonce) else Fate.ROLLED_BACK
