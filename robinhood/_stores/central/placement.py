"""Which memcached servers hold a key and its chunks, as in C2DN (Yang et al., NSDI 2022).

Keys fall into buckets, and each bucket ranks the servers by rendezvous hashing, so a server that joins or leaves moves
only its own share. Data goes to the first servers of the ranking. C2DN places parity by a maximum flow that all nodes
agree on. Here a value records where its parity is, so each writer picks the server that it has written the least to.
"""

from collections.abc import Collection, Sequence
from hashlib import blake2b
from zlib import crc32

BUCKETS = 4096


class Placement:
    def __init__(self, addresses: Sequence[str]) -> None:
        self._addresses = addresses
        self._rankings: dict[int, list[str]] = {}
        self._live: Collection[str] = ()
        self.written_bytes = dict.fromkeys(addresses, 0)

    def ranking(self, key: bytes) -> list[str]:
        bucket = crc32(key) % BUCKETS
        return self._rankings.get(bucket) or self._rankings.setdefault(
            bucket, sorted(self._addresses, key=lambda address: blake2b(f"{bucket} {address}".encode()).digest())
        )

    def spread(self, ranking: Sequence[str], live: Collection[str], data_chunks: int, chunk_bytes: int) -> list[str]:
        """The servers of the data chunks and then, if one is left, that of the parity."""
        if live != self._live:
            # Or a server that has been away would get all the parity until it had caught up.
            self._live, self.written_bytes = live, dict.fromkeys(self._addresses, 0)
        servers = [address for address in ranking if address in live]
        chosen = servers[:data_chunks] + sorted(servers[data_chunks:], key=self.written_bytes.__getitem__)[:1]
        for address in chosen:
            self.written_bytes[address] += chunk_bytes
        return chosen
