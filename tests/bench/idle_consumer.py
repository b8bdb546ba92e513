"""The peer: a consumer with ksketch's tuning that only counts its records. Prints its seconds."""

import sys
import time
import uuid

from confluent_kafka import Consumer

from ksketch.kafka.clients import FETCH_TUNING
from ksketch.kafka.reader import BATCH


def main(address, topic, records):
    group = {"group.id": uuid.uuid4().hex, "auto.offset.reset": "earliest"}
    no_commits = {"enable.auto.commit": False, "enable.auto.offset.store": False}
    consumer = Consumer({"bootstrap.servers": address, **group, **no_commits, **FETCH_TUNING})
    assigned = []
    consumer.subscribe([topic], on_assign=lambda *_: assigned.append(time.perf_counter()))
    left, deadline = int(records), time.monotonic() + 600
    while left > 0 and time.monotonic() < deadline:
        left -= len(consumer.consume(BATCH, 0.02))
    assert left == 0
    print(time.perf_counter() - assigned[0])
    consumer.close()


if __name__ == "__main__":
    main(*sys.argv[1:])
