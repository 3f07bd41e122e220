import asyncio
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest

from robinhood import Cache
from robinhood.integrations.grpc import AsyncRobinHoodInterceptor, RobinHoodInterceptor

# In a process of its own, since Celery's signals and logging are global.
TASKS = """
from celery import Celery
from celery.contrib.testing.worker import start_worker
from robinhood import Cache
from robinhood.integrations.celery import instrument

cache, app, requests = Cache(memory="2MB"), Celery(broker="memory://", backend="cache+memory://"), []
cache._core.context.recorder.finish = requests.append
instrument(cache)

@app.task(name="divide")
def divide(number):
    return cache.backend("db").get(number, lambda number: 6 // number)

with start_worker(app, perform_ping_check=False):
    assert divide.delay(2).get(30, interval=0.01) == 3
    divide.delay(0).get(30, interval=0.01, propagate=False)
divide.apply([2])
print([(request.name, request._failed, len(request._waits)) for request in requests])
"""


def test_celerys_tasks_are_requests():
    done = subprocess.run([sys.executable, "-c", TASKS], capture_output=True, text=True)
    assert done.stdout == "[('divide', False, 1), ('divide', True, 1), ('divide', False, 0)]\n", done.stderr


@pytest.fixture
def cache():
    with Cache(memory="2MB") as cache:
        yield cache


def service(one, joined):
    methods = {
        "One": grpc.unary_unary_rpc_method_handler(one, bytes.decode, lambda number: b"%r" % number),
        "Joined": grpc.stream_unary_rpc_method_handler(joined),
        "Many": grpc.unary_stream_rpc_method_handler(lambda request, _: iter([request] * 2)),
    }
    return [grpc.method_handlers_generic_handler("shop.Ads", methods)]


def use(port):
    with grpc.insecure_channel(f"127.0.0.1:{port}", [("grpc.enable_http_proxy", 0)]) as channel:
        assert channel.unary_unary("/shop.Ads/One")(b"1") == b"1.0"
        assert channel.stream_unary("/shop.Ads/Joined")(iter([b"a", b"b"])) == b"ab"
        assert list(channel.unary_stream("/shop.Ads/Many")(b"a")) == [b"a", b"a"]
        for method, code in {"One": grpc.StatusCode.UNKNOWN, "Absent": grpc.StatusCode.UNIMPLEMENTED}.items():
            with pytest.raises(grpc.RpcError) as failure:
                channel.unary_unary(f"/shop.Ads/{method}")(b"not a number")
            assert failure.value.code() == code


def with_threads(cache):
    handlers = service(lambda text, _: cache.backend("db").get(text, float), lambda parts, _: b"".join(parts))
    server = grpc.server(ThreadPoolExecutor(2), handlers, [RobinHoodInterceptor(cache)])
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    try:
        use(port)
    finally:
        server.stop(None).wait()


async def on_asyncio(cache):
    async def one(text, _):
        return await cache.aio.backend("db").get(text, float)

    async def joined(parts, _):
        return b"".join([part async for part in parts])

    server = grpc.aio.server(handlers=service(one, joined), interceptors=[AsyncRobinHoodInterceptor(cache)])
    port = server.add_insecure_port("127.0.0.1:0")
    await server.start()
    try:
        await asyncio.to_thread(use, port)
    finally:
        await server.stop(None)


@pytest.mark.parametrize("serve", [with_threads, lambda cache: asyncio.run(on_asyncio(cache))])
def test_grpc_calls_are_requests(cache, serve):
    cache._core.context.recorder.finish = (requests := []).append
    serve(cache)
    assert [(request.name, request._failed, len(request._waits)) for request in requests] == [
        ("/shop.Ads/One", False, 1),
        ("/shop.Ads/Joined", False, 0),
        ("/shop.Ads/One", True, 1),
    ]
