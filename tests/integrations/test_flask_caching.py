import flask
import flask_caching
import pytest
import sqlalchemy

from robinhood import ConfigError

OURS = "robinhood.integrations.flask_caching.RobinHoodCache"


@pytest.fixture(params=["memory", "shm"])
def site(request, pool_dir):
    app, options = flask.Flask(__name__), {"memory": "8MB", "store": request.param, "app": "a", "discover": True}
    config = {"CACHE_TYPE": OURS, "CACHE_OPTIONS": options | {"runtime_dir": str(pool_dir)}}
    cache = flask_caching.Cache(app, config=config)
    with app.app_context():
        yield app, cache
        cache.cache.cache.close()


def test_the_api_behaves_as_on_the_simple_cache(site):
    app, ours = site

    def outcomes(cache):
        return [
            (cache.set("a", None), cache.has("a"), cache.has("b"), cache.add("a", 1), cache.add("b", 2)),
            (cache.set_many({"c": 3, "d": 4}, timeout=0), cache.get_many("c", "x", "d"), cache.get_dict("b", "x")),
            (cache.cache.inc("n"), cache.cache.inc("n", 5), cache.cache.dec("m"), cache.delete("n"), cache.delete("n")),
            (cache.delete_many("c", "d"), cache.get("c"), cache.set("b", 1, timeout=-5), cache.get("b")),
            (cache.clear(), cache.has("a")),
        ]

    assert outcomes(ours) == outcomes(flask_caching.Cache(app, config={"CACHE_TYPE": "SimpleCache"}))


def test_views_and_memoized_functions_are_cached_and_their_queries_blamed_with_no_middleware_line(site):
    (app, cache), engine, loads = site, sqlalchemy.create_engine("sqlite://"), []

    @cache.memoize(60)
    def tables(number):
        with engine.connect() as connection:
            return loads.append(number) or connection.exec_driver_sql("SELECT count(*) FROM sqlite_master").scalar()

    @app.route("/<int:number>")
    @cache.cached(60)
    def view(number):
        return str(tables(number % 2))

    requests, recorder = [], cache.cache.cache._core.context.recorder
    recorder.finish = requests.append
    assert [app.test_client().get(f"/{number}").text for number in (1, 1, 3)] == ["0"] * 3
    cache.delete_memoized(tables)
    assert (tables(1), loads) == (0, [1, 1])
    assert [request.name for request in requests] == ["GET /<int:number>"] * 3
    assert [[wait.backend for wait in request._waits] for request in requests] == [
        ["db:default/sqlite_master"],
        [],
        ["cpu"],
    ]


def test_a_mistake_is_named():
    with pytest.raises(ConfigError, match="did you mean 'store'"):
        flask_caching.Cache(
            flask.Flask("a"), config={"CACHE_TYPE": OURS, "CACHE_OPTIONS": {"memory": "2MB", "stor": 1}}
        )
