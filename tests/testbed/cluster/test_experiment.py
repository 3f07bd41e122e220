"""`robinhood experiment --kubernetes`, through the real client, against an API server of our own."""

import json
import signal
import subprocess
import tomllib
from types import SimpleNamespace

import httpx
import pytest
import yaml

from loadgen import samples
from loadgen.scenario import load_scenario
from robinhood._errors import ConfigError, ServiceError
from testbed.cluster import namespace
from testbed.cluster.api import Api
from testbed.cluster.deployment import deploy
from testbed.cluster.samples import SampleLog
from testbed.live.deployment import Trial
from tests.support.waiting import eventually
from tests.testbed.cluster.api_server import RIGHTS, ApiServer
from tests.testbed.cluster.manifests import BIN, assert_locked_down, containers_of, named, pods_of, validate
from tests.testbed.cluster.node import Node, stamped

SCENARIO = """
rate = 40
duration = "4s"
warmup = "1s"
window = "1s"
interval = "250ms"
memory = "48MB"
static_training = 0
app_servers = {app_servers}
[backends."$(catalog) 1"]
keys = 50
workers = 2
[[spikes]]
backend = "$(catalog) 1"
start = "1s"
hold = "60s"
capacity = "25%"
"""
BACKEND = "$(catalog) 1"
SITES = f'[sites]\nlosses = [{{backend = "{BACKEND}", start = "2s", hold = "1s"}}]\n'


class IdlePod:
    """Ready at once, with no process."""

    def __init__(self, body):
        self.body, self.requests = body, []
        self.logs = {container["name"]: [stamped(b"started\n")] for container in containers_of(body)}

    def is_ready(self):
        return True

    def exits(self):
        return {}

    def stop(self, *_):
        pass

    def get(self, port, path, method, json):
        self.requests.append((method, port, path, json))
        return httpx.Response(200, json={})


@pytest.fixture(autouse=True)
def cluster(tmp_path, monkeypatch):
    with ApiServer([], IdlePod) as server:
        monkeypatch.setenv("KUBECONFIG", server.kubeconfig(tmp_path / "kubeconfig"))
        yield server


@pytest.fixture
def real_pods(cluster, short_dir):
    with Node(short_dir, cluster.objects) as node:
        cluster.run_pod = node.run
        yield


@pytest.fixture
def trial(tmp_path):
    return Trial(scenario=load_scenario(scenario_file(tmp_path)), policy="adaptive", store="memcached", folder=tmp_path)


def scenario_file(folder, more="", app_servers=1):
    (folder / "small.toml").write_text(SCENARIO.format(app_servers=app_servers) + more)
    return folder / "small.toml"


def command(scenario, *options):
    return [BIN / "robinhood", "experiment", scenario, "--kubernetes", *options]


def experiment(scenario, *options):
    done = subprocess.run(command(scenario, *options), capture_output=True, text=True, cwd=scenario.parent)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.timeout(400)
def test_an_experiment_runs_real_pods_through_conflicts_and_a_broken_log(cluster, real_pods, tmp_path):
    cluster.namespaces["theirs"] = {"metadata": {"name": "theirs"}}
    cluster.refusals = {
        ("create", "namespaces"): [409],
        ("watch", "pods"): [410],
        ("patch", "pods/resize"): [None, 409],
    }
    cluster.cut_log_after = 40
    scenario, out = scenario_file(tmp_path, "[live]\nlocust_workers = 1\n"), tmp_path / "out"
    done = experiment(scenario, "--policy=adaptive", "--json", f"--out={out}")

    assert done.stderr.startswith(f"Using the Kubernetes context loopback, at http://127.0.0.1:{cluster.server_port}")
    (run,) = json.loads(done.stdout)["runs"]
    assert (run["policy"], run["failed_requests"], run["wrong_values"]) == ("adaptive", 0, 0)
    assert run["spike_p99_ms"] > 0
    assert 0 < run["hit_ratios"][BACKEND] <= 1
    assert cluster.resizes == [("backend-1", "500m")]
    assert (cluster.cut_log_after, any(cluster.refusals.values())) == (None, False)
    received, logged = ((out / "adaptive" / name).read_bytes() for name in ("samples.csv", "locust.locust.log"))
    assert samples.END_LINE.encode() in received
    assert logged.startswith(received)
    assert (out / "report.html").exists()
    assert list(cluster.namespaces) == ["theirs"]
    assert RIGHTS - set(cluster.calls) == {("delete", "pods"), ("update", "pods/proxy")}


