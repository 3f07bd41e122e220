"""Turn TOML into frozen structs, with errors that name the file, the key and the nearest valid name.

A schema is a tree of `Settings` classes. A field may be another `Settings`, a `dict[str, X]`, a `tuple[X, ...]` (a lone
value counts as one item), a `Literal`, `X | None`, `Annotated[X, parser]`, or anything that msgspec converts. Checks
across fields go in `__post_init__` and raise `ValueError`. Keys and choices are read in any letter case.
"""

import os
import tomllib
from collections.abc import Iterable, Mapping
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, cast, get_args, get_origin

import msgspec

from robinhood._errors import ConfigError, InputError, nearest
from robinhood._textfile import read_text

MAX_FILE_CHARS = 4 * 2**20

_Path = tuple[str, ...]


class Settings(msgspec.Struct, frozen=True):
    """A table of a settings file. `msgspec.field(name=...)` gives a field with a unit in its name a shorter key."""


S = TypeVar("S", bound=Settings)


class _BadKeyError(Exception):
    def __init__(self, path: _Path, problem: str, *, unknown: bool = False) -> None:
        self.path, self.problem, self.unknown = path, problem, unknown


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path, MAX_FILE_CHARS))
    except InputError as error:
        raise ConfigError(str(error)) from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ConfigError(f"{path}: not valid TOML: {error}") from None


def build(schema: type[S], table: Mapping[str, Any], source: str, origins: Mapping[_Path, str] | None = None) -> S:
    """Check `table` against `schema`. An error names `source`, or the origin of a key that came from elsewhere."""
    try:
        return cast(S, _convert(schema, table, ()))
    except _BadKeyError as bad:
        depth = len(bad.path)
        if bad.unknown and depth > 1 and bad.path[-1].lower() in schema.__struct_encode_fields__:
            bad.problem = "unknown key; to set it for the whole file, move it above the first table"
        elsewhere = (origin for path, origin in (origins or {}).items() if depth and path[:depth] == bad.path)
        where = [next(elsewhere, source), ".".join(bad.path)]
        raise ConfigError(": ".join([*filter(None, where), bad.problem])) from None


def choose(value: object, choices: Iterable[str]) -> str:
    """The one of `choices` that `value` spells, in any letter case."""
    name, valid = str(value).strip().lower(), list(choices)
    if name not in valid:
        raise ValueError(f"unknown value {value!r}; {nearest(name, valid)}")
    return name


def one_of(option: str, text: str, choices: Iterable[str]) -> str:
    """`choose` for a command's option."""
    try:
        return choose(text, choices)
    except ValueError as error:
        raise ConfigError(f"{option}: {error}") from None


def parse_version(known: int, value: object) -> int:
    if str(value) != str(known):
        raise ValueError(f"this release reads version {known}, not {value!r}; upgrade RobinHood")
    return known


def _convert(kind: Any, value: Any, path: _Path) -> Any:
    origin, args = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType):
        (present,) = (arg for arg in args if arg is not NoneType)
        return None if value is None else _convert(present, value, path)
    if origin is dict:
        return {name: _convert(args[1], item, (*path, name)) for name, item in _table(value, path).items()}
    if origin is tuple and args[-1] is ...:
        if not isinstance(value, list | tuple):
            return (_convert(args[0], value, path),)
        return tuple(_convert(args[0], item, (*path, str(number))) for number, item in enumerate(value, 1))
    try:
        if origin is Literal:
            return choose(value, args)
        if origin is Annotated and callable(args[1]):
            return args[1](value)
        if isinstance(kind, type) and issubclass(kind, Settings):
            return _struct(kind, _table(value, path), path)
        return msgspec.convert(value, kind, strict=False)
    except (ValueError, msgspec.ValidationError) as error:
        raise _BadKeyError(path, str(error)) from None


def _table(value: object, path: _Path) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise _BadKeyError(path, f"expected a table, got {value!r}")
    return value


def _struct(schema: type[S], table: Mapping[str, Any], path: _Path) -> S:
    fields = {field.encode_name: field for field in msgspec.structs.fields(schema)}
    values = {}
    # A file of a later version should be refused for that, not for its first new key.
    for key, value in sorted(table.items(), key=lambda item: item[0].lower() != "version"):
        field = fields.get(key.lower())
        if field is None:
            raise _BadKeyError((*path, key), f"unknown key; {nearest(key, fields)}", unknown=True)
        if field.name in values:
            raise _BadKeyError((*path, key), "given twice")
        values[field.name] = _convert(field.type, value, (*path, field.encode_name))
    for key, field in fields.items():
        if field.required and field.name not in values:
            raise _BadKeyError((*path, key), "this key is required")
    return schema(**values)
