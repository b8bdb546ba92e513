"""Snapshots as files: ROOT/SKETCH/TOPIC/PARTITION/RANK.ksketch.

A file gets its final name only when it is whole and on disk, so a crash leaves at
worst a .partial file, which is pruned like a snapshot.
"""

import os
import re
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from sketch_core.shard import ShardId

from ..errors import StoreError
from .store import Wishes, decode_wishes, encode_wishes

_FILE = re.compile(r"([0-9]{20,40})\.(ksketch|[0-9a-f]+\.partial)")
_WISHES = "+wishes"  # no sketch can have this name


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

    def save(self, shard: ShardId, rank: int, snapshot: bytes) -> None:
        path = self._path(shard, rank)
        partial = path.with_suffix(f".{secrets.token_hex(8)}.partial")
        with _reporting("write", path):
            _make_folder(path.parent)
            write_whole(path, snapshot, partial)
            _sync_folder(path.parent)

    def prune(self, shard: ShardId, below: int) -> None:
        with _reporting("clean up", self._folder(shard)):
            for rank, path in self._files(shard):
                if rank < below:
                    path.unlink(missing_ok=True)

    def refresh(self) -> None:
        """Each listing reads the folder."""

    def shards(self) -> list[ShardId]:
        with _reporting("list", self._root):
            folders = [folder.parts[-3:] for folder in self._root.glob("*/*/*/")]
        found = (ShardId(s, t, int(p)) for s, t, p in folders if re.fullmatch("[0-9]{1,9}", p))
        return sorted({shard for shard in found if self.ranks(shard)})

    def ranks(self, shard: ShardId) -> list[int]:
        with _reporting("list", self._folder(shard)):
            whole = (rank for rank, path in self._files(shard) if path.suffix == ".ksketch")
            return sorted(whole, reverse=True)

    def load(self, shard: ShardId, rank: int) -> bytes | None:
        path = self._path(shard, rank)
        with _reporting("read", path), suppress(FileNotFoundError):
            return path.read_bytes()
        return None

    def locate(self, shard: ShardId) -> str:
        return str(self._folder(shard))

    def post_wishes(self, wishes: Wishes) -> None:
        # Written in place: a reader that meets half of it tries again at its next look.
        with _reporting("write", self._root / _WISHES):
            (self._root / _WISHES).write_bytes(encode_wishes(wishes))

    def wishes(self) -> Wishes:
        with suppress(OSError):
            return decode_wishes((self._root / _WISHES).read_bytes())
        return {}

    def _files(self, shard: ShardId) -> list[tuple[int, Path]]:
        try:
            paths = list(self._folder(shard).iterdir())
        except (FileNotFoundError, NotADirectoryError):
            return []
        return [(int(match[1]), path) for path in paths if (match := _FILE.fullmatch(path.name))]

    def _folder(self, shard: ShardId) -> Path:
        return self._root / shard.sketch / shard.topic / str(shard.partition)

    def _path(self, shard: ShardId, rank: int) -> Path:
        return self._folder(shard) / f"{rank:020d}.ksketch"


def write_whole(path: Path, data: bytes, partial: Path) -> None:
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
