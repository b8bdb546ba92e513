"""A store that keeps snapshots in the compacted state topic (docs/snapshot-format.md).

A snapshot is cut into chunks, and a small manifest says where they are. Every worker follows the
manifests, and fetches chunks only when it needs them, starting at the offset in their manifest.
So a restore never waits for the broker to compact anything.

A write attempt is one attempt to save one snapshot. No two attempts share a key, so the chunks of
different writers cannot mix:

    manifest/SKETCH/TOPIC/PARTITION/REVISION/WRITER         JSON, in partition 0
    chunk/SKETCH/TOPIC/PARTITION/REVISION/WRITER/INDEX      a slice of the snapshot

A time bucket is saved in the same way, under its own revision and with `bucket-` before each key.

A save has three steps. The broker acknowledges each before the next begins:

  1. Write the manifest with no `start`, so that the chunks can be deleted if the writer dies.
  2. Write the chunks.
  3. Write the manifest again, with `start`. Only now is the attempt complete.
"""

import itertools
import re
import secrets
import threading
from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from typing import Annotated, NamedTuple, Protocol, TypeAlias

import msgspec
import xxhash

from sketch_core import SnapshotError, SnapshotVersionError
from sketch_core.worker_api import BucketId, Count, ShardId, snapshot_checksum

from ..errors import StoreError
from .snapshot_store import (
    CheckpointRequests,
    decode_checkpoint_requests,
    encode_checkpoint_requests,
)

LAYOUT_VERSION = 1
MANIFEST_PARTITION = 0  # it also carries the checkpoint requests
CHUNK_BYTES = 512 * 1024  # Kafka's default limit on a message is about 1 MB
CHECKPOINT_REQUESTS_KEY = b"wishes"  # part of the stored format

_NAME = r"([A-Za-z0-9._-]{1,249})"
_MANIFEST_KEY = re.compile(
    rf"(bucket-)?manifest/{_NAME}/{_NAME}/([0-9]{{1,9}})/([0-9]{{1,40}})/{_NAME}"
)

StateRecord: TypeAlias = tuple[bytes, bytes | None]  # a key, and a value or None for a tombstone


class WriteAttempt(NamedTuple):
    """One attempt to save a snapshot or a time bucket. Its fields make up its records' keys."""

    shard: ShardId
    revision: int
    writer: str  # the store's random id, and the number of the attempt
    is_bucket: bool = False

    @property
    def key(self) -> bytes:
        """The key of the attempt's manifest."""
        return self._key("manifest")

    def chunk_keys(self, count: int) -> list[bytes]:
        return [b"%s/%d" % (self._key("chunk"), index) for index in range(count)]

    def _key(self, kind: str) -> bytes:
        prefix = f"bucket-{kind}" if self.is_bucket else kind
        sketch, topic, partition = self.shard
        return f"{prefix}/{sketch}/{topic}/{partition}/{self.revision}/{self.writer}".encode()


class Manifest(msgspec.Struct, frozen=True):
    """Where a write attempt's chunks are, and the checksum of their content.

    If `version` is not LAYOUT_VERSION, the other fields mean nothing: the manifest is of a newer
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


def parse_manifest_key(key: bytes) -> WriteAttempt | None:
    """Return the write attempt that a manifest's key names, or None for any other key."""
    match = _MANIFEST_KEY.fullmatch(key.decode("latin-1"))
    if match is None:
        return None
    bucket_prefix, sketch, topic, partition, revision, writer = match.groups()
    shard = ShardId(sketch, topic, int(partition))
    return WriteAttempt(shard, int(revision), writer, is_bucket=bool(bucket_prefix))


def parse_manifest(value: bytes) -> Manifest:
    """Decode a manifest. For a damaged or newer one, return a placeholder that fails to load."""
    try:
        version = msgspec.json.decode(value, type=_ManifestVersion).version
        if version == LAYOUT_VERSION:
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

    def append(self, partition: int, records: Iterable[StateRecord]) -> int:
        """Write the records, wait until all are acknowledged, and return their lowest offset."""

    def post(self, record: StateRecord) -> None:
        """Write a record to the manifest partition, without waiting."""

    def read(self, partition: int, start: int) -> Generator[StateRecord, None, None]:
        """Yield the records from offset `start` to the partition's end."""

    def follow(self, on_record: Callable[[StateRecord], None]) -> None:
        """Call `on_record` with every record of the manifest partition, past and future."""

    def catch_up(self) -> None:
        """Wait until `on_record` has had every record that is in the manifest partition now."""


class _Series(NamedTuple):
    """Either the snapshots or the time buckets of one shard."""

    shard: ShardId
    is_bucket: bool


