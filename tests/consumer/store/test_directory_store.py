"""The store in a folder. The tests of checkpoints and crashes use it too."""

import pytest

from ksketch.errors import StateError
from ksketch.store.directory_store import DirectoryStore
from sketch_core.shards.shard import ShardId


def test_a_folder_that_cannot_be_made_is_rejected_at_the_start(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(StateError, match="--checkpoint-dir"):
        DirectoryStore(tmp_path / "file" / "state").prepare()


def test_the_store_leaves_files_that_are_not_its_own(tmp_path):
    store, shard = DirectoryStore(tmp_path), ShardId("s", "t", 0)
    store.save(shard, 1, b"one")
    notes = tmp_path / "s/t/0/notes.txt"
    notes.touch()
    for offset in (2, 3, 10):
        store.save(shard, offset, b"later")
    store.prune(shard, below=3)
    assert (store.revisions(shard), store.load(shard, 1), notes.exists()) == ([10, 3], None, True)
