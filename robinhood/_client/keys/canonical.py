"""The stable form of a value: text that is the same in every process, and differs for different values and types.

Stored keys are made of these forms, so the form of a value never changes. State that few values have is added to the
form only where it is present.
"""

import dataclasses
import os
import sys
from collections import OrderedDict
from collections.abc import Callable, Collection, Iterable, Sequence
from enum import Enum, Flag
from functools import lru_cache, partial, reduce
from typing import Any

from msgspec import Struct

from robinhood._client.keys.hidden_state import state_reader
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


def _ordered(table: "OrderedDict[object, object]") -> str:
    attributes = vars(table) if type(table) is OrderedDict else None
    return f"o{_sequence(OrderedDict.items(table))}{_form(attributes) if attributes else ''}"


def _unordered(items: Iterable[object]) -> str:
    return f"{{{','.join(sorted(map(_form, items)))}}}"


# Each also takes a subclass, and calls none of its methods: `items` of a web framework's query dict, for one, shows a
# single value of several.
_PLAIN: dict[type, Callable[[Any], str]] = {
    type(None): repr,
    bool: repr,
    int: hex,
    float: lambda number: f"f{float.hex(number)}",
    complex: lambda number: f"c{_sequence((number.real, number.imag))}",
    str: lambda text: f"s{str.__len__(text)}:{str.__str__(text)}",
    bytes: lambda data: f"b{bytes.hex(data)};",
    bytearray: lambda data: f"a{bytearray.hex(data)};",
    tuple: lambda items: f"({','.join(map(_form, tuple.__iter__(items)))})",
    list: lambda items: f"l{_sequence(list.__iter__(items))}",
    set: lambda items: _unordered(set.__iter__(items)),
    frozenset: lambda items: _unordered(frozenset.__iter__(items)),
    dict: lambda table: f"d{_unordered(dict.items(table))}",
    OrderedDict: _ordered,
    range: repr,
}


def _text(stock: Any, value: object) -> object:
    return stock.__str__(value)


def _repr(stock: Any, value: object) -> object:
    return stock.__repr__(value)


def _moment(stock: Any, moment: Any) -> object:
    zone = moment.tzinfo
    parts = stock.isoformat(moment), getattr(zone, "key", None)
    more = (moment.fold, None if zone is None or parts[1] else _zone(zone))
    return (*parts, more) if any(more) else parts


def _zone(zone: Any) -> object:
    """What the offset of one moment does not say about its time zone."""
    try:
        offset, name, shift = zone.utcoffset(None), zone.tzname(None), zone.dst(None)
    except (AttributeError, NotImplementedError, TypeError):  # A class of the user's own that expects a moment.
        offset = None
    if offset is None:
        return (zone,)
    # Parsers name a bare offset in different ways.
    usual = sys.modules["datetime"].timezone(offset).tzname(None)
    return None if name in (None, usual, usual.removeprefix("UTC")) and not shift else (name, shift)


def _zone_key(_: object, zone: Any) -> object:
    if zone.key is None:
        raise _NoFormError("a time zone that was read from a file")
    return zone.key


def _model(stock: Any, model: Any) -> object:
    if not hasattr(model, "__pydantic_fields_set__"):
        raise _NoFormError("a model of pydantic 1")
    values, fields = dict(stock.__iter__(model)), type(model).model_fields
    parts = values, model.__pydantic_private__
    # Usually, the fields that were given are those that differ from their defaults.
    odd = {name for name in fields.keys() & values.keys() if _was_given_oddly(model, name, fields[name], values[name])}
    return (*parts, odd) if odd else parts


def _was_given_oddly(model: Any, name: str, field: Any, value: object) -> bool:
    if field.default_factory is not None:
        is_default = value is None or (
            type(value) in (list, dict, set, tuple, frozenset, str, int, float) and not value
        )
    else:
        is_default = value is field.default or (
            type(value) is type(field.default) and _form(value) == _form(field.default)
        )
    return is_default == (name in model.__pydantic_fields_set__)


