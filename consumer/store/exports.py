"""Shards away from any worker: an export, a checkpoint folder, or a merge of such.

Snapshots in the files and folders that a user names.
"""

import re
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Self, TypeAlias

from sketch_core import RangeSketch, Sketch, SnapshotError
from sketch_core.worker_api import (
    MAX_EXPORT_PARTITIONS,
    Shard,
    ShardId,
    StoredExport,
    excerpt,
    has_snapshot_marker,
    snapshot_kind,
)

from ..errors import StateError
from ..kafka_types import TopicPartition, same_topic
from .directory import DirectoryStore, write_atomically
from .snapshot_reader import SnapshotReader


class Export:
    """Holds one snapshot of each shard, and all of a sketch's shards can be added up."""

    def __init__(self, shards: Iterable[Shard] = ()) -> None:
        self.shards: dict[ShardId, Shard] = {}
        self._counts: dict[tuple[str, str], int] = {}  # partitions, by sketch and topic
        self._expected = 0  # their sum
        self._templates: dict[str, Shard] = {}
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
        return sorted(self._templates)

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
        sample = self._templates.setdefault(shard.id.sketch, shard)
        if difference := sample.difference(shard):
            name, one, other = difference
            raise StateError(
                f"cannot combine shards that differ in {name}: {one!r} ({sample.id}) "
                f"and {other!r} ({shard.id})"
            )
        if shard.windows and not sample.windows:
            self._templates[shard.id.sketch] = shard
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

    def template(self, sketch: str) -> Shard:
        """Return a shard with the sketch's settings, and with windows if any shard has them."""
        return self._templates[sketch]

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


SnapshotContent: TypeAlias = Sketch | RangeSketch | Export

_STORED = re.compile(r"[0-9]{20,40}\.ksketch")
_MARKER_BYTES = 16


def read_snapshots(path: Path) -> SnapshotContent:
    """One snapshot file of any kind, or the newest snapshots in a checkpoint folder."""
    with _reporting(path):
        return _read_folder(path) if path.is_dir() else _decode(_read_file(path))


def write_snapshot_file(path: Path, data: bytes) -> None:
    """The file is replaced whole or not at all. One that is no snapshot is never replaced."""
    partial = path.parent / f".{secrets.token_hex(8)}.partial"
    try:
        if path.exists() and not (path.is_file() and _may_replace(path)):
            raise StateError(f"{path} exists and is not a snapshot; name another file with -o")
        write_atomically(path, data, partial)
    except OSError as error:
        raise StateError(f"cannot write {path}: {error.strerror}") from None


def _may_replace(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(_MARKER_BYTES)
    return not start or has_snapshot_marker(start)


def _read_file(path: Path) -> bytes:
    with path.open("rb") as file:
        start = file.read(_MARKER_BYTES)  # so that a wrong file is refused before it is read
        if start.startswith(b"\x1f\x8b"):
            raise SnapshotError("it is compressed with gzip; unpack it first")
        if not start:
            raise SnapshotError("it is empty")
        return start + file.read() if has_snapshot_marker(start) else start


def _decode(data: bytes) -> SnapshotContent:
    kind = snapshot_kind(data)
    if kind == "sketch":
        return Sketch.from_bytes(data)
    if kind == "range_sketch":
        return RangeSketch.from_bytes(data)
    if kind == "bundle":
        return Export.from_bundle(StoredExport.from_bytes(data))
    if kind == "shard":
        return Export([Shard.from_bytes(data)])
    if kind == "bucket":
        raise SnapshotError("it is one time bucket of a shard; name the checkpoint folder")
    raise SnapshotError(f"the snapshot's kind is {excerpt(kind)}; upgrade ksketch")


def _read_folder(folder: Path) -> Export:
    """It may be the --checkpoint-dir itself, or any folder below it."""
    folder = folder.resolve()
    depths = ("*/" * depth + "*.ksketch" for depth in range(5))
    files = [f for each in depths for f in folder.glob(each) if _STORED.fullmatch(f.name)]
    places = {file.parent for file in files if len(file.parents) > 3}
    roots = sorted({place.parents[2] for place in places})
    if len(roots) > 1:
        names = ", ".join(str(root) for root in roots[:5])
        raise StateError(f"{folder} holds several deployments; name one of {names}")
    export = Export()
    for root in roots:
        shelf = SnapshotReader(DirectoryStore(root))
        chosen = (s for s in shelf.store.shards() if Path(shelf.store.locate(s)) in places)
        export = Export(filter(None, map(shelf.latest, chosen)))
    if not export.shards:
        raise StateError(
            f"{folder} holds no checkpoints, which lie in SKETCH/TOPIC/PARTITION folders; name a "
            "--checkpoint-dir or one snapshot file, or join files with `ksketch merge`"
        )
    return export


@contextmanager
def _reporting(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StateError(f"cannot read {path}: {error.strerror}") from None
    except SnapshotError as error:
        raise StateError(f"{path}: {error}") from None
