# A standing testbed to explore by hand: two sites, each with an app server and three backends, and Locust.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: robinhood-testbed
resources:
  - namespace.yaml
  - ../base
  - east
  - west
  - locust.yaml
components:
  - ../sidecar
configMapGenerator:
  - name: robinhood
    files: [robinhood.toml, front.toml]
  - name: scenario
    files: [scenario.toml]
    literals:
      # Where the package is installed depends on the image.
      - locustfile.py=from loadgen.locustfile import Arrivals, ScenarioShape
patches:
  - path: pod-defaults.yaml
    target: {kind: Deployment}
  # The sidecar's budget and its memory limit, changed together.
  - target: {kind: Deployment, labelSelector: robinhood/sidecar=true}
    patch: |
      apiVersion: apps/v1
      kind: Deployment
      metadata: {name: any}
      spec:
        template:
          spec:
            initContainers:
              - name: robinhood
                env: [{name: ROBINHOOD_MEMORY, value: 96MB}]
                resources: {requests: {memory: 288Mi}, limits: {memory: 288Mi}}
images:
  - {name: localhost/robinhood, newName: localhost/robinhood-testbed}
