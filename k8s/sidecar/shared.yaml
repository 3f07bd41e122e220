# What the application's containers share with the controller. Kustomize copies these values, and leaves this object out.
apiVersion: v1
kind: ConfigMap
metadata:
  name: robinhood-shared
  annotations:
    config.kubernetes.io/local-config: "true"
data:
  configVolume: /etc/robinhood
  runVolume: /run/robinhood
  runtimeDir: /run/robinhood/sockets
  # Only the controller connects, but a router reports to its controller only when it knows that there is a server.
  rbcServer: '["rbc-server-0.rbc-server:7400", "rbc-server-1.rbc-server:7400"]'
