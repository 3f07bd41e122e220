"""memcached's text protocol, for pipelined channels."""

import math
from collections.abc import Sequence
from io import BytesIO

from robinhood._stores.base import Found, Outcome, Write, placeholder
from robinhood._stores.protocol import PLACEHOLDER_S, Channel, Lines, ProtocolError, RefusalError, Reply

# memcached reads anything longer as a date.
_MAX_EXPIRY_S = 30 * 86400
_HOLD_ATTEMPTS = 4

_OUTCOMES = {
    b"STORED": Outcome.STORED,
    b"NOT_STORED": Outcome.CONFLICT,
    b"EXISTS": Outcome.CONFLICT,
    b"NOT_FOUND": Outcome.CONFLICT,
}


class _Values(Reply[Found]):
    """The reply to `get`. Reading it as a file takes little more than half as long as searching and slicing it."""

    __slots__ = ()

    def _parse(self, data: bytes) -> bytes | None:
        found, stream = self.result, BytesIO(data)
        read, split = stream.read, self._split
        for line in stream:
            if line == b"END\r\n":
                return read()
            try:
                word, key, _, size = split(line)
                value = read(int(size))
            except (ValueError, OverflowError):
                self._keep_line(line)
                return None
            if (ending := read(2)) != b"\r\n" or word != b"VALUE":
                self._keep_item(b"VALUE", line, int(size), value + ending)
                return None
            found[key] = value
        self._keep(b"", 1)
        return None

    _split = staticmethod(bytes.split)


class _VersionedValues(_Values):
    """The reply to `gets`, whose lines end in a CAS number."""

    __slots__ = ("_versions",)

    def __init__(self) -> None:
        super().__init__({})
        self._versions: dict[bytes, bytes] = {}

    def version(self, key: bytes) -> bytes:
        """The end of a `cas` command's line."""
        version = self._versions[key]
        if version == b"0":
            raise RefusalError("it has no compare-and-swap; start memcached without -C")
        if not version.isdigit():
            raise ProtocolError(f"unexpected CAS number {version[:80]!r}")
        return b" " + version

    def _split(self, line: bytes) -> list[bytes]:  # type: ignore[override]
        *words, version = line.split()
        self._versions[b"".join(words[1:2])] = version
        return words


class Memcached:
    def greeting(self) -> None:
        return None

    def lookup(self, keys: Sequence[bytes]) -> tuple[bytes, Reply[Found]]:
        return b"get %b\r\n" % b" ".join(keys), _Values({})

    async def replace(self, channel: Channel, writes: Sequence[Write]) -> list[Outcome]:
        holding = [_command(b"add", Write(write.key, placeholder(), PLACEHOLDER_S), b" noreply") for write in writes]
        request = b"%bgets %b\r\n" % (b"".join(holding), b" ".join(write.key for write in writes))
        # A key stays empty if the server has no room, or, seldom, after a delete between the two commands.
        for _ in range(_HOLD_ATTEMPTS):
            if len(await channel.exchange(request, present := _VersionedValues())) == len(writes):
                break
        commands = {w.key: _command(b"cas", w, present.version(w.key)) for w in writes if w.key in present.result}
        return await _store(channel, writes, commands, otherwise=Outcome.FAILED)

    async def swap(self, channel: Channel, writes: Sequence[Write]) -> list[Outcome]:
        # The bytes are compared, not only the CAS number, which starts again from 1 when the server does.
        present = _VersionedValues()
        if keys := [write.key for write in writes if write.expected is not None]:
            await channel.exchange(b"gets %b\r\n" % b" ".join(keys), present)
        commands = {}
        for write in writes:
            if write.expected is None:
                commands[write.key] = _command(b"add", write)
            elif write.key in present.result and present.result[write.key].startswith(write.expected):
                commands[write.key] = _command(b"cas", write, present.version(write.key))
        return await _store(channel, writes, commands, otherwise=Outcome.CONFLICT)

    async def overwrite(self, channel: Channel, writes: Sequence[Write]) -> list[Outcome]:
        """Not fenced, so only for placeholders."""
        return await _store(channel, writes, {write.key: _command(b"set", write) for write in writes}, Outcome.FAILED)

    def touch(self, write: Write) -> bytes:
        """A command without a reply, which counts as a use of the key."""
        return b"touch %b %d noreply\r\n" % (write.key, _expiry(write))

    async def delete(self, channel: Channel, keys: Sequence[bytes]) -> None:
        lines = await channel.exchange(b"".join(b"delete %b\r\n" % key for key in keys), Lines(len(keys)))
        if unexpected := set(lines) - {b"DELETED", b"NOT_FOUND"}:
            raise ProtocolError(f"unexpected reply {unexpected.pop()[:80]!r}")


def _expiry(write: Write) -> int:
    if write.data is None:
        return -1
    # The server's clock ticks in whole seconds, so an item can expire up to one early.
    return math.ceil(write.ttl_s) + 1 if write.ttl_s < _MAX_EXPIRY_S - 1 else 0


def _command(verb: bytes, write: Write, more: bytes = b"") -> bytes:
    # To remove an item is to replace it with an expired one, which takes room until it is noticed.
    data = placeholder() if write.data is None else write.data
    return b"%b %b 0 %d %d%b\r\n%b\r\n" % (verb, write.key, _expiry(write), len(data), more, data)


async def _store(
    channel: Channel, writes: Sequence[Write], commands: dict[bytes, bytes], otherwise: Outcome
) -> list[Outcome]:
    """`otherwise` is the outcome of a write that has no command."""
    lines = await channel.exchange(b"".join(commands.values()), Lines(len(commands))) if commands else []
    for line in lines:
        if line not in _OUTCOMES and not line.startswith(b"SERVER_ERROR"):
            raise ProtocolError(f"unexpected reply {line[:80]!r}")
    outcomes = {key: _OUTCOMES.get(line, Outcome.FAILED) for key, line in zip(commands, lines, strict=True)}
    return [outcomes.get(write.key, otherwise) for write in writes]
