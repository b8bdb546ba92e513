"""The control protocol, from a request's bytes to its reply's."""

import json
import math
from decimal import Decimal

import msgpack
import pytest
from confluent_kafka import KafkaError
from hypothesis import given
from hypothesis import strategies as st

from ksketch.errors import ClusterError
from ksketch.kafka_types import TopicPartition
from ksketch.query import protocol
from ksketch.query.responder import MAX_PENDING_REQUESTS
from tests.support.rig import Rig, event, messages, sketch_settings
from tests.support.streams import text_records


@pytest.fixture
def rig(tmp_path):
    rig = Rig(tmp_path, partitions=2).assign(0, 1)
    rig.ingest(messages([("sku-7", -15), ("bad", "x"), (b"\xff", 4), ("gone", None)]))
    return rig.ingest(messages([("sku-7", 3)], partition=1))


def test_a_point_reply_adds_the_shards_and_says_what_it_covers(rig):
    (reply,) = rig.send(b'{"id": "q1", "op": "point", "keys": ["sku-7"]}')
    assert reply.key == b"q1"
    assert json.loads(reply.payload) == {
        "id": "q1",
        "ok": True,
        "sketch": "default",
        "estimator": "auto",
        "confidence": 0.99,
        "results": [{"key": "sku-7", "estimate": -12, "low": -12, "high": -12}],
        "complete": True,
        "positions": {"moves": {"0": 4, "1": 1}},
        "age_seconds": 0.0,
        "rejected": 1,
    }


def test_a_msgpack_request_is_answered_in_msgpack(rig):
    (reply,) = rig.send(msgpack.packb({"id": 7, "op": "point", "keys": [b"\xff", b"sku-7"]}))
    results = msgpack.unpackb(reply.payload)["results"]
    assert reply.key == b"7"
    assert [(r["key"], r["estimate"]) for r in results] == [({"hex": "ff"}, 4), ("sku-7", -12)]


def test_a_key_that_is_not_utf8_can_be_queried_as_it_is_shown(rig):
    (result,) = rig.query(op="point", keys=[{"hex": "FF"}])["results"]
    assert (result["key"], result["estimate"]) == ({"hex": "ff"}, 4)


def test_info_gives_exact_totals_and_the_shape(rig):
    (info,) = rig.query(op="info")["results"]
    wanted = {"updates": 3, "tombstones": 1, "total": -8, "volume": 22, "width": 2719, "depth": 5}
    assert info.items() >= (wanted | {"bytes": 2719 * 5 * 16}).items()


def test_ranges_and_points_come_back_exactly_in_the_users_units(tmp_path):
    rig = Rig(tmp_path, key_type="int", range=(-10, 10), scale=2, epsilon=1e-5).assign(0)
    rig.ingest(messages([(-3, "19.99"), (4, "0.01"), (9, "-90071992547409.93")]))
    (reply,) = rig.send(b'{"op": "range", "ranges": [[-99, 4], [9, 9]]}')
    assert b'{"range":[-99,4],"estimate":20.00,"low":20.00,"high":20.00}' in reply.payload
    assert protocol.decode_reply(reply.payload)["results"][1]["low"] == Decimal(
        "-90071992547409.93"
    )
    (reply,) = rig.send(msgpack.packb({"op": "point", "keys": ["-3"]}))
    (result,) = msgpack.unpackb(reply.payload)["results"]
    assert (result["key"], result["estimate"]) == (-3, "19.99")


