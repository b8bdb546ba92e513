"""Finds each partition's newest intact snapshot of format version 1 or 2 in a store.

Workers of the release that wrote those formats may still be running, and replacing snapshots.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import TypeAlias

from sketch_core import SnapshotError, SnapshotVersionError
from sketch_core.worker_api import (
    REVISIONS_PER_REWIND,
    SketchPartition,
    TopicPartition,
    Total,
    snapshot_checksum,
    total_from_old_snapshot,
)

from ..errors import StateError
from ..logs import log
from .interface import OldSnapshot, Store
from .log_client import DamagedBucketError, NoIntactSnapshotError

_Listing: TypeAlias = dict[TopicPartition, list[OldSnapshot]]


def old_revisions(store: Store, sketch: str) -> dict[TopicPartition, int]:
    """Return the highest revision among each partition's old snapshots, without loading any."""
    snapshots = sorted(each for each in store.old_snapshots(sketch) if not each.is_bucket)
    return {snapshot.partition: snapshot.revision for snapshot in snapshots}


def read_old_totals(
    store: Store, sketch: str, partitions: Iterable[TopicPartition], *, salvage: bool = False
) -> Iterator[Total]:
    """Yield a total for each of these partitions. Raise if all snapshots of one are damaged.

    With `salvage`, a damaged time bucket is then left out instead, with all before it.
    """
    listing = _list(store, sketch)
    for partition in partitions:
        name = SketchPartition(sketch, *partition)
        while True:
            snapshots = listing[partition]
            total, errors = _load_newest(store, name, snapshots, salvage=False)
            if errors:  # they are not damage if a worker has replaced those snapshots meanwhile
                store.refresh()
                listing = _list(store, sketch)
            if set(listing[partition]) == set(snapshots):
                break
        for revision, error in errors:
            offset = revision % REVISIONS_PER_REWIND
            where = store.locate(sketch)
            log.warning(
                "%s: skipping the snapshot at offset %d in %s: %s", name, offset, where, error
            )
        if total is None and salvage:
            total, _ = _load_newest(store, name, snapshots, salvage=True)
        if total is None:
            raise NoIntactSnapshotError(name, store.locate(sketch), [error for _, error in errors])
        yield total


def _list(store: Store, sketch: str) -> _Listing:
    listing: _Listing = defaultdict(list)
    for snapshot in store.old_snapshots(sketch):
        listing[snapshot.partition].append(snapshot)
    return listing


def _load_newest(
    store: Store, name: SketchPartition, snapshots: list[OldSnapshot], *, salvage: bool
) -> tuple[Total | None, list[tuple[int, SnapshotError]]]:
    """Load the newest intact snapshot. Also return the revision and the error of each newer one."""
    load_bucket = partial(_load_bucket, store, snapshots, salvage=salvage)
    errors: list[tuple[int, SnapshotError]] = []
    # Of two snapshots with one revision, the later one wins.
    for snapshot in sorted(snapshots, key=lambda snapshot: snapshot.revision)[::-1]:
        if snapshot.is_bucket:
            continue
        try:
            total = total_from_old_snapshot(store.read_old_snapshot(snapshot), load_bucket)
            ((partition, state),) = total.partitions.items()
            owner = SketchPartition(total.sketch, *partition)
            if owner != name or state.revision != snapshot.revision:
                raise SnapshotError(f"it belongs to {owner} at offset {state.offset}")
            return total, errors
        except SnapshotVersionError as error:
            raise StateError(f"{name}, in {store.locate(name.sketch)}: {error}") from None
        except SnapshotError as error:
            errors.append((snapshot.revision, error))
    return None, errors


def _load_bucket(
    store: Store, snapshots: list[OldSnapshot], stamp: int, checksum: str, *, salvage: bool
) -> bytes | None:
    for snapshot in snapshots:
        if snapshot.is_bucket and snapshot.revision == stamp:
            with suppress(SnapshotError):
                data = store.read_old_snapshot(snapshot)
                if snapshot_checksum(data) == checksum:
                    return data
    if salvage:
        return None
    raise DamagedBucketError(f"its time bucket {stamp}-{checksum} is damaged or missing")
