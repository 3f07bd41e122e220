"""One RBC server on one core against a fleet of simulated controllers. Prints a Markdown table.

    python benchmarks/rbc_throughput.py

Each controller has a connection of its own. Once a second it reports requests, traffic for 20 backends and two slow
timelines; once an interval it reads the counts and publishes its status. Meanwhile the page and the metrics are read
once a second. Sampling is off, and latency counts from the moment at which a call was due. Any refusal or
failed call ends the run.
"""

import argparse
import asyncio
import gc
import os
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

import grpc
import httpx
import numpy as np
import psutil

from robinhood._config import build_config
from robinhood._rpc import protocol
from robinhood._rpc import rbc_pb2 as pb
from robinhood._rpc.encoding import encode_batches, encode_sender, encode_status
from robinhood._units import MB
from robinhood._wire.reports import BACKEND_SHIFT, LATENCY_SHIFT, QuerySpan, Timeline, Traffic, WorkerReport
from robinhood._wire.round_summary import PartitionSummary, RoundSummary

BACKENDS = [f"backend-{number}" for number in range(1, 21)]
CONFIG = build_config({"memory": "1GB", "slo": "150ms"}, "benchmark")
INTERVAL_S = round(CONFIG.interval_s)
WARMUP_S = INTERVAL_S
BATCH, COUNTS, STATUS = "a batch", "a request for counts", "a status"


def messages(number: int, reports: int) -> dict[str, bytes]:
    """One controller's calls, encoded beforehand so that the load generator keeps up."""
    random = np.random.default_rng(number)
    latencies_us = random.lognormal(10, 0.7, reports).astype(np.uint64)
    blockers = random.integers(0, len(BACKENDS) + 1, reports, np.uint64)
    words = latencies_us << np.uint64(LATENCY_SHIFT) | blockers << np.uint64(BACKEND_SHIFT)
    traffic = {name: Traffic(9000, 1000, loads=dict.fromkeys(range(90, 120), 10)) for name in BACKENDS}
    queries = tuple(QuerySpan(name, 0, 90_000, 8, 2, (1, 2, 3)) for name in BACKENDS[:6])
    slow = Timeline("slow", "/product", 0, 200_000, BACKENDS[number % len(BACKENDS)], queries)
    sender = encode_sender(CONFIG, f"web-{number}")
    (batch,) = encode_batches(sender, [WorkerReport(BACKENDS, words.tobytes(), traffic, [slow] * 2)], 0)
    status = RoundSummary(
        tuple(PartitionSummary(name, (name,), 50 * MB, 49 * MB, 50 * MB) for name in BACKENDS), "a test", MB
    )
    return {
        BATCH: pb.Update(batch=batch).SerializeToString(),
        COUNTS: pb.CountsRequest(sender=sender).SerializeToString(),
        STATUS: pb.Update(status=encode_status(sender, CONFIG, status)).SerializeToString(),
    }


