"""Driving the simulator's caches by hand."""

import math

from testbed.simulator.queues import new_queues, run_stages


def play(scenario, caches, records, queries):
    caches.prepare(records, records, queries)
    run_stages(new_queues(scenario), caches.store, caches.central, caches.rules, records, queries, math.inf)


def lookups(run):
    return run.figures["hits"], run.figures["misses"]
