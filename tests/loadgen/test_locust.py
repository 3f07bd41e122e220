"""Locust always runs in processes of its own, so that gevent never patches this one."""

import json
import subprocess
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import httpx
import numpy as np
import psutil
import pytest

import loadgen
from loadgen.samples import SampleReader
from loadgen.trace import parse_request
from loadgen.workload import Generated
from tests.support.live import small_scenario, write_scenario
from tests.support.servers import Server, free_port
from tests.support.waiting import eventually

LOCUST = [sys.executable, "-m", "locust", "-f", str(Path(loadgen.__file__).with_name("locustfile.py"))]


class Service(ThreadingHTTPServer):
    """A user's own service. `answer(number)` gives the status for each request, and may take its time."""

    request_queue_size = 1024

    def __init__(self):
        self.received, self.answer = [], lambda number: 200
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"

    def handle_error(self, request, client_address):
        """A client that has given up is expected here."""


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.received.append((time.time(), self.path, body))
        self.send_response(self.server.answer(json.loads(body)["t"] if body else None))
        self.send_header("Content-Length", "0")
        self.end_headers()

    do_GET = do_POST

    def log_message(self, *_):
        pass


@pytest.fixture
def service():
    with Service() as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def run_locust(folder, service, *options, **scenario):
    options = ["--scenario", write_scenario(folder, **scenario), "--host", service.url, *options]
    command = [*LOCUST, "--headless", "--only-summary", "--samples", "-", *map(str, options)]
    finished = subprocess.run(command, cwd=folder, capture_output=True, timeout=150)
    reader = SampleReader()
    reader.feed(finished.stdout)
    return reader, finished


def test_a_stall_of_two_seconds_leaves_the_arrival_rate_alone_and_shows_in_the_percentiles(tmp_path, service):
    scenario = {"rate": 50, "duration": "5s"}
    planned_s = np.array([request.arrival_s for request in Generated(small_scenario(**scenario)).requests(1)])
    first = int(np.searchsorted(planned_s, 1.5))
    during = int(np.searchsorted(planned_s, planned_s[first] + 2)) - first
    resumed, stall = threading.Event(), {}

    def answer(number):
        # The whole server stands still for 2 s. On a loaded machine it goes on until those seconds' requests are in,
        # which a generator that waited for answers would never bring about.
        if number == first:
            stall["start"] = time.time()
            time.sleep(2)
            eventually(lambda: len(service.received) >= first + during, timeout_s=25)
            stall["waiting"] = len(service.received) - first
            resumed.set()
        elif number > first:
            resumed.wait(28)
        return 200

    service.answer = answer
    reader, _ = run_locust(tmp_path, service, **scenario)

    requests = reader.requests()
    assert stall["waiting"] >= during > 80
    assert np.sort(requests.arrival_s) == pytest.approx(planned_s, abs=1e-4)
    assert not requests.failed.any()
    # Every request that was due in the stall waited out the rest of it.
    stall_end_s = stall["start"] + 2 - reader.start_unix_s
    caught = requests.arrival_s >= planned_s[first] - 1e-4
    assert ((requests.arrival_s + requests.latency_ms / 1000)[caught] > stall_end_s - 0.01).all()
    assert np.percentile(requests.latency_ms, 99) > 1800
    assert np.percentile(requests.latency_ms, 90) > 1200


def test_workers_send_each_request_once_between_them(tmp_path, service):
    port = str(free_port())
    worker = [*LOCUST, "--worker", "--master-host", "127.0.0.1", "--master-port", port]
    workers = [subprocess.Popen(worker, cwd=tmp_path, stderr=subprocess.DEVNULL) for _ in range(2)]
    try:
        options = "--master", "--master-bind-port", port, "--expect-workers", 2, "--seed", 7
        reader, finished = run_locust(tmp_path, service, *options, duration="1s")
    finally:
        for process in workers:
            process.kill()
            process.wait()

    planned = [request.stages for request in Generated(small_scenario(duration="1s")).requests(7)]
    bodies = sorted((body for _, _, body in service.received), key=lambda body: json.loads(body)["t"])
    assert [parse_request(body) for body in bodies] == planned
    assert (finished.returncode, reader.ended, len(reader.requests().status)) == (0, True, len(planned))


def test_a_trace_can_be_aimed_at_a_users_own_urls(tmp_path, service):
    trace = tmp_path / "trace.jsonl"
    trace.write_text(json.dumps({"t": 0, "d": [{"shop": {"U": ["a/b é\r\n"], "S": [1], "C": [1]}}]}))
    run_locust(tmp_path, service, "--trace", trace, "--path", "/{backend}/item?id={key}", duration="0.6s")
    assert {(path, body) for _, path, body in service.received} == {("/shop/item?id=a%2Fb%20%C3%A9%0D%0A", b"")}


def test_errors_and_timeouts_are_samples_too(tmp_path, service):
    never = threading.Event()
    service.answer = lambda number: {0: 503}.get(number) or (number == 1 and never.wait(60)) or 200
    reader, finished = run_locust(tmp_path, service, duration="0.6s", live={"timeout": "2s"})
    never.set()

    requests = reader.requests()
    order = np.argsort(requests.arrival_s)
    assert requests.status[order][:2].tolist() == [503, 0]
    assert requests.failed[order][:2].all()
    assert requests.latency_ms[order][1] >= 1990
    assert finished.returncode == 1


def test_the_web_page_starts_a_test_listens_on_loopback_and_names_no_files(tmp_path, service):
    port, scenario = free_port(), write_scenario(tmp_path, duration="1s")
    planned = len(list(Generated(small_scenario(duration="1s")).requests(1)))
    with (
        Server([*LOCUST, "--scenario", scenario, "--web-port", port], port, cwd=tmp_path) as locust,
        httpx.Client(base_url=f"http://{locust.address}", trust_env=False, timeout=60) as page,
    ):
        listening = [c.laddr.ip for c in psutil.Process(locust.process.pid).net_connections() if c.status == "LISTEN"]
        assert listening == ["127.0.0.1"]
        # The second test shows that the page's "New test" works.
        for tests in (1, 2):
            assert page.post("/swarm", data={"host": service.url, "scenario": "other.toml"}).json()["success"]
            eventually(lambda tests=tests: len(service.received) == tests * planned, timeout_s=60)
            eventually(lambda: page.get("/stats/requests").json()["state"] == "stopped", timeout_s=60)
        assert page.get("/stats/requests").json()["stats"][-1]["num_requests"] == planned


def test_a_bad_trace_is_named_and_nothing_is_sent(tmp_path, service):
    (tmp_path / "bad.jsonl").write_text("{}\n")
    _, finished = run_locust(tmp_path, service, "--trace", "bad.jsonl")
    assert b"bad.jsonl, line 1" in finished.stderr
    assert (finished.returncode, service.received) == (2, [])
