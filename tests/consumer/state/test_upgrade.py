"""A worker that starts on snapshots of format versions 1 and 2. tests/release/ has real ones."""

import time
from itertools import count

import pytest

from ksketch.errors import StateError
from ksketch.state.checkpoint import OLD_SNAPSHOTS_KEPT_MS
from ksketch.store.log_client import LogClient
from sketch_core import Sketch
from tests.support.commands import in_process as ksketch
from tests.support.logs import bases, store_of
from tests.support.old_formats import old_shard, old_windows, save_old
from tests.support.passes import BATCH, ONE_PASS, RECORDS, finish
from tests.support.rig import Rig, messages
from tests.support.streams import as_a_worker_would, fed, holding
from tests.support.timed import MINUTE, minute

WINDOWS = {"window": MINUTE, "keep": 3}


def tracked(pairs, **settings):
    return as_a_worker_would(pairs, epsilon=0.001, **settings)


def save(place, offset, partition=0, **fields):
    save_old(place, old_shard(tracked(RECORDS[:offset]), offset, partition, **fields))


def save_minutes(place, partition, minutes):
    records = [("k", 1, minute(number)) for number in minutes]
    windows = old_windows(records, MINUTE, 3, lambda pairs: [tracked(pairs)])
    points = tracked([record[:2] for record in records])
    save_old(place, old_shard(points, len(records), partition, windows=windows))


def old_revisions(place):
    return sorted(each.revision for each in store_of(place).old_snapshots("default"))


def test_the_snapshots_become_the_first_base_and_counting_goes_on_from_their_offsets(place):
    for offset, partition in (50, 0), (100, 0), (70, 1):
        save(place, offset, partition)
    rig = Rig(place, 2).assign(0, 1)
    assert rig.starts == {0: 100, 1: 70}
    assert finish(rig) == holding(RECORDS + RECORDS[:70])
    assert rig.checkpoint()
    assert (Rig(place, 2).assign(0, 1).starts, len(bases(place))) == ({0: 300, 1: 70}, 2)


def test_gaps_and_an_unaccepted_truncation_are_kept(place):
    gaps = {"recreated": {"times": 1, "left_at": 7, "resumed_at": 0}}
    save(place, 100, gaps=gaps)
    save(place, 100, 1, truncated=True)
    reply = Rig(place, 2).assign(0).query(op="info")
    assert reply["gaps"] == [
        {"topic": "moves", "partition": 0, "cause": "recreated"} | gaps["recreated"]
    ]
    assert reply["missing"] == {"moves": [1]}
    with pytest.raises(StateError, match="has been truncated"):
        Rig(place, 2).assign(1)


def test_every_bucket_of_every_partition_is_kept_until_a_new_one_opens(place):
    def spans(rig):
        replies = [rig.query(op="info", since=minute(n), until=minute(n + 1)) for n in range(8)]
        return [reply["results"][0]["updates"] if reply["complete"] else None for reply in replies]

    save_minutes(place, 0, [0, 4, 6])
    save_minutes(place, 1, [1, 2, 3, 5, 6])
    rig = Rig(place, 2, **WINDOWS).assign(0, 1)
    assert spans(rig) == [1, None, None, 1, 1, 1, 2, 0]
    assert rig.ingest(messages([("k", 1, minute(7))], start=3)).checkpoint()
    assert spans(rig) == spans(Rig(place, 2, **WINDOWS)) == [*[None] * 5, 1, 2, 1]


def test_top_ranks_the_candidates_of_all_partitions_as_before(place):
    parts = [[(f"{n}/{m}", n + 8 * m) for m in range(1, 8)] for n in range(8)]
    for number, pairs in enumerate(parts):
        save_old(place, old_shard(tracked(pairs, candidates=1), len(pairs), number))
    reply = Rig(place, 8, candidates=1).query(op="top", k=1)
    assert (reply["results"][0]["key"], reply["unranked_bound"]) == ("7/7", None)


def test_a_damaged_snapshot_gives_way_to_the_one_before_and_with_none_the_worker_stops(
    tmp_path, caplog
):
    save(tmp_path, 100)
    save(tmp_path, 200)
    older, newer = sorted(tmp_path.rglob("*.ksketch"))
    intact = older.read_bytes()
    for path in older, newer:
        path.write_bytes(b"junk")
    with pytest.raises(StateError, match=r"moves\[0\]: every snapshot in .* is damaged"):
        Rig(tmp_path)
    older.write_bytes(intact)
    for _ in range(2):
        rig = Rig(tmp_path).assign(0)
        assert (rig.starts, finish(rig)) == ({0: 100}, ONE_PASS)
    assert "skipping the snapshot at offset 200" in caplog.text


