"""Send requests at their scheduled times, whether or not earlier ones have been answered. Runs under gevent.

A generator that waits for answers slows down with the server, and so leaves out the very requests that would have been
slow. Here every request has a greenlet and a connection to itself, and its latency counts from its scheduled start.
"""

import time
from collections.abc import Callable, Iterable
from functools import cache
from typing import NamedTuple
from urllib.parse import quote, urlsplit

import gevent
import gevent.pool
import gevent.ssl
from geventhttpclient.client import HTTPClient

from loadgen.samples import NO_ANSWER
from loadgen.stream import Request
from loadgen.trace import format_request
from robinhood._errors import ConfigError

# Past this many unanswered requests, new ones wait. That shows as lag, and makes the run invalid.
MAX_IN_FLIGHT = 4000

# Loading the certificates takes long enough to delay other requests.
_tls_context = cache(gevent.ssl.create_default_context)


class Outcome(NamedTuple):
    arrival_s: float
    latency_ms: float
    lag_ms: float
    target: int
    status: int
    answer_bytes: int
    error: Exception | None


def parse_hosts(text: str) -> list[str]:
    hosts = [host.strip().rstrip("/") for host in text.split(",")]
    for host in hosts:
        try:
            parts = urlsplit(host)
            valid = parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
        except ValueError:
            valid = False
        if not valid:
            raise ConfigError(f"--host: expected URLs such as http://127.0.0.1:8000, between commas; got {host!r}")
    return hosts


class Sender:
    """Requests go to `path` as POSTs in the trace format, or as GETs if it has `{key}` or `{backend}` in it."""

    def __init__(self, hosts: list[str], path: str, timeout_s: float, record: Callable[[Outcome], None]) -> None:
        self._hosts, self._timeout_s, self._record = hosts, timeout_s, record
        self._paths = [f"{urlsplit(host).path}/{path.lstrip('/')}" for host in hosts]
        self.method = "GET" if "{key}" in path or "{backend}" in path else "POST"
        self._idle: list[list[HTTPClient]] = [[] for _ in hosts]
        self._in_flight = gevent.pool.Pool(MAX_IN_FLIGHT)

    def send_all(self, requests: Iterable[tuple[int, Request]], start_unix_s: float) -> None:
        """Send numbered requests, and wait for the last answer."""
        start_s = time.monotonic() + start_unix_s - time.time()
        try:
            for number, request in requests:
                due_s = start_s + request.arrival_s
                gevent.sleep(max(0, due_s - time.monotonic()))
                self._in_flight.spawn(self._send, number, request, due_s)
            self._in_flight.join()
        finally:
            self._in_flight.kill()
            for client in (client for clients in self._idle for client in clients):
                client.close()

    def _send(self, number: int, request: Request, due_s: float) -> None:
        lag_ms = (time.monotonic() - due_s) * 1000
        # With as many hosts as app servers, each gets the requests that it gets in the simulator.
        target = request.app_server % len(self._hosts)
        client = self._idle[target].pop() if self._idle[target] else self._connect(self._hosts[target])
        error: Exception | None
        try:
            with gevent.Timeout(self._timeout_s, TimeoutError(f"no answer within {self._timeout_s:g} s")):
                status, answer_bytes = self._exchange(client, self._paths[target], number, request)
        except Exception as failure:  # Whatever a server does to a request is a result, not a fault of ours.
            client.close()
            status, answer_bytes, error = NO_ANSWER, 0, failure
        else:
            self._idle[target].append(client)
            error = OSError(f"HTTP {status}") if status >= 400 else None
        latency_ms = (time.monotonic() - due_s) * 1000
        self._record(Outcome(request.arrival_s, latency_ms, lag_ms, target, status, answer_bytes, error))

    def _connect(self, host: str) -> HTTPClient:
        timeout_s = self._timeout_s
        return HTTPClient.from_url(
            host, connection_timeout=timeout_s, network_timeout=timeout_s, ssl_context_factory=_tls_context
        )

    def _exchange(self, client: HTTPClient, path: str, number: int, request: Request) -> tuple[int, int]:
        if self.method == "GET":
            firsts = ((name, batch.keys[0]) for stage in request.stages for name, batch in stage.items())
            backend, key = (quote(text, safe="") for text in next(firsts, ("", "")))
            response = client.get(path.replace("{backend}", backend).replace("{key}", key))
        else:
            response = client.post(path, format_request(number, request.stages), {"Content-Type": "application/json"})
        return response.status_code, len(response.read())
