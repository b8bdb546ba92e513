"""Exports: sets of shards outside any worker, and the files and folders that hold them.

`Export` collects shards from `ksketch export`, from a checkpoint folder, or from a merge of
those. `read_snapshots` and `write_snapshot_file` handle the paths that a user names.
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
from .directory_store import DirectoryStore, write_atomically
from .snapshot_reader import SnapshotReader

_CHECKPOINT_FILE_NAME = re.compile(r"[0-9]{20,40}\.ksketch")
_MARKER_BYTES = 16  # enough of a file's start to tell whether it is a snapshot
_GZIP_MARKER = b"\x1f\x8b"


class Export:
    """One snapshot of each of a set of shards, and how many partitions each topic should have.

    All shards of one sketch have the same settings, so they can be added up.
    """

    def __init__(self, shards: Iterable[Shard] = ()) -> None:
        self.shards: dict[ShardId, Shard] = {}
        self._partition_counts: dict[tuple[str, str], int] = {}  # by sketch and topic
        self._total_partitions = 0
        self._templates: dict[str, Shard] = {}  # by sketch
        for shard in shards:
            self.add(shard)

    @classmethod
    def from_stored(cls, stored: StoredExport) -> Self:
        export = cls(map(Shard.from_bytes, stored.shards))
        for sketch, topics in stored.partitions.items():
            for topic, count in topics.items():
                export.expect(sketch, topic, count)
        return export

    def to_bytes(self) -> bytes:
        partitions: dict[str, dict[str, int]] = {}
        for (sketch, topic), count in sorted(self._partition_counts.items()):
            partitions.setdefault(sketch, {})[topic] = count
        shards = [self.shards[shard_id].to_bytes() for shard_id in sorted(self.shards)]
        return StoredExport(partitions, shards).to_bytes()

    @property
    def sketches(self) -> list[str]:
        return sorted(self._templates)

    def expect(self, sketch: str, topic: str, partitions: int) -> None:
        """Record that the sketch should have at least this many partitions of the topic.

        Without this call, `missing` knows only of holes below the highest partition present.
        """
        known = self._partition_counts.get((sketch, topic), 0)
        self._partition_counts[sketch, topic] = max(partitions, known)
        self._total_partitions += max(partitions - known, 0)
        if self._total_partitions > MAX_EXPORT_PARTITIONS:
            raise SnapshotError(
                f"there are over {MAX_EXPORT_PARTITIONS} partitions, which is the limit"
            )

    def add(self, shard: Shard) -> None:
        """Add a shard, or raise if its settings differ from those of the sketch's other shards.

        Of two snapshots of one shard, only the later is kept, because it includes the earlier.
        """
        template = self._templates.setdefault(shard.id.sketch, shard)
        if difference := template.difference(shard):
            setting, template_value, shard_value = difference
            raise StateError(
                f"cannot combine shards that differ in {setting}: {template_value!r} "
                f"({template.id}) and {shard_value!r} ({shard.id})"
            )
        if shard.windows and not template.windows:
            self._templates[shard.id.sketch] = shard
        existing = self.shards.setdefault(shard.id, shard)
        same_rewinds = existing.offset_rewinds == shard.offset_rewinds
        if same_rewinds and not same_topic(existing.topic_id, shard.topic_id):
            raise StateError(
                f"two snapshots of {shard.id} are of different topics with one name; to add them "
                "up, merge each side with --flatten, and then merge the results"
            )
        self.shards[shard.id] = newer_snapshot(existing, shard, remedy="keep only one of them")
        self.expect(shard.id.sketch, shard.id.topic, shard.id.partition + 1)

    def merge(self, other: Self) -> None:
        """Add another export's shards and expected partitions to this one."""
        for shard in other.shards.values():
            self.add(shard)
        for (sketch, topic), count in other._partition_counts.items():
            self.expect(sketch, topic, count)

    def template(self, sketch: str) -> Shard:
        """Return a shard with the sketch's settings, and with windows if any shard has them."""
        return self._templates[sketch]

    def missing(self, sketch: str) -> list[TopicPartition]:
        """Return the sketch's expected partitions that have no shard here."""
        return [
            TopicPartition(topic, number)
            for (name, topic), count in sorted(self._partition_counts.items())
            if name == sketch
            for number in range(count)
            if ShardId(sketch, topic, number) not in self.shards
        ]


SnapshotContent: TypeAlias = Sketch | RangeSketch | Export


