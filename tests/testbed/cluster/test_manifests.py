"""The files in k8s/, rendered by kubectl."""

import json
import os
import re
import tomllib

import kubernetes_validate
import pytest
import yaml

from robinhood._units import parse_size
from testbed.cluster.layout import sidecar_bytes
from tests.support import released
from tests.support.waiting import eventually
from tests.testbed.cluster.manifests import (
    K8S,
    assert_locked_down,
    containers_of,
    environment,
    named,
    pods_of,
    render,
    selects,
    validate,
)
from tests.testbed.cluster.node import PROBES, Node

TOKEN = "a-token-for-this-test"
SECRET = {"kind": "Secret", "metadata": {"name": "robinhood-token"}, "stringData": {"token": TOKEN}}


@pytest.fixture(scope="module")
def testbed():
    return render(K8S / "testbed")


@pytest.fixture
def users_overlay(tmp_path):
    return render_overlay(tmp_path, {"shop": {"robinhood/sidecar": "true"}, "other": {}})


def render_overlay(tmp_path, labels_by_name, components=("sidecar",), more=""):
    """The kustomization of docs/deployment.md and `more`, over Deployments with these names and labels."""
    guide = (K8S.parent / "docs" / "deployment.md").read_text()
    kustomization = re.search(r"```yaml\n(# kustomization.yaml.*?)```", guide, re.DOTALL)[1]
    listed = "".join(f"  - ../robinhood/k8s/{name}\n" for name in components)
    kustomization = kustomization.replace("  - ../robinhood/k8s/sidecar\n", listed)
    (tmp_path / "kustomization.yaml").write_text(
        kustomization.replace("../robinhood/k8s", os.path.relpath(K8S, tmp_path)) + more
    )
    (tmp_path / "robinhood.toml").write_text('memory = "64MB"\n[backends.catalog]\n')
    deployments = []
    for name, labels in labels_by_name.items():
        containers = [{"name": "web", "image": "shop"}, {"name": "jobs", "image": "shop", "env": [{"name": "A"}]}]
        containers[1]["volumeMounts"] = [{"name": "own", "mountPath": "/dev/shm"}]
        template = {"metadata": {"labels": {"app": name}}, "spec": {"containers": containers}}
        spec = {"selector": {"matchLabels": {"app": name}}, "template": template}
        metadata = {"name": name, "labels": labels}
        deployments.append({"apiVersion": "apps/v1", "kind": "Deployment", "metadata": metadata, "spec": spec})
    (tmp_path / "deployment.yaml").write_text(yaml.safe_dump_all(deployments))
    return render(tmp_path)


def test_every_object_fits_the_strict_schema(testbed):
    bodies = [*testbed, *render(K8S / "experimenter")]
    assert {body["kind"] for body in render(K8S / "base")} <= {body["kind"] for body in bodies}
    for body in bodies:
        validate(body)


@pytest.mark.parametrize("change", [{"kind": "Deploymint"}, {"specc": {}}])
def test_the_schema_check_catches_mistakes(testbed, change):
    with pytest.raises((kubernetes_validate.ValidationError, kubernetes_validate.SchemaNotFoundError)):
        validate(named(testbed, "Deployment", "locust") | change)


def test_every_pod_is_locked_down_and_under_a_network_policy(testbed):
    policies = [body["spec"] for body in testbed if body["kind"] == "NetworkPolicy"]
    for pod in pods_of(testbed):
        assert_locked_down(pod)
        (policy,) = (policy for policy in policies if selects(policy["podSelector"]["matchLabels"], pod))
        assert policy["policyTypes"] == ["Ingress", "Egress"]
    assert not {body["kind"] for body in testbed} & {"Secret", "RoleBinding", "ClusterRoleBinding"}


def test_the_component_adds_one_native_sidecar_to_the_deployments_that_ask(users_overlay):
    shop, other = (named(users_overlay, "Deployment", name) for name in ("shop", "other"))
    validate(shop)
    assert other["spec"]["template"]["spec"].keys() == {"containers"}
    (pod,) = pods_of([shop])
    (sidecar,) = pod["spec"]["initContainers"]
    assert sidecar["restartPolicy"] == "Always"
    assert sidecar["securityContext"]["runAsGroup"] in pod["spec"]["securityContext"]["supplementalGroups"]
    for container in containers_of(pod):
        assert {"name": "ROBINHOOD_RUNTIME_DIR", "value": "/run/robinhood/sockets"} in container["env"]
        assert environment(pod, container)["ROBINHOOD_TRUST_ALL_USERS"] == "true"
        mounts = {mount["name"]: mount["mountPath"] for mount in container["volumeMounts"]}
        assert (mounts["robinhood-run"], mounts["robinhood-config"]) == ("/run/robinhood", "/etc/robinhood")
        assert ("robinhood-token" in mounts) == (container is sidecar)
    (config,) = (volume["configMap"]["name"] for volume in pod["spec"]["volumes"] if "configMap" in volume)
    assert "robinhood.toml" in named(users_overlay, "ConfigMap", config)["data"]
    (allowed,) = named(users_overlay, "NetworkPolicy", "rbc-server")["spec"]["ingress"][0]["from"]
    (rule,) = allowed["podSelector"]["matchExpressions"]
    assert (rule["operator"], rule["values"]) == ("In", [pod["metadata"]["labels"][rule["key"]]])


