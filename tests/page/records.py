"""The sketches that the page's tests look at, and their records.

The tables are so wide, and the keys so few, that every estimate is exact, except in `noisy`.
"""

import json
import random
from collections import Counter
from datetime import UTC, datetime
from decimal import Decimal
from typing import NamedTuple

DAY_MS = 86_400_000
MARKUP = '<img src=x onerror="document.title=1"><b>&amp;'

CONFIG = """
[sketch.default]
topics = ["stock"]
window = "1d"
keep = 7

[sketch.odd]
topics = ["odd"]

[sketch.money]
topics = ["money"]
key_type = "int"
scale = 2

[sketch.flows]
topics = ["flows"]
key_type = "ipv4"

[sketch.ports]
topics = ["ports"]
key_type = "int"
range = "-100:1000"

[sketch.shops]
topics = ["sales"]
format = "json"
group = "shop"
key_field = "item"
delta_field = "units"
max_groups = 3

[sketch.pairs]
topics = ["sales"]
format = "json"
key = "(shop, item)"
delta = "units"

[sketch.noisy]
topics = ["noisy"]
epsilon = 0.1
window = "1d"

[sketch.idle]
topics = ["idle"]

[sketch.live]
topics = ["live"]
window = "1h"
keep = 48
"""


class Update(NamedTuple):
    key: object
    delta: object
    day: int = 1  # of March 2021


def day_ms(day):
    return int(datetime(2021, 3, day, tzinfo=UTC).timestamp()) * 1000


def _stock():
    """Ten days with nothing on the eighth, so the seven kept buckets begin on the third."""
    generator = random.Random(1)
    days = [1, 2, 3, 4, 5, 6, 7, 9, 10]
    return [
        Update(f"sku-{number}", generator.randint(-90_000, 100_000), day)
        for day in days
        for number in range(30)
    ]


STOCK = _stock()
# Each odd key, and how the page must spell it.
SPELLINGS = {
    MARKUP.encode(): MARKUP,
    b"": '""',
    b" padded ": '" padded "',
    b"line\nbreak\x1b[31m": r'"line\nbreak\u001b[31m"',
    "gpj.\u202eexe\u200b".encode(): r'"gpj.\u202eexe\u200b"',
    b"\xff\x00": "hex:ff00",
    b"hex:ff00": '"hex:ff00"',
    '"שלום" & #1=2+%'.encode(): '"שלום" & #1=2+%',
    b"w" * 1000: "w" * 1000,
}
TRUNCATED = b"t" * 2000
ODD = [Update(key, 100 - place) for place, key in enumerate([*SPELLINGS, TRUNCATED])]
# As doubles, the two highest keys would be equal, and the large totals would lose digits.
MONEY = [
    *[Update(2**63 - 1, Decimal("700719925474099.31"))] * 21,
    Update(2**63 - 2, Decimal("12.50")),
    Update(-(2**63) + 1, Decimal("-700719925474099.01")),
]
FLOWS = [
    Update("10.1.0.1", 500),
    Update("10.1.7.2", 400),
    Update("10.2.0.1", 700),
    Update("192.0.2.9", 30),
]
PORTS = [Update(-7, 2), Update(22, 20), Update(80, 300), Update(443, 4000)]
PORTS += [Update(port, 40) for port in range(500, 510)]
# The last shop is beyond the limit of three groups.
SALES = [
    Update(("leeds", "tea"), 9000),
    Update(("leeds", "jam"), -400),
    Update(("york", "tea"), 700),
    Update(("york", "pie"), 800),
    Update((MARKUP, "tea"), 600),
    Update(("hull", "tea"), 1),
]
NOISY = [Update(f"key-{number}", (-1) ** number * (number % 97)) for number in range(3000)]
BAD_RECORDS = 3


def totals(updates, days=None):
    """Return each key's exact total, over these days or all."""
    exact = Counter()
    for update in updates:
        if days is None or update.day in days:
            exact[update.key] += update.delta
    return exact


def leaders(exact, score=lambda total: total):
    """Return the ten `(key, total)` pairs with the highest scores."""
    ranked = sorted(exact.items(), key=lambda item: -score(item[1]))
    return [(str(key), total) for key, total in ranked[:10]]


def send_all(producer):
    by_topic = {
        "stock": STOCK,
        "odd": ODD,
        "money": MONEY,
        "flows": FLOWS,
        "ports": PORTS,
        "noisy": NOISY + [Update("bad", "not a number")] * BAD_RECORDS,
    }
    for topic, updates in by_topic.items():
        for key, delta, day in updates:
            raw_key = key if isinstance(key, bytes) else str(key)
            producer.produce(topic, str(delta), raw_key, timestamp=day_ms(day))
    for (shop, item), units, _ in SALES:
        value = json.dumps({"shop": shop, "item": item, "units": units})
        producer.produce("sales", value, partition=0)
    assert producer.flush(60) == 0
