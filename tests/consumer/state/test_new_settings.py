"""A sketch that has counted nothing takes new settings, and reads its records again."""

import json

import msgspec
import pytest

from ksketch.errors import StateError
from ksketch.kafka_types import TopicPartition
from ksketch.state.stored_settings import adapt_to_settings, empty_total
from ksketch.store.log_client import LogClient
from tests.support.logs import bases, damage_blob
from tests.support.old_formats import old_shard, save_old
from tests.support.passes import BATCH, ONE_PASS, RECORDS, checkpointed, finish
from tests.support.rig import TOPIC, Rig, messages, sketch_settings
from tests.support.streams import as_a_worker_would, holding
from tests.support.timed import MINUTE, minute

WRONG = {"format": "json"}  # for RECORDS, which are text
WRONG_DECODING = {"format": "json", "key_field": "key", "delta_field": "delta"}


def all_rejected(place, **settings):
    """Return a rig that has rejected 100 records, and committed that offset to its group."""
    rig = checkpointed(place, 100, **WRONG | settings).ingest([])
    assert (rig.counted().rejected.total(), rig.commits) == (100, {0: 100})
    return rig


def save_all_rejected(place, partition=0):
    empty = as_a_worker_would([], epsilon=0.001)
    fields = {"decoding": WRONG_DECODING, "rejected": {"malformed": 100}}
    save_old(place, old_shard(empty, 100, partition, **fields))


def test_rejected_records_are_counted_under_the_new_settings_after_one_log_line(place, caplog):
    group = all_rejected(place).group
    caplog.clear()
    rig = Rig(place, cluster={"group": group}).assign(0)
    assert (rig.starts, finish(rig), rig.counted().rejected) == ({0: 0}, ONE_PASS, {})
    assert rig.checkpoint()
    assert Rig(place, cluster={"group": group}).assign(0).starts == {0: 300}
    assert caplog.messages == [
        "sketch default has counted nothing with --format json --delta-field delta --key-field "
        "key, and the settings now give --format text; starting again with these settings, "
        "from the beginning"
    ]


def test_filtered_records_are_read_again_too(place):
    batch = messages([(None, '{"key": "k", "delta": 5, "status": "paid"}')])
    assert Rig(place, format="json", where=("status=payed",)).assign(0).ingest(batch).checkpoint()
    rig = Rig(place, format="json", where=("status=paid",)).assign(0)
    assert rig.ingest(batch).counted().sketch_pair.points == holding([("k", 5)])


def test_the_groups_offsets_are_not_taken_for_lost_counts_even_after_a_crash(place):
    cluster = {"group": all_rejected(place).group, "first_offset": 40}
    Rig(place, cluster=cluster)  # and is killed before it owns anything
    rig = Rig(place, cluster=cluster).assign(0)
    assert (rig.starts, finish(rig)) == ({0: 40}, holding(RECORDS[40:]))
    assert rig.counted().total.partitions[TOPIC, 0].gaps == {}


def test_counts_that_were_lost_before_the_wrong_settings_are_still_missed(tmp_path):
    group = checkpointed(tmp_path / "right folder", 100).ingest([]).group
    cluster = {"group": group, "first_offset": 40}
    Rig(tmp_path / "wrong folder", cluster=cluster, **WRONG)
    with pytest.raises(StateError, match="was checkpointed at offset 100"):
        Rig(tmp_path / "wrong folder", cluster=cluster).assign(0)


@pytest.mark.parametrize(
    ("start", "starts"), [("beginning", [0, 0]), ("end", [250, 9]), (minute(1), [70, 3])]
)
def test_every_partition_starts_where_the_new_from_says(place, start, starts):
    group = all_rejected(place, start="end", cluster={"ends": {0: 0}}).group
    cluster = {
        "group": group,
        "ends": {0: 250, 1: 9},
        "offsets_at": lambda *_: {TopicPartition(TOPIC, 0): 70, TopicPartition(TOPIC, 1): 3},
    }
    rig = Rig(place, 2, start=start, cluster=cluster).assign(0, 1)
    assert rig.starts == dict(enumerate(starts))


@pytest.mark.parametrize("records", [[("k", 5), ("k", -5)], [("k", 0)]], ids=["sum", "delta"])
def test_a_total_of_zero_is_something_counted(place, records):
    assert Rig(place).assign(0).ingest(messages(records)).checkpoint()
    with pytest.raises(StateError, match=r"counted with seed 0.*new --name.*`ksketch reset`"):
        Rig(place, seed=1)


def test_one_sketch_starts_again_and_another_keeps_its_counts(place):
    sketches = {"default": sketch_settings(**WRONG), "right": sketch_settings()}
    group = checkpointed(place, 100, sketches=sketches).ingest([]).group
    sketches["default"] = sketch_settings()
    rig = Rig(place, sketches=sketches, cluster={"group": group}).assign(0)
    assert rig.counted(sketch="right").offset == 100
    assert finish(rig) == rig.counted(sketch="right").sketch_pair.points == ONE_PASS


def test_records_rejected_for_their_time_are_read_again_with_another_time_field(place):
    batch = messages([(None, json.dumps({"key": "k", "delta": 5, "at": minute(1)}))])
    settings = {"format": "json", "window": MINUTE}
    wrong = Rig(place, time_field="time", **settings).assign(0).ingest(batch)
    assert (wrong.checkpoint(), wrong.counted().rejected.total()) == (True, 1)
    rig = Rig(place, time_field="at", **settings).assign(0).ingest(batch)
    assert rig.counted().sketch_pair.points == holding([("k", 5)])


