apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../backend]
namePrefix: reviews-
labels:
  - pairs: {robinhood/backend: reviews}
    includeSelectors: true
