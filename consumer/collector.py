"""Metrics that are read from the shards at scrape time.

A shard's series exist only while this worker owns it. Its counters start at zero on
assignment: restored totals would look to rate() like a burst of records.
"""

import time
from collections.abc import Callable, Mapping
from contextlib import suppress

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from sketch_core import CounterOverflowError, EstimatorError
from sketch_core.estimators import ESTIMATORS

from .control.progress import Topics
from .errors import StateError
from .records.runs import Partition
from .settings.model import SketchSettings
from .state.engine import Engine
from .state.view import Views

_SHARD = ("sketch", "topic", "partition")


def _counter(name: str, description: str, *labels: str) -> CounterMetricFamily:
    return CounterMetricFamily(f"ksketch_{name}", description, labels=labels)


def _gauge(name: str, description: str, *labels: str) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"ksketch_{name}", description, labels=labels)


class ShardCollector(Collector):
    def __init__(self, engine: Engine, end_offsets: Callable[[], Mapping[Partition, int]]) -> None:
        self._engine, self._end_offsets = engine, end_offsets

    def collect(self) -> list[Metric]:
        records = _counter("records_total", "Records read, whatever became of them.", *_SHARD)
        rejected = _counter("rejected_records_total", "Bad records skipped.", *_SHARD, "reason")
        tombstones = _counter("tombstones_total", "Records with a null value.", *_SHARD)
        updates = _gauge("shard_updates", "Updates in the shard, restored ones included.", *_SHARD)
        lag = _gauge("lag_records", "Offsets between the shard and its partition's end.", *_SHARD)
        age = _gauge(
            "checkpoint_age_seconds", "Time since the store last held all of the shard.", *_SHARD
        )
        ends, now = self._end_offsets(), time.monotonic()
        with self._engine.lock:
            for tenure in self._engine.tenures():
                shard = tenure.shard
                labels = [str(part) for part in shard.id]
                records.add_metric(labels, tenure.records)
                tombstones.add_metric(labels, tenure.tombstones)
                for reason, count in tenure.rejected.items():
                    rejected.add_metric([*labels, reason], count)
                updates.add_metric(labels, shard.summaries.points.updates)
                age.add_metric(labels, max(0.0, now - tenure.saved_at) if tenure.unsaved else 0)
                if tenure.partition in ends and shard.offset is not None:
                    lag.add_metric(labels, max(0, ends[tenure.partition] - shard.offset))
        return [records, rejected, tombstones, updates, lag, age]


class ViewCollector(Collector):
    """Accuracy, on the view that a query would see."""

    def __init__(
        self, sketches: Mapping[str, SketchSettings], topics: Topics, views: Views
    ) -> None:
        self._sketches, self._topics, self._views = sketches, topics, views

    def collect(self) -> list[Metric]:
        complete = _gauge("view_complete", "1 if answers cover every partition, else 0.", "sketch")
        points, ranges = (
            _gauge(name, f"Proved bound on {what}, in the deltas' units.", "sketch", "estimator")
            for name, what in [
                ("error_bound", "a point's error"),
                ("range_error_bound", "any range's error"),
            ]
        )
        for name, settings in self._sketches.items():
            try:
                view = self._views.build(name, self._topics.partitions(settings.topics))
            except (StateError, CounterOverflowError):
                complete.add_metric([name], 0)
                continue
            complete.add_metric([name], not view.missing)
            for family, sketch in (points, view.summaries.points), (ranges, view.summaries.ranges):
                if sketch is None or not view.positions:
                    continue
                for estimator in ESTIMATORS:
                    with suppress(EstimatorError):
                        bound = sketch.error_bound(estimator) / 10**sketch.scale
                        family.add_metric([name, estimator], bound)
        return [complete, points, ranges]
