"""What a transaction has read after writing is not served once it has been rolled back."""

import contextlib
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock

import pytest
from asgiref.sync import async_to_sync
from django.db import connection, transaction

from robinhood import AsyncCache
from robinhood._client.backend.transactions import uncommitted
from robinhood.integrations.django import RobinHoodCache
from tests.support.clients import waiters
from tests.support.django_project import configure
from tests.support.waiting import eventually

configure()


def sql(statement):
    with connection.cursor() as cursor:
        cursor.execute(statement)
        return (cursor.fetchone() or [None])[0] if statement.startswith("select") else None


def balance():
    return sql("select balance from account")


@pytest.fixture
def cache():
    sql("create table account as select 100 as balance")
    cache = RobinHoodCache("", {"OPTIONS": {"memory": "6MB"}})
    with cache._client:
        cache.clear()
        yield cache
    sql("drop table account")


@contextlib.contextmanager
def rolled_back():
    with transaction.atomic():
        yield
        transaction.set_rollback(True)


@contextlib.contextmanager
def savepoint_rolled_back():
    with transaction.atomic(), rolled_back():
        yield


@contextlib.contextmanager
def rolled_back_by_hand():
    transaction.set_autocommit(False)
    sql("begin")
    yield
    transaction.rollback()
    transaction.set_autocommit(True)


FILLS = {
    "get_or_set": lambda cache: cache.get_or_set("k", balance),
    "set": lambda cache: cache.set("k", balance()),
    "set_many": lambda cache: cache.set_many({"k": balance()}),
    "add": lambda cache: cache.add("k", balance()),
    "gather": lambda cache: cache._client.gather(
        cache._client.backend("other").query([1], dict.fromkeys),
        cache._backend.query([cache.make_key("k")], lambda keys, value=balance(): dict.fromkeys(keys, value)),  # noqa: B008
    ),
}


@pytest.mark.parametrize("fill", FILLS)
@pytest.mark.parametrize("block", [rolled_back, savepoint_rolled_back, rolled_back_by_hand])
def test_a_rollback_leaves_nothing_behind(cache, fill, block):
    with block():
        sql("update account set balance = 0")
        FILLS[fill](cache)
    assert cache.get_or_set("k", balance) == cache.get("k") == 100


def test_a_loader_that_is_the_first_to_write_shares_nothing(cache):
    with ThreadPoolExecutor(1) as pool, rolled_back():

        def load():
            waiting.append(pool.submit(cache.get_or_set, "k", lambda: "its own"))
            eventually(waiters)
            sql("update account set balance = 0")
            return balance()

        waiting = []
        assert (cache.get_or_set("k", load), waiting[0].result(), cache.get("k")) == (0, "its own", None)


def test_caching_goes_on_before_the_first_write_and_sets_outlive_a_commit(cache):
    with transaction.atomic():
        cache.get_or_set("read-only", balance)
        sql("update account set balance = 0")
        assert cache.add("lock", 1)
        with rolled_back():
            cache.set("inner", 1)
        cache.set("committed", balance())
    with rolled_back():
        cache.get_or_set("next", balance)
    expected = {"read-only": 100, "lock": 1, "committed": 0, "next": 0}
    assert cache.get_many([*expected, "inner"]) == expected


def test_a_value_whose_load_spans_a_rollback_is_not_stored(cache):
    def load():
        with rolled_back():
            sql("update account set balance = 0")
            return balance()

    page = "views.decorators.cache.cache_page.k"
    assert (cache.get("failures"), cache.get_or_set("loaded", load)) == (None, 0)
    cache.set("failures", 1), cache.set(page, 0)
    assert cache.get_many(["loaded", "failures", page]) == {"failures": 1}
    cache.close(), cache.set(page, 100)
    assert cache.get(page) == 100


def test_the_transaction_is_seen_from_an_event_loop(cache):
    on_loop = AsyncCache(memory="8MB").backend("a")

    async def fill(value):
        await on_loop.set("set", value), await on_loop.get("loaded", lambda _: value)

    with rolled_back():
        sql("update account set balance = 0")
        async_to_sync(fill)(balance())
    assert async_to_sync(on_loop.get_many)(["set", "loaded"]) == {}


def test_a_rollback_leaves_a_lock_that_somebody_else_has_taken_since(cache):
    with ThreadPoolExecutor(1) as other, rolled_back():
        sql("update account set balance = 0")
        assert (cache.add("lock", 1), cache.delete("lock"), other.submit(cache.add, "lock", 1).result()) == (True,) * 3
    assert not cache.add("lock", 1)


def test_an_interruption_of_the_clean_up_does_not_stop_the_rollback(cache):
    def fail():
        sql("update account set balance = 0")
        cache.set("k", balance())
        uncommitted()[0].on_rollback(Mock(side_effect=KeyboardInterrupt))
        transaction.set_rollback(True)

    with pytest.raises(KeyboardInterrupt):
        transaction.atomic(fail)()
    assert (balance(), cache.get("k")) == (100, None)


PROJECT = """
import sys, django
from django.conf import settings
settings.configure(
    INSTALLED_APPS=["robinhood.integrations.django"],
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}},
    CACHES={"default": {"BACKEND": "robinhood.integrations.django.RobinHoodCache", "OPTIONS": eval(sys.argv[1])}},
)
django.setup()
"""
A_TEST_CASE = """
import unittest
from django.core.cache import cache
from django.db import connection, transaction
from django.test import TestCase

class Test(TestCase):
    def test(self):
        with transaction.atomic():
            connection.cursor().execute("create table t (a)")
        self.enterContext(transaction.atomic())
        self.assertEqual([cache.get_or_set("k", value) for value in (1, 2)], [1, 1])
unittest.main(argv=["test"])
"""


def run(code, options):
    return subprocess.run([sys.executable, "-c", PROJECT + code, repr(options)], capture_output=True, text=True)


def test_the_transaction_around_a_test_case_does_not_count():
    assert "OK" in run(A_TEST_CASE, {"memory": "8MB"}).stderr.splitlines()


@pytest.mark.parametrize(
    ("options", "found"),
    [({}, ["W001"]), ({"invalidation": {"redis": "unix:///nowhere"}}, [])],
)
def test_the_system_check(options, found):
    code = "from django.core import checks; print(*(c.id[-4:] for c in checks.run_checks() if '.W' in c.id))"
    assert run(code, {"memory": "8MB"} | options).stdout.split() == found
