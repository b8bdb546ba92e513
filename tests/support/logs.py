"""Looks into a sketch's commit log, in a folder or a MemoryTopic, and damages it."""

from pathlib import Path

from ksketch.store.directory_store import DirectoryStore
from sketch_core.worker_api import BaseEntry, CommitEntry, CommitLog


def store_of(place):
    return DirectoryStore(place) if isinstance(place, Path) else place.store()


def entries(store, kind, sketch="default"):
    log = CommitLog(sketch)
    log.receive(store.read_log(sketch, -1).records)
    return [entry for entry in log._entries if isinstance(entry.body, kind)]


def commits(place):
    return entries(store_of(place), CommitEntry)


def bases(place):
    return entries(store_of(place), BaseEntry)


def change_entry(place, entry, change=lambda data: data[:-9]):
    """Change a record of the log, as a new reader will see it. None removes it."""
    if isinstance(place, Path):
        path = place / "default/+log" / f"{entry.place:018d}.entry"
        data = change(path.read_bytes())
        path.unlink() if data is None else path.write_bytes(data)
    else:
        partition, key, value = place.records[entry.place]
        data = change(value)
        place.records[entry.place] = None if data is None else (partition, key, data)


def damage_blob(place, blob):
    if isinstance(place, Path):
        (place / "default/+blobs" / f"{blob.name}.blob").write_bytes(b"junk")
    else:
        key = f"blob-chunk/default/{blob.name}/0".encode()
        place.records = [r and ((*r[:2], b"junk") if r[1] == key else r) for r in place.records]


def assert_nothing_leaked(place):
    """The store has two bases, the commits since the older one, their blobs, and nothing else."""
    store = store_of(place)
    older, _ = bases(place)
    kept = entries(store, BaseEntry | CommitEntry)
    assert min(entry.place for entry in kept) > older.body.covers
    names = {blob.name for entry in kept for blob in entry.body.blobs}
    assert set(store.blobs("default")) == names
    if isinstance(place, Path):
        files = [path for path in (place / "default").rglob("*") if path.is_file()]
        assert len(files) == len(kept) + len(names)
    else:
        assert {key.split(b"/")[2].decode() for key in place.live() if b"chunk" in key} == names
