"""A store in the compacted state topic (docs/snapshot-format.md).

Every worker follows partition 0, the log partition. A record's offset there is its index:

    log/SKETCH/WRITER-NUMBER         a record of the sketch's commit log
    blob-manifest/SKETCH/NAME        JSON that says where a blob's chunks are
    blob-chunk/SKETCH/NAME/INDEX     a slice of the blob, in another partition

No log record's key is ever sent twice. Compaction keeps only the last record of a key, so a second
copy would move the record, and change the log's order.

A blob is written in three steps. The broker acknowledges each before the next begins:

  1. Write the manifest with no `start`, so that the chunks can be deleted if the writer dies.
  2. Write the chunks.
  3. Write the manifest again, with the offset at which a reader should start to look for them.

Snapshots of the old formats have manifests and chunks too, under keys with other prefixes.
"""

import itertools
import re
import secrets
import threading
from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import closing
from typing import Annotated, Protocol, TypeAlias

import msgspec
import xxhash

from sketch_core import SnapshotError, SnapshotVersionError
from sketch_core.worker_api import Count, TopicPartition, is_blob_name, snapshot_checksum

from .interface import (
    CheckpointRequests,
    LogRecords,
    OldSnapshot,
    decode_checkpoint_requests,
    encode_checkpoint_requests,
)

MANIFEST_VERSION = 1
LOG_PARTITION = 0
CHUNK_BYTES = 512 * 1024  # Kafka's default limit on a message is about 1 MB
CHECKPOINT_REQUESTS_KEY = b"wishes"  # part of the stored format
_PROBE_KEY = b"probe"

_NAME = r"[A-Za-z0-9._-]{1,249}"
_KEY = re.compile(rf"(log|blob-manifest|manifest|bucket-manifest)/({_NAME})/(.+)")
_OLD_SNAPSHOT = re.compile(rf"({_NAME})/([0-9]{{1,9}})/([0-9]{{1,40}})/{_NAME}")

StateRecord: TypeAlias = tuple[bytes, bytes | None]  # a key, and a value or None for a tombstone
# Takes records of the log partition, each with its offset, and whether they are all that it has.
Follower: TypeAlias = Callable[[Sequence[tuple[int, StateRecord]], bool], None]


class Manifest(msgspec.Struct, frozen=True):
    """Where a blob's chunks are, and the checksum of their content.

    If `version` is not MANIFEST_VERSION, the other fields mean nothing: the manifest is of a newer
    release, or it is damaged (version 0).
    """

    version: int
    partition: Annotated[int, msgspec.Meta(ge=0, lt=2**31)]  # the one that holds the chunks
    chunks: Annotated[int, msgspec.Meta(ge=0, le=2**16)]
    checksum: str
    # No chunk lies below this offset. None until every chunk has been acknowledged.
    start: Count | None


class _ManifestVersion(msgspec.Struct):
    """The one field that the manifests of every release have."""

    version: int


def parse_manifest(value: bytes) -> Manifest:
    """Decode a manifest. For a damaged or newer one, return a placeholder that fails to load."""
    try:
        version = msgspec.json.decode(value, type=_ManifestVersion).version
        if version == MANIFEST_VERSION:
            return msgspec.json.decode(value, type=Manifest)
    except (ValueError, RecursionError, msgspec.DecodeError):
        version = 0
    return Manifest(version, partition=0, chunks=0, checksum="", start=0)


class StateTopic(Protocol):
    """The reads and writes that the store needs from the state topic. A failure is a StoreError."""

    name: str

    @property
    def partitions(self) -> int:
        """The cached number of partitions, which `catch_up` refreshes."""

    def write(self, partition: int, records: Iterable[StateRecord]) -> int:
        """Write the records, wait until all are acknowledged, and return their lowest offset."""

    def append_once(self, record: StateRecord) -> None:
        """Write a record to the log partition with no retry. Wait until the follower has it."""

    def post(self, record: StateRecord) -> None:
        """Write a record to the log partition, without waiting."""

    def read(self, partition: int, start: int) -> Generator[StateRecord, None, None]:
        """Yield the records from offset `start` to the partition's end."""

    def follow(self, follower: Follower) -> None:
        """Give the follower the log partition's records, in batches that each reach its end."""

    def catch_up(self) -> None:
        """Wait until the follower has had every record that is in the log partition now."""

    def reconnect(self) -> None:
        """Give the follower all records again, because the topic has been replaced."""


