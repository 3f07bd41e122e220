"""Array operations on trees that are given as each node's parent, and on runs of equal values.

A root is its own parent. Paths are followed by pointer doubling, so a tree that is a million deep takes twenty steps.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def tops(parent: Array) -> Array:
    """Each node's root. A node in or below a cycle gets some node of the cycle."""
    for _ in range(len(parent).bit_length()):
        above = parent[parent]
        if np.array_equal(above, parent):
            break
        parent = above
    return parent


def closest(parent: Array, marked: Array) -> Array:
    """For each node, the first marked one on the way up from it, itself included; or else its root."""
    return tops(np.where(marked, np.arange(len(parent)), parent))


def path_sums(parent: Array, values: Array) -> Array:
    """For each node, the sum of the values on its path from the root, the root's own left out."""
    sums: Array = values * (parent != np.arange(len(parent)))
    while not np.array_equal(above := parent[parent], parent):
        sums, parent = sums + sums[parent], above
    return sums


def scramble(values: Array) -> Array:
    """A 64-bit hash of each integer (the SplitMix64 finaliser)."""
    mixed: Array = values.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return mixed


def run_starts(values: Array) -> Array:
    """Where each run of equal neighbours begins."""
    return np.flatnonzero(np.concatenate(([True], values[1:] != values[:-1]))[: len(values)])


def find(ordered: Array, wanted: Array) -> Array:
    """The first position of each wanted value in a sorted array, or -1."""
    if not len(ordered):
        return np.full(len(wanted), -1)
    positions = np.minimum(np.searchsorted(ordered, wanted), len(ordered) - 1)
    return np.where(ordered[positions] == wanted, positions, -1)
