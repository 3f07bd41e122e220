"""A decorated function or method is as usable as it was."""

import abc
import copy
import dataclasses
import functools
import inspect
import pickle
import subprocess
import sys
import typing
import weakref
from unittest import mock

import pydantic
import pytest
import trio

from robinhood import AsyncCache, Cache, RobinHoodError

cache = Cache(memory="8MB")


@pytest.fixture(autouse=True)
def closed():
    with cache:
        yield


@dataclasses.dataclass(frozen=True)
class Shop:
    markup: int = 1

    @cache.cached("a")
    def price(self, cost: int) -> int:
        """With the markup."""
        return cost + self.markup

    price.short_description = "Price"

    @cache.cached("a")
    @staticmethod
    def tax(cost):
        return cost + 1

    @cache.cached("a")
    @classmethod
    def fee(cls, cost):
        return cost + 1

    @cache.cached("a")
    def total(self, n):
        return n and n + self.total(n - 1)


@pytest.mark.parametrize("method", [Shop().price, Shop.tax, Shop().tax, Shop.fee, Shop().fee])
def test_methods_can_be_pickled_and_copied(method):
    for twin in (pickle.loads(pickle.dumps(method)), copy.deepcopy(method)):
        assert (twin(1), twin.invalidate(1)) == (2, True)


def test_frameworks_see_a_function_and_a_bound_method():
    shop = Shop()
    assert (inspect.isfunction(Shop.price), pickle.loads(pickle.dumps(Shop.price))(shop, 1)) == (True, 2)
    assert (inspect.ismethod(shop.price), shop.price.__self__, weakref.WeakMethod(shop.price)()(1)) == (True, shop, 2)
    assert (shop.price == shop.price != Shop().price, len({shop.price, shop.price})) == (True, 1)
    assert (shop.price.__module__, shop.price.short_description) == (__name__, "Price")
    assert typing.get_type_hints(shop.price) == {"cost": int, "return": int}
    assert [str(inspect.signature(each)) for each in (shop.price, Shop.fee)] == ["(cost: int) -> int", "(cost)"]


def test_models_and_abstract_classes_can_have_cached_methods():
    class Model(pydantic.BaseModel):
        size: int

        @cache.cached("a")
        def double(self):
            return 2 * self.size

    class Base(abc.ABC):
        @abc.abstractmethod
        @cache.cached("a")
        def price(self): ...

    assert (Model(size=2).double(), inspect.isabstract(Base)) == (4, True)


def test_mocks_keep_the_signature():
    fake = mock.create_autospec(Shop, instance=True)
    for method in (fake.price, fake.tax, fake.fee):
        method(1)
        with pytest.raises(TypeError):
            method(1, 2)
    with mock.patch.object(Shop, "price", autospec=True, return_value=0) as price:
        assert Shop().price(1) == 0
    price.assert_called_once_with(Shop(), 1)
    assert (Shop().price(1), Shop().price.invalidate(1)) == (2, True)


def test_key_and_tags_are_given_the_defaults_that_a_call_leaves_out():
    answers = iter(range(9))

    @cache.cached("a", key=lambda db, user: user, tags=lambda db, user: f"user:{user}")
    def profile(db, user=7):
        return next(answers)

    assert [profile(None), profile(None, 7), profile(None, user=8), profile.invalidate(None)] == [0, 0, 1, True]
    assert (profile(None), cache.invalidate_tag("user:7"), profile(None)) == (2, None, 3)
    with pytest.raises(TypeError, match="unsupported operand"):
        cache.cached("a", key=lambda n=0: n + "")(abs)(1)


def test_recursion_costs_five_frames_a_level():
    @cache.cached("a")
    def total(n):
        return n and n + total(n - 1)

    before = sys.getrecursionlimit()
    sys.setrecursionlimit(len(inspect.stack(0)) + 5 * 300 + 100)
    try:
        assert total(300) == Shop().total(240) + sum(range(241, 301))
    finally:
        sys.setrecursionlimit(before)


@pytest.mark.parametrize("call", [("get", 1), ("set", 1, 1), ("delete", 1), ("get_many", [1])])
def test_trio_is_refused_by_name(call):
    with pytest.raises(RobinHoodError, match="only on asyncio"):
        trio.run(getattr(AsyncCache(memory="8MB").backend("a"), call[0]), *call[1:])


TYPED = """
from typing import assert_type
from robinhood import Cache

cache = Cache(memory="8MB")

class Shop:
    @cache.cached("a")
    def price(self, item: str) -> int: return 1
    @cache.cached("a")
    @staticmethod
    def tax(item: str) -> int: return 1
    @cache.cached("a")
    @classmethod
    def fee(cls, item: str) -> int: return 1

shop = Shop()
assert_type(shop.price("a") + Shop.price(shop, "a") + shop.price.__wrapped__("a"), int)
assert_type(shop.tax("a") + Shop.tax("a") + shop.fee("a") + Shop.fee("a"), int)
assert_type(Shop.fee.invalidate("a"), bool)
shop.tax(1)  # type: ignore[arg-type]
Shop.fee()  # type: ignore[call-arg]
"""


def test_a_type_checker_follows_every_kind_of_method(tmp_path):
    command = [sys.executable, "-m", "mypy", "--strict", "--follow-imports=silent", "-c", TYPED]
    checked = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert checked.returncode == 0, checked.stdout


def test_invalidate_never_shifts_its_arguments_under_another_decorator():
    def logged(function):
        return functools.wraps(function)(lambda *args: function(*args))

    class Till(Shop):
        price = logged(Shop.price)

        @functools.wraps(Shop.price)
        @cache.cached("a", key=lambda self, cost: cost)
        def discounted(self, cost): ...

        @cache.cached("a", key=lambda self, cost: cost)
        def rounded(self, cost): ...

    assert (Till.discounted.__doc__, Till().rounded(1), Till.rounded.invalidate(None, 1)) == (
        "With the markup.",
        None,
        True,
    )
    assert (logged(Shop().price)(1), logged(Shop().price).invalidate(1)) == (2, True)
    with pytest.raises(TypeError, match="not given the instance"):
        Till().price.invalidate(1)
