import datetime
import pickle

import pytest
from hypothesis import given
from hypothesis import strategies as st

from robinhood._client.entries.codec import HEADER_BYTES, Codec, Entry, Lease, Payload
from robinhood._client.keys.store_keys import tag_key
from robinhood._config.client import ClientConfig
from robinhood._stores.base import Write, fetch, run_sync
from tests.support.clients import Loader, never

UNPICKLED = []


class Telltale:
    def __reduce__(self):
        return note_unpickled, ()


def note_unpickled():
    UNPICKLED.append(True)


class Stored:
    """A backend's entries as the store sees them."""

    def __init__(self, backend):
        self._state = backend._state
        self._partition = self._state.blocking_partition

    def __getitem__(self, key):
        name = self._state.namer.name(key)
        return run_sync(fetch(self._partition, [name]))[name]

    def __setitem__(self, key, data):
        run_sync(self._partition.set([Write(self._state.namer.name(key), data, 600)]))


def test_an_unreadable_entry_is_a_miss_and_is_replaced(cache, backend):
    stored = Stored(backend)
    backend.set("k", {"a": "value"})
    good = stored["k"]
    missing_class = good[:HEADER_BYTES] + b"cno_such_module\nThing\n."
    damaged = [b"", b"junk", good[:-4], good[:HEADER_BYTES], b"\x02" + good[1:], b"\x01\x40", missing_class]
    for number, data in enumerate(damaged):
        stored["k"] = data
        assert [backend.get("k", Loader(number)), backend.get("k", never)] == [number] * 2
    assert cache.stats()["a"].errors == len(damaged)


def test_a_forged_or_copied_entry_is_a_miss_and_is_never_unpickled(open_cache):
    backend = open_cache(client={"secret": "only we know"}).backend("a")
    stored, payload = Stored(backend), pickle.dumps(Telltale())
    backend.set_many({"k": "real", "other": Telltale()})
    assert backend.get("k", never) == "real"
    header = stored["k"][:HEADER_BYTES]
    for data in (header + payload + stored["k"][-32:], b"\x01\x00" + header[2:] + payload, stored["other"]):
        stored["k"] = data
        assert backend.get("k", Loader("loaded")) == "loaded"
    assert not UNPICKLED


@pytest.mark.parametrize("serializer", ["json", "msgpack"])
def test_other_serializers_never_change_a_value_and_never_unpickle(open_cache, serializer):
    cache = open_cache(client={"serializer": serializer})
    backend, value = cache.backend("a"), {"a": [1, 2.5, None, "é"]}
    assert [backend.get("k", Loader(value)), backend.get("k", never)] == [value] * 2
    for lossy in ((1, 2), datetime.date(2020, 1, 1)):
        assert [backend.get("lossy", Loader(lossy)) for _ in "12"] == [lossy] * 2
    stored = Stored(backend)
    stored["k"] = b"\x01\x00" + stored["k"][2:HEADER_BYTES] + pickle.dumps(Telltale())
    assert (backend.get("k"), UNPICKLED, cache.stats()["a"].errors) == (None, [], 5)


def test_values_above_the_threshold_are_compressed(open_cache):
    backend = open_cache(client={"compress_above": "2KB"}).backend("a")
    values = {"small": "x" * 1000, "large": "x" * 3_000_000}
    backend.set_many(values)
    assert backend.get_many(values, never) == values
    assert (len(Stored(backend)["small"]) > 1000, len(Stored(backend)["large"]) < 30_000) == (True, True)


TOKENS = st.binary(min_size=8, max_size=8)
TIMES = st.floats(allow_nan=False)
ENTRIES = st.builds(
    Entry,
    TOKENS,
    st.dictionaries(st.text().map(lambda tag: tag_key("app", tag)), TOKENS, max_size=3),
    st.none() | st.builds(Payload, st.binary(), st.booleans()),
    TIMES,
    TIMES,
    st.none() | st.builds(Lease, TOKENS, TOKENS, TIMES, TOKENS, st.integers(0, 2**32 - 1)),
)


@given(ENTRIES, st.sampled_from([None, "secret"]), st.data())
def test_an_entry_reads_back_and_damage_never_raises(entry, secret, data):
    codec = Codec(ClientConfig(secret=secret))
    encoded = codec.encode(b"name", entry)
    assert codec.decode(b"name", encoded) == entry
    at = data.draw(st.integers(0, len(encoded) - 1))
    for damaged in (encoded[:at], encoded[:at] + bytes([encoded[at] ^ 8]) + encoded[at + 1 :]):
        assert codec.decode(b"name", damaged) is None or not secret


def test_version_1_stays_readable():
    data = bytes.fromhex("0102 4141414141414141 7ff0000000000000 0000000000000000") + b"[1]"
    codec = Codec(ClientConfig(serializer="json"))
    assert codec.deserialize(codec.decode(b"name", data).payload) == [1]


@pytest.mark.parametrize("store", ["memcached"])
@pytest.mark.parametrize("mode", ["sync"])
@given(st.dictionaries(st.sampled_from(["k", "k1", "k10"]), st.integers(0, 3)))
def test_values_that_look_like_the_protocol_are_skimmed_or_read_alike(backend, stored):
    state, keys = backend._state, ["k", "k1", "k10"]
    lines = [
        b"\r\nVALUE %b 0 8\r\n12345678\r\nEND\r\n" % key for key in (*state.namer.names(keys), state.generation_key)
    ]
    values = {key: lines[number] for key, number in stored.items()}
    backend.clear()
    backend.set_many(values | {"other": 0})
    for _ in range(2):
        assert backend.get_many(keys) == values
    query = backend.query(keys)
    assert (state.receive(query, state.partition.ask(query._wanted), 0.0)[1] == {}) == (len(values) == len(keys))
