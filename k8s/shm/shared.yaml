# What each of the application's containers gets. Kustomize copies these values, and leaves this object out.
apiVersion: v1
kind: ConfigMap
metadata:
  name: robinhood-shm-shared
  annotations:
    config.kubernetes.io/local-config: "true"
data:
  store: shm
  listen: "[::]:7402"
  poolVolume: robinhood-pool
  configVolume: /etc/robinhood
  tokenVolume: /var/run/secrets/robinhood
  tokenFile: /var/run/secrets/robinhood/token
  rbcName: metadata.annotations['robinhood/rbc-name']
  rbcServer: '["$(ROBINHOOD_RBC_NAME)-0.$(ROBINHOOD_RBC_NAME):7400", "$(ROBINHOOD_RBC_NAME)-1.$(ROBINHOOD_RBC_NAME):7400"]'
