"""Views that may answer again while a worker is behind its topics.

Its shards then change with every batch, so each question would have to add them all up afresh, for
an answer that is out of date anyway. A recent view is as right as a new one for the positions that
it states. The next is built on another thread, and only while questions come.
"""

import threading
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from .view import MergedView

MAX_STALE_SECONDS = 1.0
REBUILD_AFTER_SECONDS = 0.4


class _Kept(NamedTuple):
    view: MergedView
    since: float


class StaleViewCache:
    def __init__(self, build: Callable[[str], MergedView], clock: Callable[[], float]) -> None:
        self._build, self._clock = build, clock
        self._lock = threading.Lock()
        self._kept: dict[str, _Kept] = {}
        self._renewing: set[str] = set()

    def get(self, sketch: str) -> MergedView | None:
        with self._lock:
            kept = self._kept.get(sketch)
            if kept is None or (age := self._clock() - kept.since) >= MAX_STALE_SECONDS:
                return None
            if age >= REBUILD_AFTER_SECONDS and sketch not in self._renewing:
                threading.Thread(target=self._renew, args=[sketch, kept], daemon=True).start()
                self._renewing.add(sketch)
            return kept.view

    def replace(self, sketch: str, view: MergedView | None) -> None:
        """Something newer has been seen, and no later answer may cover less."""
        with self._lock:
            self._kept.pop(sketch, None)
            if view is not None and not view.missing:
                self._kept[sketch] = _Kept(view, self._clock())

    def _renew(self, sketch: str, old: _Kept) -> None:
        with suppress(Exception):  # the old one runs out, and the question after that reports it
            view = self._build(sketch)
            view.sketch_pair.points.interval_width()  # calibrates, most of an answer's work
            with self._lock:
                if self._kept.get(sketch) is old and not view.missing:
                    self._kept[sketch] = _Kept(view, self._clock())
        with self._lock:
            self._renewing.remove(sketch)
