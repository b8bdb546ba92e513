"""The peer: a consumer with ksketch's tuning that only counts its records. Prints its seconds.

With a deployment's name it has the plugin, and the clock stops at a fresh answer.
"""

import sys
import time
import uuid

from confluent_kafka import Consumer

import ksketch
from ksketch.kafka.clients import FETCH_TUNING
from ksketch.kafka.reader import BATCH


def main(address, topic, records, style, attached=""):
    config = {
        "bootstrap.servers": address,
        "group.id": uuid.uuid4().hex,
        "auto.offset.reset": "earliest",
        "enable.auto.commit": False,
        "enable.auto.offset.store": False,
        **FETCH_TUNING,
    }
    consumer = Consumer(config)
    if attached:
        consumer = ksketch.attach(consumer, config, topics=[topic], name=attached)
    assigned = []
    consumer.subscribe([topic], on_assign=lambda *_: assigned.append(time.perf_counter()))
    left, deadline = int(records), time.monotonic() + 600
    while left > 0 and time.monotonic() < deadline:
        if style == "consume":
            left -= len(consumer.consume(BATCH, 0.02))
        else:
            left -= sum(consumer.poll(0.02) is not None for _ in range(min(left, BATCH)))
    assert left == 0
    if attached:
        consumer.sketches.info(fresh=True, timeout_seconds=600)
    print(time.perf_counter() - assigned[0])
    consumer.close()


if __name__ == "__main__":
    main(*sys.argv[1:])