def test_a_change_that_decides_nothing_about_records_keeps_the_start(place):
    Rig(place, start="end", window=MINUTE, cluster={"ends": {0: 10}})
    rig = Rig(place, start="end", window=2 * MINUTE, candidates=5, cluster={"ends": {0: 99}})
    assert rig.assign(0).starts == {0: 10}


def test_a_worker_with_the_old_settings_stops_and_its_counts_are_left_out(place):
    old = all_rejected(place)
    old.ingest(messages([(None, '{"key": "k", "delta": 5}')], start=100))
    new = Rig(place).assign(0)
    with pytest.raises(StateError, match=r"another worker .* with --format text, where this"):
        old.checkpoint()
    assert finish(new) == ONE_PASS


def test_a_commit_that_lands_just_before_the_new_base_is_left_out(place, monkeypatch):
    old = all_rejected(place)
    old.ingest(messages([(None, '{"key": "k", "delta": 5}')], start=100))
    write_base = LogClient.write_base

    def overtaken(client, replacement=None):
        write = client.log.base_write([], replacement)
        monkeypatch.setattr(LogClient, "write_base", write_base)
        assert old.checkpoint()
        client._write(write)

    monkeypatch.setattr(LogClient, "write_base", overtaken)
    assert finish(Rig(place).assign(0)) == ONE_PASS


def test_the_first_counts_are_saved_at_once_so_that_the_old_settings_cannot_come_back(place):
    all_rejected(place)
    rig = Rig(place).assign(0)
    assert rig.ingest(BATCH[:1]).save_urgent()
    assert not rig.ingest(BATCH[:2]).save_urgent()
    with pytest.raises(StateError, match="was counted with --format text"):
        Rig(place, **WRONG)


def test_a_damaged_base_does_not_bring_the_old_settings_back(place):
    all_rejected(place)
    checkpointed(place, 200)
    damage_blob(place, bases(place)[-1].body.total)
    assert Rig(place).assign(0).starts == {0: 200}


def test_old_snapshots_that_counted_nothing_are_given_up_for_good(place, tmp_path_factory, caplog):
    group = all_rejected(tmp_path_factory.mktemp("other")).group
    save_all_rejected(place)
    caplog.clear()
    cluster = {"group": group, "first_offset": 10}
    rig = Rig(place, cluster=cluster).assign(0)
    assert rig.starts == {0: 10}
    assert rig.ingest(BATCH[10:50]).checkpoint()
    rig = Rig(place, cluster=cluster).assign(0)  # the old snapshot is still ahead
    assert (rig.starts, finish(rig)) == ({0: 50}, holding(RECORDS[10:]))
    assert len(caplog.messages) == 1


def test_an_old_snapshot_that_counted_nothing_in_a_vanished_partition_is_left_out(place):
    save_all_rejected(place, partition=5)
    assert finish(Rig(place).assign(0)) == ONE_PASS


@pytest.mark.parametrize("has_log", [False, True])
def test_one_old_snapshot_with_counts_keeps_the_old_settings(place, has_log):
    save_all_rejected(place)
    if has_log:
        Rig(place, 2, **WRONG)
    counted = as_a_worker_would([("k", 5)], epsilon=0.001)
    save_old(place, old_shard(counted, 1, 1, decoding=WRONG_DECODING))
    with pytest.raises(StateError, match="was counted with --format json"):
        Rig(place, 2, start="end", cluster={"ends": {0: 300, 1: 300}})


def test_a_backup_replaces_a_sketch_that_counted_nothing_with_other_settings(tmp_path):
    checkpointed(tmp_path / "backup", 50)
    all_rejected(tmp_path / "store")
    rig = Rig(tmp_path / "store", restore_from=tmp_path / "backup").assign(0)
    assert (rig.starts, finish(rig)) == ({0: 50}, ONE_PASS)


@pytest.mark.parametrize(
    ("stored", "flags"),
    [
        ({"key": '["(a, b)"]', "key_parts": "2"}, "--key '(a, b)'"),
        ({"key": '["record[\'from\']","to"]'}, "--key \"record['from']\" --key to"),
        ({"delta": '["-amount","amount"]'}, "--delta -amount --delta amount"),
        ({"filter": '["status >= 500"]', "each": '["a"]'}, "--filter 'status >= 500' --each a"),
        ({"columns": '["a","b"]', "delimiter": "\t"}, r"--columns a,b --delimiter '\t'"),
        ({"round": "true", "message": "shop.Order"}, "--round --message shop.Order"),
        ({"pattern": "(?P<key>\x1b)"}, r"--pattern '(?P<key>\x1b)'"),
        ({"where": "not an array"}, "--where 'not an array'"),
        ({"format": "function"}, "an `updates` function"),
    ],
)
def test_a_changed_setting_is_shown_as_its_flag(stored, flags):
    total = empty_total("default", sketch_settings())
    total.decoding |= stored
    with pytest.raises(StateError) as refusal:
        adapt_to_settings(sketch_settings(), total)
    assert f"was counted with {flags}, and the settings now give " in str(refusal.value)


def test_a_changed_time_zone_and_time_format_are_shown_as_their_flags():
    sketch = sketch_settings(format="json", window=MINUTE, time_field="at")
    total = empty_total("default", sketch)
    total.window = msgspec.structs.replace(
        total.window, time_zone="Europe/Paris", time_format="%Y-%m-%d %H:%M"
    )
    total.open_bucket(1)
    flags = "--time-field at --time-zone Europe/Paris --time-format '%Y-%m-%d %H:%M'"
    with pytest.raises(StateError, match=f"{flags}, and the settings .* --time-field at;"):
        adapt_to_settings(sketch, total)
