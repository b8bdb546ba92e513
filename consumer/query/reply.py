"""A reply's body as a pure function of a request and a view.

Questions about snapshots, answered as a worker would answer them.
"""

import time
from collections.abc import Iterable, Mapping

import msgspec

from sketch_core import CounterOverflowError
from sketch_core.worker_api import TimeRange

from ..errors import QueryError
from ..kafka_types import TopicPartition
from ..store.exports import Export, SnapshotContent
from ..timing import now_ms
from .freshness import describe_lag, requested_sketches
from .operations import inner_product, movers, run_operation
from .protocol import Document, Info, InnerProduct, Movers, Request, Top, parse_request
from .time_range import (
    align_to_buckets,
    describe_time_range,
    describe_windows,
    requested_time_range,
)
from .view import MergedView, StalenessTracker, view_of_export


def build_reply(
    request: Request, views: list[MergedView], age_seconds: float, asked: TimeRange | None = None
) -> Document:
    """There is one view, or for an inner product of two sketches, two.

    With a span that was `asked` for, they must have their buckets.
    """
    view, other = views[0], views[-1]
    span = asked and align_to_buckets(request, asked, views)
    tracked = isinstance(request, Info | Movers | Top)
    held = [each.during(span, tracked=tracked) if span else each.sketch_pair for each in views]
    spans = {"span": span} if span else {}
    if isinstance(request, InnerProduct):
        body = inner_product(request, held[0].points, held[-1].points)
        body |= _view_coverage(view) | {"with": {"sketch": other.sketch, **_view_coverage(other)}}
        body["complete"] &= not other.missing
    elif isinstance(request, Movers):
        assert span is not None
        spans["previous_span"] = span.previous
        body = movers(request, held[0], view.during(span.previous, tracked=True)) | _view_coverage(
            view
        )
    else:
        body = run_operation(request, held[0], None if span else view.tombstones) | _view_coverage(
            view
        )
    if isinstance(request, Info):
        body["results"][0] |= describe_windows(view)
    for name, each_span in spans.items():
        body[name] = describe_time_range(each_span, views)
        body["complete"] &= body[name]["complete"]
    return {"sketch": view.sketch, **body, "age_seconds": age_seconds}


def _view_coverage(view: MergedView) -> Document:
    gaps = {"gaps": describe_gaps(view)} if view.gaps else {}
    return {
        **describe_positions(view.positions, view.missing),
        **gaps,
        "rejected": view.rejected.total(),
    }


def describe_gaps(view: MergedView) -> list[Document]:
    return [
        {"topic": topic, "partition": number, "cause": cause, **msgspec.structs.asdict(gap)}
        for (topic, number), gaps in sorted(view.gaps.items())
        for cause, gap in sorted(gaps.items())
    ]


def describe_positions(
    positions: Mapping[TopicPartition, int], missing: Iterable[TopicPartition]
) -> Document:
    covered: dict[str, dict[str, int]] = {}
    for (topic, number), offset in sorted(positions.items()):
        covered.setdefault(topic, {})[str(number)] = offset
    absent: dict[str, list[int]] = {}
    for topic, number in sorted(missing):
        absent.setdefault(topic, []).append(number)
    return {"complete": not absent, "positions": covered} | ({"missing": absent} if absent else {})


def reply_from_snapshot(document: Document, content: SnapshotContent) -> Document:
    """The request must be neither `fresh` nor a `checkpoint`."""
    request = parse_request(document)
    span = requested_time_range(request, now_ms())
    if not isinstance(content, Export):
        if span is not None:
            raise QueryError("refused", "this file is one sketch, with no time buckets")
        if isinstance(request, InnerProduct):
            raise QueryError("refused", "this file is one sketch; ask an export that holds both")
        if request.sketch is not None or request.at_least:
            raise QueryError("bad_request", "this file is one sketch, with no name and no offsets")
        return {"id": None, "ok": True, **run_operation(request, content)}

    if not content.sketches:
        raise QueryError("refused", "this file holds no shards")
    try:
        return {"id": None, "ok": True, **_from_shards(request, content, span)}
    except CounterOverflowError as error:
        raise QueryError("refused", f"across the shards, {error}") from None


def _from_shards(request: Request, export: Export, span: TimeRange | None) -> Document:
    views = [
        view_of_export(export, sketch) for sketch in requested_sketches(request, export.sketches)
    ]
    for view in views:
        # A position in a topic that only the other sketch reads is not this one's to reach.
        elsewhere = {p.topic for each in views for p in each.positions} - view.topics
        least = {p: at for p, at in request.least_positions.items() if p.topic not in elsewhere}
        if obstacle := describe_lag(view.sketch, view.positions, least):
            raise QueryError("refused", f"{obstacle}; use a later snapshot")
    age = max(StalenessTracker().age_seconds(view, time.time()) for view in views)
    return build_reply(request, views, age, span)
