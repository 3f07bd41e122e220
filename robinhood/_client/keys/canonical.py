"""The stable form of a value: text that is the same in every process, and differs for different values and types."""

import dataclasses
import os
import sys
from collections import OrderedDict
from collections.abc import Callable, Iterable
from enum import Enum
from functools import lru_cache
from typing import Any

from msgspec import Struct

from robinhood._errors import UnstableKeyError


class _NoFormError(Exception):
    pass


def stable_form(value: object, what: str) -> str:
    """`what` names the value in the error, such as "the key"."""
    try:
        return _form(value)
    except _NoFormError as error:
        raise UnstableKeyError(
            f"{what} has no stable form: {error} would not look the same in every process. Use an id in its place, "
            "give its class a __cache_key__() method, or pass key= to cached()"
        ) from None
    except RecursionError:
        raise UnstableKeyError(f"{what} has no stable form: it contains itself, or is nested too deeply") from None


def qualified_name(thing: Any) -> str:
    """The name of a function or class, as every process of an application spells it."""
    module = getattr(thing, "__module__", None) or ""
    if module in ("__main__", "__mp_main__"):
        # A script goes by the name that it has when a worker imports it.
        main = sys.modules.get(module)
        file_stem = os.path.splitext(os.path.basename(getattr(main, "__file__", None) or "__main__"))[0]
        module = getattr(getattr(main, "__spec__", None), "name", file_stem)
    return f"{module}.{thing.__qualname__}"


def _form(value: Any) -> str:
    kind: Any = type(value)
    return (_PLAIN.get(kind) or _former(kind))(value)


def _sequence(items: Iterable[object]) -> str:
    return f"({','.join(map(_form, items))})"


def _unordered(items: Iterable[object]) -> str:
    return f"{{{','.join(sorted(map(_form, items)))}}}"


_PLAIN: dict[type, Callable[[Any], str]] = {
    type(None): repr,
    bool: repr,
    int: hex,
    float: lambda number: f"f{float.hex(number)}",
    complex: lambda number: f"c{_sequence((number.real, number.imag))}",
    str: lambda text: f"s{len(text)}:{str.__str__(text)}",
    bytes: lambda data: f"b{data.hex()};",
    bytearray: lambda data: f"a{data.hex()};",
    tuple: _sequence,
    list: lambda items: f"l{_sequence(items)}",
    set: _unordered,
    frozenset: _unordered,
    # Not a subclass's own `items`: that of a web framework's query dict shows one value of several.
    dict: lambda table: f"d{_unordered(dict.items(table))}",
    OrderedDict: lambda table: f"o{_sequence(OrderedDict.items(table))}",
    range: repr,
}

# By name, so that none of these modules has to be imported. Each gives the plain values that make up an instance.
_PARTS: dict[str, Callable[[Any], object]] = {
    "datetime.datetime": lambda moment: (moment.isoformat(), getattr(moment.tzinfo, "key", None)),
    "datetime.date": lambda day: day.isoformat(),
    "datetime.time": lambda time: (time.isoformat(), getattr(time.tzinfo, "key", None)),
    "datetime.timedelta": lambda span: (span.days, span.seconds, span.microseconds),
    "decimal.Decimal": str,
    "fractions.Fraction": str,
    "ipaddress._IPAddressBase": str,
    "numpy.number": repr,
    "pathlib.PurePath": str,
    "pydantic.BaseModel": lambda model: (dict(model), model.__pydantic_private__),
    "uuid.UUID": str,
    "zoneinfo.ZoneInfo": str,
}


@lru_cache(maxsize=1024)
def _former(kind: type) -> Callable[[Any], str]:
    name, parts = _form(qualified_name(kind)), _parts_of(kind)
    return lambda value: f"<{name}{_form(parts(value))}>"


def _parts_of(kind: type) -> Callable[[Any], object]:
    if hasattr(kind, "__cache_key__"):
        return lambda value: value.__cache_key__()
    if issubclass(kind, Enum):
        return lambda member: member.value if member.name is None else member.name
    if issubclass(kind, type):
        return _class_name
    if dataclasses.is_dataclass(kind):
        return _fields([field.name for field in dataclasses.fields(kind)])
    if issubclass(kind, Struct):
        return _fields(kind.__struct_fields__)
    if attributes := getattr(kind, "__attrs_attrs__", None):
        return _fields([attribute.name for attribute in attributes])
    for base in kind.__mro__:
        if parts := _PARTS.get(f"{base.__module__.partition('.')[0]}.{base.__name__}"):
            return parts
        if plain := _PLAIN.get(base):
            return lambda value: (plain(value), getattr(value, "__dict__", None))
    raise _NoFormError(f"an instance of {kind.__qualname__}")


def _fields(names: Iterable[str]) -> Callable[[Any], object]:
    return lambda value: tuple((name, getattr(value, name)) for name in names)


def _class_name(kind: type) -> str:
    if "<locals>" in kind.__qualname__:
        raise _NoFormError(f"the local class {kind.__qualname__}")
    return qualified_name(kind)
