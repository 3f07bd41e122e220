# Two RBC servers. They need a Secret called robinhood-token: see docs/deployment.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - rbc-server.yaml
  - network-policy.yaml
configurations:
  - name-reference.yaml
