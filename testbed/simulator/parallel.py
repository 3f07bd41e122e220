"""Spread simulations over the processor's cores."""

import contextlib
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, MutableSequence, Sequence
from concurrent.futures import ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from multiprocessing.connection import Connection
from typing import NamedTuple

from loadgen.stream import Workload
from robinhood._errors import ServiceError
from testbed.results import Run
from testbed.simulator import compare
from testbed.simulator.control import expected_queries

# Less work than this is done before another process could start.
_WORTH_A_PROCESS_QUERIES = 20_000_000
_POLL_S = 0.2

# In a worker: how far each job has come, in memory that the parent reads.
_shares_done: MutableSequence[float] = []


class Job(NamedTuple):
    """Some policies on one seed. They run side by side, on one core."""

    workload: Workload
    policies: Sequence[str]
    seed: int


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def split(workload: Workload, policies: Sequence[str], seeds: Sequence[int]) -> list[Job]:
    """A job for each seed, or several if cores would stand idle."""
    parts = min(len(policies), max(1, cores() // len(seeds)))
    if _queries(Job(workload, policies, 0)) < _WORTH_A_PROCESS_QUERIES:
        parts = 1
    return [Job(workload, policies[part::parts], seed) for seed in seeds for part in range(parts)]


def run_jobs(jobs: Sequence[Job], on_progress: Callable[[float], None]) -> Iterator[tuple[list[Run], int]]:
    """What `compare` gives for each job, in order."""
    workers = min(cores(), len(jobs))
    if workers > 1 and sum(map(_queries, jobs)) >= _WORTH_A_PROCESS_QUERIES:
        yield from _run_in_workers(jobs, workers, on_progress)
        return

    def report(finished: int, share: float) -> None:
        on_progress((finished + share) / len(jobs))

    for finished, job in enumerate(jobs):
        yield compare(*job, partial(report, finished))


def _run_in_workers(
    jobs: Sequence[Job], workers: int, on_progress: Callable[[float], None]
) -> Iterator[tuple[list[Run], int]]:
    context = multiprocessing.get_context("spawn")
    shares_done = context.RawArray("d", len(jobs))
    lifeline, held_end = context.Pipe(duplex=False)
    # The pipe closes first, so that after an error or Ctrl-C the pool has no busy worker to wait for.
    with ProcessPoolExecutor(workers, context, _start_worker, (shares_done, lifeline)) as pool, held_end:
        try:
            for future in [pool.submit(_run_job, number, job) for number, job in enumerate(jobs)]:
                while wait([future], _POLL_S).not_done:
                    on_progress(sum(shares_done) / len(jobs))
                yield future.result()
        except BrokenProcessPool:
            raise ServiceError("a simulation's process was killed, most likely for lack of memory") from None
        pool.shutdown()


def _queries(job: Job) -> float:
    return len(job.policies) * expected_queries(job.workload.scenario)


def _start_worker(shares_done: MutableSequence[float], lifeline: Connection) -> None:
    global _shares_done
    _shares_done = shares_done
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_when_closed, args=(lifeline,), daemon=True).start()


def _exit_when_closed(lifeline: Connection) -> None:
    """The parent closes the pipe when it gives up, and so does the system if the parent is killed."""
    with contextlib.suppress(EOFError):
        lifeline.recv()
    os._exit(1)


def _run_job(number: int, job: Job) -> tuple[list[Run], int]:
    return compare(*job, partial(_shares_done.__setitem__, number))
