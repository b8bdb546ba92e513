"""Plain loops over a confluent-kafka consumer. peer_runner.py has the protocol.

The `consume` and `poll` loops do nothing with their records. The `datasketches` loop feeds that
library's Count-Min. Given the plugin's settings, a loop attaches the plugin, and is not done until
the plugin has replied to a `fresh` query.
"""

import json
import sys
import uuid
from collections import deque

from confluent_kafka import Consumer, Message

SHAPE = 5, 27_183  # the default sketch's
# With librdkafka's defaults, a full queue pauses fetching for a second.
TUNING = {"fetch.queue.backoff.ms": 5, "fetch.wait.max.ms": 10, "queued.max.messages.kbytes": 4096}
BATCH = 500  # batches of thousands take more CPU time for each record


def new_count_min():
    from datasketches import count_min_sketch

    return count_min_sketch(*SHAPE)


def feed(sketch, batch):
    """Add a batch of messages to the sketch. `map` is faster than a `for` loop."""
    keys = map(bytes.decode, map(Message.key, batch))
    deque(map(sketch.update, keys, map(float, map(Message.value, batch))), maxlen=0)
    return len(batch)


def read(consumer, style, left, sketch):
    """Read `left` records."""
    while left > 0:
        if style == "poll":
            left -= consumer.poll(0.02) is not None
        elif style == "consume":
            left -= len(consumer.consume(min(left, BATCH), 0.02))
        else:
            left -= feed(sketch, consumer.consume(min(left, BATCH), 0.02))


def main(properties, style, plugin_settings=None):
    config = {
        "group.id": uuid.uuid4().hex,
        "auto.offset.reset": "earliest",
        "enable.auto.commit": False,
        "enable.auto.offset.store": False,
        **TUNING,
        **json.loads(properties),
    }
    topic, records, *keys = input().split()
    consumer = Consumer(config)
    sketch = new_count_min() if style == "datasketches" else None
    if plugin_settings:
        # Only here, or these libraries would count in the peers' memory.
        from prometheus_client import CollectorRegistry, generate_latest

        import ksketch

        registry = CollectorRegistry()
        settings = json.loads(plugin_settings)
        consumer = ksketch.attach(consumer, config, topics=[topic], registry=registry, **settings)
    consumer.subscribe([topic])

    result = {}
    read(consumer, style, 1, sketch)
    print("started 1", flush=True)
    if plugin_settings:
        result["metrics"] = [generate_latest(registry).decode()]
    read(consumer, style, int(records) - 1, sketch)
    if plugin_settings:
        (info,) = consumer.sketches.info(fresh=True, timeout_seconds=600)["results"]
    print("done", flush=True)

    result["read"] = sum(max(0, each.offset) for each in consumer.position(consumer.assignment()))
    if plugin_settings:
        result["counted"] = info["updates"]
        result["metrics"].append(generate_latest(registry).decode())
    if sketch is not None:
        result["estimates"] = list(map(sketch.get_estimate, keys))
    print(json.dumps(result), flush=True)
    sys.stdin.read()
    consumer.close()


if __name__ == "__main__":
    main(*sys.argv[1:])
