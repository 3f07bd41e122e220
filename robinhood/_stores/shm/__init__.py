"""The shared-memory store: one pool for all of a host's workers, laid out as Segcache (Yang et al., NSDI 2021).

A pool is a mapped file with a hash index and a heap of append-only segments. A small second file, the anchor, says
which pool is current. Four rules make it safe to kill or freeze a worker at any instruction.

1. Readers take no lock. They copy an item and then check its key's digest, its checksum and its segment's id.
2. Writers take one file lock, which the kernel releases if they die. Every change is a series of single-word stores,
   ordered so that the pool is valid after each. Nothing is stored twice, so nothing has to be repaired.
3. A delete that cannot have the lock changes its key's *fence* instead, a random word in the anchor. An item's checksum
   includes the fence as its writer first saw it, so that also voids whatever the lock's holder has yet to write.
4. The lock is never taken from its holder. While that one is frozen, reads and deletes work and other writes fail.
"""
