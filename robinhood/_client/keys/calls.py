"""The key of a call of a decorated function: which function it is, and with which arguments."""

import inspect
import logging
import os
from collections.abc import Callable, Iterator
from functools import partial
from types import CodeType, MethodType
from typing import Any, TypeVar

from robinhood._client.keys.canonical import qualified_name, stable_form
from robinhood._client.keys.store_keys import digest
from robinhood._errors import UnstableKeyError
from robinhood._interruptions import raise_if_interruption

T = TypeVar("T")

_MAX_DEPTH = 4
# A function may be defined, and decorated, in every request.
_MAX_REMEMBERED = 10_000
_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)

_log = logging.getLogger("robinhood.client")


class FunctionNames:
    """Names the decorated functions of one cache, alike in every process.

    A function goes by its module and qualified name. Closures, lambdas, partials and bound methods share those, so the
    values that they captured count too. If two still cannot be told apart, the later gets a name of its own that no
    other process knows: it may miss where it could have hit, but it never returns the other's values.
    """

    def __init__(self) -> None:
        self._first: dict[tuple[str, bytes], list[object]] = {}
        self._warned: set[str] = set()

    def name(self, backend: str, function: Callable[..., Any]) -> str:
        if isinstance(function, MethodType | partial):
            _check_bound(function)
        unknowns: list[object] = []
        name = _describe(function, unknowns, _MAX_DEPTH)
        slot = backend, digest(name)
        if len(self._first) < _MAX_REMEMBERED:
            self._first.setdefault(slot, unknowns)
        first = self._first.get(slot, [unknown for unknown in unknowns if isinstance(unknown, CodeType)])
        if list(map(id, first)) == list(map(id, unknowns)):
            return name
        if (label := name.partition("(")[0]) not in self._warned:
            self._warned.add(label)
            _log.warning("two cached functions are both %s, so the later is private to this process; pass name=", label)
        return f"{name}{os.urandom(16).hex()}"


class CallForms:
    """The stable form of each call of one function. Calls that bind the same arguments have the same form."""

    def __init__(self, function: Callable[..., Any], name: str, key: Callable[..., object] | None) -> None:
        self._label = getattr(function, "__qualname__", "the function")
        # No key's own form starts with "@".
        self._prefix = f"@{digest(name).decode()}"
        try:
            # A wrapper mostly takes the arguments of the function inside it. Its own signature is for when it does not.
            self._signatures = [inspect.signature(function, follow_wrapped=follow) for follow in (True, False)]
        except ValueError:  # Some built-in functions have none.
            self._signatures = [inspect.signature(lambda *args, **kwargs: None)]
        parameters = self._signatures[0].parameters.values()
        self._positional = len(parameters) if all(p.kind in _POSITIONAL for p in parameters) else -1
        self._key = key and self.with_defaults(key)
        # The form of a call with so many positional arguments is this prefix and the form of their tuple.
        self.plain_count, self.plain_prefix = -1 if key else self._positional, self._prefix.encode()

    def with_defaults(self, callback: Callable[..., T]) -> Callable[..., T]:
        """`callback` takes the function's arguments. Give it the defaults too, when a call leaves out one it needs."""

        def call(*args: Any, **kwargs: Any) -> T:
            try:
                return callback(*args, **kwargs)
            except (TypeError, LookupError) as error:
                raise_if_interruption(error)
                bound = self._signatures[0].bind(*args, **kwargs)
                bound.apply_defaults()
                if (len(bound.args), len(bound.kwargs)) == (len(args), len(kwargs)):
                    raise
            return callback(*bound.args, **bound.kwargs)

        return call

    def form(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> str:
        if self._key is not None:
            return self._prefix + stable_form(self._key(*args, **kwargs), f"what key= returned for {self._label}()")
        if not kwargs and len(args) == self._positional:
            try:
                return self._prefix + stable_form(args, "")
            except UnstableKeyError:
                pass  # The long way finds out which argument it is.
        try:
            return f"{self._prefix}({','.join(self._bound_forms(self._signatures[0].bind(*args, **kwargs)))})"
        except UnstableKeyError:
            raise
        except TypeError:
            return f"{self._prefix}*({','.join(self._bound_forms(self._signatures[-1].bind(*args, **kwargs)))})"

    def _bound_forms(self, bound: inspect.BoundArguments) -> Iterator[str]:
        bound.apply_defaults()
        for name, value in bound.arguments.items():
            parameter = bound.signature.parameters[name]
            try:
                yield stable_form(value, f"argument {name!r} of {self._label}()")
            except UnstableKeyError:
                if parameter.kind is parameter.VAR_KEYWORD:
                    for keyword, item in value.items():
                        stable_form(item, f"argument {keyword!r} of {self._label}()")
                if value is not parameter.default:
                    raise
                yield "default"


def _check_bound(function: "MethodType | partial[Any]") -> None:
    """Arguments that are bound beforehand are arguments all the same."""
    bound = function.__self__ if isinstance(function, MethodType) else (function.args, function.keywords)
    try:
        stable_form(bound, "")
    except UnstableKeyError:
        raise UnstableKeyError(
            f"{function!r:.200} is bound to something that has no stable form; pass name= to cached()"
        ) from None


def _describe(thing: Any, unknowns: list[object], depth: int) -> str:
    """Adds to `unknowns` whatever the description may fail to tell apart."""
    if depth and isinstance(thing, partial):
        name, parts = (
            "partial",
            [thing.func, *thing.args, *(x for item in sorted(thing.keywords.items()) for x in item)],
        )
    elif depth and isinstance(thing, MethodType):
        name, parts = "method", [thing.__func__, thing.__self__]
    elif depth and inspect.isfunction(thing):
        name, parts = qualified_name(thing), _captured(thing, unknowns)
    elif inspect.isbuiltin(thing) and (thing.__self__ is None or inspect.ismodule(thing.__self__)):
        return qualified_name(thing)
    elif depth and callable(inner := getattr(thing, "__dict__", {}).get("__wrapped__")):
        return _describe(inner, unknowns, depth - 1)
    else:
        return _describe_value(thing, unknowns)
    return f"{name}({','.join(_describe(part, unknowns, depth - 1) for part in parts)})"


def _captured(function: Any, unknowns: list[object]) -> list[object]:
    if "<" not in function.__qualname__:
        unknowns.append(function)
        return []
    unknowns.append(function.__code__)
    parts: list[object] = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    if function.__name__ == "<lambda>":
        parts.append(_fingerprint(function.__code__))
    for cell in function.__closure__ or ():
        try:
            parts.append(cell.cell_contents)
        except ValueError:  # A variable that has yet to be assigned, such as the function's own name.
            unknowns.append(cell)
    return parts


def _describe_value(value: object, unknowns: list[object]) -> str:
    try:
        form = stable_form(value, "")
        hash(value)
    except UnstableKeyError:
        form = f"?{qualified_name(type(value))}"
    except TypeError:
        pass  # It is mutable, so two that are equal now need not stay so.
    else:
        return form
    unknowns.append(value)
    return form


def _fingerprint(code: CodeType) -> tuple[object, ...]:
    constants = tuple(_fingerprint(c) if isinstance(c, CodeType) else None if c is ... else c for c in code.co_consts)
    return code.co_code, code.co_names, constants
