"""Dyadic levels, which let a range's total be read from a few nodes in place of all its keys.

A key's position is its distance from the low end of the domain. Node i of level l holds the
positions from i * 2**l to (i + 1) * 2**l - 1, so it has two children in level l - 1. An update adds
to one node of each level, and any range is covered by at most two nodes of each level.

The low levels have too many nodes to store, so each is hashed into a Count-Min table of its own.
The first level that is small enough is the exact level, an array with a cell for each node. A node
above it is the sum of a slice of that array, so the upper levels are exact without being stored.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .. import kernel
from ..hashing import cells_of, hash_to_columns
from ..integers import Int64s, UInt64s

COMBINE_BLOCK = 2**17  # updates that go up the levels together, which bounds the memory needed

# An attempt to combine updates takes about as long as adding them to one level.
_MIN_UPDATES_TO_COMBINE = 2**10
_MAX_CACHE_LENGTH = 2**15
_WORTHWHILE_RATIO = 0.8  # an attempt paid off if it left less than this share of the updates
_LEVELS_BETWEEN_ATTEMPTS = 3


class Node(NamedTuple):
    """One dyadic interval: the `number`-th of its level, counted from 0."""

    level: int
    number: int


class Levels(NamedTuple):
    """A range sketch's counters, viewed level by level."""

    tables: Int64s  # the hashed levels, shaped (levels, depth, width, 2)
    constants: UInt64s  # of their hash functions, shaped (levels, depth, 3)
    exact: Int64s  # the exact level, just above them, shaped (nodes, 2)
    last_position: int  # of the domain's high end

    @property
    def exact_level(self) -> int:
        """The number of the exact level, which is also the count of hashed levels."""
        return len(self.tables)

    def add(self, keys: Int64s, deltas: Int64s, origin: int) -> None:
        """Add each delta to its key's node in every level. `origin` is the domain's low end."""
        exact_level = self.exact_level
        for start in range(0, len(keys), COMBINE_BLOCK):
            block = slice(start, start + COMBINE_BLOCK)
            updates = _updates_by_level(keys[block], deltas[block], origin, exact_level + 1)
            for level, level_keys, level_deltas in updates:
                if level < exact_level:
                    table = self.tables[level]
                    constants = self.constants[level]
                    kernel.update(table, constants, level_keys, level_deltas, origin, level)
                else:
                    kernel.update_exact(self.exact, level_keys, level_deltas, origin, level)

    def cells(self, nodes: list[Node]) -> Int64s:
        """Return the cells of hashed nodes, shaped (nodes, depth, 2)."""
        levels = np.array([node.level for node in nodes])
        numbers = np.array([node.number for node in nodes], np.uint64)
        _, depth, width, _ = self.tables.shape
        columns = hash_to_columns(numbers, self.constants[levels], width).view(np.int64)
        cells: Int64s = self.tables[levels[:, np.newaxis], np.arange(depth), columns]
        return cells

    def children(self, level: int, parents: UInt64s) -> tuple[UInt64s, Int64s]:
        """Return the numbers and the cells of these parents' children, which are in `level`.

        Each left child comes just before its right sibling. A child beyond the domain has zeros.
        """
        left_children = parents << np.uint64(1)
        numbers = (left_children[:, np.newaxis] + np.arange(2, dtype=np.uint64)).ravel()
        cells = cells_of(self.tables[level], self.constants[level], numbers.view(np.int64))
        cells[numbers > (self.last_position >> level)] = 0
        return numbers, cells


def cover(first: int, last: int) -> list[Node]:
    """Return the fewest nodes that tile the positions first..last: at most two of any level."""
    nodes = []
    level = 0
    start = first
    stop = last + 1
    while start < stop:
        # Take a node at either end if its sibling is outside. The rest pair up into their parents.
        if start & 1:
            nodes.append(Node(level, start))
            start += 1
        if stop & 1:
            stop -= 1
            nodes.append(Node(level, stop))
        level += 1
        start >>= 1
        stop >>= 1
    return nodes


def _updates_by_level(
    keys: Int64s, deltas: Int64s, origin: int, level_count: int
) -> Iterator[tuple[int, Int64s, Int64s]]:
    """Yield each level from the lowest, with the keys and deltas to add to it.

    Higher up, more and more updates share a node. Summing those leaves each node's P and N the
    same, and saves work at every level above. It is tried every few levels, and half as often after
    each attempt that did not pay off.
    """
    next_attempt = 0
    interval = _LEVELS_BETWEEN_ATTEMPTS
    for level in range(level_count):
        count = len(keys)
        if next_attempt <= level < level_count - 2 and count >= _MIN_UPDATES_TO_COMBINE:
            cache = np.empty(min(_MAX_CACHE_LENGTH, 1 << count.bit_length()), np.int64)
            out_keys, out_deltas = np.empty((2, count + 1), np.int64)
            remaining = kernel.combine(keys, deltas, origin, level, cache, out_keys, out_deltas)
            if remaining < _WORTHWHILE_RATIO * count:
                interval = _LEVELS_BETWEEN_ATTEMPTS
            else:
                interval *= 2
            next_attempt = level + interval
            keys = out_keys[:remaining]
            deltas = out_deltas[:remaining]
        yield level, keys, deltas
