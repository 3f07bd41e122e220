# Where the URL is kept. Kustomize copies these values, and leaves this object out.
apiVersion: v1
kind: ConfigMap
metadata:
  name: robinhood-central-reference
  annotations:
    config.kubernetes.io/local-config: "true"
data:
  name: robinhood-central
  key: url
