apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../backend]
namePrefix: ads-
labels:
  - pairs: {robinhood/backend: ads}
    includeSelectors: true
