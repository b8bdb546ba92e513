"""Whatever bytes a record holds, every format accounts for it, alone as in a batch."""

import json

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ksketch.decoding.advice.sample import Sample
from ksketch.decoding.advice.suggest_flags import suggest_flags
from ksketch.decoding.decoder import Decoder
from ksketch.decoding.messages import split_by_partition
from tests.support.rig import messages, sketch_settings

NAMES = ["key", "delta", "old", "op", "before", "after", "schema", "payload", "keys", "deltas"]
NAMES += ["scale", "value", "fields", "field", "name", "parameters"]
WORDS = ["c", "u", "d", "t", "7", "1.5", "B88=", "1e99999", "org.apache.kafka.connect.data.Decimal"]

numbers = st.one_of(st.integers(-3, 60), st.integers(-(2**63), 2**63 - 1), st.floats())
scalars = st.one_of(numbers, st.none(), st.booleans(), st.sampled_from(WORDS + NAMES))
anything = st.recursive(
    scalars,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(NAMES), inner),
    max_leaves=6,
)
likely = st.one_of(st.integers(0, 50), anything)
rows = st.fixed_dictionaries({"key": likely, "delta": likely, "old": likely})
changes = st.fixed_dictionaries({"op": st.sampled_from("cud"), "before": rows, "after": rows})
packs = st.integers(0, 3).flatmap(
    lambda n: st.fixed_dictionaries(
        dict.fromkeys(["keys", "deltas"], st.lists(likely, min_size=n, max_size=n)),
        optional={"scale": scalars},
    )
)


def values_of(documents, write):
    wrapped = st.fixed_dictionaries({"schema": anything, "payload": documents})
    whole = st.one_of(documents, wrapped, anything).map(write)
    damage = st.tuples(whole, st.integers(0, 60), st.binary(max_size=3), st.integers(0, 3))
    return whole | damage.map(lambda d: d[0][: d[1]] + d[2] + d[0][d[1] + d[3] :])


def as_json(document):
    return json.dumps(document).encode()


def binlog_events(data):
    kinds = st.sampled_from(["insert", "UPDATE", "delete", "init", "bootstrap-insert", "ddl"])
    return st.fixed_dictionaries({"type": kinds, "data": data, "old": data, "table": likely})


pieces = [b"a", b"7", b"1.5", b"::1", b",", b",", b'"', b" ", b"\n", b"\r", b"\xff", b"\0", b"key"]
lines = st.lists(st.sampled_from(pieces), max_size=8).map(b"".join)
eights = st.binary(min_size=8, max_size=8)
binary_packs = st.fixed_dictionaries(
    {"keys": eights, "deltas": eights, "scale": st.integers(0, 19)}
)
CASES = {
    "text": ({}, scalars.map(as_json)),
    "int64": ({"key_format": "int64"}, eights),
    "int32": ({"key_format": "int32", "key_type": "ipv4"}, st.binary(min_size=4, max_size=4)),
    "json": ({"minus_field": "old"}, values_of(rows, as_json)),
    "json-key": ({"key_field": "kafka:key"}, values_of(rows, as_json)),
    "json-where": ({"where": ("old=7",), "key_type": "int"}, values_of(rows, as_json)),
    "msgpack": ({"where": ("old=0", "old=1.5")}, values_of(rows, msgpack.packb)),
    "debezium": ({"key_type": "int", "range": (0, 40)}, values_of(changes, as_json)),
    "json-expressions": (
        {"key": ("(key, old or 0)",), "delta": ("delta / 4 - old",), "filter": ("old != 7",)},
        values_of(rows, as_json),
    ),
    "msgpack-each": (
        {
            "each": ("deltas",),
            "key": ("keys[0]", "item"),
            "delta": ("item", "-item"),
            "round": True,
        },
        values_of(packs, msgpack.packb),
    ),
    "debezium-expressions": (
        {"key": ("key",), "delta": ("delta * old",), "filter": ("old < 40 or key",)},
        values_of(changes, as_json),
    ),
    "maxwell": ({}, values_of(binlog_events(rows), as_json)),
    "canal": ({"round": True}, values_of(binlog_events(st.lists(rows, max_size=2)), as_json)),
    "csv": ({"columns": ("key", "delta")}, lines),
    "regex": ({"pattern": "(?P<key>[^,]+)?,(?P<delta>.*)", "key_type": "ip"}, lines),
    "float64": ({"round": True}, eights),
    "float32": ({}, st.binary(min_size=4, max_size=4)),
    "packed": ({"key_type": "int"}, values_of(packs | binary_packs, msgpack.packb)),
}
keys = st.one_of(st.none(), eights, st.binary(max_size=5))


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
@settings(max_examples=60)
@given(data=st.data())
def test_each_record_has_one_outcome_whatever_its_neighbours(case, data):
    flags, values = CASES[case]
    sketch = sketch_settings(format=case.split("-")[0], scale=1, **flags)
    pairs = st.tuples(keys, st.one_of(values, values, st.binary(max_size=24), st.none()))
    (batch,) = split_by_partition(messages(data.draw(st.lists(pairs, min_size=1, max_size=4))))
    decoder = Decoder(sketch)
    together = decoder.decode(batch)
    separate = [
        decoder.decode(batch.slice(index, index + 1)) for index in range(len(batch.offsets))
    ]

    for one in separate:
        assert bool(len(one.key_hashes)) + one.tombstones + one.filtered + len(one.bad_records) == 1
    assert together.bad_records == {
        index: one.bad_records[0] for index, one in enumerate(separate) if one.bad_records
    }
    assert (
        together.key_hashes.tolist()
        == np.concatenate([one.key_hashes for one in separate]).tolist()
    )
    assert together.deltas.tolist() == np.concatenate([one.deltas for one in separate]).tolist()
    sketch.new_sketch_pair().add(together.key_hashes, together.deltas, together.raw_keys)
    for index, skip_reason in together.bad_records.items():
        sample = Sample(decoder)
        sample.add(batch.slice(index))
        for message in skip_reason.message, str(suggest_flags(sample, has_registry=False)):
            assert message.isprintable()
            assert len(message) < 1500
