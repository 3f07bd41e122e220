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
  # By way of an annotation, because a replacement would write "true" as a boolean, which a variable may not be.
  trustAllUsers: metadata.annotations['robinhood/trust-all-users']
  rbcName: metadata.annotations['robinhood/rbc-name']
  # Only the controller connects, but a router reports to its controller only when it knows that there is a server.
  rbcServer: '["$(ROBINHOOD_RBC_NAME)-0.$(ROBINHOOD_RBC_NAME):7400", "$(ROBINHOOD_RBC_NAME)-1.$(ROBINHOOD_RBC_NAME):7400"]'
