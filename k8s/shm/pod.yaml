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
    spec:
      volumes:
        # With no sizeLimit, the pod's memory limit is the only one to keep in step with `memory`.
        - name: robinhood-pool
          emptyDir: {medium: Memory}
        - name: robinhood-config
          configMap: {name: robinhood}
        - name: robinhood-token
          secret: {secretName: robinhood-token}
