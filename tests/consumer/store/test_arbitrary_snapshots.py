"""Any records in the state topic, and any exported file, give the saved state or an error."""

import json
import random
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ksketch.errors import KsketchError
from ksketch.query.view import view_of_export
from ksketch.store import exports
from sketch_core import SnapshotError
from tests.support.allocations import allocating_under
from tests.support.memory_topic import MemoryTopic
from tests.support.mutations import mutated, variants
from tests.support.snapshots import body_of, sealed
from tests.support.specimens import INTACT, SHARD

SNAPSHOT = SHARD.to_bytes()


def saved(partitions):
    """Return the records of one saved snapshot. The last is the complete manifest."""
    topic = MemoryTopic(partitions)
    store = topic.store(200)
    store.writer = "writer"
    store.save(SHARD.id, 60, SNAPSHOT)
    return topic.records


def outcomes(partitions, records):
    """Count how loading each snapshot ends for a new worker, which must still save and prune."""
    store, counts = MemoryTopic(partitions, records).store(), Counter()
    for shard in store.shards():
        for revision in store.revisions(shard):
            try:
                assert store.load(shard, revision) == SNAPSHOT
                counts["intact"] += 1
            except SnapshotError:
                counts["rejected"] += 1
        store.prune(shard, 10**40)
    store.save(SHARD.id, 61, SNAPSHOT)
    assert store.load(SHARD.id, 61) == SNAPSHOT
    return counts


@pytest.mark.parametrize("partitions", [1, 2])
def test_damaged_lost_and_repeated_records_never_give_other_bytes(partitions):
    rng, intact, counts = random.Random(partitions), saved(partitions), Counter()
    with allocating_under(2**20):
        for _ in range(500):
            records, index = list(intact), rng.randrange(len(intact))
            partition, key, value = records[index]
            records[index : index + 1] = rng.choice(
                [
                    [],
                    [(partition, key, None)],
                    [(partition, mutated(key, rng), value)],
                    [(partition, key, mutated(value, rng))],
                    [records[index], (partition, key, mutated(value, rng))],
                    [rng.choice(intact), records[index]],
                ]
            )
            counts += outcomes(partitions, records)
    assert min(counts["intact"], counts["rejected"]) > 50


def test_any_one_wrong_field_of_a_manifest_never_gives_other_bytes():
    *records, (partition, key, value) = saved(2)
    counts = Counter()
    for manifest in variants(json.loads(value), random.Random(1)):
        if not (isinstance(manifest, dict) and any(type(name) is bytes for name in manifest)):
            text = json.dumps(manifest, default=repr).encode()
            counts += outcomes(2, [*records, (partition, key, text)])
    assert min(counts["intact"], counts["rejected"]) > 0


@given(
    st.sampled_from([b"wishes", b"manifest/default/moves/1/7/other"]) | st.binary(),
    st.binary() | st.sampled_from([b"[" * 10**5, b'{"a":' * 10**5, b"[[" + b"9" * 10**5]),
)
def test_a_strangers_record_does_not_harm_a_snapshot(key, value):
    assert outcomes(2, [*saved(2), (0, key, value)])["intact"] == 1


def test_an_export_with_any_one_wrong_field_is_rejected_or_gives_a_view(tmp_path):
    bundle, rng = body_of(INTACT["bundle"].to_bytes()), random.Random(1)
    shards = rng.sample(list(variants(body_of(SNAPSHOT), rng)), 400)
    # Beside an intact shard of another partition, with which it must be merged.
    beside = sealed(body_of(SNAPSHOT) | {"partition": 0})
    documents = [bundle | {"shards": [beside, sealed(shard)]} for shard in shards]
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
