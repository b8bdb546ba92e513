"""Builds a reply's body from a request and views, for a worker or for a snapshot file.

The body is the op's results, from `operations`, and what they cover: positions, missing partitions,
gaps, rejected records and the time range. `build_reply` is a pure function, so a file gives the
reply that a worker with the same total would give.
"""

import time
from collections.abc import Iterable, Mapping

import msgspec

from sketch_core import CounterOverflowError
from sketch_core.worker_api import TimeRange, excerpt, parse_json_array

from ..errors import QueryError
from ..kafka_types import TopicPartition
from ..state.nothing_counted import explain_nothing_counted
from ..store.exports import Export, SnapshotContent
from ..timing import now_ms
from .freshness import describe_lag, requested_sketches
from .history import histories
from .operations import SkippedRecords, inner_product, run_operation
from .protocol import (
    Document,
    Info,
    InnerProduct,
    Movers,
    Point,
    Range,
    Request,
    Sketches,
    Top,
    parse_request,
)
from .rankings import movers
from .time_range import (
    align_to_buckets,
    describe_time_range,
    describe_windows,
    requested_time_range,
)
from .view import StalenessTracker, View, view_of_export


def build_reply(
    request: Request,
    views: list[View],
    age_seconds: float,
    requested_range: TimeRange | None = None,
) -> Document:
    """Run the request on the views, and return the reply without its `id` and `ok`.

    There is one view, or two for an inner product of two sketches.
    """
    view = views[0]
    time_range = requested_range and align_to_buckets(request, requested_range, views)
    # The histories come first, so that one which is too large is refused before any other work.
    history_by_result = []
    if isinstance(request, Point | Range) and request.history:
        history_by_result = histories(request, view, time_range)
    body = _run_on_views(request, views, time_range)
    for result, history in zip(body["results"], history_by_result, strict=False):
        result["history"] = history
    if isinstance(request, Info):
        (info,) = body["results"]
        info |= _info_from_view(view, time_range)

    if time_range is not None:
        reported_ranges = {"span": time_range}  # by the reply's field
        if isinstance(request, Movers):
            reported_ranges["previous_span"] = time_range.previous
        for field, reported_range in reported_ranges.items():
            body[field] = describe_time_range(reported_range, views)
            if not body[field]["complete"]:
                body["complete"] = False
    body |= _note_on_zero(request, body, views)
    return {"sketch": view.sketch, **body, "age_seconds": age_seconds}


def reply_from_snapshot(document: Document, content: SnapshotContent) -> Document:
    """Answer a request from a file or a checkpoint folder, or raise QueryError.

    The request must be neither `fresh` nor a `checkpoint`.
    """
    request = parse_request(document)
    time_range = requested_time_range(request, now_ms())
    if not isinstance(content, Export):
        if time_range is not None or (isinstance(request, Point | Range) and request.history):
            raise QueryError("refused", "this file is one sketch, with no time buckets")
        if isinstance(request, Sketches):
            raise QueryError("refused", "this file is one sketch, with no name and no topics")
        if isinstance(request, InnerProduct):
            raise QueryError("refused", "this file is one sketch; query an export that holds both")
        if request.sketch is not None or request.at_least:
            raise QueryError("bad_request", "this file is one sketch, with no name and no offsets")
        body = run_operation(request, content)
        return {"id": None, "ok": True, **body, **_note_on_zero(request, body, [])}

    if not content.sketches:
        raise QueryError("refused", "this file holds no totals")
    if isinstance(request, Sketches):
        topics = {sketch: _topics_in_export(content, sketch) for sketch in content.sketches}
        return {"id": None, "ok": True, **describe_sketches(topics)}
    try:
        return {"id": None, "ok": True, **_reply_from_export(request, content, time_range)}
    except CounterOverflowError as error:
        raise QueryError("refused", f"across the partitions, {error}") from None


def describe_sketches(topics_by_sketch: Mapping[str, Iterable[str]]) -> Document:
    """Return the body of a `sketches` reply. The sketches and their topics are sorted by name."""
    results = [
        {"sketch": sketch, "topics": sorted(topics_by_sketch[sketch])}
        for sketch in sorted(topics_by_sketch)
    ]
    return {"results": results}


def describe_positions(
    positions: Mapping[TopicPartition, int], missing: Iterable[TopicPartition]
) -> Document:
    """Return a reply's `complete` and `positions`, and `missing` if any partition is missing."""
    offsets_by_topic: dict[str, dict[str, int]] = {}
    for (topic, number), offset in sorted(positions.items()):
        offsets_by_topic.setdefault(topic, {})[str(number)] = offset
    missing_by_topic: dict[str, list[int]] = {}
    for topic, number in sorted(missing):
        missing_by_topic.setdefault(topic, []).append(number)
    fields: Document = {"complete": not missing_by_topic, "positions": offsets_by_topic}
    if missing_by_topic:
        fields["missing"] = missing_by_topic
    return fields


