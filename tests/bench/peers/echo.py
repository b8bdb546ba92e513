"""Copies each record of a request topic to a reply topic, until standard input closes."""

import sys
import threading

from confluent_kafka import TopicPartition

from ksketch.kafka.client_factory import ClientFactory


def connect(address, topic):
    """Return a producer, and a consumer of `topic`, both tuned as for ksketch's control topic.

    The topic must be new, because the consumer starts at offset 0.
    """
    clients = ClientFactory({"bootstrap.servers": address})
    consumer = clients.request_reply_consumer("echo")
    consumer.assign([TopicPartition(topic, 0, 0)])
    return clients.producer(), consumer


def main(address, requests, replies):
    producer, consumer = connect(address, requests)
    waiting = threading.Thread(target=sys.stdin.read)
    waiting.start()
    while waiting.is_alive():
        if (message := consumer.poll(0.1)) is not None:
            producer.produce(replies, message.value(), message.key())
        producer.poll(0)
    consumer.close()


if __name__ == "__main__":
    main(*sys.argv[1:])
