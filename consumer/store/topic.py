"""Snapshots in a compacted topic, as generations of chunks.

Every worker follows the small manifests, and fetches chunks only when it needs them, from where
their manifest points. So a restore does not wait for the broker to compact anything.

A save has three steps, each acknowledged before the next:
  1. A manifest with no `start`, so that the chunks can be cleaned up if the writer dies.
  2. The chunks.
  3. The manifest again, with `start`. Only now is the generation complete.

The records of the state topic (docs/snapshot-format.md).

A generation is one attempt to save one snapshot. No two share a key, so writers cannot mix:

    manifest/SKETCH/TOPIC/PARTITION/RANK/WRITER         JSON, in partition 0
    chunk/SKETCH/TOPIC/PARTITION/RANK/WRITER/PLACE      a slice of the snapshot

A time bucket is saved in the same way, with `bucket-` before each key and its stamp as the RANK.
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
CHUNK_BYTES = 512 * 1024  # Kafka's default cap on a message is about 1 MB
CHECKPOINT_REQUESTS_KEY = b"wishes"

_NAME = r"([A-Za-z0-9._-]{1,249})"
_MANIFEST_KEY = re.compile(
    rf"(bucket-)?manifest/{_NAME}/{_NAME}/([0-9]{{1,9}})/([0-9]{{1,40}})/{_NAME}"
)


class WriteAttempt(NamedTuple):
    shard: ShardId
    revision: int
    writer: str
    is_bucket: bool = False

    @property
    def key(self) -> bytes:
        return self._key("manifest")

    def chunk_keys(self, count: int) -> list[bytes]:
        return [b"%s/%d" % (self._key("chunk"), place) for place in range(count)]

    def _key(self, kind: str) -> bytes:
        kind = f"bucket-{kind}" if self.is_bucket else kind
        return "/".join(map(str, (kind, *self.shard, self.revision, self.writer))).encode()


class Manifest(msgspec.Struct, frozen=True):
    """One whose `version` is not LAYOUT_VERSION says nothing else: it is newer, or 0 if damaged."""

    version: int
    partition: Annotated[int, msgspec.Meta(ge=0, lt=2**31)]  # of the state topic, with the chunks
    chunks: Annotated[int, msgspec.Meta(ge=0, le=2**16)]
    checksum: str
    # No chunk lies below this offset. None until every chunk has been acknowledged.
    start: Count | None


class _AnyManifest(msgspec.Struct):
    version: int


def parse_manifest_key(key: bytes) -> WriteAttempt | None:
    """None unless it is a manifest's."""
    if match := _MANIFEST_KEY.fullmatch(key.decode("latin-1")):
        bucket, sketch, topic, partition, revision, writer = match.groups()
        return WriteAttempt(
            ShardId(sketch, topic, int(partition)), int(revision), writer, bool(bucket)
        )
    return None


def parse_manifest(value: bytes) -> Manifest:
    try:
        version = msgspec.json.decode(value, type=_AnyManifest).version
        if version == LAYOUT_VERSION:
            return msgspec.json.decode(value, type=Manifest)
    except (ValueError, RecursionError, msgspec.DecodeError):
        version = 0
    return Manifest(version, partition=0, chunks=0, checksum="", start=0)


MANIFEST_PARTITION = 0  # the partition of the manifests

StateRecord: TypeAlias = tuple[bytes, bytes | None]  # a key, and a value or a tombstone


class StateTopic(Protocol):
    """The state topic itself. A failure is a StoreError."""

    name: str

    @property
    def partitions(self) -> int:
        """As last seen, which is no earlier than the latest `catch_up`."""

    def append(self, partition: int, records: Iterable[StateRecord]) -> int:
        """Return the lowest of their offsets, once all are acknowledged."""

    def post(self, record: StateRecord) -> None:
        """Append to the index, without waiting."""

    def read(self, partition: int, start: int) -> Generator[StateRecord, None, None]:
        """From `start` to the partition's end."""

    def follow(self, take: Callable[[StateRecord], None]) -> None:
        """From now on, give `take` each record of the index, starting with its first."""

    def catch_up(self) -> None:
        """Wait until `take` has had every record that is in the index now."""


