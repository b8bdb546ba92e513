"""Questions about snapshots, answered as a worker would answer them."""

import time

from sketch_core import CounterOverflowError
from sketch_core.spans import TimeRange

from ..clock import now_ms
from ..errors import QueryError
from ..state.ages import StalenessTracker
from ..state.archive import Export
from ..state.files import SnapshotContent
from .answers import build_reply
from .progress import describe_lag
from .requests import InnerProduct, Request, parse_request
from .results import run_operation
from .spans import requested_time_range
from .targets import requested_sketches
from .wire import Document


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
    views = [export.view(sketch) for sketch in requested_sketches(request, export.sketches)]
    for view in views:
        # A position in a topic that only the other sketch reads is not this one's to reach.
        elsewhere = {p.topic for each in views for p in each.positions} - view.topics
        least = {p: at for p, at in request.least_positions.items() if p.topic not in elsewhere}
        if obstacle := describe_lag(view.sketch, view.positions, least):
            raise QueryError("refused", f"{obstacle}; use a later snapshot")
    age = max(StalenessTracker().age_seconds(view, time.time()) for view in views)
    return build_reply(request, views, age, span)
