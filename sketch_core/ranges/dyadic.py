"""Dyadic intervals. Node i of level l holds the positions i * 2**l to (i + 1) * 2**l - 1.

Sums the updates of equal nodes on the way up the dyadic levels, wherever that pays.

Walks down the dyadic levels: to the heaviest keys, or to those at given ranks.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .. import kernel
from ..estimation.estimators import Integers
from ..hashing import cells_of, columns
from ..integers import Int64s, UInt64s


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


COMBINE_BLOCK = 2**17  # updates that go up together, which bounds the memory that it takes
_FEWEST = 2**10
_CACHE_WORDS = 2**15
# A try takes about as long as one level's additions.
_WORTHWHILE, _LEVELS_BETWEEN_TRIES = 0.8, 3


def by_level(
    key_hashes: Int64s, deltas: Int64s, origin: int, levels: int
) -> Iterator[tuple[int, Int64s, Int64s]]:
    """Each level from the lowest, with updates that give each of its nodes the same P and N."""
    next_try, pause = 0, _LEVELS_BETWEEN_TRIES
    for level in range(levels):
        if next_try <= level < levels - 2 and len(key_hashes) >= _FEWEST:
            cache = np.empty(min(_CACHE_WORDS, 1 << len(key_hashes).bit_length()), np.int64)
            fewer_codes, sums = np.empty((2, len(key_hashes) + 1), np.int64)
            count = kernel.combine(key_hashes, deltas, origin, level, cache, fewer_codes, sums)
            pause = _LEVELS_BETWEEN_TRIES if count < _WORTHWHILE * len(key_hashes) else 2 * pause
            next_try = level + pause
            key_hashes, deltas = fewer_codes[:count], sums[:count]
        yield level, key_hashes, deltas


def heaviest(levels: Levels, plane: int, count: int, *, by_net: bool) -> tuple[UInt64s, int | None]:
    """Up to `count` positions that may hold the most of plane 0 (P) or 1 (N).

    Each level keeps its `count` best nodes. The second result is the most of that plane that any
    other position can hold, or None if none holds any. `by_net` steers by P - N, which sees through
    churn, but can be trusted only where no total is negative.
    """
    nodes = np.arange(len(levels.exact), dtype=np.uint64)
    cells, caps, left_out = levels.exact[:, np.newaxis], levels.exact[:, plane], 0
    for level in range(len(levels.tables), -1, -1):
        most = np.minimum(cells[..., plane].min(axis=1), caps)
        promise = np.minimum((cells[..., 0] - cells[..., 1]).min(axis=1), most) if by_net else most
        order = np.argsort(-promise, kind="stable")
        order = order[most[order] > 0]
        left_out = max(left_out, int(most[order[count:]].max(initial=0)))
        nodes, caps = nodes[order[:count]], most[order[:count]].repeat(2)
        if level:
            nodes, cells = levels.children(level - 1, nodes)
    return nodes, left_out or None


def at_ranks(levels: Levels, ranks: list[int]) -> tuple[UInt64s, UInt64s, UInt64s]:
    """For each rank, the first position at which the running total reaches it.

    No total may be negative. The results are an estimate, and positions that the true one is
    certainly not below and not above.
    """
    masses = levels.exact[:, 0] - levels.exact[:, 1]
    running = masses.cumsum()
    holders = np.searchsorted(running, np.array(ranks, np.int64))
    mass: Integers = masses[holders].astype(object)
    rank = np.array(ranks, object) - running[holders] + mass  # inside the node, from its left end
    from_left, from_right = rank, mass - rank + 1
    estimate = low = high = holders.astype(np.uint64)
    for level in reversed(range(len(levels.tables))):
        # The children's noise is alike, so it drops out of their difference.
        left, right = _most_in_children(levels, level, estimate)
        share = np.where(right == 0, mass, np.where(left == 0, 0, (mass + left - right) // 2))
        share = np.minimum(np.maximum(share, 0), mass)
        passes = rank > share
        estimate = _child(estimate, passes)
        rank, mass = rank - passes * share, np.where(passes, mass - share, share)

        # A bound passes a child only if that child cannot hold the rank.
        left, _ = _most_in_children(levels, level, low)
        passes = from_left > left
        low, from_left = _child(low, passes), from_left - passes * left
        _, right = _most_in_children(levels, level, high)
        passes = from_right > right
        high, from_right = _child(high, ~passes), from_right - passes * right
    # A negative total that no cell shows can make the bounds cross, or leave the domain.
    low, high = np.minimum(np.sort([low, high], axis=0), np.uint64(levels.last))
    return np.clip(estimate, low, high), low, high


def _most_in_children(levels: Levels, level: int, parents: UInt64s) -> tuple[Integers, Integers]:
    _, cells = levels.children(level, parents)
    most = (cells[..., 0] - cells[..., 1]).min(axis=1).astype(object)
    return most[0::2], most[1::2]


def _child(parents: UInt64s, is_right: Integers) -> UInt64s:
    child: UInt64s = (parents << np.uint64(1)) + is_right.astype(np.uint64)
    return child
