apiVersion: apps/v1
kind: Deployment
metadata:
  name: any
spec:
  template:
    metadata:
      labels:
        robinhood/controller: "true"
      annotations:
        # See ../base/name-reference.yaml.
        robinhood/rbc-name: rbc-server
        # Only this pod has the sockets' volume, and a process that drops root loses the pod's groups.
        robinhood/trust-all-users: "true"
    spec:
      securityContext:
        # For an application whose library is too old to know `trust_all_users`.
        supplementalGroups: [65532]
      initContainers:
        # The partitions are processes in this container, since memory cannot move between containers' limits.
        - name: robinhood
          restartPolicy: Always
          image: localhost/robinhood:dev
          command: [robinhood, controller, --config=/etc/robinhood/robinhood.toml]
          env:
            # This overrides `memory` in the file, so that the budget and the limit below change together.
            - {name: ROBINHOOD_MEMORY, value: 512MB}
            # Inside the volume, because anybody may write to the volume itself.
            - {name: ROBINHOOD_RUNTIME_DIR, value: /run/robinhood/sockets}
            - {name: ROBINHOOD_SECURITY__TOKEN_FILE, value: /var/run/secrets/robinhood/token}
            - {name: ROBINHOOD_CONTROLLER__LISTEN, value: "[::]:7402"}
          resources:
            # Enough for 20 memcached partitions. docs/deployment.md has the rule.
            requests: {cpu: 100m, memory: 1Gi}
            limits: {memory: 1Gi}
          ports:
            - {name: robinhood, containerPort: 7402}
          # There is no readiness probe, because the application can serve without its cache.
          startupProbe:
            httpGet: {path: /readyz, port: 7402}
            periodSeconds: 1
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: 7402}
            timeoutSeconds: 5
          securityContext:
            runAsNonRoot: true
            runAsUser: 65532
            runAsGroup: 65532
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: robinhood-run, mountPath: /run/robinhood}
            - {name: robinhood-config, mountPath: /etc/robinhood, readOnly: true}
            - {name: robinhood-token, mountPath: /var/run/secrets/robinhood, readOnly: true}
      volumes:
        - name: robinhood-run
          emptyDir: {medium: Memory, sizeLimit: 16Mi}
        - name: robinhood-config
          configMap: {name: robinhood}
        - name: robinhood-token
          secret: {secretName: robinhood-token}
