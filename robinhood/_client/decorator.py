"""`cached`: the wrapper, with its `invalidate`, as a function or as a method."""

import functools
import inspect
import logging
from collections.abc import Callable, Coroutine
from typing import Any, ParamSpec, Protocol, Self, TypeVar, overload

from msgspec import Struct

from robinhood import _native
from robinhood._client.backend.state import ONE, BackendState, Query, Tags, Ttl, parse_ttl
from robinhood._client.keys.calls import CallForms
from robinhood._client.keys.views import is_web_view
from robinhood._client.methods import ClassMethod, Unbound
from robinhood._client.read.blocking import run_one
from robinhood._client.read.plain_hit import accelerated
from robinhood._client.write.operations import delete_one
from robinhood._stores.base import run_sync

P = ParamSpec("P")
Q = ParamSpec("Q")
T = TypeVar("T")
T_contra = TypeVar("T_contra", contravariant=True)
R_co = TypeVar("R_co", covariant=True)
I_co = TypeVar("I_co", covariant=True)

_Call = tuple[tuple[Any, ...], dict[str, Any]]

_log = logging.getLogger("robinhood.client")


class _Takes(Protocol[T_contra, P]):
    def __call__(self, first: T_contra, /, *args: P.args, **kwargs: P.kwargs) -> object: ...


class Cached(Protocol[P, R_co, I_co]):
    """A decorated function."""

    __name__: str
    __qualname__: str

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R_co: ...

    def __wrapped__(self, *args: P.args, **kwargs: P.kwargs) -> R_co: ...

    def invalidate(self, *args: P.args, **kwargs: P.kwargs) -> I_co: ...

    # A type checker does not tell a decorator what kind of method it has, so the first parameter has to: it is the
    # class for a class method, the instance for a plain one, and anything else for a static one.
    @overload
    def __get__(self: "_Takes[T, Q]", instance: object, owner: T) -> "Cached[Q, R_co, I_co]": ...

    @overload
    def __get__(self, instance: None, owner: type | None = None) -> Self: ...

    @overload
    def __get__(self: "_Takes[T, Q]", instance: T, owner: type | None = None) -> "Cached[Q, R_co, I_co]": ...

    @overload
    def __get__(self, instance: object, owner: type | None = None) -> Self: ...


class Decorator(Protocol):
    @overload
    def __call__(  # type: ignore[overload-overlap]
        self, function: Callable[P, Coroutine[Any, Any, T]], /
    ) -> Cached[P, Coroutine[Any, Any, T], Coroutine[Any, Any, bool]]: ...

    @overload
    def __call__(self, function: Callable[P, T], /) -> Cached[P, T, bool]: ...


class _Pending(Struct):
    """A call of a decorated function that has yet to be looked up."""

    query: Query[None, Any]


