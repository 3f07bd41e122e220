"""The format of a stored entry, version 1. Big-endian; times are seconds of Unix time.

    lease       only while a load is under way: version, LEASED, token, flight, expiry, host, process id
    header      version, flags, the backend's generation, fresh until, written at
    tags        if TAGGED: their count, then each one's key and its token from before the value was loaded
    origin      if ORIGIN, only in the central cache: the length and name of the backend that was discovered for it
    payload     unless EMPTY: the serialised value, deflated if COMPRESSED
    signature   if SIGNED: HMAC-SHA256 of the entry's name and all of the above

An entry in another version or serialiser, or with a signature that is wrong or missing, is unreadable: a miss.
"""

import hmac
import struct
import zlib
from typing import Any

from msgspec import Struct

from robinhood._client.entries.serializers import SERIALIZERS
from robinhood._client.keys.store_keys import TAG_KEY_BYTES, TAG_MARK, is_stored_key
from robinhood._config.client import ClientConfig

VERSION = 1
TOKEN_BYTES = 8

# The two lowest bits of the flags are the serialiser's number.
_COMPRESSED, _TAGGED, _SIGNED, _EMPTY, _LEASED, _ORIGIN = 4, 8, 16, 32, 64, 128
_HEADER = struct.Struct(">BB8sdd")
_pack_times = struct.Struct(">dd").pack
_LEASE = struct.Struct(">2s8s8sd8sI")
_LEASE_MARK = bytes([VERSION, _LEASED])
_COUNT = struct.Struct(">H")
_TAG = struct.Struct(f">{TAG_KEY_BYTES}s8s")
_SIGNATURE_BYTES, _FINGERPRINT_BYTES = 32, 16
_NEVER = float("inf")

HEADER_BYTES = _HEADER.size


class Lease(Struct, frozen=True):
    """The right to store a key's value. Any other write to the key removes it."""

    # Stays the same when one load takes over from another that is late, so that whichever ends first can store.
    token: bytes
    flight_id: bytes
    until_s: float
    host: bytes
    pid: int

    @property
    def shared_prefix(self) -> bytes:
        """How the entry begins while the token holds."""
        return _LEASE_MARK + self.token

    @property
    def own_prefix(self) -> bytes:
        """How the entry begins while nobody has taken over."""
        return self.shared_prefix + self.flight_id


class Payload(Struct, frozen=True):
    data: bytes
    compressed: bool = False


class Entry(Struct, frozen=True):
    generation: bytes
    tags: dict[bytes, bytes]
    payload: Payload | None = None
    fresh_until_s: float = 0.0
    written_s: float = 0.0
    lease: Lease | None = None
    origin: str = ""


