# Keeps a pod's annotation equal to the servers' name under `namePrefix` and `nameSuffix`. A component's replacements run
# before those, and a reference must be a whole field, so the kubelet builds the addresses from the annotation.
nameReference:
  - kind: Service
    version: v1
    fieldSpecs:
      - kind: Deployment
        path: spec/template/metadata/annotations/robinhood\/rbc-name