def test_a_lost_time_bucket_stops_the_upgrade_unless_it_is_given_up(tmp_path):
    save_minutes(tmp_path, 0, [0, 1, 2])
    (path,) = tmp_path.rglob("2-*.bucket")
    path.unlink()
    with pytest.raises(StateError, match=r"is missing a time bucket.*--reset-windows"):
        Rig(tmp_path, **WINDOWS)
    reply = Rig(tmp_path, reset_windows=True, **WINDOWS).query(op="info", until=minute(3))
    assert (reply["results"][0]["updates"], reply["span"]["complete_since"]) == (1, minute(2))


def test_snapshots_that_are_replaced_during_the_upgrade_are_not_called_damaged(
    tmp_path, monkeypatch, caplog
):
    save(tmp_path, 100)
    store_class = type(store_of(tmp_path))
    read = store_class.read_old_snapshot

    def replaced(store, snapshot):
        monkeypatch.setattr(store_class, "read_old_snapshot", read)
        next(tmp_path.rglob("*.ksketch")).unlink()
        save(tmp_path, 200)
        return read(store, snapshot)

    monkeypatch.setattr(store_class, "read_old_snapshot", replaced)
    assert (Rig(tmp_path).assign(0).starts, caplog.text) == ({0: 200}, "")


@pytest.mark.parametrize(
    ("settings", "message"), [({"seed": 1}, "counted with seed 0"), ({}, "cannot be upgraded")]
)
def test_snapshots_that_cannot_be_added_up_are_left_as_they_are(place, settings, message):
    for partition in 0, 1:
        save_old(place, old_shard(fed(Sketch(0.001), [("k", 2**62)]), 1, partition))
    with pytest.raises(StateError, match=message):
        Rig(place, 2, **settings)
    assert (bases(place), old_revisions(place)) == ([], [1, 1])


def test_after_a_rollback_the_old_workers_counts_are_taken_up_again(place):
    save(place, 100)
    assert Rig(place).assign(0).ingest(BATCH[:150]).checkpoint()
    save(place, 120)
    assert Rig(place).assign(0).starts == {0: 150}
    save(place, 200)
    rig = Rig(place, cluster={"first_offset": 180}).assign(0)
    assert (rig.starts, finish(rig)) == ({0: 200}, ONE_PASS)


@pytest.mark.parametrize("is_rollback", [False, True])
def test_a_worker_starts_while_released_workers_keep_saving(place, monkeypatch, is_rollback):
    if is_rollback:
        save(place, 50)
        Rig(place)
    save(place, 100)
    write_base = LogClient.write_base
    offsets = count(110, 10)

    def overtaken(client, replacement=None):
        write_base(client, replacement)
        save(place, next(offsets))

    monkeypatch.setattr(LogClient, "write_base", overtaken)
    rig = Rig(place).assign(0)
    assert (rig.starts, finish(rig)) == ({0: 100}, ONE_PASS)


def test_a_worker_starts_although_other_workers_upgrades_always_win(place, monkeypatch):
    save(place, 100)
    write_base = LogClient.write_base
    offsets = count(110, 10)

    def beaten(client, replacement=None):
        with monkeypatch.context() as patch:
            patch.setattr(LogClient, "write_base", write_base)
            Rig(place)
        save(place, next(offsets))

    monkeypatch.setattr(LogClient, "write_base", beaten)
    rig = Rig(place).assign(0)
    assert (rig.starts, finish(rig)) == ({0: 100}, ONE_PASS)


def test_the_old_snapshots_are_deleted_after_a_week_except_those_of_other_topics(
    place, monkeypatch
):
    save(place, 100)
    save(place, 70, topic="returns")
    rig, upgraded = Rig(place), time.time_ns()
    for elapsed_ms, left in (
        (OLD_SNAPSHOTS_KEPT_MS - 60_000, [70, 100]),
        (OLD_SNAPSHOTS_KEPT_MS, [70]),
    ):
        monkeypatch.setattr(time, "time_ns", lambda ms=elapsed_ms: upgraded + ms * 10**6)
        rig.checkpointer.follow()
        assert old_revisions(place) == left
    both = Rig(place, topics=("moves", "returns"))
    assert both.counted().sketch_pair.points == holding(RECORDS[:100] + RECORDS[:70])


def test_old_files_merge_with_each_other_and_with_a_total_that_includes_them(tmp_path):
    old, upgraded, ahead, out = (tmp_path / name for name in ("old", "new", "ahead", "out"))
    for folder in old, upgraded:
        save(folder, 100)
        save(folder, 70, 1)
    save(ahead, 200, 1)
    assert Rig(upgraded, 2).assign(0).ingest(BATCH).checkpoint()
    for paths, offsets in ([old, ahead], (100, 200)), ([old, upgraded, old], (300, 70)):
        ksketch("merge", *paths, "-o", out)
        ksketch("merge", out, "--flatten", "points", "-o", out)
        expected = holding([pair for offset in offsets for pair in RECORDS[:offset]])
        assert Sketch.from_bytes(out.read_bytes()) == expected
    assert "cannot be split" in ksketch("merge", upgraded, ahead, "-o", out, status=1).stderr
