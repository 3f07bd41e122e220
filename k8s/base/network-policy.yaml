# Controllers may report, and monitoring may scrape. The server itself calls nobody.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: rbc-server
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: rbc-server
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              robinhood/controller: "true"
      ports:
        - port: 7400
    - from:
        - namespaceSelector:
            matchLabels:
              robinhood/monitoring: "true"
      ports:
        - port: 7401
