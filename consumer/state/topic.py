"""Snapshots in a compacted topic, as generations of chunks.

Every worker follows the small manifests, and fetches chunks only when it needs them, from where
their manifest points. So a restore does not wait for the broker to compact anything.

A save has three steps, each acknowledged before the next:
  1. A manifest with no `start`, so that the chunks can be cleaned up if the writer dies.
  2. The chunks.
  3. The manifest again, with `start`. Only now is the generation complete.
"""

import itertools
import secrets
import threading
from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from typing import NamedTuple, Protocol, TypeAlias

import msgspec
import xxhash

from sketch_core import SnapshotError, SnapshotVersionError
from sketch_core.shard import ShardId
from sketch_core.snapshot import checksum
from sketch_core.stored_windows import Label

from ..errors import StoreError
from .generations import (
    CHUNK_BYTES,
    LAYOUT_VERSION,
    WISHES_KEY,
    Generation,
    Manifest,
    read_key,
    read_manifest,
)
from .store import Wishes, decode_wishes, encode_wishes

INDEX = 0  # the partition of the manifests

Record: TypeAlias = tuple[bytes, bytes | None]  # a key, and a value or a tombstone


class Log(Protocol):
    """The state topic itself. A failure is a StoreError."""

    name: str

    @property
    def partitions(self) -> int:
        """As last seen, which is no earlier than the latest `catch_up`."""

    def append(self, partition: int, records: Iterable[Record]) -> int:
        """Return the lowest of their offsets, once all are acknowledged."""

    def post(self, record: Record) -> None:
        """Append to the index, without waiting."""

    def read(self, partition: int, start: int) -> Generator[Record, None, None]:
        """From `start` to the partition's end."""

    def follow(self, take: Callable[[Record], None]) -> None:
        """From now on, give `take` each record of the index, starting with its first."""

    def catch_up(self) -> None:
        """Wait until `take` has had every record that is in the index now."""


class _Series(NamedTuple):
    """A shard's snapshots, or its time buckets."""

    shard: ShardId
    is_bucket: bool


