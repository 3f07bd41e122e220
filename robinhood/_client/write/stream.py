"""One thread's connection to the Redis stream of notices.

A stream loses its oldest notices to trimming, or all of them in a restart, and every app server sees that for itself.
But when Redis goes back to a snapshot or fails over to a replica that lags, it loses its newest. Only those who had
written or read one of them can tell, so they have to tell the others.
"""

import logging
from collections.abc import Sequence
from enum import Enum
from time import monotonic
from typing import Any
from urllib.parse import unquote, urlsplit

from redis import OutOfMemoryError, Redis, RedisError
from redis.backoff import NoBackoff
from redis.retry import Retry

from robinhood._client.write import notices
from robinhood._client.write.notices import Notice
from robinhood._config import Config
from robinhood._errors import ConfigError

BLOCK_S = 0.2
RETRY_S = 0.05
# After a failover the address leads to the new primary, while open connections may stay with the old one and work.
# So a connection is used only for this long; for longer with TLS, whose handshakes cost Redis far more.
RECONNECT_S, _TLS_FACTOR = 2.0, 5

_FIELD = b"notice"
# A full Redis refuses XADD, but not once a script has made another write. The stream is then kept this short.
_FEWEST_NOTICES = 16
_ADD_WHEN_FULL = """
redis.call('XTRIM', KEYS[1], 'MAXLEN', ARGV[1] - 1)
return redis.call('XADD', KEYS[1], '*', ARGV[2], ARGV[3])
"""

_log = logging.getLogger("robinhood.client")


class Fate(Enum):
    """What has become of a notice."""

    KEPT = "kept"
    # Together with all before it.
    GONE = "gone"
    ROLLED_BACK = "rolled back"


class Stream:
    """Its methods raise `RedisError` or `OSError`, after which `reconnect` must be called."""

    def __init__(self, config: Config) -> None:
        self._url, self._backlog = config.invalidation.redis or "", config.invalidation.backlog
        self._name = notices.stream_name(config.app)
        self._client = _new_client(self._url, config.client.timeout_s)
        self._lifetime_s = RECONNECT_S * (_TLS_FACTOR if self._url.startswith("rediss:") else 1)
        self._connected_s = monotonic()
        self._was_full = False

    def reconnect(self) -> None:
        """Close the connection. The next command opens another."""
        self._client.connection_pool.disconnect()
        self._connected_s = monotonic()

    def describe(self, error: Exception) -> str:
        """For the log. A server that does not know AUTH repeats its arguments."""
        password = unquote(urlsplit(self._url).password or "")
        return str(error).replace(password, "***") if password else str(error)

    def add(self, batch: Sequence[Notice], after: bytes | None = None) -> tuple[bytes | None, Fate]:
        """Returns the id of the last of `batch`, and the fate of the notice `after`."""
        pipeline = self._pipeline()
        pipeline.xrevrange(self._name, after or "0-1", count=1)
        for notice in batch:
            pipeline.xadd(self._name, {_FIELD: notices.encode(notice)}, maxlen=self._backlog, approximate=False)
        newest, *ids = pipeline.execute(raise_on_error=False)
        for answer in (newest, *ids):
            if isinstance(answer, RedisError) and not isinstance(answer, OutOfMemoryError):
                raise answer
        for notice, answer in zip(batch, ids.copy(), strict=True):
            if isinstance(answer, OutOfMemoryError):
                ids.append(self._add_when_full(notice))
        return ids[-1] if ids else None, _fate(after, newest)

    def read(self, after: bytes, count: int, wait: bool) -> tuple[list[tuple[bytes, Notice]], Fate]:
        """The notices that follow `after`, with their ids, and its own fate."""
        pipeline = self._pipeline()
        pipeline.xread({self._name: after}, count=count, block=round(BLOCK_S * 1000) if wait else None)
        pipeline.xrevrange(self._name, after, count=1)
        streams, newest = pipeline.execute()
        records = streams[0][1] if streams else []
        return [(id_, notices.decode(fields.get(_FIELD, b""))) for id_, fields in records], _fate(after, newest)

    def fate(self, id_: bytes) -> Fate:
        return self.add([], id_)[1]

    def head(self) -> bytes:
        """The newest id. An empty stream gets a notice about nothing, by whose loss a later restart of Redis shows."""
        newest: Any = self._client.xrevrange(self._name, count=1)
        return (newest[0][0] if newest else self.add([Notice()])[0]) or b""

    def _pipeline(self) -> Any:
        if monotonic() - self._connected_s > self._lifetime_s:
            self.reconnect()
        return self._client.pipeline(transaction=False)

    def _add_when_full(self, notice: Notice) -> Any:
        if not self._was_full:
            self._was_full = True
            _log.warning("the invalidation Redis is full, so its stream is cut short; raise its maxmemory")
        data = notices.encode(notice)
        while True:
            try:
                return self._client.xadd(self._name, {_FIELD: data}, maxlen=self._backlog, approximate=False)
            except OutOfMemoryError:
                length: Any = self._client.xlen(self._name)
            if length <= _FEWEST_NOTICES:
                return self._client.eval(_ADD_WHEN_FULL, 1, self._name, _FEWEST_NOTICES, _FIELD, data)
            self._client.xtrim(self._name, max(length // 2, _FEWEST_NOTICES), approximate=False)


def _fate(id_: bytes | None, newest_up_to_it: Sequence[Any]) -> Fate:
    if not newest_up_to_it or id_ is None:
        return Fate.GONE
    return Fate.KEPT if newest_up_to_it[0][0] == id_ else Fate.ROLLED_BACK


def _new_client(url: str, timeout_s: float) -> Redis:
    """No error quotes the URL, or what the parsers say of it: a mistake can put any part of the password anywhere."""
    problem = "write the characters / ? # @ [ ] in a password as %2F %3F %23 %40 %5B %5D"
    try:
        parts = urlsplit(url)
        # An "@" in a socket's path, or in the value of an option, is no sign of a password that was cut short.
        strays = [parts.fragment, *(option.partition("=")[0] for option in parts.query.split("&"))]
        if "@" not in "".join(strays if parts.scheme == "unix" else [parts.path, *strays]):
            problem = f"expected redis://[[USER]:PASSWORD@]HOST[:PORT][/DB], and only options of redis-py; {problem}"
            # Redis checks blocked readers only ten times a second.
            timeouts = {"socket_connect_timeout": timeout_s, "socket_timeout": timeout_s + 2 * BLOCK_S}
            client = Redis.from_url(url, protocol=2, retry=Retry(NoBackoff(), 0), **timeouts)
            client.connection_pool.make_connection()
            options = client.connection_pool.connection_kwargs
            if not options.get("decode_responses") and int(options["protocol"]) == 2:
                return client
            problem = "leave decode_responses and protocol out of the URL"
    except (TypeError, ValueError, RedisError):
        pass
    raise ConfigError(f"invalidation.redis: {problem}")
