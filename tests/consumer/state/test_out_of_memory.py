"""Counters that cannot grow give a clear error, and no record is lost or counted twice."""

from contextlib import contextmanager

import pytest

from sketch_core import CounterMemoryError
from sketch_core.counters import layout
from sketch_core.counters.compact import Counters
from tests.support.rig import Rig, messages
from tests.support.streams import holding, text_records

RECORDS = text_records(0, 6000)
BATCH = messages(RECORDS)


@contextmanager
def out_of_memory():
    allocate = layout.allocate
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(layout, "allocate", lambda length, new, _: allocate(length, new, 2**55))
        yield


def assert_a_new_worker_counts_all_once(folder, resumes_at):
    rig = Rig(folder).assign(0)
    assert rig.starts[0] == resumes_at
    assert rig.ingest(BATCH).counted().sketch_pair.points == holding(RECORDS)


@pytest.fixture
def rig(tmp_path):
    rig = Rig(tmp_path).assign(0).ingest(BATCH[:10])
    assert rig.checkpoint()
    return rig


def test_a_query_that_meets_the_shortage_is_told_so_and_the_shard_is_read_again(rig, tmp_path):
    rig.ingest(BATCH[10:])
    with out_of_memory():
        reply = rig.query(op="point", keys=["sku-1"])
    assert reply["error"]["code"] == "unavailable"
    assert reply["error"]["message"].startswith("out of memory")
    assert rig.counted().sketch_pair.points == holding(RECORDS[:10])
    assert rig.engine.interrupted()
    assert_a_new_worker_counts_all_once(tmp_path, resumes_at=10)


def test_a_commit_that_cannot_be_built_stores_nothing(rig, tmp_path, monkeypatch):
    def fail(*_):
        raise layout.memory_error(10**9)

    rig.ingest(BATCH[10:])
    with monkeypatch.context() as patch:
        patch.setattr(Counters, "minus", fail)
        with pytest.raises(CounterMemoryError):
            rig.checkpoint()
    assert rig.engine.interrupted()
    assert_a_new_worker_counts_all_once(tmp_path, resumes_at=10)


def test_a_commit_that_its_writer_cannot_read_back_counts_once(rig, tmp_path):
    rig.ingest(BATCH[10:]).counted()
    with out_of_memory(), pytest.raises(CounterMemoryError):
        rig.checkpoint()
    assert rig.checkpoint()
    assert_a_new_worker_counts_all_once(tmp_path, resumes_at=len(RECORDS))


def test_a_commit_that_does_not_fit_is_not_taken_for_damage(rig, tmp_path):
    reader = Rig(tmp_path)
    assert rig.ingest(BATCH[10:]).checkpoint()
    with out_of_memory():
        for read_the_log in reader.checkpointer.follow, lambda: Rig(tmp_path):
            with pytest.raises(CounterMemoryError):
                read_the_log()
    reader.checkpointer.follow()
    assert not reader.metric("damaged_snapshots_total")
    assert reader.counted().sketch_pair.points == holding(RECORDS)
    assert_a_new_worker_counts_all_once(tmp_path, resumes_at=len(RECORDS))
