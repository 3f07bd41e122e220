"""Experiments on real processes: app servers, backends, Locust, and the runner that starts and scores them."""
