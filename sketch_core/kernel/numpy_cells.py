"""How compact cells are stored, and the numpy loops that read and write them.

This specifies what native/cells.h computes. A counter's value is its low bits plus its carry:

  - `low_bits` has the low 8, 16, 32 or 64 bits of each counter. It is shaped (cells, signs), where
    `signs` is 2 for P and N, 1 for P alone, or 0. A counter that it lacks is all carry.
  - The carry table has the rest of the value, for the few cells that have any. It is a hash table
    with linear probing. A slot stays in use even if its carries go back to 0.

No loop allocates a slot. A loop that runs out of slots stops early, and leaves the count of free
slots below 0 by the number that it lacks, or more. Its caller then builds larger arrays.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..integers import Int64s

# `key` is the cell's index plus 1, or 0 in an empty slot. A key whose home slot was taken has bit
# number key % 32 set in that slot's `displaced`. So most lookups need to read only the home slot.
SLOT = np.dtype([("key", np.uint32), ("displaced", np.uint32), ("carries", np.int64, 2)])

FREE_SLOTS = 0  # how many more slots may be used. At least one slot must stay empty
SLOW_STEPS = 1  # about how often the loops have had to read or to change a cell's carries


class CellArrays(NamedTuple):
    """The arrays that hold a run of cells."""

    low_bits: NDArray[np.unsignedinteger[Any]]
    slots: NDArray[np.void]  # the carry table
    counts: Int64s  # at FREE_SLOTS and SLOW_STEPS


def read_cells(arrays: CellArrays, indexes: Int64s, out: Int64s) -> None:
    """Write the cells at `indexes` into `out`, which is shaped (indexes, 2)."""
    signs = arrays.low_bits.shape[1]
    out[:, :signs] = arrays.low_bits.take(indexes, axis=0)
    out[:, signs:] = 0
    found, slot_numbers = _find_slots(arrays.slots, indexes)
    out[found] += arrays.slots["carries"][slot_numbers]


def add_cells(arrays: CellArrays, indexes: Int64s, amounts: Int64s) -> int:
    """Add each (P, N) pair of `amounts` to the cell at its index. Return how many were added.

    The indexes must be distinct. An amount may be negative, but no counter may become so. The pairs
    are added from the first on, and fewer than all only if the slots run out.
    """
    low_bits, slots, counts = arrays
    signs = low_bits.shape[1]
    carries = amounts.copy()
    carries[:, :signs] += low_bits.take(indexes, axis=0).astype(np.int64)
    new_low_bits = carries[:, :signs].astype(low_bits.dtype)
    carries[:, :signs] -= new_low_bits.astype(np.int64)

    carrying = np.flatnonzero(carries[:, 0] | carries[:, 1])
    found, slot_numbers = _find_slots(slots, indexes[carrying])
    new = np.delete(carrying, found)
    counts[SLOW_STEPS] += len(carrying)
    counts[FREE_SLOTS] -= len(new)
    if counts[FREE_SLOTS] < 0:
        return 0
    low_bits[indexes] = new_low_bits
    slots["carries"][slot_numbers] += carries[carrying[found]]
    _insert(slots, indexes[new], carries[new])
    return len(indexes)


def _home_slots(slots: NDArray[np.void], keys: Int64s) -> Int64s:
    """Return the number of the slot in which each key is looked for first."""
    hashes = keys * 0x9E3779B1 & 0xFFFFFFFF
    return hashes * len(slots) >> 32


def _displaced_bits(keys: Int64s) -> NDArray[np.uint32]:
    return (1 << keys % 32).astype(np.uint32)


def _find_slots(slots: NDArray[np.void], indexes: Int64s) -> tuple[Int64s, Int64s]:
    """Return which entries of `indexes` are cells that have a slot, and those slots' numbers."""
    if not len(slots):
        return indexes[:0], indexes[:0]
    keys = indexes + 1
    slot_numbers = _home_slots(slots, keys)
    searching = np.flatnonzero(slots["displaced"][slot_numbers] & _displaced_bits(keys))
    while len(searching):
        slot_keys = slots["key"][slot_numbers[searching]]
        searching = searching[(slot_keys != keys[searching]) & (slot_keys != 0)]
        slot_numbers[searching] = (slot_numbers[searching] + 1) % len(slots)
    found = np.flatnonzero(slots["key"][slot_numbers] == keys)
    return found, slot_numbers[found]


def _insert(slots: NDArray[np.void], indexes: Int64s, carries: Int64s) -> None:
    """Give each of these cells, none of which has a slot yet, a slot with its carries."""
    keys = indexes + 1
    homes = _home_slots(slots, keys)
    slot_numbers = homes.copy()
    searching = np.arange(len(keys))
    while len(searching):
        # Where several keys reach the same empty slot, one write wins and the others go on.
        at_empty_slot = searching[slots["key"][slot_numbers[searching]] == 0]
        slots["key"][slot_numbers[at_empty_slot]] = keys[at_empty_slot]
        searching = searching[slots["key"][slot_numbers[searching]] != keys[searching]]
        slot_numbers[searching] = (slot_numbers[searching] + 1) % len(slots)
    slots["carries"][slot_numbers] = carries
    displaced = slot_numbers != homes
    np.bitwise_or.at(slots["displaced"], homes[displaced], _displaced_bits(keys[displaced]))
