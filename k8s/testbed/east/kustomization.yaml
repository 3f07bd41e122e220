apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../site]
nameSuffix: -east
labels:
  - pairs: {robinhood/site: east}
    includeSelectors: true
