"""Filtered records are counted exactly once, and a sketch that has counted nothing says why."""

import json
from contextlib import nullcontext
from pathlib import Path

import pytest

from ksketch import KsketchError
from ksketch.kafka_types import TopicPartition
from sketch_core.worker_api import MAX_FILTER_HINT_LENGTH
from tests.support.commands import in_process as ksketch
from tests.support.rig import TOPIC, Rig, messages

# Six records, of which only the second has the level "error".
LINES = (Path(__file__).parents[2] / "cases" / "requests.jsonl").read_text().splitlines()
REQUESTS = [(None, line) for line in LINES]


def started(folder, where, **settings):
    return Rig(folder, format="json", key_field="path", count=True, where=(where,), **settings)


def filtered(rig, **options):
    return rig.query(op="info", **options)["results"][0]["filtered"]


def test_filtered_covers_every_worker_and_counts_each_record_once(tmp_path):
    first = started(tmp_path, "level=error", partitions=2).assign(0)
    second = started(tmp_path, "level=error", partitions=2).assign(1)
    first.ingest(messages(REQUESTS[:4])).checkpoint()
    first.ingest(messages(REQUESTS[4:], start=4))  # and is killed before its next checkpoint
    second.ingest(messages(REQUESTS, partition=1)).checkpoint()
    assert filtered(first) == 5 + 5
    assert filtered(second) == 3 + 5

    restarted = started(tmp_path, "level=error", partitions=2).assign(0, 1)
    assert filtered(restarted) == 3 + 5
    restarted.ingest(messages(REQUESTS)).ingest(messages(REQUESTS, partition=1))
    assert filtered(restarted) == 5 + 5
    assert "note" not in restarted.query(op="top")


def test_a_time_range_has_no_count_of_filtered_records(tmp_path):
    rig = started(tmp_path, "level=fatal", window=60_000).assign(0).ingest(messages(REQUESTS))
    assert (filtered(rig), filtered(rig, last="5m")) == (6, None)


def test_the_log_info_and_top_say_that_the_filter_passed_nothing(tmp_path, caplog):
    rig = started(tmp_path, "Level=error").assign(0).ingest(messages(REQUESTS))
    assert rig.checkpoint()
    other_worker = started(tmp_path, "Level=error")
    for text in [
        caplog.text,
        rig.query(op="info")["note"],
        other_worker.query(op="top")["note"],
        ksketch("query", "--snapshot", tmp_path, "info").stdout,
        ksketch("query", "--snapshot", tmp_path, "top").stdout,
        ksketch("inspect", tmp_path).output,
    ]:
        assert "the filter passed none of 6 records" in text
        assert "'level'" in text
        assert "No key has been counted yet" not in text

    rig.ingest(messages(REQUESTS, start=6))
    assert "none of 12 records" in rig.query(op="top")["note"]
    assert caplog.text.count("the filter passed none") == 1


def test_there_is_no_note_before_the_first_record_or_after_the_first_update(tmp_path, caplog):
    rig = started(tmp_path, "level=error", partitions=2).assign(0, 1)
    for partition in (0, 1):
        rig.engine.advance(TopicPartition(TOPIC, partition), 0)
    assert rig.checkpoint()
    assert "No key has been counted yet." in ksketch("query", "--snapshot", tmp_path, "top").stdout
    rig.ingest(messages(REQUESTS)).ingest(messages(REQUESTS[2:], partition=1))
    assert "note" not in rig.query(op="top")
    assert "counted nothing" not in caplog.text


@pytest.mark.parametrize(
    ("records", "cause"),
    [
        (
            [("a", "x"), ("a", "y"), (None, 1)],
            "3 records had to be rejected (not_a_number, null_key)",
        ),
        ([("a", None)], "1 record had a null value"),
    ],
)
def test_an_empty_top_says_what_became_of_the_records(tmp_path, records, cause):
    rig = Rig(tmp_path).assign(0).ingest(messages(records))
    reply = rig.query(op="top")
    assert reply["results"] == []
    assert reply["note"] == f"Sketch default has counted nothing: {cause}."


def test_the_filter_is_not_blamed_for_records_that_passed_it_and_were_rejected(tmp_path):
    rig = Rig(tmp_path, format="json", key_field="path", where=("level=error",)).assign(0)
    note = rig.ingest(messages(REQUESTS)).query(op="top")["note"]
    assert "the filter left out 5 records" in note
    assert "1 record had to be rejected" in note


def test_a_partition_keeps_its_first_hint_until_it_has_an_update(tmp_path):
    def hint_after(offset, level):
        rig = started(tmp_path, "level=error").assign(0)
        rig.ingest(messages([(None, json.dumps({"path": "/a", "level": level}))], start=offset))
        assert rig.checkpoint()
        return rig.counted().total.partitions[TOPIC, 0].filter_hint

    assert "'info'" in hint_after(0, "info")
    assert "'info'" in hint_after(1, "warn")
    assert hint_after(2, "error") == hint_after(3, "info") == ""


def test_a_hint_is_short_and_harmless_whatever_the_record_holds(tmp_path):
    record = {"\x1b[2J" * 50 + str(number): 1 for number in range(50)}
    rig = started(tmp_path, "level=error").assign(0).ingest(messages([(None, json.dumps(record))]))
    assert rig.checkpoint()
    hint = started(tmp_path, "level=error").counted().total.partitions[TOPIC, 0].filter_hint
    assert hint.isprintable()
    assert 0 < len(hint) <= MAX_FILTER_HINT_LENGTH


def test_records_that_give_no_update_do_not_blame_a_filter_that_is_not_there(tmp_path):
    rig = Rig(tmp_path, format="json", each=("lines",), key=("item",), count=True).assign(0)
    note = rig.ingest(messages([(None, '{"lines": []}')])).query(op="top")["note"]
    assert "1 record gave no update" in note
    assert "empty array" in note


@pytest.mark.parametrize("policy", ["skip", "fail"])
def test_a_decoders_warning_is_logged_once_with_its_partition(tmp_path, caplog, policy):
    settings = {"format": "json", "key": ("path",), "delta": ("rate or 1",)}
    rig = Rig(tmp_path, on_bad_record=policy, **settings).assign(0)
    # Under `fail`, the bad record makes the engine decode the records before it again.
    with pytest.raises(KsketchError) if policy == "fail" else nullcontext():
        rig.ingest(messages([*REQUESTS, (None, "{")]))
        rig.ingest(messages(REQUESTS, start=7))
    (warning,) = [record for record in caplog.records if "--delta names" in record.message]
    assert warning.levelname == "WARNING"
    assert warning.message.startswith("sketch default, moves[0]: --delta names")
