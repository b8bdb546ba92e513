"""Questions about snapshots, answered as a worker would answer them."""

import time

from sketch_core import CounterOverflowError

from ..errors import QueryError
from ..state.ages import Ages
from ..state.archive import Archive
from ..state.files import Content
from .answers import answer, results
from .progress import behind
from .requests import read_request
from .targets import sketches_of
from .wire import Document


def answer_offline(document: Document, content: Content) -> Document:
    """The request must be neither `fresh` nor a `checkpoint`."""
    request = read_request(document)
    if not isinstance(content, Archive):
        if request.sketch is not None or request.at_least:
            raise QueryError("bad_request", "this file is one sketch, with no name and no offsets")
        return {"id": None, "ok": True, **results(request, content)}

    if not content.sketches:
        raise QueryError("refused", "this file holds no shards")
    (sketch,) = sketches_of(request, content.sketches)
    try:
        view = content.view(sketch)
    except CounterOverflowError as error:
        raise QueryError("refused", f"across the shards, {error}") from None
    if obstacle := behind(sketch, view.positions, request.least_positions):
        raise QueryError("refused", f"{obstacle}; use a later snapshot")
    return {"id": None, "ok": True, **answer(request, view, Ages().seconds(view, time.time()))}
