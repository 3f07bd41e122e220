"""Loading again, in the background, keys whose old values have just been served."""

from robinhood._client.backend.flights import leading
from robinhood._client.read.load import Load
from robinhood._client.read.lookup import Lookup
from robinhood._clock import now

# At once, per backend. A key that finds no place is due again at its next read.
MAX_REFRESHES = 32


def start_refresh(served: Lookup) -> None:
    backend, names, now_s = served.backend, frozenset(served.due), now()
    # One that hangs, or whose event loop has gone, gives up its place when its lease runs out.
    for late in [others for others, until_s in backend.refreshes.copy().items() if until_s < now_s]:
        backend.refreshes.pop(late, None)
    if names in backend.refreshes or len(backend.refreshes) >= MAX_REFRESHES:
        return
    backend.refreshes[names] = now_s + backend.context.lease_s
    lookup = Lookup(served.query, served.found, {})
    lookup.entries, lookup.copies = served.entries, served.copies
    lookup.missing = {name: key for name, key in lookup.missing.items() if name in names}
    if not backend.runtime.spawn(steps := _refresh(lookup, names)):
        steps.close()
        backend.refreshes.pop(names, None)


async def _refresh(lookup: Lookup, names: frozenset[bytes]) -> None:
    backend = lookup.backend
    # This is no part of the request, or of the load, whose context it was copied from.
    backend.recorder.scope.set(None)
    backend.recorder.fills.trails.set(None)
    leading.set(())
    try:
        async with Load(lookup) as load:
            await load.claim(list(lookup.missing))
            if not load.flight.names or lookup.query._keys_have_changed():
                return
            if (error := await load.run(in_background=True)) is not None:
                backend.counters.complain("a background refresh raised", error)
    finally:
        backend.refreshes.pop(names, None)
