# Controllers may report, and monitoring may scrape. The server itself calls nobody.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: rbc-server
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: rbc-server
      robinhood/rbc-server: "true"
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        # Kustomize would add one application's labels to `matchLabels`, and shut the others' controllers out.
        - podSelector:
            matchExpressions:
              - {key: robinhood/controller, operator: In, values: ["true"]}
      ports:
        - port: 7400
    - from:
        - namespaceSelector:
            matchLabels:
              robinhood/monitoring: "true"
      ports:
        - port: 7401
