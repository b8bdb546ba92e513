"""The compiled short ways leave the same bytes in a shard as Python's, whatever the records."""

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
from ksketch.decoding.formats.packed import read_texts
from tests.support.kernels import on_both_kernels
from tests.support.mutations import mutated
from tests.support.requirements import require_compiled_kernel
from tests.support.rig import Rig, event, messages, sketch_settings
from tests.support.timed import MINUTE, START

ODD_KEYS = [None, b"", b"\xff", b"k" * 1024, b"k" * 1025, b" 7", b"7.0", b"41", b"-1", b"1.2.3.04"]
ODD_NUMBERS = [None, b"", b"-", b"+5", b" 5", b"5e0", b"1.25", b"-.5", b"9" * 18, b"9" * 19]
ODD_NUMBERS += [b"%d" % (sign * 2**40 + step) for sign in (1, -1) for step in (-1, 0, 1)]
ODD_TIMES = [(), (0,), (-5,), (2**62,), (START - 90 * MINUTE,)]


def decimal(chance):
    return b"%d" % chance.randrange(-50, 1000)


def big_endian(size):
    def value(chance):
        bits = chance.choice([8, 8, 8, 31, 8 * size - 1])
        return chance.randrange(-(2**bits), 2**bits).to_bytes(size, signed=True)

    return value


def document(chance):
    item = {"sku": chance.choice(["a", "é", 7, 7, 7, f"k{chance.randrange(99)}"])}
    return json.dumps({"item": item, "delta": chance.randrange(-9, 9)}).encode()


def packet(chance):
    kinds = [b"", b"\xff", "", "k" * 31, "k" * 32, b"k" * 255, *(f"k{n}" for n in range(40))]
    kinds += ["é", 7, None, b"k" * 256] if chance.random() < 0.02 else []
    keys = chance.choices(kinds, k=chance.choice([1, 15, 16, 17]))
    deltas = [chance.choice([-3, 5] * 500 + [2**57]) for _ in keys]
    return msgpack.packb({"keys": keys, "deltas": np.array(deltas, "<i8").tobytes(), "scale": 1})


CASES = {
    "text": ({"scale": 1}, b"sku-%d", decimal),
    "windows": ({"window": MINUTE, "keep": 3}, b"sku-%d", decimal),
    "count": ({"count": True, "scale": 2}, b"%d", decimal),
    "range": ({"key_type": "int", "range": (0, 40)}, b"%d", decimal),
    "ipv4": ({"key_type": "ipv4", "format": "int32"}, b"10.0.0.%d", big_endian(4)),
    "int64": ({"key_type": "int", "format": "int64", "scale": 1}, b"%d", big_endian(8)),
    "json": ({"format": "json", "key_field": "item.sku"}, b"%d", document),
    "packed": ({"format": "packed", "scale": 1, "window": MINUTE}, b"%d", packet),
}


def backlog(chance, key_form, value_of):
    """Stretches of two partitions, with holes, replays, events and a few odd records."""
    batch, ends = [], [0, 0]
    for stretch in range(60):
        records, partition = [], chance.randrange(2)
        for _ in range(chance.choice([1, 3, 8, 60])):
            key, value = key_form % chance.randrange(41), value_of(chance)
            time, odd = (START + stretch * 5000,), chance.randrange(100)
            key = chance.choice(ODD_KEYS) if odd == 0 else key
            value = chance.choice(ODD_NUMBERS) if odd == 1 else value
            value = mutated(value, chance) if odd == 2 else value
            records.append((key, value, *(chance.choice(ODD_TIMES) if odd == 3 else time)))
        start = max(0, ends[partition] + chance.choice([0, 0, 0, 2, -2]))
        batch += messages(records, partition, start)
        ends[partition] = max(ends[partition], start + len(records))
        if chance.random() < 0.1:
            batch.append(event(KafkaError._PARTITION_EOF, partition, ends[partition]))
    return batch


@pytest.mark.parametrize("case", CASES)
def test_both_kernels_leave_the_same_shards(case, tmp_path, monkeypatch):
    settings, key_form, value_of = CASES[case]
    batch = backlog(random.Random(case), key_form, value_of)
    monkeypatch.setattr("ksketch.kafka.fetcher.MAX_POLL_RECORDS", 7)

    def shards():
        place = Path(tempfile.mkdtemp(dir=tmp_path))
        rig = Rig(place, 2, epsilon=0.01, candidates=3, audit_size=9, **settings)
        rig.assign(0, 1).drain(batch)
        assert rig.shard().sketch_pair.points.updates > 100
        assert rig.shard().rejected or rig.shard(1).rejected
        return [(rig.shard(n).to_bytes(), rig.engine.owned_shards()[n].records) for n in (0, 1)]

    compiled, numpy = on_both_kernels(shards)
    assert compiled == numpy


@pytest.mark.parametrize(("key", "fitting"), [(b"k", 2**15 + 2**11), (b"k" * 1000, 2**20 // 1000)])
def test_a_tray_takes_what_fits_and_no_more(key, fitting):
    require_compiled_kernel()
    tray, rules, batch = (
        FastPathBuffer(),
        fast_path_config(sketch_settings()),
        messages([(key, -3)] * (fitting + 9)),
    )
    assert tray.fill(batch, 1, rules) == 0
    assert (tray.fill(batch, 0, rules), tray.fill(batch[fitting:], 0, rules)) == (fitting, 0)
    decoded = tray.drain(rules)
    assert (decoded.sums, decoded.raw_keys.data) == ((0, 3 * fitting), key * fitting)


def test_a_damaged_packet_is_read_as_msgpack_reads_it_or_left_alone():
    require_compiled_kernel()
    chance, taken = random.Random(0), 0
    for _ in range(3000):
        if plain := read_texts([value := mutated(packet(chance), chance)], 1):
            data, ends, lengths = plain.raw_keys.data, plain.raw_keys.ends, plain.raw_keys.lengths
            found = msgpack.unpackb(value)
            keys = [key.encode() if isinstance(key, str) else key for key in found["keys"]]
            assert [data[e - n : e] for e, n in zip(ends, lengths, strict=True)] == keys
            assert plain.deltas.astype("<i8").tobytes() == found["deltas"]
            taken += 1
    assert 100 < taken < 2900


def test_messages_of_another_type_are_read_through_their_methods(tmp_path):
    class Doubled(Message):
        def value(self):
            return b"%d" % (2 * int(super().value()))

    other = Doubled(topic="moves", partition=0, offset=1, key=b"a", value=b"10")
    batch = [*messages([("a", 1)]), other, *messages([("a", 300)], start=2)]
    assert Rig(tmp_path).assign(0).ingest(batch).shard().sketch_pair.points.total == 321


def test_the_layout_of_the_installed_client_is_found():
    require_compiled_kernel()
    assert record_batch.READS_IN_PLACE
