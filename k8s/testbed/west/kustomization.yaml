apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../site]
nameSuffix: -west
labels:
  - pairs: {robinhood/site: west}
    includeSelectors: true
