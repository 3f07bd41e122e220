# Points each Deployment that is labelled robinhood/central: "true" at a Redis that you already run.
# It needs the Secret robinhood-central, whose key `url` holds the URL with its password.
# It adds no NetworkPolicy: the first one to select your pods, or your Redis, would cut off their other traffic.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources:
  - secret-reference.yaml
# A patch would have to know the names of the application's containers. The sidecar reads the same settings as they do.
replacements:
  - source: {kind: ConfigMap, name: robinhood-central-reference, fieldPath: data.name}
    targets:
      - select: {kind: Deployment, labelSelector: robinhood/central=true}
        fieldPaths: ["spec.template.spec.containers.*.env.[name=ROBINHOOD_CENTRAL__REDIS].valueFrom.secretKeyRef.name"]
        options: {create: true}
      - select: {kind: Deployment, labelSelector: "robinhood/central=true,robinhood/sidecar=true"}
        fieldPaths:
          - spec.template.spec.initContainers.[name=robinhood].env.[name=ROBINHOOD_CENTRAL__REDIS].valueFrom.secretKeyRef.name
        options: {create: true}
  - source: {kind: ConfigMap, name: robinhood-central-reference, fieldPath: data.key}
    targets:
      - select: {kind: Deployment, labelSelector: robinhood/central=true}
        fieldPaths: ["spec.template.spec.containers.*.env.[name=ROBINHOOD_CENTRAL__REDIS].valueFrom.secretKeyRef.key"]
        options: {create: true}
      - select: {kind: Deployment, labelSelector: "robinhood/central=true,robinhood/sidecar=true"}
        fieldPaths:
          - spec.template.spec.initContainers.[name=robinhood].env.[name=ROBINHOOD_CENTRAL__REDIS].valueFrom.secretKeyRef.key
        options: {create: true}
