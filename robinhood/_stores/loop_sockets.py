"""Non-blocking connections to one server: one for each event loop, which all of that loop's tasks share.

Requests are pipelined and replies are read in order, whether or not anybody still waits for them, so a cancelled task
cannot put the connection out of step. The socket is ours, not a transport's, so it can be closed after its loop is.
"""

import asyncio
import contextlib
import socket
from collections import deque
from collections.abc import Callable
from typing import Any, TypeVar

from robinhood._config.names import split_host_port
from robinhood._interruptions import is_interruption
from robinhood._stores.protocol import ProtocolError, Reply
from robinhood._stores.sockets import READ_BYTES, SocketPool

T = TypeVar("T")

# A failure is the future's result, since an exception that a cancelled task never collects would be logged.
Ticket = asyncio.Future[Any]
_Pending = tuple[bytes, Reply[Any], Ticket]

# A server is down after this many checks in a row without progress. A loop that was blocked has made just one.
_CHECKS_PER_TIMEOUT = 4


class LoopChannel:
    def __init__(self, twin: SocketPool, on_failure: Callable[[OSError], None]) -> None:
        """`on_failure` hears of every request that fails, since its caller may have given up on it sooner."""
        self.address, self.timeout_s, self.check_trust = twin.address, twin.timeout_s, twin.check_trust
        self.greeting, self.on_failure = twin.greeting, on_failure
        self._connections: dict[asyncio.AbstractEventLoop, _Connection] = {}

    def send(self, request: bytes, reply: Reply[Any]) -> Ticket:
        """The future's result is the reply's, or else an `OSError`."""
        loop = asyncio.get_running_loop()
        ticket = loop.create_future()
        self.connection(loop).send((request, reply, ticket))
        return ticket

    async def exchange(self, request: bytes, reply: Reply[T]) -> T:
        if isinstance(result := await self.send(request, reply), OSError):
            raise result
        return reply.result

    def connection(self, loop: asyncio.AbstractEventLoop) -> "_Connection":
        connection = self._connections.get(loop)
        if connection is None or connection.closed:
            for other in list(self._connections):
                if other.is_closed() and (orphan := self._connections.pop(other, None)):
                    orphan.abandon()
            connection = self._connections[loop] = _Connection(self, loop)
        return connection

    def close(self) -> None:
        """Close each connection once it has read the replies that are still to come."""
        connections, self._connections = self._connections, {}
        for connection in connections.values():
            connection.retire()

    def after_fork(self) -> None:
        connections, self._connections = self._connections, {}
        for connection in connections.values():
            connection.abandon()


