"""The store in a folder. The tests of the log and of crashes use it too."""

import errno
from concurrent.futures import ThreadPoolExecutor

import pytest

from ksketch.errors import StateError
from ksketch.store import directory_store
from ksketch.store.directory_store import DirectoryStore
from tests.support.rig import Rig, messages


def refuse_hard_links(monkeypatch):
    """As FAT and many network file systems do."""

    def link(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr("os.link", link)


@pytest.fixture(params=["hard links", "no hard links"])
def each_file_system(request, monkeypatch):
    if request.param == "no hard links":
        refuse_hard_links(monkeypatch)


@pytest.mark.usefixtures("each_file_system")
def test_writers_that_choose_the_same_index_each_get_one_of_their_own(tmp_path):
    records = [b"%d" % number for number in range(60)]
    writer = DirectoryStore(tmp_path)
    writer._indexes = lambda _: []  # each starts at 0, and finds every earlier index taken
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(writer.append, ["s"] * len(records), records))
    indexes, stored = zip(*DirectoryStore(tmp_path).read_log("s", -1).records, strict=True)
    assert (list(indexes), sorted(stored)) == (list(range(60)), sorted(records))
    writer.trim("s", through=58)
    assert [path.name for path in (tmp_path / "s/+log").iterdir()] == [f"{59:018d}.entry"]


def test_counting_goes_on_in_a_folder_that_has_moved_to_where_there_are_no_hard_links(
    tmp_path, monkeypatch
):
    Rig(tmp_path).assign(0).ingest(messages([("k", 5)])).checkpoint()
    refuse_hard_links(monkeypatch)
    for offset in range(1, 5):
        rig = Rig(tmp_path).assign(0).ingest(messages([("k", 1)], start=offset))
        assert rig.checkpoint()
        rig.write_base()
    assert Rig(tmp_path).assign(0).query(op="point", keys=["k"])["results"][0]["estimate"] == 9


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
