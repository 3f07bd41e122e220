"""Drive one trial on a deployment: make its spikes, watch it, and score it."""

import time
from collections.abc import Callable, Iterator
from typing import BinaryIO

import numpy as np

from loadgen.capacity import Capacity
from loadgen.samples import SampleReader
from robinhood._errors import ServiceError
from robinhood._units import format_size
from testbed.live.deployment import Deployment, Reading, Trial
from testbed.live.history import History
from testbed.live.validity import generator_faults
from testbed.results import Run, Samples, Scoring, score

SAMPLES_FILE = "samples.csv"

_STEER_EVERY_S = 0.1
_READ_EVERY_S = 0.5
_MAX_READINGS = 2000
# How long Locust may take to begin, and to end after its last request has timed out.
_PATIENCE_S = 120.0
_PROGRESS_REQUESTS = 400


def run_trial(trial: Trial, deployment: Deployment, scoring: Scoring, update: Callable[[float, str], None]) -> Run:
    """`update` is told the share of the run that is done, and its state in a few words."""
    scenario = trial.scenario
    capacity, shares = Capacity(scenario, trial.seed), dict.fromkeys(scenario.backends, 1.0)
    reader, history = SampleReader(), History(scoring)
    read_every_s, read_at_s = max(_READ_EVERY_S, scenario.duration_s / _MAX_READINGS), 0.0
    time_s = 0.0
    with (trial.folder / SAMPLES_FILE).open("wb") as copy:
        for time_s in _ticks(deployment, reader, copy, scenario.duration_s + scenario.live.timeout_s):
            # A share holds until the next tick, so it is taken from the middle of that time.
            wanted = {name: capacity.at(name, time_s + _STEER_EVERY_S / 2) for name in shares}
            deployment.steer(time_s, {name: share for name, share in wanted.items() if share != shares[name]})
            shares = wanted
            if time_s >= read_at_s:
                read_at_s = time_s + read_every_s
                reading = deployment.read()
                history.add(time_s, reading)
                update(min(time_s / scenario.duration_s, 1), _state(time_s, scoring, shares, reader, reading))
    history.add(time_s + _STEER_EVERY_S, deployment.read())

    requests = reader.requests()
    run = score(trial.policy, Samples(requests.arrival_s, requests.latency_ms), scoring, history.trends)
    run.router, run.seed = trial.router, trial.seed
    # The warm-up is no excuse for a failure.
    run.failed_requests = int(requests.failed.sum())
    run.invalid += generator_faults(requests, scoring)
    _, (lag_ms,) = Samples(requests.arrival_s, requests.lag_ms).measure(scoring.scored, [99])
    run.figures["generator_lag_p99_ms"] = lag_ms or 0.0
    history.complete(run)
    deployment.finish(run, requests)
    return run


def _ticks(deployment: Deployment, reader: SampleReader, copy: BinaryIO, longest_s: float) -> Iterator[float]:
    """Feed the reader until the load ends, yielding the time since it began."""
    start_s, deadline_s = None, time.monotonic() + _PATIENCE_S
    while not reader.ended:
        time.sleep(_STEER_EVERY_S - time.monotonic() % _STEER_EVERY_S)
        data = deployment.receive()
        copy.write(data)
        copy.flush()
        reader.feed(data)
        if start_s is None and reader.start_unix_s is not None:
            start_s = time.monotonic() + reader.start_unix_s - time.time()
            deadline_s = start_s + longest_s + _PATIENCE_S
        if time.monotonic() > deadline_s:
            raise ServiceError(f"Locust did not {'begin' if start_s is None else 'end'} in time; see its log")
        if start_s is not None and time.monotonic() >= start_s:
            yield time.monotonic() - start_s


def _state(time_s: float, scoring: Scoring, shares: dict[str, float], reader: SampleReader, reading: Reading) -> str:
    latencies_ms = reader.requests(_PROGRESS_REQUESTS).latency_ms
    words = [f"P99 {np.percentile(latencies_ms, 99):5,.0f} ms"] if len(latencies_ms) else []
    weakest = min(shares, key=shares.__getitem__)
    if time_s < scoring.warmup_s:
        words.append("warming up")
    elif shares[weakest] < 1:
        words.append(f"{weakest} at {shares[weakest]:.0%} capacity")
        status = next(iter(reading.controllers.values()), None)
        if status and len(status.partitions) > 1 and weakest in status.backends:
            words.append(f"has {format_size(status.backends[weakest].limit_bytes)}")
    else:
        words += [f"{spike.backend} degraded" for spike in scoring.spikes if spike.start_s <= time_s < spike.end_s][:1]
    return ", ".join(words)
