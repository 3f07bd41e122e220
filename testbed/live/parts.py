"""The parts of a deployment on this machine. Each starts at once, and `wait` returns when it is ready."""

from collections.abc import Iterable, Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import httpx
import tomli_w

from loadgen.scenario import Scenario
from robinhood._config import load_config
from robinhood._control.status_client import fetch_status
from robinhood._errors import ServiceError
from robinhood._wire.status import Status
from testbed.live.deployment import Trial
from testbed.live.files import scenario_toml
from testbed.live.processes import Processes, python_module
from testbed.live.protocol import Change, put_changes

_ROBINHOOD = "robinhood"


def scenario_file(processes: Processes, scenario: Scenario) -> Path:
    path = processes.scratch / "scenario.toml"
    # Another process may be reading it.
    if not path.exists():
        path.write_text(scenario_toml(scenario), encoding="utf-8")
    return path


class Backends:
    """A scenario's backends: a process for each kind, or with `builtin` one for all, that needs no database server."""

    def __init__(self, processes: Processes, scenario: Scenario, seed: int = 1, builtin: bool = False) -> None:
        self._processes = processes
        # The gRPC address of each backend, and the HTTP address of each process.
        self.addresses: dict[str, str] = {}
        self.admins: dict[str, str] = {}
        self._members: dict[str, list[str]] = {}
        for name, backend in scenario.backends.items():
            self._members.setdefault("backends" if builtin else f"{backend.kind}-backends", []).append(name)
        for process, names in self._members.items():
            listen, self.admins[process] = processes.free_address(), processes.free_address()
            self.addresses |= dict.fromkeys(names, listen)
            options = [f"--backend={name}" for name in names] + ["--builtin"] * builtin
            options += [f"--listen={listen}", f"--admin={self.admins[process]}", f"--seed={seed}"]
            options += [f"--scratch={processes.scratch}", f"--logs={processes.logs.resolve()}"]
            processes.start(
                process, python_module("testbed.live.backend", scenario_file(processes, scenario), *options)
            )

    def wait(self) -> None:
        for process, admin in self.admins.items():
            self._processes.wait_healthy(process, admin)

    def change(self, changes: Mapping[str, Change]) -> None:
        for process, names in self._members.items():
            if own := {name: changes[name] for name in names if name in changes}:
                try:
                    put_changes(self._processes.http, self.admins[process], own)
                except httpx.HTTPError as error:
                    self._processes.check()
                    raise self._processes.failure(process, f"did not take a change of capacity ({error})") from None


class RbcServer:
    def __init__(self, processes: Processes) -> None:
        self._processes = processes
        self.address, self.http = processes.free_address(), processes.free_address()
        processes.start(
            "rbc-server", python_module(_ROBINHOOD, "rbc-server", "--listen", self.address, "--http", self.http)
        )

    def wait(self) -> None:
        self._processes.wait_healthy("rbc-server", self.http)


class Controller:
    """One app server's robinhood.toml, and its controller, unless that is a thread of the app server."""

    def __init__(self, processes: Processes, name: str, table: Mapping[str, Any]) -> None:
        self._processes, self._name = processes, name
        self.config_file = (processes.logs / f"{name}.toml").resolve()
        self.config_file.write_text(tomli_w.dumps(table), encoding="utf-8")
        self._config = load_config(self.config_file, environ={})
        self._embedded = self._config.store == "memory"
        if not self._embedded:
            processes.start(name, python_module(_ROBINHOOD, "controller", "--config", self.config_file))

    def wait(self) -> None:
        if not self._embedded:
            self._processes.wait_until(self._name, self.status)

    def status(self) -> Status | None:
        try:
            return fetch_status(self._config)
        except ServiceError:
            return None


def read_statuses(controllers: Iterable[tuple[str, Controller]]) -> dict[str, Status]:
    return {name: status for name, controller in controllers if (status := controller.status())}


class Locust:
    """Sends the trial's requests to the "host:port" targets, as soon as it has started."""

    def __init__(self, processes: Processes, trial: Trial, targets: Sequence[str], path: str = "/request") -> None:
        self._processes = processes
        self._samples, self._read_bytes = processes.scratch / "samples.csv", 0
        locust = python_module("locust", "-f", resources.files("loadgen") / "locustfile.py")
        options: list[object] = ["--headless", "--only-summary", "--exit-code-on-error", 0, "--path", path]
        options += ["--scenario", scenario_file(processes, trial.scenario), "--seed", trial.seed]
        options += ["--samples", self._samples, "--host", ",".join(f"http://{target}" for target in targets)]
        if trial.trace:
            options += ["--trace", trial.trace.resolve()]
        if workers := trial.scenario.live.locust_workers:
            host, _, port = processes.free_address().partition(":")
            options += ["--master", "--master-bind-host", host, "--master-bind-port", port, "--expect-workers", workers]
            for number in range(1, workers + 1):
                command = [*locust, "--worker", "--master-host", host, "--master-port", port]
                processes.start(f"locust-worker-{number}", command, may_finish=True)
        self._master = processes.start("locust", [*locust, *options], may_finish=True)

    def receive(self) -> bytes:
        """As `Deployment.receive`."""
        self._processes.check()
        exited = self._master.poll() is not None
        data = b""
        if self._samples.exists():
            with self._samples.open("rb") as file:
                file.seek(self._read_bytes)
                data = file.read()
        if exited and not data:
            raise self._processes.failure("locust", "stopped before the end of the scenario")
        self._read_bytes += len(data)
        return data
