"""Metrics that are read from the shards at scrape time.

A shard's series exist only while this worker owns it. Its counters start at zero on
assignment: restored totals would look to rate() like a burst of records.
"""

import time

from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from sketch_core.worker_api import TumblingWindows

from ..kafka.fetcher import Fetcher
from ..kafka_types import ClusterMetadata, Positions
from ..metrics import counter_family, gauge_family
from ..state.engine import Engine
from ..state.restore import RestoreQueue

_SHARD = ("sketch", "topic", "partition")


class ShardCollector(Collector):
    def __init__(
        self, engine: Engine, restores: RestoreQueue, fetcher: Fetcher, cluster: ClusterMetadata
    ) -> None:
        self._engine, self._restores, self._fetcher = engine, restores, fetcher
        self._cluster = cluster

    def collect(self) -> list[Metric]:
        records = counter_family("records_total", "Records read, whatever became of them.", *_SHARD)
        rejected = counter_family(
            "rejected_records_total", "Bad records left out.", *_SHARD, "reason"
        )
        tombstones = counter_family("tombstones_total", "Records with a null value.", *_SHARD)
        filtered = counter_family("filtered_records_total", "Good records with no update.", *_SHARD)
        updates = gauge_family(
            "shard_updates", "Updates in the shard, restored ones included.", *_SHARD
        )
        lag = gauge_family(
            "lag_records", "Offsets between the shard and its partition's end.", *_SHARD
        )
        age = gauge_family(
            "checkpoint_age_seconds", "Time since the store last held all of the shard.", *_SHARD
        )
        windows = _WindowMetrics()
        ends, now = self._ends(), time.monotonic()
        with self._engine.lock:
            for owned_shard in self._engine.owned_shards():
                shard = owned_shard.shard
                labels = [str(part) for part in shard.id]
                records.add_metric(labels, owned_shard.records)
                tombstones.add_metric(labels, owned_shard.tombstones)
                filtered.add_metric(labels, owned_shard.filtered)
                for reason in shard.rejected:  # from 0 for a restored one, so rate() sees the next
                    rejected.add_metric([*labels, reason], owned_shard.rejected[reason])
                if shard.windows is not None:
                    windows.measure(labels, shard.windows)
                updates.add_metric(labels, shard.sketch_pair.points.updates)
                age.add_metric(
                    labels, max(0.0, now - owned_shard.saved_at) if owned_shard.unsaved else 0
                )
                if owned_shard.partition in ends and shard.offset is not None:
                    lag.add_metric(labels, max(0, ends[owned_shard.partition] - shard.offset))
        restoring = gauge_family(
            "restoring_partitions", "Partitions assigned and not yet restored."
        )
        restoring.add_metric([], len(self._restores.pending()))
        waiting = gauge_family(
            "waiting_partitions", "Partitions held up by schemas or dead letters."
        )
        waiting.add_metric([], len(self._fetcher.waiting))
        flow: list[Metric] = [records, rejected, tombstones, filtered, updates, lag]
        return [*flow, age, *windows.families, restoring, waiting]

    def _ends(self) -> Positions:
        """The reader's are newer, but stand still if the poll loop does. Lag must show that."""
        known, read = self._cluster.known_end_offsets, self._fetcher.watermarks
        return {p: max(known.get(p, 0), read.get(p, 0)) for p in known.keys() | read.keys()}


class _WindowMetrics:
    def __init__(self) -> None:
        self._late = counter_family(
            "late_updates_total", "Updates older than all buckets.", *_SHARD
        )
        self._buckets = gauge_family("window_buckets", "Time buckets in the shard.", *_SHARD)
        self._oldest = gauge_family(
            "window_start_timestamp_seconds", "When the shard's oldest bucket begins.", *_SHARD
        )
        self.families: list[Metric] = list(vars(self).values())

    def measure(self, labels: list[str], windows: TumblingWindows) -> None:
        self._late.add_metric(labels, windows.late)
        self._buckets.add_metric(labels, len(windows.buckets))
        if windows.buckets:
            self._oldest.add_metric(labels, min(windows.buckets) * windows.spec.length_ms / 1000)