@pytest.mark.timeout(400)
def test_two_sites_run_and_lose_a_replica_on_a_cluster_without_resize(cluster, real_pods, tmp_path):
    cluster.can_resize = False
    done = experiment(scenario_file(tmp_path, SITES, app_servers=2), "--router=dealer", "--json")
    (run,) = json.loads(done.stdout)["runs"]
    assert (run["router"], run["wrong_values"]) == ("dealer", 0)
    assert "other_site_spike_p90_ms" in run["figures"]
    assert {("delete", "pods"), ("update", "pods/proxy")} <= set(cluster.calls)
    assert cluster.calls.count(("create", "pods")) == 7
    assert (cluster.resizes, cluster.namespaces) == ([], {})


def test_a_scenario_with_a_central_cache_is_refused_before_the_cluster_is_asked(cluster, tmp_path):
    scenario = scenario_file(tmp_path, '[central]\nmemory = "64MB"\n')
    done = subprocess.run(command(scenario), capture_output=True, text=True, cwd=tmp_path)
    assert (done.returncode, cluster.calls) == (1, [])
    assert "[central] does not go with --kubernetes" in done.stderr


def test_a_dry_run_prints_the_papers_fleet_and_asks_no_cluster(cluster, tmp_path):
    more = "".join(f'[backends.b{n}]\nkind = "{("kv", "sql", "matrix")[n % 3]}"\n' for n in range(19))
    scenario = scenario_file(tmp_path, more, app_servers=16)
    printed = experiment(scenario, "--dry-run", "--policy=adaptive", "--memory=32GB", "--image=mine:1").stdout
    bodies = list(yaml.safe_load_all(printed))
    for body in bodies:
        validate(body)
    pods = list(pods_of(bodies))
    for pod in pods:
        assert_locked_down(pod)
    assert [sum(pod["metadata"]["name"].startswith(kind) for pod in pods) for kind in ("app", "backend")] == [16, 20]
    assert {container["image"] for pod in pods for container in containers_of(pod)} == {"mine:1"}
    assert tomllib.loads(named(bodies, "ConfigMap", "testbed")["data"]["robinhood.toml"])["memory"] == 32 * 2**30
    assert cluster.calls == []
    assert not (tmp_path / "results").exists()


def test_sigterm_deletes_the_namespace(cluster, tmp_path):
    with subprocess.Popen(command(scenario_file(tmp_path)), stderr=subprocess.DEVNULL, cwd=tmp_path) as runner:
        eventually(lambda: "locust" in cluster.pods, timeout_s=90)
        runner.send_signal(signal.SIGTERM)
    assert runner.returncode != 0
    assert cluster.namespaces == {}


@pytest.mark.parametrize("right", [("create", "namespaces"), ("create", "pods"), ("watch", "pods")])
def test_a_missing_right_is_named_and_nothing_is_left(cluster, trial, right):
    cluster.rights.remove(right)
    cause = f'403 User "tester" cannot {right[0]} resource "{right[1]}".*k8s/experimenter'
    with pytest.raises(ServiceError, match=cause), deploy(Api(None), "image", trial) as deployment:
        eventually(lambda: deployment.receive() is None)
    assert cluster.namespaces == {}


