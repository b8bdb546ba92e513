"""Questions about snapshots, answered as a worker would answer them."""

import time

from sketch_core import CounterOverflowError

from ..errors import QueryError
from ..state.ages import Ages
from ..state.archive import Archive
from ..state.files import Content
from .answers import answer
from .progress import behind
from .requests import InnerProduct, read_request
from .results import results
from .targets import sketches_of
from .wire import Document


def answer_offline(document: Document, content: Content) -> Document:
    """The request must be neither `fresh` nor a `checkpoint`."""
    request = read_request(document)
    if not isinstance(content, Archive):
        if isinstance(request, InnerProduct):
            raise QueryError("refused", "this file is one sketch; ask an export that holds both")
        if request.sketch is not None or request.at_least:
            raise QueryError("bad_request", "this file is one sketch, with no name and no offsets")
        return {"id": None, "ok": True, **results(request, content)}

    if not content.sketches:
        raise QueryError("refused", "this file holds no shards")
    try:
        views = [content.view(sketch) for sketch in sketches_of(request, content.sketches)]
    except CounterOverflowError as error:
        raise QueryError("refused", f"across the shards, {error}") from None
    for view in views:
        # A position in a topic that only the other sketch reads is not this one's to reach.
        elsewhere = {p.topic for each in views for p in each.positions} - view.topics
        least = {p: at for p, at in request.least_positions.items() if p.topic not in elsewhere}
        if obstacle := behind(view.sketch, view.positions, least):
            raise QueryError("refused", f"{obstacle}; use a later snapshot")
    age = max(Ages().seconds(view, time.time()) for view in views)
    return {"id": None, "ok": True, **answer(request, views, age)}
