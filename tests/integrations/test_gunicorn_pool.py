"""The README's quick start under four gunicorn workers."""

import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

from robinhood._units import KB, MB
from tests.support.http import client_for_threads
from tests.support.servers import Server, free_port
from tests.support.waiting import eventually

BUDGET_BYTES, OVERHEAD_PER_WORKER_BYTES = 64 * MB, 8 * MB


@pytest.mark.parametrize(
    "options",
    [[], ["--preload", "--threads", "2"], ["--preload", "--worker-class", "gevent"]],
    ids=["sync", "threads", "gevent"],
)
def test_four_workers_share_one_budget_every_delete_and_their_hits_across_a_reload(pool_dir, options):
    settings = f'memory = {BUDGET_BYTES}\nstore = "shm"\napp = "shop"\nruntime_dir = "."\nclient.timeout = "20s"'
    (pool_dir / "robinhood.toml").write_text(settings)
    database, port = pool_dir / "database", free_port()
    database.write_text("first")
    command = [sys.executable, "-m", "gunicorn", "--bind", f"127.0.0.1:{port}", "--workers", 4, *options]
    environ = os.environ | {"FOLDER": str(pool_dir)}
    server = Server([*command, "pooled_app:app"], port, cwd=Path(__file__).parent, env=environ)
    with server, client_for_threads(f"http://{server.address}") as client, ThreadPoolExecutor(8) as threads:

        def ask(action, numbers):
            """The different answers, and the workers that gave them."""
            replies = list(threads.map(lambda number: client.get(f"/{action}/{number}").text.split(), numbers))
            return {reply[0] for reply in replies}, {int(reply[1]) for reply in replies}

        def from_four_workers(besides=frozenset()):
            answers, pids = set(), set()

            def more():
                more_answers, more_pids = ask("read", range(40))
                answers.update(more_answers)
                pids.update(more_pids - besides)
                return len(pids) == 4

            eventually(more, timeout_s=90)
            return answers, pids

        def private_bytes(pids):
            return sum(psutil.Process(pid).memory_info().rss - psutil.Process(pid).memory_info().shared for pid in pids)

        try:
            answers, pids = from_four_workers()
            assert (answers, (pool_dir / "loads").stat().st_size) == ({"first"}, 40)

            database.write_text("second")
            assert (ask("delete", range(40))[0], from_four_workers()[0]) == ({"True"}, {"second"})

            before_bytes = private_bytes(pids)
            assert ask("flood", range(250))[0] == {"0"}
            assert private_bytes(pids) - before_bytes < 4 * OVERHEAD_PER_WORKER_BYTES
            assert sum(file.stat().st_size for file in pool_dir.glob("*/*")) < BUDGET_BYTES + 100 * KB

            from_four_workers()
            loads = (pool_dir / "loads").stat().st_size
            server.process.send_signal(signal.SIGHUP)
            assert (from_four_workers(besides=pids)[0], (pool_dir / "loads").stat().st_size) == ({"second"}, loads)
        finally:
            # Not `kill`, which would orphan the workers.
            server.process.terminate()
            server.process.wait(60)
