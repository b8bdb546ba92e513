"""The hot loops in numpy. They specify what native/ computes, and replace it where it is not built.

Arrays are one-dimensional, contiguous int64 unless said otherwise. A cell is a (P, N) pair. Callers
have already ruled out overflow. numpy_cells.py says how cells are stored, and what a loop does when
it runs out of slots for their carries.

Functions that take `origin` and `shift` count each update under its node, which is
(key hash - origin) >> shift. A range sketch passes the low end of its domain and a dyadic level.
With both at 0, the node is the key hash itself.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..hashing import NEGATIVE, POSITIVE, hash_text, hash_to_columns, mix
from ..integers import INT64_MAX, Int64s, UInt64s
from .numpy_cells import CellArrays
from .numpy_cells import add_cells as add_cells
from .numpy_cells import read_cells as read_cells

_BLOCK = 1 << 15  # keeps temporary arrays small, whatever the size of the batch
_TRACK_BLOCK = 1 << 12  # smaller, because the work on the updates after a stop is wasted


class TableArrays(NamedTuple):
    """A table: rows of `width` cells, which lie end to end from the cell `start` on."""

    cells: CellArrays
    start: int
    width: int
    constants: UInt64s  # shaped (rows, 3). With none, there is one row, and a node is its column


def hash_text_keys(keys: list[object], out: Int64s) -> list[int]:
    """Write the hash of each key that has a common form. Return the indexes of the other keys."""
    skipped = []
    for index, key in enumerate(keys):
        if type(key) is bytes:
            out[index] = hash_text(key)
        elif type(key) is str and key.isascii():
            out[index] = hash_text(key.encode())
        else:
            skipped.append(index)
    return skipped


def pack_raw_keys(
    keys: list[object], max_length: int, ends: Int64s, lengths: Int64s
) -> bytes | None:
    """Concatenate the keys' bytes, and write each key's end and length.

    Return None if the caller must first convert some key. The compiled kernel does so less often:
    it also takes integers, and truncates long keys as inputs/raw_keys.py does.
    """
    encoded = (key.encode() if type(key) is str and key.isascii() else key for key in keys)
    raw_keys = [key for key in encoded if type(key) is bytes and len(key) <= max_length]
    if len(raw_keys) < len(keys):
        return None
    lengths[:] = list(map(len, raw_keys))
    ends[:] = lengths.cumsum()
    return b"".join(raw_keys)


def unpack_raw_keys(data: bytes, ends: Int64s, lengths: Int64s) -> list[bytes]:
    """Split the result of `pack_raw_keys` into one bytes object for each key."""
    starts = ends - lengths
    return [data[start:end] for start, end in zip(starts.tolist(), ends.tolist(), strict=True)]


def pick_raw_keys(
    data: bytes, ends: Int64s, lengths: Int64s, indexes: Int64s, first: int, out: list[bytes]
) -> None:
    """Set `out[i]` to the packed key numbered `indexes[i]`, wherever there is such a key.

    The packed keys are numbered from `first` on.
    """
    places = np.flatnonzero((indexes >= first) & (indexes < first + len(ends)))
    picked = indexes[places] - first
    raw_keys = unpack_raw_keys(data, ends[picked], lengths[picked])
    for place, raw_key in zip(places.tolist(), raw_keys, strict=True):
        out[place] = raw_key


def parse_numbers(values: list[object], scale: int, out: Int64s) -> list[int]:
    """Write each number that has a common form, times 10**scale. Return the others' indexes."""
    skipped = []
    factor = 10**scale
    for index, value in enumerate(values):
        if type(value) is bytes and len(value) < 20 and value.removeprefix(b"-").isdigit():
            value = int(value)
        if type(value) is int and abs(value) * factor <= INT64_MAX:
            out[index] = value * factor
        else:
            skipped.append(index)
    return skipped


def parse_addresses(keys: list[object], out: Int64s) -> list[int]:
    """Write the number of each IPv4 address that has a common form. Return the others' indexes.

    Only the compiled kernel parses any. This one leaves them all to the caller.
    """
    return list(range(len(keys)))


