"""Two arguments that a function can tell apart never share a key, and ordinary ones keep the key that they had."""

import collections
import dataclasses
import datetime as dt
import decimal
import enum
import functools
import time
import zoneinfo

import attrs
import dateutil.tz
import msgspec
import pandas as pd
import pydantic
import pytest

from robinhood import UnstableKeyError
from robinhood._client.keys.canonical import stable_form
from tests.support import released

NOON, HOUR = dt.datetime(2020, 1, 1, 12), dt.timedelta(hours=1)


class Money(decimal.Decimal):
    def __str__(self):
        return f"{self:.2f}"


class Day(dt.date):
    pass


class Unit(float):
    __slots__ = ("name",)


class Page(list):
    def __iter__(self):
        return iter(self[:1])


@dataclasses.dataclass
class Search:
    words: str

    @functools.cached_property
    def length(self):
        return len(self.words)


@dataclasses.dataclass
class Options(dict):
    name: str = ""


class Loose(msgspec.Struct, dict=True):
    size: int = 0


@attrs.define(slots=False)
class Point:
    x: int = 0


class Filter(pydantic.BaseModel):
    owner: int | None = None
    tags: list[str] = pydantic.Field(default_factory=list)


class Nested(pydantic.BaseModel):
    inner: Filter


class Status(enum.Enum):
    OK = 200

    @classmethod
    def _missing_(cls, value):
        member = object.__new__(cls)
        member._name_, member._value_ = "UNKNOWN", value
        return member


class Summer(dt.tzinfo):
    def __init__(self, first_month):
        self.first_month = first_month

    def utcoffset(self, moment):
        return HOUR * (moment.month >= self.first_month)


def having(value, **attributes):
    for name, item in attributes.items():
        setattr(value, name, item)
    return value


def holding(table, **items):
    table.update(items)
    return table


def in_zone(zone):
    return NOON.replace(tzinfo=zone)


PAIRS = {
    "nanoseconds of a span": (pd.Timedelta(100, "ns"), pd.Timedelta(900, "ns")),
    "nanoseconds of a moment": (pd.Timestamp(1, tz="UTC"), pd.Timestamp(2, tz="UTC")),
    "a subclass that rounds": (Money("1.001"), Money("1.002")),
    "a subclass that hides items": (Page([1, 2]), Page([1, 3])),
    "an attribute of a date": (having(Day(2020, 1, 1), zone="a"), having(Day(2020, 1, 1), zone="b")),
    "a slot": (having(Unit(1), name="m"), having(Unit(1), name="ft")),
    "a default factory": (collections.defaultdict(int), collections.defaultdict(list)),
    "an attribute of an ordered dict": tuple(having(collections.OrderedDict(), page=page) for page in (1, 2)),
    "hidden fields": tuple(time.struct_time((*(0,) * 9, zone, 0)) for zone in ("GMT", "WET")),
    "names of fields": tuple(collections.namedtuple("Row", names)(1, 2) for names in ("a b", "b a")),
    "fold": (NOON, NOON.replace(fold=1)),
    "fold of a time": (NOON.time(), NOON.time().replace(fold=1)),
    "a named offset": (in_zone(dt.timezone(HOUR, "CET")), in_zone(dt.timezone(HOUR, "WAT"))),
    "zones of dateutil": tuple(in_zone(dateutil.tz.gettz(name)) for name in ("Europe/Paris", "Africa/Lagos")),
    "zones of our own": (in_zone(Summer(4)), in_zone(Summer(5))),
    "an attribute of a dataclass": (having(Search("a"), page=1), having(Search("a"), page=2)),
    "items of a dataclass": (holding(Options(), a=1), holding(Options(), a=2)),
    "an attribute of a struct": (having(Loose(), page=1), having(Loose(), page=2)),
    "an attribute of an attrs class": (having(Point(), y=1), having(Point(), y=2)),
    "an unset field": (Filter(), Filter(owner=None)),
    "an unset field with a factory": (Filter(), Filter(tags=[])),
    "an unset field inside": (Nested(inner={}), Nested(inner={"owner": None})),
    "made-up members": (Status(418), Status(451)),
    "enums of one name": tuple(enum.Enum("Level", {"LOW": value}).LOW for value in (1, 2)),
}


