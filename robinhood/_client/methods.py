"""A cached function in a class. `shop.price.invalidate(42)` has to match `shop.price(42)`.

A real bound method cannot bind its `invalidate`, so these stand in for a function and a bound method. They claim those
classes as their own, which is how `inspect`, `mock`, `weakref` and frameworks come to treat them as such.
"""

from collections.abc import Callable
from functools import partial
from operator import attrgetter
from types import MethodType
from typing import Any


def _of_real(name: str) -> Any:
    """For the attributes that every class has, and that `__getattr__` is therefore never asked for."""
    return property(attrgetter(f"_real.{name}"), lambda self, value: setattr(self._real, name, value))


class _StandIn:
    __slots__ = ("__weakref__", "_real")
    __class__ = _of_real("__class__")
    # Calling it adds no frame to the stack.
    __call__ = property(attrgetter("_real"))

    def __init__(self, real: Any) -> None:
        self._real = real

    def __getattr__(self, name: str) -> Any:
        return getattr(self._real, name)

    def __eq__(self, other: object) -> bool:
        return bool(self._real == (other._real if isinstance(other, _StandIn) else other))

    def __hash__(self) -> int:
        return hash(self._real)

    def __repr__(self) -> str:
        return repr(self._real)


class Unbound(_StandIn):
    __doc__, __module__ = _of_real("__doc__"), _of_real("__module__")

    def __init__(self, wrapper: Callable[..., Any]) -> None:
        super().__init__(wrapper)
        self.__dict__ = wrapper.__dict__

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        return self if instance is None else Bound(self._real, instance)

    def __reduce__(self) -> Any:
        return self.__qualname__


class Bound(_StandIn):
    __doc__, __module__ = _of_real("__doc__"), _of_real("__module__")

    def __init__(self, wrapper: Any, instance: object) -> None:
        super().__init__(MethodType(wrapper, instance))
        # In `__dict__`, from which `functools.wraps` copies them.
        self.__dict__.update(
            wrapper.__dict__,
            invalidate=partial(wrapper.invalidate, instance),
            __wrapped__=MethodType(wrapper.__wrapped__, instance),
        )

    def __reduce__(self) -> Any:
        return self._real.__reduce__()


class ClassMethod(classmethod):  # type: ignore[type-arg]
    def __get__(self, instance: object, owner: type | None = None) -> Any:
        return Bound(self.__func__, owner or type(instance))