def assert_dials_the_servers(bodies, deployment):
    """The servers are those of its namespace."""
    here = [body for body in bodies if body["metadata"].get("namespace") == deployment["metadata"].get("namespace")]
    (servers,) = (body for body in here if body["kind"] == "StatefulSet")
    service = named(here, "Service", servers["spec"]["serviceName"])["metadata"]["name"]
    addresses = [f"{pod['metadata']['name']}.{service}:7400" for pod in pods_of([servers])]
    (pod,) = pods_of([deployment])
    for container in containers_of(pod):
        assert json.loads(environment(pod, container)["ROBINHOOD_RBC_SERVER"]) == addresses


@pytest.mark.parametrize(
    "more",
    [
        "namePrefix: prod-\nnameSuffix: -eu\nnamespace: shop\n",
        "labels: [{pairs: {app.kubernetes.io/name: shop, team: a}, includeSelectors: true}]\n",
        re.search(r"```yaml\n(patches:.*?)```", (K8S.parent / "docs" / "deployment.md").read_text(), re.DOTALL)[1],
    ],
    ids=["names", "labels", "the guide's patch"],
)
def test_pods_find_the_servers_and_are_not_taken_for_them_whatever_else_the_kustomization_says(tmp_path, more):
    labels = {"shop": {"robinhood/sidecar": "true"}, "pool": {"robinhood/shm": "true"}}
    bodies = render_overlay(tmp_path, labels, ("sidecar", "shm"), more)
    specs = {body["kind"]: body.get("spec") for body in bodies}
    selectors = [
        specs["Service"]["selector"],
        specs["NetworkPolicy"]["podSelector"]["matchLabels"],
        specs["PodDisruptionBudget"]["selector"]["matchLabels"],
        specs["StatefulSet"]["template"]["spec"]["topologySpreadConstraints"][0]["labelSelector"]["matchLabels"],
    ]
    for body in bodies:
        for pod in pods_of([body]):
            assert {selects(selector, pod) for selector in selectors} == {body["kind"] == "StatefulSet"}
        if body["kind"] == "Deployment":
            validate(body)
            assert_dials_the_servers(bodies, body)
    assert "matchLabels" not in specs["NetworkPolicy"]["ingress"][0]["from"][0]["podSelector"]


def test_two_environments_in_one_build_each_dial_their_own_servers(tmp_path):
    for name in ("prod", "staging"):
        (tmp_path / name).mkdir()
        more = f"namePrefix: {name}-\nnamespace: {name}\n"
        render_overlay(tmp_path / name, {"shop": {"robinhood/sidecar": "true"}}, more=more)
    (tmp_path / "kustomization.yaml").write_text("resources: [prod, staging]\nnameSuffix: -eu\n")
    bodies = render(tmp_path)
    for name in ("prod", "staging"):
        assert_dials_the_servers(bodies, named(bodies, "Deployment", f"{name}-shop-eu"))


def test_what_cannot_be_changed_on_a_cluster_is_as_it_was_released(tmp_path):
    def fixed(bodies):
        spec = named(bodies, "StatefulSet", "rbc-server")["spec"]
        address = named(bodies, "Service", "rbc-server")["spec"]["clusterIP"]
        return address, spec["selector"], spec["serviceName"], spec["podManagementPolicy"]

    assert fixed(render(K8S / "base")) == fixed(render(released.unpack(tmp_path, "k8s") / "k8s" / "base"))


def test_no_container_listens_on_ipv4_alone(testbed):
    assert "0.0.0.0" not in json.dumps(testbed)


POOL_APP = """
import sys, threading, robinhood
cache = robinhood.Cache.from_config(sys.argv[1])
cache.backend("catalog").get(1, str)
threading.Event().wait()
"""


