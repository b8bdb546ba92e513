"""Plain consumer loops that use ksketch's fetch settings. peer_runner.py has the protocol.

The `consume` and `poll` loops do nothing with their records. The `datasketches` loop feeds that
library's Count-Min. Given a `plugin_name`, a loop attaches the plugin, and is not done until the
plugin has replied to a `fresh` query.
"""

import json
import sys
import uuid
from collections import deque

from confluent_kafka import Consumer, Message

SHAPE = 5, 27_183  # the default sketch's


def new_count_min():
    from datasketches import count_min_sketch

    return count_min_sketch(*SHAPE)


def feed(sketch, batch):
    """Add a batch of messages to the sketch. `map` is faster than a `for` loop."""
    keys = map(bytes.decode, map(Message.key, batch))
    deque(map(sketch.update, keys, map(float, map(Message.value, batch))), maxlen=0)
    return len(batch)


def main(address, topic, records, tuning, batch, style, plugin_name=""):
    config = {
        "bootstrap.servers": address,
        "group.id": uuid.uuid4().hex,
        "auto.offset.reset": "earliest",
        "enable.auto.commit": False,
        "enable.auto.offset.store": False,
        **json.loads(tuning),
    }
    keys = input().split()
    consumer = Consumer(config)
    sketch = new_count_min() if style == "datasketches" else None
    if plugin_name:
        import ksketch  # only here, or its libraries would count in the peers' memory

        consumer = ksketch.attach(consumer, config, topics=[topic], name=plugin_name)
    consumer.subscribe([topic])
    left = int(records)
    batch = int(batch)
    first = consumer.consume(1, 60)
    print("started", flush=True)
    left -= len(first) if sketch is None else feed(sketch, first)
    while left > 0:
        if style == "consume":
            left -= len(consumer.consume(batch, 0.02))
        elif style == "poll":
            left -= sum(consumer.poll(0.02) is not None for _ in range(min(left, batch)))
        else:
            left -= feed(sketch, consumer.consume(batch, 0.02))
    if plugin_name:
        consumer.sketches.info(fresh=True, timeout_seconds=600)
    print("done", flush=True)
    read = sum(max(0, each.offset) for each in consumer.position(consumer.assignment()))
    print(json.dumps(read if sketch is None else list(map(sketch.get_estimate, keys))), flush=True)
    sys.stdin.read()
    consumer.close()


if __name__ == "__main__":
    main(*sys.argv[1:])
