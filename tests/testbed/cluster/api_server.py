"""An API server on loopback. It checks each body against the schema and each call against k8s/experimenter's role."""

import copy
import json
import re
import signal
import threading
import time
import uuid
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import httpx
import yaml

from tests.testbed.cluster.manifests import K8S, assert_locked_down, validate
from tests.testbed.cluster.node import stop_all

TOKEN = "token-of-the-test"
RIGHTS = {
    (verb, resource)
    for rule in yaml.safe_load((K8S / "experimenter" / "role.yaml").read_text())["rules"]
    for verb in rule["verbs"]
    for resource in rule["resources"]
}
_PATH = re.compile(
    r"/(?:api|apis/[\w.]+)/v1/namespaces(?:/([^/]+))?(?:/(\w+)(?:/([^/:]+)(?::(\d+))?(?:/(\w+)(/.*)?)?)?)?"
)
_VERBS = {"POST": "create", "PUT": "update", "PATCH": "patch", "DELETE": "delete", "GET": "get"}


class RefusalError(Exception):
    def __init__(self, code, message):
        self.status = {"kind": "Status", "apiVersion": "v1", "status": "Failure", "code": code, "message": message}


class ApiServer(ThreadingHTTPServer):
    def __init__(self, objects, run_pod):
        """Namespaced objects go into `objects`. `run_pod` turns a pod's body into something like a `LocalPod`."""
        super().__init__(("127.0.0.1", 0), _Handler)
        self.objects, self.run_pod = objects, run_pod
        self.namespaces, self.pods = {}, {}
        self.calls, self.resizes, self.mistakes = [], [], []
        self.rights, self.can_resize = set(RIGHTS), True
        # By (verb, resource): the HTTP status of each of the next calls, or None to let one through.
        self.refusals = {}
        # By pod: what to say about it besides the truth.
        self.statuses = {}
        self.cut_log_after = None
        self.closed = False
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def __exit__(self, *_):
        self.closed = True
        self.shutdown()
        self.server_close()
        assert self.mistakes == []

    def kubeconfig(self, path):
        config = {
            "current-context": "loopback",
            "contexts": [{"name": "loopback", "context": {"cluster": "loopback", "user": "tester"}}],
            "clusters": [{"name": "loopback", "cluster": {"server": f"http://127.0.0.1:{self.server_port}"}}],
            "users": [{"name": "tester", "user": {"token": TOKEN}}],
        }
        path.write_text(yaml.safe_dump(config))
        return str(path)

    def describe_pods(self):
        return {
            name: pod.body | {"status": _status(pod) | self.statuses.get(name, {})}
            for name, pod in self.pods.copy().items()
        }


