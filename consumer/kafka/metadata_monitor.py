"""Refreshes what a worker knows about the cluster, on a thread of its own.

Every few seconds it refreshes the store, and the topics' partitions, ids and end
offsets, so that other threads can read them from a cache. On the same schedule it checks that the
state topic has not been deleted, and warns about updates that came too late for a time bucket.
"""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from sketch_core.worker_api import SketchPartition

from ..errors import ClusterError, StateError, StoreError
from ..event_metrics import Metrics
from ..kafka_types import ClusterMetadata, same_topic
from ..logs import LogThrottle, log
from ..query.view import StalenessTracker
from ..settings.model import Settings
from ..settings.values import format_time
from ..state.engine import Engine
from ..store.interface import Store
from .admin import ClusterAdmin
from .internal_topics import prepare_state_topic

_REFRESH_SECONDS = 2


@dataclass
class MetadataMonitor:
    """The refresh loop. It also sets the metric that says whether Kafka can be reached."""

    settings: Settings
    cluster: ClusterAdmin
    store: Store
    on_state_topic_replaced: Callable[[], None]
    engine: Engine
    staleness: StalenessTracker
    metrics: Metrics

    def __post_init__(self) -> None:
        self._topic_ids_at_start = dict(self.cluster.topic_ids)
        self.metrics.kafka_up.set(1)

    def run(self, stopping: threading.Event) -> None:
        """Refresh until `stopping` is set. Raise StateError if the state topic is replaced."""
        try:
            self._refresh_until(stopping)
        finally:
            self.metrics.kafka_up.set(0)  # a plugin's metrics are still served after it fails

    def _refresh_until(self, stopping: threading.Event) -> None:
        """Refresh the metadata periodically, and report in `kafka_up` whether that works."""
        throttle = LogThrottle()
        late_data = LateDataMonitor(self.engine, self.cluster)
        failing = False
        while not stopping.is_set():
            late_data.check()
            try:
                self._refresh()
            except (ClusterError, StoreError) as error:
                throttle.warn("metadata", "%s", error)
                failing = True
            else:
                if failing:
                    log.info("the topics can be reached again")
                failing = False
            self.metrics.kafka_up.set(not failing)
            stopping.wait(_REFRESH_SECONDS)

    def _refresh(self) -> None:
        topics = self.settings.topics
        try:
            self._check_state_topic()
        except ClusterError:
            with suppress(StoreError):  # the store's clients must be polled even in an outage
                self.store.refresh()
            raise
        self.store.refresh()  # otherwise views could silently miss other workers' commits
        requested_at = time.time()
        self.staleness.record_end_offsets(self.cluster.end_offsets(topics), requested_at)
        self.cluster.fetch_topic_ids(topics)
        self.cluster.end_offsets([self.settings.names.control])  # to detect a stalled consumer

    def _check_state_topic(self) -> None:
        """Create the state topic again if it is gone. Raise if it is not the one from the start."""
        if self.settings.checkpoint_dir:
            return
        topic = self.settings.names.state
        if not self.cluster.exists(topic):
            log.warning("topic %s is gone; keep this worker up until it is back", topic)
            prepare_state_topic(self.cluster, topic)
        topic_id = self.cluster.fetch_topic_ids([topic]).get(topic)
        if not same_topic(topic_id, self._topic_ids_at_start.get(topic)):
            self.on_state_topic_replaced()
            raise StateError(
                f"topic {topic} has been deleted and created again, so this worker saves its "
                "totals into the new one and stops; start it again"
            )


class LateDataMonitor:
    """The source of warnings about updates whose time bucket is no longer kept."""

    def __init__(self, engine: Engine, cluster: ClusterMetadata) -> None:
        self._engine = engine
        self._cluster = cluster
        self._throttle = LogThrottle(period=300)
        # These two are as of the previous check.
        self._late_counts: dict[SketchPartition, int] = {}
        self._current: set[SketchPartition] = set()  # those with no backlog

    def check(self) -> None:
        """Warn about each partition that has had late updates since the previous check.

        A partition with a backlog is excused, since the others' buckets may be far ahead of it.
        """
        end_offsets = self._cluster.known_end_offsets
        for owned in self._engine.owned():
            with self._engine.lock:
                total = owned.shard.live()
                late_count = owned.shard.late[owned.partition]
                newly_late = late_count - self._late_counts.get(owned.name, 0)
                kept_range = total.kept_times if newly_late > 0 else None
            was_current = owned.name in self._current
            self._late_counts[owned.name] = late_count
            self._current.discard(owned.name)
            if owned.state.offset >= end_offsets.get(owned.partition, 0):
                self._current.add(owned.name)
            if kept_range is not None and was_current:
                self._throttle.warn(
                    owned.sketch,
                    "%s: %d updates count only in the all-time totals, as the time buckets run "
                    "from %s to %s; raise --keep or, if those dates are wrong, see --reset-windows",
                    owned.name,
                    newly_late,
                    format_time(kept_range.since),
                    format_time(kept_range.until),
                )
