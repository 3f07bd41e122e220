"""One thread's connection to the Redis stream of notices.

A stream loses its oldest notices to trimming, or all of them in a restart, and every app server sees that for itself.
But when Redis goes back to a snapshot or fails over to a replica that lags, it loses its newest. Only those who had
written or read one of them can tell, so they have to tell the others.
"""

import logging
import os
import re
from collections.abc import Sequence
from enum import Enum
from itertools import chain
from time import monotonic
from typing import Any, NamedTuple
from urllib.parse import urlsplit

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
        url, self._backlog = config.invalidation.redis or "", config.invalidation.backlog
        self._name = notices.stream_name(config.app)
        self._client = _new_client(url, config.client.timeout_s)
        self._lifetime_s = RECONNECT_S * (_TLS_FACTOR if url.startswith("rediss:") else 1)
        self._connected_s = monotonic()
        self._was_full = False

    def reconnect(self) -> None:
        """Close the connection. The next command opens another."""
        self._client.connection_pool.disconnect()
        self._connected_s = monotonic()

    def describe(self, error: Exception) -> str:
        """For the log. A server that does not know AUTH repeats its arguments."""
        return re.sub(r"(?is)(unknown command\W+(AUTH|HELLO)\W).*", r"\1", str(error))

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
        if monotonic() - self._connected_s > self._lifetime_s:
            self.reconnect()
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
