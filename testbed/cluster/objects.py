"""Kubernetes objects as plain dictionaries, all within the `restricted` Pod Security Standard."""

from collections.abc import Mapping, Sequence
from typing import Any

from robinhood._units import MB

Object = dict[str, Any]

FILES_DIR, SCRATCH_DIR, RUNTIME_DIR = "/etc/robinhood", "/tmp", "/run/robinhood/sockets"
OWNER_LABEL = "robinhood/experiment"

_NAME = "testbed"
_POD_LABEL = "app.kubernetes.io/name"
_USER = 65532
_STARTUP_PROBES = 300
# NumPy would start a thread for each of the node's cores, and they spin.
_VARIABLES = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}


def namespace(name: str, owner: str) -> Object:
    labels = {OWNER_LABEL: owner, "pod-security.kubernetes.io/enforce": "restricted"}
    return {"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": name, "labels": labels}}


def service_account() -> Object:
    """One with no rights. A new namespace's default account appears only after a while."""
    return _object("ServiceAccount", _NAME) | {"automountServiceAccountToken": False}


def config_map(files: Mapping[str, str]) -> Object:
    return _object("ConfigMap", _NAME) | {"immutable": True, "data": dict(files)}


def network_policy(observed_ports: Sequence[int]) -> Object:
    """Pods talk only to each other and DNS. The observed ports are open, as no selector fits the API server."""
    neighbours: list[Object] = [{"podSelector": {}}]
    dns = [{"port": 53, "protocol": protocol} for protocol in ("UDP", "TCP")]
    spec = {
        "podSelector": {},
        "policyTypes": ["Ingress", "Egress"],
        "ingress": [{"from": neighbours}, {"ports": [{"port": port} for port in observed_ports]}],
        "egress": [{"to": [{"podSelector": {}}]}, {"ports": dns}],
    }
    return _object("NetworkPolicy", _NAME, "networking.k8s.io/v1") | {"spec": spec}


def service(name: str, ports: Sequence[int]) -> Object:
    """An address for the pod of that name, which holds while the pod starts, is starved of CPU, or is replaced."""
    spec = {
        "selector": {_POD_LABEL: name},
        "ports": [{"name": f"tcp-{port}", "port": port} for port in ports],
        "publishNotReadyAddresses": True,
    }
    return _object("Service", name) | {"spec": spec}


def pod(name: str, containers: Sequence[Object], lifetime_s: int, sidecar: Object | None = None) -> Object:
    """A bare pod, since a process that is quietly restarted would spoil the measurement."""
    spec: Object = {
        "restartPolicy": "Never",
        # The load stops by itself, even if nobody is left to delete the namespace.
        "activeDeadlineSeconds": lifetime_s,
        "terminationGracePeriodSeconds": 5,
        "serviceAccountName": _NAME,
        "automountServiceAccountToken": False,
        "enableServiceLinks": False,
        "securityContext": {"seccompProfile": {"type": "RuntimeDefault"}},
        "containers": list(containers),
        "volumes": [
            {"name": "files", "configMap": {"name": _NAME}},
            {"name": "scratch", "emptyDir": {}},
            {"name": "run", "emptyDir": {}},
        ],
    }
    if sidecar is not None:
        spec["initContainers"] = [sidecar | {"restartPolicy": "Always"}]
    return _object("Pod", name) | {"metadata": {"name": name, "labels": {_POD_LABEL: name}}, "spec": spec}


def container(name: str, image: str, command: Sequence[object], resources: Object, probe: str = "") -> Object:
    """`probe` is the "port/path" that answers once the process has started."""
    result: Object = {
        "name": name,
        "image": image,
        "imagePullPolicy": "IfNotPresent",
        # Kubernetes would expand $(NAME) in a backend's name.
        "command": [str(word).replace("$", "$$") for word in command],
        "env": [{"name": variable, "value": value} for variable, value in _VARIABLES.items()],
        "resources": resources,
        "terminationMessagePolicy": "FallbackToLogsOnError",
        "securityContext": {
            "runAsNonRoot": True,
            "runAsUser": _USER,
            "runAsGroup": _USER,
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"]},
        },
        "volumeMounts": [
            {"name": "files", "mountPath": FILES_DIR, "readOnly": True},
            {"name": "scratch", "mountPath": SCRATCH_DIR},
            {"name": "run", "mountPath": RUNTIME_DIR.rpartition("/")[0]},
        ],
    }
    if probe:
        port, _, path = probe.partition("/")
        request = {"port": int(port), "path": f"/{path}"}
        result["startupProbe"] = {"httpGet": request, "periodSeconds": 1, "failureThreshold": _STARTUP_PROBES}
    return result


def resources(millicores: int, memory_bytes: float, limit_millicores: int | None = None) -> Object:
    memory = f"{-(-int(memory_bytes) // MB)}Mi"
    limits = {"memory": memory} | ({} if limit_millicores is None else {"cpu": f"{limit_millicores}m"})
    return {"requests": {"cpu": f"{millicores}m", "memory": memory}, "limits": limits}


def _object(kind: str, name: str, api_version: str = "v1") -> Object:
    return {"apiVersion": api_version, "kind": kind, "metadata": {"name": name}}
