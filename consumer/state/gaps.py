"""Whether a shard can go on from its offset, and how it goes on if the user accepts a gap."""

from sketch_core.shard import Cause, Shard

from ..errors import StateError
from ..logs import log
from .loader import RECOUNT
from .source import Extent, same_topic

_REMEDY = f"to keep the counts and go on past the gap, add --accept-gaps; or, {RECOUNT}"


def find_gap(shard: Shard, extent: Extent, *, refused: bool = False) -> Cause | None:
    """`refused` says that the broker would not read from an offset that its extent now has."""
    if shard.offset is None:
        return None
    if not same_topic(shard.topic_id, extent.topic_id):
        return "recreated"
    if refused or shard.offset > extent.high or shard.truncated:
        return "truncated"
    return "retention" if shard.offset < extent.low else None


def accept_gap(shard: Shard, cause: Cause, extent: Extent) -> None:
    resume = extent.low
    if cause == "truncated":
        resume = max(extent.low, min(shard.offset or 0, extent.high))
    log.warning("%s; going on from offset %d, with a gap", _describe(shard, cause, extent), resume)
    shard.skip(cause, resume)


def gap_error(shard: Shard, cause: Cause, extent: Extent) -> StateError:
    return StateError(f"{_describe(shard, cause, extent)}; {_REMEDY}")


def _describe(shard: Shard, cause: Cause, extent: Extent) -> str:
    what = {
        "retention": f"retention has deleted the records below offset {extent.low}",
        "truncated": "the partition has been truncated, and has lost records that were counted",
        "recreated": "the topic has been deleted and created again since, so its offsets differ",
    }
    return f"{shard.id} has counted up to offset {shard.offset}, but {what[cause]}"
