"""`cached`: the wrapper, with its `invalidate`, as a function or as a method."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, Protocol, Self, TypeVar, overload

from robinhood._client.functions import CallForms
from robinhood._client.state import ONE, BackendState, Query, Tags, Ttl, parse_ttl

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
        return Query(self._backend, ONE, names, lambda _: self._function(*args, **kwargs), self._ttl_s, tag_keys)


def dress(function: Callable[..., Any], wrapper: Callable[..., Any], invalidate: Callable[..., Any]) -> Any:
    """Make `wrapper` look like `function`. It stays a real function, which frameworks expect, unless it is a method."""
    functools.update_wrapper(wrapper, function)
    wrapper.invalidate = invalidate  # type: ignore[attr-defined]
    owner = getattr(function, "__qualname__", "").rpartition(".")[0]
    in_class = inspect.isfunction(function) and owner and not owner.endswith(">")
    return _Method(wrapper, invalidate) if in_class else wrapper


class _Method(functools.partial[Any]):
    """Binds `invalidate` along with the call, so that `shop.price.invalidate(42)` matches `shop.price(42)`.

    It is a `partial` because `inspect` sees through those, and so knows a coroutine function.
    """

    def __new__(cls, wrapper: Callable[..., Any], invalidate: Callable[..., Any], *bound: object) -> Self:
        method = super().__new__(cls, wrapper, *bound)
        method.__dict__.update({name: getattr(wrapper, name) for name in ("__name__", "__qualname__", "__doc__")})
        method.__dict__["invalidate"] = functools.partial(invalidate, *bound)
        return method

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(functools.partial(self.func, *self.args))

    def __get__(self, instance: object, owner: type | None = None) -> "_Method":
        return self if instance is None or self.args else _Method(self.func, self.__dict__["invalidate"], instance)
