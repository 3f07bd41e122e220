"""Feeds the accelerator damaged pools and odd arguments: `python fuzz.py LIBRARY ROUNDS [SEED]`.

The pool is an allocation of exactly its size, and not a mapping, so that a sanitiser sees any access beyond it. Every
answer is compared with the reference's.
"""

import importlib.util
import random
import struct
import sys
import tempfile
from contextlib import suppress
from types import SimpleNamespace
from zlib import crc32

from robinhood._client.keys.canonical import stable_form
from robinhood._client.keys.store_keys import Namer, digest
from robinhood._stores.shm.format import ITEM, SPLIT, geometry
from robinhood._stores.shm.index import Index, checksum
from robinhood._stores.shm.segments import Segments

SHAPE = geometry(2**20)
NAMES = [b"", b"generation", b"n" * 63, b"n" * 64, b"n" * 129, *(b"%d" % number for number in range(20))]
EDGES = [0, 1, 24, 1023, 1024, SHAPE.segment_bytes - 24, SHAPE.segment_bytes, 2**26 - 1, 2**31 - 1, 2**31, 2**32 - 1]


class Memory(bytearray):
    def __getitem__(self, where):
        return bytes(super().__getitem__(where))


def new_pool(speedups, rng):
    data, words, salt = Memory(SHAPE.size_bytes), memoryview(bytearray(64)).cast("Q"), rng.randbytes(16)
    anchor = SimpleNamespace(fences=memoryview(bytearray(rng.randbytes(2**16))).cast("I"), limits=dict)
    segments = Segments(data, SHAPE, anchor)
    segments.format()
    # The last segment ends where the pool does, give or take a few bytes.
    for number in range(SHAPE.segments - 2):
        segments.owners[number] = 9
    columns = tuple(SHAPE.columns_at[name] for name in ("ids", "opened", "fills", "expiries"))
    sizes, parts = (
        (SHAPE.segments, SHAPE.segment_bytes, SHAPE.buckets),
        (SHAPE.slots_at, SHAPE.counts_at, SHAPE.heap_at),
    )
    table = speedups.Table(data, words, anchor.fences, 0, salt, sizes, columns, parts, lambda name, head: head)
    index = Index(data, SHAPE, segments, anchor, salt)
    for name in NAMES:
        value = b"12345678" if name == b"generation" else entry(rng)
        length = len(value) | SPLIT * (rng.random() < 0.1)
        crc = checksum(crc32(name), length, value) ^ anchor.fences[crc32(name) % 2**14]
        place = segments.append(2, 0, ITEM.pack(crc, length, 1, index.digest(name)) + value, 1)
        index.link(-1, index.digest(name), place, 0)
    return data, segments, index, table


def entry(rng):
    whole = b"\1\0" + b"12345678" + struct.pack(">dd", rng.choice((1.0, 1e18)), 0) + rng.randbytes(600)
    return whole[: rng.choice((0, 8, 25, 26, 27, 64, 100, 600, rng.randrange(600)))]


def damage(rng, data, segments, index):
    slot = index.claim(index.digest(rng.choice(NAMES)))
    edge, number = (rng.choice(EDGES) + rng.randint(-2, 2)) % 2**32, rng.choice((-1, -2))
    match rng.randrange(5):
        case 0:
            index.slots[slot] ^= 1 << rng.randrange(64)
        case 1:
            index.slots[slot] = index.slots[slot] >> 26 << 26 | edge % 2**26
        case 2:
            rng.choice((segments.fills, segments.fills, segments.ids, segments.opened))[number] = edge
        case 3 if at := index.position(index.slots[slot]):
            struct.pack_into("<I", data, at + 4, edge)
        case _:
            at = rng.choice((rng.randrange(len(data) - 64), len(data) - 64 - rng.randrange(2 * SHAPE.segment_bytes)))
            data[at : at + 64] = rng.randbytes(64)


