"""Searches down from the exact level to single keys: for heavy hitters, and for quantiles."""

from typing import NamedTuple

import numpy as np

from ..hashing import NEGATIVE, POSITIVE
from ..integers import Int64s, Integers, UInt64s
from .dyadic import Levels


class _Beam(NamedTuple):
    """The best nodes of a level so far, the best first."""

    nodes: UInt64s = np.empty(0, np.uint64)
    bounds: Int64s = np.empty(0, np.int64)  # on each node's volume
    scores: Int64s = np.empty(0, np.int64)
    max_discarded: int = 0  # the greatest bound of a node that was left out, in any level


def heaviest_nodes(
    levels: Levels, last_level: int, sign_index: int, count: int, *, by_net: bool
) -> tuple[UInt64s, int | None]:
    """Find up to `count` nodes of `last_level` that may have the most volume of one sign.

    That level must not be above the exact level. The nodes of level 0 are the positions.

    This is a beam search: each level keeps its `count` best nodes, and only their children are
    looked at. A node's volume is at most its smallest counter, and at most its parent's volume.
    Nodes are ranked by that bound. With `by_net` they are ranked by P - N where that is smaller,
    which sees through churn, but can be trusted only where no total is negative.

    Also return the most volume that any other node there can have, or None if none has any.
    """

    def extend(beam: _Beam, nodes: UInt64s, cells: Int64s, parent_bounds: Int64s) -> _Beam:
        """Return the best of the beam's nodes and these. A tie goes to the earlier node."""
        bounds = np.minimum(cells[..., sign_index].min(axis=1), parent_bounds)
        scores = bounds
        if by_net:
            min_net = (cells[..., POSITIVE] - cells[..., NEGATIVE]).min(axis=1)
            scores = np.minimum(min_net, bounds)
        nodes = np.append(beam.nodes, nodes)
        bounds = np.append(beam.bounds, bounds)
        scores = np.append(beam.scores, scores)
        best_first = np.argsort(-scores, kind="stable")
        best_first = best_first[bounds[best_first] > 0]
        kept = best_first[:count]
        max_discarded = int(bounds[best_first[count:]].max(initial=beam.max_discarded))
        return _Beam(nodes[kept], bounds[kept], scores[kept], max_discarded)

    beam = _Beam()
    first = 0
    for cells in levels.exact.row_blocks(0):
        nodes = np.arange(first, first + len(cells), dtype=np.uint64)
        beam = extend(beam, nodes, cells[:, np.newaxis], cells[:, sign_index])
        first += len(cells)
    for level in reversed(range(last_level, levels.exact_level)):
        nodes, cells = levels.children(level, beam.nodes)
        beam = extend(_Beam(max_discarded=beam.max_discarded), nodes, cells, beam.bounds.repeat(2))
    return beam.nodes, beam.max_discarded or None


def positions_at_ranks(levels: Levels, ranks: list[int]) -> tuple[UInt64s, UInt64s, UInt64s]:
    """Find, for each rank, the first position at which the running total reaches it.

    Return an estimate, and positions that the true one is certainly not below and not above. No
    key's total may be negative.

    The exact level shows which exact node holds the rank. Three descents start from that node, and
    each takes the left or the right child at every hashed level.
    """
    exact_nodes, totals_before, exact_totals = _exact_nodes_at_ranks(
        levels, np.array(ranks, np.int64)
    )
    node_totals: Integers = exact_totals.astype(object)
    # The rank inside the node, counted from each of its ends.
    from_left = np.array(ranks, object) - totals_before
    from_right = node_totals - from_left + 1

    nodes = exact_nodes.astype(np.uint64)
    estimate = _descend_to_estimate(levels, nodes, from_left, node_totals)
    low = _descend_to_lower_bound(levels, nodes, from_left)
    high = _descend_to_upper_bound(levels, nodes, from_right)
    # A negative total that no cell shows can make the bounds cross, or leave the domain.
    low, high = np.minimum(np.sort([low, high], axis=0), np.uint64(levels.last_position))
    return np.clip(estimate, low, high), low, high


def _exact_nodes_at_ranks(levels: Levels, ranks: Int64s) -> tuple[Int64s, Int64s, Int64s]:
    """Return the exact node that holds each rank, the total before that node, and its own total."""
    nodes, totals_before, node_totals = np.zeros((3, len(ranks)), np.int64)
    first = 0
    total_so_far = 0
    for cells in levels.exact.row_blocks(0):
        totals = cells[:, POSITIVE] - cells[:, NEGATIVE]
        running_totals = total_so_far + totals.cumsum()
        in_block = (total_so_far < ranks) & (ranks <= running_totals[-1])
        offsets = running_totals.searchsorted(ranks[in_block])
        nodes[in_block] = first + offsets
        node_totals[in_block] = totals[offsets]
        totals_before[in_block] = running_totals[offsets] - totals[offsets]
        first += len(cells)
        total_so_far = int(running_totals[-1])
    return nodes, totals_before, node_totals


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
