"""The API server, through the `kubernetes` client, in plain dictionaries and with errors that name their cause."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import httpx
import urllib3
import yaml
from kubernetes import client, config, dynamic
from kubernetes.dynamic.exceptions import DynamicApiError

from robinhood._errors import ConfigError, ServiceError, nearest
from testbed.cluster.objects import Object

TIMEOUT_S = 30.0
PARALLEL_CALLS = 16

_PROXY_TIMEOUT_S = 2.0
_PLURALS = {"NetworkPolicy": "networkpolicies"}
_HINTS = {
    401: "Log in to the cluster again",
    403: "The rights that an experiment needs are in k8s/experimenter",
}


class ApiError(ServiceError):
    """The API server turned a call down. `status` is HTTP's, or 0 if no answer came."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status

    @property
    def may_pass(self) -> bool:
        return self.status in (0, 429) or self.status >= 500


class Api:
    """Uses a kubeconfig file and nothing else, so it never acts as the service account of a pod that it runs in."""

    def __init__(self, context: str | None) -> None:
        file = os.environ.get("KUBECONFIG") or "~/.kube/config"
        settings = client.Configuration()
        try:
            self.context = _choose_context(file, context)
            config.load_kube_config(file, self.context, settings, persist_config=False)
        # The client takes the file's shape on trust, so YAML of another shape raises almost anything.
        except (config.ConfigException, yaml.YAMLError, OSError, AttributeError, KeyError, TypeError) as error:
            raise ConfigError(f"{file}: no usable Kubernetes context: {error}") from None
        # Callers know which calls may be repeated.
        settings.retries = False
        settings.connection_pool_maxsize = PARALLEL_CALLS + 4
        self.server: str = settings.host
        # Paths are spelt out here, so the client's discovery and its cache file are not needed.
        self._client = dynamic.DynamicClient(client.ApiClient(settings), discoverer=lambda *_: None)

    def call(self, method: str, path: str, body: object = None, **options: Any) -> Object:
        answer: Object = json.loads(self.read(method, path, body, **options))
        return answer

    def read(self, method: str, path: str, body: object = None, timeout_s: float = TIMEOUT_S, **options: Any) -> bytes:
        with self._open(method, path, body, timeout_s, options) as response:
            data: bytes = response.data
            return data

    def lines(self, path: str, timeout_s: float, **query: object) -> Iterator[bytes]:
        """The whole lines of a long answer, as they come. `timeout_s` is the longest silence."""
        with self._open("GET", path, None, timeout_s, {"query_params": list(query.items())}) as response:
            partial = b""
            for piece in response.stream(None):
                *lines, partial = (partial + piece).split(b"\n")
                yield from lines

    def create(self, namespace: str, body: Object) -> Object:
        group = "/api/v1" if body["apiVersion"] == "v1" else f"/apis/{body['apiVersion']}"
        plural = _PLURALS.get(body["kind"], f"{body['kind'].lower()}s")
        return self.call("POST", f"{group}/namespaces/{namespace}/{plural}", body)

    def can_resize_pods(self) -> bool:
        return any(resource["name"] == "pods/resize" for resource in self.call("GET", "/api/v1")["resources"])

    @contextmanager
    def _open(self, method: str, path: str, body: object, timeout_s: float, options: dict[str, Any]) -> Iterator[Any]:
        try:
            timeouts_s = (timeout_s, timeout_s)
            yield self._client.request(method, path, body, serialize=False, _request_timeout=timeouts_s, **options)
        except DynamicApiError as error:
            cause = error.reason
            with suppress(ValueError, KeyError, TypeError):
                cause = json.loads(error.body)["message"]
            hint = f". {_HINTS[error.status]}" if error.status in _HINTS else ""
            raise ApiError(error.status or 0, f"{method} {path}: {error.status} {cause}{hint}") from None
        except urllib3.exceptions.HTTPError as error:
            raise ApiError(0, f"no answer from the API server at {self.server}: {error}") from None


def pod_path(namespace: str, pod: str) -> str:
    return f"/api/v1/namespaces/{namespace}/pods/{pod}"


class PodProxy(httpx.BaseTransport):
    """Takes a request for http://POD:PORT/ there through the API server, so it works from outside the cluster."""

    def __init__(self, api: Api, namespace: str) -> None:
        self._api, self._namespace = api, namespace

    def handle_request(self, request: httpx.Request) -> httpx.Response:
        path = pod_path(self._namespace, f"{request.url.host}:{request.url.port}") + f"/proxy{request.url.path}"
        body = json.loads(request.read() or "null")
        try:
            return httpx.Response(200, content=self._api.read(request.method, path, body, _PROXY_TIMEOUT_S))
        except ApiError as error:
            if error.status in _HINTS:
                raise
            raise httpx.TransportError(str(error)) from None


def _choose_context(file: str, wanted: str | None) -> str:
    merged = config.kube_config.KubeConfigMerger(file).config
    if merged is None:
        raise ConfigError(f"{file}: no such kubeconfig, or it is empty. Set KUBECONFIG, or use --dry-run")
    names = [context["name"] for context in merged.safe_get("contexts") or ()]
    name: str = wanted or merged.safe_get("current-context") or ""
    if name not in names:
        problem = f"has no context {name!r}" if name else "has no current context, so give --context"
        raise ConfigError(f"{file}: {problem}; {nearest(name, names)}")
    return name