class Fleet:
    def __init__(self, port: int, controllers: int, rate: int, seconds: int) -> None:
        self.latencies_ms: dict[str, list[float]] = {BATCH: [], COUNTS: [], STATUS: []}
        self.reports_per_batch = rate // controllers
        self._port, self._seconds = port, seconds
        self._messages = [messages(number, self.reports_per_batch) for number in range(controllers)]

    async def run(self, server: psutil.Process) -> tuple[float, float]:
        """The seconds that the measured part took, and the server's CPU seconds in it."""
        start_s = time.monotonic() + 2
        async with asyncio.TaskGroup() as tasks:
            for number in range(len(self._messages)):
                tasks.create_task(self._controller(number, start_s))
            tasks.create_task(asyncio.to_thread(self._onlooker, start_s))
            await asyncio.sleep(start_s + WARMUP_S - time.monotonic())
            cpu_before_s = sum(server.cpu_times()[:2])
        return time.monotonic() - start_s - WARMUP_S, sum(server.cpu_times()[:2]) - cpu_before_s

    async def _controller(self, number: int, start_s: float) -> None:
        options = [("grpc.use_local_subchannel_pool", 1), ("grpc.enable_http_proxy", 0)]
        async with grpc.aio.insecure_channel(f"127.0.0.1:{self._port}", options) as channel:
            report: grpc.aio.StreamStreamMultiCallable[bytes, pb.Receipt] = channel.stream_stream(
                f"/{protocol.SERVICE}/{protocol.REPORT}", None, pb.Receipt.FromString
            )
            counts: grpc.aio.UnaryUnaryMultiCallable[bytes, bytes] = channel.unary_unary(
                f"/{protocol.SERVICE}/{protocol.GET_COUNTS}"
            )
            updates = report(wait_for_ready=True)
            for second in range(WARMUP_S + self._seconds):
                due_s = start_s + second + number / len(self._messages)
                await asyncio.sleep(due_s - time.monotonic())
                for kind in self.latencies_ms if (second + number) % INTERVAL_S == 0 else [BATCH]:
                    if kind == COUNTS:
                        await counts(self._messages[number][kind])
                    else:
                        await updates.write(self._messages[number][kind])
                        receipt = await updates.read()
                        assert receipt == pb.Receipt(), receipt
                    if second >= WARMUP_S:
                        self.latencies_ms[kind].append((time.monotonic() - due_s) * 1000)
                    due_s = time.monotonic()

    def _onlooker(self, start_s: float) -> None:
        with httpx.Client(base_url=f"http://127.0.0.1:{self._port + 1}", trust_env=False) as http:
            while time.monotonic() < start_s + WARMUP_S + self._seconds - 1:
                time.sleep(1)
                for path in ("/page/state.json", "/metrics"):
                    http.get(path).raise_for_status()


@contextmanager
def pinned_server(max_rate: int) -> Iterator[tuple[psutil.Process, int]]:
    """The server gets one core, and this process the others."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    first, *others = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, [first])
    command = [sys.executable, "-m", "robinhood", "rbc-server", f"--listen=127.0.0.1:{port}", f"--max-rate={max_rate}"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as server:
        os.sched_setaffinity(0, others or [first])
        try:
            assert server.stdout is not None
            if b"listening" not in (line := server.stdout.readline()):
                sys.exit(line.decode())
            yield psutil.Process(server.pid), port
        finally:
            server.terminate()


def peak_rss_bytes(server: psutil.Process) -> int:
    with open(f"/proc/{server.pid}/status") as status:
        return next(int(line.split()[1]) * 1024 for line in status if line.startswith("VmHWM:"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--controllers", type=int, default=500)
    parser.add_argument("--rate", type=int, default=2_000_000, help="reports a second from the whole fleet")
    parser.add_argument("--seconds", type=int, default=30)
    options = parser.parse_args()
    with pinned_server(max_rate=10 * options.rate) as (server, port):
        fleet = Fleet(port, options.controllers, options.rate, options.seconds)
        gc.disable()  # The load generator's own pauses would count against the server.
        elapsed_s, cpu_s = asyncio.run(fleet.run(server))
        peak_bytes = peak_rss_bytes(server)
    accepted = len(fleet.latencies_ms[BATCH]) * fleet.reports_per_batch
    rows = {f"Reports a second, from {options.controllers} controllers": f"{accepted / elapsed_s / 1e6:.2f} million"}
    for kind, latencies_ms in fleet.latencies_ms.items():
        rows[f"Answer to {kind}, P50 / P99"] = "{:.1f} / {:.1f} ms".format(*np.percentile(latencies_ms, [50, 99]))
    rows |= {
        "Share of one core": f"{cpu_s / elapsed_s:.0%}",
        "Peak resident memory": f"{peak_bytes / MB:.0f} MB",
    }
    print("| Measure | Result |\n|---|---|")
    for measure, result in rows.items():
        print(f"| {measure} | {result} |")


if __name__ == "__main__":
    main()
