apiVersion: v1
kind: Service
metadata:
  name: locust
spec:
  selector:
    app.kubernetes.io/name: locust
  ports:
    - {name: workers, port: 5557}
    - {name: web, port: 8089}
---
# Nothing is sent until somebody presses Start on its page, and the load ends with the scenario.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: locust
spec:
  replicas: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: locust
  template:
    metadata:
      labels:
        app.kubernetes.io/name: locust
    spec:
      containers:
        - name: locust
          image: localhost/robinhood-testbed:dev
          command: [locust, --locustfile=/etc/testbed/locustfile.py]
          args:
            - --master
            - --master-bind-host=*
            - --web-host=*
            - --scenario=/etc/testbed/scenario.toml
            - --host=http://app-east:8080,http://app-west:8080
          readinessProbe:
            httpGet: {path: /, port: 8089}
            periodSeconds: 2
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: scenario, mountPath: /etc/testbed, readOnly: true}
            - {name: scratch, mountPath: /tmp}
---
# A worker listens on no port, so it has no probe. It exits when it loses the master, and is restarted.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: locust-worker
spec:
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: locust-worker
  template:
    metadata:
      labels:
        app.kubernetes.io/name: locust-worker
    spec:
      containers:
        - name: locust
          image: localhost/robinhood-testbed:dev
          command: [locust, --locustfile=/etc/testbed/locustfile.py]
          args: [--worker, --master-host=locust]
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: scenario, mountPath: /etc/testbed, readOnly: true}
            - {name: scratch, mountPath: /tmp}
