"""Metrics of the view that a query would see. Every worker exports its own.

This file measures what the view covers, the memory of its counters, and how accurate its answers
are. `data_metrics` measures the data itself.

Measuring a very large table can take longer than a scrape may. So views are measured on another
thread. A scrape waits briefly for that thread, and then takes the last finished measurement.
"""

import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import get_args

from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from sketch_core import EstimatorError
from sketch_core.worker_api import ESTIMATORS, GapCause, SketchPair

from ..event_metrics import gauge_family
from ..query.view import LiveViews, StalenessTracker, View
from ..settings.model import SketchSettings
from .data_metrics import SumMetrics, WatchedMetrics

VIEW_WAIT_SECONDS = 2.0
_MAX_MEASUREMENT_AGE_SECONDS = 120.0


class ViewCollector(Collector):
    """The series of each sketch's view."""

    def __init__(
        self,
        sketches: Mapping[str, SketchSettings],
        views: LiveViews,
        staleness: StalenessTracker,
    ) -> None:
        self._watched = {name: sketch.watched for name, sketch in sketches.items()}
        self._views = views
        self._staleness = staleness
        self._lock = threading.Lock()
        self._thread: threading.Thread | None = None
        # When the last measurement ended, and its result. Replaced whole, so it needs no lock.
        self._measurement: tuple[float, list[Metric]] = (0.0, [])

    def collect(self) -> list[Metric]:
        """Start a measurement unless one is running, wait briefly, and return the latest."""
        with self._lock:
            if self._thread is None or not self._thread.is_alive():
                self._thread = threading.Thread(target=self._measure, daemon=True)
                self._thread.start()
            thread = self._thread
        thread.join(VIEW_WAIT_SECONDS)
        measured_at, families = self._measurement
        return families if time.monotonic() - measured_at < _MAX_MEASUREMENT_AGE_SECONDS else []

    def _measure(self) -> None:
        """Measure each sketch's view, and keep the result for `collect`."""
        coverage = _CoverageMetrics()
        memory = _MemoryMetrics()
        accuracy = _AccuracyMetrics()
        sums = SumMetrics()
        estimates = WatchedMetrics()
        for name, watched in self._watched.items():
            with self._views.open(name) as view:
                coverage.measure(view, self._staleness.age_seconds(view, time.time()))
                memory.measure(view)
                if view.positions:
                    accuracy.measure(name, view.sketch_pair)
                sums.measure(view)
                estimates.measure(view, watched)
        parts = coverage, memory, accuracy, sums, estimates
        families = [family for part in parts for family in part.families]
        self._measurement = (time.monotonic(), families)


class _CoverageMetrics:
    """One measurement's series of which records each view covers."""

    def __init__(self) -> None:
        self.complete = gauge_family(
            "view_complete", "1 if answers cover every partition, else 0.", "sketch"
        )
        self._gaps = gauge_family(
            "view_gaps", "Accepted gaps in what answers cover.", "sketch", "cause"
        )
        self._age = gauge_family(
            "view_age_seconds", "Age of the oldest commit in answers.", "sketch"
        )
        self._updates = gauge_family("view_updates", "Updates that answers cover.", "sketch")
        self._rejected = gauge_family(
            "view_rejected_records", "Bad records left out of answers.", "sketch", "reason"
        )
        self.families: list[Metric] = [
            self.complete,
            self._gaps,
            self._age,
            self._updates,
            self._rejected,
        ]

    def measure(self, view: View, age_seconds: float) -> None:
        """Add one view's samples."""
        name = view.sketch
        self.complete.add_metric([name], not view.missing)
        self._age.add_metric([name], age_seconds)
        for cause in get_args(GapCause):
            times = sum(gaps[cause].times for gaps in view.gaps.values() if cause in gaps)
            self._gaps.add_metric([name, cause], times)
        if not view.missing:  # otherwise a chart would show the missing partition as zero
            self._updates.add_metric([name], view.sketch_pair.points.updates)
            for reason, count in view.rejected.items():
                self._rejected.add_metric([name, reason], count)


class _MemoryMetrics:
    """One measurement's series of the memory of each view's counters, with its time buckets."""

    def __init__(self) -> None:
        self._used = gauge_family("used_bytes", "Memory that the counters take now.", "sketch")
        self._most = gauge_family("max_bytes", "Most memory that the counters can take.", "sketch")
        self.families: list[Metric] = [self._used, self._most]

    def measure(self, view: View) -> None:
        """Add one view's samples."""
        self._used.add_metric([view.sketch], view.total.used_bytes)
        self._most.add_metric([view.sketch], view.total.nbytes)


class _AccuracyMetrics:
    """One measurement's series of each sketch's error: proved, calibrated and measured.

    Amounts are in the deltas' units.
    """

    def __init__(self) -> None:
        self._bound = gauge_family(
            "error_bound", "Proved bound on a point's error.", "sketch", "estimator"
        )
        self._range_bound = gauge_family(
            "range_error_bound", "Proved bound on any range's error.", "sketch", "estimator"
        )
        self._interval_width = gauge_family(
            "interval_width", "Width of a point's calibrated interval.", "sketch"
        )
        self._audit_error = gauge_family(
            "audit_mean_absolute_error",
            "Measured error of the sampled keys.",
            "sketch",
            "estimator",
        )
        self._audit_coverage = gauge_family(
            "audit_coverage_ratio", "Share of the sampled keys inside their intervals.", "sketch"
        )
        self._confidence = gauge_family(
            "confidence_ratio", "Share of the keys that should be inside their intervals.", "sketch"
        )
        self._audit_value = gauge_family(
            "audit_mean_absolute_value", "Mean size of the sampled keys' totals.", "sketch"
        )
        self._columns = gauge_family(
            "columns", "Columns in each row of the table of points.", "sketch"
        )
        self._audit_keys = gauge_family(
            "audit_sample_keys", "Keys that are counted exactly.", "sketch"
        )
        self._distinct_keys = gauge_family(
            "distinct_keys", "Keys that have had an update.", "sketch"
        )
        self.families: list[Metric] = [
            self._bound,
            self._range_bound,
            self._interval_width,
            self._audit_error,
            self._audit_coverage,
            self._confidence,
            self._audit_value,
            self._columns,
            self._audit_keys,
            self._distinct_keys,
        ]

    def measure(self, name: str, sketch_pair: SketchPair) -> None:
        """Add one sketch's samples. An estimator that its stream does not allow gets none."""
        points = sketch_pair.points
        ranges = sketch_pair.ranges
        unit = 10**points.scale
        audits = {}
        for estimator in ESTIMATORS:
            labels = [name, estimator]
            with suppress(EstimatorError):
                self._bound.add_metric(labels, points.error_bound(estimator) / unit)
            if ranges is not None:
                with suppress(EstimatorError):
                    self._range_bound.add_metric(labels, ranges.error_bound(estimator) / unit)
            with suppress(EstimatorError):
                if audit := points.audit(estimator):
                    audits[estimator] = audit
                    self._audit_error.add_metric(labels, audit.mean_absolute_error / unit)
        self._interval_width.add_metric([name], points.interval_width() / unit)
        self._confidence.add_metric([name], points.confidence())
        self._columns.add_metric([name], points.width)
        self._audit_keys.add_metric([name], audits["auto"].keys if audits else 0)
        if audits:
            self._audit_coverage.add_metric([name], audits["auto"].coverage)
            self._audit_value.add_metric([name], sketch_pair.mean_sampled_magnitude() / unit)
        if points.distinct_keys is not None:
            self._distinct_keys.add_metric([name], points.distinct_keys)