class Calls:
    """Turns the calls of one function into queries."""

    keep_alive: object = None

    def __init__(
        self,
        backend: BackendState,
        function: Callable[..., Any],
        name: str,
        key: Callable[..., object] | None,
        ttl: Ttl,
        tags: Tags,
    ) -> None:
        if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
            raise TypeError(f"cached cannot store the generator that {function!r} returns; return a list")
        self._backend, self._function, self._forms = backend, function, CallForms(function, name, key)
        self._ttl_s = None if ttl is None else parse_ttl(ttl)
        if callable(tags):
            tags = self._forms.with_defaults(tags)
        self._tags = tags if callable(tags) or isinstance(tags, str) else tuple(tags or ())
        self._is_view = False

    def name(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> bytes:
        return self._backend.namer.name_form(self._forms.form(args, kwargs))

    def blocking(self) -> tuple[Callable[..., Any], Callable[..., Any]]:
        """The decorated function, and its `invalidate`."""

        def invalidate(*args: Any, **kwargs: Any) -> bool:
            return run_sync(delete_one(self._backend, self.name(args, kwargs)))

        return self._wrapper(run_one), invalidate

    def awaited(self) -> tuple[Callable[..., Any], Callable[..., Any]]:
        # asyncio takes a while to import.
        from asyncio import _get_running_loop

        from robinhood._client.read.awaited import checked, run_query
        from robinhood._client.runtime.tasks import require_asyncio

        hit_or_query = self._wrapper(_Pending)

        async def wrapper(*args: Any, **kwargs: Any) -> Any:
            if _get_running_loop() is None:
                require_asyncio()
            outcome = hit_or_query(*args, **kwargs)
            return (await run_query(outcome.query))[None] if type(outcome) is _Pending else outcome

        async def invalidate(*args: Any, **kwargs: Any) -> bool:
            return await checked(delete_one(self._backend, self.name(args, kwargs)))

        return wrapper, invalidate

    def _wrapper(self, run: Callable[[Query[None, Any]], Any]) -> Callable[..., Any]:
        """A function with the decorated one's arguments. It returns a hit that is quick to get, or what `run` does."""
        if _native.speedups is None:
            return lambda *args, **kwargs: run(self.query(self.name(args, kwargs), args, kwargs))
        # An entry with tags is never a plain hit.
        return accelerated(self._backend, self._forms, self.name, self.query, run, bool(self._tags))

    def query(self, name: bytes, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Query[None, Any]:
        names = [name]
        tags = self._tags(*args, **kwargs) if callable(self._tags) else self._tags
        tag_keys = self._backend.tag_keys(ONE, names, tags) if tags else {}
        return Query(self._backend, ONE, names, self._load, self._ttl_s, tag_keys, (args, kwargs), self._rename)

    def _rename(self, call: _Call) -> bytes:
        return self.name(*call)

    def _load(self, call: _Call) -> Any:
        args, kwargs = call
        if not self._is_view and is_web_view(self._function, [*args, *kwargs.values()]):
            self._is_view = True
            _log.warning(
                "%s is a web view. Caching it drops what it reads from the request, such as the query string, and the "
                "status and headers that it sets; cache the function that it calls instead",
                getattr(self._function, "__qualname__", "a cached function"),
            )
        return self._function(*args, **kwargs)


def attach_invalidate(function: Callable[..., Any], wrapper: Callable[..., Any], invalidate: Callable[..., Any]) -> Any:
    """Make `wrapper` look like `function`. It stays a real function, which frameworks expect, unless it is a method."""
    functools.update_wrapper(wrapper, function)
    owner = getattr(function, "__qualname__", "").rpartition(".")[0]
    in_class = inspect.isfunction(function) and owner and not owner.endswith(">")
    if in_class and function.__code__.co_varnames[:1] == ("cls",):
        invalidate = functools.partial(_invalidate_with_class, invalidate)
    elif in_class and function.__code__.co_varnames[:1] == ("self",) and not function.__name__.startswith("__"):
        invalidate = functools.partial(_invalidate_with_instance, invalidate, function.__name__)
    wrapper.invalidate = invalidate  # type: ignore[attr-defined]
    return Unbound(wrapper) if in_class else wrapper


def _invalidate_with_class(invalidate: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    # Since Python 3.13, `classmethod` binds only the call. The arguments would shift, and name another entry.
    if not args or not isinstance(args[0], type):
        raise TypeError("invalidate was not given the class; put @cached above @classmethod")
    return invalidate(*args, **kwargs)


def _invalidate_with_instance(invalidate: Callable[..., Any], method: str, /, *args: Any, **kwargs: Any) -> Any:
    # Nor does another decorator that is above ours. A plain value in first place gives that away.
    if args and args[0] is not None and type(args[0]).__module__ == "builtins" and not hasattr(args[0], method):
        raise TypeError("invalidate was not given the instance; put @cached above the method's other decorators")
    return invalidate(*args, **kwargs)


def for_any_method(decorate: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Let a decorator of functions go above `@staticmethod` and `@classmethod` too."""

    def outer(function: Any) -> Any:
        if isinstance(function, staticmethod):
            return staticmethod(decorate(function.__func__))
        return ClassMethod(decorate(function.__func__)) if isinstance(function, classmethod) else decorate(function)

    return outer