class _Series(NamedTuple):
    """A shard's snapshots, or its time buckets."""

    shard: ShardId
    is_bucket: bool


class TopicStore:
    def __init__(self, log: StateTopic, chunk_bytes: int = CHUNK_BYTES) -> None:
        self._log, self._chunk_bytes = log, chunk_bytes
        self.writer = secrets.token_hex(6)
        self._attempts = itertools.count()
        self._lock = threading.Lock()
        self._index: dict[_Series, dict[WriteAttempt, Manifest]] = {}
        self._failed: dict[ShardId, dict[WriteAttempt, Manifest]] = {}  # ours, and never complete
        self._wishes: CheckpointRequests = {}
        log.follow(self._take)

    def __str__(self) -> str:
        return f"topic {self._log.name} (as writer {self.writer})"

    def prepare(self) -> None:
        """Raise unless the topic can be written to."""
        self._log.append(MANIFEST_PARTITION, [(b"probe", None)])

    def save(self, shard: ShardId, revision: int, snapshot: bytes) -> None:
        self._save(_Series(shard, is_bucket=False), revision, snapshot)

    def prune(self, shard: ShardId, below: int) -> None:
        self._prune(_Series(shard, is_bucket=False), lambda revision: revision < below)

    def refresh(self) -> None:
        self._log.catch_up()

    def shards(self) -> list[ShardId]:
        with self._lock:
            listed = sorted({series.shard for series in self._index})
        return [shard for shard in listed if self.revisions(shard)]

    def revisions(self, shard: ShardId) -> list[int]:
        generations = self._complete(_Series(shard, is_bucket=False))
        return sorted({attempt.revision for attempt in generations}, reverse=True)

    def load(self, shard: ShardId, revision: int) -> bytes | None:
        return self._load(_Series(shard, is_bucket=False), revision)

    def save_bucket(self, shard: ShardId, bucket_id: BucketId, data: bytes) -> None:
        self._save(_Series(shard, is_bucket=True), bucket_id.revision, data)

    def buckets(self, shard: ShardId) -> set[BucketId]:
        complete = self._complete(_Series(shard, is_bucket=True)).items()
        return {BucketId(attempt.revision, manifest.checksum) for attempt, manifest in complete}

    def load_bucket(self, shard: ShardId, bucket_id: BucketId) -> bytes | None:
        return self._load(_Series(shard, is_bucket=True), *bucket_id)

    def prune_buckets(self, shard: ShardId, is_outdated: Callable[[int], bool]) -> None:
        self._prune(_Series(shard, is_bucket=True), is_outdated)

    def locate(self, shard: ShardId) -> str:
        return f"topic {self._log.name}"

    def post_checkpoint_requests(self, requests: CheckpointRequests) -> None:
        self._log.post((CHECKPOINT_REQUESTS_KEY, encode_checkpoint_requests(requests)))

    def checkpoint_requests(self) -> CheckpointRequests:
        return self._wishes

    def _save(self, series: _Series, revision: int, data: bytes) -> None:
        shard, is_bucket = series
        attempt = WriteAttempt(shard, revision, f"{self.writer}-{next(self._attempts)}", is_bucket)
        cuts = range(0, len(data), self._chunk_bytes)
        partition = self._partition_for(shard)
        manifest = Manifest(
            LAYOUT_VERSION, partition, len(cuts), snapshot_checksum(data), start=None
        )
        chunks = (data[cut : cut + self._chunk_bytes] for cut in cuts)
        keys = attempt.chunk_keys(len(cuts))
        # First, or a store that keeps failing would fill up with attempts.
        failed = self._failed.setdefault(shard, {})
        for earlier, its_manifest in list(failed.items()):
            self._delete(earlier, its_manifest)
            failed.pop(earlier, None)
        try:
            self._announce(attempt, manifest)
            start = self._log.append(partition, zip(keys, chunks, strict=True))
        except StoreError:
            failed[attempt] = manifest
            raise
        self._announce(attempt, msgspec.structs.replace(manifest, start=start))

    def _prune(self, series: _Series, is_old: Callable[[int], bool]) -> None:
        for attempt, manifest in self._generations(series).items():
            if is_old(attempt.revision):
                self._delete(attempt, manifest)

    def _load(self, series: _Series, revision: int, wanted: str | None = None) -> bytes | None:
        """The latest intact one of that rank, and of the `wanted` checksum."""
        damage = {}
        for attempt, manifest in reversed(self._complete(series).items()):
            if attempt.revision == revision and wanted in {None, manifest.checksum}:
                try:
                    return self._assemble(attempt, manifest)
                except SnapshotVersionError:
                    raise
                except SnapshotError as error:
                    damage[attempt] = error
        self.refresh()  # a missing chunk is no damage if its generation has just been deleted
        for attempt in damage.keys() & self._complete(series).keys():
            raise damage[attempt]
        return None

    def _partition_for(self, shard: ShardId) -> int:
        """Chunks stay out of the index, unless the topic has no other partition."""
        others = self._log.partitions - 1
        spread = xxhash.xxh64_intdigest(f"{shard.sketch}/{shard.topic}".encode()) + shard.partition
        return 1 + spread % others if others else MANIFEST_PARTITION

    def _announce(self, attempt: WriteAttempt, manifest: Manifest) -> None:
        record = attempt.key, msgspec.json.encode(manifest)
        self._log.append(MANIFEST_PARTITION, [record])
        self._take(record)

    def _delete(self, attempt: WriteAttempt, manifest: Manifest) -> None:
        """The manifest goes last, so that a crash here leaves no chunk unlisted."""
        keys = attempt.chunk_keys(manifest.chunks)
        if keys and self._has(manifest.partition):
            self._log.append(manifest.partition, [(key, None) for key in keys])
        self._log.post((attempt.key, None))
        self._take((attempt.key, None))

    def _has(self, partition: int) -> bool:
        if partition >= self._log.partitions:
            self.refresh()  # it may have been added just now
        return partition < self._log.partitions

    def _take(self, record: StateRecord) -> None:
        """Our own records come twice: when they are acknowledged, and again from the topic."""
        key, value = record
        if key == CHECKPOINT_REQUESTS_KEY:
            self._wishes = decode_checkpoint_requests(value or b"")
        elif attempt := parse_manifest_key(key):
            manifest = None if value is None else parse_manifest(value)
            with self._lock:
                known = self._index.setdefault(_Series(attempt.shard, attempt.is_bucket), {})
                if manifest is None:
                    known.pop(attempt, None)
                elif manifest.start is not None or attempt not in known:
                    known.pop(attempt, None)  # so that they stay in order of completion
                    known[attempt] = manifest

    def _generations(self, series: _Series) -> dict[WriteAttempt, Manifest]:
        with self._lock:
            return dict(self._index.get(series, {}))

    def _complete(self, series: _Series) -> dict[WriteAttempt, Manifest]:
        return {g: each for g, each in self._generations(series).items() if each.start is not None}

    def _assemble(self, attempt: WriteAttempt, manifest: Manifest) -> bytes:
        if manifest.version > LAYOUT_VERSION:
            raise SnapshotVersionError(
                f"a manifest has version {manifest.version}, and this release reads up to "
                f"version {LAYOUT_VERSION}; upgrade ksketch"
            )
        if manifest.version != LAYOUT_VERSION or not self._has(manifest.partition):
            raise SnapshotError("its manifest is damaged")
        keys = attempt.chunk_keys(manifest.chunks)
        wanted, found = set(keys), {}
        with closing(self._log.read(manifest.partition, manifest.start or 0)) as records:
            for key, value in records:
                if key in wanted and value is not None:
                    found[key] = value
                if len(found) == len(keys):
                    break
        if len(found) < len(keys):
            raise SnapshotError(f"{len(keys) - len(found)} of its {len(keys)} chunks are missing")
        snapshot = b"".join(found.pop(key) for key in keys)
        if snapshot_checksum(snapshot) != manifest.checksum:
            raise SnapshotError("its chunks do not match their checksum")
        return snapshot
