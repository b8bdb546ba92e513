"""Dyadic intervals. Node i of level l holds the positions i * 2**l to (i + 1) * 2**l - 1."""

from typing import NamedTuple

import numpy as np

from .hashing import cells_of, columns
from .integers import Int64s, UInt64s


class Node(NamedTuple):
    level: int
    number: int


class Levels(NamedTuple):
    tables: Int64s  # the hashed levels, shaped (levels, depth, width, 2)
    constants: UInt64s
    exact: Int64s  # the level above them, shaped (nodes, 2)
    last: int  # the position of the domain's high end

    def cells(self, nodes: list[Node]) -> Int64s:
        """Of hashed nodes, shaped (nodes, depth, 2)."""
        levels = np.array([node.level for node in nodes])
        numbers = np.array([node.number for node in nodes], np.uint64)
        _, depth, width, _ = self.tables.shape
        found = columns(numbers, self.constants[levels], width).view(np.int64)
        cells: Int64s = self.tables[levels[:, np.newaxis], np.arange(depth), found]
        return cells

    def children(self, level: int, parents: UInt64s) -> tuple[UInt64s, Int64s]:
        """The nodes of `level` below these, each left one before its right one, and their cells."""
        nodes = ((parents << np.uint64(1))[:, np.newaxis] + np.arange(2, dtype=np.uint64)).ravel()
        cells = cells_of(self.tables[level], self.constants[level], nodes.view(np.int64))
        cells[nodes > self.last >> level] = 0
        return nodes, cells


def cover(first: int, last: int) -> list[Node]:
    """The fewest nodes that tile positions first..last: at most two of any level."""
    nodes = []
    level, stop = 0, last + 1
    while first < stop:
        if first & 1:
            nodes.append(Node(level, first))
            first += 1
        if stop & 1:
            stop -= 1
            nodes.append(Node(level, stop))
        level, first, stop = level + 1, first >> 1, stop >> 1
    return nodes
