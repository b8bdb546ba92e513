"""Snapshots as files: ROOT/SKETCH/TOPIC/PARTITION/RANK.ksketch, with time buckets beside them.

A file gets its final name only when it is whole and on disk, so a crash leaves at
worst a .partial file, which is pruned like a snapshot.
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

_FILE = re.compile(r"([0-9]{20,40})\.(ksketch|[0-9a-f]+\.partial)")
_BUCKET = re.compile(r"([0-9]{1,19})-([0-9a-f]{16})\.(bucket|[0-9a-f]+\.partial)")
_CHECKPOINT_REQUESTS_FILE = "+wishes"  # no sketch can have this name


class DirectoryStore:
    def __init__(self, root: Path) -> None:
        self._root = root.absolute()

    def prepare(self) -> None:
        """Make the folder, and raise unless it can be written to."""
        with _reporting("keep checkpoints in", self._root):
            _make_folder(self._root)
            tempfile.TemporaryFile(dir=self._root).close()

    def __str__(self) -> str:
        return str(self._root)

    def save(self, shard: ShardId, revision: int, snapshot: bytes) -> None:
        _save(self._path(shard, revision), snapshot)

    def prune(self, shard: ShardId, below: int) -> None:
        _prune(self._folder(shard), _FILE, lambda revision: revision < below)

    def refresh(self) -> None:
        """Each listing reads the folder."""

    def shards(self) -> list[ShardId]:
        with _reporting("list", self._root):
            folders = [folder.parts[-3:] for folder in self._root.glob("*/*/*/")]
        found = (ShardId(s, t, int(p)) for s, t, p in folders if re.fullmatch("[0-9]{1,9}", p))
        return sorted({shard for shard in found if self.revisions(shard)})

    def revisions(self, shard: ShardId) -> list[int]:
        names = _list(self._folder(shard), _FILE)
        return sorted((int(name[1]) for name in names if name[2] == "ksketch"), reverse=True)

    def load(self, shard: ShardId, revision: int) -> bytes | None:
        return _load(self._path(shard, revision))

    def save_bucket(self, shard: ShardId, bucket_id: BucketId, data: bytes) -> None:
        _save(self._bucket_path(shard, bucket_id), data)

    def buckets(self, shard: ShardId) -> set[BucketId]:
        names = _list(self._bucket_folder(shard), _BUCKET)
        return {BucketId(int(name[1]), name[2]) for name in names if name[3] == "bucket"}

    def load_bucket(self, shard: ShardId, bucket_id: BucketId) -> bytes | None:
        return _load(self._bucket_path(shard, bucket_id))

    def prune_buckets(self, shard: ShardId, is_outdated: Callable[[int], bool]) -> None:
        _prune(self._bucket_folder(shard), _BUCKET, is_outdated)

    def locate(self, shard: ShardId) -> str:
        return str(self._folder(shard))

    def post_checkpoint_requests(self, requests: CheckpointRequests) -> None:
        # Written in place: a reader that meets half of it tries again at its next look.
        with _reporting("write", self._root / _CHECKPOINT_REQUESTS_FILE):
            (self._root / _CHECKPOINT_REQUESTS_FILE).write_bytes(
                encode_checkpoint_requests(requests)
            )

    def checkpoint_requests(self) -> CheckpointRequests:
        with suppress(OSError):
            return decode_checkpoint_requests((self._root / _CHECKPOINT_REQUESTS_FILE).read_bytes())
        return {}

    def _folder(self, shard: ShardId) -> Path:
        return self._root / shard.sketch / shard.topic / str(shard.partition)

    def _path(self, shard: ShardId, revision: int) -> Path:
        return self._folder(shard) / f"{revision:020d}.ksketch"

    def _bucket_folder(self, shard: ShardId) -> Path:
        return self._folder(shard) / "buckets"

    def _bucket_path(self, shard: ShardId, bucket_id: BucketId) -> Path:
        return self._bucket_folder(shard) / f"{bucket_id.revision}-{bucket_id.checksum}.bucket"


def _save(path: Path, data: bytes) -> None:
    with _reporting("write", path):
        _make_folder(path.parent)
        write_atomically(path, data, path.with_suffix(f".{secrets.token_hex(8)}.partial"))
        _sync_folder(path.parent)


def _load(path: Path) -> bytes | None:
    with _reporting("read", path), suppress(FileNotFoundError):
        return path.read_bytes()
    return None


def _list(folder: Path, pattern: re.Pattern[str]) -> list[re.Match[str]]:
    with _reporting("list", folder), suppress(FileNotFoundError, NotADirectoryError):
        return [name for path in folder.iterdir() if (name := pattern.fullmatch(path.name))]
    return []


def _prune(folder: Path, pattern: re.Pattern[str], is_old: Callable[[int], bool]) -> None:
    """By the number that each name begins with."""
    with _reporting("clean up", folder):
        for name in _list(folder, pattern):
            if is_old(int(name[1])):
                (folder / name[0]).unlink(missing_ok=True)


def write_atomically(path: Path, data: bytes, partial: Path) -> None:
    """Write to `partial`, which takes the name `path` only once all of it is on disk."""
    try:
        with partial.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def _reporting(action: str, path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StoreError(
            f"cannot {action} {path}: {error.strerror}; "
            "check that --checkpoint-dir is a writable folder with free space"
        ) from None


def _make_folder(folder: Path) -> None:
    """A new folder's name must be on disk too, or the files in it could vanish with it."""
    if not folder.is_dir():
        _make_folder(folder.parent)
        folder.mkdir(exist_ok=True)
        _sync_folder(folder.parent)


def _sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
