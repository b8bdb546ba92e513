"""A store that keeps snapshots as files, for --checkpoint-dir.

    ROOT/SKETCH/TOPIC/PARTITION/REVISION.ksketch                   a snapshot
    ROOT/SKETCH/TOPIC/PARTITION/buckets/REVISION-CHECKSUM.bucket   a time bucket
    ROOT/+wishes                                                   the checkpoint requests

A snapshot or a bucket gets its final name only when all of it is on disk. So a crash leaves at
worst a .partial file, which is never loaded, and is pruned like a complete file.
"""

import os
import re
import secrets
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from sketch_core.worker_api import BucketId, ShardId

from ..errors import StoreError
from .snapshot_store import (
    CheckpointRequests,
    decode_checkpoint_requests,
    encode_checkpoint_requests,
)

_SNAPSHOT_NAME = re.compile(r"(?P<revision>[0-9]{20,40})\.(?P<suffix>ksketch|[0-9a-f]+\.partial)")
_BUCKET_NAME = re.compile(
    r"(?P<revision>[0-9]{1,19})-(?P<checksum>[0-9a-f]{16})\.(?P<suffix>bucket|[0-9a-f]+\.partial)"
)
_CHECKPOINT_REQUESTS_FILE = "+wishes"  # no sketch can have this name


class DirectoryStore:
    """A `SnapshotStore` in a folder, which several workers may share."""

    def __init__(self, root: Path) -> None:
        self._root = root.absolute()

    def prepare(self) -> None:
        """Create the folder, and raise unless it is writable."""
        with _as_store_error("keep checkpoints in", self._root):
            _make_folder(self._root)
            tempfile.TemporaryFile(dir=self._root).close()

    def __str__(self) -> str:
        return str(self._root)

    def save(self, shard: ShardId, revision: int, snapshot: bytes) -> None:
        _save(self._snapshot_path(shard, revision), snapshot)

    def prune(self, shard: ShardId, below: int) -> None:
        _prune(self._folder(shard), _SNAPSHOT_NAME, lambda revision: revision < below)

    def refresh(self) -> None:
        """Do nothing, because every listing reads the folder."""

    def shards(self) -> list[ShardId]:
        with _as_store_error("list", self._root):
            folders = [folder.parts[-3:] for folder in self._root.glob("*/*/*/")]
        shards = {
            ShardId(sketch, topic, int(partition))
            for sketch, topic, partition in folders
            if re.fullmatch("[0-9]{1,9}", partition)
        }
        return [shard for shard in sorted(shards) if self.revisions(shard)]

    def revisions(self, shard: ShardId) -> list[int]:
        names = _list(self._folder(shard), _SNAPSHOT_NAME)
        revisions = [int(name["revision"]) for name in names if name["suffix"] == "ksketch"]
        return sorted(revisions, reverse=True)

    def load(self, shard: ShardId, revision: int) -> bytes | None:
        return _load(self._snapshot_path(shard, revision))

    def save_bucket(self, shard: ShardId, bucket_id: BucketId, data: bytes) -> None:
        _save(self._bucket_path(shard, bucket_id), data)

    def buckets(self, shard: ShardId) -> set[BucketId]:
        names = _list(self._bucket_folder(shard), _BUCKET_NAME)
        return {
            BucketId(int(name["revision"]), name["checksum"])
            for name in names
            if name["suffix"] == "bucket"
        }

    def load_bucket(self, shard: ShardId, bucket_id: BucketId) -> bytes | None:
        return _load(self._bucket_path(shard, bucket_id))

    def prune_buckets(self, shard: ShardId, is_outdated: Callable[[int], bool]) -> None:
        _prune(self._bucket_folder(shard), _BUCKET_NAME, is_outdated)

    def locate(self, shard: ShardId) -> str:
        return str(self._folder(shard))

    def post_checkpoint_requests(self, requests: CheckpointRequests) -> None:
        # Not atomic: a worker that reads half of the file sees no requests, and soon reads again.
        path = self._root / _CHECKPOINT_REQUESTS_FILE
        with _as_store_error("write", path):
            path.write_bytes(encode_checkpoint_requests(requests))

    def checkpoint_requests(self) -> CheckpointRequests:
        with suppress(OSError):
            return decode_checkpoint_requests((self._root / _CHECKPOINT_REQUESTS_FILE).read_bytes())
        return {}

    def _folder(self, shard: ShardId) -> Path:
        return self._root / shard.sketch / shard.topic / str(shard.partition)

    def _snapshot_path(self, shard: ShardId, revision: int) -> Path:
        return self._folder(shard) / f"{revision:020d}.ksketch"

    def _bucket_folder(self, shard: ShardId) -> Path:
        return self._folder(shard) / "buckets"

    def _bucket_path(self, shard: ShardId, bucket_id: BucketId) -> Path:
        return self._bucket_folder(shard) / f"{bucket_id.revision}-{bucket_id.checksum}.bucket"


def _save(path: Path, data: bytes) -> None:
    """Write a file atomically, and make both its content and its name durable."""
    with _as_store_error("write", path):
        _make_folder(path.parent)
        write_atomically(path, data, path.with_suffix(f".{secrets.token_hex(8)}.partial"))
        _sync_folder(path.parent)


def _load(path: Path) -> bytes | None:
    """Return the file's content, or None if it does not exist."""
    with _as_store_error("read", path), suppress(FileNotFoundError):
        return path.read_bytes()
    return None


def _list(folder: Path, pattern: re.Pattern[str]) -> list[re.Match[str]]:
    """Return the match of each file name that fits the pattern. A missing folder has none."""
    with _as_store_error("list", folder), suppress(FileNotFoundError, NotADirectoryError):
        matches = [pattern.fullmatch(path.name) for path in folder.iterdir()]
        return [match for match in matches if match is not None]
    return []


def _prune(folder: Path, pattern: re.Pattern[str], is_outdated: Callable[[int], bool]) -> None:
    """Delete the files, complete or partial, whose revision is outdated."""
    with _as_store_error("clean up", folder):
        for name in _list(folder, pattern):
            if is_outdated(int(name["revision"])):
                (folder / name.group()).unlink(missing_ok=True)


def write_atomically(path: Path, data: bytes, partial: Path) -> None:
    """Write the data to `partial`, and rename that to `path` once all of it is on disk."""
    try:
        with partial.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def _as_store_error(action: str, path: Path) -> Iterator[None]:
    """Turn an OSError in the block into a StoreError that names the action and the path."""
    try:
        yield
    except OSError as error:
        raise StoreError(
            f"cannot {action} {path}: {error.strerror}; "
            "check that --checkpoint-dir is a writable folder with free space"
        ) from None


def _make_folder(folder: Path) -> None:
    """Create the folder and its parents durably, so that a crash cannot lose the files in it."""
    if not folder.is_dir():
        _make_folder(folder.parent)
        folder.mkdir(exist_ok=True)
        _sync_folder(folder.parent)


def _sync_folder(folder: Path) -> None:
    """Flush the folder's list of names to disk."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
