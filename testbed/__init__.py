"""Experiments: the simulator, the live testbed and their reports."""
