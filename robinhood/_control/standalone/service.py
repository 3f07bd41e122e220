"""`robinhood controller`: the process around the decision loop."""

import os
import signal
import socket
import threading
import time
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import structlog

from robinhood._config import Config, layout
from robinhood._control import runtime_dir
from robinhood._control.budget import check_budget
from robinhood._control.controller import STUCK_S, Controller, Uplink, folder_id
from robinhood._control.elected.term import Term
from robinhood._control.metrics import MetricsServer, StatusMetrics
from robinhood._control.standalone.servers.supervisor import Supervisor
from robinhood._control.worker_server import WorkerServer
from robinhood._errors import ConfigError, ServiceError
from robinhood._stores.shm.store import SharedStore

# Servers are measured before every round, and at least this often, to notice one that is frozen or over its limit.
_MEASURE_PERIOD_S = 5.0
_WATCH_PERIOD_S = 1.0
# About the time that memcached takes to move a page.
STEP_PAUSE_S = 0.01
_STARTUP_S = 30.0


def run(config: Config) -> None:
    """Run until SIGINT, SIGTERM or SIGHUP, and then stop the servers that are ours."""
    if config.store == "memory":
        raise ConfigError('store = "memory" needs no controller process: its controller is a thread of the application')
    has_pool = config.store == "shm" and bool(config.budget_bytes)
    if not has_pool and not config.backends and not config.routing.components:
        raise ConfigError("backends: name each one in a table such as [backends.catalog], so that it gets a partition")
    with ExitStack() as stack:
        (_PoolService if has_pool else _ServerService)(config, stack).run()


class _Service:
    """What the process needs whatever the store: its folder's lock, signals and the RBC server."""

    def __init__(self, config: Config, stack: ExitStack) -> None:
        self._config, self._stack = config, stack
        self._log = structlog.get_logger().bind(app=config.app)
        self._controller: Controller | None = None
        self._stopping = False
        self._beat_s = time.monotonic()
        self._signals = self._catch_signals()

    def _announce(self, controller: Controller) -> None:
        self._controller = controller
        self._log.info(
            "controller_ready",
            socket=layout.controller_socket(self._config),
            policy=self._config.policy,
            mode=self._config.mode,
            limit_bytes={name: partition.limit_bytes for name, partition in controller.status().partitions.items()},
        )

    def _claim_runtime_dir(self) -> None:
        path = Path(layout.runtime_dir(self._config), "controller.pid")
        lock = runtime_dir.try_lock(path)
        if lock is None:
            raise ServiceError(
                f"a controller (process {runtime_dir.holder_pid(path)}) is already running for {path.parent}. "
                "Stop it first, or give this one its own `runtime_dir`"
            )
        self._stack.enter_context(lock)
        lock.truncate()
        lock.write(b"%d\n" % os.getpid())

    def _open_uplink(self) -> Uplink | None:
        if not self._config.rbc_servers:
            return None
        from robinhood._rpc.client import RbcClient

        client = RbcClient(self._config, folder_id(self._config))
        self._stack.callback(client.close)
        return client

    def _catch_signals(self) -> socket.socket:
        """A socket that becomes readable on a signal, so that a pause ends at once."""
        reader, writer = map(self._stack.enter_context, socket.socketpair())
        writer.setblocking(False)
        self._stack.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(writer.fileno()))
        under_nohup = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
        for number in (signal.SIGINT, signal.SIGTERM, *([] if under_nohup else [signal.SIGHUP])):
            signal.signal(number, self._stop)
        return reader

    def _stop(self, *_: object) -> None:
        self._stopping = True

    def _pause(self, seconds: float) -> None:
        if seconds > 0:
            self._signals.settimeout(seconds)
            with suppress(TimeoutError):
                self._signals.recv(1)


