"""Blocking connections to one server. A connection has one user at a time, and one that is in doubt is closed."""

import selectors
import socket
from collections.abc import Callable
from os import read, write
from typing import Any, TypeVar

from robinhood._config.names import split_host_port
from robinhood._interruptions import raise_if_interruption
from robinhood._stores.base import Skim
from robinhood._stores.protocol import Dialect, ProtocolError, Reply

T = TypeVar("T")

READ_BYTES = 65536

_MAX_IDLE = 64


class SocketPool:
    def __init__(self, address: str, timeout_s: float, check_trust: Callable[[], None], dialect: Dialect) -> None:
        """`check_trust` raises `OSError` while whoever listens at the address may be a stranger."""
        self.address, self.timeout_s, self.check_trust = address, timeout_s, check_trust
        self.greeting = dialect.greeting
        # A list's `pop` and `append` are atomic, so there is no lock to be caught by a fork.
        self._idle: list[socket.socket] = []

    def send(self, request: bytes) -> socket.socket:
        """Send a request. The connection must then go to `receive` or `release`."""
        try:
            connection = self._idle.pop()
        except IndexError:
            connection = self._connect()
        try:
            try:
                # A socket with a timeout polls before it sends, which a lookup can do without.
                sent = write(connection.fileno(), request)
            except BlockingIOError:
                sent = 0
            while sent < len(request):
                sent += connection.send(memoryview(request)[sent:])
        except BaseException:
            connection.close()
            raise
        return connection

    def receive(self, connection: socket.socket, reply: Reply[T], skim: Skim | None) -> T:
        try:
            try:
                # This spares a poll if the reply is here. If it is not, there is time to spare.
                data = read(connection.fileno(), READ_BYTES)
            except BlockingIOError:
                data = None
            if data is None:
                data = connection.recv(READ_BYTES)
            if skim is None or not skim(data):
                _read(connection, reply, data)
        except BaseException:
            connection.close()
            raise
        self.release(connection)
        return reply.result

    def release(self, connection: socket.socket) -> None:
        """For a connection on which no reply is due."""
        if len(self._idle) < _MAX_IDLE:
            self._idle.append(connection)
        else:
            connection.close()

    async def exchange(self, request: bytes, reply: Reply[T]) -> T:
        if self._idle:
            try:
                return self.receive(self.send(request), reply, None)
            except ConnectionError as error:
                raise_if_interruption(error)
                # It may only have died while it was idle, and then the others have too.
                self.close()
        if reply.begun:
            raise ConnectionResetError("the server closed the connection in the middle of a reply")
        return self.receive(self.send(request), reply, None)

    def close(self) -> None:
        """Close the idle connections. In a forked child this leaves the parent's ends as they are."""
        while True:
            try:
                self._idle.pop().close()
            except IndexError:
                return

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
            if greeting := self.greeting():
                connection.sendall(greeting[0])
                _read(connection, greeting[1], connection.recv(READ_BYTES))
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
