"""Several queries at once."""

from collections.abc import Sequence
from time import perf_counter
from typing import Any

from robinhood._client.backend.context import Context
from robinhood._client.backend.state import Query
from robinhood._client.read.lookup import Lookup
from robinhood._stores.base import Found, Partition


class Gathering:
    """The queries of one `gather`, grouped by partition. Each partition's answer is used while the others are busy."""

    __slots__ = ("_groups", "_results", "lookups", "start_s")

    def __init__(self, context: Context, on_loop: bool, queries: Sequence[Query[Any, Any]]) -> None:
        self._groups: dict[Partition, list[tuple[int, Query[Any, Any]]]] = {}
        self._results: list[dict[Any, Any]] = []
        for query in queries:
            if type(query) is not Query or query._backend.context is not context or query._backend.on_loop != on_loop:
                raise TypeError(f"gather takes what query() returns on this cache's backends, not {query!r:.80}")
        context.running()
        # By their positions, the queries that were not all plain hits.
        self.lookups: dict[int, Lookup] = {}
        self.start_s = start_s = perf_counter()
        for position, query in enumerate(queries):
            backend = query._backend
            if backend.plain_pool and (hits := backend.all_at_once(query, start_s)):
                self._results.append(hits)
                continue
            self._results.append({})
            if query._names:
                self._groups.setdefault(backend.partition, []).append((position, query))

    def ask(self) -> list[tuple[Partition, Any]]:
        """Send each partition one lookup for all its queries, and return the tickets."""
        tickets = []
        for partition, group in self._groups.items():
            tickets.append((partition, partition.ask(group[0][1]._wanted if len(group) == 1 else _merge(group))))
        return tickets

    def receive(self, partition: Partition, ticket: object) -> None:
        """For the blocking client: wait for a partition's answer, and `take` it."""
        if len(group := self._groups[partition]) > 1:
            self.take(partition, partition.answer(ticket))
            return
        position, query = group[0]
        hits, found = query._backend.receive(query, ticket, self.start_s)
        self._results[position] = hits
        if len(hits) < len(query._names):
            self.lookups[position] = Lookup(query, found, hits)

    def take(self, partition: Partition, found: Found | None) -> None:
        for position, query in self._groups[partition]:
            hits = self._results[position] = query._backend.take_hits(query, found, self.start_s)
            if len(hits) < len(query._names):
                self.lookups[position] = Lookup(query, found, hits)

    def results(self) -> list[dict[Any, Any]]:
        """Raises what the first query to have failed raised."""
        for position in sorted(self.lookups):
            self._results[position] = self.lookups[position].result()
        return self._results


def _merge(group: list[tuple[int, Query[Any, Any]]]) -> list[bytes]:
    names = {name: None for _, query in group for name in query._names}
    return [*names, *{key: None for _, query in group for key in query._wanted[len(query._names) :]}]
