import asyncio
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from django.core.cache import CacheKeyWarning, caches
from django.core.cache.backends.locmem import LocMemCache
from django.core.cache.utils import make_template_fragment_key
from django.core.exceptions import ImproperlyConfigured
from django.http import HttpResponse
from django.test import AsyncClient, Client, override_settings
from django.urls import path
from django.views.decorators.cache import cache_page
from hypothesis import given
from hypothesis import strategies as st

from robinhood.integrations.django import RobinHoodCache, RobinHoodMiddleware, get_cache
from tests.support import servers
from tests.support.django_project import configure
from tests.support.pools import pool_folder
from tests.support.waiting import eventually

OURS = "robinhood.integrations.django.RobinHoodCache"
LOCMEM = {"BACKEND": "django.core.cache.backends.locmem.LocMemCache"}

configure()


def get_then_set(request, item):
    if (value := caches["reviews"].get(item)) is None:
        caches["reviews"].set(item, value := 10 // item)
    return HttpResponse(str(value))


class Urls:
    urlpatterns = (
        path("items/<int:item>", get_then_set),
        path("page", cache_page(60)(lambda request: HttpResponse(str(time.time_ns())))),
    )


@pytest.fixture(scope="module", autouse=True)
def project():
    with override_settings(
        ALLOWED_HOSTS=["testserver"],
        ROOT_URLCONF=Urls,
        MIDDLEWARE=["robinhood.integrations.django.RobinHoodMiddleware"],
        CACHES={
            "default": {"BACKEND": OURS, "OPTIONS": {"memory": "8MB"}},
            "reviews": {"BACKEND": OURS, "OPTIONS": {"MEMORY": "8MB", "BACKEND": "reviews"}},
            "other": LOCMEM,
        },
    ):
        yield
        get_cache().close()


@pytest.fixture(scope="module", params=["memory", "shm", "memcached", "redis"])
def params(request):
    """Django makes a backend from these for every thread."""
    if request.param == "memory":
        yield {"OPTIONS": {"memory": "4MB"}}
        return
    if request.param == "shm":
        with pool_folder() as folder:
            yield {"OPTIONS": {"memory": "4MB", "store": "shm", "app": "shop", "runtime_dir": folder}}
        return
    with getattr(servers, request.param)() as server:
        backends = {"default": {"address": server.address}}
        yield {"OPTIONS": {"memory": "64MB", "store": request.param, "backends": backends}}


@pytest.fixture
def backend(params):
    backend = RobinHoodCache("", params)
    backend.clear()
    yield backend
    backend._client.close()


KEYS = st.sampled_from(["a", "b", "ключ", 7])
VALUES = st.sampled_from([0, 41, -3, None, "text", b"", [1.5], {"a": ()}])
TIMEOUTS = st.sampled_from([(), (None,), (0,), (-1,), (600,), (40 * 86400,)])
CALLS = st.one_of(
    st.tuples(st.sampled_from(["set", "add", "get_or_set"]), st.tuples(KEYS, VALUES), TIMEOUTS),
    st.tuples(st.sampled_from(["get", "has_key", "delete", "incr", "decr", "incr_version"]), st.tuples(KEYS)),
    st.tuples(st.just("get"), st.tuples(KEYS, st.just("default"))),
    st.tuples(st.just("touch"), st.tuples(KEYS), TIMEOUTS),
    st.tuples(st.just("set_many"), st.tuples(st.dictionaries(KEYS, VALUES)), TIMEOUTS),
    st.tuples(st.sampled_from(["get_many", "delete_many"]), st.tuples(st.lists(KEYS))),
)


def outcome(call):
    try:
        return call()
    except (TypeError, ValueError) as error:
        return type(error)


@given(calls=st.lists(st.tuples(CALLS, st.sampled_from([None, 2]), st.booleans()), min_size=5, max_size=25))
def test_any_calls_give_what_djangos_own_cache_gives(backend, calls):
    reference = LocMemCache("reference", {})
    reference.clear(), backend.clear()
    with asyncio.Runner() as loop:
        for (name, *parts), version, awaited in calls:
            arguments = [argument for part in parts for argument in part]

            def call(cache, name=name, arguments=arguments, version=version, awaited=awaited):
                if awaited and cache is backend:
                    return loop.run(getattr(cache, f"a{name}")(*arguments, version=version))
                return getattr(cache, name)(*arguments, version=version)

            if name == "delete":
                reference.has_key(*arguments, version=version)  # Or it would count an expired entry as deleted.
            assert outcome(lambda: call(backend)) == outcome(lambda: call(reference)), (name, arguments)


def test_entries_expire_unless_touched(backend):
    backend.set("touched", 1, 1.5)
    assert backend.touch("touched", None)
    backend.set("brief", 1, 1.5)
    eventually(lambda: "brief" not in backend)
    assert backend.get("touched") == 1


def test_threads_share_entries_one_load_and_an_atomic_counter(backend, params):
    loads = []

    def work(_):
        own = RobinHoodCache("", params)
        own.get_or_set("count", lambda: loads.append(time.sleep(0.05)) or 0)
        for _ in range(10):
            own.incr("count")
        own.close()

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(work, range(8)))
    assert (len(loads), backend.get("count")) == (1, 80)


