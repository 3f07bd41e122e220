import signal
import socket
import struct
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from robinhood._config import layout
from robinhood._wire import frames
from robinhood._wire.reports import Traffic, WorkerReport, latency_bucket
from tests.support.controller import ControllerProcess, Worker
from tests.support.rbc import RbcServer, blocked_by, worker_report
from tests.support.waiting import eventually

SETTINGS = 'memory = "24MB"\ninterval = "100ms"\n[backends.a]\n[backends.b]\n'


@given(st.lists(st.binary(max_size=40), max_size=5), st.integers(1, 30))
def test_frames_survive_being_cut_anywhere(payloads, piece):
    sent = [frames.Reports([WorkerReport(routing=payload)]) for payload in payloads]
    stream, reader = b"".join(map(frames.frame, sent)), frames.FrameReader(frames.TO_CONTROLLER)
    assert [m for at in range(0, len(stream), piece) for m in reader.feed(stream[at : at + piece])] == sent


def test_a_worker_loads_nothing_heavy():
    script = "import sys, robinhood._control.connect; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert not {"grpc", "structlog", "prometheus_client", "redis", "numpy", "rich"} & set(loaded)


def test_every_request_is_delivered_or_counted_as_dropped(short_dir):
    def report(times, requests=1000):
        sent.append(times * requests)
        worker.queued += [worker_report(blocked_by("a", requests)) for _ in range(times)]
        eventually(lambda: not worker.queued, timeout_s=60)

    controller, sent = ControllerProcess(short_dir, SETTINGS), []
    with Worker(controller.config) as worker:
        report(3)
        with controller:
            eventually(lambda: not worker.queued and report(1) is None and worker.advice.rbc_shares == {"a": 1})
            assert 100 < worker.advice.slow_ms < 102
            before = eventually(
                lambda: (now := controller.status()).requests + now.dropped_reports == sum(sent) and now
            )
            assert before.dropped_reports >= 3000

            controller.process.send_signal(signal.SIGSTOP)
            report(6, requests=50_000)
            controller.process.send_signal(signal.SIGCONT)
            eventually(lambda: controller.status().requests >= before.requests + 50_000)
            worker.queued.append(worker_report(blocked_by("a", 7)))
            worker.link.close()

            def new(status):
                return status.requests + status.dropped_reports - before.requests - before.dropped_reports

            eventually(lambda: new(controller.status()) == 300_007)
            assert controller.status().dropped_reports > before.dropped_reports


def test_stale_serving_ends_when_the_controller_goes(short_dir):
    def report(load_ms):
        traffic = {"a": Traffic(misses=50, loads={latency_bucket(1000 * load_ms): 50})}
        worker.queued.append(worker_report(blocked_by("a"), traffic=traffic))
        eventually(lambda: not worker.queued)

    settings = f'{SETTINGS}[defaults]\nstale_if_slow = "5m"\n'
    with ControllerProcess(short_dir, settings) as controller, Worker(controller.config) as worker:
        eventually(lambda: report(10) or controller.status().backends["a"].misses > 1000)
        eventually(lambda: report(100) or list(worker.advice.reload_shares) == ["a"])
        controller.stop(signal.SIGKILL)
        eventually(lambda: not worker.advice.reload_shares)
        assert controller.events("stale_if_slow")[0]["on"]


def test_unreadable_messages_are_refused_with_a_reason_and_harm_nobody_else(short_dir):
    garbage = {
        struct.pack("<HI", 2, 0): "protocol version 2 is not 1",
        struct.pack("<HI", 1, 2**31): "over the limit",
        struct.pack("<HI", 1, 3) + b"abc": "malformed",
    }
    with ControllerProcess(short_dir, SETTINGS) as controller, Worker(controller.config, blocking="b") as worker:
        for data, reason in garbage.items():
            with socket.socket(socket.AF_UNIX) as peer:
                peer.settimeout(30)
                peer.connect(layout.controller_socket(controller.config))
                peer.sendall(data)
                (answer,) = frames.FrameReader(frames.FROM_CONTROLLER).feed(peer.recv(1000))
            assert reason in answer.reason
        eventually(lambda: worker.advice.rbc_shares == {"b": 1})
        assert controller.status().backends["b"].rbc_share == 1


def test_a_controller_counts_for_itself_while_the_rbc_server_is_away(short_dir):
    def steers_by(source, backend):
        status = here.status()
        return status.counts_from == source and status.backends[backend].rbc_share > 0.3

    with RbcServer() as server:
        settings = f'rbc_server = "{server.address}"\n{SETTINGS}'
        with (
            ControllerProcess(short_dir / "here", settings) as here,
            ControllerProcess(short_dir / "there", settings) as there,
            Worker(here.config, blocking="a"),
            Worker(there.config, blocking="b"),
        ):
            eventually(lambda: steers_by("rbc-server", "b"), timeout_s=60)
            server.kill()
            eventually(lambda: steers_by("local", "a"), timeout_s=60)
            server.start()
            eventually(lambda: steers_by("rbc-server", "b"), timeout_s=60)


@pytest.mark.parametrize("store", ["memcached", "memory"])
def test_a_collector_that_raises_does_not_end_the_link(short_dir, store, caplog):
    class Faulty(Worker):
        calls = 0

        def _collect(self):
            self.calls += 1
            raise RuntimeError("broken")

    with Faulty(ControllerProcess(short_dir, f'store = "{store}"\n{SETTINGS}').config) as worker:
        eventually(lambda: worker.calls > 3)
    assert caplog.text.count("broken") == 1
