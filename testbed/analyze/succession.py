"""Which sibling spans wait for which: LatenSeer's serial and parallel relation.

In one trace, a span waits for the siblings that had ended when it started. But a quick call can end by chance before a
parallel one starts. So spans with the same call path and the same set of children (one of LatenSeer's set nodes) are
pooled, and two children that overlap in most of those traces, which is to say that their median succession time is
negative, count as parallel in all of them.
"""

import numpy as np

from testbed.analyze.linking import Forest
from testbed.arrays import Array, path_sums, run_starts, scramble

# A span has ended, for this purpose, when all but this share of it has passed: tracers close spans a little late.
_OVERLAP = 0.02
# Voting compares every pair of siblings. Wider families are taken as each trace shows them.
_MAX_VOTING_SIBLINGS = 32
_MIN_VOTERS = 3
# Repeated calls that go through a pool of workers overlap in most traces, yet each waited for one of the others.
_REPEATED_CALL_QUORUM = 0.9


def first_waiters(forest: Forest, family: Array) -> Array:
    """For each span but the roots, the first sibling that waits for it, as all later ones do; past the last if none.

    `family` numbers the runs of siblings.
    """
    children = len(family)
    start = forest.offset_ns[:children].astype(float)
    end = start + forest.duration_ns[:children] * (1 - _OVERLAP)
    # Complex numbers sort by their real part first, which makes this a search within each family.
    waiter: Array = np.maximum(np.searchsorted(family + 1j * start, family + 1j * end), np.arange(children) + 1)

    firsts = run_starts(family)
    sizes = np.diff(firsts, append=children)
    hashes = scramble(forest.label)
    call_path = path_sums(forest.parent, hashes[forest.parent]) + hashes
    set_node = scramble(call_path)[forest.parent[firsts]] + np.add.reduceat(hashes[:children], firsts)
    _, set_node, traces = np.unique(set_node, return_inverse=True, return_counts=True)
    voting = (traces[set_node] >= _MIN_VOTERS) & (sizes > 1) & (sizes <= _MAX_VOTING_SIBLINGS)
    for size in np.unique(sizes[voting]):
        families = np.flatnonzero(voting & (sizes == size))
        families = families[np.argsort(set_node[families])]
        first = firsts[families, None]
        # A column holds the same child in every row of a set node, in whatever order each trace started them.
        rank = np.argsort(forest.label[first + np.arange(size)], axis=1, kind="stable")
        spans = first + rank
        parallel = _vote(start[spans], end[spans], forest.label[spans], set_node[families])
        last_parallel = (parallel * rank.astype(np.int8)[:, None, :]).max(axis=2)
        waiter[spans] = np.maximum(waiter[spans], first + last_parallel + 1)
    return waiter


def _vote(start: Array, end: Array, label: Array, set_node: Array) -> Array:
    """For each row and each pair of its columns, whether the rows of its set node say that the two are parallel."""
    starts_before_end = start[:, :, None] < end[:, None, :]
    overlaps = starts_before_end & starts_before_end.transpose(0, 2, 1)
    firsts = run_starts(set_node)
    voters = np.diff(firsts, append=len(set_node))
    votes = np.add.reduceat(overlaps, firsts, axis=0, dtype=np.int32)
    repeated = label[firsts, :, None] == label[firsts, None, :]
    quorum = np.where(repeated, _REPEATED_CALL_QUORUM, 0.5) * voters[:, None, None]
    return np.repeat(votes > quorum, voters, axis=0)
