"""Starts a trial's pods, and follows their state."""

import json
import threading
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from robinhood._errors import ServiceError
from testbed.cluster.api import Api, ApiError, pod_path
from testbed.cluster.layout import LOCUST, START_TIMEOUT_S
from testbed.cluster.objects import Object

_WATCH_S, _RETRY_S, _POLL_S = 60, 0.5, 0.1
_LOG_LINES, _LOG_TIMEOUT_S = 2000, 5.0
# Waiting would not help.
_HOPELESS = ("ImagePullBackOff", "ErrImageNeverPull", "InvalidImageName", "CreateContainerConfigError")
_IMAGE_HINT = " Build the image and load it into the cluster, or name another with --image."


class Pods:
    def __init__(self, api: Api, namespace: str, logs: Path) -> None:
        self._api, self._namespace, self._logs = api, namespace, logs
        # What should be running, and what the API server last said. The watching thread writes only the latter.
        self._started: dict[str, Object] = {}
        self._latest: dict[str, Object] = {}
        self._seen_uids: set[str] = set()
        self._error: ApiError | None = None
        self._closed = threading.Event()
        threading.Thread(target=self._keep_watching, name="pod-watch", daemon=True).start()

    def start(self, pod: Object) -> None:
        self._started[pod["metadata"]["name"]] = self._api.create(self._namespace, pod)

    def kill(self, name: str) -> None:
        del self._started[name]
        self._api.call("DELETE", pod_path(self._namespace, name), {"gracePeriodSeconds": 0})

    def wait(self, names: Sequence[str]) -> None:
        """Until each has passed its startup probes, or has already done its work."""
        deadline_s = time.monotonic() + START_TIMEOUT_S
        while late := [name for name in names if not self._is_up(name)]:
            self.check()
            if time.monotonic() > deadline_s:
                reasons = " ".join(c["message"] for c in self.conditions(late[0]).values() if c.get("message"))
                raise ServiceError(f"pod {late[0]} did not start in {START_TIMEOUT_S} s. {reasons}")
            time.sleep(_POLL_S)

    def check(self) -> None:
        """Raises `ServiceError` if a pod has failed."""
        if self._error is not None:
            raise self._error
        for name, created in self._started.items():
            if created["metadata"]["uid"] in self._seen_uids and (problem := next(self._problems(name), None)):
                raise ServiceError(f"pod {name} {problem}\nThe pods' logs are in {self._logs}")

    def conditions(self, name: str) -> dict[str, Object]:
        return {condition["type"]: condition for condition in self._status(name).get("conditions", ())}

    def close(self) -> None:
        """Save the end of every container's log, before it goes with the namespace."""
        self._closed.set()
        for name, pod in self._started.items():
            for container in [*pod["spec"].get("initContainers", ()), *pod["spec"]["containers"]]:
                query = [("container", container["name"]), ("tailLines", _LOG_LINES)]
                path = pod_path(self._namespace, name) + "/log"
                try:
                    log = self._api.read("GET", path, timeout_s=_LOG_TIMEOUT_S, query_params=query)
                except ApiError as error:
                    if not error.status:
                        return
                else:
                    (self._logs / f"{name}.{container['name']}.log").write_bytes(log)

    def _status(self, name: str) -> Object:
        status: Object = self._latest.get(name, {}).get("status", {})
        return status

    def _is_up(self, name: str) -> bool:
        ready = self.conditions(name).get("Ready", {}).get("status") == "True"
        return ready or self._status(name).get("phase") == "Succeeded"

    def _problems(self, name: str) -> Iterator[str]:
        if name not in self._latest:
            yield "was deleted by somebody else"
        status = self._status(name)
        for container in [*status.get("containerStatuses", ()), *status.get("initContainerStatuses", ())]:
            state = container.get("state", {})
            waiting = state.get("waiting", {})
            if waiting.get("reason") in _HOPELESS:
                hint = _IMAGE_HINT if "Image" in waiting["reason"] else ""
                yield f"cannot start: {waiting['reason']}: {waiting.get('message', '')}.{hint}"
            ended = state.get("terminated") or container.get("lastState", {}).get("terminated")
            if ended and (ended["exitCode"] or not name.startswith(LOCUST)):
                cause = " ".join(ended.get(key, "") for key in ("reason", "message")).strip()
                yield f"failed: {container['name']} exited with {ended['exitCode']}. {cause}"
        if status.get("phase") == "Failed":
            yield f"failed: {status.get('reason', '')} {status.get('message', '')}"

    def _keep_watching(self) -> None:
        while not self._closed.is_set():
            try:
                self._list_and_watch()
            except ApiError as error:
                # 410 says that the place from which we watched is forgotten, so a new list is needed.
                if error.status != 410 and not error.may_pass:
                    self._error = error
                    return
            self._closed.wait(_RETRY_S)

    def _list_and_watch(self) -> None:
        path = f"/api/v1/namespaces/{self._namespace}/pods"
        listing = self._api.call("GET", path)
        self._latest = {pod["metadata"]["name"]: pod for pod in listing["items"]}
        self._seen_uids.update(pod["metadata"]["uid"] for pod in listing["items"])
        since = listing["metadata"]["resourceVersion"]
        for line in self._api.lines(path, 2 * _WATCH_S, watch="true", resourceVersion=since, timeoutSeconds=_WATCH_S):
            event = json.loads(line)
            pod = event["object"]
            if event["type"] == "ERROR":
                raise ApiError(pod["code"], f"watching the pods: {pod.get('message')}")
            if event["type"] == "DELETED":
                self._latest.pop(pod["metadata"]["name"], None)
            else:
                self._latest[pod["metadata"]["name"]] = pod
                self._seen_uids.add(pod["metadata"]["uid"])
