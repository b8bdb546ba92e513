"""Shards away from any worker: an export, a checkpoint folder, or a merge of such."""

from collections.abc import Iterable
from typing import Self

from sketch_core import SnapshotError
from sketch_core.bundle import MAX_EXPORT_PARTITIONS, StoredExport
from sketch_core.shard import Shard, ShardId

from ..errors import StateError
from ..records.runs import TopicPartition
from .source import same_topic
from .view import MergedView


class Export:
    """Holds one snapshot of each shard, and all of a sketch's shards can be added up."""

    def __init__(self, shards: Iterable[Shard] = ()) -> None:
        self.shards: dict[ShardId, Shard] = {}
        self._counts: dict[tuple[str, str], int] = {}  # partitions, by sketch and topic
        self._expected = 0  # their sum
        self._samples: dict[str, Shard] = {}
        for shard in shards:
            self.add(shard)

    @classmethod
    def from_bundle(cls, bundle: StoredExport) -> Self:
        export = cls(map(Shard.from_bytes, bundle.shards))
        for sketch, topics in bundle.partitions.items():
            for topic, count in topics.items():
                export.expect(sketch, topic, count)
        return export

    def to_bytes(self) -> bytes:
        partitions: dict[str, dict[str, int]] = {}
        for (sketch, topic), count in sorted(self._counts.items()):
            partitions.setdefault(sketch, {})[topic] = count
        shards = [self.shards[shard_id].to_bytes() for shard_id in sorted(self.shards)]
        return StoredExport(partitions, shards).to_bytes()

    @property
    def sketches(self) -> list[str]:
        return sorted(self._samples)

    def expect(self, sketch: str, topic: str, partitions: int) -> None:
        """Without this, only a hole below a topic's highest partition is known to be missing."""
        known = self._counts.get((sketch, topic), 0)
        self._counts[sketch, topic] = max(partitions, known)
        self._expected += max(partitions - known, 0)
        if self._expected > MAX_EXPORT_PARTITIONS:
            raise SnapshotError(
                f"there are over {MAX_EXPORT_PARTITIONS} partitions, which is the limit"
            )

    def add(self, shard: Shard) -> None:
        """A shard's later snapshot holds all of an earlier one, so only the later is kept."""
        sample = self._samples.setdefault(shard.id.sketch, shard)
        if difference := sample.difference(shard):
            name, one, other = difference
            raise StateError(
                f"cannot combine shards that differ in {name}: {one!r} ({sample.id}) "
                f"and {other!r} ({shard.id})"
            )
        if shard.windows and not sample.windows:
            self._samples[shard.id.sketch] = shard
        twin = self.shards.setdefault(shard.id, shard)
        if twin.offset_resets == shard.offset_resets and not same_topic(
            twin.topic_id, shard.topic_id
        ):
            raise StateError(
                f"two snapshots of {shard.id} are of different topics with one name; to add them "
                "up, merge each side with --flatten, and then merge the results"
            )
        self.shards[shard.id] = newer_snapshot(twin, shard, remedy="keep only one of them")
        self.expect(shard.id.sketch, shard.id.topic, shard.id.partition + 1)

    def merge(self, other: Self) -> None:
        for shard in other.shards.values():
            self.add(shard)
        for (sketch, topic), count in other._counts.items():
            self.expect(sketch, topic, count)

    def view(self, sketch: str) -> MergedView:
        sample = self._samples[sketch]
        view = MergedView(
            sketch,
            sample.sketch_pair.empty_copy(),
            sample.windows.spec if sample.windows else None,
            [],
        )
        for shard_id, shard in sorted(self.shards.items()):
            if shard_id.sketch == sketch:
                view.add(shard.with_gap("truncated") if shard.truncated else shard, live=False)
        view.missing = self.missing(sketch)
        return view

    def missing(self, sketch: str) -> list[TopicPartition]:
        return [
            TopicPartition(topic, number)
            for (name, topic), count in sorted(self._counts.items())
            for number in range(count if name == sketch else 0)
            if ShardId(sketch, topic, number) not in self.shards
        ]


def newer_snapshot(one: Shard, other: Shard, remedy: str) -> Shard:
    """Of two snapshots of a shard, the one that holds all of the other."""
    earlier, later = sorted((other, one), key=lambda each: each.revision or 0)
    if later.misses_records_of(earlier) or (
        later.revision == earlier.revision and earlier.misses_records_of(later)
    ):
        raise StateError(
            f"two snapshots of {one.id} have counted different records: the one at offset "
            f"{later.offset} was not continued from the one at {earlier.offset}; {remedy}"
        )
    return later
