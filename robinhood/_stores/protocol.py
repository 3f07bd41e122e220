"""What memcached's and Redis's protocols have in common. A protocol makes and reads bytes; a channel moves them."""

from collections.abc import Sequence
from typing import Any, Generic, Protocol, TypeVar

from robinhood._stores.base import Found, Outcome, Write

T = TypeVar("T")
C = TypeVar("C", contravariant=True)

# Writes are pipelined this many at a time, so that their replies never fill the socket while we are still sending.
BATCH_WRITES = 200

# How long a placeholder stays if its write never follows.
PLACEHOLDER_S = 10.0

_MAX_LINE_BYTES = 4096
# Neither server stores anything larger.
_MAX_ITEM_BYTES = 2**30


class ProtocolError(OSError):
    """The server said something that makes no sense here, so its connection is in doubt."""


class RefusalError(ProtocolError):
    """The server works, but cannot be used as it is set up. The message says what to change."""


class Reply(Generic[T]):
    """A reply that arrives in pieces."""

    __slots__ = ("_missing_bytes", "_pieces", "result")

    def __init__(self, result: T) -> None:
        self.result = result
        self._pieces: list[bytes] | None = None

    @property
    def begun(self) -> bool:
        return self._pieces is not None

    def feed(self, data: bytes) -> bytes | None:
        """None while the reply is incomplete. After that `result` is ready, and this is the data that follows it."""
        if self._pieces is not None:
            self._pieces.append(data)
            self._missing_bytes -= len(data)
            if self._missing_bytes > 0:
                return None
            data = b"".join(self._pieces)
        return self._parse(data)

    def _parse(self, data: bytes) -> bytes | None:
        """Take the whole items from the front of `data`, and keep what is left for next time."""
        raise NotImplementedError

    def _keep(self, rest: bytes, missing_bytes: int) -> None:
        self._pieces = [rest]
        self._missing_bytes: int = missing_bytes

    def _keep_item(self, mark: bytes, line: bytes, size_bytes: int, rest: bytes) -> None:
        """`rest` was not the whole of the item that `line` announced, which is only right if more is to come."""
        if not line.endswith(b"\n"):
            self._keep_line(line)
        elif line.startswith(mark) and 0 <= size_bytes <= _MAX_ITEM_BYTES and len(rest) < size_bytes + 2:
            self._keep(line + rest, size_bytes + 2 - len(rest))
        else:
            raise ProtocolError(f"unexpected reply {line[:80]!r}")

    def _keep_line(self, rest: bytes) -> None:
        """`rest` did not match what comes next, which is only right if its first line has yet to end."""
        if b"\n" in rest or len(rest) > _MAX_LINE_BYTES:
            raise ProtocolError(f"unexpected reply {rest[:80]!r}")
        self._keep(rest, 1)


class Lines(Reply[list[bytes]]):
    """One line for each of some pipelined commands."""

    __slots__ = ("_count",)

    def __init__(self, count: int) -> None:
        super().__init__([])
        self._count = count

    def _parse(self, data: bytes) -> bytes | None:
        *lines, rest = data.split(b"\r\n", self._count - len(self.result))
        self.result += lines
        if len(self.result) == self._count:
            return rest
        self._keep_line(rest)
        return None


class Channel(Protocol):
    async def exchange(self, request: bytes, reply: Reply[T]) -> T:
        """Raises `OSError`, having closed the connection, if anything goes wrong."""


class Writes(Protocol[C]):
    """A server's commands that write, over a channel of type C. They take at most `BATCH_WRITES` keys."""

    async def replace(self, channel: C, writes: Sequence[Write]) -> list[Outcome]:
        """Read what each key holds, having put a placeholder where there is nothing, and swap that for the write."""

    async def swap(self, channel: C, writes: Sequence[Write]) -> list[Outcome]: ...

    async def delete(self, channel: C, keys: Sequence[bytes]) -> None: ...


class Dialect(Writes[Channel], Protocol):
    """All of a server's commands."""

    def greeting(self) -> tuple[bytes, Reply[Any]] | None:
        """What to ask first on each connection. Its reply raises `RefusalError` if the server is unsafe."""

    def lookup(self, keys: Sequence[bytes]) -> tuple[bytes, Reply[Found]]: ...
