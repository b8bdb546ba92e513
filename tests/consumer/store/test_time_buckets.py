"""Time buckets in both stores: what a checkpoint costs, stale writers, damage, changed settings."""

import random
from pathlib import Path

import pytest
from confluent_kafka import KafkaError

from ksketch.errors import KsketchError, StateError, StoreError
from ksketch.query.view import view_of_export
from ksketch.state.prepare_store import reset_windows
from ksketch.store.exports import Export
from sketch_core.shards.shard import Shard, ShardId
from tests.support.memory_topic import MemoryTopic
from tests.support.rig import Rig, event, messages
from tests.support.streams import holding
from tests.support.timed import MINUTE, kept_pairs, minute, points_by_bucket, timed_records

SHARD = ShardId("default", "moves", 0)
WINDOWS = {"window": MINUTE, "keep": 5}
RECORDS = timed_records(seed=3, count=400, minutes=20)
BATCH = messages(RECORDS)


def worker(place, *ends, **settings):
    rig = Rig(place, **WINDOWS | settings).assign(0)
    for end in ends:
        assert rig.ingest(BATCH[:end]).checkpoint()
    return rig


def reset(place, **settings):
    reset_windows(Rig(place, **WINDOWS | settings).reader)


def assert_counted(shard, keep=5):
    records = RECORDS[: shard.offset]
    assert shard.sketch_pair.points == holding([record[:2] for record in records])
    expected = {number: holding(pairs) for number, pairs in kept_pairs(records, keep).items()}
    assert points_by_bucket(shard) == expected


def damage(place, revision):
    if isinstance(place, Path):
        (path,) = place.rglob(f"{revision}-*.bucket")
        path.write_bytes(path.read_bytes()[:-1])
    else:
        start = b"bucket-chunk/default/moves/0/%d/" % revision
        place.records = [
            (p, k, v and b"?" if k.startswith(start) else v) for p, k, v in place.records
        ]


def test_a_checkpoint_writes_only_the_buckets_that_changed_and_a_reader_loads_only_those(place):
    records = [(f"k{n}", 1, minute(n % 60)) for n in range(6000)]
    rig, reader = worker(place, keep=60), worker(place, keep=60)
    reader.revoke(0)
    assert rig.ingest(messages(records)).checkpoint()
    assert reader.query(op="info", until=minute(60))["results"][0]["updates"] == 6000

    saved, loaded, save, load = [], [], rig.store.save_bucket, reader.store.load_bucket
    rig.store.save_bucket = lambda *given: (saved.append(given[1].revision), save(*given))
    reader.store.load_bucket = lambda *given: loaded.append(given[1].revision) or load(*given)
    assert rig.ingest(
        messages([("k", 1, minute(7)), ("k", 1, minute(60))], start=6000)
    ).checkpoint()
    assert reader.query(op="info", until=minute(61))["results"][0]["updates"] == 6002 - 100
    assert sorted(saved) == sorted(loaded) == [6001, 6002]


def test_the_next_owner_does_not_write_the_buckets_that_it_restored(place):
    before = worker(place, 300).store.buckets(SHARD)
    rig, saved = worker(place), []
    rig.store.save_bucket = lambda *given: saved.append(given[1])
    assert rig.ingest(BATCH[:301]).checkpoint()
    assert [bucket_id.revision for bucket_id in saved] == [301]
    assert len(before) == 5


def test_the_store_holds_just_the_buckets_of_the_last_two_checkpoints(place):
    rig, earlier = worker(place), set()
    for end in range(10, 401, 10):
        assert rig.ingest(BATCH[:end]).checkpoint()
        revisions = rig.counted().referenced_buckets.revisions
        assert {bucket_id.revision for bucket_id in rig.store.buckets(SHARD)} == revisions | earlier
        earlier = revisions
    if isinstance(place, MemoryTopic):
        attempts = {tuple(key.split(b"/")[4:6]) for key in place.compact().live()}
        assert len(attempts) == 2 + len(rig.store.buckets(SHARD))
    assert_counted(worker(place).counted())


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_stale_writers_that_cut_into_each_others_checkpoints_never_spoil_the_newest(place, seed):
    """Before any call to the store, another writer may read more and checkpoint, perhaps twice."""
    rng, busy = random.Random(seed), set()
    rigs = [worker(place, candidates=size) for size in (1024, 1024, 2)]  # so their bytes differ

    def turn(rig):
        busy.add(rig)
        for _ in range(rng.randint(1, 2)):
            end = (rig.counted().offset or 0) + rng.choice([1, 3, 30])
            assert rig.ingest(BATCH[:end]).checkpoint()
        busy.remove(rig)
        check()

    def check():
        fresh = Rig(place, **WINDOWS)
        shard = fresh.reader.latest(SHARD)
        assert shard.offset == max(fresh.store.revisions(SHARD))
        assert_counted(shard)

    def interruptible(call):
        def interrupted(*given, **named):
            if (idle := [rig for rig in rigs if rig not in busy]) and rng.random() < 0.15:
                turn(rng.choice(idle))
            return call(*given, **named)

        return interrupted

    for rig in rigs:
        for name in ("save", "save_bucket", "prune", "prune_buckets"):
            setattr(rig.store, name, interruptible(getattr(rig.store, name)))
    for _ in range(10):
        turn(rng.choice(rigs))


