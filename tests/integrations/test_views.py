"""A cached web view drops parts of the request and the response, which is worth one warning."""

import fastapi
import flask
import flask.views
import pytest
from django.http import HttpRequest
from django.urls import ResolverMatch
from fastapi.testclient import TestClient


def warned_about(caplog):
    return [message.partition(" ")[0].rpartition(">.")[2] for message in caplog.messages if "web view" in message]


def test_flask(cache, caplog):
    app = flask.Flask(__name__)

    @cache.cached("db")
    def helper(item):
        return str(item)

    @app.get("/<int:item>")
    @cache.cached("db")
    def view(item):
        return helper(item)

    class Page(flask.views.MethodView):
        @cache.cached("db", key=lambda self: 0)
        def get(self):
            return "page"

    app.add_url_rule("/page", view_func=Page.as_view("page"))
    assert [app.test_client().get(path).text for path in ("/1", "/2", "/page")] == ["1", "2", "page"]
    assert warned_about(caplog) == ["view", "Page.get"]


def test_fastapi(cache, caplog):
    app = fastapi.FastAPI()

    @cache.cached("db", key=lambda request: 0)
    def helper(request):
        return 1

    @app.get("/request")
    @cache.cached("db", key=lambda request: 0)
    def reads(request: fastapi.Request):
        return helper(request)

    @app.get("/response")
    @cache.cached("db", key=lambda response: 0)
    def sets(response: fastapi.Response):
        return 1

    @app.get("/plain")
    @cache.cached("db")
    def only_its_arguments(page: int = 1):
        return page

    with TestClient(app) as client:
        assert [client.get(path).json() for path in ("/request", "/response", "/plain?page=2")] == [1, 1, 2]
    assert warned_about(caplog) == ["reads", "sets"]


@pytest.mark.parametrize("routed", [True, False])
def test_django(cache, caplog, routed):
    @cache.cached("db", key=lambda request: 0)
    def view(request):
        return 1

    request = HttpRequest.__new__(HttpRequest)
    request.resolver_match = ResolverMatch(view if routed else len, (), {})
    assert (view(request), warned_about(caplog)) == (1, ["view"] * routed)