class TopicStore:
    def __init__(self, log: Log, chunk_bytes: int = CHUNK_BYTES) -> None:
        self._log, self._chunk_bytes = log, chunk_bytes
        self.writer = secrets.token_hex(6)
        self._attempts = itertools.count()
        self._lock = threading.Lock()
        self._index: dict[_Series, dict[Generation, Manifest]] = {}
        self._failed: dict[ShardId, dict[Generation, Manifest]] = {}  # ours, and never complete
        self._wishes: Wishes = {}
        log.follow(self._take)

    def __str__(self) -> str:
        return f"topic {self._log.name} (as writer {self.writer})"

    def prepare(self) -> None:
        """Raise unless the topic can be written to."""
        self._log.append(INDEX, [(b"probe", None)])

    def save(self, shard: ShardId, rank: int, snapshot: bytes) -> None:
        self._save(_Series(shard, is_bucket=False), rank, snapshot)

    def prune(self, shard: ShardId, below: int) -> None:
        self._prune(_Series(shard, is_bucket=False), lambda rank: rank < below)

    def refresh(self) -> None:
        self._log.catch_up()

    def shards(self) -> list[ShardId]:
        with self._lock:
            listed = sorted({series.shard for series in self._index})
        return [shard for shard in listed if self.ranks(shard)]

    def ranks(self, shard: ShardId) -> list[int]:
        generations = self._complete(_Series(shard, is_bucket=False))
        return sorted({generation.rank for generation in generations}, reverse=True)

    def load(self, shard: ShardId, rank: int) -> bytes | None:
        return self._load(_Series(shard, is_bucket=False), rank)

    def save_bucket(self, shard: ShardId, label: Label, data: bytes) -> None:
        self._save(_Series(shard, is_bucket=True), label.stamp, data)

    def buckets(self, shard: ShardId) -> set[Label]:
        complete = self._complete(_Series(shard, is_bucket=True)).items()
        return {Label(generation.rank, manifest.checksum) for generation, manifest in complete}

    def load_bucket(self, shard: ShardId, label: Label) -> bytes | None:
        return self._load(_Series(shard, is_bucket=True), *label)

    def prune_buckets(self, shard: ShardId, is_outdated: Callable[[int], bool]) -> None:
        self._prune(_Series(shard, is_bucket=True), is_outdated)

    def locate(self, shard: ShardId) -> str:
        return f"topic {self._log.name}"

    def post_wishes(self, wishes: Wishes) -> None:
        self._log.post((WISHES_KEY, encode_wishes(wishes)))

    def wishes(self) -> Wishes:
        return self._wishes

    def _save(self, series: _Series, rank: int, data: bytes) -> None:
        shard, is_bucket = series
        generation = Generation(shard, rank, f"{self.writer}-{next(self._attempts)}", is_bucket)
        cuts = range(0, len(data), self._chunk_bytes)
        partition = self._partition_for(shard)
        manifest = Manifest(LAYOUT_VERSION, partition, len(cuts), checksum(data), start=None)
        chunks = (data[cut : cut + self._chunk_bytes] for cut in cuts)
        keys = generation.chunk_keys(len(cuts))
        # First, or a store that keeps failing would fill up with attempts.
        failed = self._failed.setdefault(shard, {})
        for earlier, its_manifest in list(failed.items()):
            self._delete(earlier, its_manifest)
            failed.pop(earlier, None)
        try:
            self._announce(generation, manifest)
            start = self._log.append(partition, zip(keys, chunks, strict=True))
        except StoreError:
            failed[generation] = manifest
            raise
        self._announce(generation, msgspec.structs.replace(manifest, start=start))

    def _prune(self, series: _Series, is_old: Callable[[int], bool]) -> None:
        for generation, manifest in self._generations(series).items():
            if is_old(generation.rank):
                self._delete(generation, manifest)

    def _load(self, series: _Series, rank: int, wanted: str | None = None) -> bytes | None:
        """The latest intact one of that rank, and of the `wanted` checksum."""
        damage = {}
        for generation, manifest in reversed(self._complete(series).items()):
            if generation.rank == rank and wanted in {None, manifest.checksum}:
                try:
                    return self._assemble(generation, manifest)
                except SnapshotVersionError:
                    raise
                except SnapshotError as error:
                    damage[generation] = error
        self.refresh()  # a missing chunk is no damage if its generation has just been deleted
        for generation in damage.keys() & self._complete(series).keys():
            raise damage[generation]
        return None

    def _partition_for(self, shard: ShardId) -> int:
        """Chunks stay out of the index, unless the topic has no other partition."""
        others = self._log.partitions - 1
        spread = xxhash.xxh64_intdigest(f"{shard.sketch}/{shard.topic}".encode()) + shard.partition
        return 1 + spread % others if others else INDEX

    def _announce(self, generation: Generation, manifest: Manifest) -> None:
        record = generation.key, msgspec.json.encode(manifest)
        self._log.append(INDEX, [record])
        self._take(record)

    def _delete(self, generation: Generation, manifest: Manifest) -> None:
        """The manifest goes last, so that a crash here leaves no chunk unlisted."""
        keys = generation.chunk_keys(manifest.chunks)
        if keys and self._has(manifest.partition):
            self._log.append(manifest.partition, [(key, None) for key in keys])
        self._log.post((generation.key, None))
        self._take((generation.key, None))

    def _has(self, partition: int) -> bool:
        if partition >= self._log.partitions:
            self.refresh()  # it may have been added just now
        return partition < self._log.partitions

    def _take(self, record: Record) -> None:
        """Our own records come twice: when they are acknowledged, and again from the topic."""
        key, value = record
        if key == WISHES_KEY:
            self._wishes = decode_wishes(value or b"")
        elif generation := read_key(key):
            manifest = None if value is None else read_manifest(value)
            with self._lock:
                known = self._index.setdefault(_Series(generation.shard, generation.is_bucket), {})
                if manifest is None:
                    known.pop(generation, None)
                elif manifest.start is not None or generation not in known:
                    known.pop(generation, None)  # so that they stay in order of completion
                    known[generation] = manifest

    def _generations(self, series: _Series) -> dict[Generation, Manifest]:
        with self._lock:
            return dict(self._index.get(series, {}))

    def _complete(self, series: _Series) -> dict[Generation, Manifest]:
        return {g: each for g, each in self._generations(series).items() if each.start is not None}

    def _assemble(self, generation: Generation, manifest: Manifest) -> bytes:
        if manifest.version > LAYOUT_VERSION:
            raise SnapshotVersionError(
                f"a manifest has version {manifest.version}, and this release reads up to "
                f"version {LAYOUT_VERSION}; upgrade ksketch"
            )
        if manifest.version != LAYOUT_VERSION or not self._has(manifest.partition):
            raise SnapshotError("its manifest is damaged")
        keys = generation.chunk_keys(manifest.chunks)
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
        if checksum(snapshot) != manifest.checksum:
            raise SnapshotError("its chunks do not match their checksum")
        return snapshot
