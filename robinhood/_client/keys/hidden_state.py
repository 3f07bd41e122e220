"""The state that an instance has beyond that of the classes we know: attributes, slots, and whatever C code keeps."""

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from types import GetSetDescriptorType, MemberDescriptorType, MethodDescriptorType, WrapperDescriptorType
from typing import Any

_NO_STATE = frozenset({"__dict__", "__weakref__", "__orig_class__", "_attrs_cached_hash"})
_OF_COMPILED_CLASSES = (GetSetDescriptorType, MethodDescriptorType, WrapperDescriptorType)


def state_reader(kind: type, others: Sequence[type], counted: Collection[str] | None) -> Callable[[Any], Any] | None:
    """A function that gives that state, which for most values is empty. None if it cannot be read.

    `others` are the unknown ones among the bases of `kind`. The attributes in `counted` are left out, and with None
    the whole of `__dict__` is.
    """
    if any(map(_is_compiled, others)):
        pickles_itself = any("__reduce__" in vars(base) or "__reduce_ex__" in vars(base) for base in others)
        return _pickled_state if pickles_itself else None
    # What a `cached_property` has stored follows from the rest, and comes and goes.
    derived = {name for base in others for name, member in vars(base).items() if _is_cached_property(member)}
    skipped = _NO_STATE.union(derived, counted or ())
    slots = [
        (f"{base.__name__}.{name}", member)
        for base in others
        for name, member in vars(base).items()
        if type(member) is MemberDescriptorType
        and name not in skipped
        # attrs keeps cached properties in slots, and fills them from `__getattr__`.
        and not {"__attrs_attrs__", "__getattr__"} <= vars(base).keys()
    ]
    reads_dict = counted is not None and bool(others)

    def read(value: Any) -> dict[str, Any]:
        attributes = getattr(value, "__dict__", None) if reads_dict else None
        state = {name: item for name, item in attributes.items() if name not in skipped} if attributes else {}
        for name, slot in slots:
            with suppress(AttributeError):
                state[name] = slot.__get__(value)
        return state

    return read


def _is_cached_property(member: object) -> bool:
    """That of the standard library, of Django, of Werkzeug, and so on."""
    return type(member).__name__ == "cached_property"


def _is_compiled(kind: type) -> bool:
    return any(
        type(member) in _OF_COMPILED_CLASSES and member.__objclass__ is kind and name not in _NO_STATE
        for name, member in vars(kind).items()
    )


def _pickled_state(value: Any) -> tuple[object, ...]:
    """What `pickle` would keep of it, and the attributes that compiled classes often forget to pickle."""
    reduced: Any = (*value.__reduce_ex__(2), None)
    _, arguments, state = reduced[:3]
    return [each for each in arguments if each is not type(value)], state, getattr(value, "__dict__", None) or None
