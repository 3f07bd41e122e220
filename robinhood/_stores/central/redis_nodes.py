"""Which Redis server has a key: the only one, the primary that Sentinel names, or a slot's owner in a Cluster."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import redis
from redis.crc import REDIS_CLUSTER_HASH_SLOTS, key_slot
from redis.sentinel import Sentinel

from robinhood._stores.central.redis_url import Node, RedisUrl


class Nodes:
    """Its methods raise `RedisError`."""

    def __init__(self, url: RedisUrl) -> None:
        self.url = url
        self._sentinel: Any = None
        # Empty until the first `refresh`.
        self.primaries: list[Node] = []
        # In a Cluster, the owner of each slot.
        self.slots: list[Node] | None = None

    def of(self, key: bytes) -> Node:
        if not self.primaries:
            self.refresh()
        return self.primaries[0] if self.slots is None else self.slots[key_slot(key)]

    def refresh(self) -> None:
        if self.url.service:
            self._ask_sentinels()
        elif self.slots is not None or not self.primaries:
            self._ask_servers()

    def close(self) -> None:
        for client in self._sentinel.sentinels if self._sentinel is not None else ():
            client.connection_pool.disconnect(inuse_connections=False)

    def _ask_sentinels(self) -> None:
        if self._sentinel is None:
            options = self.url.sentinel_options()
            self._sentinel = Sentinel(self.url.seeds, sentinel_kwargs=options)
        try:
            host, port = self._sentinel.discover_master(self.url.service)
        except redis.ConnectionError:
            # The primary may well outlast its Sentinels. Some releases of redis-py quote their password.
            if not self.primaries:
                raise redis.ConnectionError(f"no Sentinel names a primary for {self.url.service!r}") from None
        else:
            self.primaries = [(host, int(port))]

    def _ask_servers(self) -> None:
        candidates: list[Node] = [None] if self.url.is_socket else [*dict.fromkeys([*self.primaries, *self.url.seeds])]
        for node in candidates:
            try:
                with self._connected(node) as connection:
                    if self.slots is not None or self._is_cluster(connection):
                        self._take_slots(node, ask(connection, "CLUSTER", "SLOTS"))
                    else:
                        self.primaries = [None]
                return
            except redis.RedisError:
                if node == candidates[-1]:
                    raise

    def _is_cluster(self, connection: Any) -> bool:
        info = ask_info(connection, "default")
        if info.get(b"redis_mode") == b"sentinel":
            raise redis.ResponseError("it is a Sentinel; write the URL as redis+sentinel://HOST:PORT/SERVICE")
        if info.get(b"cluster_enabled") != b"1" and len(self.url.seeds) > 1:
            raise redis.ResponseError("the URL names several hosts, but they are no Cluster")
        return info.get(b"cluster_enabled") == b"1"

    def _take_slots(self, asked: Node, ranges: list[Any]) -> None:
        # The node that was asked refuses a slot that has no owner.
        slots = [asked] * REDIS_CLUSTER_HASH_SLOTS
        for first, last, (host, port, *_), *_ in ranges:
            owner = host.decode() if host else asked[0] if asked else "localhost", int(port)
            slots[first : last + 1] = [owner] * (last + 1 - first)
        self.slots, self.primaries = slots, list(dict.fromkeys(slots))

    @contextmanager
    def _connected(self, node: Node) -> Iterator[Any]:
        connection: Any = self.url.pool(node).make_connection()
        try:
            yield connection
        finally:
            connection.disconnect()


def ask(connection: Any, *words: str) -> Any:
    connection.send_command(*words)
    return connection.read_response()


def ask_info(connection: Any, section: str) -> dict[bytes, bytes]:
    """Empty if the server forbids INFO."""
    connection.connect()
    try:
        text = ask(connection, "INFO", section)
    except redis.ResponseError as error:
        if str(error).startswith("BUSY"):
            raise
        return {}
    return dict(line.split(b":", 1) for line in text.splitlines() if b":" in line)
