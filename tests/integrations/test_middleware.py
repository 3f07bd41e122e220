import asyncio
from wsgiref.util import setup_testing_defaults
from wsgiref.validate import validator

import flask
import httpx
import pytest
from fastapi import BackgroundTasks, FastAPI
from fastapi.responses import StreamingResponse

from robinhood.integrations import asgi, wsgi


def fastapi_get(cache):
    app = FastAPI()

    @app.middleware("http")
    async def in_another_task(request, call_next):
        return await call_next(request)

    app.add_middleware(asgi.RobinHoodMiddleware, cache=cache)

    @app.get("/items/{item}")
    def item(item: int):
        return cache.backend("db").get(item, lambda key: 10 // key)

    @app.get("/stream")
    def stream(tasks: BackgroundTasks):
        tasks.add_task(cache.backend("late").get, "task", str)
        return StreamingResponse(cache.backend("late").get(key, str) for key in range(2))

    async def get(path):
        async with httpx.AsyncClient(transport=httpx.ASGITransport(app, raise_app_exceptions=False)) as client:
            return await client.get(f"http://127.0.0.1{path}")

    return lambda path: asyncio.run(get(path))


def flask_get(cache):
    app = flask.Flask(__name__)
    app.wsgi_app = wsgi.RobinHoodMiddleware(app.wsgi_app, cache)

    @app.get("/items/<int:item>")
    def item(item):
        return str(cache.backend("db").get(item, lambda key: 10 // key))

    @app.get("/stream")
    def stream():
        return (cache.backend("late").get(key, str) for key in range(2))

    return lambda path: app.test_client().get(path)


@pytest.fixture(params=[fastapi_get, flask_get])
def get(request, cache):
    return request.param(cache)


def test_each_request_is_reported_under_its_route_and_blames_its_miss(get, cache, timelines):
    finished = timelines(cache)
    assert [get("/items/5").text for _ in range(2)] == ["2", "2"]
    miss, hit = finished()
    assert (miss.blamed, hit.blamed) == ("db", None)
    assert miss.endpoint in ("GET /items/{item}", "GET /items/<int:item>")


def test_a_server_error_is_a_failed_request_and_a_missing_page_is_not(get, cache, timelines):
    finished = timelines(cache)
    assert [get(path).status_code for path in ("/items/0", "/secret-path")] == [500, 404]
    reported = finished()
    assert [timeline.blamed for timeline in reported if timeline.reason == "failed"] == ["db"]
    assert reported[-1].endpoint == "GET"


def test_a_streamed_body_is_not_part_of_the_request(get, cache, timelines):
    finished = timelines(cache)
    assert get("/stream").text == "01"
    (timeline,) = finished()
    assert timeline.blamed is None


def test_other_asgi_scopes_pass_through_unreported(cache, timelines):
    finished, seen = timelines(cache), []

    async def app(scope, receive, send):
        seen.append((scope["type"], receive, send))

    asyncio.run(asgi.RobinHoodMiddleware(app, cache)({"type": "websocket"}, "receive", "send"))
    assert seen == [("websocket", "receive", "send")]
    assert finished() == []


def test_a_wsgi_generator_is_timed_to_its_first_chunk_and_closed(cache, timelines):
    finished, closed, environ = timelines(cache), [], {"QUERY_STRING": ""}
    setup_testing_defaults(environ)

    def app(environ, start_response):
        try:
            first = cache.backend("db").get(1, bytes)
            start_response("200 OK", [("Content-Type", "text/plain")])
            yield first
            yield cache.backend("late").get(2, bytes)
            yield b"never read"
        finally:
            closed.append(True)

    body = validator(wsgi.RobinHoodMiddleware(app, cache))(environ, lambda *_: None)
    assert [next(body), next(body)] == [bytes(1), bytes(2)]
    body.close()
    assert closed == [True]
    assert [[query.backend for query in timeline.queries] for timeline in finished()] == [["db"]]
