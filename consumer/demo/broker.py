"""librdkafka's embedded broker. It speaks Kafka's protocol on loopback, to any process.

It keeps only the newest 5 MiB of each partition, and gives each topic four partitions.
"""

from typing import Self

from confluent_kafka import Producer

_TIMEOUT_SECONDS = 10


class EmbeddedBroker:
    """Lives as long as its `producer`, which hosts it."""

    def __init__(self) -> None:
        self.producer = Producer(
            {
                "test.mock.num.brokers": 1,
                "compression.type": "zstd",
                "linger.ms": 20,
                "queue.buffering.max.messages": 1_000_000,
                "log_level": 0,
            }
        )
        (broker,) = self.producer.list_topics(timeout=_TIMEOUT_SECONDS).brokers.values()
        self.address = f"{broker.host}:{broker.port}"

    def create(self, topic: str) -> None:
        self.producer.list_topics(topic, timeout=_TIMEOUT_SECONDS)  # to ask is to create

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.producer.purge()
        self.producer.close()
