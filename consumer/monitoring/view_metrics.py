"""Metrics of the merged view that a query would see. Every worker exports its own.

How far a sketch's answers are from the truth: as proved, as calibrated and as measured.

The totals of the keys and ranges that the settings list. Only these are ever labels.
"""

import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import get_args

from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from sketch_core import CounterOverflowError, EstimatorError
from sketch_core.worker_api import ESTIMATORS, GapCause, SketchPair

from ..errors import StateError
from ..metrics import gauge_family
from ..query.operations import run_operation
from ..query.protocol import Document, Point, Range
from ..query.view import MergedView, StalenessTracker
from ..query.view_builder import ViewBuilder
from ..settings.model import SketchSettings
from ..settings.watched import Watched

VIEW_WAIT_SECONDS = 2.0
_VIEW_KEEP_SECONDS = 120.0


class ViewCollector(Collector):
    """A view may need snapshots from a store that is slow or down, and that is when the other
    metrics matter most. So a scrape waits only briefly, and then takes the last measurement.
    """

    def __init__(
        self,
        sketches: Mapping[str, SketchSettings],
        views: ViewBuilder,
        staleness: StalenessTracker,
    ) -> None:
        self._watched = {name: sketch.watched for name, sketch in sketches.items()}
        self._views, self._staleness = views, staleness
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
        offset_range, accuracy, totals = _CoverageMetrics(), _AccuracyMetrics(), _WatchedMetrics()
        for name, watched in self._watched.items():
            try:
                view = self._views.build(name)
            except (StateError, CounterOverflowError):
                offset_range.complete.add_metric([name], 0)
                continue
            offset_range.measure(view, self._staleness.age_seconds(view, time.time()))
            if view.positions:
                accuracy.measure(name, view.sketch_pair)
            if not view.missing:
                totals.measure(name, watched, view.sketch_pair)
        self._measured = (
            time.monotonic(),
            [*offset_range.families, *accuracy.families, *totals.families],
        )


class _CoverageMetrics:
    def __init__(self) -> None:
        self.complete = gauge_family(
            "view_complete", "1 if answers cover every partition, else 0.", "sketch"
        )
        self._gaps = gauge_family(
            "view_gaps", "Accepted gaps in what answers cover.", "sketch", "cause"
        )
        self._age = gauge_family(
            "view_age_seconds", "Age of the oldest snapshot in answers.", "sketch"
        )
        self._updates = gauge_family("view_updates", "Updates that answers cover.", "sketch")
        self._rejected = gauge_family(
            "view_rejected_records", "Bad records that answers lack.", "sketch", "reason"
        )
        self.families: list[Metric] = list(vars(self).values())

    def measure(self, view: MergedView, age_seconds: float) -> None:
        name = view.sketch
        self.complete.add_metric([name], not view.missing)
        self._age.add_metric([name], age_seconds)
        for cause in get_args(GapCause):
            times = (each[cause].times for each in view.gaps.values() if cause in each)
            self._gaps.add_metric([name, cause], sum(times))
        if not view.missing:  # a sum without a shard would chart it as zero
            self._updates.add_metric([name], view.sketch_pair.points.updates)
            for reason, count in view.rejected.items():
                self._rejected.add_metric([name, reason], count)


class _AccuracyMetrics:
    """Amounts are in the deltas' units."""

    def __init__(self) -> None:
        by_estimator = "sketch", "estimator"
        self._bound = gauge_family("error_bound", "Proved bound on a point's error.", *by_estimator)
        self._range_bound = gauge_family(
            "range_error_bound", "Proved bound on any range's error.", *by_estimator
        )
        self._width = gauge_family(
            "interval_width", "Width of a point's calibrated interval.", "sketch"
        )
        self._error = gauge_family(
            "audit_mean_absolute_error", "Measured error of the sampled keys.", *by_estimator
        )
        self._coverage = gauge_family(
            "audit_coverage_ratio", "Share of the sampled keys inside their intervals.", "sketch"
        )
        self._confidence = gauge_family(
            "confidence_ratio", "Share that should be inside.", "sketch"
        )
        self._value = gauge_family(
            "audit_mean_absolute_value", "Mean size of the sampled keys' totals.", "sketch"
        )
        self._columns = gauge_family(
            "columns", "Columns in each row of the table of points.", "sketch"
        )
        self._sampled = gauge_family(
            "audit_sample_keys", "Keys that are counted exactly.", "sketch"
        )
        self._distinct = gauge_family("distinct_keys", "Keys that have had an update.", "sketch")
        self.families: list[Metric] = list(vars(self).values())

    def measure(self, name: str, sketch_pair: SketchPair) -> None:
        points, unit = sketch_pair.points, 10**sketch_pair.points.scale
        audits = {}
        for estimator in ESTIMATORS:
            for family, sketch in (self._bound, points), (self._range_bound, sketch_pair.ranges):
                with suppress(EstimatorError):
                    if sketch is not None:
                        family.add_metric([name, estimator], sketch.error_bound(estimator) / unit)
            with suppress(EstimatorError):
                if audit := points.audit(estimator):
                    audits[estimator] = audit
                    self._error.add_metric([name, estimator], audit.mean_absolute_error / unit)
        self._width.add_metric([name], points.interval_width() / unit)
        self._confidence.add_metric([name], points.confidence())
        self._columns.add_metric([name], points.width)
        self._sampled.add_metric([name], audits["auto"].keys if audits else 0)
        if audits:
            self._coverage.add_metric([name], audits["auto"].coverage)
            self._value.add_metric([name], sketch_pair.mean_sampled_size() / unit)
        if points.distinct_keys is not None:
            self._distinct.add_metric([name], points.distinct_keys)


_PARTS = {
    "estimate": "Estimated total",
    "low": "Lower end of the interval for the total",
    "high": "Upper end of the interval for the total",
}


class _WatchedMetrics:
    """They come from the code that answers requests, so a chart and a reply agree."""

    def __init__(self) -> None:
        self._gauges = {
            (kind, part): gauge_family(
                f"watched_{kind}_{part}", f"{what} of a watched {kind}.", "sketch", kind
            )
            for kind in ("key", "range")
            for part, what in _PARTS.items()
        }
        self.families: list[Metric] = list(self._gauges.values())

    def measure(self, name: str, watched: Watched, sketch_pair: SketchPair) -> None:
        if keys := watched.keys:
            found = run_operation(Point(op="point", keys=list(keys.values())), sketch_pair)
            self._add(name, "key", list(keys), found)
        if ranges := watched.ranges:
            found = run_operation(Range(op="range", ranges=list(ranges.values())), sketch_pair)
            self._add(name, "range", list(ranges), found)

    def _add(self, name: str, kind: str, labels: list[str], found: Document) -> None:
        for label, result in zip(labels, found["results"], strict=True):
            for part in _PARTS:
                self._gauges[kind, part].add_metric([name, label], float(result[part]))