class _Connection:
    def __init__(self, channel: LoopChannel, loop: asyncio.AbstractEventLoop) -> None:
        self._channel, self._loop = channel, loop
        self._socket: socket.socket | None = None
        self._pending: deque[_Pending] = deque()
        self._unsent = bytearray()
        self._watchdog: asyncio.TimerHandle | None = None
        self._silent_checks = 0
        self._answered = self._retiring = self.closed = False
        self._connecting = loop.create_task(self._connect())

    def send(self, pending: _Pending) -> None:
        if not self._pending:
            self._silent_checks = 0
        try:
            self._pending.append(pending)
            if self._watchdog is None:
                self._watch()
            self._send(pending[0])
        except BaseException as error:
            self._fail(error)

    def _send(self, request: bytes) -> None:
        if self._socket is None or self._unsent:
            self._unsent += request
            return
        try:
            sent = self._socket.send(request)
        except BlockingIOError:
            sent = 0
        if sent < len(request):
            self._unsent += request[sent:]
            self._loop.add_writer(self._socket.fileno(), self._write)

    def retire(self) -> None:
        self._retiring = True
        if self._loop.is_closed():
            self.abandon()
        elif not self._loop.is_running() or asyncio._get_running_loop() is self._loop:
            self._close_if_done()
        else:
            with contextlib.suppress(RuntimeError):  # The loop has closed since.
                self._loop.call_soon_threadsafe(self._close_if_done)

    def abandon(self) -> None:
        """Close the socket without touching the loop, which is closed or else a parent process's."""
        self.closed = True
        if self._socket is not None:
            self._socket.close()

    async def _connect(self) -> None:
        try:
            self._channel.check_trust()
            self._socket = await self._greet(await _open(self._loop, self._channel.address))
        except BaseException as error:
            self._fail(error)
        else:
            self._loop.add_reader(self._socket.fileno(), self._read)
            self._loop.add_writer(self._socket.fileno(), self._write)

    async def _greet(self, connection: socket.socket) -> socket.socket:
        if (greeting := self._channel.greeting()) is None:
            return connection
        request, reply = greeting
        try:
            await self._loop.sock_sendall(connection, request)
            while data := await self._loop.sock_recv(connection, READ_BYTES):
                if (rest := reply.feed(data)) is not None:
                    if rest:
                        raise ProtocolError(f"unexpected data {rest[:80]!r}")
                    return connection
            raise ConnectionResetError("the server closed the connection")
        except BaseException:
            connection.close()
            raise

    def _write(self) -> None:
        assert self._socket is not None
        try:
            del self._unsent[: self._socket.send(self._unsent)]
        except BlockingIOError:
            return
        except BaseException as error:
            self._fail(error)
            return
        self._silent_checks = 0
        if not self._unsent:
            self._loop.remove_writer(self._socket.fileno())

    def _read(self) -> None:
        assert self._socket is not None
        try:
            data: bytes | None = self._socket.recv(READ_BYTES)
            if not data:
                raise ConnectionResetError("the server closed the connection")
            while data:
                if not self._pending:
                    raise ProtocolError(f"unexpected data {data[:80]!r}")
                _, reply, ticket = self._pending[0]
                if (data := reply.feed(data)) is not None:
                    self._pending.popleft()
                    self._answered = True
                    if not ticket.done():
                        ticket.set_result(reply.result)
        except BlockingIOError:
            return
        except BaseException as error:
            self._fail(error)
        self._silent_checks = 0
        if self._retiring:
            self._close_if_done()

    def _watch(self) -> None:
        self._watchdog = self._loop.call_later(self._channel.timeout_s / _CHECKS_PER_TIMEOUT, self._check)

    def _check(self) -> None:
        self._watchdog = None
        self._silent_checks += 1
        if self._pending and self._silent_checks > _CHECKS_PER_TIMEOUT:
            self._close(TimeoutError("timed out"))
        elif self._pending:
            self._watch()

    def _close_if_done(self) -> None:
        if not self._pending:
            self._close(OSError("closed"))

    def _fail(self, error: BaseException) -> None:
        """After an interruption, too, bytes may have been sent or read without a record of it."""
        if isinstance(error, OSError) and not is_interruption(error):
            self._close(error)
        else:
            self._close(OSError("interrupted"))
            raise error

    def _close(self, error: OSError) -> None:
        if self.closed:
            return
        self._connecting.cancel()
        if self._watchdog is not None:
            self._watchdog.cancel()
        if self._socket is not None:
            self._loop.remove_reader(self._socket.fileno())
            self._loop.remove_writer(self._socket.fileno())
        self.abandon()
        # A connection that used to work may only have outlived its server, which has been started again since.
        retry = self._answered and isinstance(error, ConnectionError)
        while self._pending:
            pending = _, reply, ticket = self._pending.popleft()
            if retry and not reply.begun:
                self._channel.connection(self._loop).send(pending)
                continue
            self._channel.on_failure(error)
            if not ticket.done():
                ticket.set_result(error)


async def _open(loop: asyncio.AbstractEventLoop, address: str) -> socket.socket:
    if address.startswith("/"):
        return await _open_one(loop, socket.AF_UNIX, address)
    host, port = split_host_port(address)
    try:
        *others, last = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM, flags=socket.AI_NUMERICHOST)
    except socket.gaierror:
        *others, last = await loop.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    for family, *_, target in others:
        with contextlib.suppress(OSError):
            return await _open_one(loop, family, target)
    return await _open_one(loop, last[0], last[-1])


async def _open_one(loop: asyncio.AbstractEventLoop, family: socket.AddressFamily, target: Any) -> socket.socket:
    connection = socket.socket(family)
    try:
        connection.setblocking(False)
        if family != socket.AF_UNIX:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        await loop.sock_connect(connection, target)
    except BaseException:
        connection.close()
        raise
    return connection
