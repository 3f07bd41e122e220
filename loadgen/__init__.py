"""Scenarios, the workloads that they describe, trace files and the Locust users."""
