"""`inspect`, `merge`, `query --snapshot` and `--restore-from`, on files that a rig wrote."""

import gzip
import json

import msgspec
import pytest

from ksketch.errors import StateError
from ksketch.store.exports import read_snapshots
from sketch_core import RangeSketch, Sketch
from tests.support.commands import in_process as ksketch
from tests.support.memory_topic import MemoryTopic
from tests.support.passes import BATCH, ONE_PASS, RECORDS, checkpointed, finish
from tests.support.rig import Rig, messages
from tests.support.snapshots import sealed
from tests.support.streams import fed

KEYS = [key for key, _ in RECORDS[:10]]


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def query(path, *words):
    return json.loads(ksketch("query", "--snapshot", path, "-J", *words).stdout)


@pytest.fixture
def rig(tmp_path):
    """Three partitions in state/shop, with commits at offsets 40 and 100."""
    rig = Rig(tmp_path / "state" / "shop", 3).assign(0, 1, 2)
    for end in (40, 100):
        for partition in range(3):
            rig.ingest(messages(RECORDS[partition::3][:end], partition))
        assert rig.checkpoint()
    return rig


@pytest.mark.parametrize(
    "folder", ["state", "state/shop", "state/shop/default", "state/shop/default/+log"]
)
def test_a_checkpoint_folder_answers_as_its_worker_does(rig, folder):
    ignored = {"id": None, "age_seconds": None}
    assert query(folder, "point", *KEYS) | ignored == rig.query(op="point", keys=KEYS) | ignored


def test_merging_every_snapshot_twice_over_counts_each_record_once(rig, tmp_path):
    earlier = Rig(tmp_path / "earlier", 3).assign(0)
    assert earlier.ingest(messages(RECORDS[::3][:40])).checkpoint()
    ksketch("merge", "earlier", "state", "earlier", "state", "-o", "all.ksketch")
    assert query("all.ksketch", "info")["positions"] == {"moves": {"0": 100, "1": 100, "2": 100}}
    ksketch("merge", "all.ksketch", "--flatten", "points", "-o", "all.ksketch")
    assert Sketch.from_bytes((tmp_path / "all.ksketch").read_bytes()) == ONE_PASS


def test_a_missing_partition_is_named(tmp_path):
    rig = Rig(tmp_path / "state", 3).assign(0, 2)
    assert rig.ingest(BATCH + messages(RECORDS[:100], partition=2)).checkpoint()
    assert query("state", "info")["missing"] == {"moves": [1]}
    assert "leaves out moves[1]" in ksketch("merge", "state", "-o", "out").stderr
    rejected = ksketch("query", "--snapshot", "out", "info", "--at-least=moves:2:101", status=1)
    assert "is at offset 100 of 101 in moves[2]" in rejected.stderr


def test_inspect_gives_the_settings_the_totals_and_each_partition(rig):
    (sketch,) = json.loads(ksketch("inspect", "state", "-J").stdout)["sketches"]
    assert (sketch["info"]["total"], sketch["info"]["width"]) == (sum(d for _, d in RECORDS), 2719)
    assert [(s["partition"], s["offset"]) for s in sketch["shards"]] == [(p, 100) for p in range(3)]
    rows = [line.split()[:4] for line in ksketch("inspect", "state").stdout.splitlines()]
    assert ["format", "text"] in rows
    assert ["moves", "2", "100", "100"] in rows


def test_the_librarys_sketches_are_added_up_and_queried(tmp_path):
    for name, pairs in ("one", [(3, 5), (9, 1)]), ("two", [(3, -12)]):
        (tmp_path / f"{name}.points").write_bytes(fed(Sketch(), pairs).to_bytes())
        (tmp_path / f"{name}.ranges").write_bytes(fed(RangeSketch(0, 99), pairs).to_bytes())
    for kind in "points", "ranges":
        ksketch("merge", f"one.{kind}", f"two.{kind}", "-o", kind)
        assert ["total", "-6"] in [
            row.split() for row in ksketch("inspect", kind).stdout.split("\n")
        ]
    assert query("points", "point", "3")["results"][0]["estimate"] == -7
    assert query("ranges", "range", "0", "8")["results"][0]["estimate"] == -7
    assert "keeps only ranges" in ksketch("query", "--snapshot=ranges", "point", 3, status=1).stderr


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("merge plain seeded -o out", 1, "seeded: cannot combine sketches that differ in seed: 0"),
        ("merge plain ranges -o out", 1, "cannot combine a Sketch with a RangeSketch"),
        ("merge plain ./plain -o out", 2, "named twice"),
        ("merge plain state -o out", 1, "--flatten the export first"),
        ("merge state wide -o out", 1, "default that differ in width: 2719 and 272"),
        ("merge here there -o out", 1, "different topics with one name"),
        ("merge state --flatten ranges -o out", 1, "keeps no ranges"),
        ("merge state -o notes", 1, "notes exists and is not a snapshot"),
        ("merge state -o absent/out", 1, "cannot write absent/out"),
        ("inspect absent", 1, "cannot read absent: No such file"),
        ("inspect notes", 1, "notes: not a ksketch snapshot"),
        ("inspect empty", 1, "empty: it is empty"),
        ("inspect cut", 1, "cut: the snapshot is cut short"),
        ("inspect zipped", 1, "gzip; unpack it first"),
        ("inspect newer", 1, "upgrade ksketch"),
        ("inspect huge", 1, "at most 100000 partitions"),
        ("inspect .", 1, "several deployments"),
        (
            "inspect state/shop/default/+log/000000000000000002.entry",
            1,
            "name the checkpoint folder",
        ),
        ("inspect bare", 1, "holds no checkpoints"),
        ("query --snapshot state info --fresh", 2, "need a running deployment"),
        ("query --snapshot state -t moves info", 2, "leave out -b"),
        ("query --snapshot state --sketch defualt info", 1, "did you mean 'default'?"),
        ("query --snapshot state --at-least moves:0 info", 2, "like orders:0:1200"),
    ],
)
def test_a_wrong_file_or_call_is_rejected_with_its_cause(rig, tmp_path, arguments, status, message):
    plain = Sketch(0.1).to_bytes()
    huge = {"kind": "bundle", "shards": [], "partitions": {"s": {"t": 2**62}}}
    contents = {
        "plain": plain,
        "seeded": Sketch(0.1, seed=1).to_bytes(),
        "ranges": RangeSketch(0, 9).to_bytes(),
        "notes": b"my notes",
        "empty": b"",
        "cut": plain[:-5],
        "zipped": gzip.compress(plain),
        "newer": sealed({}, version=4),
        "huge": sealed(huge),
    }
    for name, content in contents.items():
        (tmp_path / name).write_bytes(content)
    (tmp_path / "bare").mkdir()
    checkpointed(tmp_path / "wide", 10, epsilon=0.01)
    checkpointed(tmp_path / "here", 10, topic_id="one")
    checkpointed(tmp_path / "there", 10, topic_id="other")
    assert message in ksketch(*arguments.split(), status=status).stderr
    assert (tmp_path / "notes").read_bytes() == b"my notes"
    assert not (tmp_path / "out").exists()


