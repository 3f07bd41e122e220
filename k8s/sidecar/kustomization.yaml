# Adds the controller and its partitions to each Deployment that is labelled robinhood/sidecar: "true".
# It needs a ConfigMap called robinhood that holds robinhood.toml, and the Secret robinhood-token.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources:
  - shared.yaml
patches:
  - path: controller.yaml
    target:
      kind: Deployment
      labelSelector: robinhood/sidecar=true
# A patch would have to know the names of the application's containers.
replacements:
  - source: {kind: ConfigMap, name: robinhood-shared, fieldPath: data.runtimeDir}
    targets:
      - select: {kind: Deployment, labelSelector: robinhood/sidecar=true}
        fieldPaths: ["spec.template.spec.containers.*.env.[name=ROBINHOOD_RUNTIME_DIR].value"]
        options: {create: true}
  - source: {kind: ConfigMap, name: robinhood-shared, fieldPath: data.trustAllUsers}
    targets:
      - select: {kind: Deployment, labelSelector: robinhood/sidecar=true}
        fieldPaths:
          - spec.template.spec.initContainers.[name=robinhood].env.[name=ROBINHOOD_TRUST_ALL_USERS].valueFrom.fieldRef.fieldPath
          - spec.template.spec.containers.*.env.[name=ROBINHOOD_TRUST_ALL_USERS].valueFrom.fieldRef.fieldPath
        options: {create: true}
  # A variable must come before the one that refers to it.
  - source: {kind: ConfigMap, name: robinhood-shared, fieldPath: data.rbcName}
    targets:
      - select: {kind: Deployment, labelSelector: robinhood/sidecar=true}
        fieldPaths:
          - spec.template.spec.initContainers.[name=robinhood].env.[name=ROBINHOOD_RBC_NAME].valueFrom.fieldRef.fieldPath
          - spec.template.spec.containers.*.env.[name=ROBINHOOD_RBC_NAME].valueFrom.fieldRef.fieldPath
        options: {create: true}
  - source: {kind: ConfigMap, name: robinhood-shared, fieldPath: data.rbcServer}
    targets:
      - select: {kind: Deployment, labelSelector: robinhood/sidecar=true}
        fieldPaths:
          - spec.template.spec.initContainers.[name=robinhood].env.[name=ROBINHOOD_RBC_SERVER].value
          - spec.template.spec.containers.*.env.[name=ROBINHOOD_RBC_SERVER].value
        options: {create: true}
  - source: {kind: ConfigMap, name: robinhood-shared, fieldPath: data.runVolume}
    targets:
      - select: {kind: Deployment, labelSelector: robinhood/sidecar=true}
        fieldPaths: ["spec.template.spec.containers.*.volumeMounts.[name=robinhood-run].mountPath"]
        options: {create: true}
  - source: {kind: ConfigMap, name: robinhood-shared, fieldPath: data.configVolume}
    targets:
      - select: {kind: Deployment, labelSelector: robinhood/sidecar=true}
        fieldPaths: ["spec.template.spec.containers.*.volumeMounts.[name=robinhood-config].mountPath"]
        options: {create: true}
