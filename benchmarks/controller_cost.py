"""What a controller and its partitions cost in CPU and memory. Prints a Markdown table; needs 5 GB of free memory.

    python -m benchmarks.controller_cost

The partitions are real memcached servers, full of items of mixed sizes, and the paper's rule moves memory between them
in every round. First a real controller runs with an RBC server and 8 workers that report 5,000 requests a second. Then
rounds are timed on their own, from measuring the servers to the last page moved.
"""

import argparse
import random
import statistics
import struct
import tempfile
import time
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, closing

import psutil
from pymemcache.client.base import Client

from benchmarks.app_servers import processes, start_app_server
from robinhood._config import build_config, load_config
from robinhood._control.connect import open_link
from robinhood._control.controller import Controller
from robinhood._control.link import report_period_s
from robinhood._control.logs import library_logger
from robinhood._control.standalone.servers.supervisor import Supervisor
from robinhood._control.standalone.service import STEP_PAUSE_S
from robinhood._control.status_client import fetch_status
from robinhood._units import MB
from robinhood._wire.reports import Traffic, WorkerReport, pack_report
from robinhood._wire.status import PartitionStatus
from testbed.live.processes import python_module

WORKERS, REQUESTS_PER_S = 8, 5000
ITEM_BYTES = (500, 1_500, 4_000, 10_000, 30_000, 80_000)
ROUNDS = 15


def report(backends: Sequence[str], requests: int, rng: random.Random) -> WorkerReport:
    """Every backend has traffic, and half of them block requests."""
    words = [pack_report(int(rng.lognormvariate(10, 0.7)), rng.randint(1, len(backends) // 2)) for _ in range(requests)]
    traffic = {name: Traffic(300, 30, loads=dict.fromkeys(range(95, 105), 1)) for name in backends}
    return WorkerReport(list(backends), struct.pack(f"<{requests}Q", *words), traffic)


def fill(partitions: Iterable[PartitionStatus]) -> None:
    for partition in partitions:
        with closing(Client(partition.address, timeout=60)) as client:
            for page in range(partition.limit_bytes // MB + len(ITEM_BYTES)):
                size = ITEM_BYTES[page % len(ITEM_BYTES)]
                client.set_many({f"{page}-{number}": bytes(size) for number in range(MB // size)})
            client.version()  # Waits for the writes, which ask for no reply.


def running_cost(seconds: float) -> dict[str, str]:
    backends, rng = [f"backend-{number}" for number in range(20)], random.Random(1)
    with processes() as children, ExitStack() as links:
        address = children.free_address()
        children.start("rbc", python_module("robinhood", "rbc-server", "--listen", address, "--http", "127.0.0.1:0"))
        settings = f'policy = "robinhood"\nrbc_server = "{address}"'
        config = load_config(start_app_server(children, "controller", "memcached", backends, settings=settings))
        fill(fetch_status(config).partitions.values())
        reports = [report(backends, round(REQUESTS_PER_S * report_period_s(config) / WORKERS), rng) for _ in range(200)]
        for _ in range(WORKERS):
            links.enter_context(closing(open_link(config, lambda: rng.choice(reports), lambda _: None)))
        children.wait_until("controller", lambda: fetch_status(config).counts_from == "rbc-server")
        before = fetch_status(config)
        controller = psutil.Process(before.pid)
        servers = [psutil.Process(partition.pid) for partition in before.partitions.values()]
        limits = sum(partition.limit_bytes for partition in before.partitions.values())
        overhead_bytes = (sum(server.memory_info().rss for server in servers) - limits) / len(servers)
        cpu_s = sum(controller.cpu_times()[:2])
        time.sleep(seconds)
        cpu_s = sum(controller.cpu_times()[:2]) - cpu_s
        moved_mb = (fetch_status(config).moved_bytes - before.moved_bytes) / MB / seconds * config.interval_s
        return {
            f"Controller's share of a core: 20 partitions, moving {moved_mb:.0f} MB a round": f"{cpu_s / seconds:.2%}",
            "Controller's RSS": f"{controller.memory_info().rss / MB:.0f} MB",
            "A full memcached's RSS above its limit": f"{overhead_bytes / MB:.1f} MB",
        }


def round_cost_ms(count: int) -> float:
    backends, rng = [f"backend-{number}" for number in range(count)], random.Random(1)
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        table = {"memory": count * 16 * MB, "policy": "robinhood", "tax": "3%", "runtime_dir": folder}
        config = build_config(table | {"backends": {name: {} for name in backends}}, "benchmark")
        with closing(Supervisor(config, library_logger())) as supervisor:
            supervisor.open()
            settle(supervisor)
            fill(allotment.status for allotment in supervisor.allotments().values())
            controller = Controller(config, supervisor, None, library_logger())
            costs_s = []
            for _ in range(ROUNDS):
                controller.ingest(report(backends, 100, rng))
                start_s = time.process_time()
                supervisor.measure()
                controller.run_round()
                settle(supervisor)
                costs_s.append(time.process_time() - start_s)
    return 1000 * statistics.mean(costs_s)


def settle(supervisor: Supervisor) -> None:
    while supervisor.settle():
        time.sleep(STEP_PAUSE_S)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seconds", type=float, default=60)
    rows = running_cost(parser.parse_args().seconds)
    few_ms, many_ms = round_cost_ms(20), round_cost_ms(200)
    rows["CPU for a round: 20 backends; 200"] = f"{few_ms:.1f} ms; {many_ms:.1f} ms ({many_ms / few_ms:.1f} times)"
    print("| Measure | Result |\n|---|---|")
    for measure, result in rows.items():
        print(f"| {measure} | {result} |")


if __name__ == "__main__":
    main()
