"""Runs one sketch's commit log on a store: the reads and writes that `CommitLog` asks for.

A checkpoint has four steps, as in docs/commit-log.md:

  1. Turn the shard into a commit, and begin a new shard.
  2. Write the commit's blob if it has one, and append its entry.
  3. Read the log to its end, which gives the verdict. Only now are the positions durable.
  4. If the commits outweigh the base, write a new base, and trim the log.

Two locks are used. The engine's lock guards the total and the shard, and is never held during I/O,
encoding or decoding. The client's own lock lets one thread at a time read or write the log.
"""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from sketch_core import SnapshotError, SnapshotVersionError
from sketch_core.worker_api import (
    ALL_TIME,
    BaseEntry,
    Blob,
    Commit,
    CommitEntry,
    CommitLog,
    Entry,
    PartitionState,
    TopicPartition,
    Total,
    Write,
    bucket_from_bytes,
    check_blob,
)

from ..errors import StateError, StoreError
from ..event_metrics import Metrics
from ..logs import LogThrottle, log
from ..timing import now_ms
from .interface import Store

RECOUNT_REMEDY = (
    "to count again from what the topic still holds, "
    "start under a new --name, or delete this deployment with `ksketch reset`"
)

_MAX_APPENDS = 3  # in one checkpoint, of a commit that keeps landing too late


class DamagedBucketError(SnapshotError):
    """A snapshot is intact, but a time bucket that it refers to is damaged or missing."""


class NoIntactSnapshotError(StateError):
    """There are snapshots to resume from, but none of them can be read."""

    def __init__(self, subject: object, location: str, errors: Sequence[SnapshotError]) -> None:
        problem = "is damaged"
        remedy = RECOUNT_REMEDY
        if any(isinstance(error, DamagedBucketError) for error in errors):
            problem = "is missing a time bucket"
            remedy = "to give up that bucket and those before it, with --reset-windows"
        super().__init__(
            f"{subject}: every snapshot in {location} {problem}; "
            f"start with --restore-from and a backup or, {remedy}"
        )

    def __reduce__(self) -> tuple[type[StateError], tuple[object, ...]]:
        return StateError, self.args


@dataclass
class _PendingCommit:
    """This worker's commit that has no verdict yet."""

    content: bytes
    appends: int = 0  # that the store has acknowledged


