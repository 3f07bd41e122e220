"""A Redis URL, as redis-py's options.

No error quotes the URL, or what the parsers say of it: a mistake can put any part of the password anywhere.
"""

import re
from typing import Any
from urllib.parse import SplitResult, unquote, urlsplit

from redis import ConnectionPool, RedisError
from redis.backoff import NoBackoff
from redis.connection import parse_url
from redis.retry import Retry

from robinhood._errors import ConfigError

# A server's host and port, or None for the place that the URL itself names.
Node = tuple[str, int] | None

# After a failover a name leads to the new primary, while open connections may stay with the old one and work. So those
# that watch for one are used only for this long; for longer with TLS, whose handshakes cost Redis far more.
RECONNECT_S, _TLS_FACTOR = 2.0, 5

_SENTINEL, _SENTINEL_PORT, _PORT = "+sentinel", 26379, 6379
_ESCAPE = "write the characters / ? # @ [ ] in a password as %2F %3F %23 %40 %5B %5D"
_FORMS = "redis://[[USER]:PASSWORD@]HOST[:PORT][/DB] or redis+sentinel://[[USER]:PASSWORD@]HOST[:PORT],.../SERVICE[/DB]"


class RedisUrl:
    def __init__(self, url: str, setting: str, timeout_s: float, read_timeout_s: float) -> None:
        self._defaults = {"protocol": 2, "retry": Retry(NoBackoff(), 0), "socket_connect_timeout": timeout_s}
        self._timeout_s, self._read_timeout_s, self.has_tls = timeout_s, read_timeout_s, url.startswith("rediss")
        try:
            problem = self._parse(urlsplit(url))
        except (TypeError, ValueError, RedisError):
            problem = f"expected {_FORMS}, and only options of redis-py; {_ESCAPE}"
        if problem:
            raise ConfigError(f"{setting}: {problem}")

    @property
    def lifetime_s(self) -> float:
        return RECONNECT_S * (_TLS_FACTOR if self.has_tls else 1)

    def pool(self, node: Node) -> ConnectionPool:
        place: dict[str, Any] = {} if node is None else {"host": node[0], "port": node[1]}
        return ConnectionPool(**self._options | place)

    def sentinel_options(self) -> dict[str, Any]:
        tls = {key: value for key, value in self._options.items() if key.startswith("ssl_")} | {"ssl": self.has_tls}
        return self._defaults | {"socket_timeout": self._timeout_s} | tls | self._sentinel_login

    def _parse(self, parts: SplitResult) -> str | None:
        # An "@" in a socket's path, or in the value of an option, is no sign of a password that was cut short.
        strays = [parts.fragment, *(option.partition("=")[0] for option in parts.query.split("&"))]
        if "@" in "".join(strays if parts.scheme == "unix" else [parts.path, *strays]):
            return _ESCAPE
        login, at, hosts = parts.netloc.rpartition("@")
        path, self.service, port = parts.path, "", _PORT
        if parts.scheme.endswith(_SENTINEL):
            service, _, database = path.strip("/").partition("/")
            path, self.service, port = f"/{database}", unquote(service), _SENTINEL_PORT
            if not service:
                return "name the Sentinel service, as in redis+sentinel://HOST:26379/mymaster"
        places = [urlsplit(f"//{host}") for host in hosts.split(",")]
        # The Sentinels, or some nodes of a Cluster.
        self.seeds = [(place.hostname or "localhost", place.port or port) for place in places]
        first = f"{parts.scheme.removesuffix(_SENTINEL)}://{login}{at}{places[0].netloc}{path}?{parts.query}"
        given = parse_url(first)  # type: ignore[no-untyped-call]
        self._sentinel_login = {key: given.pop(f"sentinel_{key}", None) for key in ("username", "password")}
        self._options: dict[str, Any] = self._defaults | {"socket_timeout": self._read_timeout_s} | given
        self.is_socket = parts.scheme == "unix"
        self.label = self.service or (parts.path if self.is_socket else ",".join(f"{h}:{p}" for h, p in self.seeds))
        self.pool(None).make_connection()
        if self._options.get("decode_responses") or int(self._options["protocol"]) != 2:
            return "leave decode_responses and protocol out of the URL"
        return None


def describe(error: BaseException) -> str:
    """For the log. A server that does not know AUTH repeats its arguments."""
    return re.sub(r"(?is)(unknown command\W+(AUTH|HELLO)\W).*", r"\1", str(error))
