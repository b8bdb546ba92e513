"""The totals of the keys and ranges that the settings list. Only these are ever labels."""

from prometheus_client.core import Metric

from sketch_core.summaries import SketchPair

from ..control.requests import Point, Range
from ..control.results import run_operation
from ..control.wire import Document
from ..settings.watched import Watched
from .families import gauge_family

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