class _PoolService(_Service):
    """Takes the role from whichever worker has it, and takes it back if it is lost."""

    def run(self) -> None:
        check_budget(self._config, layout.partitions(self._config))
        store = SharedStore(self._config)
        store.open()
        self._claim_runtime_dir()
        uplink = self._open_uplink()
        while not self._stopping:
            with closing(Term(self._config, store, uplink, self._log)) as term:
                self._announce(term.controller)
                term.serve(lambda: not self._stopping)
            self._pause(0 if self._stopping else _WATCH_PERIOD_S)
            store.maintain()
        self._log.info("controller_stopping")


class _ServerService(_Service):
    """The main thread talks to the cache servers and runs the rounds.

    Another serves the workers, so that a frozen server delays neither their reports nor their route plans.
    """

    def run(self) -> None:
        self._started_s = time.time()
        self._supervisor = Supervisor(self._config, self._log)
        runtime_dir.prepare(self._config)
        # What can be refused comes before the cache is touched, so that a bad restart leaves a warm one alone.
        self._claim_runtime_dir()
        uplink = self._open_uplink()
        if self._config.controller.listen is not None:
            http = MetricsServer(self._config.controller.listen, self._metrics, self._is_alive)
            self._stack.callback(http.close)
            self._log.info("metrics_listening", port=http.server_address[1])
        self._stack.callback(self._supervisor.close)
        self._start_partitions()
        controller = Controller(self._config, self._supervisor, uplink, self._log)
        self._serve_workers(controller)
        self._announce(controller)
        self._steer(controller)
        self._log.info("controller_stopping")

    def _metrics(self) -> StatusMetrics | None:
        if self._controller is None:
            return None
        return StatusMetrics(self._controller.status(), bool(self._config.rbc_servers), self._started_s)

    def _is_alive(self) -> bool:
        return time.monotonic() - self._beat_s < STUCK_S

    def _start_partitions(self) -> None:
        self._supervisor.open()
        deadline = time.monotonic() + _STARTUP_S
        while self._supervisor.settle() and not self._stopping and time.monotonic() < deadline:
            self._supervisor.raise_if_broken()
            self._pause(STEP_PAUSE_S)
        if not self._stopping:
            self._supervisor.raise_if_broken()

    def _steer(self, controller: Controller) -> None:
        interval_s = self._config.interval_s
        round_due_s = time.monotonic() + interval_s
        measured_s = progress_s = time.monotonic()
        while not self._stopping:
            self._beat_s = now_s = time.monotonic()
            if now_s >= min(round_due_s, measured_s + _MEASURE_PERIOD_S):
                self._supervisor.measure()
                measured_s = now_s
            if now_s >= round_due_s:
                if sharing := controller.run_round().sharing:
                    self._supervisor.share_server(*sharing)
                # Rounds that were missed are not made up.
                round_due_s = max(round_due_s + interval_s, time.monotonic() + interval_s / 2)
            before = self._supervisor.allotments()
            busy = self._supervisor.settle()
            if not busy or self._supervisor.allotments() is not before:
                progress_s = time.monotonic()
            # The longer a resize goes without progress, the less often it is looked at.
            pause_s = STEP_PAUSE_S + (time.monotonic() - progress_s) / 100 if busy else _WATCH_PERIOD_S
            self._pause(min(pause_s, _WATCH_PERIOD_S, round_due_s - time.monotonic()))

    def _serve_workers(self, controller: Controller) -> None:
        worker_server = WorkerServer(layout.controller_socket(self._config), controller, self._log)
        controller.on_advice = worker_server.wake
        done = threading.Event()

        def serve() -> None:
            while not done.is_set():
                try:
                    worker_server.poll(controller.forward())
                except Exception:
                    self._log.exception("serving_workers_failed")
                    done.wait(_WATCH_PERIOD_S)
            controller.forward(flush=True)
            worker_server.close()

        thread = threading.Thread(target=serve, name="robinhood-workers", daemon=True)
        thread.start()
        for step in (thread.join, worker_server.wake, done.set):
            self._stack.callback(step)
