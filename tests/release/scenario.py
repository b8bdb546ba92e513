"""The settings, records and requests for a new recording. Tests read the recorded copies."""

import json
import random
from collections import Counter

START = 1_767_225_600_000  # 2026-01-01T00:00:00Z
MINUTE = 60_000
LONG_KEY = "long-" + "x" * 1030  # `top` lists only its start

CONFIG = """\
name = "shop"
checkpoint_interval = "1h"

# Format version 1: text keys, two topics and decimal deltas.
[sketch.stock]
topics = ["shop-moves", "shop-returns"]
format = "json"
key_field = "sku"
delta_field = "amount"
scale = 2
epsilon = 0.05
seed = 7
candidates = 6
audit_size = 16

# Format version 1: the default format.
[sketch.plain]
topics = ["shop-counts"]
epsilon = 0.05
candidates = 6
audit_size = 16

# Format version 1: integer keys with ranges, and totals of both signs.
[sketch.shelves]
topics = ["shop-moves"]
format = "json"
key_field = "shelf"
delta_field = "units"
key_type = "int"
range = "-100:899"
epsilon = 0.05
range_epsilon = 0.08
candidates = 6
audit_size = 16

# Format version 1: addresses, with no negative total.
[sketch.tills]
topics = ["shop-returns"]
format = "json"
key_field = "till"
count = true
key_type = "ipv4"
range = "10.0.0.0/22"
epsilon = 0.05
range_epsilon = 0.08
candidates = 6
audit_size = 0

# Format version 2: text keys, in buckets by a field.
[sketch.recent]
topics = ["shop-moves"]
format = "json"
key_field = "sku"
delta_field = "units"
epsilon = 0.05
seed = 7
candidates = 6
audit_size = 16
window = "1m"
keep = 4
time_field = "at"
window_epsilon = 0.08

# Format version 2: integer keys with ranges and a filter, in buckets by the record's timestamp.
[sketch.visits]
topics = ["shop-moves"]
format = "json"
key_field = "shelf"
count = true
where = ["paid=true"]
key_type = "int"
range = "-100:899"
epsilon = 0.05
range_epsilon = 0.08
candidates = 6
audit_size = 16
window = "1m"
keep = 4
"""

_PARTITIONS = [
    *(("shop-moves", partition) for partition in range(3)),
    *(("shop-returns", partition) for partition in range(2)),
    ("shop-counts", 0),
]
# For each step: its partitions, the records in each, and the minutes that they are dated in.
_STEPS = {
    "first": (_PARTITIONS, 25, range(2)),
    "second": (_PARTITIONS, 25, range(1, 4)),
    "lost": ([("shop-moves", 1)], 7, range(3, 4)),
    "third": (_PARTITIONS, 45, range(3, 6)),
    "later": (_PARTITIONS, 20, range(5, 7)),
}


def records():
    """Seeded records. Among each step's are tombstones, bad records and late ones."""
    chance = random.Random(2026)
    offsets = Counter()
    for step, (partitions, count, minutes) in _STEPS.items():
        for topic, partition in partitions:
            for number in range(count):
                minute = 0 if number == 17 else chance.choice(minutes)
                time = START + minute * MINUTE + chance.randrange(MINUTE)
                key = _sku(chance)
                value = _value(chance, topic, key, time, number)
                if (topic, step, number) == ("shop-counts", "second", 0):
                    key = LONG_KEY
                    value = "700"
                yield {
                    "step": step,
                    "topic": topic,
                    "partition": partition,
                    "offset": offsets[topic, partition],
                    "timestamp": time,
                    "key": key,
                    "value": value,
                }
                offsets[topic, partition] += 1


