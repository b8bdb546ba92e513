"""Dyadic intervals. Node i of level l holds the positions i * 2**l to (i + 1) * 2**l - 1."""

from typing import NamedTuple


class Node(NamedTuple):
    level: int
    number: int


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
