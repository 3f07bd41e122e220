"""`robinhood record`: write what a controller's workers report into a recording."""

import gzip
import io
import lzma
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path

from robinhood._allocation.shadow import is_sampled
from robinhood._config import Config
from robinhood._control.local_counts import unpack
from robinhood._control.status_client import converse, find_controller
from robinhood._errors import InputError, ServiceError
from robinhood._wire import frames
from robinhood._wire.recording import Batch, Header, encode_line
from robinhood._wire.reports import BACKEND_MASK, BACKEND_SHIFT, LATENCY_SHIFT, WorkerReport
from robinhood._wire.status import Status

_PROGRESS_PERIOD_S = 10.0


class _Totals:
    def __init__(self) -> None:
        self.requests = self.accesses = self.timelines = self.batches = 0

    def add(self, batch: Batch) -> None:
        self.batches += 1
        self.requests += len(batch.latencies_us)
        self.accesses += len(batch.accesses)
        self.timelines += len(batch.timelines)

    def __str__(self) -> str:
        return f"{self.requests:,} requests, {self.accesses:,} accesses and {self.timelines:,} timelines"


def record_to(path: Path, config: Config, rates: frames.Record, duration_s: float) -> None:
    socket_path, status = find_controller(config)
    totals = _Totals()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with ExitStack() as stack, suppress(KeyboardInterrupt):
            file = _create(path, stack)
            file.write(encode_line(_header(config, status, rates)))
            _say(f"Recording for {duration_s:g} s. Ctrl-C ends it early.")
            said_s = time.monotonic()
            for batch in _batches(socket_path, rates, duration_s):
                file.write(encode_line(batch))
                totals.add(batch)
                if time.monotonic() - said_s >= _PROGRESS_PERIOD_S:
                    said_s = time.monotonic()
                    _say(f"{totals} so far")
    except FileExistsError:
        raise InputError(f"{path} exists already; remove it, or name a new file") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from None
    except ServiceError as error:
        raise ServiceError(f"{error}; {path} has the {totals} up to then") from None
    if not totals.batches:
        path.unlink()
        raise ServiceError("no worker reported any traffic in that time, so nothing was written")
    _say(f"Wrote {totals} to {path}")


def _create(path: Path, stack: ExitStack) -> io.BufferedIOBase:
    file = stack.enter_context(open(path, "xb"))  # noqa: SIM115
    # Light compression: the recorder shares its host with the application.
    if path.suffix == ".gz":
        return stack.enter_context(gzip.GzipFile(fileobj=file, mode="wb", compresslevel=3))
    if path.suffix == ".xz":
        return stack.enter_context(lzma.LZMAFile(file, "wb", preset=0))
    return file


def _header(config: Config, status: Status, rates: frames.Record) -> Header:
    return Header(
        app=status.app,
        start_unix_us=time.time_ns() // 1000,
        key_rate=rates.key_rate,
        timeline_rate=rates.timeline_rate,
        store=status.store,
        eviction={"memory": config.eviction, "shm": "merge"}.get(status.store, "lru"),
        policy=status.policy,
        interval_s=status.interval_s or config.interval_s,
        memory_bytes=status.memory_bytes,
        slo_ms=status.slo_ms,
        limits={name: backend.limit_bytes for name, backend in status.backends.items() if backend.partition},
    )


def _batches(socket_path: str, rates: frames.Record, duration_s: float) -> Iterator[Batch]:
    for message in converse(socket_path, rates, duration_s):
        for report in message.reports if isinstance(message, frames.Reports) else ():
            # A report from before the worker heard of the recording would leave a hole in its keys' histories.
            if report.key_rate >= rates.key_rate and (report.reports or report.traffic):
                yield _batch(report, rates.key_rate)


def _batch(report: WorkerReport, key_rate: float) -> Batch:
    words, names = unpack(report.reports), dict(enumerate(report.backends, 1))
    return Batch(
        unix_us=time.time_ns() // 1000,
        latencies_us=[word >> LATENCY_SHIFT for word in words],
        blamed=[names.get(word >> BACKEND_SHIFT & BACKEND_MASK) for word in words],
        traffic=report.traffic,
        accesses=[access for access in report.accesses if is_sampled(access, key_rate)],
        timelines=report.timelines,
        dropped=report.dropped,
    )


def _say(line: str) -> None:
    print(line, file=sys.stderr)
