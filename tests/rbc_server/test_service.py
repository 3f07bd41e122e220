"""The real server, through the real client."""

import signal
import subprocess

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from robinhood._rpc import protocol
from robinhood._rpc import rbc_pb2 as pb
from robinhood._wire.reports import Traffic, WorkerReport
from tests.support.rbc import COMMAND, RbcServer, batch, blocked_by, rbc_client, worker_report
from tests.support.waiting import eventually


def counts_of(client, requests):
    return eventually(lambda: (counts := client.counts()) and counts.requests == requests and counts)


def test_every_controller_reads_the_whole_fleets_counts(server, app):
    with rbc_client(server, app=app) as one, rbc_client(server, app=app, server_id="web-2") as two:
        one.send([worker_report(blocked_by("ads"), traffic={"ads": Traffic(hits=3, misses=1, loads={80: 1})})])
        two.send([worker_report(blocked_by("catalog"), traffic={"ads": Traffic(hits=5, errors=2, loads={80: 2})})])
        counts = counts_of(one, 2000)
        assert counts == counts_of(two, 2000)
    assert counts.blocking == {"ads": 10, "catalog": 10}
    assert counts.traffic == {"ads": Traffic(hits=8, misses=1, errors=2, loads={80: 3})}
    assert 100 < counts.p99_ms < 101


def test_more_reports_than_fit_in_one_batch_all_arrive(server, app):
    report = worker_report(blocked_by("ads"))
    with rbc_client(server, app=app) as client:
        client.send([WorkerReport(report.backends, report.reports * 150)])
        assert counts_of(client, 150_000).blocking == {"ads": 1500}


def test_a_bad_update_is_refused_and_the_stream_goes_on(server, app):
    good, bad = (pb.Update(batch=batch(blocked_by("ads"), app=app, interval_s=s)) for s in (60, 0))
    bodies = [b"\xff\xff\xff", b"", bad.SerializeToString(), good.SerializeToString()]
    with rbc_client(server, app=app) as client, grpc.insecure_channel(server.address) as channel:
        report = channel.stream_stream(f"/{protocol.SERVICE}/{protocol.REPORT}", None, pb.Receipt.FromString)
        garbage, unknown, malformed, accepted = (receipt.refusal for receipt in report(iter(bodies), timeout=30))
        assert counts_of(client, 1000).blocking == {"ads": 10}
    assert "Error parsing" in garbage
    assert "no such update" in unknown
    assert "interval_s" in malformed
    assert accepted == ""


@pytest.mark.parametrize(
    ("method", "body", "code"),
    [
        (protocol.GET_COUNTS, b"\xff\xff\xff", grpc.StatusCode.INVALID_ARGUMENT),
        (protocol.WATCH_ROUTES, b"", grpc.StatusCode.INVALID_ARGUMENT),
        (protocol.REPORT, bytes(protocol.MAX_MESSAGE_BYTES + 1), grpc.StatusCode.RESOURCE_EXHAUSTED),
    ],
    ids=["garbage", "no sender", "oversized"],
)
def test_a_bad_call_is_refused_and_harms_nobody(server, app, method, body, code):
    with rbc_client(server, app=app) as client, grpc.insecure_channel(server.address) as channel:
        client.send([worker_report(blocked_by("ads"))])
        with pytest.raises(grpc.RpcError) as refusal:
            channel.unary_unary(f"/{protocol.SERVICE}/{method}")(body, timeout=30)
        assert refusal.value.code() == code
        assert counts_of(client, 1000).blocking == {"ads": 10}


@pytest.mark.parametrize("service", ["", protocol.SERVICE])
def test_the_standard_health_check_answers(server, service):
    with grpc.insecure_channel(server.address) as channel:
        reply = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(service=service), timeout=30)
    assert reply.status == health_pb2.HealthCheckResponse.SERVING


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"])
def test_a_second_server_on_the_same_port_is_refused(server, host):
    command = [*COMMAND, "--listen", f"{host}:{server.port}", "--http", "127.0.0.1:0"]
    second = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert second.returncode == 1
    assert f"cannot listen on {host}:{server.port}: Address already in use" in second.stderr


def test_clients_follow_the_server_to_sampling_and_counts_stay_to_scale(app):
    report = worker_report(blocked_by("ads", 20_000))
    with RbcServer("--max-rate", 1000) as server, rbc_client(server, app=app) as client:
        client.send([report])
        eventually(lambda: server.metric("robinhood_fleet_sample_ratio", app=app) not in (None, 1))
        for _ in range(4):
            client.send([report])
            client.counts()
        counts = eventually(lambda: (counts := client.counts()) and counts.requests > 90_000 and counts)
        assert counts.requests == pytest.approx(100_000, rel=0.1)
        assert counts.shares == {"ads": 1}
        assert server.metric("robinhood_rbc_server_reports_total", app=app) < 90_000

        server.process.send_signal(signal.SIGTERM)
        assert server.process.wait(30) == 0
