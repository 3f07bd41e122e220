"""A real RBC server, and the messages that tests send it."""

import socket
from array import array
from contextlib import closing, suppress

import httpx
from prometheus_client.parser import text_string_to_metric_families

from robinhood._config import build_config
from robinhood._rpc import rbc_pb2 as pb
from robinhood._rpc.client import RbcClient
from robinhood._wire.reports import WorkerReport, pack_report
from robinhood.routing._messages import Measurement, ReplicaTally, Report, encode
from tests.support.command import ROBINHOOD
from tests.support.servers import Server, accepts, free_port
from tests.support.waiting import eventually

COMMAND = [ROBINHOOD, "rbc-server"]


class RbcServer(Server):
    def __init__(self, *options, **popen):
        port, http_port = free_port(), free_port()
        super().__init__(
            [*COMMAND, "--listen", f"127.0.0.1:{port}", "--http", f"127.0.0.1:{http_port}", *options], port, **popen
        )
        self.url = f"http://127.0.0.1:{http_port}"
        self._http_address = "127.0.0.1", http_port

    def start(self):
        """The gRPC port is open for a moment before gRPC has it. The page answers only after that."""
        super().start()
        eventually(lambda: accepts(self._http_address[1]))
        with socket.create_connection(self._http_address, 60) as connection, suppress(ConnectionError):
            connection.sendall(b"GET /healthz HTTP/1.0\r\n\r\n")
            connection.recv(1)

    def get(self, path, **options):
        return httpx.get(self.url + path, trust_env=False, timeout=30, **options)

    def metric(self, name, **labels):
        families = text_string_to_metric_families(self.get("/metrics").text)
        samples = (sample for family in families for sample in family.samples)
        return next((s.value for s in samples if s.name == name and labels.items() <= s.labels.items()), None)


def rbc_client(*servers, server_id="web-1", **settings):
    table = {"memory": "64MB", "interval": "60s", "rbc_server": [server.address for server in servers]} | settings
    return closing(RbcClient(build_config(table, "test"), server_id))


def packed(requests, backends):
    """Reports for (latency_ms, backend or None) pairs."""
    ids = {None: 0} | {backend: number for number, backend in enumerate(backends, 1)}
    return array("Q", (pack_report(round(ms * 1000), ids[backend]) for ms, backend in requests)).tobytes()


def worker_report(requests, **fields):
    backends = sorted({backend for _, backend in requests} - {None})
    return WorkerReport(backends, packed(requests, backends), **fields)


def blocked_by(backend, requests=1000, slow_ms=100):
    """Requests of which the slowest 5% wait for `backend`, and the rest for nobody."""
    return [(slow_ms + n / requests, backend) if n % 20 == 0 else (1 + n / requests, None) for n in range(requests)]


def sender(server_id="web-1", **fields):
    defaults = {"app": "shop", "interval_s": 5, "band_low": 98.5, "band_high": 99.5}
    return pb.Sender(server_id=server_id, **defaults | fields)


def batch(requests, server_id="web-1", **terms):
    report = worker_report(requests)
    return pb.Batch(sender=sender(server_id, **terms), backends=report.backends, reports=report.reports)


def route_report(component):
    tallies = [ReplicaTally("near", "east", sent=50, finished=50, total_s=0.25), ReplicaTally("far", "west")]
    return WorkerReport(routing=encode(Report(1, 0.2, [Measurement("", "east", component, 0.2, tallies, calls=50)])))
