"""Our own parsers, on damaged input: each gives its answer or its one kind of error.

`FUZZ_RUNS=1000000 pytest tests/formats/test_fuzz.py --timeout 0` is a long run.
"""

import os
import random
from contextlib import suppress

import pytest

from robinhood._client.entries.codec import Codec, Entry, Lease, Payload
from robinhood._client.entries.fast_hits import Skimmer
from robinhood._client.keys.store_keys import is_stored_key, tag_key
from robinhood._client.write import notices
from robinhood._config.client import ClientConfig
from robinhood._stores import memcached, redis
from robinhood._stores.protocol import Lines, ProtocolError
from robinhood._wire import frames
from robinhood._wire.reports import Advice, Traffic, WorkerReport

RUNS = int(os.environ.get("FUZZ_RUNS", "8000"))
TOKEN, KEYS = b"T" * 8, [b"a", b"b"]
PIECES = [b"\r\n", b"\n", b" ", b"-1", b"-2", b"0", b"9" * 12, b"9" * 5000, b"\xff" * 4, b"\0", b"$", b"*1\r\n", b"_"]
PIECES += [b"END\r\n", b"\x91" * 3000, b"\x81\xa1x" * 3000, b"\xdd\x7f\xff\xff\xff", b"\xc6\xff\xff\xff\xff", b"+1"]


def mutants(sample):
    rng = random.Random(sample)
    for _ in range(RUNS):
        data = bytearray(sample)
        for _ in range(rng.choice((1, 1, 2, 4))):
            start = rng.randrange(len(data) + 1)
            new = rng.choice((rng.choice(PIECES), rng.randbytes(1), b"", data[rng.randrange(len(data) + 1) :][:20]))
            data[start : start + rng.choice((0, 1, 1, 2, 8))] = new
        yield bytes(data), rng.randrange(len(data) + 1)


REPLIES = {
    "get": (lambda: memcached.Memcached().lookup(KEYS)[1], b"VALUE a 0 3\r\none\r\nVALUE b 0 0\r\n\r\nEND\r\n"),
    "gets": (memcached._VersionedValues, b"VALUE a 0 3 17\r\none\r\nEND\r\n"),
    "lines": (lambda: Lines(2), b"STORED\r\nEXISTS\r\n"),
    "MGET": (lambda: redis.Redis().lookup(KEYS)[1], b"*2\r\n$3\r\none\r\n$-1\r\n"),
    "answers": (lambda: redis._Answers(4), b"+OK\r\n$3\r\none\r\n$-1\r\n-OOM no\r\n"),
    "greeting": (lambda: redis.Redis().greeting()[1], b"*2\r\n$4\r\nsave\r\n$0\r\n\r\n*0\r\n*0\r\n-ERR no\r\n"),
}


def read(reply, *pieces):
    try:
        for at, piece in enumerate(filter(None, pieces)):
            if (rest := reply.feed(piece)) is not None:
                return reply.result, rest + b"".join([*filter(None, pieces)][at + 1 :])
    except ProtocolError:
        pass
    return None


@pytest.mark.parametrize("kind", REPLIES)
def test_a_reply_that_is_accepted_reads_the_same_however_it_is_cut(kind):
    new_reply, sample = REPLIES[kind]
    assert read(new_reply(), sample)
    for data, cut in mutants(sample):
        whole, in_two = read(new_reply(), data), read(new_reply(), data[:cut], data[cut:])
        assert whole == in_two or None in (whole, in_two), data


@pytest.mark.parametrize("secret", [None, "secret"])
def test_entries(secret):
    codec = Codec(ClientConfig(serializer="msgpack", secret=secret))
    entry = Entry(TOKEN, {tag_key("app", "t"): TOKEN}, Payload(b"\x01"), 2e9, 1e9, Lease(TOKEN, TOKEN, 2e9, TOKEN, 1))
    for data, _ in mutants(codec.encode(b"a", entry)):
        if (found := codec.decode(b"a", data)) is not None:
            assert all(map(is_stored_key, found.tags))
            assert found == entry or not secret


def test_the_shortcut_through_a_reply_takes_all_or_nothing():
    codec = Codec(ClientConfig(serializer="msgpack"))
    items = [(key, codec.encode(key, Entry(TOKEN, {}, Payload(b"\x01"), 1e10, 0))) for key in KEYS] + [(b"g!", TOKEN)]
    sample = b"".join(b"VALUE %b 0 %d\r\n%b\r\n" % (key, len(data), data) for key, data in items) + b"END\r\n"
    for data, _ in [(sample, 0), *mutants(sample)]:
        hits = {}
        taken = Skimmer(codec, b"g!", TOKEN).take(KEYS, [*KEYS, b"g!"], hits, data)
        assert (list(hits), taken or data != sample) == (KEYS if taken else [], True)


def test_notices():
    sample = notices.Notice(backend="a", keys=(b"key",), done_in=(TOKEN,), values={b"key": (TOKEN * 2, 60.0)})
    for data, _ in mutants(notices.encode(sample)):
        assert all(map(is_stored_key, notices.decode(data).keys))


@pytest.mark.parametrize(
    ("decoder", "message"),
    [
        (frames.TO_CONTROLLER, frames.Reports([WorkerReport(["a"], TOKEN, {"a": Traffic(1, loads={1: 2})})])),
        (frames.FROM_CONTROLLER, frames.Advise(Advice({"a": 1.0}, 5.0, routing=b"plan"))),
    ],
)
def test_frames(decoder, message):
    header, body = frames.frame(message)[:2], frames.frame(message)[6:]
    reframed = [(header + len(data).to_bytes(4, "little") + data, cut) for data, cut in mutants(body)]
    for data, cut in [*mutants(frames.frame(message)), *reframed]:
        reader = frames.FrameReader(decoder)
        with suppress(frames.FrameError):
            assert all(type(each) is type(message) for each in reader.feed(data[:cut]) + reader.feed(data[cut:]))
