"""What version 1 stored. These samples never change: a later release reads them as they are, or migrates them."""

import json
import math
from pathlib import Path

import msgspec
import pytest
import structlog

from loadgen.samples import SampleReader
from loadgen.scenario import load_scenario
from robinhood._client.entries.codec import Codec, Entry, Payload
from robinhood._client.keys.calls import CallForms
from robinhood._client.keys.store_keys import Namer, tag_key
from robinhood._client.write import notices
from robinhood._config import load_config
from robinhood._config.client import ClientConfig
from robinhood._control import saved_sizes
from robinhood._units import MB
from robinhood._wire.recording import read_recording
from testbed.results import load_result

V1 = Path(__file__).with_name("v1")
HEADER = "4141414141414141 7ff0000000000000 0000000000000000"
TAG = "0001 234355504a686b4f55687a6a61307a666d6f367743353478644f484d746b746530 4242424242424242"
DEFLATED = "78016b609d6ac20001b5537a983253a6f468541009a614eb0100beee18f8"
SIGNATURE = "ecb09509fc951bd0d38083c267011b9a2560b6a49d686056dc5f4572469616b1"


def holds(read, stored):
    """Whether all that was stored was read. A later release may add fields."""
    if isinstance(stored, dict):
        return all(key in read and holds(read[key], value) for key, value in stored.items())
    if isinstance(stored, list):
        return len(read) >= len(stored) and all(map(holds, read, stored))
    return read == stored


def as_json(value):
    return json.loads(msgspec.json.encode(value))


def test_keys_keep_their_names_so_that_old_and_new_workers_invalidate_alike():
    namer = Namer("shop", "ads")
    assert namer.names([42, "top", ("a b", 1.5, None, {"k": [True]})]) == [
        b"jt8W_5ooxpr5i42",
        b"jt8W_5ooxpr5stop",
        b"jt8W_5ooxpr5hP0nCv2p3rG9LnG8K7_I74UhdrpUtHTWk",
    ]
    assert (namer.generation_key, tag_key("shop", "user:7")) == (b"jt8W_5ooxpr5!", b"#CUPJhkOUhzja0zfmo6wC54xdOHMtkte0")
    call = CallForms(lambda a, b=2: None, "=price", None).form((1,), {})
    assert namer.name_form(call) == b"jt8W_5ooxpr5hxVEFhmqCmzIJtkN3eHgH6eCp6JCHQSoa"


@pytest.mark.parametrize(
    ("settings", "data"),
    [
        ({}, f"0100 {HEADER} 80059534000000000000007d948c026964948c28 {'78' * 40} 94732e"),
        ({"serializer": "msgpack"}, f"0101 {HEADER} 81a26964d928 {'78' * 40}"),
        ({"secret": "s"}, f"011c {HEADER} {TAG} {DEFLATED} {SIGNATURE}"),
    ],
    ids=["pickle", "msgpack", "tagged, deflated and signed"],
)
def test_entries(settings, data):
    codec = Codec(ClientConfig(**settings))
    entry = codec.decode(b"name", bytes.fromhex(data))
    assert (codec.deserialize(entry.payload), entry.fresh_until_s) == ({"id": "x" * 40}, math.inf)


def test_an_invalidation_on_the_stream():
    data = b"\x85\xa7version\x01\xa7backend\xa3ads\xa4keys\x91\xc4\x03key\xa7done_in\x91\xc4\x02id\xaaeverything\xc2"
    assert notices.decode(data) == notices.Notice(backend="ads", keys=(b"key",), done_in=(b"id",))


def test_a_set_on_the_stream_with_the_fingerprint_of_its_value():
    data = bytes.fromhex(
        "86a776657273696f6e01a76261636b656e64a3616473a46b65797391c4036b6579a7646f6e655f696e90aa65766572797468"
        "696e67c2a676616c75657381c4036b657992c410aed7c6824cfd0261963c0b7c5e93c5c6cb404e000000000000"
    )
    entry = Entry(b"A" * 8, {tag_key("shop", "user:7"): b"B" * 8}, Payload(b"value"))
    fingerprint = Codec(ClientConfig()).fingerprint(b"key", entry)
    assert notices.decode(data) == notices.Notice(backend="ads", keys=(b"key",), values={b"key": (fingerprint, 60)})


def test_a_configuration_with_every_key():
    config = load_config(V1 / "robinhood.toml", {})
    assert (config.budget_bytes, config.tax, config.backends["catalog"].stale_if_error_s) == (512 * MB, 0.02, 3600)
    assert config.routing.components["orders"].replicas["spare"].site == "west"


def test_a_scenario():
    scenario = load_scenario(V1 / "scenario.toml")
    assert (scenario.duration_s, list(scenario.backends)) == (600, ["catalog", "ads"])
    assert (scenario.spikes[0].capacity, scenario.walks[0].steps, scenario.surges[0].factor) == (0.25, 4, 1.5)


def test_a_result():
    assert holds(as_json(load_result(V1)), json.loads((V1 / "result.json").read_bytes()))


def test_a_recording():
    header, batches = read_recording(V1 / "recording.jsonl")
    lines = (V1 / "recording.jsonl").read_bytes().splitlines()
    assert holds(as_json([header, *batches]), [json.loads(line) for line in lines])


def test_raw_samples():
    reader = SampleReader()
    reader.feed((V1 / "samples.csv").read_bytes())
    assert (list(reader.requests().latency_ms), list(reader.requests().failed)) == ([21.507, 5], [False, True])


def test_the_sizes_that_a_controller_remembers():
    assert saved_sizes.load(str(V1), structlog.get_logger()).limits == {"ads": 16 * MB}