def test_a_pod_with_the_shm_component_has_a_pool_and_reports_with_no_sidecar(tmp_path, short_dir):
    bodies = render_overlay(tmp_path, {"shop": {"robinhood/shm": "true"}, "other": {}}, ["shm"], "namePrefix: a-\n")
    assert named(bodies, "Deployment", "a-other")["spec"]["template"]["spec"].keys() == {"containers"}
    (pod,) = pods_of([named(bodies, "Deployment", "a-shop")])
    web, jobs = containers_of(pod)
    for container in (web, jobs):
        (volume,) = (mount["name"] for mount in container["volumeMounts"] if mount["mountPath"] == "/dev/shm")
        assert {"name": volume, "emptyDir": {"medium": "Memory"}} in pod["spec"]["volumes"]

    # The node moves a volume only where its path is written out.
    (config,) = (body for body in bodies if body["kind"] == "ConfigMap")
    config["data"]["robinhood.toml"] = 'app = "shop"\nmemory = "8MB"\ninterval = "100ms"\nruntime_dir = "/dev/shm"'
    pod["spec"]["containers"] = [web | {"command": ["python", "-c", POOL_APP, "/etc/robinhood/robinhood.toml"]}]
    with Node(short_dir, [*bodies, SECRET]) as node:
        node.run(next(pods_of([named(bodies, "StatefulSet", "a-rbc-server")])))
        app = node.run(pod)
        eventually(lambda: app.probe({"ready": {"httpGet": {"port": 7402, "path": "/readyz"}}}, "ready"), timeout_s=60)
        eventually(lambda: 'rbc_server_connected{app="shop"} 1' in app.get(7402, "/metrics").text, timeout_s=60)
        # A pool outlives the worker that is its controller, so a new one is no reason for an alert.
        assert "process_start_time" not in app.get(7402, "/metrics").text


@pytest.mark.parametrize("components", [("sidecar", "central"), ("central", "sidecar")])
def test_the_central_component_gives_the_url_from_a_secret_to_the_deployments_that_ask(tmp_path, components):
    sidecar, central = {"robinhood/sidecar": "true"}, {"robinhood/central": "true"}
    bodies = render_overlay(tmp_path, {"both": sidecar | central, "pool": central, "local": sidecar}, components)
    variable = {
        "name": "ROBINHOOD_CENTRAL__REDIS",
        "valueFrom": {"secretKeyRef": {"name": "robinhood-central", "key": "url"}},
    }
    policies = [body["spec"] for body in bodies if body["kind"] == "NetworkPolicy"]
    given = {}
    for name in ("both", "pool", "local"):
        deployment = named(bodies, "Deployment", name)
        validate(deployment)
        (pod,) = pods_of([deployment])
        given[name] = [container["name"] for container in containers_of(pod) if variable in container["env"]]
        # A policy that selected the pod would have to let it reach Redis.
        assert not any(selects(policy["podSelector"]["matchLabels"], pod) for policy in policies)
    assert given == {"both": ["robinhood", "web", "jobs"], "pool": ["web", "jobs"], "local": []}
    assert [list(body["data"]) for body in bodies if body["kind"] in ("ConfigMap", "Secret")] == [["robinhood.toml"]]


def test_each_sidecars_limit_covers_its_budget_and_overhead(testbed, users_overlay):
    backends = tomllib.loads((K8S / "testbed" / "robinhood.toml").read_text())["backends"]
    for bodies, name, partitions in [(testbed, "app-east", len(backends)), (users_overlay, "shop", 20)]:
        (sidecar,) = named(bodies, "Deployment", name)["spec"]["template"]["spec"]["initContainers"]
        (budget,) = (variable["value"] for variable in sidecar["env"] if variable["name"] == "ROBINHOOD_MEMORY")
        limit_bytes = parse_size(sidecar["resources"]["limits"]["memory"])
        assert limit_bytes >= sidecar_bytes(parse_size(budget), partitions, "memcached")


@pytest.mark.timeout(400)
def test_the_testbeds_containers_start_pass_their_probes_and_work_together(testbed, short_dir):
    with Node(short_dir, [*testbed, SECRET]) as node:
        pods = {body["metadata"]["name"]: node.run(body) for body in pods_of(testbed)}

        def all_ready():
            assert {name: pod.logs for name, pod in pods.items() if pod.exits()} == {}
            return all([pod.is_ready() for pod in pods.values()])  # noqa: C419

        eventually(all_ready, timeout_s=240)
        for pod in pods.values():
            assert all(pod.probe(c, kind) for c in containers_of(pod.body) for kind in PROBES if kind in c)

        locust = pods["locust-0"]
        eventually(lambda: len(locust.get(8089, "/stats/requests").json()["workers"]) == 2, timeout_s=60)
        assert locust.get(8089, "/swarm", "POST").json()["success"]

        def state(server):
            return server.get(7401, "/page/state.json", auth=("", TOKEN)).json()["app"] or {}

        for server in (pods["rbc-server-0"], pods["rbc-server-1"]):
            eventually(lambda s=server: len(state(s).get("servers", ())) == 2, timeout_s=90)
            eventually(lambda s=server: state(s)["summary"]["requests"], timeout_s=90)
            for site in ("east", "west"):
                eventually(lambda s=server, at=site: at in [row["site"] for row in state(s)["splits"]], timeout_s=90)
        assert pods["rbc-server-0"].get(7401, "/metrics").status_code == 401
