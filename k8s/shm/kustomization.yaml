# Gives each Deployment that is labelled robinhood/shm: "true" a shared-memory pool. A worker is its controller.
# It needs a ConfigMap called robinhood that holds robinhood.toml, and the Secret robinhood-token.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources:
  - shared.yaml
patches:
  - path: pod.yaml
    target:
      kind: Deployment
      labelSelector: robinhood/shm=true
# A patch would have to know the names of the application's containers.
replacements:
  - source: {kind: ConfigMap, name: robinhood-shm-shared, fieldPath: data.store}
    targets:
      - select: {kind: Deployment, labelSelector: robinhood/shm=true}
        fieldPaths: ["spec.template.spec.containers.*.env.[name=ROBINHOOD_STORE].value"]
        options: {create: true}
  - source: {kind: ConfigMap, name: robinhood-shm-shared, fieldPath: data.listen}
    targets:
      - select: {kind: Deployment, labelSelector: robinhood/shm=true}
        fieldPaths: ["spec.template.spec.containers.*.env.[name=ROBINHOOD_CONTROLLER__LISTEN].value"]
        options: {create: true}
  - source: {kind: ConfigMap, name: robinhood-shm-shared, fieldPath: data.tokenFile}
    targets:
      - select: {kind: Deployment, labelSelector: robinhood/shm=true}
        fieldPaths: ["spec.template.spec.containers.*.env.[name=ROBINHOOD_SECURITY__TOKEN_FILE].value"]
        options: {create: true}
  # A variable must come before the one that refers to it.
  - source: {kind: ConfigMap, name: robinhood-shm-shared, fieldPath: data.rbcName}
    targets:
      - select: {kind: Deployment, labelSelector: robinhood/shm=true}
        fieldPaths: ["spec.template.spec.containers.*.env.[name=ROBINHOOD_RBC_NAME].valueFrom.fieldRef.fieldPath"]
        options: {create: true}
  - source: {kind: ConfigMap, name: robinhood-shm-shared, fieldPath: data.rbcServer}
    targets:
      - select: {kind: Deployment, labelSelector: robinhood/shm=true}
        fieldPaths: ["spec.template.spec.containers.*.env.[name=ROBINHOOD_RBC_SERVER].value"]
        options: {create: true}
  # Found by its path, because a container may mount something there already, and may not do so twice.
  - source: {kind: ConfigMap, name: robinhood-shm-shared, fieldPath: data.poolVolume}
    targets:
      - select: {kind: Deployment, labelSelector: robinhood/shm=true}
        fieldPaths: ["spec.template.spec.containers.*.volumeMounts.[mountPath=/dev/shm].name"]
        options: {create: true}
  - source: {kind: ConfigMap, name: robinhood-shm-shared, fieldPath: data.configVolume}
    targets:
      - select: {kind: Deployment, labelSelector: robinhood/shm=true}
        fieldPaths: ["spec.template.spec.containers.*.volumeMounts.[name=robinhood-config].mountPath"]
        options: {create: true}
  - source: {kind: ConfigMap, name: robinhood-shm-shared, fieldPath: data.tokenVolume}
    targets:
      - select: {kind: Deployment, labelSelector: robinhood/shm=true}
        fieldPaths: ["spec.template.spec.containers.*.volumeMounts.[name=robinhood-token].mountPath"]
        options: {create: true}
