"""Connections to the central Redis, and whether each server is still the one that it was.

A replica that is promoted, or a server that restarts from a file, may have missed deletes. So a server's stamp is made
of its process's id and its replication id, and what it inherits does not count. While two servers both act as primary,
writes to the old one are lost. A process that notices a change therefore deletes again what it has just written.
"""

import contextlib
import logging
import math
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from hashlib import blake2b
from time import monotonic
from typing import Any

import redis
from redis.exceptions import AskError, MovedError

from robinhood._interruptions import is_from_signal_handler, raise_if_interruption
from robinhood._stores.central.base import PREFIX, STAMP_BYTES
from robinhood._stores.central.redis_nodes import Nodes, ask_info
from robinhood._stores.central.redis_url import Node, RedisUrl, describe
from robinhood._stores.protocol import RefusalError
from robinhood._stores.redis import LARGEST_SHARE, command

# A key, and what makes its command from the server's stamp.
Call = tuple[bytes, Callable[[bytes], bytes]]
# The reply, which may be a `ResponseError`, and the server's stamp.
Answer = tuple[Any, bytes]

REPEATED_S, MAX_REPEATED = 30.0, 10_000

_MAX_IDLE, _MAX_REDIRECTIONS = 64, 4
_PIECE_BYTES = 2**20
_ASKING = command(b"ASKING")

_log = logging.getLogger("robinhood.client")


class _Server:
    def __init__(self, identity: tuple[bytes, bytes]) -> None:
        self.identity = identity
        self.stamp = blake2b(b" ".join(identity), digest_size=STAMP_BYTES).digest()
        self.idle: list[Any] = []
        self.written: deque[tuple[float, bytes]] = deque(maxlen=MAX_REPEATED)


