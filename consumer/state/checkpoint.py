"""Decides when each sketch's shard is committed, and keeps its total current, off the poll thread.

The checkpoint thread reads every log as it grows. It commits each shard once per interval, and
sooner if the shard is urgent:

  - It has a partition's first position, or a gap. Other workers' replies would lack those. While
    other partitions are still unread, one such commit in two seconds is enough.
  - It has the first updates since the sketch started again with new settings. Until those are
    committed, a worker with the old settings could start it again with them.
  - It has reached the offsets in a checkpoint request. A query that waits for an offset makes such
    a request, and the store carries it to the partition's owner.
  - A contested partition has been left alone for long enough. Another worker keeps committing that
    partition too, so this worker pauses it until the other partitions have been committed.
"""

import math
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from sketch_core.worker_api import Shard, SketchPartition

from ..errors import StateError, StoreError
from ..event_metrics import Metrics
from ..kafka_types import ClusterMetadata, same_topic
from ..logs import LogThrottle, log
from ..store.interface import CheckpointRequests, Store
from ..store.log_client import LogClient
from ..timing import now_ms, run_with_timeout
from .engine import Engine
from .owned_partition import OwnedPartition

MIN_SECONDS_BETWEEN = 0.2  # for each sketch: a flood of requests must not become a flood of writes
MIN_SECONDS_BETWEEN_BASES = 5.0
MAX_REQUEST_WAIT_SECONDS = 0.5  # for the other requested partitions, once one has its offset
MAX_FIRST_POSITIONS_WAIT_SECONDS = 2.0
CONTESTED_SECONDS = 5.0
REPOST_SECONDS = 0.5  # posted requests can get lost, or be replaced by another worker's
RETRY_SECONDS = 1.0
OLD_SNAPSHOTS_KEPT_MS = 7 * 86_400_000  # after the upgrade, so that it can be rolled back
_CHECK_INTERVAL_SECONDS = 0.05  # how often the checkpoint thread looks for urgent shards
_HURRIED_INTERVAL_SECONDS = 0.005  # the same, while a new request waits for this worker


class _Failure(NamedTuple):
    """The error of a failed checkpoint, and when it happened."""

    failed_at: float
    error: StateError


@dataclass
class _Schedule:
    """The times on the clock that decide one sketch's next write."""

    next_attempt_at: float = -math.inf  # nothing urgent is written before this time
    requested_since: float | None = None  # when a request for its partitions was first seen
    contested_since: float | None = None
    base_index: int | None = None
    base_seen_at: float = -math.inf


