"""Writes shards to the store, on a thread of its own.

A checkpoint of one shard, as in docs/guarantees.md:
  1. Copy the counters and the offset together, under the engine's lock.
  2. Encode the copy and save it, while ingest goes on.
  3. Mark that offset as saved. Only saved offsets are ever committed to the group.
"""

import threading
import time
from collections.abc import Iterable

from ..errors import StateError
from ..instruments import Instruments
from ..logs import Throttle
from .engine import Engine, Tenure
from .store import Store

_MIN_SECONDS_BETWEEN = 0.2  # a flood of requests must not become a flood of writes


class Checkpointer:
    def __init__(self, engine: Engine, store: Store, instruments: Instruments) -> None:
        self._engine, self._store, self._instruments = engine, store, instruments
        self._writing = threading.Lock()
        self._wake = threading.Event()
        self._stopping = threading.Event()
        self._throttle = Throttle()
        self._failure: tuple[float, StateError] | None = None

    def save(self, tenures: Iterable[Tenure]) -> bool:
        """Checkpoint those that have changed. False if any could not be saved."""
        saved = True
        for tenure in tenures:
            try:
                with self._writing:
                    self._save(tenure)
            except StateError as error:
                saved, self._failure = False, (time.monotonic(), error)
                self._instruments.checkpoint_failures.labels(tenure.shard.id.sketch).inc()
                self._throttle.warn("save", "a checkpoint failed, and will be retried: %s", error)
        return saved

    def failure_since(self, moment: float) -> StateError | None:
        """The latest failure, if it came after `moment` on the monotonic clock."""
        failure = self._failure
        return failure[1] if failure and failure[0] >= moment else None

    def request(self) -> None:
        """Start the next round now. Requests that arrive together share one round."""
        self._wake.set()

    def run(self, interval: float) -> None:
        while not self._stopping.is_set():
            self._wake.wait(interval)
            self._wake.clear()
            self.save(self._engine.tenures())
            self._stopping.wait(min(interval, _MIN_SECONDS_BETWEEN))

    def stop(self) -> None:
        self._stopping.set()
        self._wake.set()

    def _save(self, tenure: Tenure) -> None:
        started = time.monotonic()
        with self._engine.lock:
            shard = tenure.shard.copy() if tenure.unsaved and tenure.sound else None
        if shard is not None and shard.offset is not None:
            shard.taken_at_ms = time.time_ns() // 1_000_000
            snapshot = shard.to_bytes()
            self._store.save(shard.id, shard.offset, snapshot)
            previous, tenure.saved_offset = tenure.saved_offset, shard.offset
            sketch = shard.id.sketch
            self._instruments.checkpoints.labels(sketch).inc()
            self._instruments.checkpoint_bytes.labels(sketch).inc(len(snapshot))
            self._instruments.checkpoint_seconds.labels(sketch).observe(time.monotonic() - started)
            if previous is not None:  # known to be intact, so it stays as the fallback
                self._store.prune(shard.id, below=previous)
        tenure.saved_at = started
