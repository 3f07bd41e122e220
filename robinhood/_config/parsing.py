"""Turn TOML into frozen structs, with errors that name the file, the key and the nearest valid name.

A schema is a tree of `Settings` classes. A field may be another `Settings`, a `dict[str, X]`, a `tuple[X, ...]` (a lone
value counts as one item), a `Literal`, `X | None`, `Annotated[X, parser]`, or anything that msgspec converts. Checks
across fields go in `__post_init__` and raise `ValueError`. Keys and choices are read in any letter case.

A parser may quote the value that it refuses. Its message is taken from a second run, on a copy with no secrets in it.
"""

import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, cast, get_args, get_origin

import msgspec

from robinhood._errors import ConfigError, InputError, nearest
from robinhood._textfile import read_text

MAX_FILE_CHARS = 4 * 2**20
# tomllib has no limits. Its time grows with the square of a key's parts, and it takes a kilobyte for each part.
MAX_ITEMS = 250_000
MAX_DEPTH = 16
MAX_WORD_CHARS = 256

_MAX_MESSAGE_CHARS = 1000
_HIDDEN = "***"
_SECRET_KEY = re.compile(r"(?:^|[_-])(?:secret|password|passwd)$", re.IGNORECASE)
_MAY_HOLD_SECRET = re.compile(r"://|@|(?:secret|password|passwd|pwd|token)[\"']?\s*[=:]", re.IGNORECASE)
_SCHEME = re.compile(r"[a-z][a-z0-9+]{0,15}://")
# A string that is never closed ends with its line or the file, so no text is scanned twice.
_TOKEN = re.compile(
    r"""(?P<text>
          "{3} (?: [^"\\]++ | \\. | "(?!"") )*+ "{0,5} | '{3} (?: [^']++ | '(?!'') )*+ '{0,5}
        | " (?: [^"\\\n]++ | \\. )*+ "? | ' [^'\n]*+ '?
    ) | (?P<word> [\w+-]++ ) | (?P<open> [\[{] ) | (?P<close> [\]}] ) | (?P<end> [=,\n][\s=,]*+ ) | \#[^\n]*+""",
    re.VERBOSE | re.DOTALL,
)

_Path = tuple[str, ...]


class Settings(msgspec.Struct, frozen=True):
    """A table of a settings file. `msgspec.field(name=...)` gives a field with a unit in its name a shorter key."""

    @classmethod
    def complete(cls, table: Mapping[str, Any]) -> Mapping[str, Any]:
        """The table with any keys that follow from others. It has not been checked yet."""
        return table


S = TypeVar("S", bound=Settings)


class _BadKeyError(Exception):
    def __init__(self, path: _Path, problem: str, *, unknown: bool = False) -> None:
        self.path, self.problem, self.unknown = path, problem, unknown


class _Hidden:
    def __repr__(self) -> str:
        return _HIDDEN


# Errors are raised after their `except` block here. `from None` would keep the first one, and its value, as a context.
def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        text = read_text(path, MAX_FILE_CHARS)
    except InputError as error:
        problem = str(error)
    else:
        return parse_toml(text, str(path))
    raise ConfigError(problem)


def parse_toml(text: str, source: str, hint: str = "") -> dict[str, Any]:
    """An error names `source`. One of syntax ends with `hint`, if given, in place of the parser's account."""
    _check_limits(text, source)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        problem, at, position = str(error).rpartition(" (at ")
    # The parser quotes keys, and a value that lacks its key is taken for one.
    problem = _unquoted(problem) if _MAY_HOLD_SECRET.search(problem) else _shortened(problem)
    raise ConfigError(f"{source}: {hint or f'not valid TOML: {problem}{at}{position}'}")