def newer_snapshot(one: Shard, other: Shard, remedy: str) -> Shard:
    """Return whichever of two snapshots of a shard includes the other, or `one` in a tie.

    If neither includes the other, raise an error that ends with `remedy`.
    """
    earlier, later = sorted((other, one), key=lambda shard: shard.revision or 0)
    if later.misses_records_of(earlier) or (
        later.revision == earlier.revision and earlier.misses_records_of(later)
    ):
        raise StateError(
            f"two snapshots of {one.id} have counted different records: the one at offset "
            f"{later.offset} was not continued from the one at {earlier.offset}; {remedy}"
        )
    return later


def read_snapshots(path: Path) -> SnapshotContent:
    """Read one snapshot file of any kind, or the newest snapshots in a checkpoint folder."""
    with _as_state_error(path):
        return _read_folder(path) if path.is_dir() else _decode(_read_file(path))


def write_snapshot_file(path: Path, data: bytes) -> None:
    """Write the file atomically. Raise rather than replace a file that is not a snapshot."""
    partial = path.parent / f".{secrets.token_hex(8)}.partial"
    try:
        if path.exists() and not (path.is_file() and _may_replace(path)):
            raise StateError(f"{path} exists and is not a snapshot; name another file with -o")
        write_atomically(path, data, partial)
    except OSError as error:
        raise StateError(f"cannot write {path}: {error.strerror}") from None


def _may_replace(path: Path) -> bool:
    """Return whether the file is empty or is a snapshot."""
    with path.open("rb") as file:
        start = file.read(_MARKER_BYTES)
    return not start or has_snapshot_marker(start)


def _read_file(path: Path) -> bytes:
    """Read a snapshot file. Of any other file, read only enough for `_decode` to reject it."""
    with path.open("rb") as file:
        start = file.read(_MARKER_BYTES)
        if start.startswith(_GZIP_MARKER):
            raise SnapshotError("it is compressed with gzip; unpack it first")
        if not start:
            raise SnapshotError("it is empty")
        if not has_snapshot_marker(start):
            return start
        return start + file.read()


def _decode(data: bytes) -> SnapshotContent:
    """Decode a snapshot according to its kind. A single shard becomes an export of one shard."""
    kind = snapshot_kind(data)
    if kind == "sketch":
        return Sketch.from_bytes(data)
    if kind == "range_sketch":
        return RangeSketch.from_bytes(data)
    if kind == "bundle":
        return Export.from_stored(StoredExport.from_bytes(data))
    if kind == "shard":
        return Export([Shard.from_bytes(data)])
    if kind == "bucket":
        raise SnapshotError("it is one time bucket of a shard; name the checkpoint folder")
    raise SnapshotError(f"the snapshot's kind is {excerpt(kind)}; upgrade ksketch")


def _read_folder(folder: Path) -> Export:
    """Load the newest snapshot of each shard in a --checkpoint-dir, or in any folder below it."""
    folder = folder.resolve()
    # The deepest files are at NAME/SKETCH/TOPIC/PARTITION/*.ksketch.
    shard_folders = set()
    for depth in range(5):
        for file in folder.glob("*/" * depth + "*.ksketch"):
            if _CHECKPOINT_FILE_NAME.fullmatch(file.name) and len(file.parents) > 3:
                shard_folders.add(file.parent)
    # A store's root is the folder that holds SKETCH/TOPIC/PARTITION.
    roots = sorted({shard_folder.parents[2] for shard_folder in shard_folders})
    if len(roots) > 1:
        names = ", ".join(str(root) for root in roots[:5])
        raise StateError(f"{folder} holds several deployments; name one of {names}")
    export = Export()
    if roots:
        store = DirectoryStore(roots[0])
        reader = SnapshotReader(store)
        for shard_id in store.shards():
            if Path(store.locate(shard_id)) in shard_folders:
                shard = reader.latest(shard_id)
                if shard is not None:
                    export.add(shard)
    if not export.shards:
        raise StateError(
            f"{folder} holds no checkpoints, which lie in SKETCH/TOPIC/PARTITION folders; name a "
            "--checkpoint-dir or one snapshot file, or join files with `ksketch merge`"
        )
    return export


@contextmanager
def _as_state_error(path: Path) -> Iterator[None]:
    """Turn a failure to read or decode in the block into a StateError that names the path."""
    try:
        yield
    except OSError as error:
        raise StateError(f"cannot read {path}: {error.strerror}") from None
    except SnapshotError as error:
        raise StateError(f"{path}: {error}") from None
