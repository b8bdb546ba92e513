"""Each file in config/ counts the record that its comment shows."""

import json
import re

import pytest

from ksketch.decoding.decoder import Decoder
from ksketch.decoding.messages import split_by_partition
from ksketch.settings.load import load_settings
from tests.support import ROOT
from tests.support.rig import messages


def sold_out(row):
    return {"op": "u", "before": row, "after": row | {"quantity": 0}}


@pytest.mark.parametrize(
    ("file", "sketch", "as_record", "key", "total"),
    [
        ("stock.toml", "units", sold_out, "sku-7", -12),
        ("stock.toml", "sold_out", sold_out, "leeds", 1),
        ("money.toml", "default", dict, "a-17", -1999),
        ("traffic.toml", "default", dict, "10.20.0.7", 1500),
        ("two-sketches.toml", "branches", dict, 204, -1999),
    ],
)
def test_the_record_in_the_comment_is_counted(file, sketch, as_record, key, total):
    path = ROOT / "config" / file
    shown = json.loads(re.search(r"\{.*\}", path.read_text())[0])
    settings = load_settings(path, {}).sketches[sketch]
    (batch,) = split_by_partition(messages([(None, json.dumps(as_record(shown)))]))
    decoded = Decoder(settings).decode(batch)
    sketch_pair = settings.new_sketch_pair()
    sketch_pair.add(decoded.key_hashes, decoded.deltas, decoded.raw_keys)
    assert sketch_pair.points.query([key]).estimate.tolist() == [total]
