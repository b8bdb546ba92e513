"""Metrics of the data in a view: its sums and groups, watched keys and ranges, and top keys.

Estimates come from the code that answers requests, so that a chart and a reply agree. A series
cannot carry a reply's `complete`, so an amount that would be incomplete is left out.

Each measurement starts from empty families, so a key that leaves a list leaves the scrape.
"""

from collections.abc import Mapping

from prometheus_client.core import Metric, UnknownMetricFamily

from sketch_core.worker_api import ORDERS, SketchPair, TimeRange

from ..event_metrics import gauge_family
from ..query.operations import run_operation
from ..query.protocol import Document, Point, Range, Request, Top, in_user_units
from ..query.time_range import align_to_buckets, describe_time_range
from ..query.view import View
from ..settings.watched_keys import Watched
from ..timing import now_ms
from .key_labels import label_top_keys

# The fields of a result that are exported, and how each help text starts.
_RESULT_FIELDS = {
    "estimate": "Estimated total",
    "low": "Lower end of the interval for the total",
    "high": "Upper end of the interval for the total",
}


class SumMetrics:
    """One measurement's series of each view's exact sums and its groups, over all time."""

    def __init__(self) -> None:
        # Untyped, because promtool rejects a gauge whose name ends in `_total`.
        self._total = UnknownMetricFamily(
            "ksketch_view_total", "Sum of all deltas. It can fall.", labels=["sketch"]
        )
        self._volume = gauge_family(
            "view_volume", "Sum of the absolute values of all deltas.", "sketch"
        )
        self._tracked_groups = gauge_family(
            "tracked_groups", "Groups that keep their own top keys.", "sketch"
        )
        self._max_groups = gauge_family("max_groups", "Most groups that are tracked.", "sketch")
        self._all_groups_tracked = gauge_family(
            "all_groups_tracked", "1 if no group has been beyond the limit, else 0.", "sketch"
        )
        self.families: list[Metric] = [
            self._total,
            self._volume,
            self._tracked_groups,
            self._max_groups,
            self._all_groups_tracked,
        ]

    def measure(self, view: View) -> None:
        """Add one view's samples, unless a partition is missing."""
        if view.missing:
            return
        labels = [view.sketch]
        points = view.sketch_pair.points
        self._total.add_metric(labels, float(in_user_units(points.total, points.scale)))
        self._volume.add_metric(labels, float(in_user_units(points.volume, points.scale)))
        groups = view.sketch_pair.groups
        if groups is not None:
            self._tracked_groups.add_metric(labels, groups.group_count)
            self._max_groups.add_metric(labels, groups.max_groups)
            self._all_groups_tracked.add_metric(labels, not groups.any_untracked)


class WatchedMetrics:
    """One measurement's series of the watched keys and ranges, the top keys, and their span."""

    def __init__(self) -> None:
        self._keys = _IntervalGauges("watched_key", "a watched key", "key")
        self._ranges = _IntervalGauges("watched_range", "a watched range", "range")
        self._top_keys = _IntervalGauges("top_key", "a top key", "order", "key")
        self._span = gauge_family(
            "watched_span_seconds", "Span that watched and top series cover.", "sketch"
        )
        self._span_complete = gauge_family(
            "watched_span_complete", "1 if that span is missing no update, else 0.", "sketch"
        )
        self.families: list[Metric] = [
            *self._keys.families,
            *self._ranges.families,
            *self._top_keys.families,
            self._span,
            self._span_complete,
        ]

    def measure(self, view: View, watched: Watched) -> None:
        """Add one view's samples. If the view or the span is incomplete, only describe the span."""
        if watched.last_ms is None:
            if not view.missing:
                self._add_estimates(view, view.sketch_pair, watched)
            return
        span = _span_ending_now(view, watched.last_ms)
        is_complete = not view.missing and describe_time_range(span, [view])["complete"]
        self._span.add_metric([view.sketch], watched.last_ms / 1000)
        self._span_complete.add_metric([view.sketch], is_complete)
        if is_complete:
            sketch_pair = view.sum_buckets(span, tracked=watched.top is not None)
            self._add_estimates(view, sketch_pair, watched)

    def _add_estimates(self, view: View, sketch_pair: SketchPair, watched: Watched) -> None:
        def results_of(request: Request) -> list[Document]:
            return list(run_operation(request, sketch_pair, view.total.key_parts)["results"])

        watched_keys = {}
        if watched.keys:
            results = results_of(Point(op="point", keys=list(watched.keys.values())))
            watched_keys = dict(zip(watched.keys, results, strict=True))
            self._keys.add([view.sketch], watched_keys)
        if watched.ranges:
            results = results_of(Range(op="range", ranges=list(watched.ranges.values())))
            self._ranges.add([view.sketch], dict(zip(watched.ranges, results, strict=True)))
        if watched.top is not None:
            for order in ORDERS:
                results = results_of(Top(op="top", k=watched.top, order=order))
                labels = label_top_keys(results, watched_keys)
                self._top_keys.add([view.sketch, order], dict(zip(labels, results, strict=True)))


class _IntervalGauges:
    """The gauges `NAME_estimate`, `NAME_low` and `NAME_high`."""

    def __init__(self, name: str, subject: str, *labels: str) -> None:
        self._gauges = {
            field: gauge_family(f"{name}_{field}", f"{text} of {subject}.", "sketch", *labels)
            for field, text in _RESULT_FIELDS.items()
        }
        self.families: list[Metric] = list(self._gauges.values())

    def add(self, shared_labels: list[str], results: Mapping[str, Document]) -> None:
        """Add a reply's results, which are given by the value of their last label."""
        for label, result in results.items():
            for field, gauge in self._gauges.items():
                gauge.add_metric([*shared_labels, label], float(result[field]))


def _span_ending_now(view: View, length_ms: int) -> TimeRange:
    """Return the whole time buckets that would answer a request with this `last`."""
    now = now_ms()
    return align_to_buckets(Top(op="top"), TimeRange(now - length_ms, now), [view])
