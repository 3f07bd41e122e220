apiVersion: v1
kind: ServiceAccount
metadata:
  name: rbc-server
automountServiceAccountToken: false
---
# Headless, because each controller reports to both servers by name. Behind a load balancer, each server would see only
# a part of the fleet.
apiVersion: v1
kind: Service
metadata:
  name: rbc-server
  labels:
    app.kubernetes.io/name: rbc-server
spec:
  clusterIP: None
  # Controllers judge a server's health themselves, and DNS caches would remember a name that was missing.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: rbc-server
    robinhood/rbc-server: "true"
  ports:
    - {name: grpc, port: 7400}
    - {name: http, port: 7401}
---
# A StatefulSet for the pods' names alone. The server keeps nothing on disk.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: rbc-server
spec:
  serviceName: rbc-server
  replicas: 2
  podManagementPolicy: Parallel
  # In an upgrade, the new server fills its window before the other one stops.
  minReadySeconds: 15
  # This cannot be changed once it is applied. It may match other pods, since a StatefulSet claims only those of its name.
  selector:
    matchLabels:
      app.kubernetes.io/name: rbc-server
  template:
    metadata:
      labels:
        app.kubernetes.io/name: rbc-server
        # The other selectors need this, because a kustomization's `labels` may give every pod the same name label.
        robinhood/rbc-server: "true"
    spec:
      serviceAccountName: rbc-server
      automountServiceAccountToken: false
      enableServiceLinks: false
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: rbc-server
              robinhood/rbc-server: "true"
      containers:
        - name: rbc-server
          image: localhost/robinhood:dev
          command: [robinhood, rbc-server]
          args:
            - --listen=[::]:7400
            - --token-file=/var/run/secrets/robinhood/token
          ports:
            - {name: grpc, containerPort: 7400}
            - {name: http, containerPort: 7401}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 1
            failureThreshold: 60
          readinessProbe:
            grpc: {port: 7400}
            timeoutSeconds: 3
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 3
          resources:
            requests: {cpu: 100m, memory: 256Mi}
            limits: {memory: 512Mi}
          securityContext:
            runAsNonRoot: true
            runAsUser: 65532
            runAsGroup: 65532
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: token, mountPath: /var/run/secrets/robinhood, readOnly: true}
      volumes:
        - name: token
          secret: {secretName: robinhood-token}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: rbc-server
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: rbc-server
      robinhood/rbc-server: "true"
