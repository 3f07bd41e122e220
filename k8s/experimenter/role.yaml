# Exactly what `robinhood experiment --kubernetes` does. It is bound to nobody. The namespaces' names are not known
# beforehand, so these rights hold in every namespace: grant them only on a cluster that is meant for tests.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: robinhood-experimenter
rules:
  - {apiGroups: [""], resources: [namespaces], verbs: [create, get, delete]}
  - {apiGroups: [""], resources: [configmaps, serviceaccounts, services], verbs: [create]}
  - {apiGroups: [networking.k8s.io], resources: [networkpolicies], verbs: [create]}
  - {apiGroups: [""], resources: [pods], verbs: [create, list, watch, delete]}
  - {apiGroups: [""], resources: [pods/log], verbs: [get]}
  - {apiGroups: [""], resources: [pods/proxy], verbs: [get, update]}
  - {apiGroups: [""], resources: [pods/resize], verbs: [patch]}