def test_a_key_that_memcached_would_refuse_works_with_djangos_usual_warning(backend):
    key = "flush_all\r\n " * 50
    with pytest.warns(CacheKeyWarning):
        assert (backend.add(key, 1), backend.get(key)) == (True, 1)


def test_clearing_one_alias_leaves_the_other_backends_alone():
    caches["default"].set("key", "catalog"), caches["reviews"].set("key", "review")
    caches["default"].clear()
    assert (caches["default"].get("key"), caches["reviews"].get("key")) == (None, "review")
    assert get_cache("default") is get_cache("reviews")


@pytest.mark.parametrize("asynchronous", [False, True])
def test_the_time_between_a_miss_and_its_set_is_blamed(timelines, asynchronous):
    caches["reviews"].clear()
    finished = timelines(get_cache())
    client = (AsyncClient if asynchronous else Client)(raise_request_exception=False)
    run = asyncio.run if asynchronous else lambda response: response
    assert [run(client.get(f"/items/{item}")).status_code for item in (5, 5, 0)] == [200, 200, 500]
    reported = finished()
    assert [timeline.blamed for timeline in reported if timeline.reason == "sampled"] == ["reviews", None, None]
    assert [timeline.endpoint for timeline in reported if timeline.reason == "failed"] == ["GET /items/<int:item>"]


def test_whole_pages_are_cached_across_the_close_that_ends_each_request():
    assert Client().get("/page").content == Client().get("/page").content


def test_app_servers_keep_each_others_pages_but_not_each_others_old_values():
    with servers.redis() as stream:
        options = {"invalidation": {"redis": f"redis://{stream.address}"}, "client": {"timeout": "20s"}}
        one, other = (RobinHoodCache("", {"OPTIONS": options | {"memory": size}}) for size in ("4MB", "5MB"))
        with one._client, other._client:
            fragment = make_template_fragment_key("sidebar")
            one.add(fragment, "one's"), one.add("price", 1)
            other.set(fragment, "other's"), other.set("price", 2)
            eventually(lambda: one.get("price") is None)
            assert (one.get(fragment), other.get(fragment)) == ("one's", "other's")


@pytest.mark.parametrize(
    ("location", "options", "message"),
    [
        ("", {}, "give a configuration file as LOCATION"),
        ("absent.toml", {}, "absent.toml: No such file"),
        ("robinhood.toml", {"memory": "1GB"}, "settings belong in that file"),
        ("", {"memory": "1GB", "polcy": "static"}, "did you mean 'policy'"),
    ],
)
def test_a_mistake_in_the_settings_is_explained(location, options, message):
    with pytest.raises(ImproperlyConfigured, match=message):
        RobinHoodCache(location, {"OPTIONS": options})


def test_the_middleware_and_get_cache_need_our_backend():
    with pytest.raises(ImproperlyConfigured, match="not a RobinHoodCache"):
        get_cache("other")
    with override_settings(CACHES={"default": LOCMEM}), pytest.raises(ImproperlyConfigured, match="needs a RobinHood"):
        RobinHoodMiddleware(HttpResponse)
