"""Consumer loops with ksketch's own client tuning. contestants.py has the protocol.

`consume` and `poll` do nothing with their records, and `datasketches` feeds that library's
Count-Min. With a deployment's name the loop has the plugin, and is done at a fresh answer.
"""

import json
import sys
import uuid
from collections import deque

from confluent_kafka import Consumer, Message

import ksketch
from ksketch.kafka.clients import FETCH_TUNING
from ksketch.kafka.reader import BATCH
from sketch_core import Sketch


def new_count_min():
    from datasketches import count_min_sketch

    shape = Sketch()
    return count_min_sketch(shape.depth, shape.width)


def feed(sketch, batch):
    """With `map`, which is faster than a `for` loop."""
    keys = map(bytes.decode, map(Message.key, batch))
    deque(map(sketch.update, keys, map(float, map(Message.value, batch))), maxlen=0)
    return len(batch)


def main(address, topic, records, style, attached=""):
    config = {
        "bootstrap.servers": address,
        "group.id": uuid.uuid4().hex,
        "auto.offset.reset": "earliest",
        "enable.auto.commit": False,
        "enable.auto.offset.store": False,
        **FETCH_TUNING,
    }
    asked, consumer = input().split(), Consumer(config)
    sketch = new_count_min() if style == "datasketches" else None
    if attached:
        consumer = ksketch.attach(consumer, config, topics=[topic], name=attached)
    consumer.subscribe([topic], on_assign=lambda *_: print("started", flush=True))
    left = int(records)
    while left > 0:
        if style == "consume":
            left -= len(consumer.consume(BATCH, 0.02))
        elif style == "poll":
            left -= sum(consumer.poll(0.02) is not None for _ in range(min(left, BATCH)))
        else:
            left -= feed(sketch, consumer.consume(BATCH, 0.02))
    if attached:
        consumer.sketches.info(fresh=True, timeout_seconds=600)
    print("done", flush=True)
    read = sum(max(0, each.offset) for each in consumer.position(consumer.assignment()))
    print(json.dumps(read if sketch is None else list(map(sketch.get_estimate, asked))), flush=True)
    sys.stdin.read()
    consumer.close()


if __name__ == "__main__":
    main(*sys.argv[1:])
