"""Updates that wait to be added together.

One large batch costs far less than many small ones: it pays Python's calls once, and it finds most
of a table in the processor's cache.
"""

from typing import NamedTuple

import numpy as np

from .integers import Int64s
from .names import PackedNames, Texts, pack

MOST_UPDATES, _MOST_BATCHES = 2**15, 128


class Batch(NamedTuple):
    codes: Int64s
    deltas: Int64s
    names: PackedNames
    times: Int64s | None


class Batches:
    """Either all of them have times, or none has."""

    def __init__(self) -> None:
        self._held: list[Batch] = []
        self.updates = 0

    def __len__(self) -> int:
        return len(self._held)

    @property
    def full(self) -> bool:
        return self.updates >= MOST_UPDATES or len(self._held) >= _MOST_BATCHES

    def add(self, codes: Int64s, deltas: Int64s, texts: Texts, times: Int64s | None) -> None:
        self._held.append(Batch(codes, deltas, pack(texts), times))
        self.updates += len(codes)

    def joined(self) -> Batch:
        """There must be at least one."""
        if len(self._held) == 1:
            return self._held[0]
        codes, deltas, names, times = zip(*self._held, strict=True)
        all_times = None if times[0] is None else np.concatenate(times)
        return Batch(
            np.concatenate(codes), np.concatenate(deltas), PackedNames.joined(names), all_times
        )
