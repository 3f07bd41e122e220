"""A trial on two sites, both on this machine, with one RBC server for the two."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import httpx
import msgspec
import tomli_w
from msgspec.structs import replace

from loadgen.samples import Requests
from loadgen.site_settings import Loss
from testbed.conditions import scoring_of
from testbed.live.deployment import Deployment, Reading, Trial, read_vitals
from testbed.live.files import config_table
from testbed.live.parts import Controller, Locust, RbcServer, read_statuses, scenario_file
from testbed.live.processes import Processes, python_module
from testbed.live.protocol import Change, put_changes
from testbed.results import Run, Spike
from testbed.sites.files import front_routing, logic_routing
from testbed.sites.tier import Traffic, sites_of
from testbed.sites.traffic import TrafficLog


@contextmanager
def deploy(trial: Trial) -> Iterator[Deployment]:
    with Processes(trial.folder) as processes:
        yield _TwoSites(processes, trial)


class _Replicas:
    """A process that serves one site's replicas of some backends, and that can be killed and started again."""

    def __init__(self, processes: Processes, trial: Trial, site: int, backends: list[str], loss: Loss | None) -> None:
        self.site, self.backends, self.loss = site, backends, loss
        self.address, self.admin = processes.free_address(), processes.free_address()
        self.name = f"backends-{site + 1}" + (
            f"-lost-{list(trial.scenario.backends).index(loss.backend) + 1}" if loss else ""
        )
        self.killed_unix_s: float | None = None
        self._processes, self._running = processes, True
        self._unsent: dict[str, Change] = {}
        options = [f"--backend={backend}" for backend in backends]
        options += ["--builtin", f"--listen={self.address}", f"--admin={self.admin}", f"--seed={2 * trial.seed + site}"]
        options += [f"--scratch={processes.scratch}"]
        self._command = python_module("testbed.live.backend", scenario_file(processes, trial.scenario), *options)
        processes.start(self.name, self._command)

    def steer(self, time_s: float, capacities: Mapping[str, float]) -> None:
        lost = self.loss is not None and 0 <= time_s - self.loss.start_s < self.loss.hold_s
        if lost and self._running:
            self.killed_unix_s = time.time()
            self._processes.kill(self.name)
        elif not lost and not self._running:
            self._processes.start(self.name, self._command)
        self._running = not lost
        self._unsent |= {name: Change(quota=capacities[name]) for name in self.backends if name in capacities}
        if self._unsent and self._running:
            # One that has only just been started again gets the change at a later tick.
            with suppress(httpx.TransportError):
                put_changes(self._processes.http, self.admin, self._unsent)
                self._unsent = {}


class _TwoSites(Deployment):
    def __init__(self, processes: Processes, trial: Trial) -> None:
        scenario = trial.scenario
        self._processes, self._trial, self._sites = processes, trial, sites_of(scenario)
        names, losses = self._sites.names, {loss.backend: loss for loss in self._sites.losses}
        groups: list[tuple[int, list[str], Loss | None]] = [(0, [name], loss) for name, loss in losses.items()]
        groups += [(0, [name for name in scenario.backends if name not in losses], None)]
        groups += [(1, list(scenario.backends), None)]
        self._replicas = [_Replicas(processes, trial, *group) for group in groups if group[1]]
        addresses = {
            backend: {names[group.site]: group.address for group in self._replicas if backend in group.backends}
            for backend in scenario.backends
        }
        rbc_server = RbcServer(processes)
        logic, fronts = ({site: processes.free_address() for site in names} for _ in range(2))
        self._controllers: dict[str, Controller] = {}
        # The site and the address of each tier's process.
        self._tiers: dict[str, tuple[str, str]] = {}
        for number, site in enumerate(names, 1):
            runtime_dir = processes.runtime_dir(trial.store, f"site-{number}")
            table = config_table(trial, rbc_server.address, runtime_dir)
            # The two tiers share the site's controller, as processes on one host would.
            self._controllers[site] = Controller(processes, f"controller-{number}", table)
            self._start_tier("logic", number, logic[site], table | {"routing": logic_routing(site, addresses)})
            self._start_tier("front", number, fronts[site], table | {"routing": front_routing(site, logic)})

        rbc_server.wait()
        for controller in self._controllers.values():
            controller.wait()
        for name, address in self._servers().items():
            processes.wait_healthy(name, address)
        self._locust = Locust(processes, trial, list(fronts.values()))
        self._log, self._time_s = TrafficLog(names), 0.0
        self.faults = [Spike(name, loss.start_s, loss.start_s + loss.hold_s) for name, loss in losses.items()]
        self.setup = {
            "App servers": "at each site a front end, and business logic with the cache",
            "Sites": f"{' and '.join(names)}, a round trip of {self._sites.round_trip_s * 1000:g} ms apart",
        }

    def receive(self) -> bytes:
        return self._locust.receive()

    def steer(self, time_s: float, capacities: Mapping[str, float]) -> None:
        self._time_s = time_s
        at_both = {name: share for name, share in capacities.items() if name not in self._sites.one_sided}
        for group in self._replicas:
            group.steer(time_s, at_both if group.site else capacities)

    def read(self) -> Reading:
        http, snapshot = self._processes.http, {}
        for site, address in self._tiers.values():
            with suppress(httpx.HTTPError):
                answer = http.get(f"http://{address}/traffic").raise_for_status()
                for component, traffic in msgspec.json.decode(answer.content, type=dict[str, Traffic]).items():
                    snapshot[site, component] = traffic
        shares = self._log.add(self._time_s, snapshot)
        return Reading(read_statuses(self._controllers.items()), read_vitals(http, self._servers().items()), shares)

    def finish(self, run: Run, requests: Requests) -> None:
        scoring = scoring_of(self._trial.scenario, self._trial.seed)
        run.figures |= self._log.figures(replace(scoring, spikes=(*scoring.spikes, *self.faults)), requests)
        times_to_leave_s = [
            self._log.latest[self._sites.names[0], group.loss.backend].last_failure_unix_s - group.killed_unix_s
            for group in self._replicas
            if group.loss and group.killed_unix_s
        ]
        if times_to_leave_s:
            run.figures["time_to_leave_s"] = round(max(0, *times_to_leave_s), 3)

    def _start_tier(self, tier: str, number: int, listen: str, table: Mapping[str, Any]) -> None:
        processes, name = self._processes, f"{tier}-{number}"
        config = (processes.logs / f"{name}.toml").resolve()
        config.write_text(tomli_w.dumps(table), encoding="utf-8")
        options = [f"--config={config}", f"--router={self._trial.router}", f"--listen={listen}"]
        scenario = scenario_file(processes, self._trial.scenario)
        processes.start(name, python_module(f"testbed.sites.{tier}", scenario, *options))
        self._tiers[name] = self._sites.names[number - 1], listen

    def _servers(self) -> dict[str, str]:
        """Those whose vitals count. A replica that is lost begins its own again from nothing."""
        tiers = {name: address for name, (_, address) in self._tiers.items()}
        return {group.name: group.admin for group in self._replicas if not group.loss} | tiers
