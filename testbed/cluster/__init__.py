"""Experiments on a Kubernetes cluster: the same processes as on one machine, each in a pod."""
