"""The hot loops in numpy: the statement of what native/ computes, and its stand-in.

Arrays are one-dimensional, contiguous int64 unless said otherwise. A cell is a
(P, N) pair. Callers have already ruled out overflow.
"""

from collections.abc import Iterator

import numpy as np

from ..hashing import columns, hash_text, mix
from ..integers import INT64_MAX, Int64s, UInt64s

_BLOCK = 1 << 15  # keeps temporaries small, whatever the size of the batch
_WATCH_BLOCK = 1 << 12  # what lies beyond a stop has been worked out in vain


def hash_texts(keys: list[object], out: Int64s) -> list[int]:
    """Write the code of each plain key. Return the indexes left for the caller to judge."""
    left = []
    for index, key in enumerate(keys):
        if type(key) is bytes:
            out[index] = hash_text(key)
        elif type(key) is str and key.isascii():
            out[index] = hash_text(key.encode())
        else:
            left.append(index)
    return left


def pack_texts(keys: list[object], longest: int, ends: Int64s, lengths: Int64s) -> bytes | None:
    """The keys joined, with their ends and lengths written. None leaves them to the caller.

    The compiled kernel also takes integers, and cuts long keys as names.py does.
    """
    raw_keys = (key.encode() if type(key) is str and key.isascii() else key for key in keys)
    plain = [text for text in raw_keys if type(text) is bytes and len(text) <= longest]
    if len(plain) < len(keys):
        return None
    lengths[:] = list(map(len, plain))
    ends[:] = lengths.cumsum()
    return b"".join(plain)


def cut_texts(data: bytes, ends: Int64s, lengths: Int64s) -> list[bytes]:
    cuts = zip((ends - lengths).tolist(), ends.tolist(), strict=True)
    return [data[start:end] for start, end in cuts]


def parse_numbers(values: list[object], scale: int, out: Int64s) -> list[int]:
    """Write each plain number times 10**scale. Return the indexes left for the caller."""
    left = []
    factor = 10**scale
    for index, value in enumerate(values):
        plain = type(value) is bytes and len(value) < 20 and value.removeprefix(b"-").isdigit()
        number = int(value) if plain and isinstance(value, bytes) else value
        if type(number) is int and abs(number) * factor <= INT64_MAX:
            out[index] = number * factor
        else:
            left.append(index)
    return left


def parse_addresses(keys: list[object], out: Int64s) -> list[int]:
    """Write the number of each plain IPv4 address. Return the indexes left for the caller."""
    return list(range(len(keys)))


def sum_by_sign(deltas: Int64s) -> tuple[int, int]:
    """The exact sum of the positive deltas, and of the negative ones' sizes."""
    positive = negative = 0
    for block in _blocks(len(deltas)):
        positive += _exact_sum(np.maximum(deltas[block], 0))
        negative -= _exact_sum(np.minimum(deltas[block], 0))
    return positive, negative


def combine(
    key_hashes: Int64s,
    deltas: Int64s,
    origin: int,
    shift: int,
    cache: Int64s,
    out_codes: Int64s,
    out_deltas: Int64s,
) -> int:
    """Write updates, no more than these, that give each node the same P and N. Return how many.

    The outputs have room for one more. The compiled kernel sums only those that meet in `cache`,
    a power of two of words, so the two kernels' outputs differ and their sums do not.
    """
    nodes, count = _nodes(key_hashes, origin, shift), 0
    for chosen in np.flatnonzero(deltas > 0), np.flatnonzero(deltas < 0):
        order = chosen[np.argsort(nodes[chosen])]
        ordered = nodes[order]
        firsts = np.flatnonzero(np.diff(ordered, prepend=~ordered[:1]))
        out = slice(count, count := count + len(firsts))
        out_codes[out], out_deltas[out] = (
            key_hashes[order[firsts]],
            np.add.reduceat(deltas[order], firsts),
        )
    return count


def scatter(
    table: Int64s, constants: UInt64s, key_hashes: Int64s, deltas: Int64s, origin: int, shift: int
) -> None:
    """Add each delta to its node's cell in every row of `table`, shaped (depth, width, 2)."""
    depth, width, _ = table.shape
    row_starts = np.arange(depth) * width
    for block in _blocks(len(key_hashes)):
        found = columns(_nodes(key_hashes[block], origin, shift), constants, width)
        _add(table, found.view(np.int64) + row_starts, deltas[block, np.newaxis])


def scatter_exact(
    cells: Int64s, key_hashes: Int64s, deltas: Int64s, origin: int, shift: int
) -> None:
    """Add each delta to its node's own cell in `cells`, shaped (nodes, 2)."""
    for block in _blocks(len(key_hashes)):
        _add(cells, _nodes(key_hashes[block], origin, shift).view(np.int64), deltas[block])