class TopicStore:
    """A `Store` in the state topic, with a copy in memory of its log partition."""

    def __init__(self, topic: StateTopic, chunk_bytes: int = CHUNK_BYTES) -> None:
        self.topic = topic
        self.writer = secrets.token_hex(6)
        self.changed = threading.Event()
        self._chunk_bytes = chunk_bytes
        self._append_numbers = itertools.count()
        self._lock = threading.Lock()  # guards the next two, which are by sketch and then by key
        self._logs: dict[str, dict[str, tuple[int, bytes]]] = defaultdict(dict)  # in offset order
        self._manifests: dict[str, dict[str, Manifest]] = defaultdict(dict)
        self._checkpoint_requests: CheckpointRequests = {}
        topic.follow(self._on_records)

    def __str__(self) -> str:
        return f"topic {self.topic.name} (as writer {self.writer})"

    def prepare(self) -> None:
        """Write a tombstone as a probe, and raise unless the topic is writable."""
        self.topic.write(LOG_PARTITION, [(_PROBE_KEY, None)])

    def refresh(self) -> None:
        self.topic.catch_up()

    def sketches(self) -> list[str]:
        with self._lock:
            with_logs = {sketch for sketch, records in self._logs.items() if records}
            with_manifests = list(self._manifests)
        return sorted(with_logs | set(filter(self.old_snapshots, with_manifests)))

    def read_log(self, sketch: str, after: int) -> LogRecords:
        with self._lock:
            records = self._logs[sketch].values()
            last_index, _ = next(reversed(records), (-1, b""))
            new = list(itertools.takewhile(lambda record: record[0] > after, reversed(records)))
        return LogRecords(new[::-1], last_index)

    def append(self, sketch: str, record: bytes) -> None:
        key = f"log/{sketch}/{self.writer}-{next(self._append_numbers)}"
        self.topic.append_once((key.encode(), record))

    def trim(self, sketch: str, through: int) -> None:
        with self._lock:
            keys = [key for key, (index, _) in self._logs[sketch].items() if index <= through]
        self._write_tombstones(LOG_PARTITION, keys)

    def write_blob(self, sketch: str, name: str, data: bytes) -> None:
        key = f"blob-manifest/{sketch}/{name}"
        starts = range(0, len(data), self._chunk_bytes)
        chunks = (data[start : start + self._chunk_bytes] for start in starts)
        partition = LOG_PARTITION
        if chunk_partitions := self.topic.partitions - 1:
            partition = 1 + xxhash.xxh64_intdigest(key.encode()) % chunk_partitions
        manifest = Manifest(MANIFEST_VERSION, partition, len(starts), snapshot_checksum(data), None)
        self.topic.write(LOG_PARTITION, [(key.encode(), msgspec.json.encode(manifest))])
        chunk_keys = map(str.encode, _chunk_keys(key, manifest))
        start = self.topic.write(partition, zip(chunk_keys, chunks, strict=True))
        manifest = msgspec.structs.replace(manifest, start=start)
        self.topic.write(LOG_PARTITION, [(key.encode(), msgspec.json.encode(manifest))])

    def read_blob(self, sketch: str, name: str) -> bytes:
        return self._read_chunks(sketch, f"blob-manifest/{sketch}/{name}")

    def blobs(self, sketch: str) -> list[str]:
        names = (key.removeprefix(f"blob-manifest/{sketch}/") for key in self._listed(sketch))
        return list(filter(is_blob_name, names))

    def delete_blobs(self, sketch: str, names: Sequence[str]) -> None:
        self._delete(sketch, [f"blob-manifest/{sketch}/{name}" for name in names])

    def old_snapshots(self, sketch: str) -> list[OldSnapshot]:
        complete = [key for key, each in self._listed(sketch).items() if each.start is not None]
        return list(filter(None, map(_parse_old_key, complete)))

    def read_old_snapshot(self, snapshot: OldSnapshot) -> bytes:
        return self._read_chunks(snapshot.location.split("/")[1], snapshot.location)

    def delete_old_snapshots(self, sketch: str, partitions: Sequence[TopicPartition]) -> None:
        unwanted = set(partitions)
        snapshots = filter(None, map(_parse_old_key, self._listed(sketch)))
        self._delete(sketch, [each.location for each in snapshots if each.partition in unwanted])

    def locate(self, sketch: str) -> str:
        return f"topic {self.topic.name}"

    def post_checkpoint_requests(self, requests: CheckpointRequests) -> None:
        self.topic.post((CHECKPOINT_REQUESTS_KEY, encode_checkpoint_requests(requests)))

    def checkpoint_requests(self) -> CheckpointRequests:
        return self._checkpoint_requests

    def _on_records(self, records: Sequence[tuple[int, StateRecord]], is_all: bool) -> None:
        """Apply records of the log partition to the copy, or replace the copy with them."""
        with self._lock:
            if is_all:
                self._logs.clear()
                self._manifests.clear()
            for offset, (key, value) in records:
                if key == CHECKPOINT_REQUESTS_KEY:
                    self._checkpoint_requests = decode_checkpoint_requests(value or b"")
                elif match := _KEY.fullmatch(key.decode("latin-1")):
                    kind, sketch, _ = match.groups()
                    # Remove the key first, so that a dict stays in the order of the offsets.
                    self._logs[sketch].pop(match[0], None)
                    self._manifests[sketch].pop(match[0], None)
                    if value is not None and kind == "log":
                        self._logs[sketch][match[0]] = (offset, value)
                    elif value is not None:
                        self._manifests[sketch][match[0]] = parse_manifest(value)
        self.changed.set()

    def _listed(self, sketch: str) -> dict[str, Manifest]:
        with self._lock:
            return dict(self._manifests[sketch])

    def _delete(self, sketch: str, keys: Sequence[str]) -> None:
        """Write tombstones for the chunks, and then for these manifests.

        In that order, a crash here leaves no chunk without a manifest that lists it.
        """
        listed = self._listed(sketch)
        chunk_keys: dict[int, list[str]] = defaultdict(list)
        for key in keys:
            if key in listed and self._has_partition(listed[key].partition):
                chunk_keys[listed[key].partition] += _chunk_keys(key, listed[key])
        for partition, keys_there in chunk_keys.items():
            self._write_tombstones(partition, keys_there)
        self._write_tombstones(LOG_PARTITION, keys)

    def _write_tombstones(self, partition: int, keys: Sequence[str]) -> None:
        if keys:
            self.topic.write(partition, [(key.encode("latin-1"), None) for key in keys])

    def _has_partition(self, partition: int) -> bool:
        if partition >= self.topic.partitions:
            self.refresh()  # the partition may have been added just now
        return partition < self.topic.partitions

    def _read_chunks(self, sketch: str, key: str) -> bytes:
        """Fetch the chunks of this manifest, join them, and verify their checksum."""
        with self._lock:
            manifest = self._manifests[sketch].get(key)
        if manifest is None:
            raise SnapshotError("it is missing")
        if manifest.version > MANIFEST_VERSION:
            raise SnapshotVersionError(
                f"a manifest has version {manifest.version}, and this release reads up to "
                f"version {MANIFEST_VERSION}; upgrade ksketch"
            )
        if manifest.version != MANIFEST_VERSION or not self._has_partition(manifest.partition):
            raise SnapshotError("its manifest is damaged")
        keys = [chunk_key.encode() for chunk_key in _chunk_keys(key, manifest)]
        wanted_keys = set(keys)
        chunks = {}
        # With no `start`, a second writer of the same blob has begun. The first one's chunks serve.
        with closing(self.topic.read(manifest.partition, manifest.start or 0)) as records:
            for chunk_key, value in records:
                if chunk_key in wanted_keys and value is not None:
                    chunks[chunk_key] = value
                if len(chunks) == len(keys):
                    break
        if len(chunks) < len(keys):
            raise SnapshotError(f"{len(keys) - len(chunks)} of its {len(keys)} chunks are missing")
        data = b"".join(chunks.pop(chunk_key) for chunk_key in keys)
        if snapshot_checksum(data) != manifest.checksum:
            raise SnapshotError("its chunks do not match their checksum")
        return data


def is_state_key(key: bytes) -> bool:
    """Return whether workers, of any release, write such a key to the log partition."""
    is_fixed_key = key in {CHECKPOINT_REQUESTS_KEY, _PROBE_KEY}
    return is_fixed_key or _KEY.fullmatch(key.decode(errors="replace")) is not None


def is_chunk_key(key: bytes) -> bool:
    return key.partition(b"/")[0].endswith(b"chunk")


def _chunk_keys(manifest_key: str, manifest: Manifest) -> list[str]:
    prefix = manifest_key.replace("manifest", "chunk", 1)
    return [f"{prefix}/{index}" for index in range(manifest.chunks)]


def _parse_old_key(key: str) -> OldSnapshot | None:
    """Parse `[bucket-]manifest/SKETCH/TOPIC/PARTITION/REVISION/WRITER`. None for any other key."""
    kind, _, rest = key.split("/", 2)
    match = _OLD_SNAPSHOT.fullmatch(rest)
    if match is None or kind == "blob-manifest":
        return None
    topic, number, revision = match.groups()
    is_bucket = kind == "bucket-manifest"
    return OldSnapshot(TopicPartition(topic, int(number)), int(revision), is_bucket, key)
