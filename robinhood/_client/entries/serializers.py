"""Serialisers. Their numbers are part of the entry format."""

import pickle
from collections.abc import Callable
from functools import partial
from typing import Any

import msgspec


class Serializer(msgspec.Struct, frozen=True):
    number: int
    dumps: Callable[[Any], bytes]
    loads: Callable[[bytes], Any]


def _faithful(number: int, encode: Callable[[Any], bytes], decode: Callable[[bytes], Any]) -> Serializer:
    """A serialiser that refuses what it would change, so that a hit never differs from the miss before it."""

    def dumps(value: Any) -> bytes:
        data = encode(value)
        if decode(data) != value:
            raise TypeError("it would be read back as something else; use lists, and dicts with text keys")
        return data

    return Serializer(number, dumps, decode)


SERIALIZERS = {
    "pickle": Serializer(0, partial(pickle.dumps, protocol=5), pickle.loads),
    "msgpack": _faithful(1, msgspec.msgpack.encode, msgspec.msgpack.decode),
    "json": _faithful(2, msgspec.json.encode, msgspec.json.decode),
}
