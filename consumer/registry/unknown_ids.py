"""Remembers the ids that the registry does not have, so that garbage does not flood it.

Only the registry can call an id unknown, so when new ids come too fast their records wait. An id
may be registered later, so an answer is checked again once it is a second old. Those checks have
a ration of their own: they must not keep a batch that is read again from reaching its new ids.
"""

from collections import OrderedDict
from collections.abc import Callable

from ..errors import NotYetError

MAX_IDS = 65_536
NEW_IDS, RECHECKS = 100, 10  # between two rests
REST = 1.0  # seconds


class _Ration:
    def __init__(self, size: int) -> None:
        self._size, self._used = size, 0
        self.rests_until = float("-inf")

    def use(self, now: float) -> None:
        self._used = (self._used + 1) % self._size
        if not self._used:
            self.rests_until = now + REST


class UnknownIds:
    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._answered: OrderedDict[int, float] = OrderedDict()
        self._new, self._rechecks = _Ration(NEW_IDS), _Ration(RECHECKS)

    def should_ask(self, schema_id: int) -> bool:
        """False if it is known to be unknown."""
        now = self._clock()
        if (answered := self._answered.get(schema_id)) is not None:
            self._answered.move_to_end(schema_id)
            return now >= max(answered + REST, self._rechecks.rests_until)
        if now < self._new.rests_until:
            raise NotYetError(
                f"records name many schemas that Schema Registry does not have, so it is asked "
                f"about {NEW_IDS} a second; check --schema-registry, --format and the producers"
            )
        return True

    def add(self, schema_id: int) -> None:
        now = self._clock()
        (self._rechecks if schema_id in self._answered else self._new).use(now)
        self._answered[schema_id] = now
        if len(self._answered) > MAX_IDS:
            self._answered.popitem(last=False)

    def discard(self, schema_id: int) -> None:
        self._answered.pop(schema_id, None)
