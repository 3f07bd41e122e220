"""A real `robinhood controller`, and a stand-in for an application's worker."""

import json
import os
import signal
import subprocess
from contextlib import closing, suppress
from pathlib import Path

import psutil
from pymemcache.client.base import Client

from robinhood._config import load_config
from robinhood._config.names import split_host_port
from robinhood._control.connect import open_link
from robinhood._control.status_client import fetch_status
from robinhood._errors import ServiceError
from robinhood._wire.reports import Advice, Traffic, latency_bucket
from tests.support.command import ROBINHOOD
from tests.support.rbc import blocked_by, worker_report
from tests.support.waiting import eventually


class ControllerProcess:
    """`folder` needs a short path. Leaving the `with` block also ends servers that a killed controller left."""

    def __init__(self, folder, settings):
        self.folder = Path(folder)
        self.folder.mkdir(exist_ok=True)
        self.file, self.log = self.folder / "robinhood.toml", self.folder / "controller.log"
        self.started = []
        self.configure(settings)

    def configure(self, settings):
        self.file.write_text(f'runtime_dir = "run"\n{settings}')
        self.config = load_config(self.file)

    def __enter__(self):
        try:
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for process in self.started:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()

    def start(self):
        with self.log.open("a") as log:
            self.process = subprocess.Popen(
                [ROBINHOOD, "controller", "--config", self.file], stderr=log, start_new_session=True
            )
        self.started.append(self.process)
        eventually(lambda: self.process.poll() is not None or self.answers(), timeout_s=90)
        assert self.process.poll() is None, self.log.read_text()

    def stop(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        return self.process.wait(60)

    def status(self):
        return fetch_status(self.config)

    def limits(self):
        return {name: partition.limit_bytes for name, partition in self.status().partitions.items()}

    def pids(self):
        return {name: partition.pid for name, partition in self.status().partitions.items()}

    def wait_rounds(self, rounds):
        last = self.status().rounds + rounds
        eventually(lambda: self.status().rounds >= last, timeout_s=60)

    def events(self, name):
        lines = (json.loads(line) for line in self.log.read_text().split("\n")[:-1] if line.startswith("{"))
        return [event for event in lines if event["event"] == name]

    def servers(self):
        """The ids of the live cache servers that run in this controller's folder, whoever their parent is."""
        folder = os.path.realpath(self.config.runtime_dir)
        return {process.pid for process in psutil.process_iter(["cwd"]) if process.info["cwd"] == folder}

    def answers(self):
        with suppress(ServiceError):
            return self.status()


class Worker:
    """Reports, for as long as `blocking` names a backend, that this backend blocks the slow requests."""

    def __init__(self, config, blocking=None, store=None):
        self.blocking, self.queued, self.advice = blocking, [], Advice()
        self.link = open_link(config, self._collect, self._advise, store)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.link.close()

    def status(self):
        """Of an embedded controller."""
        return self.link._controller.status()

    def _collect(self):
        if self.queued:
            return self.queued.pop(0)
        if backend := self.blocking:
            traffic = Traffic(hits=150, misses=50, loads={latency_bucket(100_000): 50})
            return worker_report(blocked_by(backend, 200), traffic={backend: traffic})
        return None

    def _advise(self, advice):
        self.advice = advice


def memcached_at(address):
    server = address if address.startswith("/") else split_host_port(address)
    return closing(Client(server, default_noreply=False, timeout=30))


def fill_memcached(address, total_bytes, sizes=(20_000,), prefix="k"):
    """Write this many bytes of new items, and return how many writes were refused."""
    failed = 0
    with memcached_at(address) as client:
        for number in range(total_bytes // sum(sizes)):
            for size in sizes:
                try:
                    client.set(f"{prefix}{size}-{number}", b"x" * size)
                except Exception:
                    failed += 1
    return failed


def rss_bytes(pid):
    return psutil.Process(pid).memory_info().rss
