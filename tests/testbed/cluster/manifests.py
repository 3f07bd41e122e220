"""Rendering manifests, and the rules that every one of ours keeps."""

import os
import re
import subprocess
import sys
from pathlib import Path

import kubernetes_validate
import yaml

K8S = Path(__file__).parents[3] / "k8s"
BIN = Path(sys.executable).parent
KUBERNETES_VERSION = "1.35"


def render(folder):
    command = [BIN / "kubectl", "kustomize", folder]
    rendered = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"KUBECONFIG": os.devnull})
    assert (rendered.returncode, rendered.stderr) == (0, "")
    return list(yaml.safe_load_all(rendered.stdout))


def validate(body):
    """The library raises for an unknown kind, where its command would only warn."""
    kubernetes_validate.validate(body, KUBERNETES_VERSION, strict=True)


def named(bodies, kind, name):
    (found,) = (body for body in bodies if (body["kind"], body["metadata"]["name"]) == (kind, name))
    return found


def pods_of(bodies):
    """The pods that these objects are, or that they would bring about."""
    for body in bodies:
        if body["kind"] == "Pod":
            yield body
        elif body["kind"] in ("Deployment", "StatefulSet"):
            template = body["spec"]["template"]
            for number in range(body["spec"].get("replicas", 1)):
                metadata = template["metadata"] | {"name": f"{body['metadata']['name']}-{number}"}
                yield {"metadata": metadata, "spec": template["spec"]}


def containers_of(pod):
    return [*pod["spec"].get("initContainers", ()), *pod["spec"]["containers"]]


def selects(selector, pod):
    return selector.items() <= pod["metadata"].get("labels", {}).items()


def expand(text, variables):
    """As a kubelet does, except that it would leave a name that is not defined yet as it is."""
    return re.sub(r"\$\$|\$\((\w+)\)", lambda match: variables[match[1]] if match[1] else "$", text)


def environment(pod, container):
    variables = {}
    for variable in container.get("env", ()):
        if "valueFrom" in variable:
            path = variable["valueFrom"]["fieldRef"]["fieldPath"]
            table, key = re.fullmatch(r"metadata\.(labels|annotations)\['(.+)'\]", path).groups()
            variables[variable["name"]] = pod["metadata"][table][key]
        else:
            variables[variable["name"]] = expand(variable.get("value", ""), variables)
    return variables


def assert_locked_down(pod):
    """The `restricted` Pod Security Standard, and a few rules of our own."""
    spec = pod["spec"]
    assert spec["automountServiceAccountToken"] is False
    assert not spec.keys() & {"hostNetwork", "hostPID", "hostIPC"}
    assert all(volume.keys() & {"configMap", "emptyDir", "secret"} for volume in spec["volumes"])
    for container in containers_of(pod):
        context = spec.get("securityContext", {}) | container["securityContext"]
        assert context["runAsNonRoot"] is True
        assert context["runAsUser"] > 0
        assert context["readOnlyRootFilesystem"] is True
        assert context["allowPrivilegeEscalation"] is False
        assert context["capabilities"] == {"drop": ["ALL"]}
        assert context["seccompProfile"] == {"type": "RuntimeDefault"}
        assert container["resources"]["requests"].keys() == {"cpu", "memory"}
        assert "memory" in container["resources"]["limits"]
        assert container["name"] == "locust" or any(key.endswith("Probe") for key in container)
        assert {mount["name"] for mount in container["volumeMounts"]} <= {volume["name"] for volume in spec["volumes"]}