def requests():
    """Every kind of question, over all time and over spans with fixed ends."""
    skus = ["sku-0", "sku-1", "sku-2", "sku-5", "sku-33", "café", "never-seen"]
    shelves = [-100, -1, 0, 7, 450, 899, 5000]
    whole = _span(4, 6)
    dropped = _span(0, 7)  # it reaches into buckets that are no longer kept
    uneven = {"since": "2026-01-01T00:03:30Z", "until": "2026-01-01T00:04:10Z"}
    asked = {
        "stock": [
            {"op": "point", "keys": skus},
            {"op": "point", "keys": skus, "estimator": "dual"},
            {"op": "point", "keys": skus, "estimator": "median", "confidence": 0.9},
            {"op": "point", "keys": skus, "estimator": "min"},
            {"op": "top", "k": 5},
            {"op": "top", "k": 3, "order": "smallest"},
            {"op": "inner_product", "with": "stock"},
            {"op": "inner_product", "with": "recent"},
            {"op": "info", "error": "5"},
            {"op": "point", "keys": skus, **whole},
        ],
        "plain": [
            {"op": "point", "keys": skus},
            {"op": "top", "k": 4},
            {"op": "info"},
        ],
        "shelves": [
            {"op": "point", "keys": shelves},
            {"op": "range", "ranges": [[-100, 899]]},
            {"op": "range", "ranges": [[-37, 411]]},
            {"op": "range", "ranges": [[5, 9]], "estimator": "dual"},
            {"op": "top", "k": 5},
            {"op": "quantile", "q": [0.5]},
            {"op": "inner_product", "with": "visits"},
            {"op": "info"},
        ],
        "tills": [
            {"op": "point", "keys": ["10.0.0.7", "10.0.3.200"], "estimator": "min"},
            {"op": "range", "ranges": ["10.0.0.0/24", "10.0.2.0/23"]},
            {"op": "top", "k": 3},
            {"op": "quantile", "q": [0, 0.5, 0.9, 1]},
            {"op": "info"},
        ],
        "recent": [
            {"op": "point", "keys": skus},
            {"op": "point", "keys": skus, **whole},
            {"op": "point", "keys": skus, **dropped},
            {"op": "point", "keys": skus, **uneven},
            {"op": "top", "k": 5, **whole},
            {"op": "movers", "k": 4, **_span(5, 6)},
            {"op": "movers", "k": 3, "order": "smallest", **whole},
            {"op": "inner_product", "with": "recent", **whole},
            {"op": "info"},
            {"op": "info", **whole},
        ],
        "visits": [
            {"op": "point", "keys": shelves, **whole},
            {"op": "range", "ranges": [[0, 499]]},
            {"op": "range", "ranges": [[0, 499]], **whole},
            {"op": "top", "k": 3, **dropped},
            {"op": "quantile", "q": [0.1, 0.5, 0.99]},
            {"op": "quantile", "q": [0.1, 0.5, 0.99], **whole},
            {"op": "movers", "k": 3, "order": "largest", **_span(5, 6)},
            {"op": "info"},
            {"op": "info", **dropped},
        ],
    }
    return [{"sketch": sketch, **request} for sketch in asked for request in asked[sketch]]


def _span(since, until):
    return {"since": START + since * MINUTE, "until": START + until * MINUTE}


def _sku(chance):
    if chance.random() < 0.4:
        return chance.choice(["sku-0", "sku-0", "sku-1", "sku-2", "café"])
    return f"sku-{chance.randrange(150)}"


def _value(chance, topic, sku, time, number):
    units = chance.randint(-6, 9)
    if sku == "sku-0":
        units += 12
    if sku == "sku-1":
        units -= 15
    if number == 3:
        return None
    if number == 11:
        return "{broken"
    if topic == "shop-counts":
        return str(units)
    fields = {"sku": sku, "amount": f"{units}.{chance.randrange(100):02}"}
    if topic == "shop-returns":
        address = chance.choice([7, chance.randrange(1024)])
        fields["till"] = f"10.0.{address // 256}.{address % 256}"
    else:
        fields["units"] = units
        fields["shelf"] = chance.choice([7, chance.randint(-100, 899), chance.randint(-100, 899)])
        fields["paid"] = chance.random() < 0.8
        fields["at"] = time + chance.choice([0, 0, 0, -MINUTE // 2])
    if number == 14:
        del fields["sku"]
    if number == 19 and "shelf" in fields:
        fields["shelf"] = 5000
    return json.dumps(fields, separators=(",", ":"))
