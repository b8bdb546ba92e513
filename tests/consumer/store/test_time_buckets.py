"""Time buckets in both stores: what a checkpoint and a base cost, damage, and changed settings."""

import pytest
from confluent_kafka import KafkaError

from ksketch.errors import KsketchError, StateError
from ksketch.query.view import view_of_export
from ksketch.store.exports import Export
from tests.support.logs import assert_nothing_leaked, bases, commits, damage_blob
from tests.support.rig import Rig, event, messages
from tests.support.streams import holding
from tests.support.timed import MINUTE, START, kept_pairs, minute, points_by_bucket, timed_records

WINDOWS = {"window": MINUTE, "keep": 5}
RECORDS = timed_records(seed=3, count=400, minutes=20)
BATCH = messages(RECORDS)


def worker(place, *ends, **settings):
    rig = Rig(place, **WINDOWS | settings).assign(0)
    for end in ends:
        assert rig.ingest(BATCH[:end]).checkpoint()
    return rig


def reset(place, **settings):
    Rig(place, reset_windows=True, **WINDOWS | settings)


def assert_counted(counted, keep=5):
    records = RECORDS[: counted.offset]
    assert counted.sketch_pair.points == holding([record[:2] for record in records])
    expected = {number: holding(pairs) for number, pairs in kept_pairs(records, keep).items()}
    assert points_by_bucket(counted.total) == expected


def blobs_by_minute(base):
    return {number - START // MINUTE: blob for number, blob in base.body.buckets[1:]}


def test_a_commit_and_a_base_have_only_the_buckets_that_changed_whoever_wrote_the_last(place):
    rig = worker(place, keep=60).ingest(
        messages([(f"k{n}", 1, minute(n % 60)) for n in range(6000)])
    )
    assert rig.checkpoint()
    worker(place, keep=60).write_base()
    assert rig.ingest(
        messages([("k", 1, minute(7)), ("k", 1, minute(60))], start=6000)
    ).checkpoint()
    assert commits(place)[-1].body.size < 1000
    rig.write_base()
    before, after = map(blobs_by_minute, bases(place))
    assert [number for number in after if after[number] != before.get(number)] == [7, 60]
    reply = worker(place, keep=60).query(op="info", until=minute(61))
    assert reply["results"][0]["updates"] == 6002 - 100


def test_the_store_holds_just_the_buckets_of_the_last_two_bases(place):
    rig = worker(place)
    for end in range(10, 401, 10):
        assert rig.ingest(BATCH[:end]).checkpoint()
        rig.write_base()
    assert_nothing_leaked(place)
    assert_counted(worker(place).counted())


def test_a_damaged_new_bucket_loses_nothing_and_is_written_again(place, caplog):
    worker(place, 200).write_base().ingest(BATCH[:300]).checkpoint()
    worker(place).write_base()
    damage_blob(place, bases(place)[-1].body.buckets[-1][1])
    assert worker(place).counted().offset == 300
    assert "skipping the base" in caplog.text
    assert "its time bucket" in caplog.text
    caplog.clear()
    assert_counted(worker(place).counted())
    assert not caplog.text


def test_a_base_writes_again_a_bucket_that_the_store_has_lost(place, caplog):
    rig = worker(place, 300).write_base()
    rig.store.delete_blobs("default", rig.store.blobs("default"))
    rig.write_base()
    assert_counted(worker(place).counted())
    assert not caplog.text


def test_a_bucket_that_both_bases_are_missing_stops_a_restore_unless_it_is_given_up(place):
    rig = worker(place).ingest(messages([("k", n, minute(n)) for n in range(4)]))
    assert rig.checkpoint()
    rig.write_base().write_base()
    damage_blob(place, blobs_by_minute(bases(place)[-1])[1])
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
    taken_at = worker(place, 100, window=None).counted().total.partitions["moves", 0].taken_at_ms
    edge = (taken_at // MINUTE + 1) * MINUTE
    for rig in worker(place), worker(place):  # the second finds what the first has saved
        rig.save_urgent()
        rig.ingest(messages([("k", 1, edge - 1), ("k", 2, edge)], start=100))
        assert rig.query(op="info")["results"][0]["updates"] == 102
        for since, complete, total in (edge - 1, False, 3), (edge, True, 2):
            reply = rig.query(op="info", since=since, until=edge + 1)
            assert (reply["complete"], reply["results"][0]["total"]) == (complete, total)


def test_an_export_in_which_only_some_totals_have_windows_says_what_is_missing(tmp_path):
    plain = Rig(tmp_path / "plain", 2).assign(1).ingest(messages([("k", 1)], partition=1))
    assert plain.checkpoint()
    totals = [plain.counted(1).total, worker(tmp_path / "windowed", 9).counted().total]
    total = view_of_export(Export(totals), "default").total
    assert (total.window.length_ms, total.all_time.points.updates) == (MINUTE, 10)
    assert [len(total.partitions["moves", n].missing_times) for n in (0, 1)] == [0, 1]


def test_a_worker_with_the_earlier_window_settings_stops_and_its_commit_is_not_counted(place):
    earlier = worker(place, 100).ingest(BATCH[:200])
    append = earlier.store.append
    earlier.store.append = lambda *given: (reset(place, window=2 * MINUTE), append(*given))
    with pytest.raises(StateError, match="was counted with --window 2m"):
        earlier.checkpoint()
    assert worker(place, window=2 * MINUTE).starts == {0: 100}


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
    worker(place, 200)
    with pytest.raises(StateError, match=f"{named}; .*--reset-windows"):
        worker(place, **change)
    assert_counted(worker(place).counted())

    reset(place, **change)
    assert blobs_by_minute(bases(place)[-1]) == {}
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
    assert len(worker(tmp_path, format="json").counted().total.time_buckets) == 1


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
    assert (shard.total.time_buckets, shard.sketch_pair.points.updates) == ([], 201)


def test_windows_that_are_added_after_a_truncation_report_the_past_as_incomplete(tmp_path):
    rig = worker(tmp_path, window=None).ingest(BATCH[:100])
    rig.high = 50
    rig.ingest([event(KafkaError.OFFSET_OUT_OF_RANGE)]).restore()
    with pytest.raises(StateError, match="truncated"):
        rig.ingest([]).restore()
    assert rig.checkpoint()
    rig = worker(tmp_path, accept_gaps=True)
    assert not rig.query(op="info", since=minute(0), until=minute(9))["complete"]
