"""Any records in the state topic, and any exported file, give a right count or an error."""

import json
import random
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ksketch.errors import KsketchError, StateError
from ksketch.query.view import view_of_export
from ksketch.store import exports
from sketch_core import Sketch, SnapshotError
from sketch_core.shards import commit_log
from tests.support.allocations import allocating_under
from tests.support.memory_topic import MemoryTopic
from tests.support.mutations import mutated, variants
from tests.support.passes import BATCH, RECORDS, checkpointed
from tests.support.rig import Rig
from tests.support.snapshots import body_of, sealed
from tests.support.specimens import INTACT, OLD_SHARD
from tests.support.streams import fed

SMALL = {"epsilon": 0.1, "candidates": 2, "audit_size": 4}


@pytest.fixture(autouse=True)
def _commits_in_blobs(monkeypatch):
    monkeypatch.setattr(commit_log, "MAX_INLINE_BYTES", 400)


def saved(partitions):
    """Return the records of two bases, an inline commit, and a commit in a blob."""
    checkpointed(topic := MemoryTopic(partitions), 1, 60, **SMALL)
    return topic.records


def outcome(partitions, records):
    """Return where a new worker starts. It must have the right counts, and be able to go on."""
    topic = MemoryTopic(partitions, records)
    try:
        rig = Rig(topic, **SMALL).assign(0)
    except StateError:
        return "stopped"
    start = rig.starts[0]
    assert rig.counted().sketch_pair.points == fed(Sketch(0.1), RECORDS[:start])
    assert rig.ingest(BATCH[:70]).checkpoint()
    assert Rig(topic, **SMALL).counted().sketch_pair.points == fed(Sketch(0.1), RECORDS[:70])
    return start


@pytest.mark.slow
@pytest.mark.parametrize("partitions", [1, 2])
def test_damaged_lost_and_repeated_records_never_give_a_wrong_count(partitions):
    rng, intact, counts = random.Random(partitions), saved(partitions), Counter()
    with allocating_under(2**28):
        for _ in range(150):
            records, index = list(intact), rng.randrange(len(intact))
            partition, key, value = records[index]
            records[index : index + 1] = rng.choice(
                [
                    [None],
                    [(partition, key, None)],
                    [(partition, mutated(key, rng), value)],
                    [(partition, key, mutated(value, rng))],
                    [records[index], (partition, key, mutated(value, rng))],
                    [rng.choice(intact), records[index]],
                ]
            )
            counts[outcome(partitions, records)] += 1
    assert counts.keys() >= {0, 1, 60}


def test_any_one_wrong_field_of_a_manifest_never_gives_a_wrong_count():
    *records, (partition, key, value), entry = saved(2)
    counts = Counter()
    for manifest in variants(json.loads(value), random.Random(1)):
        if not (isinstance(manifest, dict) and any(type(name) is bytes for name in manifest)):
            text = json.dumps(manifest, default=repr).encode()
            counts[outcome(2, [*records, (partition, key, text), entry])] += 1
    assert counts.keys() == {1, 60, "stopped"}


@pytest.mark.slow
@pytest.mark.parametrize("which", [1, -1], ids=["base", "commit"])
def test_any_one_wrong_field_of_an_entry_never_gives_a_wrong_count(which):
    records, counts = saved(2), Counter()
    index = [n for n, (_, key, _) in enumerate(records) if key.startswith(b"log/")][which]
    partition, key, value = records[index]
    for document in variants(body_of(value), random.Random(1)):
        records[index] = (partition, key, sealed(document, 3))
        counts[outcome(2, records)] += 1
    assert counts[60] > 0
    assert which == 1 or counts[1] > 0


@given(
    st.sampled_from([b"wishes", b"log/default/other", b"blob-manifest/default/9-" + b"0" * 16])
    | st.binary(),
    st.binary() | st.sampled_from([b"[" * 10**5, b'{"a":' * 10**5, b"[[" + b"9" * 10**5]),
)
def test_a_strangers_record_does_not_harm_a_total(key, value):
    assert outcome(2, [*saved(2), (0, key, value)]) == 60


@pytest.mark.parametrize("kind", ["old shard", "total"])
def test_an_export_with_any_one_wrong_field_is_rejected_or_gives_a_view(tmp_path, kind):
    bundle = {"kind": "bundle", "partitions": {"default": {"moves": 2}}, "shards": [INTACT[kind]]}
    rng = random.Random(1)
    parts = rng.sample(list(variants(body_of(INTACT[kind]), rng)), 400)
    # Beside an intact snapshot of another partition, with which it must be merged.
    beside = (
        OLD_SHARD | {"partition": 0} | ({"sketch": "s", "decoding": {}} if kind == "total" else {})
    )
    documents = [bundle | {"shards": [sealed(beside), sealed(part)]} for part in parts]
    path, counts = tmp_path / "export.ksketch", Counter()
    for document in [*documents, *variants(bundle, rng)]:
        path.write_bytes(sealed(document))
        try:
            export = exports.read_snapshots(path)
            for sketch in export.sketches:
                view_of_export(export, sketch).sketch_pair.points.query([1])
            counts["viewed"] += 1
        except (KsketchError, SnapshotError):
            counts["rejected"] += 1
    assert min(counts["viewed"], counts["rejected"]) > 10
