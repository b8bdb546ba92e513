"""Shards away from any worker: an export, a checkpoint folder, or a merge of such."""

from collections.abc import Iterable
from typing import Self

from sketch_core import SnapshotError
from sketch_core.bundle import MAX_PARTITIONS, Bundle
from sketch_core.shard import Shard, ShardId

from ..errors import StateError
from ..records.runs import Partition
from .source import same_topic
from .view import View


class Archive:
    """Holds one snapshot of each shard, and all of a sketch's shards can be added up."""

    def __init__(self, shards: Iterable[Shard] = ()) -> None:
        self.entries: dict[ShardId, Shard] = {}
        self._counts: dict[tuple[str, str], int] = {}  # partitions, by sketch and topic
        self._expected = 0  # their sum
        self._samples: dict[str, Shard] = {}
        for shard in shards:
            self.add(shard)

    @classmethod
    def from_bundle(cls, bundle: Bundle) -> Self:
        archive = cls(map(Shard.from_bytes, bundle.shards))
        for sketch, topics in bundle.partitions.items():
            for topic, count in topics.items():
                archive.expect(sketch, topic, count)
        return archive

    def to_bytes(self) -> bytes:
        partitions: dict[str, dict[str, int]] = {}
        for (sketch, topic), count in sorted(self._counts.items()):
            partitions.setdefault(sketch, {})[topic] = count
        shards = [self.entries[shard_id].to_bytes() for shard_id in sorted(self.entries)]
        return Bundle(partitions, shards).to_bytes()

    @property
    def sketches(self) -> list[str]:
        return sorted(self._samples)

    def expect(self, sketch: str, topic: str, partitions: int) -> None:
        """Without this, only a hole below a topic's highest partition is known to be missing."""
        known = self._counts.get((sketch, topic), 0)
        self._counts[sketch, topic] = max(partitions, known)
        self._expected += max(partitions - known, 0)
        if self._expected > MAX_PARTITIONS:
            raise SnapshotError(f"there are over {MAX_PARTITIONS} partitions, which is the limit")

    def add(self, shard: Shard) -> None:
        """A shard's later snapshot holds all of an earlier one, so only the later is kept."""
        sample = self._samples.setdefault(shard.id.sketch, shard)
        if difference := sample.difference(shard):
            name, one, other = difference
            raise StateError(
                f"cannot combine shards that differ in {name}: {one!r} ({sample.id}) "
                f"and {other!r} ({shard.id})"
            )
        if shard.ring and not sample.ring:
            self._samples[shard.id.sketch] = shard
        twin = self.entries.setdefault(shard.id, shard)
        if twin.resets == shard.resets and not same_topic(twin.topic_id, shard.topic_id):
            raise StateError(
                f"two snapshots of {shard.id} are of different topics with one name; to add them "
                "up, merge each side with --flatten, and then merge the results"
            )
        self.entries[shard.id] = later_of(twin, shard, remedy="keep only one of them")
        self.expect(shard.id.sketch, shard.id.topic, shard.id.partition + 1)

    def join(self, other: Self) -> None:
        for shard in other.entries.values():
            self.add(shard)
        for (sketch, topic), count in other._counts.items():
            self.expect(sketch, topic, count)

    def view(self, sketch: str) -> View:
        sample = self._samples[sketch]
        view = View(
            sketch, sample.summaries.blank(), sample.ring.window if sample.ring else None, []
        )
        for shard_id, shard in sorted(self.entries.items()):
            if shard_id.sketch == sketch:
                view.add(shard.skipped("truncated") if shard.truncated else shard, live=False)
        view.missing = self.missing(sketch)
        return view

    def missing(self, sketch: str) -> list[Partition]:
        return [
            Partition(topic, number)
            for (name, topic), count in sorted(self._counts.items())
            for number in range(count if name == sketch else 0)
            if ShardId(sketch, topic, number) not in self.entries
        ]


def later_of(one: Shard, other: Shard, remedy: str) -> Shard:
    """Of two snapshots of a shard, the one that holds all of the other."""
    earlier, later = sorted((other, one), key=lambda each: each.rank or 0)
    if later.lacks_part_of(earlier) or (
        later.rank == earlier.rank and earlier.lacks_part_of(later)
    ):
        raise StateError(
            f"two snapshots of {one.id} have counted different records: the one at offset "
            f"{later.offset} was not continued from the one at {earlier.offset}; {remedy}"
        )
    return later
