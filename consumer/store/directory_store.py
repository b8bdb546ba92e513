"""A store that keeps its content as files, for --checkpoint-dir.

    ROOT/SKETCH/+log/INDEX.entry      a record of the sketch's commit log
    ROOT/SKETCH/+blobs/NAME.blob      a blob
    ROOT/+wishes                      the checkpoint requests
    ROOT/SKETCH/TOPIC/PARTITION/...   snapshots of the old formats

A file gets its final name only when all of it is on disk, so a crash leaves at worst a .partial
file. A record gets its name by a hard link, which fails if another writer has taken that index.
Where the file system has no hard links, INDEX.entry is a folder with the record in it. A folder
cannot be renamed to the name of one that holds a file, so that too fails if the index is taken.
"""

import errno
import os
import re
import secrets
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from sketch_core import SnapshotError
from sketch_core.worker_api import TopicPartition, is_blob_name

from ..errors import StoreError
from .interface import (
    CheckpointRequests,
    LogRecords,
    OldSnapshot,
    decode_checkpoint_requests,
    encode_checkpoint_requests,
)

# No sketch and no topic can have these names.
LOG_FOLDER = "+log"
_BLOB_FOLDER = "+blobs"
_CHECKPOINT_REQUESTS_FILE = "+wishes"
_RECORD_FILE = "record"  # in an entry that is a folder

_NO_HARD_LINKS = {errno.EPERM, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOSYS, errno.EMLINK}
_RECORD_NAME = re.compile(r"([0-9]{18})\.(entry|[0-9a-f]+\.partial)")
_BLOB_FILE_NAME = re.compile(r"[0-9]{1,18}-[0-9a-f]{16}\.(blob|[0-9a-f]+\.partial)")
_OLD_SNAPSHOT_PATH = re.compile(
    r"([^/]+)/([0-9]{1,9})/(?:([0-9]{20,40})|buckets/([0-9]{1,19})-[0-9a-f]{16})"
    r"\.(ksketch|bucket|[0-9a-f]+\.partial)"
)


class DirectoryStore:
    """A `Store` in a folder, which several workers may share."""

    def __init__(self, root: Path) -> None:
        self._root = root.absolute()
        self.changed = threading.Event()  # a folder gives no notice, so only the reader sets it

    def prepare(self) -> None:
        """Create the folder, and raise unless it is writable."""
        with _as_store_error("keep checkpoints in", self._root):
            _make_folder(self._root)
            tempfile.TemporaryFile(dir=self._root).close()

    def __str__(self) -> str:
        return str(self._root)

    def refresh(self) -> None:
        """Do nothing, because every read goes to the folder."""

    def sketches(self) -> list[str]:
        names = sorted(_list(self._root))
        return [name for name in names if self._indexes(name) or self.old_snapshots(name)]

    def read_log(self, sketch: str, after: int) -> LogRecords:
        previous = None
        while True:
            listed = self._indexes(sketch)
            indexes = [index for index in listed if index > after]
            last_index = max(listed, default=-1)
            # A listing can miss a file that is created meanwhile, so a hole must be seen twice.
            if last_index - after == len(indexes) or listed == previous:
                contents = [_load_record(self._record_path(sketch, index)) for index in indexes]
                records = {i: data for i, data in zip(indexes, contents, strict=True) if data}
                if None not in contents or listed == self._indexes(sketch):  # or it was trimmed
                    # The index after a record, if it has no record of its own, begins a hole.
                    holes = {index + 1: b"" for index in [after, *records] if index < last_index}
                    return LogRecords(sorted((holes | records).items()), last_index)
            previous = listed

    def append(self, sketch: str, record: bytes) -> None:
        folder = self._root / sketch / LOG_FOLDER
        index = max(self._indexes(sketch), default=-1) + 1
        partial = _partial_path(self._record_path(sketch, index))
        with _as_store_error("append to", folder):
            _make_folder(folder)
            try:
                _write_and_sync(partial, record)
                while not _link_or_rename(partial, self._record_path(sketch, index)):
                    index += 1
            finally:
                _unlink(partial)
            _sync_folder(folder)

    def trim(self, sketch: str, through: int) -> None:
        folder = self._root / sketch / LOG_FOLDER
        matches = filter(None, map(_RECORD_NAME.fullmatch, sorted(_list(folder))))
        _delete([folder / match[0] for match in matches if int(match[1]) <= through])

    def write_blob(self, sketch: str, name: str, data: bytes) -> None:
        path = self._root / sketch / _BLOB_FOLDER / f"{name}.blob"
        with _as_store_error("write", path):
            _make_folder(path.parent)
            write_atomically(path, data, _partial_path(path))
            _sync_folder(path.parent)

    def read_blob(self, sketch: str, name: str) -> bytes:
        return _require(self._root / sketch / _BLOB_FOLDER / f"{name}.blob")

    def blobs(self, sketch: str) -> list[str]:
        names = {file.partition(".")[0] for file in _list(self._root / sketch / _BLOB_FOLDER)}
        return sorted(filter(is_blob_name, names))

    def delete_blobs(self, sketch: str, names: Sequence[str]) -> None:
        folder = self._root / sketch / _BLOB_FOLDER
        unwanted = set(names)
        _delete([folder / file for file in _list(folder) if file.partition(".")[0] in unwanted])

    def old_snapshots(self, sketch: str) -> list[OldSnapshot]:
        return [each for each in self._old_files(sketch) if not each.location.endswith(".partial")]

    def read_old_snapshot(self, snapshot: OldSnapshot) -> bytes:
        return _require(Path(snapshot.location))

    def delete_old_snapshots(self, sketch: str, partitions: Sequence[TopicPartition]) -> None:
        unwanted = set(partitions)
        paths = [Path(f.location) for f in self._old_files(sketch) if f.partition in unwanted]
        _delete(paths)
        for folder in sorted({folder for path in paths for folder in path.parents[:2]})[::-1]:
            with suppress(OSError):  # it has other files
                folder.rmdir()

    def locate(self, sketch: str) -> str:
        return str(self._root / sketch)

    def post_checkpoint_requests(self, requests: CheckpointRequests) -> None:
        # Not atomic: a worker that reads half of the file sees no requests, and soon reads again.
        path = self._root / _CHECKPOINT_REQUESTS_FILE
        with _as_store_error("write", path):
            path.write_bytes(encode_checkpoint_requests(requests))

    def checkpoint_requests(self) -> CheckpointRequests:
        with suppress(OSError):
            return decode_checkpoint_requests((self._root / _CHECKPOINT_REQUESTS_FILE).read_bytes())
        return {}

    def files(self) -> list[Path]:
        """List the files that workers have written, and no others. A log comes before its blobs."""
        names = sorted(_list(self._root))
        files = []
        for sketch in names:
            files += [Path(snapshot.location) for snapshot in self._old_files(sketch)]
            for folder_name, pattern in (LOG_FOLDER, _RECORD_NAME), (_BLOB_FOLDER, _BLOB_FILE_NAME):
                folder = self._root / sketch / folder_name
                files += [
                    folder / name for name in sorted(_list(folder)) if pattern.fullmatch(name)
                ]
        if _CHECKPOINT_REQUESTS_FILE in names:
            files.append(self._root / _CHECKPOINT_REQUESTS_FILE)
        return files

    def delete_files(self) -> None:
        """Delete the `files`, and each of their folders, up to the root, that is then empty."""
        files = self.files()
        _delete(files)
        folders = {folder for file in files for folder in file.parents}
        for folder in sorted(folders - set(self._root.parents), reverse=True):
            with suppress(OSError):  # it has other files
                folder.rmdir()

    def _indexes(self, sketch: str) -> list[int]:
        matches = map(_RECORD_NAME.fullmatch, _list(self._root / sketch / LOG_FOLDER))
        return sorted(int(match[1]) for match in matches if match and match[2] == "entry")

    def _record_path(self, sketch: str, index: int) -> Path:
        return self._root / sketch / LOG_FOLDER / f"{index:018d}.entry"

    def _old_files(self, sketch: str) -> Iterator[OldSnapshot]:
        """Yield the sketch's old snapshots, complete or partial."""
        folder = self._root / sketch
        for topic in set(_list(folder)) - {LOG_FOLDER, _BLOB_FOLDER}:
            for number in _list(folder / topic):
                for place in f"{topic}/{number}", f"{topic}/{number}/buckets":
                    paths = (f"{place}/{file}" for file in _list(folder / place))
                    for match in filter(None, map(_OLD_SNAPSHOT_PATH.fullmatch, paths)):
                        partition = TopicPartition(topic, int(number))
                        revision = int(match[3] or match[4])
                        location = str(folder / match[0])
                        yield OldSnapshot(partition, revision, match[3] is None, location)