def scatter_and_watch(
    table: Int64s,
    constants: UInt64s,
    key_hashes: Int64s,
    deltas: Int64s,
    pool: Int64s,
    index: Int64s,
    marks: Int64s,
    floor: int,
    joined: Int64s,
) -> tuple[int, int]:
    """Add some of the updates, from the first on, and judge each one's key just after it.

    A key outside `pool` joins if it passes one of the `marks` (see candidates.py), and the index of
    that update goes into `joined`. It stops after an update that fills `joined`, or that leaves
    either standing below `floor`. Return the number of updates added, and of keys that joined.

    The compiled kernel keeps a hash set of the pool in `index`: two words, and a power of two of
    slots, at least twice the pool's capacity. It must be zeroed whenever a key leaves the pool.
    """
    key_hashes, deltas = key_hashes[:_WATCH_BLOCK], deltas[:_WATCH_BLOCK]
    cells = _cells_after_each(table, constants, key_hashes, deltas)
    net = np.sort(cells[..., 0] - cells[..., 1], axis=0)[len(table) // 2]
    high, low = marks[2:4]
    passes = (cells.min(axis=0) > marks[:2]).any(axis=1) | (net > high) | (net < low)

    turns = np.arange(len(key_hashes))
    keys, key_of = np.unique(key_hashes, return_inverse=True)
    joins_at = np.full(len(keys), len(key_hashes))
    np.minimum.at(joins_at, key_of[passes], turns[passes])
    joins_at[np.isin(keys, pool)] = -1
    joins, was_in = joins_at[key_of] == turns, joins_at[key_of] < turns

    before, after = (np.stack([each >= high, each <= low]) for each in (net - deltas, net))
    changes = (after & (joins | was_in)).astype(np.int64) - (before & was_in)
    standings = marks[4:, np.newaxis] + changes.cumsum(axis=1)
    stops = (joins.cumsum() == len(joined)) | (standings < floor).any(axis=0)
    added = int(stops.argmax()) + 1 if stops.any() else len(key_hashes)

    scatter(table, constants, key_hashes[:added], deltas[:added], 0, 0)
    marks[4:] += changes[:, :added].sum(axis=1)
    newcomers = np.flatnonzero(joins[:added])
    joined[: len(newcomers)] = newcomers
    return added, len(newcomers)


def sample(
    hashes: UInt64s,
    totals: Int64s,
    key_hashes: Int64s,
    deltas: Int64s,
    salt: int,
    last: int,
    newcomers: Int64s,
) -> int:
    """Add to `totals` each delta whose key's sampling hash is among the rising `hashes`.

    The indexes of the other updates with a hash up to `last` go into `newcomers`. Return how many.
    """
    found = mix(key_hashes.view(np.uint64) ^ np.uint64(salt))
    (wanted,) = np.nonzero(found <= last)
    places = np.searchsorted(hashes, found[wanted])
    known = np.searchsorted(hashes, found[wanted], side="right") > places
    np.add.at(totals, places[known], deltas[wanted[known]])
    others = wanted[~known]
    newcomers[: len(others)] = others
    return len(others)


def _cells_after_each(
    table: Int64s, constants: UInt64s, key_hashes: Int64s, deltas: Int64s
) -> Int64s:
    """Each update's cells as they will stand just after it, shaped (depth, updates, 2)."""
    sizes = np.maximum(np.stack([deltas, -deltas], axis=-1), 0)
    cells = np.empty((len(table), len(key_hashes), 2), np.int64)
    found = columns(key_hashes.view(np.uint64), constants, table.shape[1]).view(np.int64)
    for row, places in enumerate(found.T):
        order = np.argsort(places, kind="stable")
        ordered, running = places[order], sizes[order].cumsum(axis=0)
        before_column = (running - sizes[order])[np.searchsorted(ordered, ordered)]
        cells[row, order] = table[row, ordered] + (running - before_column)
    return cells


def _nodes(key_hashes: Int64s, origin: int, shift: int) -> UInt64s:
    return (key_hashes - np.int64(origin)).view(np.uint64) >> np.uint64(shift)


def _add(cells: Int64s, places: Int64s, deltas: Int64s) -> None:
    counters = 2 * places + (deltas < 0)
    sizes = np.broadcast_to(np.abs(deltas), counters.shape)
    np.add.at(cells.reshape(-1), counters.ravel(), sizes.ravel())


def _exact_sum(values: Int64s) -> int:
    return (int((values >> 32).sum()) << 32) + int((values & 0xFFFFFFFF).sum())


def _blocks(count: int) -> Iterator[slice]:
    return (slice(start, start + _BLOCK) for start in range(0, count, _BLOCK))