class TopicStore:
    """A `SnapshotStore` in the state topic, with an index in memory of all its manifests."""

    def __init__(self, topic: StateTopic, chunk_bytes: int = CHUNK_BYTES) -> None:
        self._topic = topic
        self._chunk_bytes = chunk_bytes
        self.writer = secrets.token_hex(6)
        self._attempt_numbers = itertools.count()
        self._lock = threading.Lock()  # guards the index
        self._index: dict[_Series, dict[WriteAttempt, Manifest]] = {}
        # This store's own attempts that failed before step 3, and so can never be complete.
        self._failed: dict[ShardId, dict[WriteAttempt, Manifest]] = {}
        self._checkpoint_requests: CheckpointRequests = {}
        topic.follow(self._on_record)

    def __str__(self) -> str:
        return f"topic {self._topic.name} (as writer {self.writer})"

    def prepare(self) -> None:
        """Write a tombstone as a probe, and raise unless the topic is writable."""
        self._topic.append(MANIFEST_PARTITION, [(b"probe", None)])

    def save(self, shard: ShardId, revision: int, snapshot: bytes) -> None:
        self._save(_Series(shard, is_bucket=False), revision, snapshot)

    def prune(self, shard: ShardId, below: int) -> None:
        self._prune(_Series(shard, is_bucket=False), lambda revision: revision < below)

    def refresh(self) -> None:
        self._topic.catch_up()

    def shards(self) -> list[ShardId]:
        with self._lock:
            listed = sorted({series.shard for series in self._index})
        return [shard for shard in listed if self.revisions(shard)]

    def revisions(self, shard: ShardId) -> list[int]:
        attempts = self._complete(_Series(shard, is_bucket=False))
        return sorted({attempt.revision for attempt in attempts}, reverse=True)

    def load(self, shard: ShardId, revision: int) -> bytes | None:
        return self._load(_Series(shard, is_bucket=False), revision)

    def save_bucket(self, shard: ShardId, bucket_id: BucketId, data: bytes) -> None:
        self._save(_Series(shard, is_bucket=True), bucket_id.revision, data)

    def buckets(self, shard: ShardId) -> set[BucketId]:
        complete = self._complete(_Series(shard, is_bucket=True)).items()
        return {BucketId(attempt.revision, manifest.checksum) for attempt, manifest in complete}

    def load_bucket(self, shard: ShardId, bucket_id: BucketId) -> bytes | None:
        return self._load(_Series(shard, is_bucket=True), bucket_id.revision, bucket_id.checksum)

    def prune_buckets(self, shard: ShardId, is_outdated: Callable[[int], bool]) -> None:
        self._prune(_Series(shard, is_bucket=True), is_outdated)

    def locate(self, shard: ShardId) -> str:
        return f"topic {self._topic.name}"

    def post_checkpoint_requests(self, requests: CheckpointRequests) -> None:
        self._topic.post((CHECKPOINT_REQUESTS_KEY, encode_checkpoint_requests(requests)))

    def checkpoint_requests(self) -> CheckpointRequests:
        return self._checkpoint_requests

    def _save(self, series: _Series, revision: int, data: bytes) -> None:
        """Save a snapshot or a time bucket as a new write attempt, in the three steps."""
        shard, is_bucket = series
        writer = f"{self.writer}-{next(self._attempt_numbers)}"
        attempt = WriteAttempt(shard, revision, writer, is_bucket)
        chunk_starts = range(0, len(data), self._chunk_bytes)
        partition = self._chunk_partition(shard)
        manifest = Manifest(
            LAYOUT_VERSION, partition, len(chunk_starts), snapshot_checksum(data), start=None
        )
        chunks = (data[index : index + self._chunk_bytes] for index in chunk_starts)
        keys = attempt.chunk_keys(len(chunk_starts))

        # Delete failed attempts first, or a store that keeps failing would fill up with them.
        failed = self._failed.setdefault(shard, {})
        for failed_attempt, failed_manifest in list(failed.items()):
            self._delete(failed_attempt, failed_manifest)
            failed.pop(failed_attempt, None)

        try:
            # Step 1: write the manifest with no `start`.
            self._write_manifest(attempt, manifest)
            # Step 2: write the chunks.
            start = self._topic.append(partition, zip(keys, chunks, strict=True))
        except StoreError:
            failed[attempt] = manifest
            raise
        # Step 3: write the manifest again, with `start`.
        self._write_manifest(attempt, msgspec.structs.replace(manifest, start=start))

    def _chunk_partition(self, shard: ShardId) -> int:
        """Choose the partition for a shard's chunks: not the manifests', if there is another."""
        chunk_partitions = self._topic.partitions - 1
        if chunk_partitions == 0:
            return MANIFEST_PARTITION
        name_hash = xxhash.xxh64_intdigest(f"{shard.sketch}/{shard.topic}".encode())
        return 1 + (name_hash + shard.partition) % chunk_partitions

    def _write_manifest(self, attempt: WriteAttempt, manifest: Manifest) -> None:
        """Write the manifest, and index it as soon as it is acknowledged."""
        record = (attempt.key, msgspec.json.encode(manifest))
        self._topic.append(MANIFEST_PARTITION, [record])
        self._on_record(record)

    def _prune(self, series: _Series, is_outdated: Callable[[int], bool]) -> None:
        """Delete every write attempt, complete or not, whose revision is outdated."""
        for attempt, manifest in self._attempts(series).items():
            if is_outdated(attempt.revision):
                self._delete(attempt, manifest)

    def _delete(self, attempt: WriteAttempt, manifest: Manifest) -> None:
        """Write tombstones for an attempt's chunks, and then for its manifest.

        In that order, a crash here leaves no chunk without a manifest that lists it.
        """
        keys = attempt.chunk_keys(manifest.chunks)
        if keys and self._has_partition(manifest.partition):
            self._topic.append(manifest.partition, [(key, None) for key in keys])
        self._topic.post((attempt.key, None))
        self._on_record((attempt.key, None))

    def _has_partition(self, partition: int) -> bool:
        if partition >= self._topic.partitions:
            self.refresh()  # the partition may have been added just now
        return partition < self._topic.partitions

    def _on_record(self, record: StateRecord) -> None:
        """Apply a record of the manifest partition to the index, or to the checkpoint requests.

        This store's own manifests arrive twice: when they are written, and again from the topic.
        So an incomplete manifest never replaces one that is already indexed.
        """
        key, value = record
        if key == CHECKPOINT_REQUESTS_KEY:
            self._checkpoint_requests = decode_checkpoint_requests(value or b"")
        elif attempt := parse_manifest_key(key):
            manifest = None if value is None else parse_manifest(value)
            with self._lock:
                attempts = self._index.setdefault(_Series(attempt.shard, attempt.is_bucket), {})
                if manifest is None:
                    attempts.pop(attempt, None)
                elif manifest.start is not None or attempt not in attempts:
                    attempts.pop(attempt, None)  # so that attempts stay in order of completion
                    attempts[attempt] = manifest

    def _attempts(self, series: _Series) -> dict[WriteAttempt, Manifest]:
        """Return a copy of the series' part of the index."""
        with self._lock:
            return dict(self._index.get(series, {}))

    def _complete(self, series: _Series) -> dict[WriteAttempt, Manifest]:
        """Return the attempts that have finished step 3, in order of completion."""
        return {
            attempt: manifest
            for attempt, manifest in self._attempts(series).items()
            if manifest.start is not None
        }

    def _load(self, series: _Series, revision: int, checksum: str | None = None) -> bytes | None:
        """Load the latest intact attempt that has this revision, and this checksum if given.

        Return None if there is no such attempt. Raise SnapshotError if there are only damaged ones.
        """
        errors = {}
        for attempt, manifest in reversed(self._complete(series).items()):
            if attempt.revision == revision and (checksum is None or checksum == manifest.checksum):
                try:
                    return self._read_chunks(attempt, manifest)
                except SnapshotVersionError:
                    raise
                except SnapshotError as error:
                    errors[attempt] = error
        self.refresh()  # a missing chunk is not damage if its attempt has just been deleted
        damaged = errors.keys() & self._complete(series).keys()
        if damaged:
            raise errors[damaged.pop()]
        return None

    def _read_chunks(self, attempt: WriteAttempt, manifest: Manifest) -> bytes:
        """Fetch an attempt's chunks, join them, and verify their checksum."""
        if manifest.version > LAYOUT_VERSION:
            raise SnapshotVersionError(
                f"a manifest has version {manifest.version}, and this release reads up to "
                f"version {LAYOUT_VERSION}; upgrade ksketch"
            )
        if manifest.version != LAYOUT_VERSION or not self._has_partition(manifest.partition):
            raise SnapshotError("its manifest is damaged")
        keys = attempt.chunk_keys(manifest.chunks)
        wanted_keys = set(keys)
        chunks = {}
        with closing(self._topic.read(manifest.partition, manifest.start or 0)) as records:
            for key, value in records:
                if key in wanted_keys and value is not None:
                    chunks[key] = value
                if len(chunks) == len(keys):
                    break
        if len(chunks) < len(keys):
            raise SnapshotError(f"{len(keys) - len(chunks)} of its {len(keys)} chunks are missing")
        data = b"".join(chunks.pop(key) for key in keys)
        if snapshot_checksum(data) != manifest.checksum:
            raise SnapshotError("its chunks do not match their checksum")
        return data