def sum_by_sign(deltas: Int64s) -> tuple[int, int]:
    """Return the exact sum of the positive deltas, and that of the negative ones' sizes."""
    positive = negative = 0
    for block in _blocks(len(deltas)):
        positive += _exact_sum(np.maximum(deltas[block], 0))
        negative -= _exact_sum(np.minimum(deltas[block], 0))
    return positive, negative


def combine(
    key_hashes: Int64s, deltas: Int64s, origin: int, shift: int, cache: Int64s, out: Int64s
) -> int:
    """Sum the updates that share a node and a sign. Write the sums as updates; return how many.

    `out` is shaped (3, updates). For each sum it gets a key of the node, the sum, and the index of
    one of its updates. Every node is there, even if its deltas are all 0, with the same P and N as
    in the input. The compiled kernel sums only the updates that meet in its scratch space, `cache`,
    so the two kernels can write different sums.
    """
    nodes = _nodes(key_hashes, origin, shift)
    count = 0
    for same_sign in np.flatnonzero(deltas >= 0), np.flatnonzero(deltas < 0):
        order = same_sign[np.argsort(nodes[same_sign])]
        sorted_nodes = nodes[order]
        group_starts = np.flatnonzero(np.diff(sorted_nodes, prepend=~sorted_nodes[:1]))
        indexes = order[group_starts]
        sums = np.add.reduceat(deltas[order], group_starts)
        out[:, count : count + len(sums)] = key_hashes[indexes], sums, indexes
        count += len(sums)
    return count


def update(
    table: TableArrays, key_hashes: Int64s, deltas: Int64s, origin: int, shift: int, subtract: bool
) -> int:
    """Add each delta's size to its node's P or N counter in every row, or `subtract` it.

    Return how many updates were done, from the first on: all, unless the slots run out.
    """
    for block in _blocks(len(key_hashes)):
        indexes = _cell_indexes(table, _nodes(key_hashes[block], origin, shift))
        cell_indexes, amounts = _sum_by_cell(indexes, deltas[block])
        if not add_cells(table.cells, cell_indexes, -amounts if subtract else amounts):
            return int(block.start)
    return len(key_hashes)


