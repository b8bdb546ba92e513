"""What a total knows about each partition: how far counting has reached, and what it left out."""

from typing import Annotated, Literal, NamedTuple, Self, TypeAlias

import msgspec

from .. import serialization
from ..integers import INT64_MAX
from ..serialization import Count
from .windows import END_OF_TIME, Time, TimeRange

REVISIONS_PER_REWIND = 2**63
MAX_FILTER_HINT_LENGTH = 300

GapCause: TypeAlias = Literal["retention", "truncated", "recreated"]
PartitionNumber: TypeAlias = Annotated[int, msgspec.Meta(ge=0, lt=2**31)]


class TopicPartition(NamedTuple):
    """One partition of one topic."""

    topic: str
    number: PartitionNumber

    def __str__(self) -> str:
        return f"{self.topic}[{self.number}]"


class SketchPartition(NamedTuple):
    """One partition, as one sketch counts it."""

    sketch: str
    topic: str
    partition: int

    def __str__(self) -> str:
        return f"sketch {self.sketch}, {self.topic}[{self.partition}]"


class Gap(serialization.Stored, frozen=True):
    """A summary of the jumps in a partition's offset that had one cause."""

    times: Count  # the number of jumps
    left_at: Count  # the next offset to read, just before the first jump
    resumed_at: Count  # the next offset to read, just after the latest jump


class LastRecord(NamedTuple):
    """The last record that was read. If its offset now has another epoch, the log was truncated."""

    offset: Count
    leader_epoch: Count


class Position(NamedTuple):
    """Where counting has reached in one partition. A commit starts from one position."""

    topic_id: str | None
    offset: Count
    last_record: LastRecord | None
    resets: Count


class PartitionState(serialization.Stored, frozen=True, array_like=True):
    """A partition's position, with an account of the records before it."""

    topic_id: str | None
    offset: Count  # the next to read
    last_record: LastRecord | None = None
    resets: Count = 0  # how often the state was changed other than by reading, as for a gap
    began_at: Count = 0  # the offset at which counting began
    taken_at_ms: Count = 0  # the time of the checkpoint that last changed this state
    updates: Count = 0
    tombstones: Count = 0
    rejected: dict[str, Count] = {}  # noqa: RUF012 - bad records by reason; msgspec copies it
    gaps: dict[GapCause, Gap] = {}  # noqa: RUF012
    truncated: bool = False  # the partition lost records that were counted; counting must stop
    # Times for which the time buckets may be missing some of this partition's updates.
    missing_times: tuple[TimeRange, ...] = ()
    # The same for records that retention deleted before the first read. They are taken to be no
    # newer than that read, or than the partition's oldest bucket. 0 if none were deleted.
    trimmed_before: Time = 0
    filtered: Count = 0  # the valid records that gave no update
    # Why one of those records gave none. It is kept only until the partition has an update.
    filter_hint: Annotated[str, msgspec.Meta(max_length=MAX_FILTER_HINT_LENGTH)] = ""

    @property
    def position(self) -> Position:
        return Position(self.topic_id, self.offset, self.last_record, self.resets)

    @property
    def offset_rewinds(self) -> int:
        """How often the partition's offsets have gone backwards."""
        return sum(gap.times for cause, gap in self.gaps.items() if cause != "retention")

    @property
    def revision(self) -> int:
        """The number that orders one partition's states. It is the offset, until offsets rewind.

        A truncated state comes after every other state since the latest rewind.
        """
        since_rewind = INT64_MAX if self.truncated else self.offset
        return self.offset_rewinds * REVISIONS_PER_REWIND + since_rewind

    def with_gap(self, cause: GapCause, offset: int) -> Self:
        """Return the state after a jump to `offset`."""
        earlier = self.gaps.get(cause, Gap(times=0, left_at=self.offset, resumed_at=0))
        gap = Gap(times=earlier.times + 1, left_at=earlier.left_at, resumed_at=offset)
        return msgspec.structs.replace(
            self,
            offset=offset,
            last_record=None,
            resets=self.resets + 1,
            gaps=self.gaps | {cause: gap},
            truncated=False,
        )

    def marked_truncated(self) -> Self:
        return msgspec.structs.replace(self, resets=self.resets + 1, truncated=True)

    def without_buckets(self) -> Self:
        """Return the state for new, empty time buckets, which have none of its updates.

        Its records are taken to be older than its last checkpoint.
        """
        missing_times: tuple[TimeRange, ...] = ()
        if self.updates or self.began_at:
            missing_times = (TimeRange(0, min(self.taken_at_ms + 1, END_OF_TIME)),)
        return msgspec.structs.replace(
            self, resets=self.resets + 1, missing_times=missing_times, trimmed_before=0
        )

    def misses_records_of(self, earlier: Self) -> bool:
        """Return whether this state skipped records that a lower revision has counted."""
        if self.offset_rewinds != earlier.offset_rewinds or earlier.offset == earlier.began_at:
            return False
        if self.began_at > earlier.began_at:
            return True
        # A gap is evidence only if offsets never rewound, and the earlier state has no such gap.
        gap = self.gaps.get("retention")
        if self.offset_rewinds or gap is None or "retention" in earlier.gaps:
            return False
        return gap.left_at < earlier.offset


def position_of(state: PartitionState | None) -> Position | None:
    """Return the state's position. None stands for a partition that has never been read."""
    return None if state is None else state.position
