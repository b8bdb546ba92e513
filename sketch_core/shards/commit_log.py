"""The commit log's protocol, as a state machine that does no I/O (docs/commit-log.md).

Each sketch has one log, which every worker reads in the same order. An entry is a commit, or a
base, which is a snapshot of the total. Large content is stored beside the log, in blobs.

  1. A commit is added to the total only if it starts at the total's positions. So a duplicate, a
     late retry or a stale owner's commit changes nothing.
  2. A writer learns the verdict on its commit as every reader does: by reading to the log's end.
  3. Bases are numbered. The highest number wins, and of two with one number, the first in the log.
  4. A fingerprint stands for the commits that a total has. A reader whose fingerprint differs from
     the winning base's loads that base. This heals a reader that slept through a trim.
  5. A reader that finds damage skips it, and writes a base, so that all readers agree again.
  6. Two intact bases stay. Only the entries that the older one covers are deleted.
  7. A blob's name says at which base it expires. A commit that lands later is rejected, so an
     expired blob that no entry names can be deleted.

The caller gives new records to `receive`. It then loads each `next_entry`, and reports the outcome
to `on_base`, `on_commit` or `on_damage`, until there is no next entry.
"""

import re
from bisect import bisect_right
from collections.abc import Iterable
from typing import Annotated, NamedTuple, TypeAlias

import msgspec
import xxhash

from .. import serialization
from ..errors import SnapshotError, SnapshotVersionError
from ..serialization import Count, snapshot_checksum
from .bucket import Bucket, StoredBucket
from .commit import Commit
from .shard import Shard
from .total import ALL_TIME, LOG_FORMAT_VERSION, BucketNumber, Total

MAX_INLINE_BYTES = 256 * 1024  # a larger commit goes into a blob
MIN_COMMIT_WEIGHT = 16 * 1024  # in bytes: even the smallest commit costs a restore some time
MIN_WEIGHT_BETWEEN_BASES = 1024 * 1024

_BLOB_NAME = r"([0-9]{1,18})-([0-9a-f]{16})"  # the base at which it expires, and its checksum
_BlobName: TypeAlias = Annotated[str, msgspec.Meta(pattern=rf"^{_BLOB_NAME}\Z")]
_Index: TypeAlias = Annotated[int, msgspec.Meta(ge=-1)]  # an entry's place; -1 is before the first
_Fingerprint: TypeAlias = Annotated[int, msgspec.Meta(ge=0)]


class Blob(NamedTuple):
    """A reference to content that is stored beside the log."""

    name: _BlobName
    size: Count


class CommitEntry(serialization.Stored, frozen=True, tag="commit", tag_field="entry"):
    """A commit in the log, with how far its writer had read, and its fingerprint there."""

    content: bytes | Blob
    read_to: _Index
    fingerprint: _Fingerprint

    @property
    def blobs(self) -> list[Blob]:
        return [] if isinstance(self.content, bytes) else [self.content]

    @property
    def checksum(self) -> str:
        if isinstance(self.content, bytes):
            return snapshot_checksum(self.content)
        return self.content.name.partition("-")[2]

    @property
    def size(self) -> int:
        return len(self.content) if isinstance(self.content, bytes) else self.content.size


class BaseEntry(serialization.Stored, frozen=True, tag="base", tag_field="entry"):
    """A base in the log: the total after the entries up to the index `covers`."""

    number: Annotated[int, msgspec.Meta(ge=1, le=10**17)]
    covers: _Index
    fingerprint: _Fingerprint
    total: Blob  # without its buckets
    buckets: list[tuple[BucketNumber, Blob]]

    @property
    def blobs(self) -> list[Blob]:
        return [self.total, *(blob for _, blob in self.buckets)]

    @property
    def size(self) -> int:
        return sum(blob.size for blob in self.blobs)


class _StoredEntry(serialization.Stored, frozen=True):
    """The body of a log record's snapshot."""

    sketch: str
    body: CommitEntry | BaseEntry


class Entry(NamedTuple):
    """A record of the log. Its body is an error if the record itself cannot be read."""

    place: int  # its index in the log
    body: CommitEntry | BaseEntry | SnapshotError


class Base(NamedTuple):
    """An entry that is a base."""

    place: int
    body: BaseEntry


class Write(NamedTuple):
    """What to store: first the blobs, by name, and then the record."""

    blobs: dict[str, bytes]
    record: bytes