def test_a_namespace_that_was_there_is_neither_used_nor_deleted(cluster, trial, monkeypatch):
    cluster.namespaces["taken"] = {"metadata": {"name": "taken"}}
    monkeypatch.setattr(namespace, "new_name", lambda: "taken")
    for refusals, cause in [([], "409 .* already exists"), ([503], "503")]:
        cluster.refusals["create", "namespaces"] = refusals
        with pytest.raises(ServiceError, match=cause), deploy(Api(None), "image", trial):
            pass
    assert set(cluster.calls) == {("create", "namespaces"), ("get", "namespaces")}


def test_a_namespace_that_cannot_be_deleted_is_named(cluster, capsys):
    cluster.rights.remove(("delete", "namespaces"))
    with namespace.own_namespace(Api(None)) as name:
        pass
    assert f"kubectl --context loopback delete ns {name}" in capsys.readouterr().err


def test_without_the_right_to_resize_spikes_use_the_admin_route(cluster, trial):
    cluster.rights.remove(("patch", "pods/resize"))
    with deploy(Api(None), "image", trial) as deployment:
        deployment.steer(1, {BACKEND: 0.25})
        assert cluster.pods["backend-1"].requests == [("PUT", "7501", "/backends", {BACKEND: {"quota": 0.25}})]
        assert deployment.setup["Spikes"] == "the backends' admin route"


def test_resizes_are_paced_and_one_that_the_node_puts_off_makes_the_run_invalid(cluster, trial):
    with deploy(Api(None), "image", trial) as deployment:
        for tick in range(1, 11):
            deployment.steer(tick / 8, {BACKEND: 1 - tick / 10 + 0.001})
        deployment.steer(3, {})
        assert [limit for _, limit in cluster.resizes] == ["1802m", "202m", "10m"]
        cluster.statuses["backend-1"] = {"conditions": [{"type": "PodResizePending", "message": "the node is full"}]}
        run = SimpleNamespace(invalid=[])
        eventually(lambda: deployment.steer(4, {}) or deployment.finish(run, None) or run.invalid)
    assert run.invalid == [f"the node of {BACKEND} did not change its CPU limit: the node is full"]


@pytest.mark.parametrize(
    ("state", "cause"),
    [
        ({"waiting": {"reason": "ImagePullBackOff"}}, "cannot start: ImagePullBackOff.*--image"),
        ({"terminated": {"exitCode": 137, "reason": "OOMKilled"}}, "backend exited with 137. OOMKilled"),
    ],
)
def test_a_pod_that_fails_is_named_and_its_log_is_kept(cluster, trial, state, cause):
    cluster.statuses["backend-1"] = {"conditions": [], "containerStatuses": [{"name": "backend", "state": state}]}
    with pytest.raises(ServiceError, match=f"pod backend-1 .*{cause}"), deploy(Api(None), "image", trial):
        pass
    assert (trial.folder / "backend-1.backend.log").read_text() == "started\n"
    assert cluster.namespaces == {}


def test_samples_that_rotated_away_are_an_error_not_a_gap(cluster):
    cluster.namespaces["ours"] = {}
    pod = cluster.pods["locust"] = IdlePod({"spec": {"containers": [{"name": "locust"}]}})
    cluster.cut_log_after = 1
    log = SampleLog(Api(None), "/api/v1/namespaces/ours/pods/locust/log")
    assert eventually(log.receive) == b"started\n"
    before, pod.logs["locust"] = pod.logs["locust"], [b"2999-01-01T00:00:00.000000000Z much later\n"]
    before.append(stamped(b"lost\n"))
    with pytest.raises(ServiceError, match="samples were lost"):
        eventually(log.receive)


def test_a_wrong_context_or_kubeconfig_is_explained(tmp_path, monkeypatch):
    with pytest.raises(ConfigError, match="has no context 'lopback'; did you mean 'loopback'"):
        Api("lopback")
    for text, cause in [(None, "no such kubeconfig"), ("{", "no usable"), ("- 1", "no usable"), ("a: 1", "context")]:
        monkeypatch.setenv("KUBECONFIG", str(tmp_path / "other"))
        if text:
            (tmp_path / "other").write_text(text)
        with pytest.raises(ConfigError, match=cause):
            Api(None)
