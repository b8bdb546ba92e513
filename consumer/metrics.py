"""Metrics that are counted as things happen. None is touched for each record.

Empty metric families, under ksketch's prefix.
"""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from .settings.model import Settings


def counter_family(name: str, description: str, *labels: str) -> CounterMetricFamily:
    return CounterMetricFamily(f"ksketch_{name}", description, labels=labels)


def gauge_family(name: str, description: str, *labels: str) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"ksketch_{name}", description, labels=labels)


_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)


class Metrics:
    def __init__(self, registry: CollectorRegistry, settings: Settings) -> None:
        def counter(name: str, description: str, *labels: str) -> Counter:
            return Counter(f"ksketch_{name}", description, labels, registry=registry)

        def gauge(name: str, description: str) -> Gauge:
            return Gauge(f"ksketch_{name}", description, registry=registry)

        def histogram(name: str, description: str, *labels: str) -> Histogram:
            name = f"ksketch_{name}"
            return Histogram(name, description, labels, registry=registry, buckets=_SECONDS)

        self.checkpoints = counter("checkpoints_total", "Shard snapshots saved.", "sketch")
        self.checkpoint_failures = counter(
            "checkpoint_failures_total", "Shard snapshots that could not be saved.", "sketch"
        )
        self.checkpoint_bytes = counter(
            "checkpoint_bytes_total", "Bytes of shard snapshots saved.", "sketch"
        )
        self.checkpoint_seconds = histogram(
            "checkpoint_duration_seconds", "Time to copy, encode and save one shard.", "sketch"
        )
        self.damaged_snapshots = counter(
            "damaged_snapshots_total", "Times that a damaged snapshot was passed over.", "sketch"
        )
        self.restore_failures = counter(
            "restore_failures_total", "Attempts to restore a partition that will be repeated."
        )
        self.restore_seconds = histogram(
            "restore_duration_seconds", "Time from a partition's assignment to its restore."
        )
        moved = counter(
            "rebalanced_partitions_total", "Partitions that came to this worker or left.", "change"
        )
        self.gained, self.handed_over, self.lost = map(
            moved.labels, ("gained", "handed_over", "lost")
        )
        self.kafka_up = gauge("kafka_up", "1 if the latest look at the topics succeeded.")
        interval = gauge("checkpoint_interval_seconds", "The setting: time between checkpoints.")
        interval.set(settings.checkpoint_interval)
        self.queries = counter(
            "queries_total", "Control requests, by ok or error code.", "op", "outcome"
        )
        self.query_seconds = histogram(
            "query_duration_seconds", "Time from reading a request to its reply.", "op"
        )
        # A series that starts at zero lets rate() see its first event.
        for sketch in settings.sketches:
            self.checkpoints.labels(sketch)
            self.checkpoint_failures.labels(sketch)
            self.checkpoint_bytes.labels(sketch)
            self.checkpoint_seconds.labels(sketch)
            self.damaged_snapshots.labels(sketch)