def fuzz_pool(speedups, rng, fd):
    data, segments, index, table = new_pool(speedups, rng)
    for _ in range(60):
        expected = {name: value for name in NAMES if (value := index.get(name)) is not None}
        assert table.read(NAMES) == expected
        name = rng.choice(NAMES)
        payload = table.payload(name, b"generation", b"\1\0", (0.0, 0.0))
        assert payload is None or expected[name][26:] == payload
        some = rng.choices(NAMES, k=rng.choice((1, 2, 3)))
        payloads = [table.payload(one, b"generation", b"\1\0", (0.0, 0.0)) for one in some]
        assert table.payloads(some, b"generation", b"\1\0", (0.0, 0.0)) == (None if None in payloads else payloads)
        value, present = rng.choice((None, entry(rng), bytes(rng.choice(EDGES[:7])))), expected.get(name)
        condition = rng.choice((..., None, b"", present, b"x" * 700))
        made = table.write(fd, name, value, condition, 2, segments.ids[rng.choice((-1, -2))], 1)
        if made is not None:
            holds = (
                condition is ...
                or condition is present
                or (None not in (present, condition) and present.startswith(condition))
            )
            assert made == holds or index.get(name) is None
        number, offset = rng.choice((SHAPE.segments - 1, SHAPE.segments - 2)), rng.choice((0, 0, 0, *EDGES[:7]))
        stretch = number, offset, min(segments.fills[number], SHAPE.segment_bytes), rng.choice(EDGES), 32, 0.5
        assert table.scan(*stretch) == index.scan(*stretch)
        damage(rng, data, segments, index)


def fuzz_arguments(speedups, rng, fd):
    values = [None, True, False, 0, -1, 2**63 - 1, -(2**63), 2**64, "", "\0", "é", 1.5, b"", ()]
    args = tuple(rng.choice([*values, "x" * rng.randrange(1100)]) for _ in range(rng.choice((0, 1, 2, 5, 200))))
    prefix = "p" * rng.choice((0, 33, 33, 1000, 1021, 1022, 1023))
    name = speedups.call_name((b"name", prefix.encode(), len(args)), args)
    assert name in (None, b"name" + digest(prefix + stable_form(args, "")))
    keys = [rng.choice([*values, "a b", "\x7f", "x" * 200, "x" * 201, "key", "key"]) for _ in range(rng.randrange(3))]
    namer = Namer("app", "backend")
    assert speedups.text_names(namer._text, keys) in (None, list(map(namer.name, keys)))
    sizes = tuple(rng.choice([*EDGES, 2**63, 2**64 - 1, 8, 64]) for _ in range(10))
    with suppress(ValueError):
        memory = bytearray(rng.randbytes(4096))
        table = speedups.Table(memory, bytes(64), bytes(2**16), 0, bytes(16), sizes[:3], sizes[3:7], sizes[7:], print)
        table.read(NAMES)
        table.scan(*rng.choices([0, 0, 8, 64, *EDGES], k=6))
        table.write(fd, b"k", b"v", ..., 2, rng.choice(EDGES), 1)


def main(library, rounds, seed=1):
    spec = importlib.util.spec_from_file_location("robinhood._speedups", library)
    speedups, rng = importlib.util.module_from_spec(spec), random.Random(seed)
    spec.loader.exec_module(speedups)
    table = new_pool(speedups, rng)[3]
    junk = [None, -1, 2**70, b"", b"ab", "text", (), (1, 2), (b"", b"", 0), [b"k", 1], (0.0, "")]
    with tempfile.TemporaryFile() as lock:
        for _ in range(int(rounds)):
            fuzz_pool(speedups, rng, lock.fileno())
            for _ in range(50):
                fuzz_arguments(speedups, rng, lock.fileno())
                function, count = rng.choice(
                    [
                        (speedups.call_name, 2),
                        (speedups.text_names, 2),
                        (table.scan, 6),
                        (table.read, 1),
                        (table.payload, 4),
                        (table.payloads, 4),
                        (table.write, 7),
                    ]
                )
                with suppress(TypeError, OverflowError, ValueError):
                    function(*rng.choices(junk, k=rng.choice((count, count, 0))))
    print("done")


if __name__ == "__main__":
    main(*sys.argv[1:])
