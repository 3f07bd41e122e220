"""Runs pods' containers as local processes, with their own commands, environment and files.

Three things are translated. A pod gets a loopback address of its own in place of a wildcard, a Service's name becomes
the address of its pod, and a volume becomes a folder. Users, limits and read-only roots are not applied.
"""

import os
import random
import re
import signal
import socket
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import UTC, datetime

import grpc
import httpx
from grpc_health.v1 import health_pb2, health_pb2_grpc

from tests.testbed.cluster.manifests import BIN, containers_of, environment, expand, selects

PROBES = ("startupProbe", "readinessProbe", "livenessProbe")
_HOST_PORT = re.compile(r"(?<![\w.:-])([a-z][a-z0-9.-]*):(\d{4})\b|(?<=--master-host=)([a-z-]+)")
_WILDCARD = re.compile(r"\[::\]|(?<=-host=)\*")


class Node:
    def __init__(self, folder, objects):
        """`objects` is the list of the namespace's Services, ConfigMaps and Secrets. It may grow."""
        self.folder, self._objects = folder, objects
        self.http = httpx.Client(headers={"Connection": "close"}, trust_env=False, verify=False, timeout=30)
        self.pods = []
        chance = random.SystemRandom()
        self._network = f"127.{chance.randrange(1, 255)}.{chance.randrange(256)}"
        self._addresses = {}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for pod in self.pods:
            # pytest shows this if the test fails.
            for name, log in pod.logs.items():
                print(f"== {pod.body['metadata']['name']} {name}", b"".join(log[-8:]).decode(), sep="\n")
        stop_all(self.pods)
        self.http.close()

    def run(self, body):
        behind = [s for s in self._all("Service") if selects(s["spec"]["selector"], body) and not _is_headless(s)]
        address = self._address((behind[0] if behind else body)["metadata"]["name"])
        self.pods.append(LocalPod(self, body, address, self.folder / str(len(self.pods))))
        return self.pods[-1]

    def resolve(self, text):
        """Fails for a name or a port that no Service offers."""

        def address(match):
            pod, _, name = (match[1] or match[3]).rpartition(".")
            service = self.find("Service", name)
            assert bool(pod) == _is_headless(service)
            assert match[3] or int(match[2]) in [port["port"] for port in service["spec"]["ports"]]
            return self._address(pod or name) + (f":{match[2]}" if match[2] else "")

        return _HOST_PORT.sub(address, text)

    def find(self, kind, name):
        (found,) = (body for body in self._all(kind) if body["metadata"]["name"] == name)
        return found

    def _all(self, kind):
        return [body for body in self._objects if body["kind"] == kind]

    def _address(self, name):
        return self._addresses.setdefault(name, f"{self._network}.{len(self._addresses) + 1}")


class LocalPod:
    def __init__(self, node, body, address, folder):
        self.body, self.address, self.processes = body, address, {}
        self.logs = {container["name"]: [] for container in containers_of(body)}
        self._node, self._folder, self._waiting, self._started = node, folder, containers_of(body), set()
        self._lock = threading.Lock()
        mounts = [mount for container in containers_of(body) for mount in container["volumeMounts"]]
        self._paths = {mount["mountPath"]: str(folder / mount["name"]) for mount in mounts}
        for volume in body["spec"]["volumes"]:
            (folder / volume["name"]).mkdir(parents=True)
            (folder / volume["name"]).chmod(0o777)
            for name, text in self._files(volume).items():
                (folder / volume["name"] / name).write_text(self._translate(text))
        self.is_ready()

    def is_ready(self):
        """Takes the pod a step further: as a kubelet does, it starts the containers once the sidecar has started."""
        with self._lock:
            for container in containers_of(self.body):
                if container in self._waiting:
                    self._waiting.remove(container)
                    self._start(container)
                if container["name"] not in self._started:
                    if all(self.probe(container, kind) for kind in PROBES if kind in container):
                        self._started.add(container["name"])
                    elif container.get("restartPolicy") == "Always":
                        return False
            return len(self._started) == len(self.logs)

    def probe(self, container, kind):
        ((how, target),) = ((k, v) for k, v in container[kind].items() if isinstance(v, dict))
        port = {port["name"]: port["containerPort"] for port in container.get("ports", ())}.get(
            target["port"], target["port"]
        )
        try:
            if how == "httpGet":
                return self.get(port, target["path"]).is_success
            if how == "grpc":
                with grpc.insecure_channel(f"{self.address}:{port}", [("grpc.enable_http_proxy", 0)]) as channel:
                    return health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(), 30).status == 1
            socket.create_connection((self.address, port)).close()
        except (httpx.TransportError, grpc.RpcError, OSError):
            return False
        return True

    def get(self, port, path, method="GET", **options):
        return self._node.http.request(method, f"http://{self.address}:{port}{path}", **options)

    def exits(self):
        return {name: code for name, process in self.processes.copy().items() if (code := process.poll()) is not None}

    def stop(self, number=signal.SIGTERM):
        with self._lock:
            self._waiting, self._started = [], set(self.logs)
        for process in reversed(self.processes.values()):
            # The controller's partitions end only with it, since there is no container to take them down.
            process.send_signal(number)
            with suppress(subprocess.TimeoutExpired):
                process.wait(20)
            process.kill()
            process.wait()

    def _files(self, volume):
        if "configMap" in volume:
            return self._node.find("ConfigMap", volume["configMap"]["name"])["data"]
        return self._node.find("Secret", volume["secret"]["secretName"])["stringData"] if "secret" in volume else {}

    def _translate(self, text):
        paths = re.compile(rf"(?<![\w/])({'|'.join(map(re.escape, self._paths))})(?![\w-])")
        return paths.sub(lambda match: self._paths[match[1]], _WILDCARD.sub(self.address, self._node.resolve(text)))

    def _start(self, container):
        variables = {name: self._translate(value) for name, value in environment(self.body, container).items()}
        words = [self._translate(word) for word in [*container["command"], *container.get("args", ())]]
        command = [expand(word, variables) for word in words]
        of_image = {"PATH": f"{BIN}:{os.environ['PATH']}", "PYTHONUNBUFFERED": "1", "OPENBLAS_NUM_THREADS": "1"}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "stdin": subprocess.DEVNULL}
        process = subprocess.Popen(command, env=of_image | variables, cwd=self._folder, **pipes)
        self.processes[container["name"]] = process
        threading.Thread(target=_record, args=[process.stdout, self.logs[container["name"]]], daemon=True).start()


def stop_all(pods):
    with ThreadPoolExecutor(32) as threads:
        list(threads.map(lambda pod: pod.stop(), pods))


def stamped(line):
    return f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%S.%f}000Z ".encode() + line


def _record(pipe, log):
    with pipe:
        for line in pipe:
            log.append(stamped(line))


def _is_headless(service):
    return service["spec"].get("clusterIP") == "None"
