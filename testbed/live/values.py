"""Values that can be checked against their keys.

A value is a seal and the backend's record, repeated up to the size that was asked for. The seal is a hash of the
backend's name, the key, the size and the record, so another key's value, a cut one and a damaged one all fail.
"""

from hashlib import blake2b

RECORD_BYTES = 24
_SEAL_BYTES = 8


def make_value(backend: str, key: str, size_bytes: int, record: bytes) -> bytes:
    kept = record[: max(size_bytes - _SEAL_BYTES, 0)]
    seal = blake2b(f"{backend}\n{key}\n{size_bytes}\n".encode() + kept, digest_size=_SEAL_BYTES).digest()
    unit = seal + kept
    repeats, rest = divmod(size_bytes, len(unit))
    return unit * repeats + unit[:rest]


def is_value_of(backend: str, key: str, value: object) -> bool:
    if not isinstance(value, bytes):
        return False
    return value == make_value(backend, key, len(value), value[_SEAL_BYTES : _SEAL_BYTES + RECORD_BYTES])
