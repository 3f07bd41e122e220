import asyncio
import collections
import dataclasses
import datetime
import decimal
import enum
import functools
import inspect
import os
import pathlib
import subprocess
import sys
import uuid
from urllib.parse import parse_qs

import pydantic
import pytest
from django.utils.datastructures import MultiValueDict
from hypothesis import given
from hypothesis import strategies as st
from werkzeug.datastructures import MultiDict

from robinhood import AsyncCache, Cache, ConfigError, UnstableKeyError
from robinhood._client.keys.canonical import stable_form
from robinhood._client.keys.store_keys import Namer, is_stored_key

Point = collections.namedtuple("Point", "x y")
Colour = enum.StrEnum("Colour", "red")
UNSET = object()


@dataclasses.dataclass
class Filter:
    words: list


class Model(pydantic.BaseModel):
    size: int


@pytest.fixture
def embedded():
    with Cache(memory="8MB") as cache:
        yield cache


def test_equal_calls_share_a_key_and_different_ones_do_not(cache):
    calls = []

    @cache.cached("a")
    def f(a, b=2, *rest, c=3, unset=UNSET, **more):
        calls.append(None)
        return len(calls)

    assert {f(1), f(1, 2), f(a=1), f(b=2, a=1, c=3)} == {1}
    assert f(1, x=1, y=2) == f(1, y=2, x=1) == 2
    assert [f(2, 1), f(1, 2, 3), f(1, (2, 3)), f(1, c=2), f(True), f("1"), f(1.0), f(1, x=2, y=1)] == list(range(3, 11))
    assert (f.invalidate(a=1), f(1), f(2, 1)) == (True, 11, 3)
    with pytest.raises(UnstableKeyError, match=r"argument 'session' of .*f\(\)"):
        f(1, session=object())


def test_key_and_tags_see_the_arguments(cache):
    answers = iter(range(9))

    @cache.cached("a", key=lambda db, user: user, tags=lambda db, user: [f"user:{user}"])
    def profile(db, user):
        return next(answers)

    assert [profile(object(), 1), profile(object(), user=1), profile(object(), 2)] == [0, 0, 1]
    cache.invalidate_tag("user:1")
    assert [profile(None, 1), profile(None, 2)] == [2, 1]


def test_functions_that_share_a_name_do_not_share_entries(cache):
    class Box:
        def __init__(self, value):
            self.value = value

        def get(self, _):
            return self.value

    class NamedBox(Box):
        def __cache_key__(self):
            return self.value

    def closure(value):
        return lambda _: value

    def boxed(box):
        return lambda _: box.value

    functions = [
        closure(0),
        closure(1),
        boxed(Box(2)),
        boxed(Box(3)),
        NamedBox(4).get,
        NamedBox(5).get,
        lambda _: 6,
        lambda _: 7,
    ]
    functions += [functools.partial(max, 8), functools.partial(max, 9), lambda _, n=10: n, lambda _, n=11: n]
    assert [cache.cached("a")(function)(0) for function in functions] == list(range(12))


def test_a_function_bound_to_an_unstable_object_needs_a_name(embedded):
    function = functools.partial(hasattr, UNSET)
    with pytest.raises(UnstableKeyError, match="pass name="):
        embedded.cached("a")(function)
    assert embedded.cached("a", name="has")(function)("__doc__")


def test_methods_need_a_stable_self_and_bind_invalidate(embedded):
    class Shop:
        def __init__(self, name):
            self.name, self.loads = name, 0

        @embedded.cached("a")
        def price(self, item, currency="EUR"):
            """The price."""
            self.loads += 1
            return self.name, item

    class NamedShop(Shop):
        def __cache_key__(self):
            return self.name

    with pytest.raises(UnstableKeyError, match=r"argument 'self' .*__cache_key__"):
        Shop("x").price(1)
    x, y = NamedShop("x"), NamedShop("y")
    assert [x.price(1), y.price(1), NamedShop.price(x, 1), x.loads] == [("x", 1), ("y", 1), ("x", 1), 1]
    assert (x.price.invalidate(1), x.price(1), x.loads) == (True, ("x", 1), 2)
    assert (x.price.__doc__, list(inspect.signature(x.price).parameters)) == ("The price.", ["item", "currency"])


def test_async_functions_and_methods_still_look_asynchronous():
    cache = AsyncCache(memory="8MB")

    @dataclasses.dataclass
    class Shop:
        @cache.cached("a")
        async def price(self, item):
            return item

    async def main():
        async with cache:
            return await Shop().price(1), await Shop().price.invalidate(1)

    assert inspect.iscoroutinefunction(Shop().price)
    assert inspect.iscoroutinefunction(cache.cached("a")(main))
    assert asyncio.run(main()) == (1, True)


