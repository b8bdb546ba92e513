"""A user's program with the plugin in it, to be killed.

It appends each record that it is given to seen.txt.
"""

import sys
from pathlib import Path

from confluent_kafka import Consumer

import ksketch

address, topic, style, commits, folder = sys.argv[1:]
config = {
    "bootstrap.servers": address,
    "group.id": f"{topic}-host",
    "group.instance.id": "only",  # so that its successor need not wait out its session
    "auto.offset.reset": "earliest",
    "enable.auto.commit": style == "auto",
    "auto.commit.interval.ms": 50 if commits == "often" else 3_600_000,
}
quick = {"session.timeout.ms": 2000}
consumer = ksketch.attach(
    Consumer(config), config, topics=[topic], checkpoint_interval="1h", kafka=quick
)
consumer.subscribe([topic])
with Path(folder, "seen.txt").open("a") as seen:
    while True:
        batch = [consumer.poll()] if style == "auto" else consumer.consume(300, 0.1)
        for m in batch:
            print(m.partition(), m.offset(), m.key().decode(), m.value().decode(), file=seen)
        seen.flush()
        if batch and style == "manual" and commits == "often":
            consumer.commit(asynchronous=False)