@pytest.mark.parametrize("pair", PAIRS)
def test_state_that_a_function_can_see_is_part_of_the_key(pair):
    first, second = (stable_form(value, "it") for value in PAIRS[pair])
    assert first != second


def test_state_that_has_no_form_is_refused():
    for value in (having(Search("a"), session=object()), collections.defaultdict(lambda: 0)):
        with pytest.raises(UnstableKeyError):
            stable_form(value, "it")


def test_what_follows_from_the_fields_does_not_change_the_key():
    search = Search("tea")
    before = stable_form(search, "it")
    assert (search.length, stable_form(search, "it")) == (3, before)


def test_a_zone_without_a_name_is_refused():
    with open(dateutil.tz.gettz("Europe/Paris")._filename, "rb") as file, pytest.raises(UnstableKeyError):
        stable_form(in_zone(zoneinfo.ZoneInfo.from_file(file)), "it")


ORDINARY = """
import collections, dataclasses, datetime as dt, decimal, enum, fractions, ipaddress, pathlib, typing, uuid, zoneinfo
import attrs, dateutil.tz, msgspec, numpy, pydantic
from django.utils.datastructures import MultiValueDict
from django.utils.safestring import SafeString
try:
    from robinhood._client.keys.canonical import stable_form
except ImportError:
    from robinhood._client.forms import stable_form

T = typing.TypeVar("T")
Pair = collections.namedtuple("Pair", "a b")
Colour, Bits = enum.StrEnum("Colour", "red"), enum.IntFlag("Bits", "a b")
class Typed(typing.NamedTuple): a: int
class Name(str): pass
class Day(dt.date): pass
class Struct(msgspec.Struct): a: int = 1
class Model(pydantic.BaseModel):
    a: int
    b: int | None = None
    c: list = pydantic.Field(default_factory=list)
@dataclasses.dataclass
class Box(typing.Generic[T]): a: T
@dataclasses.dataclass(slots=True, frozen=True)
class Slotted: a: int
@attrs.define
class Defined: a: int

noon = dt.datetime(2020, 1, 1, 12, 0, 0, 5)
zones = [None, dt.UTC, dt.timezone(dt.timedelta(hours=2)), zoneinfo.ZoneInfo("Europe/Paris"), dateutil.tz.UTC]
zones += [dateutil.tz.tzoffset(None, 3600), pydantic.TypeAdapter(dt.time).validate_python("12:00+01:00").tzinfo]
for value in [
    None, True, -7, 1.5, 2j, "é", b"a", bytearray(b"a"), (1, [2, {3}]), frozenset([1]), {"a": 1}, range(3),
    collections.OrderedDict(a=1), collections.Counter("a"), MultiValueDict({"a": [1]}), SafeString("a"), Name("a"),
    *(noon.replace(tzinfo=zone) for zone in zones), noon.date(), noon.time(), Day(2020, 1, 1), dt.timedelta(1, 2, 3),
    zones[3], decimal.Decimal("1.10"), fractions.Fraction(1, 3), uuid.uuid5(uuid.NAMESPACE_DNS, "a"), pathlib.Path("a"),
    ipaddress.ip_address("::1"), ipaddress.ip_network("127.0.0.0/8"), numpy.int64(1), numpy.float64(1), numpy.str_("a"),
    Pair(1, 2), Typed(1), Colour.red, Bits(3), Struct(), Box(1), Box[int](1), Slotted(1), Defined(1), Model,
    Model(a=1), Model(a=1, b=2, c=[3]), pydantic.RootModel[int](1),
]:
    print(stable_form(value, "it"))
"""


def test_ordinary_values_have_the_keys_of_version_1(tmp_path):
    forms = []
    for library in (released.unpack(tmp_path), released.ROOT):
        with released.running(library, ORDINARY) as process:
            forms.append(process.stdout.read().splitlines())
    assert (len(forms[0]), forms[1]) == (51, forms[0])
