"""An exception that arrives from outside, as a task's time limit does, reaches the caller and harms nobody else."""

import asyncio
import ctypes
import random
import signal
import subprocess
import sys
import threading
import time

import pytest

from robinhood import AsyncCache, Cache
from tests.support import servers
from tests.support.clients import Loader, never, waiters
from tests.support.waiting import eventually

ARMED = []


class OutOfTimeError(Exception):
    pass


class Tripwire:
    """Is interrupted once while it is being pickled or unpickled, if a test has armed that step."""

    def __getstate__(self):
        return self._step("pickle")

    def __setstate__(self, state):
        self._step("unpickle")

    def _step(self, name):
        if ARMED and ARMED[0][0] == name:
            ARMED.pop()[1]()
        return {"step": name}


def by_signal(kind):
    def handler(number, frame):
        del number, frame
        raise kind

    signal.signal(signal.SIGUSR1, handler)
    signal.raise_signal(signal.SIGUSR1)


def by_a_handler_that_removes_itself(kind):
    def handler(*_):
        signal.signal(signal.SIGUSR1, signal.SIG_IGN)
        raise kind

    signal.signal(signal.SIGUSR1, handler)
    signal.raise_signal(signal.SIGUSR1)


def by_injection(kind):
    ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(threading.get_ident()), ctypes.py_object(kind))
    time.sleep(0)


@pytest.fixture(autouse=True)
def handler_restored():
    before = signal.getsignal(signal.SIGUSR1)
    yield
    ARMED.clear()
    signal.signal(signal.SIGUSR1, before)


@pytest.fixture
def run(mode, settings):
    """Calls a method of a backend on the main thread, which is where signals arrive."""
    values = settings(backend={"stale_if_error": "1h"})
    cache = (Cache if mode == "sync" else AsyncCache)(**values)
    with asyncio.Runner() as loop:

        def call(method, *args, **kwargs):
            result = getattr(cache.backend("a"), method)(*args, **kwargs)
            return result if mode == "sync" else loop.run(result)

        yield call
        cache._core.close()


@pytest.mark.parametrize(
    ("how", "kind"),
    [(by_signal, ValueError), (by_a_handler_that_removes_itself, TimeoutError), (by_injection, OutOfTimeError)],
)
def test_during_serialisation(run, how, kind):
    run("set_many", {"plain": Tripwire()}), run("set", "tagged", Tripwire(), tags="t"), run("get", "plain")
    calls = [("unpickle", "get", key) for key in ("plain", "tagged")]
    calls += [("pickle", "set", "k", Tripwire()), ("pickle", "get", "new", lambda _: Tripwire())]
    for step, *call in calls:
        ARMED.append((step, lambda: how(kind)))
        with pytest.raises(kind):
            run(*call)
    assert run("get", "new", Loader()) == "loaded new"


def test_a_value_that_fails_only_once_to_be_serialised_is_still_our_failure(run):
    def fail():
        raise OutOfTimeError

    for step, call, answer in [("pickle", ("set", "k", Tripwire()), False), ("unpickle", ("get", "tagged"), None)]:
        run("set", "tagged", Tripwire(), tags="t")
        ARMED.append((step, fail))
        assert run(*call) is answer


def test_it_is_no_error_of_the_loader_to_serve_a_stale_value_for(run, advance):
    run("set", "k", "old", ttl=10)
    advance(11)
    with pytest.raises(OutOfTimeError):
        run("get", "k", lambda _: by_signal(OutOfTimeError))
    assert run("get", "k", Loader(OutOfTimeError())) == "old"


@pytest.mark.parametrize("mode", ["sync"])
def test_waiters_do_not_get_the_time_limit_of_the_caller_that_loads(backend, threads):
    waiting = []

    def load(_):
        waiting.append(threads.submit(backend.get, "k", Loader()))
        eventually(waiters)
        by_signal(OutOfTimeError)

    with pytest.raises(OutOfTimeError):
        backend.get("k", load)
    assert waiting[0].result() == "loaded k"


