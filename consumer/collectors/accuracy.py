"""How far a sketch's answers are from the truth: as proved, as calibrated and as measured."""

from contextlib import suppress

from prometheus_client.core import Metric

from sketch_core import EstimatorError
from sketch_core.estimators import ESTIMATORS
from sketch_core.summaries import SketchPair

from .families import gauge_family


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
