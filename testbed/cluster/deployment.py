"""A trial in a namespace of its own."""

from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager

import httpx
import msgspec
from msgspec.structs import replace

from loadgen.samples import Requests
from testbed.cluster.api import PARALLEL_CALLS, Api, PodProxy, pod_path
from testbed.cluster.controllers import status_from_metrics
from testbed.cluster.layout import ADMIN_PORT, CONTROLLER_PORT, LOCUST, Layout
from testbed.cluster.namespace import own_namespace
from testbed.cluster.pods import Pods
from testbed.cluster.samples import SampleLog
from testbed.cluster.spikes import Spikes
from testbed.conditions import scoring_of
from testbed.live.deployment import Deployment, Reading, Trial, Vitals
from testbed.results import Run, Spike
from testbed.sites.tier import Traffic
from testbed.sites.traffic import TrafficLog


@contextmanager
def deploy(api: Api, image: str, trial: Trial) -> Iterator[Deployment]:
    layout = Layout(trial, image, cpu_limits=api.can_resize_pods())
    with own_namespace(api) as namespace, ExitStack() as stack:
        yield _Cluster(api, namespace, layout, trial, stack)


class _Cluster(Deployment):
    def __init__(self, api: Api, namespace: str, layout: Layout, trial: Trial, stack: ExitStack) -> None:
        self._layout, self._trial, self._time_s = layout, trial, 0.0
        self._sites = sites = trial.scenario.sites
        self._http = stack.enter_context(httpx.Client(transport=PodProxy(api, namespace), trust_env=False))
        self._threads = stack.enter_context(ThreadPoolExecutor(PARALLEL_CALLS))
        for body in layout.groundwork:
            api.create(namespace, body)
        self._pods = stack.enter_context(closing(Pods(api, namespace, trial.folder)))
        for stage in layout.stages:
            if stage is layout.stages[-1]:
                # Before the load starts, so that a refusal costs no part of the run.
                self._spikes = Spikes(api, namespace, layout, self._pods, self._http, sites)
            for pod in stage:
                self._pods.start(pod)
            self._pods.wait([pod["metadata"]["name"] for pod in stage])
        self._samples = stack.enter_context(closing(SampleLog(api, pod_path(namespace, LOCUST) + "/log")))
        self._traffic = TrafficLog(sites.names) if sites else None
        losses = sites.losses if sites else ()
        self.faults = [Spike(loss.backend, loss.start_s, loss.start_s + loss.hold_s) for loss in losses]
        self.setup = {
            "Cluster": f"context {api.context}, with a pod for each backend and app server",
            "Spikes": "CPU limits, changed in place" if self._spikes.by_cpu_limit else "the backends' admin route",
        }

    def receive(self) -> bytes:
        self._pods.check()
        return self._samples.receive()

    def steer(self, time_s: float, capacities: Mapping[str, float]) -> None:
        self._time_s = time_s
        self._spikes.steer(time_s, capacities)

    def read(self) -> Reading:
        layout = self._layout
        servers = [f"{pod}:{port}" for pod in layout.app_pods for port in layout.app_ports]
        # Under a CPU limit a backend is meant to stall, and one that is lost begins its totals again.
        lost = {fault.backend for fault in self.faults}
        backends = (
            [] if layout.cpu_limits else [f"{r.pod}:{ADMIN_PORT}" for r in layout.replicas if r.backend not in lost]
        )
        metrics = self._ask([f"{pod}:{CONTROLLER_PORT}" for pod in layout.app_pods], "/metrics")
        vitals = self._ask(servers + backends, "/healthz")
        return Reading(
            {address: status_from_metrics(text, self._trial) for address, text in metrics.items()},
            {address: msgspec.json.decode(text, type=Vitals) for address, text in vitals.items()},
            self._route_shares(servers),
        )

    def finish(self, run: Run, requests: Requests) -> None:
        run.invalid += self._spikes.faults.values()
        if self._traffic is not None:
            scoring = scoring_of(self._trial.scenario, self._trial.seed)
            run.figures |= self._traffic.figures(replace(scoring, spikes=(*scoring.spikes, *self.faults)), requests)

    def _route_shares(self, tiers: list[str]) -> dict[str, float]:
        if self._sites is None or self._traffic is None:
            return {}
        site_of = dict(zip(self._layout.app_pods, self._sites.names, strict=True))
        snapshot = {
            (site_of[address.partition(":")[0]], component): traffic
            for address, text in self._ask(tiers, "/traffic").items()
            for component, traffic in msgspec.json.decode(text, type=dict[str, Traffic]).items()
        }
        return self._traffic.add(self._time_s, snapshot)

    def _ask(self, addresses: list[str], path: str) -> dict[str, str]:
        """The answers of those that answer, asked all at once."""

        def get(address: str) -> str | None:
            try:
                return self._http.get(f"http://{address}{path}").text
            except httpx.TransportError:
                return None

        answers = zip(addresses, self._threads.map(get, addresses), strict=True)
        return {address: text for address, text in answers if text is not None}
