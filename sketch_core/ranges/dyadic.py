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

from ..counters.table import UPDATE_BLOCK, Table, UpdateCombiner
from ..hashing import hash_to_columns
from ..integers import Int64s, UInt64s

_LEVELS_BETWEEN_ATTEMPTS = 3


class Node(NamedTuple):
    """One dyadic interval: the `number`-th of its level, counted from 0."""

    level: int
    number: int


class Levels(NamedTuple):
    """A range sketch's counters, viewed level by level."""

    tables: list[Table]  # the hashed levels, end to end from the first cell on
    constants: UInt64s  # of their hash functions, shaped (levels, depth, 3)
    exact: Table  # the exact level, just above them
    last_position: int  # of the domain's high end

    @property
    def exact_level(self) -> int:
        """The number of the exact level, which is also the count of hashed levels."""
        return len(self.tables)

    def add(self, keys: Int64s, deltas: Int64s, origin: int) -> None:
        """Add each delta to its key's node in every level, or none after a CounterMemoryError.

        `origin` is the domain's low end.
        """
        tables = [*self.tables, self.exact]
        added = [0] * len(tables)  # how many of the updates each level has
        try:
            for start in range(0, len(keys), UPDATE_BLOCK):
                block = slice(start, start + UPDATE_BLOCK)
                updates = _updates_by_level(keys[block], deltas[block], origin, len(tables))
                for level, level_keys, level_deltas in updates:
                    tables[level].update(level_keys, level_deltas, origin, level)
                    added[level] = block.stop
        except MemoryError:
            for level, count in enumerate(added):
                tables[level].undo_update(keys[:count], deltas[:count], origin, level)
            raise

    def cells(self, nodes: list[Node]) -> Int64s:
        """Return the cells of hashed nodes, shaped (nodes, depth, 2)."""
        levels = np.array([node.level for node in nodes])
        numbers = np.array([node.number for node in nodes], np.uint64)
        table = self.tables[0]
        columns = hash_to_columns(numbers, self.constants[levels], table.width).view(np.int64)
        rows = levels[:, np.newaxis] * table.depth + np.arange(table.depth)
        return table.counters.take(rows * table.width + columns)

    def exact_volumes(self, start: int, stop: int) -> tuple[int, int]:
        """Return the positive and the negative volume of the exact nodes from `start` to `stop`."""
        exact = self.exact
        return exact.counters.sum(exact.start + start, exact.start + min(stop, exact.width))

    def children(self, level: int, parents: UInt64s) -> tuple[UInt64s, Int64s]:
        """Return the numbers and the cells of these parents' children, which are in `level`.

        Each left child comes just before its right sibling. A child beyond the domain has zeros.
        """
        left_children = parents << np.uint64(1)
        numbers = (left_children[:, np.newaxis] + np.arange(2, dtype=np.uint64)).ravel()
        cells = self.tables[level].cells_of(numbers.view(np.int64))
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

    Higher up, more and more updates share a node. Summing those saves work at every level above.
    """
    combiner = UpdateCombiner(_LEVELS_BETWEEN_ATTEMPTS)
    for level in range(level_count):
        if level < level_count - 2:
            keys, deltas, _ = combiner.combine(keys, deltas, origin, level)
        yield level, keys, deltas
