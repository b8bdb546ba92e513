"""Snapshots in the files and folders that a user names."""

import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

from sketch_core import RangeSketch, Sketch, SnapshotError, snapshot
from sketch_core.bundle import StoredExport
from sketch_core.excerpts import excerpt
from sketch_core.shard import Shard

from ..errors import StateError
from .archive import Export
from .directory import DirectoryStore, write_atomically
from .loader import SnapshotReader

SnapshotContent: TypeAlias = Sketch | RangeSketch | Export

_STORED = re.compile(r"[0-9]{20,40}\.ksketch")
_MARKER_BYTES = 16


def read_snapshots(path: Path) -> SnapshotContent:
    """One snapshot file of any kind, or the newest snapshots in a checkpoint folder."""
    with _reporting(path):
        return _read_folder(path) if path.is_dir() else _decode(_read_file(path))


def write_snapshot_file(path: Path, data: bytes) -> None:
    """The file is replaced whole or not at all. One that is no snapshot is never replaced."""
    partial = path.parent / f".{secrets.token_hex(8)}.partial"
    try:
        if path.exists() and not (path.is_file() and _may_replace(path)):
            raise StateError(f"{path} exists and is not a snapshot; name another file with -o")
        write_atomically(path, data, partial)
    except OSError as error:
        raise StateError(f"cannot write {path}: {error.strerror}") from None


def _may_replace(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(_MARKER_BYTES)
    return not start or snapshot.has_snapshot_marker(start)


def _read_file(path: Path) -> bytes:
    with path.open("rb") as file:
        start = file.read(_MARKER_BYTES)  # so that a wrong file is refused before it is read
        if start.startswith(b"\x1f\x8b"):
            raise SnapshotError("it is compressed with gzip; unpack it first")
        if not start:
            raise SnapshotError("it is empty")
        return start + file.read() if snapshot.has_snapshot_marker(start) else start


def _decode(data: bytes) -> SnapshotContent:
    kind = snapshot.snapshot_kind(data)
    if kind == "sketch":
        return Sketch.from_bytes(data)
    if kind == "range_sketch":
        return RangeSketch.from_bytes(data)
    if kind == "bundle":
        return Export.from_bundle(StoredExport.from_bytes(data))
    if kind == "shard":
        return Export([Shard.from_bytes(data)])
    if kind == "bucket":
        raise SnapshotError("it is one time bucket of a shard; name the checkpoint folder")
    raise SnapshotError(f"the snapshot's kind is {excerpt(kind)}; upgrade ksketch")


def _read_folder(folder: Path) -> Export:
    """It may be the --checkpoint-dir itself, or any folder below it."""
    folder = folder.resolve()
    depths = ("*/" * depth + "*.ksketch" for depth in range(5))
    files = [f for each in depths for f in folder.glob(each) if _STORED.fullmatch(f.name)]
    places = {file.parent for file in files if len(file.parents) > 3}
    roots = sorted({place.parents[2] for place in places})
    if len(roots) > 1:
        names = ", ".join(str(root) for root in roots[:5])
        raise StateError(f"{folder} holds several deployments; name one of {names}")
    export = Export()
    for root in roots:
        shelf = SnapshotReader(DirectoryStore(root))
        chosen = (s for s in shelf.store.shards() if Path(shelf.store.locate(s)) in places)
        export = Export(filter(None, map(shelf.latest, chosen)))
    if not export.shards:
        raise StateError(
            f"{folder} holds no checkpoints, which lie in SKETCH/TOPIC/PARTITION folders; name a "
            "--checkpoint-dir or one snapshot file, or join files with `ksketch merge`"
        )
    return export


@contextmanager
def _reporting(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StateError(f"cannot read {path}: {error.strerror}") from None
    except SnapshotError as error:
        raise StateError(f"{path}: {error}") from None