class CommitLog:
    """One reader's state: the total so far, and this worker's shard on top of it.

    `total` and `shard` exist once a base has been loaded. One thread at a time may use the log.
    """

    shard: Shard

    def __init__(self, sketch: str) -> None:
        self.sketch = sketch
        self.total: Total | None = None
        self.own_commit: str | None = None  # the checksum of this worker's commit in flight
        self._fingerprints = [(-1, 0)]  # each index, with the fingerprint from there on
        self.forget_entries()

    def forget_entries(self) -> None:
        """Read the log from its start again, because it has lost entries. The total is kept."""
        self.received_to = -1  # the index of the last record that `receive` was given
        self.base: Base | None = None  # the one that the total is known to agree with
        self._read_to = -1  # the index of the last entry that the total accounts for
        self._entries: list[Entry] = []
        self._bases: list[Base] = []  # those of `_entries`, intact or not
        self._damaged: set[int] = set()  # the indexes of damaged bases
        self._disagreement_at = -1  # other readers may disagree, until a base covers this index
        self._changed_at: dict[int, int] = {}  # by bucket: the index of the last commit to it
        self._fingerprints = [(-1, self._fingerprints[-1][1])]

    # Reading.

    def receive(self, records: Iterable[tuple[int, bytes]]) -> None:
        """Take the new records, each with its index. They must reach the log's end."""
        for index, data in records:
            if index > self.received_to:
                body = self._decode(index, data)
                self.received_to = index
                self._entries.append(Entry(index, body))
                if isinstance(body, BaseEntry):
                    self._bases.append(Base(index, body))

    def next_entry(self) -> Entry | None:
        """Return the entry to load next. None means the log's end, or that no base is intact."""
        while True:
            bases = self._intact_bases()
            entry = next(iter(self._entries_after(self._read_to, limit=1)), None)
            if bases and bases[0] != self.base:
                base = bases[0]
                if self.total is None or self._reveals_missed_commits(entry):
                    return Entry(*base)
                if entry is None or entry.place > base.body.covers:
                    if self._fingerprint_at(base.body.covers) != base.body.fingerprint:
                        return Entry(*base)
                    self._agree_with(base)
            if entry is None or self.total is None:
                return None
            if not (isinstance(entry.body, BaseEntry) or self._has_expired(entry)):
                return entry
            self._read_to = entry.place

    def on_base(self, entry: Entry, total: Total) -> None:
        """Replace the total with a base's. This discards the shard."""
        assert isinstance(entry.body, BaseEntry)
        if hasattr(self, "shard"):
            self.shard.reset(total)
        else:
            self.shard = Shard(total)
        self.total = total
        self._read_to = entry.body.covers
        self._fingerprints = [(entry.body.covers, entry.body.fingerprint)]
        self._changed_at = {}
        self._agree_with(Base(entry.place, entry.body))

    def on_commit(self, entry: Entry, commit: Commit) -> bool:
        """Add the commit if it continues the total, and return whether it did.

        Raise SnapshotError, and change nothing, if the commit is invalid.
        """
        assert self.total is not None
        assert isinstance(entry.body, CommitEntry)
        is_own = entry.body.checksum == self.own_commit and bool(self.shard.in_flight)
        read_to = entry.body.read_to
        had_same_total = self._fingerprint_at(read_to) == entry.body.fingerprint
        accepted = commit.continues(self.total) and not commit.overflows(self.total)
        if accepted:
            commit.check(self.total)
            self._add(commit if had_same_total else commit.for_another_total(), is_own=is_own)
            checksum = entry.body.checksum.encode()
            fingerprint = xxhash.xxh64_intdigest(checksum, seed=self._fingerprints[-1][1])
            self._fingerprints.append((entry.place, fingerprint))
            self._changed_at |= dict.fromkeys(commit.buckets, entry.place)
        elif is_own:
            self.shard.reset()
        # A writer that had read the same base must have had the same total.
        if not had_same_total and self.base is not None and self.base.place <= read_to:
            self._disagreement_at = entry.place
        self._read_to = entry.place
        return accepted

    def on_damage(self, entry: Entry) -> bool:
        """Skip an entry that cannot be loaded. Return False if a later base has replaced it.

        Such an entry has probably been trimmed. To tell, `receive` the newest records first.
        """
        best = next(iter(self._intact_bases()), None)
        if isinstance(entry.body, BaseEntry):
            self._damaged.add(entry.place)
            is_replaced = best is not None and best.place != entry.place
        else:
            self._read_to = entry.place
            is_replaced = best is not None and best.body.covers >= entry.place
        if not is_replaced:
            self._disagreement_at = max(self._disagreement_at, entry.place)
        return not is_replaced

    @property
    def possible_bases(self) -> list[Entry]:
        """The entries that are bases, or that may have been before they were damaged."""
        return [entry for entry in self._entries if not isinstance(entry.body, CommitEntry)]

    @property
    def disagrees(self) -> bool:
        """Whether entries have been lost or damaged, so other readers may have another total."""
        return self.base is None or self.base.body.covers < self._disagreement_at

    # Writing.

    @property
    def needs_base(self) -> bool:
        """Whether a base must be written now: to settle a disagreement, or as the second one."""
        return self.disagrees or self._older_base() is None

    @property
    def outweighs_base(self) -> bool:
        """Whether a restore would spend more time on the commits than on the base."""
        assert self.base is not None
        entries = self._entries_after(self.base.body.covers)
        sizes = [entry.body.size for entry in entries if isinstance(entry.body, CommitEntry)]
        weight = sum(max(size, MIN_COMMIT_WEIGHT) for size in sizes)
        return weight >= max(self.base.body.size, MIN_WEIGHT_BETWEEN_BASES)

    def commit_write(self, content: bytes, attempts: int) -> Write:
        """Return the write of this worker's commit, after so many that did not land in time."""
        self.own_commit = snapshot_checksum(content)
        blobs: dict[str, bytes] = {}
        stored: bytes | Blob = content
        if len(content) > MAX_INLINE_BYTES:
            stored = self._new_blob(content, blobs, lifetime=2 << min(attempts, 10))
        entry = CommitEntry(stored, self._read_to, self._fingerprints[-1][1])
        return Write(blobs, self._encode(entry))

    def base_write(self, stored_blobs: Iterable[str], replacement: Total | None = None) -> Write:
        """Return the write of a base: of the total, or of a `replacement` for it.

        A time bucket that has not changed since the last base is not written again.
        """
        total = replacement or self.total
        assert total is not None
        unchanged = {}
        if self.base is not None and replacement is None and not self.needs_base:
            names = set(stored_blobs)
            for number, blob in self.base.body.buckets:
                has_changed = self._changed_at.get(number, -1) > self.base.body.covers
                if number != ALL_TIME and not has_changed and blob.name in names:
                    unchanged[number] = blob
        blobs: dict[str, bytes] = {}
        buckets = [
            (number, unchanged.get(number) or self._new_blob(_bucket_to_bytes(bucket), blobs))
            for number, bucket in sorted(total.buckets.items())
        ]
        total_blob = self._new_blob(total.to_bytes(with_buckets=False), blobs)
        fingerprint = self._fingerprints[-1][1]
        if replacement is not None:
            fingerprint = xxhash.xxh64_intdigest(" ".join(blobs).encode())
        entry = BaseEntry(self._next_number(), self.received_to, fingerprint, total_blob, buckets)
        return Write(blobs, self._encode(entry))

    def deletable(self, stored_blobs: Iterable[str]) -> tuple[int, list[str]]:
        """Return the index up to which entries can be deleted, and the blobs that can be."""
        older = self._older_base()
        if self.base is None or older is None or self.disagrees:
            return -1, []
        in_use = set()
        for _, body in self._entries_after(older.body.covers):
            if not isinstance(body, SnapshotError):
                in_use |= {blob.name for blob in body.blobs}
        unused = [name for name in stored_blobs if name not in in_use]
        return older.body.covers, [n for n in unused if _expiry(n) <= self.base.body.number]

    def _add(self, commit: Commit, *, is_own: bool) -> None:
        """Add a commit to the total, through the shard. After a failure, a base must be loaded."""
        assert self.total is not None
        try:
            if is_own:
                self.shard.add_own_commit(commit)
            else:
                self.shard.add_other_commit(commit)
        except BaseException:
            self.total.partitions.clear()  # so that no answer claims to cover anything
            self.shard.reset()
            self.total = None
            self.base = None
            raise

    def _agree_with(self, base: Base) -> None:
        """Go on from this base, and forget what both it and the one before it cover."""
        self.base = base
        covers = base.body.covers
        self._read_to = max(self._read_to, covers)
        self._changed_at = {n: index for n, index in self._changed_at.items() if index > covers}
        if older := self._older_base():
            self._entries = self._entries_after(min(older.body.covers, covers))
            self._bases = [each for each in self._bases if each.place > older.body.covers]
            count = bisect_right(self._fingerprints, older.body.covers, key=lambda pair: pair[0])
            del self._fingerprints[: max(count - 1, 0)]

    def _entries_after(self, index: int, limit: int | None = None) -> list[Entry]:
        start = bisect_right(self._entries, index, key=lambda entry: entry.place)
        return self._entries[start : None if limit is None else start + limit]

    def _intact_bases(self) -> list[Base]:
        """Return the bases that are not known to be damaged, the winner first."""
        intact = [base for base in self._bases if base.place not in self._damaged]
        return sorted(intact, key=lambda base: (-base.body.number, base.place))

    def _older_base(self) -> Base | None:
        """Return the base that a restore would use if the present one were damaged."""
        number = 0 if self.base is None else self.base.body.number
        return next((base for base in self._intact_bases() if base.body.number < number), None)

    def _next_number(self) -> int:
        return max((base.body.number for base in self._bases), default=0) + 1

    def _fingerprint_at(self, index: int) -> int | None:
        """Return the total's fingerprint after this index, or None if that is too long ago."""
        count = bisect_right(self._fingerprints, index, key=lambda pair: pair[0])
        return self._fingerprints[count - 1][1] if count else None

    def _reveals_missed_commits(self, entry: Entry | None) -> bool:
        """Return whether the entry is a commit whose writer had another total than this reader."""
        if entry is None or not isinstance(entry.body, CommitEntry):
            return False
        return self._fingerprint_at(entry.body.read_to) not in (None, entry.body.fingerprint)

    def _has_expired(self, entry: Entry) -> bool:
        """Return whether the entry is a commit that landed after its blob had expired."""
        if not isinstance(entry.body, CommitEntry):
            return False
        numbers = [base.body.number for base in self._bases if base.place < entry.place]
        if self.base is not None:
            numbers.append(self.base.body.number - 1)  # its writer had read that base
        return any(_expiry(blob.name) <= max(numbers, default=0) for blob in entry.body.blobs)

    def _new_blob(self, data: bytes, blobs: dict[str, bytes], lifetime: int = 2) -> Blob:
        """Put the data into `blobs`, under a name that expires after so many more bases."""
        name = f"{self._next_number() - 1 + lifetime}-{snapshot_checksum(data)}"
        blobs[name] = data
        return Blob(name, len(data))

    def _encode(self, body: CommitEntry | BaseEntry) -> bytes:
        stored = _StoredEntry(self.sketch, body)
        return serialization.encode_snapshot("log_entry", stored, LOG_FORMAT_VERSION)

    def _decode(self, index: int, data: bytes) -> CommitEntry | BaseEntry | SnapshotError:
        """Decode a record, or return why it is damaged. A newer format is raised, not skipped."""
        if not data:
            return SnapshotError("it is missing")
        try:
            stored = serialization.decode_snapshot(data, "log_entry", _StoredEntry)
        except SnapshotVersionError:
            raise
        except SnapshotError as error:
            return error
        if stored.sketch != self.sketch:
            return SnapshotError("it belongs to another sketch")
        if isinstance(stored.body, BaseEntry) and stored.body.covers >= index:
            return SnapshotError("it belongs to a longer log")
        return stored.body


def is_blob_name(name: str) -> bool:
    return re.fullmatch(_BLOB_NAME, name) is not None


def check_blob(blob: Blob, data: bytes) -> bytes:
    """Return the data, or raise SnapshotError if it is not what the blob's name promises."""
    if not blob.name.endswith(snapshot_checksum(data)):
        raise SnapshotError("it does not match its checksum")
    return data


def bucket_from_bytes(data: bytes) -> Bucket:
    """Load one bucket of a base."""
    return Bucket.load(serialization.decode_snapshot(data, "total_bucket", StoredBucket))


def _bucket_to_bytes(bucket: Bucket) -> bytes:
    return serialization.encode_snapshot("total_bucket", bucket.store(), LOG_FORMAT_VERSION)


def _expiry(blob_name: str) -> int:
    return int(blob_name.partition("-")[0])
