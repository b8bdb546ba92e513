"""The exact count of a file, to set beside a sketch's answers."""

from bisect import bisect_right
from collections.abc import Callable, Collection, Iterable, Sequence
from itertools import pairwise

from sketch_core.worker_api import KeyType, parse_ipv4

from ..datafile.numbers import Number, size_of
from ..datafile.rows import Row

MEMORY_BYTES = 128 * 2**20
_ENTRY_BYTES = 200  # a dictionary's slot, the key's header and a Decimal
_SPANS = 4

Span = tuple[int, int]


class ExactCount:
    """Keeps every key's total while they fit in memory. After that, a question costs a pass."""

    def __init__(
        self, rows: Iterable[Row], key_type: KeyType, again: Callable[[], Iterable[Row]]
    ) -> None:
        self._again = again
        self._code: Callable[[bytes], int] = int if key_type == "int" else parse_ipv4
        self.volume: Number = 0
        self.domain: Span | None = None  # the least and the greatest key, unless they are text
        totals: dict[bytes, Number] = {}
        room = MEMORY_BYTES
        for _, key, delta in rows:
            self.volume += size_of(delta)
            if key in totals:
                totals[key] += delta
                continue
            if key_type != "text":
                code = self._code(key)
                low, high = self.domain or (code, code)
                self.domain = min(low, code), max(high, code)
            if (room := room - _ENTRY_BYTES - len(key)) >= 0:
                totals[key] = delta
            else:
                totals.clear()
        self._totals = totals if room >= 0 else None

    @property
    def distinct_keys(self) -> int | None:
        return None if self._totals is None else len(self._totals)

    def spans(self) -> list[Span]:
        """The domain in up to four equal parts."""
        if self.domain is None:
            return []
        low, high = self.domain
        edges = sorted({low + (high + 1 - low) * part // _SPANS for part in range(_SPANS + 1)})
        return [(start, end - 1) for start, end in pairwise(edges)]

    def totals(
        self, keys: Collection[bytes], spans: Sequence[Span]
    ) -> tuple[dict[bytes, Number], list[Number]]:
        by_key: dict[bytes, Number] = dict.fromkeys(keys, 0)
        by_span: list[Number] = [0] * len(spans)
        starts = [start for start, _ in spans]
        pairs = (row[1:] for row in self._again()) if self._totals is None else self._totals.items()
        for key, amount in pairs:
            if key in by_key:
                by_key[key] += amount
            if spans:
                by_span[bisect_right(starts, self._code(key)) - 1] += amount
        return by_key, by_span
