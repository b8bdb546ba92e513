"""Brings back the shards of assigned partitions, off the thread that polls.

The poll thread calls `request`, `cancel` and `take`; the restoring threads call `step`.
A failure of the store or the brokers is retried for as long as the partition is assigned.
"""

import threading
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from sketch_core.shard import Shard, ShardId

from ..errors import ClusterError, StateError, StoreError
from ..instruments import Instruments
from ..logs import Throttle, log
from ..records.runs import Partition
from ..settings.model import Settings
from .engine import Tenure
from .gaps import accept_gap, find_gap, gap_error
from .loader import RECOUNT, Loader
from .source import Extent, Source, same_topic

RETRY_SECONDS = 1.0
_VANISHED_SECONDS = 10.0


class Restored(NamedTuple):
    partition: Partition
    tenures: list[Tenure]
    start: int  # the offset to read from


@dataclass(eq=False)
class _Job:
    partition: Partition
    held: Sequence[Tenure]
    refused: bool
    requested: float
    due: float | None  # None while a thread has it, and once it is done
    result: Restored | None = None
    seemed_truncated: bool = False
    vanished: bool = False  # its topic was created again without it; it may be added later


class Restores:
    def __init__(
        self,
        settings: Settings,
        loader: Loader,
        source: Source,
        instruments: Instruments,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._settings, self._loader, self._source = settings, loader, source
        self._instruments, self._clock = instruments, clock
        self._changed = threading.Condition()
        self._jobs: dict[Partition, _Job] = {}
        self._throttle = Throttle()

    def request(
        self, partition: Partition, held: Sequence[Tenure] = (), *, refused: bool = False
    ) -> None:
        """`held` are shards that have stopped folding, `refused` if the broker stopped them."""
        with self._changed:
            now = self._clock()
            self._jobs[partition] = _Job(partition, held, refused, requested=now, due=now)
            self._changed.notify()

    def cancel(self, partitions: Iterable[Partition]) -> None:
        with self._changed:
            for partition in partitions:
                self._jobs.pop(partition, None)

    def pending(self) -> list[Partition]:
        with self._changed:
            return [partition for partition, job in self._jobs.items() if not job.vanished]

    def take(self) -> list[Restored]:
        if not self._jobs:
            return []
        with self._changed:
            done = [job.result for job in self._jobs.values() if job.result]
            self.cancel(restored.partition for restored in done)
        return done

    def run(self, stopping: threading.Event) -> None:
        while not stopping.is_set():
            if not self.step():
                with self._changed:
                    self._changed.wait(RETRY_SECONDS / 4)

    def step(self) -> bool:
        """Try the partition that has waited longest. False if none is due."""
        with self._changed:
            now = self._clock()
            due = [job for job in self._jobs.values() if job.due is not None and job.due <= now]
            if not due:
                return False
            job = min(due, key=lambda job: job.due or 0.0)
            job.due = None
        try:
            job.result = self._restore(job)
        except (StoreError, ClusterError) as error:
            self._instruments.restore_failures.inc()
            self._throttle.warn("restore", "cannot restore %s yet: %s", job.partition, error)
            job.due = self._clock() + RETRY_SECONDS
        except StateError:
            if self._jobs.get(job.partition) is job:  # otherwise it is its next owner's concern
                raise
        else:
            if job.result is None:
                job.due = self._clock() + _VANISHED_SECONDS
                return True
            self._instruments.restore_seconds.observe(self._clock() - job.requested)
        return True

    def _restore(self, job: _Job) -> Restored | None:
        self._loader.store.refresh()
        every = (ShardId(sketch, *job.partition) for sketch in self._settings.sketches)
        tenures = [self._load(shard_id) for shard_id in every if self._loader.counts(shard_id)]
        if self._has_vanished(job, [tenure.shard for tenure in [*tenures, *job.held]]):
            return None
        # After the loads: a snapshot saved in between would seem to lie beyond the end.
        extent = self._source.extent(job.partition)
        held = {tenure.shard.id: tenure for tenure in job.held}
        tenures = [_further(each, held.get(each.shard.id), extent) for each in tenures]

        shards = [tenure.shard for tenure in tenures]
        if any(shard.offset is None for shard in shards):
            self._check_recounts(job.partition, shards, extent)
        for shard in shards:
            self._place(job, shard, extent)
        starts = (tenure.shard.offset for tenure in tenures)
        return Restored(job.partition, tenures, min(extent.low if o is None else o for o in starts))

    def _has_vanished(self, job: _Job, shards: list[Shard]) -> bool:
        topic = job.partition.topic
        topic_id = self._source.current_id(topic)
        old = [shard for shard in shards if not same_topic(shard.topic_id, topic_id)]
        if not old or job.partition in self._source.end_offsets([topic]):
            return False
        if not self._settings.accept_gaps:
            raise gap_error(old[0], "recreated", Extent(topic_id, 0, 0))
        if not job.vanished:
            log.warning(
                "%s is gone from its topic; answers keep its last checkpoint", job.partition
            )
        job.vanished = True
        for tenure in job.held:
            tenure.savable = False
        return True

    def _load(self, shard_id: ShardId) -> Tenure:
        shard = self._loader.latest(shard_id) or self._loader.empty(shard_id)
        return Tenure(shard, shard.rank)

    def _place(self, job: _Job, shard: Shard, extent: Extent) -> None:
        # Reading was at the lowest held offset. If retention explains a refusal, nothing else
        # need; and a snapshot that is ahead of the held shard is of a later owner.
        held = [tenure.shard for tenure in job.held]
        refused = (
            job.refused
            and all(each.offset is not None and each.offset >= extent.low for each in held)
            and any((each.id, each.rank) == (shard.id, shard.rank) for each in held)
        )
        cause = find_gap(shard, extent, refused=refused)
        newly_truncated = cause == "truncated" and not shard.truncated
        if newly_truncated and not job.seemed_truncated:
            job.seemed_truncated = True  # a deposed leader's end must not decide this
            raise ClusterError("it seems to have been truncated; looking again")
        if cause and not self._settings.accept_gaps:
            if newly_truncated:
                self._mark_truncated(shard)
            raise gap_error(shard, cause, extent)
        if cause:
            accept_gap(shard, cause, extent)
        shard.topic_id = extent.topic_id or shard.topic_id
        if shard.offset is None:
            shard.began_at = extent.low

    def _mark_truncated(self, shard: Shard) -> None:
        """The partition may grow past the shard's offset again, and would then look whole."""
        marked = replace(shard, truncated=True)
        self._loader.store.save(marked.id, marked.rank or 0, marked.to_bytes())

    def _check_recounts(self, partition: Partition, shards: list[Shard], extent: Extent) -> None:
        """The group's commit shows whether a shard with no snapshot once had one."""
        commit = self._source.last_commit(self._settings.names.name, partition)
        for shard in shards:
            if shard.offset is not None or not commit or shard.id.sketch not in commit.sketches:
                continue
            lost = (
                f"{shard.id} was checkpointed at offset {commit.offset}, "
                f"but this worker finds no snapshot in {self._loader.store.locate(shard.id)}"
            )
            if extent.low == 0:
                log.warning("%s; counting all of it again. Is --checkpoint-dir right?", lost)
            elif self._settings.accept_gaps:
                log.warning("%s", lost)
                shard.offset = 0  # so that the records that are gone become its gap
            else:
                raise StateError(
                    f"{lost}, and records below offset {extent.low} are gone; point "
                    "--checkpoint-dir or --restore-from at the snapshots, go on without them "
                    f"with --accept-gaps or, {RECOUNT}"
                )


def _further(stored: Tenure, held: Tenure | None, extent: Extent) -> Tenure:
    """The one to go on from."""
    if held is None or held.shard.rank is None:
        return stored
    if stored.shard.rank is not None:
        # Since its last checkpoint, a shard may have read from the topic that replaced its own.
        trusted = same_topic(held.shard.topic_id, extent.topic_id)
        if not trusted or stored.shard.rank > held.shard.rank:
            return stored
    return replace(held, shard=held.shard.copy(), saved_rank=stored.saved_rank, in_doubt=False)
