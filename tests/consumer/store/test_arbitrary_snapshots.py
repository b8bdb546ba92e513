"""Any records in the state topic, and any exported file, give the saved state or a refusal."""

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
    """The last record is the complete manifest."""
    topic = MemoryTopic(partitions)
    store = topic.store(200)
    store.writer = "writer"
    store.save(SHARD.id, 60, SNAPSHOT)
    return topic.records


def outcomes(partitions, records):
    """Of loading all that a new worker finds. It must also be able to save, and to clean up."""
    store, found = MemoryTopic(partitions, records).store(), Counter()
    for shard in store.shards():
        for revision in store.revisions(shard):
            try:
                assert store.load(shard, revision) == SNAPSHOT
                found["intact"] += 1
            except SnapshotError:
                found["refused"] += 1
        store.prune(shard, 10**40)
    store.save(SHARD.id, 61, SNAPSHOT)
    assert store.load(SHARD.id, 61) == SNAPSHOT
    return found


@pytest.mark.parametrize("partitions", [1, 2])
def test_damaged_lost_and_repeated_records_never_give_other_bytes(partitions):
    chance, intact, found = random.Random(partitions), saved(partitions), Counter()
    with allocating_under(2**20):
        for _ in range(500):
            records, at = list(intact), chance.randrange(len(intact))
            partition, key, value = records[at]
            records[at : at + 1] = chance.choice(
                [
                    [],
                    [(partition, key, None)],
                    [(partition, mutated(key, chance), value)],
                    [(partition, key, mutated(value, chance))],
                    [records[at], (partition, key, mutated(value, chance))],
                    [chance.choice(intact), records[at]],
                ]
            )
            found += outcomes(partitions, records)
    assert min(found["intact"], found["refused"]) > 50


def test_any_one_wrong_field_of_a_manifest_never_gives_other_bytes():
    *records, (partition, key, value) = saved(2)
    found = Counter()
    for manifest in variants(json.loads(value), random.Random(1)):
        if not (isinstance(manifest, dict) and any(type(name) is bytes for name in manifest)):
            text = json.dumps(manifest, default=repr).encode()
            found += outcomes(2, [*records, (partition, key, text)])
    assert min(found["intact"], found["refused"]) > 0


@given(
    st.sampled_from([b"wishes", b"manifest/default/moves/1/7/other"]) | st.binary(),
    st.binary() | st.sampled_from([b"[" * 10**5, b'{"a":' * 10**5, b"[[" + b"9" * 10**5]),
)
def test_a_strangers_record_does_not_harm_a_snapshot(key, value):
    assert outcomes(2, [*saved(2), (0, key, value)])["intact"] == 1


def test_an_export_with_any_one_wrong_field_is_refused_or_gives_a_view(tmp_path):
    bundle, chance = body_of(INTACT["bundle"].to_bytes()), random.Random(1)
    shards = chance.sample(list(variants(body_of(SNAPSHOT), chance)), 400)
    # Beside an intact shard of another partition, with which it must be merged.
    beside = sealed(body_of(SNAPSHOT) | {"partition": 0})
    documents = [bundle | {"shards": [beside, sealed(shard)]} for shard in shards]
    path, found = tmp_path / "export.ksketch", Counter()
    for document in [*documents, *variants(bundle, chance)]:
        path.write_bytes(sealed(document))
        try:
            archive = exports.read_snapshots(path)
            for sketch in archive.sketches:
                view_of_export(archive, sketch).sketch_pair.points.query([1])
            found["viewed"] += 1
        except (KsketchError, SnapshotError):
            found["refused"] += 1
    assert min(found["viewed"], found["refused"]) > 10
