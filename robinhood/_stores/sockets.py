"""Blocking connections to one server. A connection has one user at a time, and one that is in doubt is closed."""

import selectors
import socket
import struct
from collections.abc import Callable
from typing import Any, TypeVar

from robinhood._config.names import split_host_port
from robinhood._stores.base import Skim
from robinhood._stores.protocol import ProtocolError, Reply

T = TypeVar("T")

READ_BYTES = 65536

_MAX_IDLE = 64


class SocketPool:
    def __init__(self, address: str, timeout_s: float, check_trust: Callable[[], None]) -> None:
        """`check_trust` raises `OSError` while whoever listens at the address may be a stranger."""
        self.address, self.timeout_s, self.check_trust = address, timeout_s, check_trust
        # A list's `pop` and `append` are atomic, so there is no lock to be caught by a fork.
        self._idle: list[socket.socket] = []

    def send(self, request: bytes) -> socket.socket:
        """Send a request. The connection must then go to `receive`."""
        try:
            connection = self._idle.pop()
        except IndexError:
            connection = self._connect()
        try:
            connection.sendall(request)
        except BaseException:
            connection.close()
            raise
        return connection

    def receive(self, connection: socket.socket, reply: Reply[T], skim: Skim | None) -> T:
        try:
            data = connection.recv(READ_BYTES)
            if skim is None or not skim(data):
                _read(connection, reply, data)
        except BaseException:
            connection.close()
            raise
        self._release(connection)
        return reply.result

    async def exchange(self, request: bytes, reply: Reply[T]) -> T:
        def talk(connection: socket.socket) -> T:
            if reply.begun:
                raise ConnectionResetError("the server closed the connection in the middle of a reply")
            connection.sendall(request)
            _read(connection, reply, connection.recv(READ_BYTES))
            return reply.result

        return self.use(talk)

    def use(self, action: Callable[[socket.socket], T]) -> T:
        """Lend a connection to `action`; and a new one, if the first turns out to have died while it was idle."""
        try:
            idle = self._idle.pop()
        except IndexError:
            return self._lend(self._connect(), action)
        try:
            return self._lend(idle, action)
        except ConnectionError:
            self.close()
            return self._lend(self._connect(), action)

    def close(self) -> None:
        """Close the idle connections. In a forked child this leaves the parent's ends as they are."""
        while True:
            try:
                self._idle.pop().close()
            except IndexError:
                return

    def _lend(self, connection: socket.socket, action: Callable[[socket.socket], T]) -> T:
        try:
            result = action(connection)
        except BaseException:
            connection.close()
            raise
        self._release(connection)
        return result

    def _release(self, connection: socket.socket) -> None:
        if len(self._idle) < _MAX_IDLE:
            self._idle.append(connection)
        else:
            connection.close()

    def _connect(self) -> socket.socket:
        self.check_trust()
        if self.address.startswith("/"):
            connection = socket.socket(socket.AF_UNIX)
        else:
            connection = socket.create_connection(split_host_port(self.address), self.timeout_s)
        try:
            if self.address.startswith("/"):
                connection.settimeout(self.timeout_s)
                connection.connect(self.address)
            else:
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            _time_out_in_kernel(connection, self.timeout_s)
        except BaseException:
            connection.close()
            raise
        return connection


def readable(connection: socket.socket) -> bool:
    with selectors.DefaultSelector() as selector:
        selector.register(connection, selectors.EVENT_READ)
        return bool(selector.select(0))


def _read(connection: socket.socket, reply: Reply[Any], data: bytes) -> None:
    while data and (rest := reply.feed(data)) is None:
        data = connection.recv(READ_BYTES)
    if not data:
        raise ConnectionResetError("the server closed the connection")
    if rest:
        raise ProtocolError(f"unexpected data {rest[:80]!r}")


def _time_out_in_kernel(connection: socket.socket, timeout_s: float) -> None:
    """Python's own timeout costs a poll before every send and receive. gevent's sockets have to keep theirs."""
    if type(connection).__module__ == "socket":
        limit = struct.pack("ll", int(timeout_s), int(timeout_s % 1 * 1e6))
        connection.settimeout(None)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, limit)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDTIMEO, limit)