def update_and_track(
    table: TableArrays,
    key_hashes: Int64s,
    deltas: Int64s,
    pool: Int64s,
    pool_set: Int64s,
    thresholds: Int64s,
    min_at_threshold: int,
    admitted: Int64s,
) -> tuple[int, int]:
    """Add updates from the first on, and test each one's key as a candidate just after adding it.

    `thresholds` holds the six fields of `AdmissionThresholds` (tracked/thresholds.py), and its
    two counts are updated in place. A key outside `pool` is admitted if it passes a threshold, and
    the index of that update goes into `admitted`.

    Stop after an update that fills `admitted`, or that leaves either count below
    `min_at_threshold`. A kernel may stop sooner. Return the number of updates that were added, and
    the number of keys that were admitted.

    The compiled kernel keeps a hash set of the pool in `pool_set`: a header of two entries, and
    then a power of two of slots, at least twice the pool's capacity. It must be zeroed whenever a
    key leaves the pool.
    """
    key_hashes = key_hashes[:_TRACK_BLOCK]
    deltas = deltas[:_TRACK_BLOCK]
    volume_thresholds = thresholds[:2]
    high, low = thresholds[2:4]
    counts = thresholds[4:]  # a view of at_high and at_low

    # Find the updates after which the key passes a threshold.
    cells = _cells_after_each_update(table, key_hashes, deltas)
    net = np.sort(cells[..., POSITIVE] - cells[..., NEGATIVE], axis=0)[len(cells) // 2]
    passes = (cells.min(axis=0) > volume_thresholds).any(axis=1) | (net > high) | (net < low)

    # A key is admitted at the first such update, unless it is in the pool from the start.
    indexes = np.arange(len(key_hashes))
    distinct_keys, key_of_update = np.unique(key_hashes, return_inverse=True)
    admitted_at = np.full(len(distinct_keys), len(key_hashes))
    np.minimum.at(admitted_at, key_of_update[passes], indexes[passes])
    admitted_at[np.isin(distinct_keys, pool)] = -1
    admits = admitted_at[key_of_update] == indexes
    was_in_pool = admitted_at[key_of_update] < indexes

    # Follow the two counts through the updates, to find the first update that stops the call.
    net_before = net - deltas
    was_at_threshold = np.stack([net_before >= high, net_before <= low]) & was_in_pool
    is_at_threshold = np.stack([net >= high, net <= low]) & (admits | was_in_pool)
    count_changes = is_at_threshold.astype(np.int64) - was_at_threshold
    running_counts = counts[:, np.newaxis] + count_changes.cumsum(axis=1)
    stops = (admits.cumsum() == len(admitted)) | (running_counts < min_at_threshold).any(axis=0)
    added = int(stops.argmax()) + 1 if stops.any() else len(key_hashes)

    # Apply the updates up to that one.
    if not update(table, key_hashes[:added], deltas[:added], 0, 0, subtract=False):
        return 0, 0
    counts += count_changes[:, :added].sum(axis=1)
    admitted_indexes = np.flatnonzero(admits[:added])
    admitted[: len(admitted_indexes)] = admitted_indexes
    return added, len(admitted_indexes)


def measure(table: TableArrays, key_hashes: Int64s, out: Int64s) -> None:
    """Write each key's min P, min N, and median of P - N into `out`, which is shaped (3, keys).

    At an even depth, the median is the upper one.
    """
    for start in range(0, len(key_hashes), _TRACK_BLOCK):
        block = slice(start, start + _TRACK_BLOCK)
        indexes = _cell_indexes(table, key_hashes[block].view(np.uint64))
        cells = np.empty((*indexes.shape, 2), np.int64)
        read_cells(table.cells, indexes.ravel(), cells.reshape(-1, 2))
        nets = np.sort(cells[..., POSITIVE] - cells[..., NEGATIVE], axis=0)
        out[:2, block] = cells.min(axis=0).T
        out[2, block] = nets[len(nets) // 2]


def find_candidates(
    table: TableArrays,
    key_hashes: Int64s,
    pool: Int64s,
    pool_set: Int64s,
    thresholds: Int64s,
    room: int,
    scratch: Int64s,
    found: Int64s,
) -> int:
    """Write an index of each key that passes a threshold and is not in `pool`. Return how many.

    `pool_set` and `thresholds` are as in `update_and_track`. The two counts become those of the
    pool and the found keys together. Before any pruning, the found keys are only added to them.

    If `room` keys or more are found, the caller must prune. A key may then be found several times,
    and the counts are undefined.

    Given a byte of `scratch` for each cell, the compiled kernel compares each cell with the
    thresholds once, and not for each of its keys.
    """
    distinct_keys, indexes = np.unique(key_hashes, return_index=True)
    indexes = indexes[~np.isin(distinct_keys, pool)]
    max_positive, max_negative, high, low = thresholds[:4]
    if max_positive < 0:
        thresholds[4:] += len(indexes)
    else:
        positive, negative, net = _measured(table, key_hashes[indexes])
        passes = (positive > max_positive) | (negative > max_negative) | (net > high) | (net < low)
        indexes = indexes[passes]
        _, _, pool_nets = _measured(table, pool)
        nets = np.concatenate((pool_nets, net[passes]))
        thresholds[4:] = np.count_nonzero(nets >= high), np.count_nonzero(nets <= low)
    found[: len(indexes)] = indexes
    return len(indexes)


def update_sample(
    sampling_hashes: UInt64s,
    totals: Int64s,
    key_hashes: Int64s,
    deltas: Int64s,
    salt: int,
    threshold: int,
    new_indexes: Int64s,
) -> tuple[int, int]:
    """Add to `totals` each delta whose key is in the audit sample, and find the keys to add to it.

    `sampling_hashes` are those of the sampled keys, in rising order. If a key is not among them and
    its sampling hash is at most `threshold`, the index of its update goes into `new_indexes`.
    Stop after an update that fills that array. A kernel may stop sooner. Return the number of
    updates that were done, and the number of indexes that were written.
    """
    hashes = mix(key_hashes[:_BLOCK].view(np.uint64) ^ np.uint64(salt))
    eligible = np.flatnonzero(hashes <= threshold)
    sample_indexes = np.searchsorted(sampling_hashes, hashes[eligible])
    is_sampled = np.searchsorted(sampling_hashes, hashes[eligible], side="right") > sample_indexes
    new = eligible[~is_sampled][: len(new_indexes)]
    done = int(new[-1]) + 1 if len(new) == len(new_indexes) else len(hashes)
    is_added = is_sampled & (eligible < done)
    np.add.at(totals, sample_indexes[is_added], deltas[eligible[is_added]])
    new_indexes[: len(new)] = new
    return done, len(new)


def _measured(table: TableArrays, key_hashes: Int64s) -> Int64s:
    measures = np.empty((3, len(key_hashes)), np.int64)
    measure(table, key_hashes, measures)
    return measures


def _cells_after_each_update(table: TableArrays, key_hashes: Int64s, deltas: Int64s) -> Int64s:
    """Return each update's cells as they will be just after it, shaped (depth, updates, 2)."""
    amounts = _amounts(deltas)
    indexes = _cell_indexes(table, key_hashes.view(np.uint64))
    cells = np.empty((*indexes.shape, 2), np.int64)
    read_cells(table.cells, indexes.ravel(), cells.reshape(-1, 2))
    for row, columns in enumerate(indexes):
        # Group the updates by column, and take a running sum that restarts in each group.
        order = np.argsort(columns, kind="stable")
        sorted_columns = columns[order]
        running = amounts[order].cumsum(axis=0)
        group_starts = np.searchsorted(sorted_columns, sorted_columns)
        before_group = (running - amounts[order])[group_starts]
        cells[row, order] += running - before_group
    return cells


def _nodes(key_hashes: Int64s, origin: int, shift: int) -> UInt64s:
    return (key_hashes - np.int64(origin)).view(np.uint64) >> np.uint64(shift)


def _cell_indexes(table: TableArrays, nodes: UInt64s) -> Int64s:
    """Return the index of each node's cell in each row, shaped (depth, nodes)."""
    if not len(table.constants):
        return nodes.view(np.int64)[np.newaxis] + table.start
    columns = hash_to_columns(nodes, table.constants, table.width).view(np.int64).T
    row_starts = table.start + table.width * np.arange(len(columns))
    return np.add(columns, row_starts[:, np.newaxis], order="C")


def _amounts(deltas: Int64s) -> Int64s:
    """Return what each delta adds to P and to N, shaped (deltas, 2)."""
    amounts: Int64s = np.maximum(np.stack([deltas, -deltas], axis=-1), 0)
    return amounts


def _sum_by_cell(indexes: Int64s, deltas: Int64s) -> tuple[Int64s, Int64s]:
    """Return the distinct cells of `indexes`, and the (P, N) pair that the deltas add to each.

    `indexes` is shaped (depth, deltas), and there is at most one block of deltas.
    """
    # Sorting one array, with each update's number in the low bits, is far faster than argsort.
    pairs = np.sort((indexes * _BLOCK + np.arange(len(deltas))).ravel())
    sorted_indexes = pairs // _BLOCK
    ends = np.flatnonzero(np.append(sorted_indexes[1:] != sorted_indexes[:-1], True))
    # The running sums may wrap around, but their differences are right.
    running_sums = _amounts(deltas).take(pairs & (_BLOCK - 1), axis=0).cumsum(axis=0)
    return sorted_indexes[ends], np.diff(running_sums.take(ends, axis=0), axis=0, prepend=0)


def _exact_sum(values: Int64s) -> int:
    """Sum the values' high and low 32 bits separately, so that neither sum overflows."""
    high_sum = int((values >> 32).sum())
    low_sum = int((values & 0xFFFFFFFF).sum())
    return (high_sum << 32) + low_sum


def _blocks(count: int) -> Iterator[slice]:
    return (slice(start, start + _BLOCK) for start in range(0, count, _BLOCK))
