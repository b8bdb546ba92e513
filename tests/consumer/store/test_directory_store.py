"""The store in a folder. The tests of the log and of crashes use it too."""

import pytest

from ksketch.errors import StateError
from ksketch.store import directory_store
from ksketch.store.directory_store import DirectoryStore


def test_a_folder_that_cannot_be_made_is_rejected_at_the_start(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(StateError, match="--checkpoint-dir"):
        DirectoryStore(tmp_path / "file" / "state").prepare()


def test_the_store_leaves_files_that_are_not_its_own(tmp_path):
    store = DirectoryStore(tmp_path)
    store.append("s", b"zero")
    notes = tmp_path / "s/+log/notes.txt"
    notes.touch()
    for record in b"one", b"two":
        store.append("s", record)
    store.trim("s", through=1)
    assert (store.read_log("s", 1), notes.exists()) == (([(2, b"two")], 2), True)


def test_a_file_that_one_listing_misses_is_no_hole_and_a_deleted_one_is(tmp_path, monkeypatch):
    store, listings = DirectoryStore(tmp_path), []
    for record in b"a", b"b", b"c":
        store.append("s", record)
    list_names = directory_store._list

    def missing_one_at_first(folder):
        listings.append(sorted(list_names(folder)))
        return listings[-1][::2] if len(listings) == 1 else listings[-1]

    monkeypatch.setattr(directory_store, "_list", missing_one_at_first)
    assert store.read_log("s", -1).records == [(0, b"a"), (1, b"b"), (2, b"c")]
    (tmp_path / "s/+log" / listings[0][1]).unlink()
    assert store.read_log("s", -1).records == [(0, b"a"), (1, b""), (2, b"c")]