class LogClient:
    """One reader and writer of one sketch's log. Any thread may call it."""

    def __init__(
        self,
        store: Store,
        sketch: str,
        engine_lock: "threading.RLock | None" = None,
        metrics: Metrics | None = None,
    ) -> None:
        self.store = store
        self.log = CommitLog(sketch)
        # Each partition's state, as of the last time that the log was read to its end.
        self.durable: dict[TopicPartition, PartitionState] = {}
        self.on_load: Callable[[Total], None] = lambda _: None  # may reject or adapt a base
        self.salvage = False  # whether a base loads without a damaged time bucket and older ones
        self._sketch = sketch
        self._engine_lock = engine_lock or threading.RLock()
        self._metrics = metrics
        self._lock = threading.RLock()
        self._pending: _PendingCommit | None = None
        self._base_errors: list[SnapshotError] = []
        self._is_at_end = False
        self._throttle = LogThrottle(burst=3)

    def catch_up(self) -> Total | None:
        """Read the log to its end, and return the total. None means that the log has no base.

        A StoreError is worth retrying. Any other StateError is permanent.
        """
        with self._lock:
            try:
                self._receive()
                if not self._is_at_end:
                    self._load_entries()
            except SnapshotVersionError as error:
                raise StateError(f"sketch {self._sketch}, in {self._location}: {error}") from None
            if self.log.total is None and self.log.possible_bases:
                for entry in self.log.possible_bases:
                    if isinstance(entry.body, SnapshotError):
                        self._report_damage(entry, entry.body)
                subject = f"sketch {self._sketch}"
                raise NoIntactSnapshotError(subject, self._location, self._base_errors)
            return self.log.total

    def checkpoint(self, is_valid: Callable[[], bool] = lambda: True) -> bool:
        """Take the shard through steps 1 to 3. Return whether there was anything to commit.

        `is_valid` is called after step 1, and can have the shard discarded instead.
        """
        with self._lock:
            self.catch_up()
            if self.log.base is None:  # the log has been lost, and commits need a base
                self.write_base()
            shard = self.log.shard
            was_pending = self._finish_commit()
            try:
                with self._engine_lock:
                    if not shard.starts:
                        return was_pending
                    commit = shard.start_commit(now_ms())
                self._pending = _PendingCommit(commit.to_bytes()) if is_valid() else None
                del commit  # it can be large
            finally:
                if self._pending is None and shard.in_flight:
                    with self._engine_lock:
                        shard.reset()
            return self._finish_commit()

    def write_base(self, replacement: Total | None = None) -> None:
        """Do step 4: write a base of the total, or of a `replacement` for it, and trim the log.

        Call `catch_up` first. Another worker's base may win, so a replacement can be lost.
        """
        with self._lock:
            write = self.log.base_write(self.store.blobs(self._sketch), replacement)
            self._write(write)
            del write
            self.catch_up()
            through, unused_blobs = self.log.deletable(self.store.blobs(self._sketch))
            self.store.trim(self._sketch, through)
            self.store.delete_blobs(self._sketch, unused_blobs)

    def maintain(self, *, if_outweighed: bool) -> bool:
        """Read the log to its end, and write a base if one is due. Return whether one was."""
        with self._lock:
            self.catch_up()
            is_due = self.log.needs_base or (if_outweighed and self.log.outweighs_base)
            if is_due:
                self.write_base()
            return is_due

    def forget_log(self) -> None:
        """Read the log from its start, and keep the total unless the log has a base."""
        with self._lock, self._engine_lock:
            self.log.forget_entries()
            self._is_at_end = False

    @property
    def _location(self) -> str:
        return self.store.locate(self._sketch)

    def _finish_commit(self) -> bool:
        """Do steps 2 and 3, if a commit has no verdict yet. Return whether one had none.

        After a failed append, it is simply appended again. Only the first to land is added.
        """
        pending = self._pending
        if pending is None:
            return False
        for _ in range(_MAX_APPENDS):
            if self.log.shard.in_flight:
                self._write(self.log.commit_write(pending.content, pending.appends))
                pending.appends += 1
                self.catch_up()
        if self.log.shard.in_flight:
            raise StoreError(f"a commit does not appear in {self._location}; check the store")
        self._pending = None
        return True

    def _write(self, write: Write) -> None:
        for name, data in write.blobs.items():
            self.store.write_blob(self._sketch, name, data)
        self.store.append(self._sketch, write.record)
        if self._metrics is not None:
            size = len(write.record) + sum(map(len, write.blobs.values()))
            self._metrics.checkpoint_bytes.labels(self._sketch).inc(size)

    def _receive(self) -> None:
        records, last_index = self.store.read_log(self._sketch, self.log.received_to)
        if last_index < self.log.received_to:
            log.warning("sketch %s: %s has lost entries of the log", self._sketch, self._location)
            self.forget_log()
            records, _ = self.store.read_log(self._sketch, self.log.received_to)
        if records:
            self._is_at_end = False
            self.log.receive(records)

    def _load_entries(self) -> None:
        """Load and apply entries until the log's end."""
        has_warned = False
        while (entry := self.log.next_entry()) is not None:
            try:
                self._load(entry)
            except SnapshotVersionError:
                raise
            except SnapshotError as error:
                self.store.refresh()
                self._receive()
                if self.log.on_damage(entry):
                    has_warned = True
                    self._report_damage(entry, error)
        if self.log.total is not None:
            if self.log.disagrees and not has_warned:
                self._throttle.warn(
                    "disagreement",
                    "sketch %s: workers have read different logs in %s; a new base will settle it",
                    self._sketch,
                    self._location,
                )
            self.durable = dict(self.log.total.partitions)
        self._is_at_end = True

    def _load(self, entry: Entry) -> None:
        body = entry.body
        if isinstance(body, SnapshotError):
            raise body
        if isinstance(body, BaseEntry):
            total = self._load_base(body)
            self.on_load(total)
            with self._engine_lock:
                self.log.on_base(entry, total)
        else:
            commit = Commit.from_bytes(self._commit_content(body))
            with self._engine_lock:
                self.log.on_commit(entry, commit)

    def _commit_content(self, entry: CommitEntry) -> bytes:
        if isinstance(entry.content, bytes):
            return entry.content
        if self._pending is not None and entry.checksum == self.log.own_commit:
            return self._pending.content
        return self._read_blob(entry.content)

    def _load_base(self, base: BaseEntry) -> Total:
        buckets = {}
        lost = []
        for number, blob in base.buckets:
            try:
                buckets[number] = bucket_from_bytes(self._read_blob(blob))
            except SnapshotError as error:
                if number == ALL_TIME or isinstance(error, SnapshotVersionError):
                    raise
                if not self.salvage:
                    raise DamagedBucketError(f"its time bucket {number}: {error}") from None
                lost.append(number)
        total = Total.from_bytes(self._read_blob(base.total), buckets)
        if total.sketch != self._sketch:
            raise SnapshotError("it belongs to another sketch")
        if lost:
            total.drop(min(lost), max(lost))
        return total

    def _read_blob(self, blob: Blob) -> bytes:
        return check_blob(blob, self.store.read_blob(self._sketch, blob.name))

    def _report_damage(self, entry: Entry, error: SnapshotError) -> None:
        kind = "entry"
        if isinstance(entry.body, BaseEntry):
            kind = "base"
            self._base_errors = [*self._base_errors[-1:], error]
        elif isinstance(entry.body, CommitEntry):
            kind = "commit"
        if self._metrics is not None:
            self._metrics.damaged_snapshots.labels(self._sketch).inc()
        self._throttle.warn(
            "damage",
            "sketch %s: skipping the %s at index %d of the log in %s: %s",
            self._sketch,
            kind,
            entry.place,
            self._location,
            error,
        )
