"""The fast paths leave the same bytes in a shard as the general path, whatever the records."""

import json
import random
import tempfile
from pathlib import Path

import msgpack
import numpy as np
import pytest
from confluent_kafka import KafkaError, Message

from ksketch.decoding import record_batch
from ksketch.decoding.fast_path import FastPathBuffer, fast_path_config
from ksketch.decoding.formats.packed import read_text_keys_compiled
from tests.support.kernels import on_both_kernels
from tests.support.mutations import mutated
from tests.support.requirements import require_compiled_kernel
from tests.support.rig import Rig, event, messages, sketch_settings
from tests.support.timed import MINUTE, START

ODD_KEYS = [None, b"", b"\xff", b"k" * 1024, b"k" * 1025, b" 7", b"7.0", b"41", b"-1", b"1.2.3.04"]
ODD_NUMBERS = [None, b"", b"-", b"+5", b" 5", b"5e0", b"1.25", b"-.5", b"9" * 18, b"9" * 19]
ODD_NUMBERS += [b"%d" % (sign * 2**40 + step) for sign in (1, -1) for step in (-1, 0, 1)]
ODD_TIMES = [(), (0,), (-5,), (2**62,), (START - 90 * MINUTE,)]


def decimal(rng):
    return b"%d" % rng.randrange(-50, 1000)


def big_endian(size):
    def value(rng):
        bits = rng.choice([8, 8, 8, 31, 8 * size - 1])
        return rng.randrange(-(2**bits), 2**bits).to_bytes(size, signed=True)

    return value


def document(rng):
    item = {"sku": rng.choice(["a", "é", 7, 7, 7, f"k{rng.randrange(99)}"])}
    return json.dumps({"item": item, "delta": rng.randrange(-9, 9)}).encode()


def packed_value(rng):
    kinds = [b"", b"\xff", "", "k" * 31, "k" * 32, b"k" * 255, *(f"k{n}" for n in range(40))]
    kinds += ["é", 7, None, b"k" * 256] if rng.random() < 0.02 else []
    keys = rng.choices(kinds, k=rng.choice([1, 15, 16, 17]))
    deltas = [rng.choice([-3, 5] * 500 + [2**57]) for _ in keys]
    return msgpack.packb({"keys": keys, "deltas": np.array(deltas, "<i8").tobytes(), "scale": 1})


CASES = {
    "text": ({"scale": 1}, b"sku-%d", decimal),
    "windows": ({"window": MINUTE, "keep": 3}, b"sku-%d", decimal),
    "count": ({"count": True, "scale": 2}, b"%d", decimal),
    "range": ({"key_type": "int", "range": (0, 40)}, b"%d", decimal),
    "ipv4": ({"key_type": "ipv4", "format": "int32"}, b"10.0.0.%d", big_endian(4)),
    "int64": ({"key_type": "int", "format": "int64", "scale": 1}, b"%d", big_endian(8)),
    "json": ({"format": "json", "key_field": "item.sku"}, b"%d", document),
    "packed": ({"format": "packed", "scale": 1, "window": MINUTE}, b"%d", packed_value),
}


def backlog(rng, key_form, value_of):
    """Stretches of two partitions, with holes, replays, events and a few odd records."""
    batch, ends = [], [0, 0]
    for stretch in range(60):
        records, partition = [], rng.randrange(2)
        for _ in range(rng.choice([1, 3, 8, 60])):
            key, value = key_form % rng.randrange(41), value_of(rng)
            time, odd = (START + stretch * 5000,), rng.randrange(100)
            key = rng.choice(ODD_KEYS) if odd == 0 else key
            value = rng.choice(ODD_NUMBERS) if odd == 1 else value
            value = mutated(value, rng) if odd == 2 else value
            records.append((key, value, *(rng.choice(ODD_TIMES) if odd == 3 else time)))
        start = max(0, ends[partition] + rng.choice([0, 0, 0, 2, -2]))
        batch += messages(records, partition, start)
        ends[partition] = max(ends[partition], start + len(records))
        if rng.random() < 0.1:
            batch.append(event(KafkaError._PARTITION_EOF, partition, ends[partition]))
    return batch


@pytest.mark.parametrize("case", CASES)
def test_both_kernels_leave_the_same_shards(case, tmp_path, monkeypatch):
    settings, key_form, value_of = CASES[case]
    batch = backlog(random.Random(case), key_form, value_of)
    monkeypatch.setattr("ksketch.kafka.fetcher.MAX_POLL_RECORDS", 7)

    def shards():
        folder = Path(tempfile.mkdtemp(dir=tmp_path))
        rig = Rig(folder, 2, epsilon=0.01, candidates=3, audit_size=9, **settings)
        rig.assign(0, 1).drain(batch)
        assert rig.counted().sketch_pair.points.updates > 100
        assert rig.counted().rejected or rig.counted(1).rejected
        return rig.counted().total.to_bytes(), [owned.counts for owned in rig.engine.owned()]

    compiled, numpy = on_both_kernels(shards)
    assert compiled == numpy


@pytest.mark.parametrize(("key", "fitting"), [(b"k", 2**15 + 2**11), (b"k" * 1000, 2**20 // 1000)])
def test_the_fast_path_buffer_takes_what_fits_and_no_more(key, fitting):
    require_compiled_kernel()
    buffer = FastPathBuffer()
    config = fast_path_config(sketch_settings())
    batch = messages([(key, -3)] * (fitting + 9))
    assert buffer.fill(batch, 1, config) == 0
    assert (buffer.fill(batch, 0, config), buffer.fill(batch[fitting:], 0, config)) == (fitting, 0)
    decoded = buffer.drain(config)
    assert (decoded.sums, decoded.raw_keys.data) == ((0, 3 * fitting), key * fitting)


def test_a_damaged_packed_record_is_read_as_msgpack_reads_it_or_declined():
    require_compiled_kernel()
    rng, taken = random.Random(0), 0
    for _ in range(3000):
        value = mutated(packed_value(rng), rng)
        if hashed := read_text_keys_compiled([value], 1):
            data, ends, lengths = (
                hashed.raw_keys.data,
                hashed.raw_keys.ends,
                hashed.raw_keys.lengths,
            )
            unpacked = msgpack.unpackb(value)
            keys = [key.encode() if isinstance(key, str) else key for key in unpacked["keys"]]
            assert [data[e - n : e] for e, n in zip(ends, lengths, strict=True)] == keys
            assert hashed.deltas.astype("<i8").tobytes() == unpacked["deltas"]
            taken += 1
    assert 100 < taken < 2900


def test_messages_of_another_type_are_read_through_their_methods(tmp_path):
    class Doubled(Message):
        def value(self):
            return b"%d" % (2 * int(super().value()))

    other = Doubled(topic="moves", partition=0, offset=1, key=b"a", value=b"10")
    batch = [*messages([("a", 1)]), other, *messages([("a", 300)], start=2)]
    assert Rig(tmp_path).assign(0).ingest(batch).counted().sketch_pair.points.total == 321


def test_the_layout_of_the_installed_client_is_found():
    require_compiled_kernel()
    assert record_batch.READS_IN_PLACE
