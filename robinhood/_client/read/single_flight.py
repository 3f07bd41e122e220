"""Getting the values that a lookup is missing, with one load for each key among all who share the partition.

Each round sorts the missing keys by what the store holds for them. Those without a live lease are claimed and loaded
here. Only then does the round wait for the others, so overlapping batches cannot deadlock. A caller joins a load only
after seeing its lease in the store, so it never shares one that a finished `delete` has overtaken.
"""

from robinhood._client.backend.flights import Flight, is_live, local_flight
from robinhood._client.backend.state import ONE
from robinhood._client.read.load import Load
from robinhood._client.read.lookup import Lookup
from robinhood._client.read.refresh import start_refresh
from robinhood._client.reporting.requests import UnnamedWait, Wait
from robinhood._clock import now

# A lease of another process is looked at again after a tenth of the time waited so far, within these bounds.
_MIN_POLL_S, _MAX_POLL_S = 0.001, 0.05
# A key that is rewritten this often while we try to claim it is loaded without a lease.
_MAX_LOST_CLAIMS = 8


async def complete(lookup: Lookup) -> None:
    """Finish a lookup that has been read. What a loader raises ends up in `lookup.error`."""
    backend, misses = lookup.backend, list(lookup.missing)
    if backend.discovered is not None:
        backend.context.look_around()
    if lookup.due:
        start_refresh(lookup)
    if lookup.must_load:
        rounds = _SingleFlight(lookup)
        wait = (Wait if backend.discovered is None else UnnamedWait)(backend.recorder.scope, backend.name, misses)
        with wait:
            await backend.runtime.protect(rounds.run(), rounds.leave)
        if (discovered := backend.discovered) is not None:
            # A caller that has waited for another's load goes by where that put the entry.
            place = lookup.place or discovered.place(discovered.backend_of(misses[0]))
            wait.backend = place.backend
            if place.backend == backend.name:
                wait.keep_calls()
            discovered.move_misses(len(misses), place.counters)
        else:
            backend.note_wait(wait.start_s)
    elif misses:
        backend.recorder.fills.note_misses(misses)
    if backend.recorder.key_rate:
        backend.recorder.note_accesses(backend.name, misses, [lookup.sizes_bytes.get(n, 0) for n in misses], hit=False)


class _SingleFlight:
    def __init__(self, lookup: Lookup) -> None:
        self._lookup, self._backend = lookup, lookup.backend
        self._flight: Flight | None = None
        self._caller_left = False
        self._start_s = now()
        self._lost_claims = 0
        # The first lease of another process that each name was seen under.
        self._first_tokens: dict[bytes, bytes] = {}
        # Names to load without regard to anybody else.
        self._alone: set[bytes] = set(lookup.missing) if lookup.private else set()

    def leave(self) -> bool:
        """The caller has been cancelled. Returns whether others are waiting for its load."""
        self._caller_left = True
        return self._flight is not None and bool(self._flight.waiters)

    async def run(self) -> None:
        lookup = self._lookup
        while True:
            awaited, elsewhere = await self._load_own_part()
            for flight, names in awaited.items():
                if self._goes_on():
                    await self._join(flight, names)
            if elsewhere and self._goes_on():
                waited_s = now() - self._start_s
                await self._backend.runtime.sleep(min(max(waited_s / 10, _MIN_POLL_S), _MAX_POLL_S))
            if self._goes_on():
                await lookup.read_again()
            if not self._goes_on():
                return

    def _goes_on(self) -> bool:
        return bool(self._lookup.missing) and self._lookup.error is None and not self._caller_left

    async def _load_own_part(self) -> tuple[dict[Flight, list[bytes]], bool]:
        """Returns the flights of this process that have the other names, and whether other processes have any."""
        lookup = self._lookup
        awaited: dict[Flight, list[bytes]] = {}
        async with Load(lookup) as load:
            self._flight = flight = load.flight
            free, unleased, elsewhere = self._sort(flight, awaited)
            if free:
                loading = len(flight.names)
                unleased |= {name: name for name in await load.claim(free)}
                self._lost_claims += len(flight.names) == loading
            for name, slot in unleased.items():
                if (other := load.share(name, slot)) is not flight:
                    awaited.setdefault(other, []).append(name)
            if flight.names and (error := await load.run()) is not None:
                # A loader whose caller has gone may have failed for that reason, so its waiters try for themselves.
                flight.error = None if self._caller_left or lookup.private else error
                lookup.fail(flight.names, error)
        return awaited, elsewhere

    def _sort(self, own: Flight, awaited: dict[Flight, list[bytes]]) -> tuple[list[bytes], dict[bytes, bytes], bool]:
        """Returns the names to claim, those to load without a lease, and whether to wait for another process."""
        lookup = self._lookup
        free, unleased, elsewhere = [], {}, False
        for name in lookup.missing:
            lease = entry.lease if (entry := lookup.entries.get(name)) else None
            if name in self._alone or self._lost_claims >= _MAX_LOST_CLAIMS:
                own.names.append(name)
            elif lookup.found is None:
                unleased[name] = name
            elif lease is None or not is_live(lease, self._backend.context.lease_s):
                free.append(name)
            elif flight := local_flight(lease):
                (free if name in flight.disowned else awaited.setdefault(flight, [])).append(name)
            elif self._first_tokens.setdefault(name, lease.token) == lease.token:
                elsewhere = True
            else:
                # One load has ended without a value. Were that to go on, the processes would all load in turn.
                unleased[name] = name + lease.token
        return free, unleased, elsewhere

    async def _join(self, flight: Flight, names: list[bytes]) -> None:
        lookup, runtime = self._lookup, self._backend.runtime
        with flight.awaited(runtime.loop()) as can_land:
            if not can_land:
                self._alone.update(names)
                return
            await runtime.wait(flight.landed, max(flight.until_s - now(), _MIN_POLL_S))
        if flight.results is not None:
            for name in set(names).intersection(flight.names):
                self._take(name, flight)
        elif flight.error is not None and set(flight.names).issubset(lookup.query._names):
            # Otherwise the fault may lie with a key that this caller did not ask for.
            lookup.fail(names, flight.error)

    def _take(self, name: bytes, flight: Flight) -> None:
        lookup, results = self._lookup, flight.results or {}
        if name not in results:
            # `load_many` left it out, which is an answer for a batch but not for a single value.
            if lookup.query._keys is not ONE:
                del lookup.missing[name]
            return
        if (payload := results[name]) and lookup.serve_payload(name, payload):
            lookup.sizes_bytes[name] = len(payload.data)
        else:
            # There is no copy to be had, and the value itself may be a generator or a file that is read only once.
            self._alone.add(name)
