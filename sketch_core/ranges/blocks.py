"""Searches for the heaviest blocks of keys, such as the /24 subnets of an IPv4 domain.

A block of level l is the 2**l keys from a multiple of 2**l on. Nodes are counted from the domain's
low end instead, so a block is one node only if that end is such a multiple too. Otherwise it lies
across two nodes of its level, and is tiled by smaller ones. A block is named here by its first
position, which is negative if the block begins below the domain.

An exact estimate of one block is slow, so the search narrows the blocks down in two steps:

1. Find the blocks that may have much volume: from the exact level's sums if the blocks are at least
   as large as its nodes, and otherwise by a descent that stops at the blocks' level.
2. Rank those roughly, all at once, from the counters of the nodes that tile them.

Each step also bounds the totals of the blocks that it leaves out.
"""

from typing import NamedTuple

import numpy as np

from ..estimation import estimators
from ..hashing import NEGATIVE, POSITIVE
from ..integers import Int64s, Integers
from .descent import heaviest_nodes
from .dyadic import Levels, cover


class Shortlist(NamedTuple):
    """The first positions of some blocks in rising order, and a bound on the other blocks.

    No other block has a total of the searched sign whose size is above `bound`. It is None if no
    block that has had an update was left out, except for an exact total that ranks too low.
    """

    firsts: Int64s
    bound: int | None


class BlockSearch:
    """A search for the blocks of one level whose totals lean furthest to one sign.

    `origin` is the domain's low end. The domain's keys must be from 0 to 2**32 - 1.
    """

    def __init__(self, levels: Levels, origin: int, block_level: int, sign_index: int) -> None:
        self._levels = levels
        self._origin = origin
        self._block_level = block_level
        self._size = 1 << block_level
        self._sign_index = sign_index
        self._other_sign_index = NEGATIVE if sign_index == POSITIVE else POSITIVE
        exact_cells = [np.zeros((1, 2), np.int64), *levels.exact.row_blocks(0)]
        self._volumes_before = np.concatenate(exact_cells).cumsum(axis=0)  # by exact node

    def shortlist(self, count: int, beam_width: int, *, has_negative_total: bool) -> Shortlist:
        """Return up to `count` promising blocks. Step 1 keeps about `beam_width` of them."""
        exact_level = self._levels.exact_level
        if self._block_level < exact_level:
            candidates = self._descend(beam_width, has_negative_total=has_negative_total)
        elif self._origin % (1 << exact_level):
            candidates = self._scan_exact_level(beam_width)
        else:  # every block is made of whole exact nodes, so the scan ranks their true totals
            return Shortlist(self._scan_exact_level(count).firsts, None)
        best = self._rank_roughly(candidates.firsts, count)
        bounds = [bound for bound in (candidates.bound, best.bound) if bound is not None]
        return Shortlist(best.firsts, max(bounds, default=None))

    def _scan_exact_level(self, count: int) -> Shortlist:
        """Keep the blocks whose totals can be greatest, as far as the exact level shows."""
        lowest_first = -(self._origin % self._size)
        firsts = np.arange(lowest_first, self._levels.last_position + 1, self._size)
        least, most = self._exact_volume_bounds(firsts)
        bounds = most[:, self._sign_index] - least[:, self._other_sign_index]
        is_used = most.any(axis=1)
        return _keep_best(firsts[is_used], bounds[is_used], bounds[is_used], count)

    def _descend(self, beam_width: int, *, has_negative_total: bool) -> Shortlist:
        """Return the blocks that overlap the heaviest nodes of the blocks' level.

        Both signs are searched, because a block with no volume of the wanted sign still has a rank.
        """
        found = []
        bounds = {}
        for sign_index in (POSITIVE, NEGATIVE):
            by_net = sign_index == POSITIVE and not has_negative_total
            nodes, bounds[sign_index] = heaviest_nodes(
                self._levels, self._block_level, sign_index, beam_width, by_net=by_net
            )
            found.append(nodes.view(np.int64) << self._block_level)
        node_firsts = np.concatenate(found)
        node_ends = np.concatenate([node_firsts, node_firsts + self._size - 1])
        firsts = np.unique(node_ends - (node_ends + self._origin) % self._size)
        if not any(bounds.values()):
            return Shortlist(firsts, None)
        nodes_per_block = 2 if self._origin % self._size else 1
        return Shortlist(firsts, nodes_per_block * (bounds[self._sign_index] or 0))

    def _rank_roughly(self, firsts: Int64s, count: int) -> Shortlist:
        """Keep the blocks with the best sum of their exact part and their hashed nodes' medians."""
        least, most = self._exact_volume_bounds(firsts)
        # Python's integers, because the hashed nodes' noise could add up to more than 64 bits.
        tiled_volumes = least.astype(object)
        totals = tiled_volumes[:, POSITIVE] - tiled_volumes[:, NEGATIVE]
        offset = -self._origin % self._size
        for node in cover(offset, offset + self._size - 1):
            if node.level < self._levels.exact_level:
                numbers = node.number + ((firsts - offset) >> node.level)
                cells = self._hashed_cells(node.level, numbers)
                medians, _, _ = estimators.proved_interval(
                    estimators.cell_bounds(cells), "median", 0
                )
                totals += medians
                tiled_volumes += cells.min(axis=1)
        most = np.minimum(most, tiled_volumes).astype(np.int64)
        scores = totals if self._sign_index == POSITIVE else -totals
        bounds = most[:, self._sign_index] - least[:, self._other_sign_index]
        scores = np.minimum(scores, bounds)
        is_used = most.any(axis=1)
        return _keep_best(firsts[is_used], scores[is_used], bounds[is_used], count)

    def _exact_volume_bounds(self, firsts: Int64s) -> tuple[Int64s, Int64s]:
        """Return the (P, N) of the exact nodes inside each block, and of those that overlap it."""
        exact_level = self._levels.exact_level
        stops = firsts + self._size
        inside = self._exact_volumes(-(-firsts >> exact_level), stops >> exact_level)
        overlapping = self._exact_volumes(firsts >> exact_level, -(-stops >> exact_level))
        return inside, overlapping

    def _exact_volumes(self, starts: Int64s, stops: Int64s) -> Int64s:
        """Return the (P, N) of each run of exact nodes. A run may be empty, or leave the domain."""
        node_count = self._levels.exact.width
        starts = starts.clip(0, node_count)
        stops = stops.clip(starts, node_count)
        volumes: Int64s = self._volumes_before[stops] - self._volumes_before[starts]
        return volumes

    def _hashed_cells(self, level: int, numbers: Int64s) -> Int64s:
        """Return the cells of a level's nodes. A node outside the domain has zeros."""
        cells = self._levels.tables[level].cells_of(numbers)
        cells[(numbers < 0) | (numbers > self._levels.last_position >> level)] = 0
        return cells


def _keep_best(firsts: Int64s, scores: Integers, bounds: Int64s, count: int) -> Shortlist:
    """Keep the `count` blocks with the highest scores. A tie goes to the earlier block."""
    if len(firsts) <= count:
        return Shortlist(firsts, None)
    best_first = np.argsort(-scores, kind="stable")
    bound = int(bounds[best_first[count:]].max(initial=0))
    return Shortlist(np.sort(firsts[best_first[:count]]), bound)
