"""Exports: totals outside any worker, and the files and folders that hold them.

`Export` collects totals from `ksketch export`, from a checkpoint folder, or from a merge of those.
`read_snapshots` and `write_snapshot_file` handle the paths that a user names.
"""

import re
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Self, TypeAlias

import msgspec

from sketch_core import RangeSketch, Sketch, SnapshotError
from sketch_core.worker_api import (
    LOG_FORMAT_VERSION,
    PartitionState,
    SketchPartition,
    Stored,
    TopicPartition,
    Total,
    decode_snapshot,
    encode_snapshot,
    excerpt,
    has_snapshot_marker,
    snapshot_kind,
    total_from_old_snapshot,
)

from ..errors import StateError
from ..kafka_types import same_topic
from .directory_store import LOG_FOLDER, DirectoryStore, write_atomically
from .interface import Store
from .log_client import LogClient
from .old_snapshots import old_revisions, read_old_totals

MAX_EXPORT_PARTITIONS = 100_000  # in all; a reply may have to list each one as missing
MAX_EXPORT_BYTES = 4_000_000_000  # the body is one msgpack binary, whose length has 32 bits

_OLD_SNAPSHOT_FILE = re.compile(r"[0-9]{20,40}\.ksketch")
_PARTS_OF_A_FOLDER = ("bucket", "total_bucket", "commit", "log_entry")  # kinds of snapshot
_MARKER_BYTES = 16  # enough of a file's start to tell whether it is a snapshot
_GZIP_MARKER = b"\x1f\x8b"


class _StoredExport(Stored, frozen=True):
    """The body of a snapshot of the kind "bundle"."""

    partitions: dict[str, dict[str, Annotated[int, msgspec.Meta(ge=0)]]]  # by sketch and topic
    snapshots: list[bytes] = msgspec.field(name="shards")  # of totals, or of the old formats

    def __post_init__(self) -> None:
        partition_count = sum(sum(topics.values()) for topics in self.partitions.values())
        size = sum(map(len, self.snapshots))
        if partition_count > MAX_EXPORT_PARTITIONS or size > MAX_EXPORT_BYTES:
            raise SnapshotError(
                f"an export holds at most {MAX_EXPORT_PARTITIONS} partitions "
                f"and {MAX_EXPORT_BYTES} bytes"
            )


class Export:
    """The totals of some sketches, and how many partitions each topic should have.

    A sketch can have several totals, as in the old formats. They have the same settings and no
    partition in common, so they can be added up.
    """

    def __init__(self, totals: Iterable[Total] = ()) -> None:
        self.totals: dict[str, list[Total]] = {}  # by sketch
        self._partition_counts: dict[tuple[str, str], int] = {}  # by sketch and topic
        self._total_partitions = 0
        self._add(totals)

    @classmethod
    def of_store(cls, store: Store, sketches: Iterable[str]) -> Self:
        """Read each sketch's total from its log or, if it has none, from its old snapshots."""
        totals: list[Total] = []
        for sketch in sketches:
            total = LogClient(store, sketch).catch_up()
            totals += (
                [total] if total else read_old_totals(store, sketch, old_revisions(store, sketch))
            )
        return cls(total for total in totals if total.partitions)

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        stored = decode_snapshot(data, "bundle", _StoredExport)
        export = cls(map(_decode_total, stored.snapshots))
        for sketch, topics in stored.partitions.items():
            for topic, count in topics.items():
                export.expect(sketch, topic, count)
        return export

    def to_bytes(self) -> bytes:
        partitions: dict[str, dict[str, int]] = {}
        for (sketch, topic), count in sorted(self._partition_counts.items()):
            partitions.setdefault(sketch, {})[topic] = count
        snapshots = [total.to_bytes() for name in self.sketches for total in self.totals[name]]
        return encode_snapshot("bundle", _StoredExport(partitions, snapshots), LOG_FORMAT_VERSION)

    @property
    def sketches(self) -> list[str]:
        return sorted(self.totals)

    def partitions(self, sketch: str) -> dict[TopicPartition, PartitionState]:
        """Return the state of each of the sketch's partitions, in order."""
        states = (item for total in self.totals[sketch] for item in total.partitions.items())
        return dict(sorted(states))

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

    def merge(self, other: Self) -> None:
        """Add another export's totals and expected partitions to this one."""
        self._add(total for totals in other.totals.values() for total in totals)
        for (sketch, topic), count in other._partition_counts.items():
            self.expect(sketch, topic, count)

    def missing(self, sketch: str) -> list[TopicPartition]:
        """Return the sketch's expected partitions that no total here covers."""
        covered = self.partitions(sketch)
        return [
            TopicPartition(topic, number)
            for (name, topic), count in sorted(self._partition_counts.items())
            if name == sketch
            for number in range(count)
            if (topic, number) not in covered
        ]

    def _add(self, totals: Iterable[Total]) -> None:
        """Add totals, and raise if their settings differ from those of the sketch's others."""
        templates = {
            sketch: max(own, key=lambda total: total.window is not None)
            for sketch, own in self.totals.items()
        }
        for total in totals:
            template = templates.setdefault(total.sketch, total)
            if difference := template.difference(total):
                setting, template_value, value = difference
                raise StateError(
                    f"cannot combine snapshots of sketch {total.sketch} that differ in {setting}: "
                    f"{template_value!r} and {value!r}"
                )
            if total.window and not template.window:
                templates[total.sketch] = total
            self.totals.setdefault(total.sketch, []).append(total)
            for topic, number in total.partitions:
                self.expect(total.sketch, topic, number + 1)
        self.totals = {sketch: _latest_totals(own) for sketch, own in self.totals.items()}


