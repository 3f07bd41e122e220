"""How well `--what-if` predicts a delay that is then really injected into a live testbed backend.

python benchmarks/what_if_live.py [--seconds 170]

A request calls `catalog` beside `sessions` followed by `ads`, and then `reviews`. The cases take turns of a second, so
that whatever else the machine does touches them all alike. Each prediction is made from the traces of another case.
"""

import argparse
import asyncio
import json
import random
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import grpc
import numpy as np

from loadgen.scenario import from_table
from testbed.analyze.analysis import Analysis
from testbed.analyze.changes import Change
from testbed.analyze.readers import read_traces
from testbed.arrays import Array
from testbed.live import protocol
from testbed.live.parts import Backends
from testbed.live.processes import Processes
from testbed.reports import figures
from testbed.reports.scores import markdown_table

PLOT = Path(__file__).parents[1] / "docs" / "img" / "what-if.png"
RATE_PER_S, TURN_S = 100, 1.0
# If over a hundredth of the requests start later than this, the machine's stalls are being measured.
MAX_LATE_S = 0.02
LOAD_TIMES = {"catalog": "30ms", "sessions": "2ms", "ads": "4ms", "reviews": "8ms"}


class Case(NamedTuple):
    title: str
    backend: str
    delay_ms: float


UNCHANGED = Case("no delay", "catalog", 0)
CASES = (
    Case("on the critical path", "catalog", 20),
    Case("off the critical path", "ads", 8),
    Case("past its slack", "ads", 30),
)

Spans = list[dict[str, Any]]


class Service:
    """Calls the backends, and keeps a Zipkin span of each call."""

    def __init__(self, backends: Backends) -> None:
        self._rng = random.Random(1)
        self.late_s: list[float] = []
        self._loads = {
            name: protocol.load_method(grpc.aio.insecure_channel(address, protocol.CHANNEL_OPTIONS))
            for name, address in backends.addresses.items()
        }

    async def turn(self, spans: Spans) -> None:
        async with asyncio.TaskGroup() as requests:
            began_s, due_s = time.monotonic(), 0.0
            while (due_s := due_s + self._rng.expovariate(RATE_PER_S)) < TURN_S:
                await asyncio.sleep(began_s + due_s - time.monotonic())
                self.late_s.append(time.monotonic() - began_s - due_s)
                requests.create_task(self._request(spans))

    async def _request(self, spans: Spans) -> None:
        trace, began_us = self._rng.randbytes(16).hex(), time.time_ns() // 1000

        def span(started_us: int, **fields: Any) -> None:
            times = {"timestamp": started_us, "duration": time.time_ns() // 1000 - started_us}
            spans.append({"traceId": trace, "localEndpoint": {"serviceName": "web"}, **times, **fields})

        async def call(*names: str) -> None:
            for name in names:
                started_us = time.time_ns() // 1000
                await self._loads[name](protocol.Load(name, [f"{self._rng.randrange(100):016x}"], [100]))
                peer = {"serviceName": name}
                span(started_us, id=self._rng.randbytes(8).hex(), parentId="1", kind="CLIENT", remoteEndpoint=peer)

        await asyncio.gather(call("catalog"), call("sessions", "ads"))
        await call("reviews")
        span(began_us, id="1", kind="SERVER", name="GET /product")


async def run_cases(backends: Backends, seconds: float) -> dict[Case, Spans]:
    service, spans = Service(backends), {case: Spans() for case in (UNCHANGED, *CASES)}
    await service.turn([])
    deadline_s = time.monotonic() + seconds
    while time.monotonic() < deadline_s:
        for case, kept in spans.items():
            delays_s = dict.fromkeys(LOAD_TIMES, 0.0) | {case.backend: case.delay_ms / 1000}
            backends.change({name: protocol.Change(delay_s=delay_s) for name, delay_s in delays_s.items()})
            await service.turn(kept)
    if (late_s := np.percentile(service.late_s, 99)) > MAX_LATE_S:
        sys.exit(f"Invalid: requests started up to {late_s * 1000:.0f} ms late. Run this on a quiet machine.")
    return spans


def ks_distance(one: Array, other: Array) -> float:
    """The largest gap between two samples' distribution functions."""
    points = np.concatenate([one, other])
    below = [np.searchsorted(np.sort(sample), points, side="right") / len(sample) for sample in (one, other)]
    return float(np.abs(below[0] - below[1]).max())


def compare(files: dict[Case, Path]) -> list[list[str]]:
    def analyse(case: Case, backend: str, added_ms: float) -> Analysis:
        return Analysis(read_traces([files[case]]), {backend: Change(added_ms=added_ms)})

    def row(change: str, title: str, added_ms: float, prediction: Analysis, measured_ms: Array) -> list[str]:
        guesses_ms = prediction.predicted_ms, prediction.latency_ms + added_ms
        p99s = (f"{np.percentile(sample, 99):.1f} ms" for sample in (prediction.predicted_ms, measured_ms))
        distances = (f"{ks_distance(guess_ms, measured_ms):.1%}" for guess_ms in guesses_ms)
        return [f"`{change}`, {title}", f"{len(measured_ms):,}", *p99s, *distances]

    rows = []
    with figures.style():
        figure, panels = figures.new_figure(len(CASES), height_in=3.0)
        for case, axes in zip(CASES, panels, strict=True):
            added, removed = (
                analyse(UNCHANGED, case.backend, case.delay_ms),
                analyse(case, case.backend, -case.delay_ms),
            )
            change = f"{case.backend}=+{case.delay_ms:g}ms"
            rows.append(row(change, case.title, case.delay_ms, added, removed.latency_ms))
            rows.append(row(change.replace("+", "-"), "taken away again", -case.delay_ms, removed, added.latency_ms))
            curves = {
                "before": (added.latency_ms, figures.MUTED, "-"),
                "measured after": (removed.latency_ms, figures.PALETTE[0], "-"),
                "predicted": (added.predicted_ms, figures.PALETTE[1], "--"),
            }
            shares = np.linspace(0, 0.99, 200)
            lines = {
                name: axes.plot(np.quantile(sample, shares), shares, dashes, color=colour)[0]
                for name, (sample, colour, dashes) in curves.items()
            }
            axes.set(title=f"{change}, {case.title}", xlabel="latency (ms)")
        panels[0].set_ylabel("share of requests")
        figures.legend(figure, lines)
    PLOT.parent.mkdir(parents=True, exist_ok=True)
    figures.save_figure(figure, PLOT)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=170)
    seconds = parser.parse_args().seconds
    tables = {name: {"load_time": load_time, "workers": 32} for name, load_time in LOAD_TIMES.items()}
    scenario = from_table({"rate": RATE_PER_S, "duration": "1h", "memory": "64MB", "backends": tables}, "what-if")
    with tempfile.TemporaryDirectory() as folder:
        with Processes(Path(folder)) as processes:
            backends = Backends(processes, scenario)
            backends.wait()
            spans = asyncio.run(run_cases(backends, seconds))
        files = {case: Path(folder, f"{number}.json") for number, case in enumerate(spans)}
        for case, path in files.items():
            path.write_text(json.dumps(spans[case]))
        head = ["Change", "Requests", "Predicted P99", "Measured P99", "KS distance", "KS of simply adding the delay"]
        print(markdown_table(head, compare(files)))


if __name__ == "__main__":
    main()
