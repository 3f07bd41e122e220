"""The client. `Cache` and `AsyncCache` are thin: all their rules are in the packages here, which they share.

A query first takes its plain hits in `BackendState.take_hits`. Anything else becomes a `Lookup`, and what is still
missing goes to `single_flight`. Those, and the writes, are coroutines that do no I/O of their own: they await a
`Partition` and a `Runtime`, which block for one client and suspend for the other.
"""