def _status(pod):
    ready, exits = pod.is_ready(), pod.exits()
    containers = [{"name": name, "state": {"terminated": {"exitCode": code}}} for name, code in exits.items()]
    phase = "Running" if len(exits) < len(pod.logs) else "Failed" if any(exits.values()) else "Succeeded"
    conditions = [{"type": "Ready", "status": str(ready and not exits)}]
    return {"phase": phase, "conditions": conditions, "containerStatuses": containers}


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def handle(self):
        with suppress(ConnectionError):
            super().handle()

    def do_GET(self):
        url = urlsplit(self.path)
        self.query = dict(parse_qsl(url.query))
        self.body = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))) or "null")
        try:
            if self.headers.get("Authorization") != f"Bearer {TOKEN}":
                raise RefusalError(401, "Unauthorized")
            code, answer = 200, self._route(url.path)
        except RefusalError as refusal:
            code, answer = refusal.status["code"], refusal.status
        except ConnectionError:
            raise
        except Exception as error:
            self.server.mistakes.append(f"{self.command} {self.path}: {error!r:.500}")
            code, answer = 422, {"message": repr(error)}
        if answer is not None:
            data = answer if isinstance(answer, bytes) else json.dumps(answer).encode()
            self.send_response(code)
            self.send_header("Content-Length", str(len(data)))
            self.end_headers()
            self.wfile.write(data)

    do_POST = do_PUT = do_PATCH = do_DELETE = do_GET

    def _route(self, path):
        server = self.server
        if path == "/api/v1":
            return {"resources": [{"name": name} for name in ["pods", *["pods/resize"] * server.can_resize]]}
        self.namespace, plural, self.name, self.port, part, self.rest = _PATH.fullmatch(path).groups()
        resource, verb = "/".join(filter(None, [plural, part])) or "namespaces", _VERBS[self.command]
        if (verb, resource) == ("get", "pods"):
            verb = "watch" if "watch" in self.query else "list"
        server.calls.append((verb, resource))
        if (verb, resource) not in server.rights:
            raise RefusalError(403, f'User "tester" cannot {verb} resource "{resource}"')
        if (planned := server.refusals.get((verb, resource))) and (code := planned.pop(0)):
            if code == 410:
                return self._stream(
                    [json.dumps({"type": "ERROR", "object": RefusalError(410, "too old").status}).encode() + b"\n"]
                )
            raise RefusalError(code, "as the test asked")
        if (self.namespace and self.namespace not in server.namespaces) or (self.name and self.name not in server.pods):
            raise RefusalError(404, "not found")
        return getattr(self, "_create" if verb == "create" else f"_{part}" if part else f"_{verb}_{resource}")()

    def _create(self):
        server, body = self.server, self.body
        validate(body)
        name = body["metadata"]["name"]
        assert re.fullmatch(r"[a-z]([a-z0-9-]{0,61}[a-z0-9])?", name)
        assert body["kind"].lower()[:-1] in self.path.rpartition("/")[2]
        body["metadata"]["uid"] = str(uuid.uuid4())
        if body["kind"] == "Namespace":
            if server.namespaces.setdefault(name, body) is not body:
                raise RefusalError(409, f'namespaces "{name}" already exists')
        elif body["kind"] == "Pod":
            assert_locked_down(body)
            assert name not in server.pods
            server.pods[name] = server.run_pod(body)
        else:
            server.objects.append(body)
        return body

    def _get_namespaces(self):
        found = self.server.namespaces[self.namespace]
        if "deletionTimestamp" in found["metadata"]:
            del self.server.namespaces[self.namespace]
        return found

    def _delete_namespaces(self):
        metadata = self.server.namespaces[self.namespace]["metadata"]
        assert self.body == {"preconditions": {"uid": metadata["uid"]}}
        metadata["deletionTimestamp"] = "2030-01-01T00:00:00Z"
        pods, self.server.pods = self.server.pods, {}
        stop_all(pods.values())
        self.server.objects.clear()
        return {}

    def _delete_pods(self):
        self.server.pods.pop(self.name).stop(signal.SIGKILL)
        return {}

    def _list_pods(self):
        return {"metadata": {"resourceVersion": "1"}, "items": list(self.server.describe_pods().values())}

    def _watch_pods(self):
        def events():
            told = {}
            while not self.server.closed and self.namespace in self.server.namespaces:
                pods = self.server.describe_pods()
                changes = [("DELETED", pod) for name, pod in told.items() if name not in pods]
                changes += [("MODIFIED", pod) for name, pod in pods.items() if told.get(name) != pod]
                yield from (json.dumps({"type": kind, "object": pod}).encode() + b"\n" for kind, pod in changes)
                told = pods
                time.sleep(0.1)

        assert self.query["resourceVersion"]
        self._stream(events())

    def _log(self):
        pod = self.server.pods[self.name]
        log = pod.logs[self.query.get("container", self.name)]
        if "follow" not in self.query:
            return b"".join(line.partition(b" ")[2] for line in log[-int(self.query["tailLines"]) :])

        def lines():
            sent = 0
            while not self.server.closed and self.name in self.server.pods:
                for line in log[sent:]:
                    if sent == self.server.cut_log_after:
                        self.server.cut_log_after = None
                        yield line[:35]
                        raise ConnectionResetError
                    yield line
                    sent += 1
                time.sleep(0.05)

        assert self.query["timestamps"] == "true"
        return self._stream(lines())

    def _proxy(self):
        try:
            answer = self.server.pods[self.name].get(self.port, self.rest, self.command, json=self.body)
        except httpx.TransportError as error:
            raise RefusalError(503, f"error trying to reach service: {error}") from None
        if not answer.is_success:
            raise RefusalError(answer.status_code, answer.text)
        return answer.content

    def _resize(self):
        assert self.headers["Content-Type"] == "application/strategic-merge-patch+json"
        pod, (change,) = copy.deepcopy(self.server.pods[self.name].body), self.body["spec"]["containers"]
        (container,) = (container for container in pod["spec"]["containers"] if container["name"] == change["name"])
        before, after = container["resources"], change["resources"]
        validate(pod | {"spec": pod["spec"] | {"containers": [container | change]}})
        assert change.keys() == {"name", "resources"}
        assert after["limits"]["memory"] == before["limits"]["memory"]
        assert int(after["requests"]["cpu"][:-1]) <= int(after["limits"]["cpu"][:-1])
        # A resize may not change the pod's quality of service.
        assert (after["requests"] == after["limits"]) == (before["requests"] == before["limits"])
        if "dryRun" not in self.query:
            self.server.resizes.append((self.name, after["limits"]["cpu"]))
        return pod

    def _stream(self, pieces):
        self.send_response(200)
        self.send_header("Transfer-Encoding", "chunked")
        self.end_headers()
        for piece in pieces:
            self.wfile.write(b"%x\r\n%s\r\n" % (len(piece), piece))
        self.wfile.write(b"0\r\n\r\n")
