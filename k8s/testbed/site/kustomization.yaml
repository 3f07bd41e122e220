# One site. The backends differ only in their name and label.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - app.yaml
  - catalog
  - reviews
  - ads
