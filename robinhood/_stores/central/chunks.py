"""Large values on memcached, erasure-coded as in C2DN: three chunks of data and one of parity, on four servers.

A chunk's key has the random id of its write, and is written only with that write's bytes, so a read cannot mix two.
"""

import math
import os
import struct
from collections.abc import Mapping
from zlib import crc32

import zfec

from robinhood._stores.base import Outcome, Write, run_sync
from robinhood._stores.central.lookups import Lookups
from robinhood._stores.central.member import CHUNK_PREFIX, Member
from robinhood._stores.central.placement import Placement

DATA_CHUNKS = 3

# A value's *manifest*: the write's id, the value's size and its number of data chunks; then each chunk's server.
_MANIFEST = struct.Struct(">12sIB")
_SERVER = struct.Struct(">I")


class Chunks:
    def __init__(self, members: Mapping[str, Member], placement: Placement, timeout_s: float) -> None:
        self._members, self._placement, self._timeout_s = members, placement, timeout_s
        self._by_id = {crc32(address.encode()): member for address, member in members.items()}

    def write(self, key: bytes, data: bytes, ttl_s: float) -> bytes | None:
        """Returns the manifest, or None if too few chunks could be stored."""
        live = {address for address, member in self._members.items() if member.breaker.up}
        count = max(min(DATA_CHUNKS, len(live) - 1), 1)
        servers = self._placement.spread(self._placement.ranking(key), live, count, len(data) // count)
        ids = b"".join(_SERVER.pack(crc32(address.encode())) for address in servers)
        manifest = _MANIFEST.pack(os.urandom(12), len(data), count) + ids
        blocks = _encode(data, count)
        if sum(_add(member, name, blocks[at], ttl_s) for at, member, name in self._places(manifest)) >= count:
            return manifest
        self.remove(manifest)
        return None

    def read(self, manifest: bytes, ttl_s: float) -> bytes | None:
        """The parity is asked for when a data chunk is missing or late. Any chunk that is gone is written again."""
        (_, size_bytes, count), places = _MANIFEST.unpack_from(manifest), self._places(manifest)
        spare = [(member, name) for at, member, name in places if at == count]
        with Lookups(self._timeout_s) as lookups:
            for at, member, name in places:
                if at < count:
                    lookups.ask(member, [name])
            while len(blocks := _arrived(places, lookups)) < count:
                if spare and (len(blocks) + len(lookups.pending) < count or not lookups.wait(lookups.late_s)):
                    member, name = spare.pop()
                    lookups.ask(member, [name])
                elif not spare and not (lookups.pending and lookups.wait(math.inf)):
                    return None
        numbers = tuple(blocks)[:count]
        data = b"".join(zfec.Decoder(count, count + 1).decode(tuple(blocks[at] for at in numbers), numbers))[
            :size_bytes
        ]
        for member, name in spare:
            # Or the server would evict it long before the chunks that are read.
            member.raw.touch(Write(name, b"", ttl_s))
        for at, member, name in places:
            if lookups.answers.get(member) == {}:
                _add(member, name, _encode(data, count)[at], ttl_s)
        return data

    def remove(self, manifest: bytes) -> None:
        for _, member, name in self._places(manifest):
            if member.breaker.up:
                run_sync(member.raw.delete([name]))

    def _places(self, manifest: bytes) -> list[tuple[int, Member, bytes]]:
        """Each chunk's number, server and key."""
        write_id = _MANIFEST.unpack_from(manifest)[0].hex().encode()
        ids = enumerate(id_ for (id_,) in _SERVER.iter_unpack(manifest[_MANIFEST.size :]))
        return [
            (at, self._by_id[id_], b"%b%b:%d" % (CHUNK_PREFIX, write_id, at)) for at, id_ in ids if id_ in self._by_id
        ]


def _encode(data: bytes, count: int) -> list[bytes]:
    size_bytes = math.ceil(len(data) / count)
    blocks = tuple(data[at * size_bytes : (at + 1) * size_bytes].ljust(size_bytes, b"\0") for at in range(count))
    return list(zfec.Encoder(count, count + 1).encode(blocks))


def _arrived(places: list[tuple[int, Member, bytes]], lookups: Lookups) -> dict[int, bytes]:
    return {at: found[name] for at, member, name in places if name in (found := lookups.answers.get(member) or {})}


def _add(member: Member, name: bytes, block: bytes, ttl_s: float) -> bool:
    return run_sync(member.raw.swap([Write(name, block, ttl_s)])) == [Outcome.STORED]
