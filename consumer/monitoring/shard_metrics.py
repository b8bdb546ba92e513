"""Metrics of this worker's own shards, read from them at scrape time.

A shard's series exist only while this worker owns it. Its counters start at zero on assignment,
because restored totals would look to rate() like a burst of records.
"""

import time

from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from sketch_core.worker_api import TumblingWindows

from ..event_metrics import counter_family, gauge_family
from ..kafka.fetcher import Fetcher
from ..kafka_types import ClusterMetadata, Positions
from ..state.engine import Engine
from ..state.owned_shard import OwnedShard
from ..state.restore import RestoreQueue

_SHARD_LABELS = ("sketch", "topic", "partition")


class ShardCollector(Collector):
    """The series of each owned shard, and the counts of partitions that are not being read."""

    def __init__(
        self, engine: Engine, restores: RestoreQueue, fetcher: Fetcher, cluster: ClusterMetadata
    ) -> None:
        self._engine = engine
        self._restores = restores
        self._fetcher = fetcher
        self._cluster = cluster

    def collect(self) -> list[Metric]:
        """Measure every owned shard, under the engine's lock."""
        ingest = _IngestMetrics()
        windows = _WindowMetrics()
        end_offsets = self._end_offsets()
        now = time.monotonic()
        with self._engine.lock:
            for owned_shard in self._engine.owned_shards():
                labels = [str(part) for part in owned_shard.shard.id]
                ingest.measure(labels, owned_shard, end_offsets, now)
                if owned_shard.shard.windows is not None:
                    windows.measure(labels, owned_shard.shard.windows)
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
    """One scrape's series of what each shard has read, counted and saved."""

    def __init__(self) -> None:
        self._records = counter_family(
            "records_total", "Records read, whether counted or not.", *_SHARD_LABELS
        )
        self._rejected = counter_family(
            "rejected_records_total", "Bad records left out.", *_SHARD_LABELS, "reason"
        )
        self._tombstones = counter_family(
            "tombstones_total", "Records with a null value.", *_SHARD_LABELS
        )
        self._filtered = counter_family(
            "filtered_records_total", "Good records with no update.", *_SHARD_LABELS
        )
        self._updates = gauge_family(
            "shard_updates", "Updates in the shard, restored ones included.", *_SHARD_LABELS
        )
        self._lag = gauge_family(
            "lag_records", "Offsets between the shard and its partition's end.", *_SHARD_LABELS
        )
        self._checkpoint_age = gauge_family(
            "checkpoint_age_seconds",
            "Time since the store last held all of the shard.",
            *_SHARD_LABELS,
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
        self, labels: list[str], owned_shard: OwnedShard, end_offsets: Positions, now: float
    ) -> None:
        """Add one shard's samples."""
        shard = owned_shard.shard
        self._records.add_metric(labels, owned_shard.records)
        self._tombstones.add_metric(labels, owned_shard.tombstones)
        self._filtered.add_metric(labels, owned_shard.filtered)
        # A reason that only the restored snapshot has shows 0, so that rate() sees its next record.
        for reason in shard.rejected:
            self._rejected.add_metric([*labels, reason], owned_shard.rejected[reason])
        self._updates.add_metric(labels, shard.sketch_pair.points.updates)
        checkpoint_age = max(0.0, now - owned_shard.saved_at) if owned_shard.unsaved else 0
        self._checkpoint_age.add_metric(labels, checkpoint_age)
        if owned_shard.partition in end_offsets and shard.offset is not None:
            self._lag.add_metric(labels, max(0, end_offsets[owned_shard.partition] - shard.offset))


class _WindowMetrics:
    """One scrape's series of each shard's time buckets."""

    def __init__(self) -> None:
        self._late = counter_family(
            "late_updates_total", "Updates older than all buckets.", *_SHARD_LABELS
        )
        self._buckets = gauge_family("window_buckets", "Time buckets in the shard.", *_SHARD_LABELS)
        self._start = gauge_family(
            "window_start_timestamp_seconds",
            "When the shard's oldest bucket begins.",
            *_SHARD_LABELS,
        )
        self.families: list[Metric] = [self._late, self._buckets, self._start]

    def measure(self, labels: list[str], windows: TumblingWindows) -> None:
        """Add one shard's samples."""
        self._late.add_metric(labels, windows.late)
        self._buckets.add_metric(labels, len(windows.buckets))
        if windows.buckets:
            self._start.add_metric(labels, min(windows.buckets) * windows.spec.length_ms / 1000)