class Checkpointer:
    """The writer of this worker's checkpoints. Any thread may call it."""

    def __init__(
        self,
        engine: Engine,
        store: Store,
        logs: Mapping[str, LogClient],
        cluster: ClusterMetadata,
        metrics: Metrics,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._engine = engine
        self._store = store
        self._logs = logs
        self._cluster = cluster
        self._metrics = metrics
        self._clock = clock
        self._throttle = LogThrottle()
        self._schedules = {sketch: _Schedule() for sketch in logs}
        self._may_have_old_snapshots = set(logs)
        self.saved_at = dict.fromkeys(logs, time.monotonic())  # when all was last durable
        self._last_failure: _Failure | None = None
        self._local_requests: dict[object, CheckpointRequests] = {}  # by requester in this process
        # When requests were last posted to the store, and which. The pair is replaced whole.
        self._last_post: tuple[float, CheckpointRequests] = (0.0, {})

    def run(self, interval: float, stopping: threading.Event) -> None:
        """Checkpoint every `interval` seconds, and follow the logs in between."""
        next_round = self._clock() + interval
        while not stopping.is_set():
            self._store.changed.wait(self._pause_seconds())
            self._store.changed.clear()
            if self._clock() < next_round:
                self.follow()
                self.save(self.urgent())
            else:
                pause = interval if self.save() else min(interval, RETRY_SECONDS)
                next_round = self._clock() + max(pause, MIN_SECONDS_BETWEEN)

    def follow(self) -> None:
        """Add the other workers' new commits to the totals, and do any upkeep that is due."""
        for sketch, client in self._logs.items():
            try:
                client.catch_up()
                if (
                    client.log.needs_base
                    and self._clock() >= self._schedules[sketch].next_attempt_at
                ):
                    self._write_base(sketch)
                self._delete_old_snapshots(sketch)
            except StoreError as error:
                self._throttle.warn("follow", "answers may lack the latest commits: %s", error)

    def save(self, sketches: Sequence[str] | None = None, *, with_bases: bool = True) -> bool:
        """Commit the shards of these sketches, or of all. Return False if any could not be."""
        all_saved = True
        for sketch in self._logs if sketches is None else sketches:
            try:
                if self._checkpoint(sketch) and with_bases:
                    self._write_base(sketch)
            except StoreError as error:
                all_saved = False
                self._last_failure = _Failure(self._clock(), error)
                self._schedules[sketch].next_attempt_at = self._clock() + RETRY_SECONDS
                self._metrics.checkpoint_failures.labels(sketch).inc()
                self._throttle.warn("save", "a checkpoint failed, and will be retried: %s", error)
        return all_saved

    def save_within(self, released: Sequence[OwnedPartition], seconds: float) -> bool:
        """Commit the shards that have these partitions. Return whether that was done in time.

        It runs on another thread, which goes on after the timeout, since a late commit is harmless.
        """
        sketches = sorted({owned.sketch for owned in released if owned.unsaved})

        def save() -> None:
            try:
                self.save(sketches, with_bases=False)
            except StateError as error:  # the checkpoint thread meets it too, and stops the worker
                log.warning("%s", error)

        run_with_timeout(seconds, save)
        return not any(owned.unsaved for owned in released)

    def failure_since(self, moment: float) -> StateError | None:
        """Return the latest failure, unless it happened before `moment` on the clock."""
        failure = self._last_failure
        if failure is not None and failure.failed_at >= moment:
            return failure.error
        return None

    def request_checkpoints(self, requester: object, requests: CheckpointRequests) -> None:
        """Have each partition committed once it reaches its offset, by whichever worker owns it.

        `requests` replaces the requester's earlier requests, so an empty mapping withdraws them.
        Call this repeatedly while waiting, so that requests which got lost are posted again.
        """
        if not requests:
            self._local_requests.pop(requester, None)
            return
        if requests != self._local_requests.get(requester):
            self._local_requests[requester] = requests
            self._store.changed.set()

        remote_requests = self._requests_for_other_workers()
        now = self._clock()
        posted_at, posted = self._last_post
        has_new_request = bool(remote_requests.items() - posted.items())
        if remote_requests and (has_new_request or now - posted_at >= REPOST_SECONDS):
            self._last_post = (now, remote_requests)
            try:
                self._store.post_checkpoint_requests(remote_requests)
            except StateError as error:
                self._throttle.warn("request", "cannot ask other workers to checkpoint: %s", error)

    def urgent(self) -> list[str]:
        """Return the sketches whose checkpoint cannot wait for the next round."""
        all_requests = [*self._local_requests.copy().values(), self._store.checkpoint_requests()]
        with self._engine.lock:
            return [sketch for sketch in self._logs if self._is_urgent(sketch, all_requests)]

    def _is_urgent(self, sketch: str, all_requests: list[CheckpointRequests]) -> bool:
        client = self._logs[sketch]
        shard = client.log.shard
        schedule = self._schedules[sketch]
        now = self._clock()
        if not shard.contested:
            schedule.contested_since = None
        elif schedule.contested_since is None:
            schedule.contested_since = now

        reached = self._has_reached_requests(sketch, all_requests)
        if not reached:
            schedule.requested_since = None
        elif schedule.requested_since is None:
            schedule.requested_since = now

        if now < schedule.next_attempt_at:
            return False
        has_waited = now - (schedule.requested_since or now) >= MAX_REQUEST_WAIT_SECONDS
        return (
            bool(shard.in_flight)
            or (shard.has_new_positions and not self._awaits_first_positions(sketch))
            or _has_first_updates_after_restart(client)
            or self._has_paused_long_enough(sketch)
            or (any(reached) and (all(reached) or has_waited))
        )

    def _awaits_first_positions(self, sketch: str) -> bool:
        """Return whether more first positions are coming, and the last commit is still recent.

        On a backlog of many partitions they come one by one, and each would cost a commit.
        """
        waited = self._clock() - self._schedules[sketch].next_attempt_at
        return waited < MAX_FIRST_POSITIONS_WAIT_SECONDS and any(
            owned.sketch == sketch and owned.counting and owned.position is None
            for owned in self._engine.owned()
        )

    def _has_reached_requests(
        self, sketch: str, all_requests: list[CheckpointRequests]
    ) -> list[bool]:
        """For each of this worker's partitions that a query waits for: has it got that far?"""
        reached = []
        for owned in self._engine.owned() if any(all_requests) else ():
            if owned.sketch == sketch and owned.counting:
                offsets = [requests.get(owned.name, -1) for requests in all_requests]
                saved_offset = owned.saved_offset or 0
                if wanted := [offset for offset in offsets if offset > saved_offset]:
                    reached.append(min(wanted) <= owned.state.offset)
        return reached

    def _pause_seconds(self) -> float:
        since = (schedule.requested_since for schedule in self._schedules.values())
        newest = max((moment for moment in since if moment is not None), default=-math.inf)
        is_hurried = self._clock() - newest < MAX_REQUEST_WAIT_SECONDS
        return _HURRIED_INTERVAL_SECONDS if is_hurried else _CHECK_INTERVAL_SECONDS

    def _has_paused_long_enough(self, sketch: str) -> bool:
        since = self._schedules[sketch].contested_since
        return since is not None and self._clock() - since >= CONTESTED_SECONDS

    def _requests_for_other_workers(self) -> CheckpointRequests:
        """Return the lowest requested offset of each partition that this worker does not count."""
        own = {owned.name for owned in self._engine.owned() if owned.counting}
        lowest: dict[SketchPartition, int] = {}
        for requests in self._local_requests.copy().values():
            for name, offset in requests.items():
                if name not in own:
                    lowest[name] = min(offset, lowest.get(name, offset))
        return lowest

    def _checkpoint(self, sketch: str) -> bool:
        """Commit one sketch's shard. Return whether it had anything."""
        client = self._logs[sketch]
        schedule = self._schedules[sketch]
        ends_pause = self._has_paused_long_enough(sketch)
        started = time.monotonic()
        has_committed = client.checkpoint(partial(self._is_of_current_topics, client.log.shard))
        self.saved_at[sketch] = started
        schedule.requested_since = None
        if ends_pause:
            schedule.contested_since = None
            with self._engine.lock:
                client.log.shard.retry_contested()
        if has_committed:
            seconds = time.monotonic() - started
            self._metrics.checkpoints.labels(sketch).inc()
            self._metrics.checkpoint_seconds.labels(sketch).observe(seconds)
            schedule.next_attempt_at = self._clock() + MIN_SECONDS_BETWEEN
        return has_committed

    def _is_of_current_topics(self, shard: Shard) -> bool:
        """Check the commit in flight. A consumer silently goes on into a new topic of its name."""
        with self._engine.lock:
            ids = {(p.topic, shard.partitions[p].topic_id) for p in shard.in_flight}
        return all(same_topic(id_, self._cluster.current_topic_id(topic)) for topic, id_ in ids)

    def _write_base(self, sketch: str) -> None:
        """Write a base if one is due. A failure is only logged, since the commits are durable."""
        client = self._logs[sketch]
        schedule = self._schedules[sketch]
        base_index = client.log.base.place if client.log.base else None
        if base_index != schedule.base_index:
            schedule.base_index = base_index
            schedule.base_seen_at = self._clock()
        is_old = self._clock() - schedule.base_seen_at >= MIN_SECONDS_BETWEEN_BASES
        try:
            client.maintain(if_outweighed=is_old)
        except StoreError as error:
            schedule.next_attempt_at = self._clock() + RETRY_SECONDS
            self._throttle.warn("base", "old commits stay until the next base: %s", error)

    def _delete_old_snapshots(self, sketch: str) -> None:
        """Delete the snapshots that the total was upgraded from, once they have had their time."""
        total = self._logs[sketch].log.total
        if sketch not in self._may_have_old_snapshots or not total or not total.upgraded_at_ms:
            return
        if now_ms() - total.upgraded_at_ms >= OLD_SNAPSHOTS_KEPT_MS:
            self._may_have_old_snapshots.remove(sketch)  # after a failure, the next start tries
            self._store.delete_old_snapshots(sketch, list(self._logs[sketch].durable))


def _has_first_updates_after_restart(client: LogClient) -> bool:
    total = client.log.total
    shard = client.log.shard
    if total is None or total.all_time.points.updates or not shard.updates:
        return False
    return any(state.resets for state in total.partitions.values())
