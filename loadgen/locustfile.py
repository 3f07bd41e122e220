"""A scenario's requests as open-loop load: `locust -f locustfile.py --scenario FILE --host URL`.

A Locust user here is not a visitor but a whole stream of arrivals, one for each process. Every process draws the same
seeded requests and sends its share of them, so the load is the same however many workers there are. Each user says
when it is ready; the master then tells them all when to begin, and collects their samples.
"""

# Locust's event hooks have no annotations.
# mypy: allow-untyped-calls, allow-untyped-decorators

import gc
import itertools
import logging
import sys
import time
from argparse import Namespace
from collections.abc import Iterator
from typing import Any, TextIO

import gevent
from gevent.event import AsyncResult
from locust import LoadTestShape, User, events, task
from locust.argument_parser import LocustArgumentParser
from locust.env import Environment
from locust.runners import MasterRunner, WorkerRunner

from loadgen import samples
from loadgen.open_loop import Outcome, Sender, parse_hosts
from loadgen.replay import Replay
from loadgen.scaling import changed
from loadgen.scenario import load_scenario
from loadgen.stream import Request, Workload
from loadgen.workload import Generated
from robinhood._errors import ConfigError, RobinHoodError

# Time for the word to begin to reach every process.
_LEAD_S = 0.3
_REPORT_EVERY_S = 0.25
# How long past the last request's timeout the master waits for a worker that has gone silent.
_GRACE_S = 10.0


class _Conductor:
    """The master's side of a test. Without workers, the one process is both master and worker."""

    def __init__(self) -> None:
        self.streams = 0
        self.over = False
        self.deadline_s = float("inf")
        self._ready: list[str] = []
        self._finished = 0
        self._file: TextIO | None = None

    def reset(self, streams: int) -> None:
        self.streams, self.over, self.deadline_s, self._ready, self._finished = streams, False, float("inf"), [], 0

    def open(self, path: str) -> None:
        try:
            self._file = sys.stdout if path == "-" else open(path, "x", encoding="ascii")  # noqa: SIM115
        except OSError as error:
            raise ConfigError(f"--samples: {path}: {error.strerror}") from None

    def on_ready(self, environment: Environment, msg: Any, **_: Any) -> None:
        self._ready.append(msg.node_id)
        if len(self._ready) != self.streams:
            return
        start_unix_s = round(time.time() + _LEAD_S, 3)
        self.deadline_s = time.monotonic() + msg.data["longest_s"] + _GRACE_S
        self._write(samples.format_header(start_unix_s))
        assert environment.runner
        for share, node in enumerate(self._ready):
            environment.runner.send_message("begin", (share, self.streams, start_unix_s), node)

    def on_samples(self, msg: Any, **_: Any) -> None:
        self._write(msg.data)

    def on_finished(self, **_: Any) -> None:
        self._finished += 1
        if self._finished == self.streams:
            self._write(samples.END_LINE)
            self.over = True

    def on_failed(self, environment: Environment, msg: Any, **_: Any) -> None:
        logging.error("%s", msg.data)
        environment.process_exit_code = 2
        self.over = True

    def _write(self, text: str) -> None:
        if self._file:
            self._file.write(text)
            self._file.flush()


_conductor = _Conductor()


class ScenarioShape(LoadTestShape):
    """One user in each process, until the scenario has been played and answered. The rate is the scenario's."""

    def reset_time(self) -> None:
        """Locust calls this before each test."""
        super().reset_time()
        _conductor.reset(self.runner.worker_count if isinstance(self.runner, MasterRunner) else 1)

    def tick(self) -> tuple[int, float] | None:
        if _conductor.over or time.monotonic() > _conductor.deadline_s:
            return None
        return _conductor.streams, max(_conductor.streams, 1)


