"""Metrics of the merged view that a query would see. Every worker exports its own."""

import threading
import time
from collections.abc import Mapping
from typing import get_args

from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from sketch_core import CounterOverflowError
from sketch_core.shard import GapCause

from ..errors import StateError
from ..settings.model import SketchSettings
from ..state.ages import StalenessTracker
from ..state.view import MergedView
from ..state.views import ViewBuilder
from .accuracy import _AccuracyMetrics
from .families import gauge_family
from .watched import _WatchedMetrics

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
