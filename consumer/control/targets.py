"""Which sketches a request is about, and how far each must have counted to answer it."""

from collections.abc import Collection, Mapping

from ..errors import QueryError
from ..settings.model import DEFAULT_SKETCH, SketchSettings
from ..state.source import Positions
from ..text import unknown_choice
from .progress import OffsetLookupCache, RequiredOffsets
from .requests import Checkpoint, InnerProduct, Request


def requested_sketches(request: Request, names: Collection[str]) -> list[str]:
    """The one that it is put to comes first."""
    chosen = _put_to(request, names)
    if not isinstance(request, InnerProduct) or request.other in chosen:
        return chosen
    if request.other not in names:
        raise QueryError("bad_request", f"with: {unknown_choice('sketch', request.other, names)}")
    return [*chosen, request.other]


def _put_to(request: Request, names: Collection[str]) -> list[str]:
    if request.sketch is not None:
        if request.sketch not in names:
            raise QueryError("bad_request", unknown_choice("sketch", request.sketch, names))
        return [request.sketch]
    if len(names) == 1 or isinstance(request, Checkpoint):
        return list(names)
    if DEFAULT_SKETCH in names:
        return [DEFAULT_SKETCH]
    raise QueryError(
        "bad_request", f"name a sketch (--sketch); this deployment has {', '.join(names)}"
    )


def required_offsets(
    request: Request, sketches: Mapping[str, SketchSettings], progress: OffsetLookupCache
) -> RequiredOffsets:
    chosen = requested_sketches(request, sketches)
    topics = {topic for sketch in chosen for topic in sketches[sketch].topics}
    for topic in (request.at_least or {}).keys() - topics:
        raise QueryError("bad_request", f"at_least: {unknown_choice('topic', topic, topics)}")

    targets = {}
    for sketch in chosen:
        target: Positions = {}
        if request.fresh:
            target |= progress.end_offsets(sketch)
        elif isinstance(request, Checkpoint):
            target |= progress.counted(sketch)
        for partition, offset in request.least_positions.items():
            if partition.topic in sketches[sketch].topics:
                if not progress.has(sketch, partition):
                    raise QueryError("bad_request", f"at_least: there is no partition {partition}")
                target[partition] = max(offset, target.get(partition, 0))
        targets[sketch] = target
    return targets
