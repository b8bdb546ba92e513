"""A view is the total plus the worker's shard. It is current, and never changes under a query."""

from ksketch.kafka_types import TopicPartition
from tests.support.allocations import allocating_under
from tests.support.rig import TOPIC, Rig, messages
from tests.support.timed import MINUTE, START, ones, points_by_bucket


def test_an_open_view_sees_neither_later_records_nor_later_commits(tmp_path):
    rig, other = (Rig(tmp_path, 2, window=MINUTE).assign(number) for number in (0, 1))
    rig.ingest(ones(10))
    with rig.views.open("default") as view:
        assert other.ingest(messages([("a", 1, START)], partition=1)).checkpoint()
        assert rig.ingest(ones(5, start=10)).checkpoint()
        assert rig.query(op="point", keys=["a"])["results"][0]["estimate"] == 16
        (bucket,) = points_by_bucket(view.total).values()
        assert (view.positions, view.sketch_pair.points.total, bucket.total) == (
            {(TOPIC, 0): 10},
            10,
            10,
        )


def test_neither_a_view_nor_the_update_after_it_copies_the_table(tmp_path):
    rig = Rig(tmp_path, epsilon=1e-5).assign(0).ingest(ones(10))
    size = rig.counted().sketch_pair.nbytes
    with allocating_under(size // 10):
        for start in 10, 20:
            with rig.ingest(ones(10, start)).views.open("default") as view:
                assert view.sketch_pair.points.total == start + 10


def test_a_suspended_partition_is_named_as_missing_at_once(tmp_path):
    rig = Rig(tmp_path, 2).assign(0, 1).drain(ones(10))
    rig.engine.advance(TopicPartition(TOPIC, 1), 0)
    assert rig.query(op="point", keys=["a"])["complete"]
    rig.engine.stop_counting(TopicPartition(TOPIC, 1), suspend=True)
    assert rig.query(op="point", keys=["a"])["missing"] == {TOPIC: [1]}


def test_a_new_partition_is_named_as_missing_at_once(tmp_path):
    rig = Rig(tmp_path).assign(0).drain(ones(10))
    rig.ends[1] = 0
    assert rig.query(op="point", keys=["a"])["missing"] == {TOPIC: [1]}
