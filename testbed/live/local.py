"""A trial on this machine: backends, an RBC server, any central cache, app servers with controllers, and Locust."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from testbed.live.databases import Databases, engine_name
from testbed.live.deployment import Deployment, Reading, Trial, read_vitals
from testbed.live.files import config_table
from testbed.live.parts import Backends, Controller, Locust, RbcServer, read_statuses, scenario_file
from testbed.live.processes import Processes, python_module
from testbed.live.protocol import Change


@contextmanager
def deploy(trial: Trial, builtin: bool = False) -> Iterator[Deployment]:
    """With `builtin`, the backends need no database server."""
    with Processes(trial.folder) as processes:
        yield _Local(processes, trial, builtin)


class _Local(Deployment):
    def __init__(self, processes: Processes, trial: Trial, builtin: bool) -> None:
        scenario = trial.scenario
        self._processes = processes
        self._backends = Backends(processes, scenario, trial.seed, builtin)
        # The embedded store's controller is a thread of the app server, which counts its own requests.
        rbc_server = None if trial.store == "memory" else RbcServer(processes)
        central_url = Databases(processes, builtin).central(scenario.central.memory_bytes) if scenario.central else None
        self._controllers: dict[str, Controller] = {}
        self._app_servers: dict[str, str] = {}
        for number in range(1, scenario.app_servers + 1):
            runtime_dir = processes.runtime_dir(trial.store, f"app-{number}")
            table = config_table(trial, rbc_server.address if rbc_server else None, runtime_dir, central_url)
            name, listen = f"app-server-{number}", processes.free_address()
            controller = self._controllers[name] = Controller(processes, f"controller-{number}", table)
            self._app_servers[name] = listen
            options = [f"--backend={backend}={address}" for backend, address in self._backends.addresses.items()]
            options += [f"--config={controller.config_file}", f"--listen={listen}"]
            processes.start(
                name, python_module("testbed.live.app_server", scenario_file(processes, scenario), *options)
            )

        for part in (self._backends, rbc_server, *self._controllers.values()):
            if part:
                part.wait()
        for name, listen in self._app_servers.items():
            processes.wait_healthy(name, listen)
        self._locust = Locust(processes, trial, list(self._app_servers.values()))

        engines: dict[str, list[str]] = {}
        for name, backend in scenario.backends.items():
            engines.setdefault(engine_name(backend.kind, builtin), []).append(name)
        self.setup = {"Backends": "; ".join(f"{engine}: {', '.join(names)}" for engine, names in engines.items())}

    def receive(self) -> bytes:
        return self._locust.receive()

    def steer(self, time_s: float, capacities: Mapping[str, float]) -> None:
        self._backends.change({backend: Change(quota=share) for backend, share in capacities.items()})

    def read(self) -> Reading:
        servers = self._app_servers | self._backends.admins
        return Reading(read_statuses(self._controllers.items()), read_vitals(self._processes.http, servers.items()))