def _partial_path(path: Path) -> Path:
    return path.with_suffix(f".{secrets.token_hex(8)}.partial")


def _link_or_rename(partial: Path, target: Path) -> bool:
    """Give a partial record its final name. Return False if another record has that name."""
    if not partial.is_dir():
        try:
            os.link(partial, target)
            return True
        except FileExistsError:
            return False
        except OSError as error:
            if error.errno not in _NO_HARD_LINKS:
                raise
        _wrap_in_folder(partial)
    try:
        partial.rename(target)
    except OSError:
        if target.exists():  # the error's number depends on the file system
            return False
        raise
    return True


def _wrap_in_folder(partial: Path) -> None:
    """Replace a partial record with a folder of the same name, which holds the record."""
    moved = partial.rename(_partial_path(partial.with_suffix("")))
    partial.mkdir()
    moved.rename(partial / _RECORD_FILE)
    _sync_folder(partial)


def _load_record(path: Path) -> bytes | None:
    return _load(path / _RECORD_FILE if path.is_dir() else path)


def _unlink(path: Path) -> None:
    """Delete a file, or a folder that holds a record. The path may already be gone."""
    if path.is_dir():
        (path / _RECORD_FILE).unlink(missing_ok=True)
        with suppress(FileNotFoundError):
            path.rmdir()
    else:
        path.unlink(missing_ok=True)


def _load(path: Path) -> bytes | None:
    """Return the file's content, or None if it does not exist."""
    with _as_store_error("read", path), suppress(FileNotFoundError):
        return path.read_bytes()
    return None


def _require(path: Path) -> bytes:
    data = _load(path)
    if data is None:
        raise SnapshotError("it is missing")
    return data


def _list(folder: Path) -> list[str]:
    """Return the names in the folder. A missing folder has none."""
    with _as_store_error("list", folder), suppress(FileNotFoundError, NotADirectoryError):
        return os.listdir(folder)  # noqa: PTH208 - a Path for each file would slow every poll
    return []


def _delete(paths: Sequence[Path]) -> None:
    for path in paths:
        with _as_store_error("delete", path):
            _unlink(path)


def _write_and_sync(path: Path, data: bytes) -> None:
    with path.open("xb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def write_atomically(path: Path, data: bytes, partial: Path) -> None:
    """Write the data to `partial`, and rename that to `path` once all of it is on disk."""
    try:
        _write_and_sync(partial, data)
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