def test_a_reader_that_is_overtaken_by_checkpoints_continues_to_the_newest(place, caplog):
    writer, reader = worker(place, 100), Rig(place, **WINDOWS)
    load = reader.store.load_bucket

    def overtaken(*given):
        for end in 300, 400:
            assert writer.ingest(BATCH[:end]).checkpoint()
        return load(*given)

    reader.store.load_bucket = overtaken
    assert reader.assign(0).counted().offset == 400
    assert_counted(reader.counted())
    assert "skipping the snapshot" not in caplog.text


def test_a_damaged_new_bucket_costs_a_replay_which_repairs_it(place, caplog):
    worker(place, 200, 300)
    damage(place, revision=300)
    assert worker(place).counted().offset == 200
    assert "skipping the snapshot at offset 300" in caplog.text
    assert "its time bucket 300-" in caplog.text
    worker(place, 300)
    assert worker(place).counted().offset == 300
    assert_counted(worker(place).counted())


@pytest.mark.parametrize("end", [300, 301], ids=["idle", "busy"])
def test_an_owner_writes_again_a_bucket_that_the_store_has_lost(place, end):
    rig = worker(place, 300)
    rig.store.prune_buckets(SHARD, lambda _: True)
    assert rig.ingest(BATCH[:end]).checkpoint()
    assert_counted(worker(place).counted())


def test_a_state_topic_that_was_created_again_gets_every_bucket():
    rig = worker(topic := MemoryTopic(), 300)
    topic.records.clear()  # which the writer's index does not show
    (owned_shard,) = rig.engine.owned_shards()
    owned_shard.forget_saves()
    assert rig.checkpoint()
    assert_counted(worker(topic).counted())


def test_a_stale_writer_that_keeps_fewer_buckets_deletes_none_of_the_leaders(place):
    stale, leader = worker(place, keep=1), worker(place, 299, 300)
    for end in 280, 290:
        assert stale.ingest(BATCH[:end]).checkpoint()
    assert leader.counted().referenced_buckets.revisions <= {
        bucket_id.revision for bucket_id in leader.store.buckets(SHARD)
    }


def test_checkpoints_that_keep_failing_leave_no_more_buckets_than_one_does(place):
    rig = worker(place, 100)
    save = rig.store.save

    def full(*_):
        raise StoreError("the disk is full")

    rig.store.save = full
    for end in range(110, 400, 10):
        assert not rig.ingest(BATCH[:end]).checkpoint()
        assert len(rig.store.buckets(SHARD)) <= 10
    rig.store.save = save
    assert rig.checkpoint()
    assert rig.store.revisions(SHARD) == [390, 110]
    assert_counted(worker(place).counted())


def test_a_damaged_snapshot_that_is_far_ahead_does_not_stop_the_pruning(place):
    worker(place, 10).store.save(SHARD, 10**6, b"junk")
    assert len(worker(place, *range(20, 400, 10)).store.buckets(SHARD)) <= 10


def test_a_suspended_shard_has_no_buffered_updates_for_two_threads_to_apply(tmp_path, monkeypatch):
    rig = worker(tmp_path).ingest(BATCH[:100])
    rig.fetcher.finish_poll([event(KafkaError.OFFSET_OUT_OF_RANGE)])
    monkeypatch.delattr(type(rig.counted().windows), "_apply")
    assert_counted(rig.counted().copy())


def test_a_bucket_that_every_snapshot_is_missing_stops_a_restore_unless_it_is_given_up(place):
    rig = worker(place)
    for n in range(4):
        assert rig.ingest(messages([("k", 1, minute(n))], start=n)).checkpoint()
    damage(place, revision=2)
    with pytest.raises(
        StateError, match=r"is missing a time bucket.*--restore-from.*--reset-windows"
    ):
        worker(place)
    reset(place)
    rig = worker(place)
    assert rig.query(op="info")["results"][0]["updates"] == 4
    reply = rig.query(op="info", since=minute(1), until=minute(4))
    assert (reply["results"][0]["updates"], reply["span"]["complete_since"]) == (2, minute(2))


