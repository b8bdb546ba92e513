"""--on-bad-record, and when a rejected record brings advice on flags."""

import json

import msgpack
import pytest

from ksketch.errors import KsketchError, RetriableError
from tests.support.rig import Rig, messages, sketch_settings
from tests.support.streams import holding
from tests.support.timed import MINUTE, START

BATCH = messages([("a", 1), ("b", "x"), ("c", 3), ("d", "1.5"), ("e", 5)])
GOOD = [("a", 1), ("c", 3), ("e", 5)]


class FakeDeadLetterWriter(list):
    failing = False

    def write(self, letters):
        if self.failing:
            raise RetriableError("the topic is down")
        self.extend(letters)


def test_no_shard_passes_a_bad_record_until_its_dead_letter_is_written(tmp_path):
    letters = FakeDeadLetterWriter()
    sketches = {"plain": sketch_settings(), "default": sketch_settings(on_bad_record="dead-letter")}
    rig = Rig(tmp_path, sketches=sketches, dead_letters=letters).assign(0).ingest(BATCH[:1])
    letters.failing = True
    assert rig.ingest(BATCH[1:]).checkpoint()
    assert (rig.counted().offset, rig.starts, letters) == (1, {0: 1}, [])

    letters.failing = False
    rig.ingest(BATCH[1:])
    assert [(e.sketch, e.record.offset, e.record.value, e.skip_reason.reason) for e in letters] == [
        ("default", 1, b"x", "not_a_number"),
        ("default", 3, b"1.5", "too_precise"),
    ]
    assert [rig.counted(0, name).sketch_pair.points for name in sketches] == [holding(GOOD)] * 2


def test_dead_letters_are_not_repeated_while_another_sketch_waits(tmp_path):
    def waiting(_):
        raise RetriableError("later")

    sketches = {
        "default": sketch_settings(on_bad_record="dead-letter"),
        "other": sketch_settings(format="function", updates=waiting),
    }
    rig = Rig(tmp_path, sketches=sketches, dead_letters=(letters := FakeDeadLetterWriter())).assign(
        0
    )
    assert (rig.ingest(BATCH).ingest(BATCH).counted().offset, letters) == (None, [])


def test_fail_counts_up_to_the_bad_record_and_skip_resumes_from_it(tmp_path):
    rig = Rig(tmp_path, on_bad_record="fail").assign(0)
    for _ in range(2):
        with pytest.raises(
            KsketchError, match=r"moves\[0\]: stopped at the bad record at offset 1"
        ):
            rig.ingest(BATCH)
        assert rig.checkpoint()
        assert (rig.counted().offset, rig.counted().sketch_pair.points) == (1, holding(GOOD[:1]))
        rig = Rig(tmp_path, on_bad_record="fail").assign(0)
    shard = Rig(tmp_path).assign(0).ingest(BATCH).counted()
    assert (shard.sketch_pair.points, shard.rejected.total()) == (holding(GOOD), 2)


def test_fail_at_the_very_first_record_says_what_would_read_it(tmp_path):
    with pytest.raises(KsketchError, match="--format json --key-field sku --delta-field n"):
        Rig(tmp_path, on_bad_record="fail").assign(0).ingest(messages([("k", '{"sku":"a","n":1}')]))


ROW = {"key": "k", "delta": 1}


@pytest.mark.parametrize(
    ("value", "settings", "reason", "advised"),
    [
        (json.dumps(ROW), {"format": "json"}, "missing_field", False),
        (msgpack.packb(ROW), {"format": "msgpack"}, "missing_field", False),
        (json.dumps({"op": "c", "after": ROW}), {"format": "debezium"}, "missing_field", False),
        (json.dumps(ROW | {"ts_ms": "soon"}), {"format": "json"}, "bad_time", False),
        (
            json.dumps({"key": "k", "n": 1, "ts_ms": START}),
            {"format": "json"},
            "missing_field",
            True,
        ),
    ],
    ids=["json", "msgpack", "debezium", "invalid time", "missing delta"],
)
def test_no_flags_are_suggested_if_only_the_time_is_wrong(
    count, caplog, value, settings, reason, advised
):
    shard = count([(None, value)], window=MINUTE, time_field="ts_ms", **settings)
    assert shard.rejected == {reason: 1}
    assert ("counted none" in caplog.text) == advised


def test_a_sketch_that_has_counted_gets_no_advice(count, caplog):
    count([("k", "x"), ("k", 1)])
    assert "skipped the record" in caplog.text
    assert "counted none" not in caplog.text