def build(schema: type[S], table: Mapping[str, Any], source: str, origins: Mapping[_Path, str] | None = None) -> S:
    """Check `table` against `schema`. An error names `source`, or the origin of a key that came from elsewhere."""
    try:
        return cast(S, _convert(schema, table, ()))
    except _BadKeyError as error:
        bad = error
    depth = len(bad.path)
    if bad.unknown and depth > 1 and bad.path[-1].lower() in schema.__struct_encode_fields__:
        bad.problem = "unknown key; to set it for the whole file, move it above the first table"
    elsewhere = (origin for path, origin in (origins or {}).items() if depth and path[:depth] == bad.path)
    where = [next(elsewhere, source), ".".join(str(_masked(key)) for key in bad.path)]
    raise ConfigError(": ".join(map(_shortened, [*filter(None, where), bad.problem])))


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
        return _parse(kind, value, path)
    except (ValueError, OverflowError, msgspec.ValidationError) as error:
        problem = _unquoted(str(error))
    try:
        _parse(kind, _masked(value, any(_SECRET_KEY.search(str(key)) for key in path[-1:])), path)
    except (ValueError, msgspec.ValidationError) as error:
        problem = str(error)
    except (_BadKeyError, OverflowError):
        # The mask itself is what is wrong with the copy.
        pass
    raise _BadKeyError(path, problem)


def _parse(kind: Any, value: Any, path: _Path) -> Any:
    origin, args = get_origin(kind), get_args(kind)
    if origin is Literal:
        return choose(value, args)
    if origin is Annotated and callable(args[1]):
        return args[1](value)
    if isinstance(kind, type) and issubclass(kind, Settings):
        return _struct(kind, _table(value, path), path)
    return msgspec.convert(value, kind, strict=False)


def _table(value: object, path: _Path) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        # The value was meant for a key of this table, which could be a secret of any shape.
        kind = "a list" if isinstance(value, list | tuple) else "a single value"
        raise _BadKeyError(path, f"expected a table of keys and values, got {kind}")
    return value


def _struct(schema: type[S], table: Mapping[str, Any], path: _Path) -> S:
    fields = {field.encode_name: field for field in msgspec.structs.fields(schema)}
    values = {}
    # A file of a later version should be refused for that, not for its first new key.
    for key, value in sorted(schema.complete(table).items(), key=lambda item: item[0].lower() != "version"):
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


def _check_limits(text: str, source: str) -> None:
    items = parts = depth = 0
    for token in _TOKEN.finditer(text):
        kind = token.lastgroup
        items += kind in ("text", "word", "open", None)
        parts = parts + 1 if kind in ("text", "word") else 0
        depth += (kind == "open") - (kind == "close")
        if depth < 0:
            # tomllib stops here at the latest.
            return
        if kind == "word" and len(token[0]) > MAX_WORD_CHARS:
            problem = f"a number or an unquoted key is longer than the limit of {MAX_WORD_CHARS} characters"
        elif parts > MAX_DEPTH and text[: token.start()].rstrip(" \t").endswith("."):
            problem = f"a dotted key or a table's name has more than the limit of {MAX_DEPTH} parts"
        elif parts > MAX_DEPTH:
            # So many words with no dot between them are a syntax error, at which tomllib stops.
            return
        elif depth > MAX_DEPTH:
            problem = f"lists or tables are nested deeper than the limit of {MAX_DEPTH}"
        elif items > MAX_ITEMS:
            problem = f"there are more than the limit of {MAX_ITEMS:,} keys, values and comments"
        else:
            continue
        line = text.count("\n", 0, token.start()) + 1
        raise ConfigError(f"{source}: {problem} (at line {line})")


def _masked(value: object, secret: bool = False) -> object:
    """A copy without URLs, anything else that could carry a password, and whatever is under a key such as `secret`."""
    if isinstance(value, Mapping):
        return {_masked(k): _masked(v, secret or bool(_SECRET_KEY.search(str(k)))) for k, v in value.items()}
    if isinstance(value, list | tuple):
        return [_masked(item, secret) for item in value]
    if isinstance(value, str):
        if not (value and secret) and not _MAY_HOLD_SECRET.search(value):
            return value
        return (scheme[0] if not secret and (scheme := _SCHEME.match(value)) else "") + _HIDDEN
    if value is not None and (secret or (not isinstance(value, int) and _MAY_HOLD_SECRET.search(repr(value)))):
        return _Hidden()
    return value


def _unquoted(message: str) -> str:
    """The part of a message before anything that it quotes."""
    return re.sub(r"""['"].*""", _HIDDEN, message, count=1, flags=re.DOTALL)


def _shortened(message: str) -> str:
    half = _MAX_MESSAGE_CHARS // 2
    return message if len(message) <= _MAX_MESSAGE_CHARS else f"{message[:half]} ... {message[-half:]}"