class Arrivals(User):
    host = "http://127.0.0.1:8000"
    begin: "AsyncResult[tuple[int, int, float]]"

    @task
    def play(self) -> None:
        self._rows: list[str] = []
        reporter = gevent.spawn(self._keep_reporting)
        try:
            self._send(self.environment.parsed_options)
        except RobinHoodError as error:
            self._tell("failed", str(error))
        else:
            self._report()
            self._tell("finished", None)
        finally:
            reporter.kill()
        # Locust would run a task that returns again.
        gevent.event.Event().wait()

    def _send(self, options: Namespace) -> None:
        hosts = parse_hosts(self.host or "")
        workload = _workload(options, len(hosts))
        timeout_s = workload.scenario.live.timeout_s
        requests = _primed(workload.requests(options.seed))
        self._sender = Sender(hosts, options.path, timeout_s, self._record)
        # A full collection over everything that was imported would delay requests.
        gc.freeze()
        Arrivals.begin = AsyncResult()
        self._tell("ready", {"longest_s": workload.scenario.duration_s + timeout_s})
        share, shares, start_unix_s = Arrivals.begin.get()
        self._sender.send_all(itertools.islice(enumerate(requests), share, None, shares), start_unix_s)

    def _record(self, outcome: Outcome) -> None:
        self._rows.append(samples.format_row(*outcome[:5]))
        self.environment.events.request.fire(
            request_type=self._sender.method,
            name=self.environment.parsed_options.path,
            response_time=outcome.latency_ms,
            response_length=outcome.answer_bytes,
            exception=outcome.error,
            context={},
        )

    def _keep_reporting(self) -> None:
        while True:
            gevent.sleep(_REPORT_EVERY_S)
            self._report()

    def _report(self) -> None:
        rows, self._rows = self._rows, []
        self._tell("samples", "".join(rows))

    def _tell(self, kind: str, data: object) -> None:
        self.environment.runner.send_message(kind, data)


def _workload(options: Namespace, hosts: int) -> Workload:
    if options.seed < 0:
        raise ConfigError("--seed: must not be negative")
    scenario = changed(load_scenario(options.scenario), app_servers=hosts)
    return Replay(scenario, options.trace) if options.trace else Generated(scenario)


def _primed(requests: Iterator[Request]) -> Iterator[Request]:
    """Draw the first request now: it takes far longer than the others."""
    return itertools.chain(list(itertools.islice(requests, 1)), requests)


@events.init_command_line_parser.add_listener
def _add_options(parser: LocustArgumentParser) -> None:
    files = {"default": "", "metavar": "FILE", "include_in_web_ui": False}
    parser.add_argument("--scenario", help="The scenario that gives the rate, the duration and the requests.", **files)
    parser.add_argument("--trace", help="Replay this file's requests, at the scenario's rate.", **files)
    parser.add_argument("--samples", help="Write each request's latency to this new CSV file; - for stdout.", **files)
    parser.add_argument("--seed", type=int, default=1, help="The same seed gives the same requests.")
    parser.add_argument("--path", default="/request", help="POST here; or GET, if it holds {key} or {backend}.")
    parser.set_defaults(web_host="127.0.0.1", master_bind_host="127.0.0.1")


@events.init.add_listener
def _connect(environment: Environment, **_: Any) -> None:
    runner, options = environment.runner, environment.parsed_options
    assert runner
    assert options
    runner.register_message("begin", lambda msg, **_: Arrivals.begin.set(msg.data))
    if isinstance(runner, WorkerRunner):
        return
    try:
        if not options.scenario:
            raise ConfigError("give --scenario FILE")
        load_scenario(options.scenario)
        if options.samples:
            _conductor.open(options.samples)
    except RobinHoodError as error:
        sys.exit(f"error: {error}")
    # Whoever reaches the web page must not be able to name files, and it accepts even options that it does not show.
    files = {"scenario": options.scenario, "trace": options.trace}
    environment.events.test_start.add_listener(lambda **_: vars(options).update(files))
    runner.register_message("ready", _conductor.on_ready)
    runner.register_message("samples", _conductor.on_samples)
    runner.register_message("finished", _conductor.on_finished)
    runner.register_message("failed", _conductor.on_failed)
