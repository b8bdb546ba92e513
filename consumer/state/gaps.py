"""Whether a shard can go on from its offset, and how it goes on if the user accepts a gap."""

from sketch_core.shard import GapCause, Shard

from ..errors import StateError
from ..logs import log
from .loader import RECOUNT_REMEDY
from .source import OffsetRange, same_topic

_REMEDY = f"to keep the counts and go on past the gap, add --accept-gaps; or, {RECOUNT_REMEDY}"


def find_gap(shard: Shard, offset_range: OffsetRange, *, refused: bool = False) -> GapCause | None:
    """`refused` says that the broker would not read from an offset that its extent now has."""
    if shard.offset is None:
        return None
    if not same_topic(shard.topic_id, offset_range.topic_id):
        return "recreated"
    if refused or shard.offset > offset_range.high or shard.truncated:
        return "truncated"
    return "retention" if shard.offset < offset_range.low else None


def accept_gap(shard: Shard, cause: GapCause, offset_range: OffsetRange) -> None:
    resume = offset_range.low
    if cause == "truncated":
        resume = max(offset_range.low, min(shard.offset or 0, offset_range.high))
    log.warning(
        "%s; going on from offset %d, with a gap", _describe(shard, cause, offset_range), resume
    )
    shard.record_gap(cause, resume)


def gap_error(shard: Shard, cause: GapCause, offset_range: OffsetRange) -> StateError:
    return StateError(f"{_describe(shard, cause, offset_range)}; {_REMEDY}")


def _describe(shard: Shard, cause: GapCause, offset_range: OffsetRange) -> str:
    what = {
        "retention": f"retention has deleted the records below offset {offset_range.low}",
        "truncated": "the partition has been truncated, and has lost records that were counted",
        "recreated": "the topic has been deleted and created again since, so its offsets differ",
    }
    return f"{shard.id} has counted up to offset {shard.offset}, but {what[cause]}"
