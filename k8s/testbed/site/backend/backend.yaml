apiVersion: v1
kind: Service
metadata:
  name: backend
spec:
  selector:
    app.kubernetes.io/name: backend
  ports:
    - {name: grpc, port: 7500}
    - {name: admin, port: 7501}
---
# The scenario gives the backend's kind, and the process starts the Redis or MariaDB that this needs.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: backend
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: backend
  template:
    metadata:
      labels:
        app.kubernetes.io/name: backend
    spec:
      containers:
        - name: backend
          image: localhost/robinhood-testbed:dev
          command: [python, -m, testbed.live.backend, /etc/testbed/scenario.toml]
          args: [--backend=$(BACKEND), "--listen=[::]:7500", "--admin=[::]:7501", --scratch=/tmp, --burn]
          env:
            - name: BACKEND
              valueFrom:
                fieldRef: {fieldPath: "metadata.labels['robinhood/backend']"}
          startupProbe:
            httpGet: {path: /healthz, port: 7501}
            periodSeconds: 1
            failureThreshold: 300
          # Only a connection, because a spike is meant to make the backend slow.
          livenessProbe:
            tcpSocket: {port: 7500}
          resources:
            requests: {cpu: 50m, memory: 256Mi}
            limits: {cpu: "2", memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: scenario, mountPath: /etc/testbed, readOnly: true}
            - {name: scratch, mountPath: /tmp}