def _run_on_views(request: Request, views: list[View], time_range: TimeRange | None) -> Document:
    """Run the op on all time or on an aligned time range, and add what the views cover."""
    view = views[0]
    key_parts = view.total.key_parts
    if time_range is None:
        sketch_pairs = [each.sketch_pair for each in views]
        skipped = SkippedRecords(view.tombstones, view.filtered)
    else:
        tracked = isinstance(request, Info | Movers | Top)
        sketch_pairs = [each.sum_buckets(time_range, tracked=tracked) for each in views]
        skipped = SkippedRecords(None, None)  # no time bucket counts them

    if isinstance(request, InnerProduct):
        other = views[-1]
        _check_same_key_parts(view, other)
        body = inner_product(request, sketch_pairs[0].points, sketch_pairs[-1].points)
        body |= _describe_coverage(view)
        body["with"] = {"sketch": other.sketch, **_describe_coverage(other)}
        if other.missing:
            body["complete"] = False
        return body
    if isinstance(request, Movers):
        assert time_range is not None
        previous = view.sum_buckets(time_range.previous, tracked=True)
        return movers(request, sketch_pairs[0], previous, key_parts) | _describe_coverage(view)
    return run_operation(request, sketch_pairs[0], key_parts, skipped) | _describe_coverage(view)


def _describe_coverage(view: View) -> Document:
    """Return the reply's fields that say which records the view covers and which it leaves out."""
    fields = describe_positions(view.positions, view.missing)
    if view_gaps := view.gaps:
        fields["gaps"] = [
            {"topic": topic, "partition": number, "cause": cause, **msgspec.structs.asdict(gap)}
            for (topic, number), gaps in sorted(view_gaps.items())
            for cause, gap in sorted(gaps.items())
        ]
    fields["rejected"] = view.rejected.total()
    return fields


def _info_from_view(view: View, time_range: TimeRange | None) -> Document:
    """Return the fields of `info` that the counters alone do not give."""
    fields = {"group": view.total.decoding.get("group"), **describe_windows(view)}
    if time_range is not None:  # `bytes` then describes one bucket, so these do too
        pairs = [bucket.sketch_pair for bucket in view.buckets_in(time_range)]
        fields["used_bytes"] = max((pair.used_bytes for pair in pairs), default=0)
        if view.sketch_pair.groups is not None:
            sizes = (pair.groups.used_bytes for pair in pairs if pair.groups)
            fields["group_bytes"] = max(sizes, default=0)
    return fields


def _check_same_key_parts(view: View, other: View) -> None:
    """Refuse an inner product of two sketches that cannot have a key in common."""
    if view.total.key_parts != other.total.key_parts:
        raise QueryError(
            "refused",
            f"the sketches' keys differ in their number of parts: {view.total.key_parts} in "
            f"{view.sketch}, and {other.total.key_parts} in {other.sketch}",
        )


def _note_on_zero(request: Request, body: Document, views: list[View]) -> Document:
    """Return the reply's `note`, if a mistake may be why its results are empty or 0."""
    for view in views:
        if cause := explain_nothing_counted(view.total.decoding, view.total.partitions):
            return {"note": f"Sketch {view.sketch} has counted nothing: {cause}."}
    if isinstance(request, Point):
        for result in body["results"]:
            # Such text is a valid plain key, as from a producer that writes its keys in JSON.
            if result["low"] <= 0 <= result["high"] and parse_json_array(result["key"]):
                return {
                    "note": f"This sketch's keys have one part, so {excerpt(result['key'])} was "
                    "looked up as text, and not as a composite key."
                }
    return {}


def _topics_in_export(export: Export, sketch: str) -> set[str]:
    return {each.topic for each in [*export.partitions(sketch), *export.missing(sketch)]}


def _reply_from_export(request: Request, export: Export, time_range: TimeRange | None) -> Document:
    """Add up an export's totals, check them against the request's `at_least`, and answer."""
    names = requested_sketches(request, export.sketches)
    views = [view_of_export(export, sketch) for sketch in names]
    all_topics = {partition.topic for view in views for partition in view.positions}
    for view in views:
        # A view need not reach a position in a topic that only the other sketch reads.
        other_topics = all_topics - view.topics
        required = {
            partition: offset
            for partition, offset in request.min_positions.items()
            if partition.topic not in other_topics
        }
        if lag := describe_lag(view.sketch, view.positions, required):
            raise QueryError("refused", f"{lag}; use a later snapshot")
    age_seconds = max(StalenessTracker().age_seconds(view, time.time()) for view in views)
    return build_reply(request, views, age_seconds, time_range)