def test_names_in_a_file_from_elsewhere_cannot_control_the_terminal(rig, tmp_path):
    (total,) = read_snapshots(tmp_path / "state").totals["default"]
    total.sketch, total.decoding = "\x1b[2J", {"\x07": "\x1b]0;"}
    total.partitions = {
        ("\x9b1m", number + 1): msgspec.structs.replace(state, taken_at_ms=2**63 - 1)
        for (_, number), state in total.partitions.items()
    }
    (tmp_path / "odd").write_bytes(total.to_bytes())
    for arguments in ("inspect odd", "inspect odd -J", "query --snapshot odd info"):
        assert ksketch(*arguments.split()).output.replace("\n", "").isprintable()


def test_a_backup_fills_an_empty_store_and_never_rolls_one_back(tmp_path):
    checkpointed(tmp_path / "backup", 100)
    topic = MemoryTopic()
    first = Rig(topic, restore_from=tmp_path / "backup").assign(0)
    assert (first.starts, finish(first), first.checkpoint()) == ({0: 100}, ONE_PASS, True)
    written = len(topic.records)
    assert Rig(topic, restore_from=tmp_path / "backup").assign(0).starts == {0: 300}
    assert len(topic.records) == written


def test_a_backup_is_used_when_every_snapshot_is_damaged(tmp_path):
    checkpointed(tmp_path / "backup", 50)
    checkpointed(tmp_path / "store", 100, 200)
    for path in (tmp_path / "store").rglob("*.blob"):
        path.write_bytes(b"junk")
    rig = Rig(tmp_path / "store", restore_from=tmp_path / "backup").assign(0)
    assert rig.ingest(BATCH[50:]).counted().sketch_pair.points == ONE_PASS


@pytest.mark.parametrize(
    ("change", "message"),
    [({"seed": 1}, "counted with seed 0"), ({"topic_id": "other"}, "comes from another topic")],
)
def test_a_backup_that_does_not_fit_is_rejected_before_anything_is_written(
    tmp_path, change, message
):
    checkpointed(tmp_path, 100, topic_id="one")
    topic = MemoryTopic()
    with pytest.raises(StateError, match=message):
        Rig(topic, **change, restore_from=tmp_path)
    assert topic.records == []


@pytest.mark.parametrize("known_to_the_group", [False, True])
def test_a_later_snapshot_that_is_missing_a_backups_records_does_not_displace_it(
    tmp_path, known_to_the_group
):
    group = checkpointed(tmp_path / "backup", 100).ingest([]).group
    late = Rig(tmp_path / "store", accept_gaps=True)
    late.first_offset, late.group = 100, group if known_to_the_group else {}
    assert late.assign(0).ingest(BATCH[100:]).checkpoint()
    with pytest.raises(StateError, match=r"counted different records.*new --name"):
        Rig(tmp_path / "store", restore_from=tmp_path / "backup")
    assert "different records" in ksketch("merge", "backup", "store", "-o", "out", status=1).stderr


@pytest.mark.parametrize(
    ("first_offset", "starts"), [(0, [200, 50]), (60, [100, 100]), (150, None)]
)
def test_a_backup_that_is_ahead_only_in_part_is_used_if_the_rest_can_be_counted_again(
    tmp_path, first_offset, starts
):
    for name, ends in ("backup", [100, 100]), ("store", [200, 50]):
        rig = Rig(tmp_path / name, 2).assign(0, 1)
        assert rig.ingest(BATCH[: ends[0]] + messages(RECORDS[: ends[1]], 1)).checkpoint()
    options = {"restore_from": tmp_path / "backup", "cluster": {"first_offset": first_offset}}
    if starts is None:
        with pytest.raises(StateError, match=r"ahead of the store in moves\[1\] and behind"):
            Rig(tmp_path / "store", 2, **options)
    else:
        assert list(Rig(tmp_path / "store", 2, **options).assign(0, 1).starts.values()) == starts
