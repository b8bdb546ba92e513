"""Metrics that are read from the shards at scrape time.

A shard's series exist only while this worker owns it. Its counters start at zero on
assignment: restored totals would look to rate() like a burst of records.
"""

import threading
import time
from collections.abc import Iterable
from contextlib import suppress
from typing import get_args

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from sketch_core import CounterOverflowError, EstimatorError
from sketch_core.estimators import ESTIMATORS
from sketch_core.shard import Cause
from sketch_core.summaries import Summaries
from sketch_core.windows import Ring

from .errors import StateError
from .kafka.reader import Reader
from .state.engine import Engine
from .state.restores import Restores
from .state.views import Views

VIEW_WAIT_SECONDS = 2.0
_VIEW_KEEP_SECONDS = 120.0
_SHARD = ("sketch", "topic", "partition")


def _counter(name: str, description: str, *labels: str) -> CounterMetricFamily:
    return CounterMetricFamily(f"ksketch_{name}", description, labels=labels)


def _gauge(name: str, description: str, *labels: str) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"ksketch_{name}", description, labels=labels)


class ShardCollector(Collector):
    def __init__(self, engine: Engine, restores: Restores, reader: Reader) -> None:
        self._engine, self._restores, self._reader = engine, restores, reader

    def collect(self) -> list[Metric]:
        records = _counter("records_total", "Records read, whatever became of them.", *_SHARD)
        rejected = _counter("rejected_records_total", "Bad records left out.", *_SHARD, "reason")
        tombstones = _counter("tombstones_total", "Records with a null value.", *_SHARD)
        filtered = _counter("filtered_records_total", "Good records with no update.", *_SHARD)
        updates = _gauge("shard_updates", "Updates in the shard, restored ones included.", *_SHARD)
        lag = _gauge("lag_records", "Offsets between the shard and its partition's end.", *_SHARD)
        age = _gauge(
            "checkpoint_age_seconds", "Time since the store last held all of the shard.", *_SHARD
        )
        windows = _Windows()
        ends, now = self._reader.end_offsets, time.monotonic()
        with self._engine.lock:
            for tenure in self._engine.tenures():
                shard = tenure.shard
                labels = [str(part) for part in shard.id]
                records.add_metric(labels, tenure.records)
                tombstones.add_metric(labels, tenure.tombstones)
                filtered.add_metric(labels, tenure.filtered)
                for reason, count in tenure.rejected.items():
                    rejected.add_metric([*labels, reason], count)
                if shard.ring is not None:
                    windows.measure(labels, shard.ring)
                updates.add_metric(labels, shard.summaries.points.updates)
                age.add_metric(labels, max(0.0, now - tenure.saved_at) if tenure.unsaved else 0)
                if tenure.partition in ends and shard.offset is not None:
                    lag.add_metric(labels, max(0, ends[tenure.partition] - shard.offset))
        restoring = _gauge("restoring_partitions", "Partitions assigned and not yet restored.")
        restoring.add_metric([], len(self._restores.pending()))
        waiting = _gauge("waiting_partitions", "Partitions held up by schemas or dead letters.")
        waiting.add_metric([], len(self._reader.waiting))
        flow: list[Metric] = [records, rejected, tombstones, filtered, updates, lag]
        return [*flow, age, *windows.families, restoring, waiting]


class _Windows:
    def __init__(self) -> None:
        self._late = _counter("late_updates_total", "Updates older than all buckets.", *_SHARD)
        self._buckets = _gauge("window_buckets", "Time buckets in the shard.", *_SHARD)
        self._oldest = _gauge(
            "window_start_timestamp_seconds", "When the shard's oldest bucket begins.", *_SHARD
        )
        self.families: list[Metric] = list(vars(self).values())

    def measure(self, labels: list[str], ring: Ring) -> None:
        self._late.add_metric(labels, ring.late)
        self._buckets.add_metric(labels, len(ring.buckets))
        if ring.buckets:
            self._oldest.add_metric(labels, min(ring.buckets) * ring.window.length_ms / 1000)


class ViewCollector(Collector):
    """Accuracy, on the view that a query would see.

    A view may need snapshots from a store that is slow or down, and that is when the other
    metrics matter most. So a scrape waits only briefly, and then takes the last measurement.
    """

    def __init__(self, sketches: Iterable[str], views: Views) -> None:
        self._sketches, self._views = list(sketches), views
        self._lock = threading.Lock()
        self._measuring: threading.Thread | None = None
        self._measured: tuple[float, list[Metric]] = 0.0, []

    def collect(self) -> list[Metric]:
        with self._lock:
            if self._measuring is None or not self._measuring.is_alive():
                self._measuring = threading.Thread(target=self._measure, daemon=True)
                self._measuring.start()
            measuring = self._measuring
        measuring.join(VIEW_WAIT_SECONDS)
        at, families = self._measured
        return families if time.monotonic() - at < _VIEW_KEEP_SECONDS else []

    def _measure(self) -> None:
        complete = _gauge("view_complete", "1 if answers cover every partition, else 0.", "sketch")
        gaps = _gauge("view_gaps", "Accepted gaps in what answers cover.", "sketch", "cause")
        accuracy = _Accuracy()
        for name in self._sketches:
            try:
                view = self._views.build(name)
            except (StateError, CounterOverflowError):
                complete.add_metric([name], 0)
                continue
            complete.add_metric([name], not view.missing)
            for cause in get_args(Cause):
                times = (each[cause].times for each in view.gaps.values() if cause in each)
                gaps.add_metric([name, cause], sum(times))
            if view.positions:
                accuracy.measure(name, view.summaries)
        self._measured = time.monotonic(), [complete, gaps, *accuracy.families]


class _Accuracy:
    """Amounts are in the deltas' units."""

    def __init__(self) -> None:
        by_estimator = "sketch", "estimator"
        self._bound = _gauge("error_bound", "Proved bound on a point's error.", *by_estimator)
        self._range_bound = _gauge(
            "range_error_bound", "Proved bound on any range's error.", *by_estimator
        )
        self._width = _gauge("interval_width", "Width of a point's calibrated interval.", "sketch")
        self._error = _gauge(
            "audit_mean_absolute_error", "Measured error of the sampled keys.", *by_estimator
        )
        self._coverage = _gauge(
            "audit_coverage_ratio", "Share of the sampled keys inside their intervals.", "sketch"
        )
        self._sampled = _gauge("audit_sample_keys", "Keys that are counted exactly.", "sketch")
        self._distinct = _gauge("distinct_keys", "Keys that have had an update.", "sketch")
        self.families: list[Metric] = list(vars(self).values())

    def measure(self, name: str, summaries: Summaries) -> None:
        points, unit = summaries.points, 10**summaries.points.scale
        audits = {}
        for estimator in ESTIMATORS:
            for family, sketch in (self._bound, points), (self._range_bound, summaries.ranges):
                with suppress(EstimatorError):
                    if sketch is not None:
                        family.add_metric([name, estimator], sketch.error_bound(estimator) / unit)
            with suppress(EstimatorError):
                if audit := points.audit(estimator):
                    audits[estimator] = audit
                    self._error.add_metric([name, estimator], audit.mean_absolute_error / unit)
        self._width.add_metric([name], points.interval_width() / unit)
        self._sampled.add_metric([name], audits["auto"].keys if audits else 0)
        if audits:
            self._coverage.add_metric([name], audits["auto"].coverage)
        if points.distinct_keys is not None:
            self._distinct.add_metric([name], points.distinct_keys)