@pytest.mark.parametrize(
    ("payload", "code", "message"),
    [
        (b'{"op": "pont"}', "bad_request", "unknown op 'pont'; did you mean 'point'?"),
        (b'{"op": ["point"]}', "bad_request", "unknown op (an array); use one of"),
        (b"{}", "bad_request", "has no op"),
        (b"", "bad_request", "neither JSON nor msgpack"),
        (b"point sku-7", "bad_request", "neither JSON nor msgpack"),
        (b'{"op": "\xff"}', "bad_request", "neither JSON nor msgpack"),
        (b"[1]", "bad_request", "send one object"),
        (b'{"keys":' + b"[" * 100_000, "bad_request", "nested too deeply"),
        (b"\x81\xa1a" * 5000, "bad_request", "nested too deeply"),
        (b"\xdf\xff\xff\xff\xff", "bad_request", "neither JSON nor msgpack"),
        (b'{"id": {}, "op": "info"}', "bad_request", "id must be"),
        (b'{"op": "point"}', "bad_request", "keys is a list of keys"),
        (b'{"op": "point", "key": "a"}', "bad_request", "did you mean 'keys'?"),
        (b'{"op": "point", "keys": "a"}', "bad_request", "keys is a list of keys"),
        (b'{"op": "point", "keys": ["a", null]}', "bad_request", "keys[1]"),
        (b'{"op": "point", "keys": [{"hex": "f"}]}', "bad_request", "pairs of hex digits"),
        (b'{"op": "range", "ranges": [1, 2]}', "bad_request", "[low, high] pairs"),
        (b'{"op": "info", "fresh": "yes"}', "bad_request", "$.fresh"),
        (b'{"op": "info", "at_least": {"moves": 5}}', "bad_request", "at_least is offsets by"),
        (b'{"op": "info", "at_least": {"moves": {"a": 5}}}', "bad_request", "at_least is offsets"),
        (b'{"op": "info", "at_least": {"moves": {"0": -1}}}', "bad_request", ">= 0"),
        (b'{"op": "info", "at_least": {"move": {}}}', "bad_request", "did you mean 'moves'?"),
        (
            b'{"op": "info", "at_least": {"moves": {"2": 0}}}',
            "bad_request",
            "no partition moves[2]",
        ),
        (b'{"op": "info", "timeout_seconds": 1e9}', "bad_request", "<= 600"),
        (b'{"op": "info", "estimator": "mean"}', "bad_request", "did you mean 'median'?"),
        (b'{"op": "info", "sketch": "x"}', "bad_request", "use one of default"),
        (b'{"op": "point", "keys": ["a"], "estimator": "min"}', "refused", "no total is negative"),
        (b'{"op": "range", "ranges": [[1, 2]]}', "refused", "--range LOW:HIGH"),
        (b" " * (256 * 1024 + 1), "too_large", "the limit is 262144"),
        (json.dumps({"op": "point", "keys": [0] * 10_001}).encode(), "too_large", "limit is 10000"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_request_gets_one_error_that_says_what_to_do(rig, payload, code, message):
    (reply,) = rig.send(payload, key=b"record-key")
    read = msgpack.unpackb if payload[:1] in {b"\x81", b"\xdf"} else json.loads
    document = read(reply.payload)
    assert (reply.key, document["id"], document["ok"]) == (b"record-key", None, False)
    assert document["error"]["code"] == code
    assert message in document["error"]["message"]


values = st.recursive(
    st.one_of(
        st.none(), st.booleans(), st.integers(-9, 2**64 - 1), st.floats(), st.binary(), st.text()
    ),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.just("hex"), inner),
    max_leaves=6,
)
names = [
    "id",
    "keys",
    "ranges",
    "sketch",
    "estimator",
    "fresh",
    "at_least",
    "timeout_seconds",
    b"op",
]
requests = st.builds(
    lambda op, fields: msgpack.packb({"op": op, **fields}),
    st.sampled_from(["point", "range", "info"]) | values,
    st.dictionaries(st.sampled_from(names), values, max_size=2),
)


@given(st.binary() | requests)
def test_any_request_gets_one_reply_and_is_never_an_internal_fault(tmp_path, payload):
    rig = Rig(tmp_path, key_type="int", range=(0, 99)).assign(0).ingest(messages([(1, 1)]))
    (reply,) = rig.send(payload)
    assert b"a fault in ksketch" not in reply.payload


def test_a_key_outside_the_range_is_known_to_be_zero(tmp_path):
    rig = Rig(tmp_path, key_type="int", range=(0, 99), epsilon=0.9).assign(0)
    rig.ingest(messages([(key, 1) for key in range(100)]))
    below, inside, above = rig.query(op="point", keys=[-1, 99, "100"])["results"]
    assert (below["estimate"], below["high"], above["estimate"], above["high"]) == (0, 0, 0, 0)
    assert inside["high"] > 1
    assert rig.query(op="point", keys=[])["results"] == []


def test_a_reply_that_kafka_would_not_carry_is_an_error(tmp_path):
    rig = Rig(tmp_path, epsilon=0.9).assign(0).ingest(messages([(n, 2**56) for n in range(90)]))
    assert rig.query(op="point", keys=["k" * 20] * 10_000)["error"]["code"] == "too_large"


def test_a_fresh_request_waits_for_what_was_in_the_topic_and_holds_up_no_other(rig):
    rig.ends = {0: 6, 1: 1}
    assert rig.query(op="point", keys=["sku-7"], fresh=True) is None
    rig.ends[0] = 99
    assert rig.query(op="info")["ok"]
    assert rig.ingest(messages([("sku-7", 100)], start=4)).ready_replies() == []
    (reply,) = rig.ingest([event(KafkaError._PARTITION_EOF, offset=6)]).ready_replies()
    assert (reply["results"][0]["estimate"], reply["positions"]["moves"]["0"]) == (88, 6)
    assert rig.ready_replies() == []


@pytest.mark.parametrize("new_end", [2, 5], ids=["seems caught up", "waits first"])
def test_a_fresh_request_is_not_answered_from_an_earlier_topic_of_the_name(tmp_path, new_end):
    rig = Rig(tmp_path, topic_id="first").assign(0).ingest(messages([("a", 1)] * 3))
    rig.ends[0] = new_end
    rig.current_topic_id = lambda topic: rig.topic_ids.update({topic: "second"})
    assert rig.query(op="info", fresh=True) is None
    rig.feed(messages([("a", 1)] * 2, start=3))
    assert rig.ready_replies() == []


def test_other_workers_are_asked_to_commit_before_the_topic_id_is_fetched(tmp_path):
    rig = Rig(tmp_path, partitions=2).assign(0).ingest(messages([("a", 1)]))
    rig.ends[1] = 7
    posted = []
    rig.current_topic_id = lambda _: posted.append(rig.store.checkpoint_requests())
    assert rig.query(op="info", fresh=True) is None
    assert posted == [{("default", "moves", 1): 7}]


def test_a_fresh_request_that_times_out_names_what_is_behind(rig):
    rig.ends[1] = 50
    rig.query(op="info", fresh=True, timeout_seconds=5)
    rig.now += 5
    (reply,) = rig.ready_replies()
    assert reply["error"]["code"] == "timeout"
    assert "at offset 1 of 50 in moves[1]" in reply["error"]["message"]


def test_pending_requests_are_limited_and_go_with_their_control_partition(rig):
    rig.ends[0] = 50
    replies = [rig.query(op="info", fresh=True) for _ in range(MAX_PENDING_REQUESTS + 1)]
    assert replies[:-1] == [None] * MAX_PENDING_REQUESTS
    assert replies[-1]["error"]["code"] == "busy"
    rig.responder.forget(1)
    assert len(rig.responder.pending_offsets()) == MAX_PENDING_REQUESTS
    rig.responder.forget(0)
    assert rig.responder.pending_offsets() == []


def test_an_old_request_expires(rig):
    (reply,) = rig.send(b'{"op": "info"}', age=61)
    assert json.loads(reply.payload)["error"]["code"] == "expired"


def test_fresh_is_unavailable_while_the_end_offsets_cannot_be_read(rig, monkeypatch):
    def fail(_):
        raise ClusterError("the brokers are down")

    monkeypatch.setattr(rig, "end_offsets", fail)
    error = rig.query(op="info", fresh=True)["error"]
    assert error == {"code": "unavailable", "message": "the brokers are down"}


def test_a_checkpoint_is_answered_only_once_it_is_durable(rig):
    assert rig.query(op="checkpoint") is None
    assert rig.ready_replies() == []
    rig.checkpoint()
    (reply,) = rig.ingest(messages([("later", 1)], start=4)).ready_replies()
    assert (reply["complete"], reply["positions"]) == (True, {"moves": {"0": 4, "1": 1}})


def test_a_checkpoint_waits_for_what_another_worker_has_counted(tmp_path):
    queried = Rig(tmp_path, 2).assign(0).ingest(messages([("a", 1)]))
    other = Rig(tmp_path, 2).assign(1).ingest(messages([("a", 1)] * 5, partition=1))
    other.checkpoint()
    other.ingest(messages([("a", 1)] * 100, partition=1))
    queried.ends = {0: 7, 1: 100}
    assert queried.query(op="checkpoint") is None
    assert queried.checkpoint()
    assert queried.ready_replies() == []
    other.checkpoint()
    assert queried.ready_replies()[0]["positions"] == {"moves": {"0": 1, "1": 100}}


def test_the_uncommitted_counts_of_a_released_partition_are_not_called_durable(tmp_path):
    rig = Rig(tmp_path, 2).assign(0).ingest(messages([("a", 1)] * 5))
    rig.checkpoint()
    rig.ingest(messages([("a", 1)] * 100)).engine.release([TopicPartition("moves", 0)])
    assert rig.views.positions("default", durable=True) == {("moves", 0): 5}


def test_a_missing_partition_is_named_and_with_none_there_is_no_answer(tmp_path):
    rig = Rig(tmp_path, partitions=2)
    assert rig.query(op="point", keys=["a"]) is None
    (reply,) = rig.assign(1).ingest(messages([("a", 1)], partition=1)).ready_replies()
    assert (reply["complete"], reply["missing"]) == (False, {"moves": [0]})
    assert reply["positions"] == {"moves": {"1": 1}}


def test_another_workers_commits_give_the_answer_of_one_worker(tmp_path):
    records = text_records(seed=2, count=4000)
    halves = messages(records[::2], partition=0), messages(records[1::2], partition=1)
    alone = Rig(tmp_path / "alone", 2, epsilon=0.05).assign(0, 1).ingest(halves[0] + halves[1])
    queried = Rig(tmp_path, 2, epsilon=0.05).assign(0).ingest(halves[0])
    other = Rig(tmp_path, 2, epsilon=0.05).assign(1)
    query = {"op": "point", "keys": [key for key, _ in records[:50]]}
    for end in (1000, 2000):
        other.ingest(halves[1][:end]).checkpoint()
        assert queried.query(**query)["positions"] == {"moves": {"0": 2000, "1": end}}
    assert queried.query(**query) | {"age_seconds": 0.0} == alone.query(**query)


def test_a_commit_that_would_overflow_the_total_is_rejected_and_its_records_are_bad(tmp_path):
    first, second = (Rig(tmp_path, partitions=2).assign(number) for number in (0, 1))
    batches = [messages([("a", 2**56)] * 64, number) for number in (0, 1)]
    first.ingest(batches[0])
    second.ingest(batches[1])
    assert first.checkpoint()
    assert second.checkpoint()
    reply = second.ingest([]).restore().ingest(batches[1]).query(op="point", keys=["a"])
    assert (reply["results"][0]["estimate"], reply["rejected"]) == (127 * 2**56, 1)


def test_with_several_sketches_a_query_names_one_and_a_checkpoint_covers_all(tmp_path):
    rig = Rig(tmp_path, sketches={"a": sketch_settings(), "b": sketch_settings(seed=1)})
    rig.assign(0).ingest(messages([("k", 1)]))
    assert "this deployment has a, b" in rig.query(op="info")["error"]["message"]
    assert rig.query(op="info", sketch="b")["results"][0]["seed"] == 1
    rig.query(op="checkpoint")
    rig.checkpointer.save(["a"])
    assert rig.ready_replies() == []
    rig.checkpoint()
    assert rig.ready_replies()[0]["positions"] == {"moves": {"0": 1}}


def test_info_gives_the_textbook_bound(tmp_path):
    rig = Rig(tmp_path).assign(0).ingest(messages([("a", 10**6), ("a", -(10**6))]))
    assert rig.query(op="info")["results"][0]["error_bound"] == int(math.e / 2719 * 2 * 10**6)