# By name, so that none of these modules has to be imported. Each gives the plain values that make up an instance. It
# calls the methods of the library's own class, `stock`, since those of a subclass may round or hide.
_PARTS: dict[str, Callable[[Any, Any], object]] = {
    "datetime.datetime": _moment,
    "datetime.date": lambda stock, day: stock.isoformat(day),
    "datetime.time": _moment,
    "datetime.timedelta": lambda stock, span: tuple(
        getattr(stock, part).__get__(span) for part in ("days", "seconds", "microseconds")
    ),
    "datetime.timezone": lambda stock, zone: (zone.utcoffset(None), zone.tzname(None)),
    "dateutil.tzfile": _repr,
    "dateutil.tzstr": _repr,
    "decimal.Decimal": _text,
    "fractions.Fraction": _text,
    "ipaddress._IPAddressBase": _text,
    "numpy.number": _repr,
    "pathlib.PurePath": _text,
    "pydantic.BaseModel": _model,
    "pytz.BaseTzInfo": _repr,
    "uuid.UUID": _text,
    "zoneinfo.ZoneInfo": _zone_key,
    "datetime.tzinfo": lambda stock, zone: None,
}
# Their classes keep no state besides the fields or the plain value that is counted.
_TRANSPARENT_PACKAGES = ("msgspec", "numpy", "typing")


@lru_cache(maxsize=1024)
def _former(kind: type) -> Callable[[Any], str]:
    name, parts = _form(qualified_name(kind)), _own_parts(kind)
    if parts is not None:
        return lambda value: f"<{name}{_form(parts(value))}>"
    known_parts, others, counted = _known_parts(kind)
    rest = state_reader(kind, [base for base in others if _package(base) not in _TRANSPARENT_PACKAGES], counted)
    if rest is None:
        raise _NoFormError(f"an instance of {kind.__qualname__}, whose state cannot be read,")
    if issubclass(kind, tuple) and hasattr(kind, "_fields") and not _is_importable(kind):
        # Database drivers make a class named Row or Record for each query.
        name += _form(kind._fields)
    return lambda value: f"<{name}{_form(known_parts(value))}{_form(state) if (state := rest(value)) else ''}>"


def _own_parts(kind: type) -> Callable[[Any], object] | None:
    """For the values that say by themselves what they are."""
    if hasattr(kind, "__cache_key__"):
        return lambda value: value.__cache_key__()
    if issubclass(kind, Enum):
        return _member if _is_importable(kind) else lambda member: (member.name, member.value)
    return _class_name if issubclass(kind, type) else None


def _known_parts(kind: type) -> tuple[Callable[[Any], object], list[type], Collection[str] | None]:
    """What we know how to read of an instance; the bases that may add to it; and the attributes that it covers."""
    fields, bases = _field_names(kind), kind.__mro__[:-1]
    if fields is not None:
        plain = next((base for base in bases if base in _PLAIN), object)
        others = [base for base in bases if base not in plain.__mro__]
        return partial(_record, fields, _PLAIN.get(plain)), others, fields
    for base in bases:
        if parts := _PARTS.get(f"{_package(base)}.{base.__name__}"):
            stock = next(each for each in bases if _package(each) == _package(base))
            others = [each for each in bases if each not in stock.__mro__]
            return partial(parts, base if parts is _model else stock), others, None if parts is _model else ()
        if form := _PLAIN.get(base):
            others = [each for each in bases if each not in base.__mro__]
            return lambda value: (form(value), getattr(value, "__dict__", None)), others, None
    raise _NoFormError(f"an instance of {kind.__qualname__}")


def _field_names(kind: type) -> Sequence[str] | None:
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    if issubclass(kind, Struct):
        return kind.__struct_fields__
    attributes = getattr(kind, "__attrs_attrs__", None)
    return [attribute.name for attribute in attributes] if attributes else None


def _record(names: Sequence[str], plain: Callable[[Any], str] | None, value: object) -> object:
    fields = tuple((name, getattr(value, name)) for name in names if hasattr(value, name))
    return fields if plain is None else (*fields, plain(value))


def _member(member: Enum) -> object:
    if member.name is None:
        return member.value
    # `_missing_` may make up any number of members under one name.
    is_declared = isinstance(member, Flag) or type(member).__members__.get(member.name) is member
    return member.name if is_declared else (member.name, member.value)


def _class_name(kind: type) -> str:
    if "<locals>" in kind.__qualname__:
        raise _NoFormError(f"the local class {kind.__qualname__}")
    return qualified_name(kind)


def _package(kind: type) -> str:
    return str(kind.__module__).partition(".")[0]


def _is_importable(kind: type) -> bool:
    """Whether its name is its own."""
    module: object = sys.modules.get(kind.__module__)
    return reduce(lambda owner, name: getattr(owner, name, None), kind.__qualname__.split("."), module) is kind
