"""Counts a file exactly, in bounded memory, so that the demo can check a sketch's estimates."""

from bisect import bisect_right
from collections.abc import Callable, Collection, Iterable, Sequence
from itertools import pairwise

from sketch_core.worker_api import HASHED_KEY_TYPES, KeyType, parse_ipv4

from ..datafile.numbers import Number, absolute_value
from ..datafile.rows import Row

MEMORY_BYTES = 128 * 2**20
_ENTRY_BYTES = 200  # a dictionary's slot, the key's header and a Decimal
_KEY_RANGE_COUNT = 4

KeyRange = tuple[int, int]  # the first and the last key, with IPv4 addresses as integers


class ExactCount:
    """The exact totals of a file's keys.

    The totals are kept in memory if they all fit in `MEMORY_BYTES`. Otherwise none is kept, and
    each call of `totals` reads the file again through `reread_rows`.
    """

    def __init__(
        self, rows: Iterable[Row], key_type: KeyType, reread_rows: Callable[[], Iterable[Row]]
    ) -> None:
        self._reread_rows = reread_rows
        self._key_to_int: Callable[[bytes], int] = int if key_type == "int" else parse_ipv4
        self.updates = 0
        self.total: Number = 0
        self.volume: Number = 0  # the sum of the deltas' absolute values
        self.domain: KeyRange | None = None  # the least and the greatest int or ipv4 key
        totals: dict[bytes, Number] = {}
        bytes_left = MEMORY_BYTES
        for _, key, delta, _ in rows:
            self.updates += 1
            self.total += delta
            self.volume += absolute_value(delta)
            if key in totals:
                totals[key] += delta
                continue
            if key_type not in HASHED_KEY_TYPES:
                int_key = self._key_to_int(key)
                low, high = self.domain or (int_key, int_key)
                self.domain = (min(low, int_key), max(high, int_key))
            bytes_left -= _ENTRY_BYTES + len(key)
            if bytes_left >= 0:
                totals[key] = delta
            else:
                totals.clear()
        self._totals = totals if bytes_left >= 0 else None

    @property
    def distinct_keys(self) -> int | None:
        """The number of different keys, or None if they did not fit in memory."""
        return None if self._totals is None else len(self._totals)

    def split_domain(self) -> list[KeyRange]:
        """Split the domain into up to four equal ranges. Text and ip keys have none."""
        if self.domain is None:
            return []
        low, high = self.domain
        length = high + 1 - low
        boundaries = {
            low + length * index // _KEY_RANGE_COUNT for index in range(_KEY_RANGE_COUNT + 1)
        }
        return [(start, end - 1) for start, end in pairwise(sorted(boundaries))]

    def totals(
        self, keys: Collection[bytes], key_ranges: Sequence[KeyRange]
    ) -> tuple[dict[bytes, Number], list[Number]]:
        """Return the total of each key and of each range, in one pass.

        Any ranges must be in order and cover the whole domain, as those of `split_domain` do.
        """
        key_totals: dict[bytes, Number] = dict.fromkeys(keys, 0)
        range_totals: list[Number] = [0] * len(key_ranges)
        range_starts = [start for start, _ in key_ranges]
        amounts: Iterable[tuple[bytes, Number]]
        if self._totals is None:
            amounts = ((key, delta) for _, key, delta, _ in self._reread_rows())
        else:
            amounts = self._totals.items()
        for key, amount in amounts:
            if key in key_totals:
                key_totals[key] += amount
            if key_ranges:
                index = bisect_right(range_starts, self._key_to_int(key)) - 1
                range_totals[index] += amount
        return key_totals, range_totals