class Codec:
    def __init__(self, config: ClientConfig) -> None:
        self._config = config
        self._serializer = SERIALIZERS[config.serializer]
        self._secret = config.secret.encode(errors="surrogateescape") if config.secret else None
        self._flags = self._serializer.number | (_SIGNED if self._secret else 0)
        self.plain_mark = bytes([VERSION, self._flags])
        self.loads = self._serializer.loads

    def plain_beginning(self, generation: bytes) -> bytes:
        """How an entry begins that has a header, a payload and nothing else."""
        return self.plain_mark + generation

    def encode_plain(self, generation: bytes, fresh_until_s: float, now_s: float, payload: Payload) -> bytes:
        """What `encode` makes of an entry with a value and nothing else, where there is no secret."""
        flags = self._flags | _COMPRESSED if payload.compressed else self._flags
        return _HEADER.pack(VERSION, flags, generation, fresh_until_s, now_s) + payload.data

    def encode_lease(self, generation: bytes, lease: Lease) -> bytes:
        """The same for an entry with a lease and nothing else."""
        header = _HEADER.pack(VERSION, self._flags | _EMPTY, generation, 0.0, 0.0)
        return _LEASE.pack(_LEASE_MARK, lease.token, lease.flight_id, lease.until_s, lease.host, lease.pid) + header

    def plain_range(self, generation: bytes, now_s: float) -> tuple[bytes, bytes]:
        """The bounds between which an entry sorts if it is plain, fresh and of `generation`.

        Positive big-endian floats sort as their bytes do, so comparing checks the whole header without unpacking it.
        """
        if self._secret or len(generation) != TOKEN_BYTES:
            return b"", b""
        beginning = self.plain_mark + generation
        return beginning + _pack_times(now_s, _NEVER), beginning + b"\x80"

    def serialize(self, value: object) -> Payload:
        """Raises whatever the serialiser does. A value over `max_value` is left uncompressed, so its size shows."""
        data = self._serializer.dumps(value)
        worth_trying = self._config.compress_above_bytes < len(data) <= self._config.max_value_bytes
        if worth_trying and len(deflated := zlib.compress(data, 1)) < 0.9 * len(data):
            return Payload(deflated, compressed=True)
        return Payload(data)

    def fingerprint(self, name: bytes, entry: Entry) -> bytes:
        """The same on every app server for the same value and tags."""
        payload = entry.payload or Payload(b"")
        content = b"%b %d %b" % (b"".join(sorted(entry.tags)), payload.compressed, payload.data)
        return _sign(self._secret or b"", b"fingerprint " + name, content)[:_FINGERPRINT_BYTES]

    def deserialize(self, payload: Payload) -> Any:
        if not payload.compressed:
            return self.loads(payload.data)
        inflater = zlib.decompressobj()
        data = inflater.decompress(payload.data, self._config.max_value_bytes + 1)
        if not inflater.eof:
            raise ValueError("the value is cut short, or larger than client.max_value")
        return self.loads(data)

    def encode(self, name: bytes, entry: Entry) -> bytes:
        payload, lease = entry.payload, entry.lease
        flags = self._flags | (_TAGGED if entry.tags else 0) | (_ORIGIN if entry.origin else 0)
        flags |= _EMPTY if payload is None else _COMPRESSED * payload.compressed
        parts = [_HEADER.pack(VERSION, flags, entry.generation, entry.fresh_until_s, entry.written_s)]
        if lease is not None:
            parts.insert(
                0, _LEASE.pack(_LEASE_MARK, lease.token, lease.flight_id, lease.until_s, lease.host, lease.pid)
            )
        if entry.tags:
            parts += [_COUNT.pack(len(entry.tags)), *(_TAG.pack(*tag) for tag in entry.tags.items())]
        if entry.origin:
            parts += [_COUNT.pack(len(origin := entry.origin.encode())), origin]
        if payload is not None:
            parts.append(payload.data)
        data = b"".join(parts)
        return data + _sign(self._secret, name, data) if self._secret else data

    def decode(self, name: bytes, data: bytes) -> Entry | None:
        """None if it is unreadable."""
        if self._secret:
            data, signature = data[:-_SIGNATURE_BYTES], data[-_SIGNATURE_BYTES:]
            if not hmac.compare_digest(signature, _sign(self._secret, name, data)):
                return None
        try:
            return self._unpack(data)
        except (struct.error, UnicodeError):
            return None

    def _unpack(self, data: bytes) -> Entry | None:
        lease, at = None, 0
        if data.startswith(_LEASE_MARK):
            lease, at = Lease(*_LEASE.unpack_from(data)[1:]), _LEASE.size
        version, flags, generation, fresh_until_s, written_s = _HEADER.unpack_from(data, at)
        if version != VERSION or flags & ~(_COMPRESSED | _TAGGED | _EMPTY | _ORIGIN) != self._flags:
            return None
        at += _HEADER.size
        tags: dict[bytes, bytes] = {}
        if flags & _TAGGED:
            start = at + _COUNT.size
            at = start + _COUNT.unpack_from(data, at)[0] * _TAG.size
            tags = dict(_TAG.iter_unpack(data[start:at]))
            # These keys go into a command.
            if not all(key.startswith(TAG_MARK) and is_stored_key(key) for key in tags):
                return None
        origin = ""
        if flags & _ORIGIN:
            start = at + _COUNT.size
            at = start + _COUNT.unpack_from(data, at)[0]
            origin = data[start:at].decode()
        payload = None if flags & _EMPTY else Payload(data[at:], bool(flags & _COMPRESSED))
        return Entry(generation, tags, payload, fresh_until_s, written_s, lease, origin)


def _sign(secret: bytes, name: bytes, data: bytes) -> bytes:
    return hmac.digest(secret, b"%b %b" % (name, data), "sha256")
