"""Generates traffic for the Compose stack: stock moves, and an occasional query about them.

Usage: feeder.py BROKERS TOPIC
"""

import itertools
import json
import random
import signal
import sys
import threading
from collections.abc import Iterator
from functools import partial

from confluent_kafka import Producer

# mypy knows this package only by its folder, consumer.
from ksketch import Client, KsketchError  # type: ignore[import-not-found, unused-ignore]

PRODUCTS = 10_000
OPENING_RECORDS = 20_000  # sent at once, so that the sketches have errors from the first scrape
RECORDS_A_TICK = 50
TICK_SECONDS = 0.1
ODD_RECORD_EVERY = 10_000  # one is bad, and one is a tombstone
QUERY_SECONDS = 2


def moves() -> Iterator[tuple[str, str | None]]:
    """The same keys and values on every run. Odd products gain stock, and even ones lose it."""
    chance = random.Random(0)
    for number in itertools.count(1):
        product = int(PRODUCTS ** chance.random())  # about Zipf's law
        move: dict[str, object] = {
            "sku": f"sku-{product}",
            "shelf": product,
            "quantity": chance.randint(-8, 10) * (1 if product % 2 else -1),
            "status": "cancelled" if chance.random() < 0.02 else "done",
        }
        if number % ODD_RECORD_EVERY == 0:
            move |= {"quantity": "a few", "status": "done"}
        is_tombstone = number % ODD_RECORD_EVERY == ODD_RECORD_EVERY // 2
        yield f"sku-{product}", None if is_tombstone else json.dumps(move)


def send(brokers: str, topic: str, stop: threading.Event) -> None:
    producer = Producer({"bootstrap.servers": brokers, "enable.idempotence": True})
    stream = moves()
    due = OPENING_RECORDS
    while not stop.is_set():
        if len(producer) < OPENING_RECORDS:  # while Kafka is down, the stream waits
            for key, value in itertools.islice(stream, due):
                producer.produce(topic, value, key)
        producer.poll(0)
        due = RECORDS_A_TICK
        stop.wait(TICK_SECONDS)
    producer.flush(5)


def send_queries(client: Client, stop: threading.Event) -> None:
    queries = [
        partial(client.point, ["sku-7"]),
        partial(client.top, 10, last="5m"),
        partial(client.range, 10, 999, sketch="shelves"),
        partial(client.point, ["sku-2"], fresh=True),
    ]
    for query in itertools.cycle(queries):
        try:
            query()
        except KsketchError as error:
            print(error, file=sys.stderr)
        if stop.wait(QUERY_SECONDS):
            return


def main(brokers: str, topic: str) -> None:
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    # A waiting query must neither pause the records nor delay the exit.
    threading.Thread(target=send_queries, args=[Client(brokers, topic), stop], daemon=True).start()
    send(brokers, topic, stop)


if __name__ == "__main__":
    main(*sys.argv[1:])
