"""`cached`: the wrapper, with its `invalidate`, as a function or as a method."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, Protocol, Self, TypeVar, overload

from robinhood._client.backend.state import ONE, BackendState, Query, Tags, Ttl, parse_ttl
from robinhood._client.keys.calls import CallForms

P = ParamSpec("P")
Q = ParamSpec("Q")
R_co = TypeVar("R_co", covariant=True)
I_co = TypeVar("I_co", covariant=True)


class Cached(Protocol[P, R_co, I_co]):
    """A decorated function."""

    __name__: str

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R_co: ...

    def invalidate(self, *args: P.args, **kwargs: P.kwargs) -> I_co: ...

    @overload
    def __get__(self, instance: None, owner: type | None = None) -> Self: ...

    @overload
    def __get__(
        self: "Cached[Concatenate[Any, Q], R_co, I_co]", instance: object, owner: type | None = None
    ) -> "Cached[Q, R_co, I_co]": ...


class Calls:
    """Turns the calls of one function into queries."""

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
        self._tags = tags if callable(tags) or isinstance(tags, str) else tuple(tags or ())

    def name(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> bytes:
        return self._backend.namer.name_form(self._forms.form(args, kwargs))

    def query(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Query[None, Any]:
        names = [self.name(args, kwargs)]
        tags = self._tags(*args, **kwargs) if callable(self._tags) else self._tags
        tag_keys = self._backend.tag_keys(ONE, names, tags) if tags else {}
        load, rename = lambda _: self._function(*args, **kwargs), lambda: self.name(args, kwargs)
        return Query(self._backend, ONE, names, load, self._ttl_s, tag_keys, None, rename)


def attach_invalidate(function: Callable[..., Any], wrapper: Callable[..., Any], invalidate: Callable[..., Any]) -> Any:
    """Make `wrapper` look like `function`. It stays a real function, which frameworks expect, unless it is a method."""
    functools.update_wrapper(wrapper, function)
    wrapper.invalidate = invalidate  # type: ignore[attr-defined]
    owner = getattr(function, "__qualname__", "").rpartition(".")[0]
    in_class = inspect.isfunction(function) and owner and not owner.endswith(">")
    if in_class and function.__code__.co_varnames[:1] == ("cls",):
        invalidate = functools.partial(_invalidate_with_class, invalidate)
    return _Method(wrapper, invalidate) if in_class else wrapper


def _invalidate_with_class(invalidate: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    # Since Python 3.13, `classmethod` binds only the call. The arguments would shift, and name another entry.
    if not args or not isinstance(args[0], type):
        raise TypeError("invalidate was not given the class; put @cached above @classmethod")
    return invalidate(*args, **kwargs)


def for_any_method(decorate: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Let a decorator of functions go above `@staticmethod` and `@classmethod` too."""

    def outer(function: Any) -> Any:
        if isinstance(function, staticmethod):
            return staticmethod(decorate(function.__func__))
        return _ClassMethod(decorate(function.__func__)) if isinstance(function, classmethod) else decorate(function)

    return outer


class _ClassMethod:
    def __init__(self, method: Any) -> None:
        self._method = method

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        return self._method.__get__(owner or type(instance))


class _Method(functools.partial[Any]):
    """Binds `invalidate` along with the call, so that `shop.price.invalidate(42)` matches `shop.price(42)`.

    It is a `partial` because `inspect` sees through those, and so knows a coroutine function.
    """

    def __new__(cls, wrapper: Callable[..., Any], invalidate: Callable[..., Any], *bound: object) -> Self:
        method = super().__new__(cls, wrapper, *bound)
        method.__dict__.update({name: getattr(wrapper, name) for name in ("__name__", "__qualname__", "__doc__")})
        method.__dict__["invalidate"] = functools.partial(invalidate, *bound)
        original = wrapper.__dict__["__wrapped__"]
        method.__dict__["__wrapped__"] = functools.partial(original, *bound) if bound else original
        return method

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(functools.partial(self.func, *self.args))

    def __get__(self, instance: object, owner: type | None = None) -> "_Method":
        return self if instance is None or self.args else _Method(self.func, self.__dict__["invalidate"], instance)
