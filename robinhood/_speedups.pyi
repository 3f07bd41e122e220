from collections.abc import Callable, Iterable, Sequence
from mmap import mmap

def getpid() -> int: ...
def call_name(signature: tuple[bytes, bytes, int], args: tuple[object, ...], /) -> bytes | None:
    """The name of a call, given the prefixes of its name and its form, and how many arguments the function has.

    None unless it has all of them, and they are simple, and short together.
    """

def text_names(prefix: bytes, keys: Iterable[object], /) -> list[bytes] | None:
    """The names of the keys, if all are short, plain text."""

class Table:
    def __init__(
        self,
        pool: mmap,
        anchor_words: memoryview,
        fences: memoryview,
        pool_id: int,
        salt: bytes,
        segments_their_size_and_buckets: tuple[int, int, int],
        ids_opened_fills_and_expiries_at: tuple[int, ...],
        slots_counts_and_heap_at: tuple[int, int, int],
        join: Callable[[bytes, bytes], bytes | None],
        /,
    ) -> None:
        """`join` makes a value of a name and the data of its head."""

    def read(self, names: Sequence[bytes], /) -> dict[bytes, bytes]: ...
    def payload(self, name: bytes, generation_key: bytes, mark: bytes, clock: tuple[float, float], /) -> bytes | None:
        """An entry's payload, if the pool is current and the entry is fresh, of that generation and so marked."""

    def payloads(
        self, names: Sequence[bytes], generation_key: bytes, mark: bytes, clock: tuple[float, float], /
    ) -> list[bytes] | None:
        """The same for several entries: all of them, or None."""

    def write(
        self, fd: int, name: bytes, data: bytes | None, expected: object, owner: int, segment_id: int, expiry: int, /
    ) -> bool | None:
        """Lock `fd`, and make a change if the key holds what is expected: bytes, None, or for anything else anything.

        None if that would take a wait, a new segment, a slot that is not empty, or a look at a value in pieces.
        """

    def scan(
        self, number: int, offset: int, fill: int, stop: int, items: int, now_s: float, /
    ) -> tuple[list[tuple[float, int, int, int, int]], int]:
        """As `Index.scan`."""
