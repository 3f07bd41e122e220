"""Changes the backends' capacity: by their pods' CPU limits where the cluster can, or else by their admin route."""

import math
from collections.abc import Mapping

import httpx

from loadgen.site_settings import SitesSettings
from robinhood._errors import ServiceError
from testbed.cluster.api import Api, ApiError, pod_path
from testbed.cluster.layout import ADMIN_PORT, BACKEND_CONTAINER, Layout, Replica
from testbed.cluster.pods import Pods
from testbed.live.protocol import Change, put_changes
from testbed.reports.terminal import say

# A kubelet takes about a second over a resize, so more of them would only queue.
_RESIZE_EVERY_S = 1.0
# How long a backend may go without a change that is due, before the run is given up.
_PATIENCE_S = 60.0
_PATCH = "application/strategic-merge-patch+json"


class Spikes:
    def __init__(
        self, api: Api, namespace: str, layout: Layout, pods: Pods, http: httpx.Client, sites: SitesSettings | None
    ) -> None:
        self._api, self._namespace, self._layout, self._pods, self._http = api, namespace, layout, pods, http
        self._one_sided = sites.one_sided if sites else ()
        self._losses = {loss.backend: loss for loss in sites.losses} if sites else {}
        self._wanted = dict.fromkeys(layout.replicas, 1.0)
        # Each pod's capacity, unless it is lost, and the last moment at which it was changed or needed no change.
        self._applied = dict(self._wanted)
        self._changed_s = dict.fromkeys(layout.replicas, -math.inf)
        self._right_s = dict.fromkeys(layout.replicas, 0.0)
        self.by_cpu_limit = layout.cpu_limits and self._may_resize()
        # Why the run does not show what the scenario asked for, by pod.
        self.faults: dict[str, str] = {}

    def steer(self, time_s: float, capacities: Mapping[str, float]) -> None:
        for replica in self._layout.replicas:
            if replica.backend in capacities and not (replica.site and replica.backend in self._one_sided):
                self._wanted[replica] = capacities[replica.backend]
            if self._keep_lost(replica, time_s) or self._catch_up(replica, time_s):
                self._right_s[replica] = time_s
            if pending := self._pods.conditions(replica.pod).get("PodResizePending"):
                cause = pending.get("message") or pending.get("reason")
                self.faults[replica.pod] = f"the node of {replica.backend} did not change its CPU limit: {cause}"

    def _keep_lost(self, replica: Replica, time_s: float) -> bool:
        """Delete the pod when its loss begins, and make it again when that ends."""
        loss = None if replica.site else self._losses.get(replica.backend)
        lost = loss is not None and 0 <= time_s - loss.start_s < loss.hold_s
        if lost and replica in self._applied:
            del self._applied[replica]
            self._pods.kill(replica.pod)
        elif not lost and replica not in self._applied:
            self._pods.start(self._layout.backend_pod(replica))
            self._applied[replica] = 1.0
        return lost

    def _catch_up(self, replica: Replica, time_s: float) -> bool:
        """Whether the pod now has the capacity that is wanted. A change that fails is tried again at the next tick."""
        capacity = self._wanted[replica]
        if capacity == self._applied[replica]:
            return True
        if self.by_cpu_limit and time_s - self._changed_s[replica] < _RESIZE_EVERY_S:
            return False
        try:
            if self.by_cpu_limit:
                self._resize(replica, capacity)
            else:
                put_changes(self._http, f"{replica.pod}:{ADMIN_PORT}", {replica.backend: Change(quota=capacity)})
        except (ApiError, httpx.TransportError) as error:
            passing = not isinstance(error, ApiError) or error.may_pass or error.status == 409
            if not passing or time_s - self._right_s[replica] > _PATIENCE_S:
                raise ServiceError(f"cannot change the capacity of {replica.backend}: {error}") from None
            return False
        self._applied[replica], self._changed_s[replica] = capacity, time_s
        return True

    def _may_resize(self) -> bool:
        try:
            self._resize(self._layout.replicas[0], 0.5, dry_run="All")
        except ApiError as error:
            # A conflict comes only after the call was allowed.
            if error.status != 409:
                say(f"Spikes will use the backends' admin route, since pods cannot be resized: {error}")
                return False
        return True

    def _resize(self, replica: Replica, capacity: float, dry_run: str | None = None) -> None:
        patch = {"spec": {"containers": [{"name": BACKEND_CONTAINER, "resources": replica.resources(capacity)}]}}
        path = pod_path(self._namespace, replica.pod) + "/resize"
        self._api.call("PATCH", path, patch, content_type=_PATCH, dry_run=dry_run)
