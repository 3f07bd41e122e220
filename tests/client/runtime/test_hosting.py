import subprocess
import sys

import pytest

WORKERS = """
import multiprocessing, sys, types
from robinhood import Cache

def work(barrier):
    cache.backend("a").get("k"), cache.backend("b").get("k")
    barrier.wait(60)

workers, preload, *settings = sys.argv[1:]
cache = Cache(memory="8MB", invalidation=dict.fromkeys(["redis"] if settings else [], *settings))
if preload == "used":
    cache.backend("a").get("k")
barrier = multiprocessing.Barrier(int(workers))
processes = [multiprocessing.get_context("fork").Process(target=work, args=[barrier]) for _ in range(int(workers))]
[process.start() for process in processes], [process.join() for process in processes]
"""


def log_of(code, *arguments):
    return subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, text=True, check=True).stderr


@pytest.mark.parametrize(
    ("arguments", "warnings"),
    [(["1", "idle"], 0), (["3", "idle"], 2), (["1", "used"], 1), (["3", "used", "unix:///nowhere"], 0)],
)
def test_workers_with_a_memory_store_each_and_no_invalidation_are_warned(arguments, warnings):
    assert log_of(WORKERS, *arguments).count("several processes") == warnings


@pytest.mark.parametrize("has_threads", [0, 1])
def test_uwsgi_without_threads_is_named(has_threads):
    code = f"""if True:
        import sys, types, robinhood
        sys.modules["uwsgi"] = types.SimpleNamespace(has_threads={has_threads})
        robinhood.Cache(memory="8MB").backend("a").get("k")
    """
    assert log_of(code).count("--enable-threads") == 1 - has_threads