SnapshotContent: TypeAlias = Sketch | RangeSketch | Export


def is_ahead(
    name: SketchPartition, state: PartitionState, other: PartitionState | None, remedy: str
) -> bool:
    """Return whether `state` includes all of `other`, and more.

    If neither includes the other, raise an error that ends with `remedy`.
    """
    if other is None:
        return True
    earlier, later = sorted((state, other), key=lambda each: each.revision)
    if later.misses_records_of(earlier) or (
        later.revision == earlier.revision and earlier.misses_records_of(later)
    ):
        raise StateError(
            f"two snapshots of {name} have counted different records: the one at offset "
            f"{later.offset} was not continued from the one at {earlier.offset}; {remedy}"
        )
    return state.revision > other.revision


def _latest_totals(totals: list[Total]) -> list[Total]:
    """Choose totals that have each partition once, at its latest state. Raise if none do."""
    latest: dict[TopicPartition, PartitionState] = {}
    for total in totals:
        for partition, state in total.partitions.items():
            name = SketchPartition(total.sketch, *partition)
            other = latest.setdefault(partition, state)
            same_rewinds = other.offset_rewinds == state.offset_rewinds
            if same_rewinds and not same_topic(other.topic_id, state.topic_id):
                raise StateError(
                    f"two snapshots of {name} are of different topics with one name; to add them "
                    "up, merge each side with --flatten, and then merge the results"
                )
            if is_ahead(name, state, other, remedy="keep only one of them"):
                latest[partition] = state
    chosen = []
    for total in sorted(totals, key=lambda total: -len(total.partitions)):
        states = total.partitions.items()
        if all(p in latest and state.revision == latest[p].revision for p, state in states):
            chosen.append(total)
            for partition in total.partitions:
                del latest[partition]
    if latest:
        raise StateError(
            f"the snapshot that is furthest in {min(latest)} is behind another in some other "
            f"partition of sketch {totals[0].sketch}, and a total cannot be split; keep only one"
        )
    return sorted(chosen, key=lambda total: sorted(total.partitions)[:1])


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
    """Decode a snapshot according to its kind. A single total becomes an export of that total."""
    kind = snapshot_kind(data)
    if kind == "sketch":
        return Sketch.from_bytes(data)
    if kind == "range_sketch":
        return RangeSketch.from_bytes(data)
    if kind == "bundle":
        return Export.from_bytes(data)
    if kind in ("total", "shard"):
        return Export([_decode_total(data)])
    if kind in _PARTS_OF_A_FOLDER:
        raise SnapshotError("it is only one part of a checkpoint; name the checkpoint folder")
    raise SnapshotError(f"the snapshot's kind is {excerpt(kind)}; upgrade ksketch")


def _decode_total(data: bytes) -> Total:
    is_old = snapshot_kind(data) == "shard"
    return total_from_old_snapshot(data) if is_old else Total.from_bytes(data)


def _read_folder(folder: Path) -> Export:
    """Load the sketches in a --checkpoint-dir, or in any folder below it."""
    folder = folder.resolve()
    logs = set()
    old_partitions = set()
    for depth in range(5):  # the deepest files are at NAME/SKETCH/TOPIC/PARTITION/*.ksketch
        for file in folder.glob("*/" * depth + "*.*"):
            if file.parent.name == LOG_FOLDER and len(file.parents) > 2:
                logs.add(file.parents[1])
            elif _OLD_SNAPSHOT_FILE.fullmatch(file.name) and len(file.parents) > 3:
                old_partitions.add(file.parent)
    sketches = logs | {partition.parents[1] for partition in old_partitions}
    roots = sorted({sketch.parent for sketch in sketches})
    if len(roots) > 1:
        names = ", ".join(str(root) for root in roots[:5])
        raise StateError(f"{folder} holds several deployments; name one of {names}")
    totals: list[Total] = []
    for sketch in sorted(sketches):
        store = DirectoryStore(sketch.parent)
        if sketch in logs:
            totals += Export.of_store(store, [sketch.name]).totals.get(sketch.name, [])
        else:
            stored = old_revisions(store, sketch.name)
            wanted = [p for p in stored if sketch / p.topic / str(p.number) in old_partitions]
            totals += read_old_totals(store, sketch.name, wanted)
    if not totals:
        raise StateError(
            f"{folder} holds no checkpoints, which lie in SKETCH/{LOG_FOLDER} folders; name a "
            "--checkpoint-dir or one snapshot file, or join files with `ksketch merge`"
        )
    return Export(totals)


@contextmanager
def _as_state_error(path: Path) -> Iterator[None]:
    """Turn a failure to read or decode in the block into a StateError that names the path."""
    try:
        yield
    except OSError as error:
        raise StateError(f"cannot read {path}: {error.strerror}") from None
    except SnapshotError as error:
        raise StateError(f"{path}: {error}") from None
