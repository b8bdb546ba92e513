"""The ways in which protocols that commit offsets with data have failed, on both stores."""

import shutil

import pytest

from ksketch.errors import StateError, StoreError
from ksketch.state.checkpoint import MIN_SECONDS_BETWEEN_BASES
from sketch_core.shards import commit_log
from tests.support.logs import (
    assert_nothing_leaked,
    bases,
    change_entry,
    commits,
    damage_blob,
    store_of,
)
from tests.support.memory_topic import MemoryTopic
from tests.support.passes import BATCH, ONE_PASS, RECORDS, checkpointed, finish
from tests.support.rig import Rig, messages
from tests.support.snapshots import sealed
from tests.support.streams import holding

SECOND = messages(RECORDS, partition=1)


@pytest.fixture(autouse=True, params=["inline", "in blobs"])
def in_blobs(request, monkeypatch):
    if request.param == "in blobs":
        monkeypatch.setattr(commit_log, "MAX_INLINE_BYTES", 0)
    return request.param == "in blobs"


def stored(place, partitions=1):
    """The offsets that a new worker starts from. Its counters must be right for them."""
    rig = Rig(place, partitions).assign(*range(partitions))
    offsets = list(rig.starts.values())
    expected = holding([pair for offset in offsets for pair in RECORDS[:offset]])
    assert rig.counted().sketch_pair.points == expected
    return offsets


def before_next(store, method, action):
    """Run `action` in place of the store's next such call. It gets the call, to make or not."""
    real = getattr(store, method)

    def replaced(*arguments):
        setattr(store, method, real)
        return action(lambda: real(*arguments))

    setattr(store, method, replaced)


def time_out(rig):
    """Take a checkpoint whose append times out. Return a function that lands it after all."""
    late = []

    def fail(append):
        late.append(append)
        raise StoreError("timed out")

    before_next(rig.store, "append", fail)
    assert not rig.checkpoint()
    return late[0]


def with_bases(place, *ends):
    rig = Rig(place).assign(0)
    for end in ends:
        assert rig.ingest(BATCH[:end]).checkpoint()
        rig.write_base()
    return rig


def test_entries_that_are_read_again_or_sent_again_change_nothing(place):
    rig = checkpointed(place, 50, 100)
    records = rig.store.read_log("default", -1).records
    rig.logs["default"].log.receive(records)
    for _, record in [*records, *records[::-1]]:
        rig.store.append("default", record)
    assert (stored(place), rig.checkpoint(), finish(rig)) == ([100], True, ONE_PASS)


def test_a_longer_commit_from_the_same_start_is_rejected_and_its_writer_reads_again(place, caplog):
    slower = Rig(place).assign(0).ingest(BATCH[:80])
    before_next(slower.store, "append", lambda append: (checkpointed(place, 50), append()))
    assert slower.checkpoint()
    assert (len(commits(place)), stored(place)) == (2, [50])
    slower.ingest(BATCH[80:90]).restore()
    assert (slower.starts, slower.ingest([]).commits, finish(slower)) == (
        {0: 50},
        {0: 50},
        ONE_PASS,
    )
    assert "are read again from their last commit" in caplog.text


def test_a_conflict_in_one_partition_has_all_of_the_shards_partitions_read_again(place):
    rig = Rig(place, 2).assign(0, 1).ingest(BATCH[:80] + SECOND[:30])
    checkpointed(place, 50)
    assert rig.checkpoint()
    assert rig.ingest(SECOND[30:]).restore().starts == {0: 50, 1: 0}
    assert rig.ingest(BATCH[50:] + SECOND).checkpoint()
    assert stored(place, 2) == [300, 300]


def test_a_commit_that_lands_before_the_one_that_it_continues_is_not_counted(place):
    checkpointed(place, 100, 200)
    store = store_of(place)
    *_, (_, first), (_, second) = store.read_log("default", -1).records
    for entry, record in zip(commits(place), [second, first], strict=True):
        change_entry(place, entry, lambda _, record=record: record)
    assert stored(place) == [100]


def test_writers_of_different_partitions_that_commit_at_once_are_both_accepted(place):
    one, other = (Rig(place, 2).assign(number) for number in (0, 1))
    other.ingest(SECOND[:70])
    before_next(one.store, "append", lambda append: (other.checkpoint(), append()))
    assert one.ingest(BATCH[:40]).checkpoint()
    assert stored(place, 2) == [40, 70]


@pytest.mark.parametrize("lands", ["never", "before the retry", "after the retry"])
def test_an_append_that_times_out_counts_once_and_no_position_passes_its_records(place, lands):
    rig = checkpointed(place, 50).ingest(BATCH[:100])
    land = time_out(rig)
    assert rig.ingest(BATCH[:150]).commits == {0: 50}
    if lands == "before the retry":
        land()
    assert rig.checkpoint()
    if lands == "after the retry":
        land()
    assert (stored(place), rig.ingest([]).commits) == ([150], {0: 150})


@pytest.mark.parametrize("bases_between", [0, 1, 2, 3])
def test_a_dead_writers_commit_that_lands_late_is_whole_or_expired(
    place, in_blobs, caplog, bases_between
):
    land, other = time_out(checkpointed(place, 50).ingest(BATCH[:100])), Rig(place)
    caplog.clear()
    for _ in range(bases_between):
        other.write_base()
    land()
    assert stored(place) == [50 if in_blobs and bases_between >= 2 else 100]
    assert not caplog.text
    other.write_base().write_base().write_base()
    assert_nothing_leaked(place)