class Ticking:
    """Sends the main thread a signal, again and again."""

    def __init__(self, handler, period_s):
        signal.signal(signal.SIGUSR1, handler)
        self._done, self._period_s = threading.Event(), period_s
        self._thread = threading.Thread(target=self._run)

    def __enter__(self):
        self._thread.start()

    def __exit__(self, *_):
        self._done.set()
        self._thread.join()

    def _run(self):
        while not self._done.wait(self._period_s):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)


@pytest.mark.parametrize("mode", ["sync"])
@pytest.mark.parametrize("store", ["memcached", "redis"])
class TestWhileAServerIsFrozen:
    @pytest.fixture
    def server(self, store):
        with getattr(servers, store)() as server:
            yield server

    @pytest.mark.parametrize("call", [("get", "k"), ("set", "k", 2), ("delete_many", ["k"])])
    def test_a_timeout_error_from_a_handler_is_not_taken_for_the_sockets(self, open_cache, server, call):
        backend, raised = open_cache(at=[server]).backend("a"), []

        def handler(*_):
            if not raised:
                raised.append(True)
                raise TimeoutError("the task's")

        backend.set("k", 1)
        server.freeze()
        with Ticking(handler, 0.2), pytest.raises(TimeoutError, match="the task's"):
            getattr(backend, call[0])(*call[1:])
        server.thaw()

    def test_signals_do_not_extend_the_timeout(self, open_cache, server):
        backend = open_cache(at=[server], client={"timeout": "200ms"}).backend("a")
        eventually(lambda: backend.set("k", 1))
        server.freeze()
        with Ticking(lambda *_: None, 0.01):
            assert backend.get("k", default="a miss") == "a miss"


@pytest.mark.filterwarnings("ignore:coroutine .* was never awaited")
@pytest.mark.parametrize("eviction", ["lru", "s3-fifo", "sieve"])
def test_the_memory_store_survives_an_exception_at_any_line(eviction):
    rng = random.Random(1)

    def interrupt(frame, event, _):
        if "_stores" not in frame.f_code.co_filename and "_eviction" not in frame.f_code.co_filename:
            return None
        # A signal is never handled between a `with` block's last line and the release of its lock.
        if event == "line" and frame.f_code.co_name not in ("ask", "set", "swap", "discard") and rng.random() < 0.01:
            raise OutOfTimeError
        return interrupt

    with Cache(memory="32KB", eviction=eviction) as cache:
        backend, interrupted = cache.backend("a"), 0
        backend.set("warm", 1)
        for key in [rng.randrange(100) for _ in range(1500)]:
            before = sys.gettrace()
            sys.settrace(interrupt)
            try:
                assert backend.get(key, str) == str(key)
            except OutOfTimeError:
                interrupted += 1
            finally:
                sys.settrace(before)
        assert (interrupted > 50, backend.set("k", 1), backend.get("k", never)) == (True, True, 1)


GEVENT = """
from gevent import Timeout, monkey
monkey.patch_all()
import subprocess
import sys
from robinhood import Cache
cache = Cache(memory="8MB", store="memcached", backends={"a": {"address": sys.argv[1]}}, client={"timeout": "1s"})
try:
    with Timeout(0.1, TimeoutError("mine")):
        cache.backend("a").get("k")
except TimeoutError as error:
    print(error, cache.backend("a").get("k", default="a miss"))
"""


def test_a_limit_of_gevents_is_told_from_a_sockets_timeout():
    with servers.memcached() as server:
        server.freeze()
        assert subprocess.check_output([sys.executable, "-c", GEVENT, server.address], text=True) == "mine a miss\n"


@pytest.mark.parametrize("error", [TimeoutError(), TimeoutError("no reply"), OutOfTimeError()], ids=repr)
@pytest.mark.parametrize("wait", [lambda future: future, lambda future: asyncio.wait_for(future, 60)])
@pytest.mark.parametrize("mode", ["async"])
@pytest.mark.parametrize("store", ["memory"])
def test_a_future_that_fails_is_an_ordinary_error_of_the_loader(run, advance, error, wait):
    async def load(_):
        future = asyncio.Future()
        future.get_loop().call_soon(future.set_exception, error.with_traceback(None))
        return await wait(future)

    run("set", "k", "old", ttl=10)
    advance(11)
    assert run("get", "k", load) == "old"