def test_windows_can_be_added_and_time_ranges_from_before_then_are_incomplete(place):
    worker(place, 100, window=None)
    (saved,) = Rig(place).store.revisions(SHARD)
    taken_at = Shard.from_bytes(Rig(place).store.load(SHARD, saved)).taken_at_ms
    edge = (taken_at // MINUTE + 1) * MINUTE
    for rig in worker(place), worker(place):  # the second finds what the first has saved
        rig.save_urgent()
        rig.ingest(messages([("k", 1, edge - 1), ("k", 2, edge)], start=100))
        assert rig.query(op="info")["results"][0]["updates"] == 102
        for since, complete, total in (edge - 1, False, 3), (edge, True, 2):
            reply = rig.query(op="info", since=since, until=edge + 1)
            assert (reply["complete"], reply["results"][0]["total"]) == (complete, total)


def test_an_export_in_which_only_some_shards_have_windows_says_what_is_missing(tmp_path):
    plain = Rig(tmp_path, partitions=2).assign(1).ingest(messages([("k", 1)], partition=1))
    assert plain.checkpoint()
    view = Export([plain.reader.latest(SHARD._replace(partition=1)), worker(tmp_path, 9).counted()])
    view = view_of_export(view, "default")
    assert (view.window_spec.length_ms, view.sketch_pair.points.updates) == (MINUTE, 10)
    assert [len(coverage.missing) for coverage in view.time_coverage] == [0, 1]


def test_keep_can_rise_at_a_restart_and_falls_only_with_a_reset(place):
    worker(place, 200)
    with pytest.raises(StateError, match=r"--keep 5 .* --keep 3 .*discard the older time buckets"):
        worker(place, keep=3)
    reset(place, keep=3)
    assert_counted(worker(place, keep=3).counted(), keep=3)
    assert_counted(worker(place, 400, keep=7).counted(), keep=7)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"window": 2 * MINUTE}, "--window 1m .* --window 2m .*"),
        ({"window": None}, "--window 1m .* no window"),
        ({"window_epsilon": 0.01}, "--window-epsilon 0.001, .* --window-epsilon 0.01"),
    ],
)
def test_other_changes_are_rejected_unless_the_buckets_are_to_go(place, change, named):
    before = worker(place, 200).store.buckets(SHARD)
    with pytest.raises(StateError, match=f"{named}; .*--reset-windows"):
        worker(place, **change)
    assert_counted(worker(place).counted())

    reset(place, **change)
    assert (len(before), Rig(place).store.buckets(SHARD)) == (5, set())
    rig = worker(place, 201, **change)
    assert rig.counted().sketch_pair.points.updates == 201
    assert rig.query(op="info", until=minute(20)).get("complete") is not True


def test_another_time_field_is_rejected_and_resetting_windows_excuses_no_other_change(tmp_path):
    rig = Rig(tmp_path, format="json", **WINDOWS).assign(0)
    assert rig.ingest(messages([(None, '{"key": 1, "delta": 1}', 0)])).checkpoint()
    with pytest.raises(StateError, match=r"now give .* --time-field at;"):
        worker(tmp_path, format="json", time_field="at")
    with pytest.raises(StateError, match="seed 0"):
        reset(tmp_path, format="json", seed=1, time_field="at")
    assert len(worker(tmp_path, format="json").counted().windows.buckets) == 1


def test_a_misspelt_time_field_is_named_and_can_be_put_right_before_any_bucket_exists(tmp_path):
    record = messages([(None, f'{{"key": 1, "delta": 1, "at": {minute(0)}}}')], start=1)
    rig = worker(tmp_path, format="json", time_field="ta", on_bad_record="fail")
    with pytest.raises(KsketchError, match=r"check --time-field\. .* skip or dead-letter$"):
        rig.ingest(record)
    assert rig.checkpoint()
    rig = worker(tmp_path, format="json", time_field="at").ingest(record)
    reply = rig.query(op="info", until=minute(1))
    assert (reply["complete"], reply["results"][0]["updates"]) == (True, 1)


def test_a_reset_leaves_intact_buckets_and_frees_slots_that_wrong_dates_have_taken(place):
    rig = worker(place, 200)
    reset(place)
    assert_counted(worker(place).counted())
    assert rig.ingest(messages([("k", 1, 10**14)], start=200)).checkpoint()
    reset(place)
    shard = worker(place).counted()
    assert (shard.windows.buckets, shard.sketch_pair.points.updates) == ({}, 201)


def test_windows_that_are_added_after_a_truncation_report_the_past_as_incomplete(tmp_path):
    rig = worker(tmp_path, window=None).ingest(BATCH[:100])
    rig.high = 50
    rig.ingest([event(KafkaError.OFFSET_OUT_OF_RANGE)]).restore()
    with pytest.raises(StateError, match="truncated"):
        rig.ingest([]).restore()
    rig = worker(tmp_path, accept_gaps=True)
    assert not rig.query(op="info", since=minute(0), until=minute(9))["complete"]