def test_a_live_writer_whose_blob_has_expired_writes_it_again_and_loses_nothing(place):
    rig, other = checkpointed(place, 50).ingest(BATCH[:100]), Rig(place)

    def freeze(append):
        for _ in range(2):
            other.write_base()
            rig.logs["default"].catch_up()
        append()

    before_next(rig.store, "append", freeze)
    assert rig.checkpoint()
    assert stored(place) == [100]


@pytest.mark.parametrize("wakes_in", ["append", "read_log"])
def test_a_worker_frozen_through_several_bases_and_trims_catches_up(place, wakes_in, caplog):
    frozen = checkpointed(place, 50).ingest(BATCH[:290])
    before_next(frozen.store, wakes_in, lambda call: (with_bases(place, 60, 70, 80, 90), call())[1])
    assert frozen.checkpoint()
    assert (frozen.ingest([]).commits, stored(place)) == ({0: 90}, [90])
    assert finish(frozen.restore()) == ONE_PASS
    assert "skipping" not in caplog.text


@pytest.mark.parametrize("step", ["write_blob", "append", "trim", "delete_blobs"])
def test_two_workers_that_write_bases_and_trim_at_once_lose_nothing(place, step):
    slower = with_bases(place, 50)
    before_next(slower.store, step, lambda call: (with_bases(place, 60, 70, 80), call()))
    slower.write_base()
    assert stored(place) == [80]
    damage_blob(place, max(bases(place), key=lambda base: base.body.number).body.total)
    assert stored(place) == [80]


def test_a_trim_during_a_restore_is_not_called_damage(place, monkeypatch, caplog):
    writer, store_class = with_bases(place, 50), type(store_of(place))
    read_blob = store_class.read_blob

    def overtaken(store, *arguments):
        monkeypatch.setattr(store_class, "read_blob", read_blob)
        for end in 60, 70:
            writer.ingest(BATCH[:end]).checkpoint()
            writer.write_base()
        return read_blob(store, *arguments)

    monkeypatch.setattr(store_class, "read_blob", overtaken)
    assert (stored(place), caplog.text) == ([70], "")


def test_a_base_is_written_once_the_commits_outweigh_it_and_two_are_kept(place):
    rig = Rig(place).assign(0)
    for end in range(1, 201):
        rig.now += MIN_SECONDS_BETWEEN_BASES
        assert rig.ingest(BATCH[:end]).checkpoint()
    between = commit_log.MIN_WEIGHT_BETWEEN_BASES // commit_log.MIN_COMMIT_WEIGHT
    assert [base.body.number for base in bases(place)] == [4, 5]
    assert (len(commits(place)), stored(place)) == (200 - 2 * between, [200])


@pytest.mark.parametrize("part", ["entry", "total", "bucket"])
def test_a_damaged_base_costs_a_warning_and_is_replaced(place, part, caplog):
    with_bases(place, 50, 100).ingest(BATCH[:150]).checkpoint()
    newest = bases(place)[-1]
    if part == "entry":
        change_entry(place, newest)
    else:
        damage_blob(place, newest.body.total if part == "total" else newest.body.buckets[0][1])
    assert Rig(place).metric("damaged_snapshots_total") == 1
    assert f"at index {newest.place} of the log" in caplog.text
    caplog.clear()
    assert (stored(place), caplog.text) == ([150], "")


@pytest.mark.parametrize("change", [lambda data: data[:-9], lambda _: None], ids=["cut", "lost"])
def test_a_damaged_commit_costs_a_warning_and_a_replay_on_every_worker(place, change, caplog):
    running = checkpointed(place, 50, 100, 150)
    change_entry(place, commits(place)[1], change)
    assert stored(place) == [50]
    assert "skipping the entry" in caplog.text or "read different logs" in caplog.text
    running.checkpointer.follow()
    assert (running.ingest([]).restore().starts, finish(running)) == ({0: 50}, ONE_PASS)
    assert running.checkpoint()
    assert stored(place) == [300]


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"junk", "every snapshot in .* is damaged"), (sealed({}, version=4), "upgrade ksketch")],
)
def test_with_no_readable_base_the_worker_stops_and_does_not_recount(place, content, message):
    checkpointed(place, 100)
    for base in bases(place):
        change_entry(place, base, lambda _: content)
    with pytest.raises(StateError, match=message):
        Rig(place)


def test_a_log_copied_to_another_sketch_is_not_counted_there(tmp_path, caplog):
    settings = checkpointed(tmp_path, 100).settings.sketches["default"]
    shutil.copytree(tmp_path / "default", tmp_path / "other")
    with pytest.raises(StateError, match="is damaged"):
        Rig(tmp_path, sketches={"other": settings})
    assert "it belongs to another sketch" in caplog.text


def test_a_store_that_is_emptied_under_a_worker_gets_its_whole_total_again(place, caplog):
    rig = checkpointed(place, 100).ingest(BATCH[:200])
    if isinstance(place, MemoryTopic):
        place.records.clear()
        place.reconnect()
    else:
        shutil.rmtree(place / "default")
    assert rig.checkpoint()
    assert "has lost entries of the log" in caplog.text
    assert stored(place) == [200]
