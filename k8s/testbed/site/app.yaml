apiVersion: v1
kind: Service
metadata:
  name: app
spec:
  selector:
    app.kubernetes.io/name: app
  # A front end is ready only once it has reached both sites' business logic.
  publishNotReadyAddresses: true
  ports:
    - {name: logic, port: 8000}
    - {name: front, port: 8080}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: app
  labels:
    robinhood/sidecar: "true"
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: app
  template:
    metadata:
      labels:
        app.kubernetes.io/name: app
    spec:
      containers:
        - name: logic
          image: localhost/robinhood-testbed:dev
          command: [python, -m, testbed.sites.logic, /etc/testbed/scenario.toml]
          args: [--config=/etc/robinhood/robinhood.toml, "--listen=[::]:8000"]
          env: &env
            - name: ROBINHOOD_ROUTING__SITE
              valueFrom:
                fieldRef: {fieldPath: "metadata.labels['robinhood/site']"}
          readinessProbe:
            httpGet: {path: /healthz, port: 8000}
            periodSeconds: 2
          resources: &resources
            requests: {cpu: 200m, memory: 256Mi}
            limits: {memory: 512Mi}
          securityContext: &securityContext
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts: &volumeMounts
            - {name: scenario, mountPath: /etc/testbed, readOnly: true}
            - {name: scratch, mountPath: /tmp}
        - name: front
          image: localhost/robinhood-testbed:dev
          command: [python, -m, testbed.sites.front, /etc/testbed/scenario.toml]
          args: [--config=/etc/robinhood/front.toml, "--listen=[::]:8080"]
          env: *env
          readinessProbe:
            httpGet: {path: /healthz, port: 8080}
            periodSeconds: 2
          resources: *resources
          securityContext: *securityContext
          volumeMounts: *volumeMounts
