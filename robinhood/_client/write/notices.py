"""What app servers tell each other on the invalidation stream, and the keys that a partition keeps for it."""

import msgspec
from msgspec import Struct, field

from robinhood._client.keys.store_keys import is_stored_key, prefix

VERSION = 1
MAX_KEYS = 1000


class Notice(Struct, frozen=True):
    """Stored keys to delete. Deleting a token is how a tag or a whole backend is invalidated."""

    version: int = VERSION
    # Whose partition the keys are in; None for every partition.
    backend: str | None = None
    keys: tuple[bytes, ...] = ()
    # The identities of the partitions that the sender has changed itself, where a `set` must not be undone.
    done_in: tuple[bytes, ...] = ()
    # Invalidations were lost, so nothing can be trusted.
    everything: bool = False
    # For keys that were set, the new entry's fingerprint and TTL. A copy that is the same, and expires no later, may
    # stay. Releases that do not know this field skip it, and delete the key.
    values: dict[bytes, tuple[bytes, float]] = field(default_factory=dict)


EVERYTHING = Notice(everything=True)

encode = msgspec.msgpack.encode
_decode = msgspec.msgpack.Decoder(Notice).decode


def decode(data: bytes) -> Notice:
    """One that cannot be read, or is from a later release, may have been about any entry."""
    try:
        notice = _decode(data)
    except (ValueError, RecursionError, msgspec.MsgspecError):
        return EVERYTHING
    return notice if notice.version == VERSION and all(map(is_stored_key, notice.keys)) else EVERYTHING


def stream_name(app: str) -> str:
    return f"robinhood:{app}:invalidations"


class PartitionKeys:
    def __init__(self, app: str, partition: str) -> None:
        own = prefix(app, partition, "fleet")
        # A token that tells this app server's partition from the others' of the same name.
        self.identity = own + b"?"
        # The id of the last notice that the partition has had. It outlives the workers, as the entries do.
        self.checkpoint = own + b"@"
        # There if a worker had to exit with notices unsent.
        self.unsent = own + b"*"
        self.all = self.identity, self.checkpoint, self.unsent
