"""`Updates`, a batch as the sketches take it."""

from dataclasses import dataclass
from typing import Self

from .. import kernel
from ..integers import Int64s
from .raw_keys import KeyReader, RawKeys, reader_of, selecting


@dataclass(slots=True)
class Updates:
    """Updates as parallel arrays, with what every sketch needs to know of them."""

    key_hashes: Int64s
    deltas: Int64s
    read_keys: KeyReader
    # The number of updates that they stand for, the positive volume, and the negative volume.
    sums: tuple[int, int, int]
    # Whether an `UpdateCombiner` has had them. Their order and number then depend on the kernel.
    is_combined: bool = False

    @property
    def count(self) -> int:
        return self.sums[0]

    @classmethod
    def of(cls, key_hashes: Int64s, deltas: Int64s, raw_keys: RawKeys) -> Self:
        sums = (len(deltas), *kernel.sum_by_sign(deltas))
        return cls(key_hashes, deltas, reader_of(raw_keys), sums)

    def select(self, selection: Int64s | slice) -> Self:
        """Return some of the updates, which must not have been combined."""
        deltas = self.deltas[selection]
        sums = (len(deltas), *kernel.sum_by_sign(deltas))
        read_keys = selecting(self.read_keys, selection)
        return type(self)(self.key_hashes[selection], deltas, read_keys, sums)
