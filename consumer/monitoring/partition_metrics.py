"""Metrics of the partitions that this worker owns, read at scrape time.

A partition's series exist only while this worker owns it. Its counters start at zero on assignment,
because restored totals would look to rate() like a burst of records.
"""

import time

from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from ..event_metrics import counter_family, gauge_family
from ..kafka.fetcher import Fetcher
from ..kafka_types import ClusterMetadata, Positions
from ..state.checkpoint import Checkpointer
from ..state.engine import Engine
from ..state.owned_partition import OwnedPartition
from ..state.restore import RestoreQueue

_LABELS = ("sketch", "topic", "partition")


class PartitionCollector(Collector):
    """The series of each owned partition, and the counts of those that are not being read."""

    def __init__(
        self,
        engine: Engine,
        restores: RestoreQueue,
        fetcher: Fetcher,
        checkpointer: Checkpointer,
        cluster: ClusterMetadata,
    ) -> None:
        self._engine = engine
        self._restores = restores
        self._fetcher = fetcher
        self._checkpointer = checkpointer
        self._cluster = cluster

    def collect(self) -> list[Metric]:
        """Measure every owned partition, each under the engine's lock."""
        ingest = _IngestMetrics()
        windows = _WindowMetrics()
        end_offsets = self._end_offsets()
        now = time.monotonic()
        for owned in self._engine.owned():
            labels = [str(part) for part in owned.name]
            saved_at = max(self._checkpointer.saved_at[owned.sketch], owned.restored_at)
            with self._engine.lock:
                ingest.measure(labels, owned, end_offsets, now - saved_at)
                windows.measure(labels, owned)
        restoring = gauge_family(
            "restoring_partitions", "Partitions assigned and not yet restored."
        )
        restoring.add_metric([], len(self._restores.pending()))
        waiting = gauge_family(
            "waiting_partitions", "Partitions held up by schemas or dead letters."
        )
        waiting.add_metric([], len(self._fetcher.waiting))
        return [*ingest.families, *windows.families, restoring, waiting]

    def _end_offsets(self) -> Positions:
        """Return each partition's highest known end offset, from the fetcher or the metadata.

        The fetcher's are newer, but they stand still if the poll loop does, and lag must then grow.
        """
        from_metadata = self._cluster.known_end_offsets
        from_fetcher = self._fetcher.watermarks
        return {
            partition: max(from_metadata.get(partition, 0), from_fetcher.get(partition, 0))
            for partition in from_metadata.keys() | from_fetcher.keys()
        }


class _IngestMetrics:
    """One scrape's series of what has been read, counted and saved of each partition."""

    def __init__(self) -> None:
        self._records = counter_family(
            "records_total", "Records read, whether counted or not.", *_LABELS
        )
        self._rejected = counter_family(
            "rejected_records_total", "Bad records left out.", *_LABELS, "reason"
        )
        self._tombstones = counter_family(
            "tombstones_total", "Records with a null value.", *_LABELS
        )
        self._filtered = counter_family(
            "filtered_records_total", "Good records with no update.", *_LABELS
        )
        self._updates = gauge_family(
            "shard_updates", "Updates counted from the partition, by any worker.", *_LABELS
        )
        self._lag = gauge_family(
            "lag_records", "Offsets between the position and the partition's end.", *_LABELS
        )
        self._checkpoint_age = gauge_family(
            "checkpoint_age_seconds",
            "Time since the store last held all that was counted.",
            *_LABELS,
        )
        self.families: list[Metric] = [
            self._records,
            self._rejected,
            self._tombstones,
            self._filtered,
            self._updates,
            self._lag,
            self._checkpoint_age,
        ]

    def measure(
        self, labels: list[str], owned: OwnedPartition, end_offsets: Positions, age: float
    ) -> None:
        """Add one partition's samples. `age` is the time since its sketch's last checkpoint."""
        state = owned.state
        self._records.add_metric(labels, owned.counts.records)
        self._tombstones.add_metric(labels, owned.counts.tombstones)
        self._filtered.add_metric(labels, owned.counts.filtered)
        # A reason that only the restored state has shows 0, so that rate() sees its next record.
        for reason in state.rejected:
            self._rejected.add_metric([*labels, reason], owned.counts.rejected[reason])
        self._updates.add_metric(labels, state.updates)
        self._checkpoint_age.add_metric(labels, max(0.0, age) if owned.unsaved else 0)
        if owned.partition in end_offsets and owned.position is not None:
            self._lag.add_metric(labels, max(0, end_offsets[owned.partition] - state.offset))


class _WindowMetrics:
    """One scrape's series of the time buckets, for each partition."""

    def __init__(self) -> None:
        self._late = counter_family(
            "late_updates_total", "Updates older than all buckets.", *_LABELS
        )
        self._buckets = gauge_family("window_buckets", "Time buckets in the sketch.", *_LABELS)
        self._start = gauge_family(
            "window_start_timestamp_seconds",
            "When the sketch's oldest bucket begins.",
            *_LABELS,
        )
        self.families: list[Metric] = [self._late, self._buckets, self._start]

    def measure(self, labels: list[str], owned: OwnedPartition) -> None:
        """Add one partition's samples, if its sketch has windows."""
        total = owned.shard.live()
        if total.window is not None:
            self._late.add_metric(labels, owned.shard.late[owned.partition])
            self._buckets.add_metric(labels, len(total.buckets) - 1)
            if kept := total.kept_times:
                self._start.add_metric(labels, kept.since / 1000)
