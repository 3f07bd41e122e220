"""The files in k8s/, rendered by kubectl."""

import os
import re
import tomllib

import kubernetes_validate
import pytest
import yaml

from robinhood._units import parse_size
from testbed.cluster.layout import sidecar_bytes
from tests.support.waiting import eventually
from tests.testbed.cluster.manifests import (
    K8S,
    assert_locked_down,
    containers_of,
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


def render_overlay(tmp_path, labels_by_name, components=("sidecar",)):
    """The kustomization of docs/deployment.md, over Deployments with these names and labels."""
    guide = (K8S.parent / "docs" / "deployment.md").read_text()
    kustomization = re.search(r"```yaml\n(# kustomization.yaml.*?)```", guide, re.DOTALL)[1]
    listed = "".join(f"  - ../robinhood/k8s/{name}\n" for name in components)
    kustomization = kustomization.replace("  - ../robinhood/k8s/sidecar\n", listed)
    (tmp_path / "kustomization.yaml").write_text(
        kustomization.replace("../robinhood/k8s", os.path.relpath(K8S, tmp_path))
    )
    (tmp_path / "robinhood.toml").write_text('memory = "64MB"\n[backends.catalog]\n')
    deployments = []
    for name, labels in labels_by_name.items():
        containers = [{"name": "web", "image": "shop"}, {"name": "jobs", "image": "shop", "env": [{"name": "A"}]}]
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
        mounts = {mount["name"]: mount["mountPath"] for mount in container["volumeMounts"]}
        assert (mounts["robinhood-run"], mounts["robinhood-config"]) == ("/run/robinhood", "/etc/robinhood")
        assert ("robinhood-token" in mounts) == (container is sidecar)
    (config,) = (volume["configMap"]["name"] for volume in pod["spec"]["volumes"] if "configMap" in volume)
    assert "robinhood.toml" in named(users_overlay, "ConfigMap", config)["data"]
    (allowed,) = named(users_overlay, "NetworkPolicy", "rbc-server")["spec"]["ingress"][0]["from"]
    assert selects(allowed["podSelector"]["matchLabels"], pod)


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
