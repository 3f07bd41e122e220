import contextlib
import math

import pytest
from google.protobuf.message import DecodeError
from hypothesis import given
from hypothesis import strategies as st

from rbc_server import senders
from rbc_server.checks import MalformedError, OverLimitError
from rbc_server.registry import Registry
from rbc_server.slow_requests import KEPT_PER_BACKEND, SlowRequests
from rbc_server.snapshot import snapshot
from robinhood._config.names import MAX_BACKENDS
from robinhood._rpc import protocol
from robinhood._rpc import rbc_pb2 as pb
from robinhood._rpc.encoding import encode_batches
from robinhood._wire.reports import QuerySpan, Timeline, Traffic, WorkerReport
from tests.support.rbc import batch, blocked_by, packed, sender, worker_report

TOO_MANY_NAMES = [f"b{n}" for n in range(MAX_BACKENDS + 1)]
BAD_BATCHES = [
    ({"sender": sender(app="")}, "app: a name is"),
    ({"sender": sender("x" * 129)}, "server_id: a name is"),
    ({"sender": sender(interval_s=math.nan)}, "interval_s"),
    ({"sender": sender(band_low=99.9)}, "band"),
    ({"sender": sender(slo_ms=math.inf)}, "slo_ms"),
    ({"backends": ["ads", "line\nbreak"]}, "backend: a name is"),
    ({"backends": TOO_MANY_NAMES}, "1,025 backends is over the limit"),
    ({"backends": []}, "blames backend 1, but the batch names only 0"),
    ({"reports": bytes(9)}, "not a whole number"),
    ({"reports": bytes(8 * (protocol.MAX_BATCH_REPORTS + 1))}, "reports is over the limit"),
    ({"sample_shift": 64}, "sample_shift"),
    ({"traffic": [pb.Traffic(backend="ads", loads=bytes(7))]}, "pairs of 32-bit words"),
    ({"traffic": [pb.Traffic(backend="ads", hits=2**64 - 1)]}, "figures of at most"),
    ({"traffic": [pb.Traffic(backend="ads")] * 2}, "each backend once"),
    ({"timelines": [pb.Timeline()] * 33}, "timelines is over the limit"),
    ({"timelines": [pb.Timeline(reason="x" * 2**19)]}, "a timeline is over the limit"),
    ({"routing": [bytes(protocol.MAX_BATCH_ROUTING_BYTES + 1)]}, "routing: over the limit"),
]


@pytest.fixture
def registry():
    return Registry(max_apps=2, max_rate=200_000)


@pytest.mark.parametrize(("fields", "cause"), BAD_BATCHES, ids=[cause for _, cause in BAD_BATCHES])
def test_a_bad_batch_is_refused_by_cause_and_none_of_it_is_kept(registry, fields, cause):
    good = {"sender": sender(), "backends": ["ads"], "reports": packed([(5, "ads")], ["ads"])}
    with pytest.raises((MalformedError, OverLimitError), match=cause):
        registry.report(pb.Batch(**good | fields), 0)
    assert registry.apps == {}


def test_a_bad_status_is_refused(registry):
    partitions = [pb.Partition(name="all", backends=TOO_MANY_NAMES)]
    with pytest.raises(OverLimitError, match="backends is over the limit"):
        registry.publish(pb.Status(sender=sender(), policy="static", partitions=partitions), 0)


def test_applications_past_the_limit_are_refused_and_the_rest_carry_on(registry):
    for app in ("shop", "blog"):
        registry.report(batch([(1, None)], app=app), 0)
    with pytest.raises(OverLimitError, match="--max-apps"):
        registry.report(batch([(1, None)], app="wiki"), 0)
    assert registry.counts(pb.CountsRequest(sender=sender()), 1).requests == 1


def test_controllers_past_the_limit_are_refused(registry, monkeypatch):
    monkeypatch.setattr(senders, "MAX_SENDERS", 1)
    registry.report(batch([], "web-1"), 0)
    with pytest.raises(OverLimitError, match="controllers"):
        registry.report(batch([], "web-2"), 0)


def test_one_sender_cannot_use_up_the_names_of_backends(registry):
    registry.report(pb.Batch(sender=sender("faulty"), backends=TOO_MANY_NAMES[:-1]), 0)
    with pytest.raises(OverLimitError, match="too many backends"):
        registry.report(pb.Batch(sender=sender("faulty"), backends=["one more"]), 0)
    registry.report(batch(blocked_by("ads")), 0)
    assert registry.counts(pb.CountsRequest(sender=sender()), 1).blocking == {"ads": 10}


def test_the_client_keeps_whatever_workers_send_within_the_limits(registry):
    queries = tuple(QuerySpan("ads", n, n, key_hashes=(2**64 - 1,) * 50) for n in range(1000))
    timeline = Timeline("slow", "/\udc80" + "x" * 9000, 0, 5000, "ads", queries)
    crowd = WorkerReport(TOO_MANY_NAMES[:-1], timelines=[timeline] * 40, routing=bytes(2**20))
    for message in encode_batches(sender(), [crowd, crowd, crowd, worker_report([(1, "ads")])], 0):
        registry.report(message, 0)
    _, kept = registry.apps["shop"].slow_requests.timelines("ads")[0]
    assert [query.duration_us for query in kept.queries] == list(range(1000 - protocol.MAX_TIMELINE_QUERIES, 1000))


def test_a_busy_backend_crowds_out_no_other_backends_slow_requests():
    kept = SlowRequests()
    kept.add("web-1", [pb.Timeline(reason="slow", blamed="rare")])
    kept.add("web-1", [pb.Timeline(reason=reason, blamed="busy") for reason in ["slow"] * 99 + ["before"] * 99])
    assert kept.kept() == {"rare": 1, "busy": KEPT_PER_BACKEND}


@given(st.lists(st.tuples(st.integers(0, 10**6), st.integers(0, 255)), min_size=1, max_size=4))
def test_a_damaged_batch_is_refused_or_harmless(damage):
    timeline = Timeline("slow", "/", 1, 2, "ads", (QuerySpan("ads", 0, 1),))
    report = worker_report([(1, "ads")], traffic={"ads": Traffic(1, 2, loads={3: 4})}, timelines=[timeline])
    encoded = bytearray(encode_batches(sender(app="faulty"), [report], 0)[0].SerializeToString())
    for position, byte in damage:
        encoded[position % len(encoded)] = byte
    registry = Registry(max_apps=2, max_rate=200_000)
    registry.report(batch(blocked_by("ads")), 0)
    with contextlib.suppress(DecodeError, MalformedError, OverLimitError):
        registry.report(pb.Batch.FromString(bytes(encoded)), 0)
    registry.review(1)
    requests = {name: snapshot(app, 1).summary.requests for name, app in registry.apps.items()}
    assert requests["shop"] == 1000
