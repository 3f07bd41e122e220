apiVersion: v1
kind: Namespace
metadata:
  name: robinhood-testbed
  labels:
    pod-security.kubernetes.io/enforce: restricted
---
# The testbed's pods talk only to each other and to DNS. The RBC servers keep their own, narrower policy.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: testbed
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/part-of: testbed
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - podSelector: {}
  egress:
    - to:
        - podSelector: {}
    - ports:
        - {port: 53, protocol: UDP}
        - {port: 53, protocol: TCP}