def test_the_wrong_kind_of_function_is_refused(embedded):
    async def coroutine(_=None):
        pass

    def generator():
        yield

    with pytest.raises(TypeError, match="AsyncCache"):
        embedded.backend("a").get(1, coroutine)
    with pytest.raises(TypeError, match="generator"):
        embedded.cached("a")(generator)
    with pytest.raises(ConfigError, match="name of a backend"):
        embedded.cached(generator)


def test_keys_are_the_same_in_every_process(tmp_path):
    (tmp_path / "shop.py").write_text(
        "from robinhood import AsyncCache\n"
        "def make(n, db):\n"
        "    return lambda words: (n, db)\n"
        "def f(words): ...\n"
        "calls = AsyncCache(memory=2**20, store='redis', backends={'a': {'address': '/none'}})._calls\n"
        "for g in (f, make(1, object())):\n"
        "    print(calls('a', g, None, (), None, None, True).name(({'x', 'y', 'z'},), {}))\n"
    )
    runs = [
        subprocess.check_output([sys.executable, *how], cwd=tmp_path, env=os.environ | {"PYTHONHASHSEED": str(seed)})
        for seed, how in enumerate([["shop.py"], ["-c", "import shop"]])
    ]
    assert runs[0] == runs[1]


def test_common_types_have_forms_of_their_own():
    noon = datetime.datetime(2020, 1, 1, 12)
    values = [
        noon,
        noon.replace(tzinfo=datetime.UTC),
        noon.date(),
        noon.time(),
        datetime.timedelta(1),
        Colour.red,
        "red",
    ]
    values += [decimal.Decimal(1), uuid.UUID(int=1), pathlib.Path("red"), Point(1, 2), (1, 2), Point, Model, range(2)]
    values += [Filter(["a"]), Filter(["b"]), Model(size=1), Model(size=2), collections.Counter("a"), {"a": 1}]
    assert len({stable_form(value, "") for value in values}) == len(values)
    loop = []
    loop.append(loop)
    for unstable in (loop, Filter([object()]), iter([]), len):
        with pytest.raises(UnstableKeyError):
            stable_form(unstable, "")


ATOMS = (
    st.none() | st.booleans() | st.integers(0, 1) | st.sampled_from([0.0, 1.0, b"1"]) | st.text("s1:,()", max_size=4)
)
VALUES = st.recursive(ATOMS, lambda inner: st.lists(inner, max_size=3) | st.lists(inner, max_size=3).map(tuple))


@given(st.lists(VALUES, max_size=20))
def test_different_values_never_share_a_form(values):
    assert len({stable_form(value, "") for value in values}) == len(set(map(repr, values)))


@given(st.lists(st.text() | st.text("a ~\n", max_size=3) | st.sampled_from(["k" * 200, "k" * 201]), max_size=4))
def test_a_batch_is_named_like_its_keys_and_only_with_safe_bytes(keys):
    namer = Namer("app", "a")
    assert namer.names(keys) == list(map(namer.name, keys))
    assert all(map(is_stored_key, namer.names(keys)))


@pytest.mark.parametrize("query", [MultiValueDict, MultiDict], ids=["django", "flask"])
def test_every_value_of_a_query_string_counts(query):
    texts = ["tag=a&tag=z", "tag=b&tag=z", "tag=a&tag=c", "tag=a&tag=z"]
    assert len({stable_form(query(parse_qs(text)), "it") for text in texts}) == 3


def test_class_and_static_methods_are_cached_invalidated_and_unwrapped():
    cache, loads = Cache(memory="8MB"), []

    class Shop:
        @cache.cached("a")
        @classmethod
        def price(cls, item, currency="EUR"):
            loads.append(item)
            return cls.__name__, item, currency

        @cache.cached("a")
        @staticmethod
        def tax(item):
            return item * 2

    # A local class has no stable form, since it differs from one call of its function to the next.
    Shop.__qualname__ = "Shop"
    with cache:
        assert Shop.price(42, "USD") == Shop().price(42, "USD") == ("Shop", 42, "USD")
        assert (loads, Shop.price.invalidate(42), Shop.price.invalidate(42, "USD")) == ([42], False, True)
        assert (Shop.tax(2), Shop().tax.invalidate(2)) == (4, True)
        assert (Shop.price.__wrapped__(1), Shop.tax.__wrapped__(3)) == (("Shop", 1, "EUR"), 6)
