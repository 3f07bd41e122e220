"""The pods of one trial. A pod, its Service and its host name are all called the same."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import tomli_w
from msgspec import Struct

from robinhood._units import MB
from testbed.cluster import objects
from testbed.cluster.objects import FILES_DIR, RUNTIME_DIR, SCRATCH_DIR, Object
from testbed.live.deployment import Trial
from testbed.live.files import config_table, scenario_toml
from testbed.sites.files import front_routing, logic_routing

RBC_PORT, PAGE_PORT, CONTROLLER_PORT = 7400, 7401, 7402
BACKEND_PORT, ADMIN_PORT = 7500, 7501
APP_PORT, FRONT_PORT, LOCUST_PORT = 8000, 8080, 5557
LOCUST, BACKEND_CONTAINER = "locust", "backend"
# The longest that each stage may take to start, pulling the image and adding nodes included.
START_TIMEOUT_S = 600

_SCENARIO = f"{FILES_DIR}/scenario.toml"
# Where the package is installed depends on the image.
_LOCUSTFILE = "from loadgen.locustfile import Arrivals, ScenarioShape\n"
_PROCESS_BYTES = 512 * MB
_BACKEND_MILLICORES, _MIN_MILLICORES = 250, 10


class Replica(Struct, frozen=True):
    """A backend's pod."""

    pod: str
    backend: str
    # 0, or 1 for the second site.
    site: int
    workers: int

    def resources(self, capacity: float) -> Object:
        """With a core for each worker at full capacity."""
        limit_millicores = max(round(1000 * self.workers * capacity), _MIN_MILLICORES)
        # A request equal to the limit would make the pod Guaranteed, and a resize may not change its class.
        return objects.resources(min(limit_millicores // 2, _BACKEND_MILLICORES), _PROCESS_BYTES, limit_millicores)


def sidecar_bytes(budget_bytes: int, partitions: int, store: str) -> float:
    """The budget, and what the controller and the cache servers use beyond it. See docs/deployment.md."""
    factor, partition_bytes = (1.5, 24 * MB) if store == "redis" else (1.15, 8 * MB)
    return factor * budget_bytes + partitions * partition_bytes + 128 * MB


class Layout:
    """With `cpu_limits`, backends spend their work as CPU time, under a limit that a spike lowers."""

    def __init__(self, trial: Trial, image: str, cpu_limits: bool) -> None:
        scenario = trial.scenario
        self._trial, self._image, self.cpu_limits = trial, image, cpu_limits
        self._lifetime_s = math.ceil(scenario.duration_s + scenario.live.timeout_s) + 3 * START_TIMEOUT_S
        self._files = {"scenario.toml": scenario_toml(scenario), "locustfile.py": _LOCUSTFILE}
        self._config = config_table(trial, f"rbc-server:{RBC_PORT}", RUNTIME_DIR)
        self._files["robinhood.toml"] = tomli_w.dumps(self._config | {"controller": {"listen": _any(CONTROLLER_PORT)}})
        sites = scenario.sites.names if scenario.sites else ()
        self.replicas = [
            Replica(f"backend-{number}" + (f"-site-{site + 1}" if sites else ""), name, site, backend.workers)
            for site in range(len(sites) or 1)
            for number, (name, backend) in enumerate(scenario.backends.items(), 1)
        ]
        if sites:
            self.app_pods = [f"site-{number}" for number in range(1, len(sites) + 1)]
            self.app_ports = [APP_PORT, FRONT_PORT]
            apps = [self._site_pod(site, dict(zip(sites, self.app_pods, strict=True))) for site in sites]
        else:
            self.app_pods = [f"app-server-{number}" for number in range(1, scenario.app_servers + 1)]
            self.app_ports = [APP_PORT]
            apps = [self._app_pod(name) for name in self.app_pods]
        # What the pods need. Then the pods, in stages that each wait for the one before.
        self.groundwork = [
            objects.service_account(),
            objects.network_policy([CONTROLLER_PORT, ADMIN_PORT, *self.app_ports]),
            objects.config_map(self._files),
            objects.service("rbc-server", [RBC_PORT, PAGE_PORT]),
            *(objects.service(replica.pod, [BACKEND_PORT]) for replica in self.replicas),
            *(objects.service(name, self.app_ports) for name in self.app_pods),
            *([objects.service(LOCUST, [LOCUST_PORT])] if scenario.live.locust_workers else []),
        ]
        self.stages = [[self._rbc_server_pod(), *map(self.backend_pod, self.replicas)], apps, self._locust_pods()]

    def backend_pod(self, replica: Replica) -> Object:
        seed = 2 * self._trial.seed + replica.site if self._trial.scenario.sites else self._trial.seed
        command = _module("testbed.live.backend", f"--backend={replica.backend}", f"--seed={seed}")
        command += [f"--listen={_any(BACKEND_PORT)}", f"--admin={_any(ADMIN_PORT)}", f"--scratch={SCRATCH_DIR}"]
        resources = objects.resources(_BACKEND_MILLICORES, _PROCESS_BYTES)
        if self.cpu_limits:
            command, resources = [*command, "--burn"], replica.resources(1)
        container = objects.container(BACKEND_CONTAINER, self._image, command, resources, f"{ADMIN_PORT}/healthz")
        return objects.pod(replica.pod, [container], self._lifetime_s)

    def _rbc_server_pod(self) -> Object:
        # The network policy admits only this namespace, so an experiment needs no right to make Secrets.
        command = ["robinhood", "rbc-server", f"--listen={_any(RBC_PORT)}", "--allow-unauthenticated"]
        resources = objects.resources(100, 256 * MB)
        container = objects.container("rbc-server", self._image, command, resources, f"{PAGE_PORT}/healthz")
        return objects.pod("rbc-server", [container], self._lifetime_s)

    def _app_pod(self, name: str) -> Object:
        options = [f"--backend={replica.backend}={replica.pod}:{BACKEND_PORT}" for replica in self.replicas]
        command = _module("testbed.live.app_server", f"--config={FILES_DIR}/robinhood.toml", *options)
        return self._with_controller(name, [self._server("app", command, APP_PORT)])

    def _site_pod(self, site: str, pods: Mapping[str, str]) -> Object:
        """The two tiers share a pod and its controller, as processes on one host would."""
        sites, backends = list(pods), dict[str, dict[str, str]]()
        for replica in self.replicas:
            backends.setdefault(replica.backend, {})[sites[replica.site]] = f"{replica.pod}:{BACKEND_PORT}"
        logic = {name: f"{pod}:{APP_PORT}" for name, pod in pods.items()}
        tiers: list[tuple[str, int, dict[str, Any]]] = [
            ("logic", APP_PORT, logic_routing(site, backends)),
            ("front", FRONT_PORT, front_routing(site, logic)),
        ]
        containers = []
        for tier, port, routing in tiers:
            file = f"{pods[site]}-{tier}.toml"
            self._files[file] = tomli_w.dumps(self._config | {"routing": routing})
            command = _module(f"testbed.sites.{tier}", f"--config={FILES_DIR}/{file}", f"--router={self._trial.router}")
            containers.append(self._server(tier, command, port))
        return self._with_controller(pods[site], containers)

    def _server(self, name: str, command: Sequence[str], port: int) -> Object:
        resources = objects.resources(500, _PROCESS_BYTES)
        return objects.container(name, self._image, [*command, f"--listen={_any(port)}"], resources, f"{port}/healthz")

    def _with_controller(self, name: str, containers: Sequence[Object]) -> Object:
        scenario = self._trial.scenario
        resources = objects.resources(
            100, sidecar_bytes(scenario.memory_bytes, len(scenario.backends), self._trial.store)
        )
        command = ["robinhood", "controller", f"--config={FILES_DIR}/robinhood.toml"]
        sidecar = objects.container("controller", self._image, command, resources, f"{CONTROLLER_PORT}/readyz")
        return objects.pod(name, containers, self._lifetime_s, sidecar)

    def _locust_pods(self) -> list[Object]:
        locust, workers = (
            ["locust", f"--locustfile={FILES_DIR}/locustfile.py"],
            self._trial.scenario.live.locust_workers,
        )
        hosts = ",".join(f"http://{name}:{self.app_ports[-1]}" for name in self.app_pods)
        master = [*locust, "--headless", "--only-summary", "--exit-code-on-error=0", "--samples=-", f"--host={hosts}"]
        master += [f"--scenario={_SCENARIO}", f"--seed={self._trial.seed}"]
        if workers:
            master += ["--master", "--master-bind-host=*", f"--expect-workers={workers}"]
        worker = [*locust, "--worker", f"--master-host={LOCUST}"]
        commands = {LOCUST: master} | {f"{LOCUST}-worker-{number}": worker for number in range(1, workers + 1)}
        resources = objects.resources(500, _PROCESS_BYTES)
        return [
            objects.pod(name, [objects.container(LOCUST, self._image, command, resources)], self._lifetime_s)
            for name, command in commands.items()
        ]


def _module(name: str, *options: str) -> list[str]:
    return ["python", "-m", name, _SCENARIO, *options]


def _any(port: int) -> str:
    return f"[::]:{port}"