class RedisChannel:
    """Its methods raise `OSError`."""

    def __init__(self, url: RedisUrl, on_change: Callable[[OSError, list[bytes]], object]) -> None:
        self._url, self._on_change = url, on_change
        self.largest_bytes = math.inf
        self.after_fork()

    def after_fork(self) -> None:
        self.nodes = Nodes(self._url)
        self._servers: dict[Node, _Server] = {}
        self._checking: dict[Node, Any] = {}
        self._reconnect_s = 0.0

    def run(self, calls: Sequence[Call], may_repeat: bool) -> list[Answer]:
        try:
            try:
                return self._follow(calls, may_repeat)
            except redis.ConnectionError as error:
                _raise_interruption_behind(error)
                if not may_repeat:
                    raise
            # The connection may only have died while it was idle, and then the others have too.
            self.close()
            return self._follow(calls, may_repeat)
        except Exception as error:
            raise _failure(error) from None

    def is_cluster(self) -> bool:
        try:
            self.nodes.of(b"")
        except Exception as error:
            raise _failure(error) from None
        return self.nodes.slots is not None

    def note_writes(self, keys: Sequence[bytes]) -> None:
        """After `run`."""
        now_s = monotonic()
        for key in keys:
            if (server := self._servers.get(self.nodes.of(PREFIX + key))) is not None:
                server.written.append((now_s, key))

    def check(self) -> None:
        """See that each server answers, and is still the primary that it was."""
        # Two threads may be here at once, and a connection has one user.
        kept, self._checking = self._checking, {}
        try:
            if afresh := monotonic() > self._reconnect_s:
                self._reconnect_s = monotonic() + self._url.lifetime_s
            if afresh or self._url.service:
                self.nodes.refresh()
            for node in self._servers.keys() - set(self.nodes.primaries):
                self._forget(node)
            for node in self.nodes.primaries:
                if afresh or node not in kept or not self._is_unchanged(node, kept[node]):
                    self._checking[node] = self._connect(node)[0]
                else:
                    self._checking[node] = kept.pop(node)
        except Exception as error:
            self._reconnect_s = 0.0
            raise _failure(error) from None
        finally:
            for connection in kept.values():
                connection.disconnect()

    def close(self) -> None:
        kept, self._checking = self._checking, {}
        for idle in (list(kept.values()), *(server.idle for server in self._servers.copy().values())):
            _disconnect(idle)
        self.nodes.close()

    def _follow(self, calls: Sequence[Call], may_repeat: bool) -> list[Answer]:
        nodes = self.nodes
        if nodes.primaries and nodes.slots is None:
            return self._exchange({nodes.primaries[0]: range(len(calls))}, calls, may_repeat)
        groups: dict[Node, list[int]] = {}
        for position, (key, _) in enumerate(calls):
            groups.setdefault(nodes.of(key), []).append(position)
        answers = self._exchange(groups, calls, may_repeat)
        for position, call in enumerate(calls):
            for _ in range(_MAX_REDIRECTIONS):
                if (kind := _redirection(reply := answers[position][0])) is None:
                    break
                host, _, port = str(reply).split()[-1].rpartition(":")
                target = host or (nodes.of(call[0]) or ("localhost",))[0], int(port)
                if kind == "MOVED" and nodes.of(call[0]) != target:
                    nodes.refresh()
                (answers[position],) = self._exchange({target: [0]}, [call], may_repeat, _ASKING * (kind == "ASK"))
        return answers

    def _exchange(
        self, groups: Mapping[Node, Sequence[int]], calls: Sequence[Call], may_repeat: bool, first: bytes = b""
    ) -> list[Answer]:
        """All servers are asked before any answer is read."""
        answers: list[Any] = [None] * len(calls)
        asked: list[tuple[Any, _Server, Sequence[int]]] = []
        try:
            for node, positions in groups.items():
                try:
                    connection = (server := self._servers[node]).idle.pop()
                    # Redis or a proxy may have closed it, for example during a long load.
                    while not may_repeat and not _is_alive(connection):
                        connection = server.idle.pop()
                except LookupError:
                    connection, server = self._connect(node)
                asked.append((connection, server, positions))
                request = first + b"".join([calls[at][1](server.stamp) for at in positions])
                # The timeout holds for each piece.
                pieces = [request[at : at + _PIECE_BYTES] for at in range(0, len(request), _PIECE_BYTES)]
                connection.send_packed_command(pieces, check_health=False)
            while asked:
                connection, server, positions = asked[-1]
                for at in [positions[0], *positions] if first else positions:
                    try:
                        answers[at] = connection.read_response(), server.stamp
                    except redis.ResponseError as error:
                        answers[at] = error, server.stamp
                asked.pop()
                server.idle.append(connection) if len(server.idle) < _MAX_IDLE else connection.disconnect()
        finally:
            for connection, _, _ in asked:
                connection.disconnect()
        return answers

    def _connect(self, node: Node) -> tuple[Any, _Server]:
        connection: Any = self._url.pool(node).make_connection()
        try:
            info = ask_info(connection, "default")
            if info.get(b"role", b"master") != b"master":
                raise ConnectionRefusedError("it is a replica")
            identity = info.get(b"run_id", b""), info.get(b"master_replid", b"")
            if not any(identity) and not self._servers:
                _log.warning("the central Redis forbids INFO, so a deleted value can come back after a failover")
            if (server := self._servers.setdefault(node, _Server(identity))).identity != identity:
                raise self._forget(node)
            self.largest_bytes = int(info.get(b"maxmemory", 0)) * LARGEST_SHARE or math.inf
        except BaseException:
            connection.disconnect()
            raise
        return connection, server

    def _is_unchanged(self, node: Node, connection: Any) -> bool:
        try:
            info = ask_info(connection, "replication")
        except redis.ConnectionError:
            return False
        server, is_primary = self._servers.get(node), info.get(b"role", b"master") == b"master"
        return is_primary and server is not None and server.identity[1] == info.get(b"master_replid", b"")

    def _forget(self, node: Node) -> OSError:
        error = ConnectionResetError("it has restarted or failed over")
        if (server := self._servers.pop(node, None)) is not None:
            _log.warning("a central Redis server has restarted or failed over, so its entries no longer count")
            _disconnect(server.idle)
            self._on_change(error, [key for at_s, key in server.written.copy() if monotonic() - at_s < REPEATED_S])
        return error


def _redirection(reply: object) -> str | None:
    if not isinstance(reply, redis.ResponseError):
        return None
    if isinstance(reply, AskError):
        return "MOVED" if isinstance(reply, MovedError) else "ASK"
    # Before release 6, redis-py makes those classes only inside its own Cluster client.
    return kind if (kind := str(reply).partition(" ")[0]) in ("MOVED", "ASK") else None


def _is_alive(connection: Any) -> bool:
    try:
        if not connection.can_read():
            return True
    except redis.ConnectionError as error:
        _raise_interruption_behind(error)
    connection.disconnect()
    return False


def _disconnect(connections: list[Any]) -> None:
    with contextlib.suppress(IndexError):
        while True:
            connections.pop().disconnect()


def _failure(error: Exception) -> OSError:
    raise_if_interruption(error)
    _raise_interruption_behind(error)
    is_refusal = isinstance(error, redis.AuthenticationError | redis.ResponseError) or "SSL" in str(error)
    return (RefusalError if is_refusal else OSError)(describe(error))


def _raise_interruption_behind(error: BaseException | None) -> None:
    """redis-py takes any `OSError` for its socket's, even a time limit's `TimeoutError`."""
    while isinstance(error, redis.RedisError):
        if isinstance(error := error.__context__, OSError) and is_from_signal_handler(error):
            raise error
