"""Searches down from the exact level to single keys: for heavy hitters, and for quantiles."""

import numpy as np

from ..estimation.estimators import Integers
from ..hashing import NEGATIVE, POSITIVE
from ..integers import UInt64s
from .dyadic import Levels


def heaviest_positions(
    levels: Levels, sign_index: int, count: int, *, by_net: bool
) -> tuple[UInt64s, int | None]:
    """Find up to `count` positions that may have the most volume of one sign.

    This is a beam search: each level keeps its `count` best nodes, and only their children are
    looked at. A node's volume is at most its smallest counter, and at most its parent's volume.
    Nodes are ranked by that bound. With `by_net` they are ranked by P - N where that is smaller,
    which sees through churn, but can be trusted only where no total is negative.

    Also return the most volume that any other position can have, or None if none has any.
    """
    nodes = np.arange(len(levels.exact), dtype=np.uint64)
    cells = levels.exact[:, np.newaxis]  # as a table of one row
    parent_bounds = levels.exact[:, sign_index]
    max_discarded = 0
    for level in range(levels.exact_level, -1, -1):
        bounds = np.minimum(cells[..., sign_index].min(axis=1), parent_bounds)
        scores = bounds
        if by_net:
            min_net = (cells[..., POSITIVE] - cells[..., NEGATIVE]).min(axis=1)
            scores = np.minimum(min_net, bounds)
        best_first = np.argsort(-scores, kind="stable")
        best_first = best_first[bounds[best_first] > 0]
        kept = best_first[:count]
        discarded = best_first[count:]
        max_discarded = max(max_discarded, int(bounds[discarded].max(initial=0)))
        nodes = nodes[kept]
        parent_bounds = bounds[kept].repeat(2)
        if level > 0:
            nodes, cells = levels.children(level - 1, nodes)
    return nodes, max_discarded or None


def positions_at_ranks(levels: Levels, ranks: list[int]) -> tuple[UInt64s, UInt64s, UInt64s]:
    """Find, for each rank, the first position at which the running total reaches it.

    Return an estimate, and positions that the true one is certainly not below and not above. No
    key's total may be negative.

    The exact level shows which exact node holds the rank. Three descents start from that node, and
    each takes the left or the right child at every hashed level.
    """
    exact_totals = levels.exact[:, POSITIVE] - levels.exact[:, NEGATIVE]
    running_totals = exact_totals.cumsum()
    exact_nodes = np.searchsorted(running_totals, np.array(ranks, np.int64))
    node_totals: Integers = exact_totals[exact_nodes].astype(object)
    # The rank inside the node, counted from each of its ends.
    from_left = np.array(ranks, object) - running_totals[exact_nodes] + node_totals
    from_right = node_totals - from_left + 1

    nodes = exact_nodes.astype(np.uint64)
    estimate = _descend_to_estimate(levels, nodes, from_left, node_totals)
    low = _descend_to_lower_bound(levels, nodes, from_left)
    high = _descend_to_upper_bound(levels, nodes, from_right)
    # A negative total that no cell shows can make the bounds cross, or leave the domain.
    low, high = np.minimum(np.sort([low, high], axis=0), np.uint64(levels.last_position))
    return np.clip(estimate, low, high), low, high


def _descend_to_estimate(
    levels: Levels, nodes: UInt64s, ranks: Integers, totals: Integers
) -> UInt64s:
    """Divide each node's total between its children, and follow the child that holds the rank."""
    for level in reversed(range(levels.exact_level)):
        left_bound, right_bound = _child_bounds(levels, level, nodes)
        # The children's noise is alike, so it drops out of their difference.
        left_total = (totals + left_bound - right_bound) // 2
        # A child whose bound is 0 is certainly empty.
        left_total = np.where(left_bound == 0, 0, left_total)
        left_total = np.where(right_bound == 0, totals, left_total)
        left_total = np.minimum(np.maximum(left_total, 0), totals)
        go_right = ranks > left_total
        nodes = _child(nodes, go_right)
        ranks = np.where(go_right, ranks - left_total, ranks)
        totals = np.where(go_right, totals - left_total, left_total)
    return nodes


def _descend_to_lower_bound(levels: Levels, nodes: UInt64s, from_left: Integers) -> UInt64s:
    """Keep to the left, unless the left child certainly cannot hold the rank."""
    for level in reversed(range(levels.exact_level)):
        left_bound, _ = _child_bounds(levels, level, nodes)
        go_right = from_left > left_bound
        nodes = _child(nodes, go_right)
        from_left = np.where(go_right, from_left - left_bound, from_left)
    return nodes


def _descend_to_upper_bound(levels: Levels, nodes: UInt64s, from_right: Integers) -> UInt64s:
    """Keep to the right, unless the right child certainly cannot hold the rank."""
    for level in reversed(range(levels.exact_level)):
        _, right_bound = _child_bounds(levels, level, nodes)
        go_left = from_right > right_bound
        nodes = _child(nodes, ~go_left)
        from_right = np.where(go_left, from_right - right_bound, from_right)
    return nodes


def _child_bounds(levels: Levels, level: int, parents: UInt64s) -> tuple[Integers, Integers]:
    """Return upper bounds on the totals of the left children, and of the right ones."""
    _, cells = levels.children(level, parents)
    min_net = (cells[..., POSITIVE] - cells[..., NEGATIVE]).min(axis=1).astype(object)
    return min_net[0::2], min_net[1::2]


def _child(parents: UInt64s, is_right: Integers) -> UInt64s:
    child: UInt64s = (parents << np.uint64(1)) + is_right.astype(np.uint64)
    return child
