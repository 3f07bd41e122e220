"""A shortcut through a memcached reply in which every key is a plain hit.

A plain entry begins with its backend's generation: eight random bytes that never leave the cache, so no value holds
them. Once they are known, the reply need not be read item by item. If it ends with the generation's own item, it is
complete and the generation is current. If it then splits at that beginning into a piece for each key, all were hits.
Any other reply is left to the ordinary reader.
"""

import struct
from collections.abc import Iterable, Sequence
from typing import Any

from robinhood._client.entries.codec import HEADER_BYTES, TOKEN_BYTES, Codec
from robinhood._clock import now
from robinhood._interruptions import raise_if_interruption

_pack_time = struct.Struct(">d").pack

# A piece is the rest of an entry's header, which starts with "fresh until"; its payload; and the next item's line.
_PAYLOAD_AT = HEADER_BYTES - 2 - TOKEN_BYTES
_BEFORE_KEY_BYTES = len(b"\r\nVALUE ")


class Skimmer:
    def __init__(self, codec: Codec, generation_key: bytes, generation: bytes) -> None:
        self.generation, self._loads = generation, codec.loads
        self._beginning = b"\r\n" + codec.plain_beginning(generation)
        self._ending = b"\r\nVALUE %b 0 %d\r\n%b\r\nEND\r\n" % (generation_key, len(generation), generation)

    def take(self, keys: Iterable[Any], wanted: Sequence[bytes], hits: dict[Any, Any], reply: bytes) -> bool:
        """Put all the values into `hits`, or none. `wanted` is the keys' names and then the generation's key."""
        if not reply.endswith(self._ending) or len(pieces := reply.split(self._beginning)) != len(wanted):
            return False
        loads, current, at = self._loads, _pack_time(now()), 0
        try:
            for key in keys:
                at += 1
                if (piece := pieces[at]) < current:
                    break
                # Looking for the next name finds where the payload ends, and checks that the items are in order.
                hits[key] = loads(piece[_PAYLOAD_AT : piece.rindex(wanted[at]) - _BEFORE_KEY_BYTES])
            else:
                return True
        except Exception as error:
            raise_if_interruption(error)
        hits.clear()
        return False
